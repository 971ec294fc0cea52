"""Turns any proposed set of cells into a verified solution, by waking cells."""

import math

import numpy as np

from solver.arrays import Bools, Floats, Ints
from solver.assignment.state import TrafficState
from solver.network import Network
from solver.problem import Problem
from solver.verification import Solution

OVERRUN_S = 0.3  # how long after the deadline a repair may still finish


def settle(problem: Problem, on: Bools) -> Solution:
    """Balance the traffic over a fixed set of cells. The result may have faults."""
    state = problem.new_state()
    state.switch(on)
    state.balance(problem.budget)
    return problem.judge_state(state)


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
    """Balance `state`, and wake the best help for each overloaded cell until it verifies.

    Where no sleeping cell can take an overloaded one's traffic, ever wider rings around it wake.
    If that does not do, or the budget or the rounds run out, the answer is the all-on plan.
    """
    network, budget = problem.network, problem.budget.shifted(OVERRUN_S)
    while rounds > 0 and not budget.expired:
        rounds -= 1
        if state.balance(budget) and not (found := problem.judge_state(state)).faults:
            return found
        on, around = state.on, state.above("cap")
        woken = state.relief(around)
        while not woken.any():
            around, inside = _with_neighbours(network, around), around
            if (around == inside).all():
                return problem.all_on
            woken = around & ~on & network.cells.in_service
        state.switch(on | woken)
    return problem.all_on


def _with_neighbours(network: Network, cells: Bools) -> Bools:
    """`cells`, and each cell that is among the strongest two of a layer where one of them is."""
    leading = np.arange(len(network.link_cell)) - network.layer_start[network.link_layer] < 2
    cell, point = network.link_cell[leading], network.link_point[leading]
    near = np.zeros(len(network.point_id), bool)
    near[point[cells[cell]]] = True
    wider = cells.copy()
    wider[cell[near[point]]] = True
    return wider
