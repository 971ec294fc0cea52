"""A proven lower bound for the fixed-coefficient problem, by Lagrangian relaxation.

Each point is given a price instead of having to be served. The problem then falls apart into one
fractional knapsack for each cell, and a choice for each power group. Any prices give a bound;
subgradient steps raise it towards that of the linear programme with `share <= on` rows.
"""

import math
from functools import partial

import numpy as np

from solver.arrays import Bools, Floats, Ints, starts
from solver.budget import Budget
from solver.facility.facilities import Facilities
from solver.jit import kernel
from solver.radio import LOAD_TOLERANCE

MAX_STEPS = 1500
PATIENCE = 25  # steps without gain before the step size is halved
SMALLEST_STEP = 1e-3
DEFLECTION = 0.7


def lower_bound_w(facilities: Facilities, known_w: float, budget: Budget) -> float:
    """A power that no solution goes below. `known_w` is that of one, and sizes the steps."""
    f = facilities.only(facilities.usable())
    offset_w, slope_w = dynamic_floor(f)
    order = np.argsort(f.link_cell, kind="stable")
    link_w = slope_w[f.link_cell] * f.link_load
    relaxed = partial(
        _relaxed,
        cell_start=starts(f.link_cell, len(f.cap)),
        link_point=f.link_point[order],
        link_load=f.link_load[order],
        link_w=link_w[order],
        cap=f.cap + LOAD_TOLERANCE,
        cell_w=f.cell_w + offset_w,
        forced_on=f.forced_on,
        cell_group=f.groups.of_cell,
        parent=f.groups.parent,
        group_w=f.groups.awake_w,
    )
    linked = np.diff(f.point_start) > 0
    # Start from each point's cheapest share of a full cell.
    shared_w = f.groups.over_levels(f.groups.awake_w / f.groups.totals(np.ones(len(f.cap))))
    full_w = np.maximum(f.cell_w + shared_w, 0) / f.cap
    price_w = np.where(linked, f.lowest(link_w + full_w[f.link_cell] * f.link_load), 0)
    best_w, step, stalled, direction = -math.inf, 1.0, 0, np.zeros(f.points)
    for _ in range(MAX_STEPS):
        value_w, served = relaxed(price_w)
        value_w += f.base_w
        stalled = 0 if value_w > best_w else stalled + 1
        best_w = max(best_w, value_w)
        if stalled >= PATIENCE:
            step, stalled = step / 2, 0
        direction = DEFLECTION * direction + (1 - DEFLECTION) * (linked - served)
        length = np.square(direction).sum()
        if step < SMALLEST_STEP or best_w >= known_w or length < 1e-12 or budget.expired:
            break
        price_w += step * (1 - DEFLECTION) * (known_w - value_w) / length * direction
    return min(_next_possible_w(f, best_w), known_w)


def dynamic_floor(f: Facilities) -> tuple[Floats, Floats]:
    """For each cell, the offset and slope of a line that its dynamic power never goes below."""
    tangent = (f.exponent > 1) & (f.cap <= 1)
    touch = np.where(tangent, f.cap / 2, f.cap)
    value_w = f.dynamic_w * np.minimum(touch, 1) ** f.exponent
    slope_w = np.where(tangent, f.exponent, f.exponent <= 1) * value_w / touch
    return np.where(tangent, value_w - slope_w * touch, 0), slope_w


def _next_possible_w(f: Facilities, bound_w: float) -> float:
    """The bound rounded up, where every solution's power is a multiple of one whole number."""
    group_w, alone = f.groups.awake_w, f.groups.totals(np.ones(len(f.cap))) == 1
    steps_w = np.r_[f.cell_w + f.groups.over_levels(group_w * alone), group_w[~alone]]
    if f.dynamic_w.any() or (steps_w % 1).any() or not steps_w.any():
        return bound_w
    unit_w = int(np.gcd.reduce(steps_w.astype(np.int64)))
    return f.base_w + unit_w * math.ceil((bound_w - f.base_w) / unit_w - 1e-6)


@kernel
def _relaxed(
    price_w: Floats,
    cell_start: Ints,
    link_point: Ints,
    link_load: Floats,
    link_w: Floats,
    cap: Floats,
    cell_w: Floats,
    forced_on: Bools,
    cell_group: Ints,
    parent: Ints,
    group_w: Floats,
) -> tuple[float, Floats]:
    """The relaxation's least value, and how much of each point is served there."""
    share, on = np.zeros(len(link_point)), forced_on.copy()
    group_value_w, group_on = group_w.copy(), np.zeros(len(group_w), np.bool_)
    wanted, ratio = np.empty(len(price_w), np.int64), np.empty(len(price_w))
    for c in range(len(cap)):
        count, value_w, room = 0, cell_w[c], cap[c]
        for link in range(cell_start[c], cell_start[c + 1]):
            profit_w = price_w[link_point[link]] - link_w[link]
            if profit_w > 0:
                wanted[count], ratio[count] = link, link_load[link] / profit_w
                count += 1
        for i in np.argsort(ratio[:count]):
            link = wanted[i]
            share[link] = 1.0 if link_load[link] <= room else room / link_load[link]
            room = max(room - link_load[link], 0.0)
            value_w -= share[link] * (price_w[link_point[link]] - link_w[link])
        on[c] |= value_w < 0
        group_value_w[cell_group[c]] += value_w * on[c]
        group_on[cell_group[c]] |= forced_on[c]
    total_w, served = 0.0, np.zeros(len(price_w))
    for g in range(len(group_w)):  # a group comes before its parent
        forced = group_on[g]
        group_on[g] |= group_value_w[g] < 0
        if parent[g] >= 0:
            group_on[parent[g]] |= forced
            group_value_w[parent[g]] += group_value_w[g] * group_on[g]
        else:
            total_w += group_value_w[g] * group_on[g]
    for g in range(len(group_w) - 1, -1, -1):
        group_on[g] &= parent[g] < 0 or group_on[parent[g]]
    for c in range(len(cap)):
        if on[c] and group_on[cell_group[c]]:
            for link in range(cell_start[c], cell_start[c + 1]):
                served[link_point[link]] += share[link]
    for point_w in price_w:
        total_w += point_w
    return total_w, served
