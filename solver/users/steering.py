"""Where traffic goes when phones and the network's own load balancing choose the carrier.

Celltide only switches cells, so the most frugal assignment is not the one that will happen. Here
a point's phones use the strongest cell of each carrier that they can use, and share their traffic
between carriers by the square of the speed that each offers:

    speed = bandwidth * efficiency * (1 - load)
"""

import math
from dataclasses import dataclass

import numpy as np

from solver import coverage, radio
from solver.arrays import Bools, Floats, Ints, starts
from solver.jit import inlined, kernel
from solver.network import Network

ROUNDS = 14
LEAST_FREE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Steered:
    """The links that serve, the share of its point's demand on each, and each cell's load."""

    link: Ints
    share: Floats
    load: Floats


def steer(network: Network, demand_kbps: Floats, on: Bools) -> Steered:
    link = coverage.serving_links(network, on)
    point, cell = network.link_point[link], network.link_cell[link]
    device_share = network.layer_device_share[network.link_layer[link]]
    disturbance = radio.Disturbance(network, on, link)
    point_start, bps = starts(point, len(demand_kbps)), demand_kbps[point] * 1e3
    share, load = np.zeros(len(link)), np.zeros(len(on))
    for done in range(ROUNDS):
        rate_bps = disturbance.rates_bps(radio.activity(network, on, load))
        wanted = _shares(point_start, rate_bps, load[cell], device_share)
        share += (wanted - share) * max(1 / (done + 1), 0.25)  # all at once would oscillate
        load = np.bincount(cell, share * bps / rate_bps, len(on)).astype(float)
    return Steered(link[share > 0], share[share > 0], load)


@inlined
def free_share(load: float) -> float:
    """The part of a cell's rate that one more user gets. Above load 0.8 it fades smoothly."""
    return 1 - load if load < 0.8 else max(0.2 * math.exp(4 - 5 * load), LEAST_FREE_SHARE)


@kernel
def _shares(point_start: Ints, rate_bps: Floats, load: Floats, device_share: Floats) -> Floats:
    """Phones are taken in classes, from those that can use every carrier to those with fewest."""
    appeal, share = np.empty(len(load)), np.zeros(len(load))
    for p in range(len(point_start) - 1):
        first, end, placed = point_start[p], point_start[p + 1], 0.0
        for i in range(first, end):
            appeal[i] = (rate_bps[i] * free_share(load[i])) ** 2 + 1e-300
        while True:
            total, reach = 0.0, np.inf
            for i in range(first, end):
                if device_share[i] > placed:
                    total, reach = total + appeal[i], min(reach, device_share[i])
            if total == 0:
                break
            for i in range(first, end):
                share[i] += (device_share[i] > placed) * (reach - placed) * appeal[i] / total
            placed = reach
    return share
