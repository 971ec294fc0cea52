"""The plan with every cell on: what savings and limits are stated against, and the fall-back."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from solver.arrays import Bools, Floats
from solver.assignment.state import TrafficState
from solver.network import Network
from solver.users.speed import speeds
from solver.verification import Solution, judge

UNCERTAIN_LOAD_ROOM = 1.15
KEPT_DEMANDS = 2  # a decision looks at the measured demand and at the forecast
_recent: WeakKeyDictionary[Network, list[tuple[Floats, Solution]]] = WeakKeyDictionary()


def all_on(network: Network, demand_kbps: Floats, blank: TrafficState | None = None) -> Solution:
    """Every cell in service on. It is computed once for a network and a demand.

    A `blank` state for them only saves time.
    """
    known = _recent.get(network, [])
    for kbps, solution in known:
        if np.array_equal(kbps, demand_kbps):
            return solution
    on, no_cap = network.cells.in_service, np.full(len(network.cells), np.inf)
    state = blank.copy() if blank else TrafficState(network, demand_kbps)
    solution = balanced(network, demand_kbps, state, on, no_cap)
    if network.policy.max_slowed_share is not None:
        solution = replace(solution, speeds=speeds(network, demand_kbps, on))
    _recent[network] = [(demand_kbps.copy(), solution), *known][:KEPT_DEMANDS]
    return solution


def caps(network: Network, everything: Solution) -> Floats:
    """Each cell's highest load: `max_load`, or its load with all cells on if that is higher.

    Where path loss is uncertain, loads are not known so exactly, and the latter gets some room.
    """
    room = 1 if network.sigma_db is None else UNCERTAIN_LOAD_ROOM
    return np.maximum(network.policy.max_load, room * everything.load)


def balanced(
    network: Network, demand_kbps: Floats, state: TrafficState, on: Bools, cap: Floats
) -> Solution:
    """The traffic balanced over `on`, in a blank `state` that this uses up."""
    state.switch(on)
    state.balance()
    link, share = state.assignment(network.link_point)
    return judge(network, demand_kbps, on.copy(), link, share, cap, state.load)
