"""A smaller stand-in for a network in which every cell is heard at very many points.

A move costs time for each point that hears a switched cell, and most of those points are alike.
"""

import numpy as np

from solver import tuning
from solver.arrays import Floats
from solver.network import Network


def points_per_group(network: Network) -> int:
    """How many points one should stand for."""
    return len(network.link_cell) // (len(network.cells) * tuning.COARSE_LINKS_PER_CELL)


def coarsen(network: Network, demand_kbps: Floats) -> tuple[Network, Floats]:
    """Group points that hear the same cells best. The middle one gets its group's demand."""
    size, point = points_per_group(network), np.flatnonzero(network.reachable)
    first, last = network.point_start[point], network.point_start[point + 1] - 1
    ranked = [network.link_cell[np.minimum(first + rank, last)] for rank in range(4)]
    point = point[np.lexsort(ranked[::-1])]
    begins = np.arange(0, len(point), size)
    chosen = point[np.minimum(begins + size // 2, len(point) - 1)]
    group = np.full(len(demand_kbps), -1)
    group[chosen] = np.arange(len(chosen))
    kept = group[network.link_point] >= 0
    links = network.link_cell[kept], group[network.link_point[kept]], network.loss_db[kept]
    coarse = Network(network.cells, range(len(chosen)), *links, network.policy)
    return coarse, np.add.reduceat(demand_kbps[point], begins)
