"""The fixed-coefficient problem as a mixed-integer program, with a proven lower bound.

A dynamic power that is not linear enters as straight pieces that never lie above it: tangents where
it is convex, chords where it is concave. So the bound holds for every exponent. The loads of each
solution then become new knots, until the bound meets the true power.
"""

import numpy as np

from solver.arrays import Floats, Ints
from solver.budget import Budget
from solver.facility.facilities import Facilities, Siting
from solver.facility.program import Program

RELATIVE_GAP = 1e-5
FIRST_KNOTS = np.array([0, 0.1, 0.3, 0.6, 1])
MAX_REFINEMENTS = 10
MAX_PRESOLVED_LINKS = 4000


def optimise(facilities: Facilities, start: Floats, budget: Budget) -> Siting:
    """The best solution that branch and bound finds, or `start` if it finds none better.

    `start` has whole shares unless `split`, but may break caps.
    """
    f = facilities
    on, share, bound_w = f.needed(start), start, -np.inf
    best_w = f.power_w(on, share) if f.fits(share) else np.inf
    knots = np.c_[np.outer(np.minimum(f.cap, 1), FIRST_KNOTS), f.cap]
    for _ in range(MAX_REFINEMENTS):
        if budget.expired:
            break
        program, is_on, shares = _formulate(f, np.sort(knots))
        if best_w < np.inf:
            program.suggest(np.r_[is_on, shares], np.r_[on, share])
        finished = program.solve(budget)
        if not program.feasible:
            break
        bound_w = max(bound_w, f.base_w + program.bound)
        values = program.solution()[0]
        found_on = values[is_on] > 0.5
        found = values[shares] * (values[shares] > 1e-7) if f.split else values[shares].round()
        found *= found_on[f.link_cell]
        if (found_w := f.power_w(found_on, found)) < best_w:
            on, share, best_w = found_on, found, found_w
        if not finished or is_closed(bound_w, best_w):
            break
        knots = np.c_[knots, np.minimum(f.load(found), f.cap)]
    return Siting(on, share, min(bound_w, best_w) if bound_w > -np.inf else None)


def is_closed(bound_w: float, power_w: float) -> bool:
    """Whether the bound proves this power optimal."""
    return power_w - bound_w <= 2 * RELATIVE_GAP * abs(power_w)


def _formulate(f: Facilities, knots: Floats) -> tuple[Program, Ints, Ints]:
    """The program, with its columns for the cells' states and the links' shares."""
    # Neither presolve nor the feasibility jump watches the clock. Presolve pays where it is brief.
    program = Program(
        mip_rel_gap=RELATIVE_GAP,
        presolve="on" if len(f.link_cell) <= MAX_PRESOLVED_LINKS else "off",
        mip_heuristic_run_feasibility_jump=False,
    )
    cell, link = np.arange(len(f.cap)), np.arange(len(f.link_cell))
    convex = (f.exponent > 1) & (f.dynamic_w > 0)
    concave = ~convex & ((f.exponent < 1) | (f.cap > 1)) & (f.dynamic_w > 0)
    linear_w = (f.dynamic_w * ~(convex | concave))[f.link_cell] * f.link_load
    on = program.columns(f.cell_w, 1, integer=True)
    group_on = program.columns(f.groups.awake_w, 1, integer=True)
    share = program.columns(linear_w, 1, integer=not f.split)
    linked = np.diff(f.point_start) > 0
    program.rows(f.points, linked, linked, (f.link_point, share, 1))
    program.rows(len(cell), -np.inf, 0, (f.link_cell, share, f.link_load), (cell, on, -f.cap))
    for group in f.groups.member:
        program.rows(len(cell), -np.inf, 0, (cell, on, 1), (cell, group_on[group], -1))
    program.rows(len(cell), f.forced_on, 1, (cell, on, 1))
    # The capacity rows nearly imply these, but they make the LP's bound far tighter.
    program.rows(len(link), -np.inf, 0, (link, share, 1), (link, on[f.link_cell], -1))
    for curved, add_pieces in ((convex, _add_tangents), (concave, _add_chords)):
        load = program.columns(np.zeros(curved.sum()), np.inf)
        mine, row = curved[f.link_cell], np.cumsum(curved) - 1
        carried = row[f.link_cell[mine]], share[mine], f.link_load[mine]
        program.rows(len(load), 0, 0, carried, (row[curved], load, -1))
        add_pieces(
            program, load, on[curved], f.dynamic_w[curved], f.exponent[curved], knots[curved]
        )
    return program, on, share


def _add_tangents(
    program: Program, load: Ints, on: Ints, dynamic_w: Floats, exponent: Floats, knots: Floats
) -> None:
    """Power is at least each tangent; or, where the cap is above 1, simply that of full load."""
    exponent, beyond, knots = exponent[:, None], np.maximum(knots[:, -1:] - 1, 0), knots.clip(max=1)
    power = program.columns(dynamic_w, np.inf)
    full = program.columns(np.zeros(len(load)), beyond.ravel() > 0, integer=True)
    slope = exponent * knots ** (exponent - 1)
    row, each = np.arange(knots.size).reshape(knots.shape), np.arange(len(load))
    tangents = (row, load[:, None], slope), (row, on[:, None], knots**exponent - slope * knots)
    paid = (row, power[:, None], -1), (row, full[:, None], -slope * beyond)
    program.rows(knots.size, -np.inf, 0, *tangents, *paid)
    program.rows(len(each), -np.inf, 0, (each, full, 1), (each, power, -1))


def _add_chords(
    program: Program, load: Ints, on: Ints, dynamic_w: Floats, exponent: Floats, knots: Floats
) -> None:
    """A cell that is on picks one chord, and pays by it."""
    value_w = dynamic_w[:, None] * np.minimum(knots, 1) ** exponent[:, None]
    cell, left = np.nonzero(np.diff(knots) > 1e-9)
    low, high = knots[cell, left], knots[cell, left + 1]
    slope_w = (value_w[cell, left + 1] - value_w[cell, left]) / (high - low)
    picked = program.columns(value_w[cell, left] - slope_w * low, 1, integer=True)
    carried = program.columns(slope_w, np.inf)
    chord, each = np.arange(len(cell)), np.arange(len(load))
    program.rows(len(chord), -np.inf, 0, (chord, carried, 1), (chord, picked, -high))
    program.rows(len(each), 0, 0, (cell, picked, 1), (each, on, -1))
    program.rows(len(each), 0, 0, (cell, carried, 1), (each, load, -1))
