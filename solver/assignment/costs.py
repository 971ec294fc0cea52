"""What traffic assignment and the search minimise.

Each cell has a cost in watts: its power, a penalty that starts just under its aim, and the price of
any change in its interference that its neighbours' loads do not reflect yet. With that price, the
total is right to first order before a change has spread, so a move can be scored from its
neighbourhood alone.
"""

import math

from solver import tuning
from solver.assignment.records import Cell, Common, Layer, Parcel
from solver.assignment.workspace import Workspace
from solver.jit import inlined


@inlined
def link_load(common: Common, cell: Cell, layer: Layer, gain: float, size: float) -> float:
    """The load of carrying a parcel on a link, as in `solver.radio`."""
    if not common.coupled:
        return size / gain
    noise = max(layer.heard - gain * cell.activity, 0.0) + 1.0
    nats = min(math.log(1.0 + gain * cell.sinr_gain / noise), cell.top_nats)
    return float(size * cell.load_per_bit / max(nats, 1e-30))


@inlined
def link_load_slope(cell: Cell, layer: Layer, parcel: Parcel) -> float:
    """The derivative of a placed parcel's `link_load` by the interference that it hears."""
    nats = parcel.size * cell.load_per_bit / parcel.load
    if nats >= 0.9999 * cell.top_nats:
        return 0.0
    noise = max(layer.heard - parcel.gain * cell.activity, 0.0) + 1.0
    signal = parcel.gain * cell.sinr_gain
    return parcel.load / nats * signal / (signal + noise) / noise


@inlined
def due_activity(common: Common, cell: Cell) -> float:
    """How strongly the cell interferes at its present load."""
    return float(min(max(cell.load, common.idle_load), 1.0)) if cell.on and common.coupled else 0.0


@inlined
def dynamic_w(cell: Cell, load: float) -> float:
    used = min(max(load, 0.0), 1.0)
    return float(cell.dynamic_w * (used if cell.exponent == 1.0 else used**cell.exponent))


@inlined
def penalty_w(common: Common, cell: Cell, load: float) -> float:
    """Zero up to `margin` below the aim; from there its slope grows to `cell.penalty_w` and on."""
    over = load - cell.aim
    if over <= -common.margin:
        return 0.0
    if over <= 0.0:
        return float(cell.penalty_w * (over + common.margin) ** 2 / (2 * common.margin))
    # Power and interference level off at load 1, which must not make overload a bargain.
    level_w = (cell.dynamic_w + cell.interference_price_w) * max(load - max(cell.aim, 1.0), 0.0)
    return float(cell.penalty_w * (common.margin / 2 + over + over * over) + level_w)


@inlined
def load_cost_w(common: Common, cell: Cell, load: float) -> float:
    """What a cell that is on costs at `load`, above its static power."""
    interference_w = cell.interference_price_w * (
        min(max(load, common.idle_load), 1.0) - cell.activity
    )
    tie_break_w = tuning.EFFICIENCY_TIE_BREAK * common.scale_w * load
    proximal_w = cell.proximal_w * (load - cell.old_load) ** 2
    own_w = dynamic_w(cell, load) + penalty_w(common, cell, load)
    return float(own_w + interference_w + tie_break_w + proximal_w)


@inlined
def added_cost_w(common: Common, cell: Cell, load: float) -> float:
    return load_cost_w(common, cell, cell.load + load) - load_cost_w(common, cell, cell.load)


@inlined
def price_w(common: Common, cell: Cell) -> float:
    """The cost of one more unit of load."""
    return added_cost_w(common, cell, 1e-4) / 1e-4


@inlined
def cost_w(common: Common, cell: Cell) -> float:
    if not cell.on:
        return 0.0
    return float(cell.awake_w + load_cost_w(common, cell, cell.load))


@inlined
def leaving_w(work: Workspace, parcel: Parcel) -> float:
    """The change in cost, 0 or less, if the parcel left its cell."""
    return added_cost_w(work.common[0], work.cells[parcel.cell], -parcel.load)
