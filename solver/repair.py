"""Turns any proposed set of cells into a verified solution, by waking cells."""

import numpy as np

from solver import tuning
from solver.arrays import Bools, Floats, Ints
from solver.assignment.state import TrafficState
from solver.budget import OVERRUN_S
from solver.network import Network
from solver.problem import Problem
from solver.users import ledger
from solver.users.speed import speeds
from solver.verification import Solution, slowed_beyond_limit


def settled_loads(problem: Problem, on: Bools) -> Floats:
    """Each cell's load, with the traffic balanced over a fixed set of cells."""
    state = problem.new_state()
    state.switch(on)
    state.balance(problem.budget)
    return state.load


def repair(
    problem: Problem, on: Bools, link: Ints | None = None, share: Floats | None = None
) -> Solution:
    """The proposal itself if it verifies; or else rebalanced, with cells woken until it does."""
    on = with_required_cells(problem, on)
    if link is not None and share is not None:
        solution = problem.judge(on, link, share)
        if not solution.faults:
            return solution
    state = problem.new_state()
    state.switch(state.covered(on))
    return wake_until_safe(problem, state)


def with_required_cells(problem: Problem, on: Bools) -> Bools:
    """`on`, plus the cells that are forced on and the busiest of any sleeps beyond the cap."""
    on = (on | problem.forced_on) & problem.network.cells.in_service
    sleeping = np.flatnonzero(problem.start_on & ~on)
    on[sleeping[np.argsort(problem.all_on.load[sleeping])][problem.max_sleeps :]] = True
    return on


def wake_until_safe(problem: Problem, state: TrafficState) -> Solution:
    """Balance `state`, and wake the best help for each fault until it verifies.

    Where no sleeping cell can take an overloaded one's traffic, ever wider rings around it wake.
    If that does not do, or the budget runs out, the answer is the all-on plan.
    """
    network = problem.network
    while not problem.budget.shifted(OVERRUN_S).expired:
        on = state.on
        if found := verified_or_helped(problem, state):
            return found
        around = state.above("cap")
        while (state.on == on).all():
            around, inside = _with_neighbours(network, around), around
            if (around == inside).all():
                return problem.all_on
            if (woken := around & ~on & network.cells.in_service).any():
                state.switch(on | woken)
    return problem.all_on


def verified_or_helped(problem: Problem, state: TrafficState) -> Solution | None:
    """The balanced state's solution if it verifies; or else None, with the best help woken."""
    on = state.on
    if not state.balance(problem.budget.shifted(OVERRUN_S)):
        woken = state.relief(state.above("cap"))
    elif not (found := problem.judge_state(state)).faults:
        return found
    else:
        covered = _cover_for(state, found)
        woken = _quick_enough(problem, state, found, covered) & ~on
        state.work.cells["free"] &= ~woken | covered  # the search does not see speeds
    if woken.any():
        state.switch(on | woken)
    return None


def _cover_for(state: TrafficState, found: Solution) -> Bools:
    """The cells to have on, once the aims are lowered wherever the verifier saw too much risk."""
    if found.risk is None or not (over := found.risk.exceeded).any():
        return found.on
    ledger.switch_to(state.ledger, found.on)
    allowed = tuning.RISK_AIM * found.risk.limit[over] / found.risk.share[over]
    state.ledger.aim[over] = np.maximum(state.ledger.risk[over] * allowed, 1e-12)
    return state.covered(found.on)


def _quick_enough(problem: Problem, state: TrafficState, found: Solution, on: Bools) -> Bools:
    """`on`, plus the cells that must wake so that few enough users are slowed.

    A sleeping cell is credited with the slowed users whom it serves when all cells are on, and with
    those who now share a cell with its traffic. The cells with the most for each watt wake.
    """
    network, demand_kbps, before = problem.network, problem.demand_kbps, problem.all_on.speeds
    if before is None or (now := found.speeds) is None:
        return on
    cells, on, size = state.work.cells, on.copy(), len(on)
    waking_w = np.maximum(cells["awake_w"], 0) + 0.1 * state.scale_w
    usual_cell, usual_point = (
        x[before.steered.link] for x in (network.link_cell, network.link_point)
    )
    # A wake helps more users than it is credited with, so the first steps are short.
    most = 2 + tuning.SPEED_REPAIR_FIRST * np.count_nonzero(~on)
    while (beyond := slowed_beyond_limit(network, now, problem.all_on)) > 0:
        cell, point = network.link_cell[now.steered.link], network.link_point[now.steered.link]
        slowed, kbps = (now.slow - before.slow).clip(0), now.steered.share * demand_kbps[point]
        slowed_on_cell = np.bincount(cell, now.steered.share * slowed[point], size)
        per_kbps = slowed_on_cell / np.maximum(np.bincount(cell, kbps, size), 1e-9)
        blame = slowed + np.bincount(point, kbps * per_kbps[cell], len(slowed))
        credit = np.bincount(usual_cell, before.steered.share * blame[usual_point], size) * ~on
        if not credit.any():
            return network.cells.in_service.copy()
        groups = network.cells.groups
        opening_w = groups.over_levels(groups.awake_w * (groups.totals(on) == 0))
        order = np.argsort(-credit / (waking_w + opening_w), kind="stable")
        enough = np.searchsorted(np.cumsum(credit[order]), tuning.SPEED_REPAIR_STEP * beyond)
        on[order[: min(enough + 1, np.count_nonzero(credit), int(most))]] = True
        most *= tuning.SPEED_REPAIR_GROWTH
        now = speeds(network, demand_kbps, on)
    return on


def _with_neighbours(network: Network, cells: Bools) -> Bools:
    """`cells`, and each cell that is among the strongest two of a layer where one of them is."""
    leading = np.arange(len(network.link_cell)) - network.layer_start[network.link_layer] < 2
    cell, point = network.link_cell[leading], network.link_point[leading]
    near = np.zeros(len(network.point_id), bool)
    near[point[cells[cell]]] = True
    wider = cells.copy()
    wider[cell[near[point]]] = True
    return wider
