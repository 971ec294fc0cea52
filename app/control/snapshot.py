"""What a decision is made from. All that is kept between runs is keyed by cell id."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, Self

import numpy as np
from pydantic import AwareDatetime, Field

from app.control.learning import Learned
from app.control.settings import Control, Override
from app.strict import StrictModel
from solver.arrays import Bools, Floats
from solver.cells import Cells
from solver.network import Network

# What a consumer last reported of a cell. `failed` is an outage, or a wake that did not work.
Observed = Literal["on", "off", "failed"]


@dataclass(frozen=True, eq=False)
class Latest:
    """Each point's newest demand and its time in epoch seconds. Both are NaN if there is none."""

    kbps: Floats
    at_s: Floats

    @classmethod
    def empty(cls, points: int) -> Self:
        return cls(np.full(points, np.nan), np.full(points, np.nan))

    def updated(self, time: datetime, kbps: Floats) -> "Latest":
        """With one more measurement, NaN where it says nothing. A late one displaces no newer."""
        newer = ~np.isnan(kbps) & ~(self.at_s > time.timestamp())
        return Latest(
            np.where(newer, kbps, self.kbps), np.where(newer, time.timestamp(), self.at_s)
        )


class CellState(StrictModel):
    """What was last asked of a cell."""

    on: bool = True
    since: AwareDatetime | None = None
    """When it was last switched. Null if it never was."""
    failed: bool = False
    """It should have been on and was not. It is not counted on until it is reported on."""
    planned_load: float = 0.0
    """Its load at the forecast."""


class ControlState(StrictModel):
    """What the published decision leaves for the next one. A cell that is not listed is on."""

    cells: dict[str, CellState] = Field(default_factory=dict)

    def of(self, cells: Cells) -> list[CellState]:
        """The state of each of `cells`, in their order."""
        new = CellState()
        return [self.cells.get(name, new) for name in cells.cell_id]

    def on(self, cells: Cells) -> Bools:
        return np.array([cell.on for cell in self.of(cells)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    """Everything known about a network at one moment.

    Attributes:
        network: As its tables and handsets give it, without outages or what counters taught.
        history: Demand by time, NaN where a point was not measured. The times that
            `forecast.needed_times` picks are enough.
        observed: By cell id. A cell with no report is taken to have done as asked.
        overrides: Expired ones are ignored.
        weak_signal_cells: Those that cover areas where too many handsets report a weak signal.
    """

    network: Network
    control: Control
    latest: Latest
    history: Mapping[datetime, Floats] = field(default_factory=dict)
    observed: Mapping[str, Observed] = field(default_factory=dict)
    overrides: Sequence[Override] = ()
    learned: Learned = field(default_factory=Learned)
    weak_signal_cells: Sequence[str] = ()
