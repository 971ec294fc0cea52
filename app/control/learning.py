"""What counters teach the loop: a correction of each cell's load, and of its power figures."""

from typing import Any

import numpy as np
from pydantic import Field

import solver
from app.learn.calibration import Calibration
from app.learn.early_power import EarlyPowerFit
from app.learn.meters import MeteredEnergy, MeterFit, Operation
from app.learn.periods import Period
from app.learn.power import Equipment, PowerCorrection
from app.strict import StrictModel
from solver import Cells, Network
from solver.arrays import Bools, Floats
from solver.users.steering import Steered, steer


class Learned(StrictModel):
    """The state of the self-checks, keyed by cell id. `Learned()` has learned nothing."""

    saved_calibration: dict[str, Any] | None = None
    power: PowerCorrection | None = None
    saved_power_fit: dict[str, Any] | None = None
    """Of stored format 1."""
    taught_s: dict[str, dict[str, float]] = Field(default_factory=dict)
    """Under `prb_load`, the start of the last period that each cell's load was learned from."""

    def calibration(self, cells: Cells) -> Calibration:
        if self.saved_calibration is None:
            return Calibration.new(len(cells))
        return Calibration.from_dict(self.saved_calibration, cells.cell_id)

    def applied_to(self, network: Network, in_service: Bools) -> Network:
        """The network as it is planned for."""
        cells = network.cells
        if self.power:
            cells = self.power.apply(cells)
        elif self.saved_power_fit:
            cells = EarlyPowerFit.from_dict(self.saved_power_fit, cells.cell_id).apply(cells)
        if self.saved_calibration or (in_service != cells.in_service).any():
            factor = cells.load_factor * self.calibration(cells).load_factor
            cells = cells.replace(load_factor=factor, in_service=in_service)
        return network if cells is network.cells else network.replace(cells=cells)


class Learner:
    """Takes periods, oldest first. A reading teaches once: a repeated or late one does not.

    Args:
        network: As its tables give it.
        meters: Is updated in place.
    """

    def __init__(self, network: Network, learned: Learned, meters: MeterFit | None = None) -> None:
        self._network, self._before, self._meters = network, learned, meters or MeterFit()
        self._equipment, self._metered = Equipment(network.cells), False
        self._calibration = learned.calibration(network.cells)
        taught_s = learned.taught_s.get("prb_load", {})
        self._taught_s = np.array([taught_s.get(name, -np.inf) for name in network.cells.cell_id])

    def add(
        self,
        period: Period,
        demand_kbps: Floats,
        on: Bools,
        steady: Bools,
        controlled: bool = False,
    ) -> MeteredEnergy:
        """Learn from one period, and say what its meters show if it was `controlled`.

        Args:
            demand_kbps: The period's, with the best guess wherever it is not known.
            on: The cells that were really on.
            steady: Those that were in one state throughout.
        """
        news = (period.prb_load > 0) & (self._taught_s < period.start_s - period.length_s / 2)
        news &= steady & ~np.isnan(period.traffic_kbps)
        metered = not np.isnan([period.power_w, period.radio_power_w, period.site_power_w]).all()
        if not news.any() and not metered:
            return MeteredEnergy()
        cells = self._network.cells
        factor = cells.load_factor * self._calibration.load_factor
        network = self._network.replace(cells=cells.replace(load_factor=factor))
        carried = _carried(network, demand_kbps, on)
        if news.any() and demand_kbps.any():
            self._calibration = self._calibration.updated(
                self._network, on, carried, demand_kbps, period.prb_load, period.traffic_kbps, news
            )
            self._taught_s[news] = period.start_s
        if not metered:
            return MeteredEnergy()
        # A meter waits for its cells' counters, which may come in another file.
        known = steady & (~on | ~np.isnan(period.traffic_kbps) | (period.prb_load > 0))
        load = np.where(known, np.where(period.prb_load > 0, period.prb_load, carried.load), np.nan)
        all_on_load = None
        if controlled:
            change = _carried(network, demand_kbps, cells.in_service).load - carried.load
            all_on_load = np.maximum(load * on + change, 0)
        self._metered = True
        return self._meters.add(self._equipment, period, Operation(on, load, all_on_load))

    @property
    def learned(self) -> Learned:
        ids, update = self._network.cells.cell_id, dict[str, Any]()
        if len(taught := np.flatnonzero(self._taught_s > -np.inf)):
            update["taught_s"] = {"prb_load": {ids[c]: float(self._taught_s[c]) for c in taught}}
            update["saved_calibration"] = self._calibration.to_dict(ids)
        if self._metered and self._meters.meters:
            update |= {"power": self._meters.correction(self._equipment), "saved_power_fit": None}
        return self._before.model_copy(update=update)


def _carried(network: Network, demand_kbps: Floats, on: Bools) -> Steered:
    """Who carried what: as phones choose, unless the policy has the controller assign points."""
    if network.policy.association == "best_server":
        return steer(network, demand_kbps, on)
    plan = solver.evaluate(network, demand_kbps, on)
    return Steered(network.find_links(plan.cell, plan.point), plan.share, plan.load)
