"""The power model."""

import numpy as np

from solver.arrays import Bools, Floats
from solver.cells import Cells


def cell_power_w(cells: Cells, on: Bools, load: Floats) -> Floats:
    """What each cell draws, without its site."""
    awake_w = cells.static_w + cells.dynamic_w * np.minimum(load, 1) ** cells.dynamic_exponent
    return np.where(on, awake_w, cells.sleep_w)


def power_w(cells: Cells, on: Bools, load: Floats) -> float:
    """What the network draws: every cell, and the equipment that they share."""
    return cells.groups.power_w(on) + float(cell_power_w(cells, on, load).sum())
