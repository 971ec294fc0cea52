"""Power figures fitted to measured power."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.learn.state import PerCell
from solver.arrays import Bools, Floats
from solver.cells import Cells
from solver.energy import cell_power_w

# Each period weighs the earlier ones down by this: at 15 minutes, to a half in a week.
MEMORY = 0.999
# Pulls a figure that the measurements leave open towards the inventory's.
RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class PowerFit(PerCell):
    """Running least squares of what meters read less what the model says.

    Attributes:
        cell_sums: For each cell, the normal equations (3 by 4) of the corrections to its
            `static_w`, `dynamic_w` and `sleep_w`.
        site_sums: For each cell, its site's: of the corrections to `site_static_w`, and to the
            `static_w` and `dynamic_w` of each of the site's cells.
    """

    cell_sums: Floats
    site_sums: Floats

    @classmethod
    def new(cls, cells: int) -> Self:
        return cls(np.zeros((cells, 3, 4)), np.zeros((cells, 3, 4)))

    def updated(
        self, cells: Cells, on: Bools, load: Floats, power_w: Floats, site_power_w: Floats
    ) -> "PowerFit":
        """The fit after one more period.

        Args:
            cells: With the inventory's figures, not fitted ones.
            load: Each cell's load, measured if possible.
            power_w, site_power_w: What each cell and each whole site drew. NaN is missing, and so
                is 0, which a dead meter reads.
        """
        load = np.where(on, load, 0)
        duty = np.minimum(load, 1) ** cells.dynamic_exponent
        excess_w = np.where(power_w > 0, power_w, np.nan) - cell_power_w(cells, on, load)
        cell_sums = _added(self.cell_sums, np.c_[on, duty, ~on], excess_w)

        def at_site(values: Floats | Bools) -> Floats:
            return np.bincount(cells.site_index, values).astype(float)[cells.site_index]

        fitted = PowerFit(cell_sums, np.zeros_like(cell_sums)).apply(cells)
        awake, read_w = at_site(on) > 0, site_power_w[cells.site_index]
        modelled_w = awake * cells.site_static_w + at_site(cell_power_w(fitted, on, load))
        excess_w = np.where(read_w > 0, read_w - modelled_w, np.nan)
        site_sums = _added(self.site_sums, np.c_[awake, at_site(on), at_site(duty)], excess_w)
        return PowerFit(cell_sums, site_sums)

    def apply(self, cells: Cells) -> Cells:
        """`cells` with the fitted figures. Those that no meter covers are unchanged."""
        # A site's first cell speaks for it: one that joined later has shorter sums.
        first = np.unique(cells.site_index, return_index=True)[1][cells.site_index]
        own, site = _solved(self.cell_sums), _solved(self.site_sums)[first]
        return cells.replace(
            site_static_w=np.maximum(cells.site_static_w + site[:, 0], 0),
            static_w=np.maximum(cells.static_w + own[:, 0] + site[:, 1], 0),
            dynamic_w=np.maximum(cells.dynamic_w + own[:, 1] + site[:, 2], 0),
            sleep_w=np.maximum(cells.sleep_w + own[:, 2], 0),
        )


def _added(sums: Floats, features: Floats, excess_w: Floats) -> Floats:
    term = features[:, :, None] * np.c_[features, excess_w][:, None, :]
    return np.where(np.isfinite(term).all(axis=(1, 2), keepdims=True), MEMORY * sums + term, sums)


def _solved(sums: Floats) -> Floats:
    return np.linalg.solve(sums[:, :, :3] + RIDGE * np.eye(3), sums[:, :, 3:])[:, :, 0].astype(
        float
    )
