"""Which cells could take over a cell's traffic, or cover its users if it is down."""

import numpy as np

from app.control.neighbourhood import links_at, links_of
from solver import Network
from solver.arrays import Bools, Floats, Ints

# A cell that would take less than this share of another's traffic is no helper of it.
LEAST_HELP = 0.05
# The model may have the order wrong, so this many of each carrier's strongest cells count as cover.
COVER_DEPTH = 4


def _ahead(network: Network, links: Ints, counted: Bools) -> Ints:
    """For the `links` of whole points: how many stronger ones of the same layer are `counted`."""
    before: Ints = np.cumsum(counted) - counted
    place = links - network.layer_start[network.link_layer[links]]
    ahead: Ints = before - before[np.arange(len(links)) - place]
    return ahead


def _surroundings(network: Network, on: Bools, cell: int) -> tuple[Ints, Ints]:
    """Every link of the points that `cell` serves among `on`, and for each the link of `cell`."""
    links = links_at(network, network.link_point[links_of(network, cell)])
    leading = links[_ahead(network, links, on[network.link_cell[links]]) == 0]
    own = leading[(network.link_cell[leading] == cell) & network.covering[leading]]
    points = network.link_point[own]
    return links_at(network, points), np.repeat(own, np.diff(network.point_start)[points])


def helpers(network: Network, on: Bools, demand_kbps: Floats, cell: int) -> dict[int, float]:
    """The share of the traffic of `cell` that each other cell takes, or would take once woken.

    A stronger cell of its own carrier takes a point whole. The strongest of another carrier shares
    the point, by capacity and by the phones that can use it. The best helper comes first.
    """
    links, own = _surroundings(network, on, cell)
    other = network.link_cell[links]
    serves = (_ahead(network, links, on[other]) == 0) & network.covering[links] & (other != cell)

    def capacity(link: Ints) -> Floats:
        efficiency = np.minimum(np.log2(1 + network.link_snr[link]), network.policy.top_efficiency)
        bps: Floats = network.usable_hz[network.link_cell[link]] * efficiency
        return bps

    phones = network.layer_device_share[network.link_layer[links]]
    shared = phones * capacity(links) / (capacity(links) + capacity(own))
    taken = serves * np.where(network.link_layer[links] == network.link_layer[own], 1, shared)
    kbps = demand_kbps[network.link_point[links]] + 1e-9
    share = np.bincount(other, taken * kbps) / (kbps[other == cell].sum() or 1)
    return {int(c): float(share[c]) for c in np.argsort(-share) if share[c] >= LEAST_HELP}


def cover_for(network: Network, on: Bools, down: Bools, cell: int) -> Ints:
    """The cells that the users of `cell` could turn to, while it and the others `down` are away.

    A link that the model puts just out of reach counts too, since some real users will have it.
    Cells that are down are listed, since they may come back first, but do not count as cover.
    """
    links, _ = _surroundings(network, on & (~down | (np.arange(len(on)) == cell)), cell)
    usable = (network.cells.in_service & ~down)[network.link_cell[links]]
    depth = np.where(network.anchoring[links], COVER_DEPTH, 1)
    return np.unique(network.link_cell[links[_ahead(network, links, usable) < depth]])
