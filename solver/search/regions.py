"""Anneals a large network on two cores, each on its own half.

Each core holds the whole network, so it sees interference and traffic cross the border, but it
switches only its own cells. The halves are joined often and cut anew, so no border stays one.
"""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order

from solver.arrays import Bools, Ints
from solver.assignment.records import NONE
from solver.assignment.state import TrafficState
from solver.assignment.workspace import Workspace
from solver.search.annealing import Schedule, anneal
from solver.users import ledger


def site_graph(work: Workspace) -> csr_array:
    """Joins two sites if they hold a layer's strongest link and one of its next three."""
    first, end = work.layers["first"], work.layers["end"]
    others = np.clip(first[:, None] + np.arange(1, 4), None, np.maximum(end - 1, first)[:, None])
    site = work.cells["site"]
    pairs = np.repeat(site[work.link_cell[first]], 3), site[work.link_cell[others.ravel()]]
    return coo_array((np.ones(len(pairs[0]), bool), pairs), (site.max() + 1,) * 2).tocsr()


def _outward_order(graph: csr_array, site: Ints, rng: np.random.Generator) -> Ints:
    """All cells, by their site's distance from a random site."""
    rank = np.arange(graph.shape[0]) + graph.shape[0]
    reached = breadth_first_order(graph, rng.integers(len(rank)), False, False)
    rank[reached] = np.arange(len(reached))
    return np.argsort(rank[site], kind="stable")


def anneal_in_halves(
    state: TrafficState,
    graph: csr_array,
    schedule: Schedule,
    rng: np.random.Generator,
    pool: Executor,
    legs: int,
) -> None:
    """Anneal `state` through the schedule, which is cut into `legs` with a new border for each."""
    for leg in range(legs):
        if schedule.budget.expired:
            break
        order = _outward_order(graph, state.work.cells["site"], rng)
        middle = np.searchsorted(np.cumsum(state.on[order]), state.on.sum() / 2)
        halves = np.split(order, [np.clip(middle, 1, len(order) - 1)])
        twins = [_confined(state, half) for half in halves]
        budget = schedule.budget.part(1 / (legs - leg))
        piece = replace(schedule, moves=max(schedule.moves // legs, 1), budget=budget)
        span = leg / legs, (leg + 1) / legs
        list(pool.map(anneal, twins, halves, [piece] * 2, rng.spawn(2), [span] * 2))
        _join(state, twins[0], twins[1], np.isin(np.arange(len(order)), halves[0]))


def _confined(state: TrafficState, half: Ints) -> TrafficState:
    twin = state.copy()
    twin.work.cells["free"] &= np.isin(np.arange(len(twin.on)), half)
    twin.work.common["sleeps_left"] //= 2
    ledger.switch_to(twin.ledger, twin.on)
    twin.ledger.aim[0] = (twin.ledger.aim[0] + twin.ledger.risk[0]) / 2  # half of what is left
    return twin


def _join(state: TrafficState, inner: TrafficState, outer: TrafficState, is_inner: Bools) -> None:
    """Take each cell, and the parcels on it, from the half that it belongs to."""
    for name in ("penalty_w", "interference_price_w"):
        state.work.cells[name] = np.where(is_inner, inner.work.cells[name], outer.work.cells[name])
    state.work.common["margin"] = inner.work.common["margin"]
    (inner_on, inner_link), (outer_on, outer_link) = inner.checkpoint(), outer.checkpoint()
    from_inner = (inner_link != NONE) & is_inner[state.work.link_cell[inner_link]]
    on = state.covered(np.where(is_inner, inner_on, outer_on))
    state.restore((on, np.where(from_inner, inner_link, outer_link)))
