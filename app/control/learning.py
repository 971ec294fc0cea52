"""What per-cell counters teach the loop: demand by point, a load correction and power figures."""

from typing import Any

import numpy as np
from pydantic import Field

import solver
from app.assembly.arrays import CounterHistory
from app.learn.calibration import Calibration
from app.learn.power import PowerFit
from app.learn.spreading import spread_traffic
from app.strict import StrictModel
from solver import Cells, Network
from solver.arrays import Bools, Floats


class Learned(StrictModel):
    """The state of the self-checks, keyed by cell id. `Learned()` has learned nothing."""

    saved_calibration: dict[str, Any] | None = None
    saved_power_fit: dict[str, Any] | None = None
    taught_s: dict[str, dict[str, float]] = Field(default_factory=dict)
    """For each kind of counter and each id, the last period that was learned from."""

    def calibration(self, cells: Cells) -> Calibration:
        if self.saved_calibration is None:
            return Calibration.new(len(cells))
        return Calibration.from_dict(self.saved_calibration, cells.cell_id)

    def power_fit(self, cells: Cells) -> PowerFit:
        if self.saved_power_fit is None:
            return PowerFit.new(len(cells))
        return PowerFit.from_dict(self.saved_power_fit, cells.cell_id)

    def applied_to(self, network: Network, in_service: Bools) -> Network:
        """The network as it is planned for. Rebuilding is slow, so only if something changes."""
        cells = network.cells
        if self.saved_power_fit:
            cells = self.power_fit(cells).apply(cells)
        if self.saved_calibration or (in_service != cells.in_service).any():
            factor = cells.load_factor * self.calibration(cells).load_factor
            cells = cells.replace(load_factor=factor, in_service=in_service)
        return network if cells is network.cells else network.replace(cells=cells)


def learn(
    network: Network,
    learned: Learned,
    counters: CounterHistory,
    period: int,
    on: Bools,
    prior_kbps: Floats,
) -> tuple[Floats, Learned]:
    """One period's demand by point (NaN where unknown), and what is learned from it.

    A cell's counter teaches once: a repeated or late period gives its demand and nothing more.

    Args:
        network: As its tables give it.
        period: An index into `counters`.
        on: The cells that were on during the period.
        prior_kbps: The latest demand by point, NaN where there is none.
    """
    cells, time_s = network.cells, counters.times[period].timestamp()
    spread_kbps = spread_traffic(network, on, counters.traffic_kbps[period], prior_kbps)
    taught_s = dict(learned.taught_s)

    def unseen(kind: str, ids: list[str]) -> Floats:
        last_s = taught_s.get(kind, {})
        is_new = [last_s.get(name, -np.inf) < time_s for name in ids]
        values = np.where(is_new, getattr(counters, kind)[period], np.nan)
        taught_s[kind] = last_s | {ids[i]: time_s for i in np.flatnonzero(~np.isnan(values))}
        return values

    prb_load, power_w = unseen("prb_load", cells.cell_id), unseen("power_w", cells.cell_id)
    site_power_w = unseen("site_power_w", np.unique(cells.site_id).tolist())
    if taught_s == {kind: learned.taught_s.get(kind, {}) for kind in taught_s}:
        return spread_kbps, learned

    demand_kbps = np.nan_to_num(np.where(np.isnan(spread_kbps), prior_kbps, spread_kbps))
    corrected = learned.applied_to(network, cells.in_service)
    plan = solver.evaluate(corrected, demand_kbps, on)
    update: dict[str, Any] = {"taught_s": taught_s}
    if not np.isnan(prb_load).all() and demand_kbps.any():
        calibration = learned.calibration(cells).updated(
            network, plan, demand_kbps, prb_load, counters.traffic_kbps[period]
        )
        update["saved_calibration"] = calibration.to_dict(cells.cell_id)
    if not np.isnan([*power_w, *site_power_w]).all():
        load = np.where(counters.prb_load[period] > 0, counters.prb_load[period], plan.load)
        fit = learned.power_fit(cells).updated(cells, plan.on, load, power_w, site_power_w)
        update["saved_power_fit"] = fit.to_dict(cells.cell_id)
    return spread_kbps, learned.model_copy(update=update)
