"""Which cells may serve a point, and which of them a phone there would choose.

Traffic assignment and repair rely on two properties of `covering_links`. On each carrier, the links
that may serve a point are its strongest ones, leaving aside cells out of service. And so waking a
cell never takes coverage away. A new rule must keep both.
"""

from typing import TYPE_CHECKING

import numpy as np

from solver.arrays import Bools, Floats, Ints
from solver.jit import kernel

if TYPE_CHECKING:
    from solver.network import Network

# Signals this close count as equal. A little under 0.01, so that rounding errs on the safe side.
TIE_DB = 0.01 - 1e-9


def covering_links(network: "Network") -> Bools:
    """The links that may serve: those that reach the RSRP floor, or are their point's best."""
    in_service: Bools = network.cells.in_service[network.link_cell]
    if network.policy.min_rsrp_dbm is None:
        return in_service
    best_dbm = best_rsrp_dbm(network, in_service)
    floor_dbm = np.minimum(best_dbm, network.policy.min_rsrp_dbm) - TIE_DB
    strong: Bools = network.rsrp_dbm >= floor_dbm[network.link_point]
    return in_service & strong


def best_rsrp_dbm(network: "Network", links: Bools | bool = True) -> Floats:
    """Each point's strongest signal among `links`, or minus infinity."""
    best_dbm = np.full(len(network.point_id), -np.inf)
    np.maximum.at(best_dbm, network.link_point, np.where(links, network.rsrp_dbm, -np.inf))
    return best_dbm


def points_with(network: "Network", links: Bools) -> Bools:
    """Whether each point has one of `links`."""
    return np.bincount(network.link_point[links], minlength=len(network.point_id)) > 0


def cells_with(network: "Network", links: Bools | Ints) -> Bools:
    """Whether each cell has one of `links`."""
    return np.bincount(network.link_cell[links], minlength=len(network.cells)) > 0


def uncovered_points(network: "Network", on: Bools) -> Ints:
    """The reachable points that no cell that is on may serve."""
    covered = points_with(network, network.covering & on[network.link_cell])
    return np.flatnonzero(network.reachable & ~covered)


def strongest_by_layer(network: "Network", on: Bools) -> Ints:
    """For each layer, the strongest link whose cell is on, or -1."""
    return _strongest(network.layer_start, network.link_cell, on)


def strongest_links(network: "Network", on: Bools) -> Ints:
    """At each point and on each carrier, the strongest link whose cell is on."""
    links = strongest_by_layer(network, on)
    return links[links >= 0]


def serving_links(network: "Network", on: Bools) -> Ints:
    """Those of `strongest_links` that may serve: the ones that phones would use."""
    links = strongest_links(network, on)
    return links[network.covering[links]]


@kernel
def _strongest(layer_start: Ints, link_cell: Ints, on: Bools) -> Ints:
    found = np.full(len(layer_start) - 1, -1)
    for layer in range(len(found)):
        for link in range(layer_start[layer], layer_start[layer + 1]):
            if on[link_cell[link]]:
                found[layer] = link
                break
    return found
