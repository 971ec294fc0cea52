"""The model checks its loads against measured PRB use, and corrects itself within bounds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.learn.state import PerCell
from solver import radio
from solver.arrays import Bools, Floats
from solver.network import Network
from solver.users.steering import Steered

FACTOR_RANGE = (0.8, 2.0)
# The part of the way that one period moves the factor. Too low a factor is the unsafe error.
GAIN_UP, GAIN_DOWN = 0.7, 0.2
ERROR_GAIN = 0.5
FAR_OFF_LOAD = 0.2
# Signalling hides the traffic in a small PRB utilisation. Below NOISE_LOAD nothing is learned,
# and a period's weight then grows until it counts in full from TELLING_LOAD.
NOISE_LOAD, TELLING_LOAD = 0.02, 0.15
SATURATED_LOAD = 0.98


@dataclass(frozen=True, eq=False)
class Calibration(PerCell):
    """For each cell:

    Attributes:
        load_factor: The correction, for `Cells.load_factor`. A cell that was never measured, as
            one that sleeps may be, takes the median of the others if that is above 1.
        error: Measured less predicted load, after correction, smoothed over a few periods.
        measured: Whether the cell has taught anything yet.
    """

    load_factor: Floats
    error: Floats
    measured: Bools

    @classmethod
    def new(cls, cells: int) -> Self:
        return cls(np.ones(cells), np.zeros(cells), np.zeros(cells, bool))

    @property
    def hold_on(self) -> Bools:
        """The cells where the model is too far off to be trusted with a sleep."""
        return np.abs(self.error) > FAR_OFF_LOAD

    def updated(
        self,
        network: Network,
        on: Bools,
        carried: Steered,
        demand_kbps: Floats,
        prb_load: Floats,
        traffic_kbps: Floats | None = None,
        teaching: Bools | bool = True,
    ) -> "Calibration":
        """The state after one more period.

        Args:
            network: With or without the correction applied.
            on, carried: The cells that were on, and their shares of the period's `demand_kbps`.
            prb_load, traffic_kbps: Each cell's counters; NaN is missing. A load of 0 counts as
                missing too, since a broken counter reads so under any traffic.
            teaching: The cells to learn about.
        """
        load = np.where(on & (prb_load > 0), prb_load, carried.load)
        valid = on & (prb_load > 0) & teaching
        modelled = _uncorrected_load(network, on, carried, demand_kbps, load, traffic_kbps)
        predicted = modelled * self.load_factor
        # A full cell's true load may be any higher, so it cannot show that the model is too high.
        valid &= np.isfinite(modelled) & ((load < SATURATED_LOAD) | (predicted < load))
        error = np.where(
            valid, self.error + ERROR_GAIN * (load - predicted - self.error), self.error
        )

        telling = valid & (modelled > NOISE_LOAD)
        shown = np.divide(load, modelled, out=self.load_factor.copy(), where=telling)
        step = np.clip(shown, *FACTOR_RANGE) - self.load_factor
        trust = np.minimum(np.nan_to_num(modelled) / TELLING_LOAD, 1)
        factor = self.load_factor + np.where(step > 0, GAIN_UP, GAIN_DOWN) * trust * step
        measured = self.measured | telling
        if measured.any():
            factor[~measured] = max(np.median(factor[measured]), 1)
        return Calibration(factor, error, measured)


def _uncorrected_load(
    network: Network,
    on: Bools,
    carried: Steered,
    demand_kbps: Floats,
    load: Floats,
    traffic_kbps: Floats | None,
) -> Floats:
    """The load that the model gives each cell for the traffic and interference that it really had.

    So neither a neighbour's error nor another balance between carriers is blamed on the cell.
    NaN where the cell had traffic and the plan gave it none.
    """
    demand_kbps, cells = np.nan_to_num(demand_kbps), len(load)
    link, activity = carried.link, radio.activity(network, on, load)
    cell, kbps = network.link_cell[link], carried.share * demand_kbps[network.link_point[link]]
    used = kbps * 1e3 / radio.Disturbance(network, on, link).rates_bps(activity)
    modelled: Floats = np.bincount(cell, used, cells) / network.cells.load_factor
    if traffic_kbps is None:
        return modelled
    planned_kbps = np.bincount(cell, kbps, cells)
    per_kbps = np.divide(modelled, planned_kbps, out=np.full(cells, np.nan), where=planned_kbps > 0)
    return np.where(np.isnan(traffic_kbps), modelled, per_kbps * traffic_kbps)
