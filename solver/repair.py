"""Turns any proposed set of cells into a verified solution, by waking cells."""

import math

import numpy as np

from solver import tuning
from solver.arrays import Bools, Floats, Ints
from solver.assignment.state import TrafficState
from solver.network import Network
from solver.problem import Problem
from solver.users import ledger
from solver.verification import Solution, slowed_beyond_limit

OVERRUN_S = 0.3  # how long after the deadline a repair may still finish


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


def wake_until_safe(problem: Problem, state: TrafficState, rounds: float = math.inf) -> Solution:
    """Balance `state`, and wake the best help for each fault until it verifies.

    Where no sleeping cell can take an overloaded one's traffic, ever wider rings around it wake.
    If that does not do, or the budget or the rounds run out, the answer is the all-on plan.
    """
    network, budget = problem.network, problem.budget.shifted(OVERRUN_S)
    while rounds > 0 and not budget.expired:
        rounds -= 1
        fits = state.balance(budget)
        on, around = state.on, state.above("cap")
        woken = np.zeros(len(on), bool)
        if fits:
            if not (found := problem.judge_state(state)).faults:
                return found
            woken, around = _cover_for(state, found) & ~on, _slowing_cells(problem, found)
        woken |= state.relief(around)
        while not woken.any():
            around, inside = _with_neighbours(network, around), around
            if (around == inside).all():
                return problem.all_on
            woken = around & ~on & network.cells.in_service
        state.switch(on | woken)
    return problem.all_on


def _cover_for(state: TrafficState, found: Solution) -> Bools:
    """The cells to have on, once the aims are lowered wherever the verifier saw too much risk."""
    if found.risk is None or not (over := found.risk.exceeded).any():
        return found.on
    ledger.switch_to(state.ledger, found.on)
    allowed = tuning.RISK_AIM * found.risk.limit[over] / found.risk.share[over]
    state.ledger.aim[over] = np.maximum(state.ledger.risk[over] * allowed, 1e-12)
    return state.covered(found.on)


def _slowing_cells(problem: Problem, found: Solution) -> Bools:
    """The cells that slow the most users: as many as account for those beyond the limit."""
    network, before = problem.network, problem.all_on.speeds
    chosen = np.zeros(len(found.on), bool)
    if found.speeds is None or before is None:
        return chosen
    if (beyond := slowed_beyond_limit(network, found.speeds, problem.all_on)) > 0:
        link, share = found.speeds.steered.link, found.speeds.steered.share
        added = share * (found.speeds.slow - before.slow)[network.link_point[link]]
        slowed = np.bincount(network.link_cell[link], added, len(chosen))
        order = np.argsort(-slowed, kind="stable")
        chosen[order[: 1 + np.searchsorted(np.cumsum(slowed[order].clip(0)), beyond)]] = True
    return chosen


def _with_neighbours(network: Network, cells: Bools) -> Bools:
    """`cells`, and each cell that is among the strongest two of a layer where one of them is."""
    leading = np.arange(len(network.link_cell)) - network.layer_start[network.link_layer] < 2
    cell, point = network.link_cell[leading], network.link_point[leading]
    near = np.zeros(len(network.point_id), bool)
    near[point[cells[cell]]] = True
    wider = cells.copy()
    wider[cell[near[point]]] = True
    return wider
