"""What the decision step returns."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from app.control.snapshot import ControlState
from app.strict import StrictModel
from solver.arrays import Floats
from solver.network import Network
from solver.plan import Plan

HoldReason = Literal[
    "always_on",
    "pinned",
    "override",
    "window",
    "stale",
    "no_path_loss",
    "model_error",
    "min_on_time",
    "fail_safe",
]


class Change(StrictModel):
    """One switch. Do every wake, confirm them, and only then do the sleeps."""

    cell_id: str
    action: Literal["wake", "sleep"]
    retry: bool = False
    """A wake of a cell that failed before. The plan does not count on it: no sleep waits for it."""


class Condition(StrictModel):
    """Something that is wrong or unusual now."""

    type: str
    """A fixed name, such as `StaleMeasurements`."""
    message: str
    cell_ids: tuple[str, ...] = ()
    """The cells that it concerns."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Decision:
    """A verified plan, and all that goes with publishing it.

    Attributes:
        network: The snapshot's, with outages and learned corrections applied.
        plan: Chosen for `forecast_kbps`; its loads, power and status are at `measured_kbps`.
        forecast_plan: What the solver found at `forecast_kbps`.
        holds: For each cell that had to stay on, why.
        state: To be kept if, and only if, this decision is published.
    """

    network: Network
    plan: Plan
    measured_kbps: Floats
    forecast_plan: Plan
    forecast_kbps: Floats
    changes: list[Change]
    valid_until: datetime
    conditions: list[Condition]
    holds: dict[str, list[HoldReason]]
    state: ControlState

    def to_dict(self, *, assignment: bool = True) -> dict[str, Any]:
        """The configuration as JSON-ready data: the plan, and what the loop adds to it."""
        document = self.plan.to_dict(self.network, assignment=assignment)
        for cell, load in zip(document["cells"], self.forecast_plan.load.tolist(), strict=True):
            cell["forecast_load"] = load
            cell["held_by"] = self.holds.get(cell["cell_id"], [])
        in_service = self.network.cells.in_service
        return document | {
            "demand_kbps": float(self.measured_kbps.sum()),
            "forecast": {
                "demand_kbps": float(self.forecast_kbps.sum()),
                "status": self.forecast_plan.status,
                "power_w": self.forecast_plan.power_w,
                "all_on_power_w": self.forecast_plan.all_on_power_w,
                "lower_bound_w": self.forecast_plan.lower_bound_w,
            },
            "out_of_service_cells": [
                self.network.cells.cell_id[c] for c in (~in_service).nonzero()[0]
            ],
            "changes": [change.model_dump() for change in self.changes],
            "valid_until": self.valid_until.isoformat().replace("+00:00", "Z"),
            "conditions": [condition.model_dump(mode="json") for condition in self.conditions],
        }


class UnsafeError(Exception):
    """A given set of cells does not pass verification now."""
