"""Reads the power fit of stored format 1, which stays in force until a meter reports again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.learn.state import PerCell
from solver.arrays import Floats
from solver.cells import Cells

RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class EarlyPowerFit(PerCell):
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


def _solved(sums: Floats) -> Floats:
    return np.linalg.solve(sums[:, :, :3] + RIDGE * np.eye(3), sums[:, :, 3:])[:, :, 0].astype(
        float
    )
