"""The power model.

site  = site_base_w, plus site_static_w while any of its cells is on
radio = radio_static_w while any of its cells is on, or else radio_sleep_w
cell  = static_w + dynamic_w * min(load, 1) ** dynamic_exponent while on, or else sleep_w

A radio in deep sleep draws radio_deep_sleep_w, with its cells.
"""

import numpy as np

from solver.arrays import Bools, Floats
from solver.cells import Cells


def cell_power_w(cells: Cells, on: Bools, load: Floats) -> Floats:
    """What each cell draws, without its radio and its site."""
    awake_w = cells.static_w + cells.dynamic_w * np.minimum(load, 1) ** cells.dynamic_exponent
    return np.where(on, awake_w, cells.sleep_w)


def power_w(cells: Cells, on: Bools, load: Floats) -> float:
    """What the network draws: every cell, and the equipment that they share."""
    return cells.base_w + cells.groups.power_w(on) + float(cell_power_w(cells, on, load).sum())


def deep_saving_w(cells: Cells, deep: Bools) -> float:
    """How much less than `power_w` it draws while these of its sleeping cells sleep deeply."""
    return float(cells.deep_saving_w @ cells.whole_radios(deep))


def asleep_power_w(cells: Cells) -> float:
    """What the network draws with every cell asleep."""
    return cells.base_w + float(cells.sleep_w.sum())


def typical_w(cells: Cells) -> float:
    """About what one cell's sleep saves: the unit of the searches' costs. It is never zero."""
    static_w = np.abs(cells.static_w - cells.sleep_w).mean() + cells.groups.awake_w.sum() / len(
        cells
    )
    return float(max(static_w, 0.1 * cells.dynamic_w.mean(), 1e-3))
