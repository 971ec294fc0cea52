"""The verifier. It trusts nothing that a method says, and recomputes loads and power."""

from dataclasses import dataclass

import numpy as np

from solver import coverage, energy, radio
from solver.arrays import Bools, Floats, Ints
from solver.network import Network

LOAD_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """A set of cells and an assignment, with what the verifier found.

    Attributes:
        link, share: The links that serve, and the part of its point's demand that each carries.
        faults: Each broken rule with its count. Empty if the solution is safe.
    """

    on: Bools
    link: Ints
    share: Floats
    load: Floats
    power_w: float
    faults: dict[str, int]


def count(**hits: Bools | bool) -> dict[str, int]:
    """The rules that were broken, in words, with how often."""
    return {name.replace("_", " "): int(np.sum(hit)) for name, hit in hits.items() if np.any(hit)}


def judge(
    network: Network, demand_kbps: Floats, on: Bools, link: Ints, share: Floats, cap: Floats
) -> Solution:
    """Check an assignment against the policy, with `cap` as each cell's highest load."""
    cells, association = network.cells, network.policy.association
    cell, point = network.link_cell[link], network.link_point[link]
    load = radio.cell_loads(network, demand_kbps, on, link, share)
    strongest = coverage.strongest_by_layer(network, on)[network.link_layer[link]]
    outshone = network.rsrp_dbm[link] < network.rsrp_dbm[strongest] - coverage.TIE_DB
    served = np.bincount(point, share, len(network.point_id))
    faults = count(
        shares_that_are_not_positive=~(share > 0),
        points_on_a_sleeping_cell=~on[cell],
        points_below_the_signal_floor=~network.covering[link],
        points_past_a_stronger_cell=outshone & on[cell] & (association == "best_server"),
        points_on_several_cells=(np.bincount(point) > 1) & (association == "single"),
        points_not_fully_served=network.reachable & ~(np.abs(served - 1) <= 1e-6),
        required_cells_asleep=cells.always_on & cells.in_service & ~on,
        cells_on_while_out_of_service=on & ~cells.in_service,
        cells_over_their_load_cap=~(load <= cap + LOAD_TOLERANCE),
    )
    return Solution(on, link, share, load, energy.power_w(cells, on, load), faults)
