"""Users' downlink speeds, on simulated users at the loads that `steering` gives.

A user has the strongest cell of each carrier, under the user's own shadowing and walls. The speed
is the mean over the carriers in reach that the phone can use, weighted as `steering` shares
traffic. Carrier aggregation is left out.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from solver import coverage, radio
from solver.arrays import Bools, Floats, Ints
from solver.jit import kernel
from solver.network import Network
from solver.users.signals import draws, signals
from solver.users.steering import Steered, free_share, steer

USERS = 24_000  # simulated over the whole network, within these bounds for each point:
USERS_PER_POINT = 4, 512
# Where path loss is uncertain, so is the load that a user meets: the sigma of its logarithm.
LOAD_SIGMA = 0.2
NEPERS_PER_DB = math.log(10) / 10


@dataclass(frozen=True, eq=False)
class Speeds:
    """What users get with one set of cells on.

    Attributes:
        kbps: Shape (points, simulated users). NaN for a user with no service.
        users: Each point's share of all users.
        slow: For each point, the share of all users who are there and under the policy's floor.
    """

    steered: Steered
    kbps: Floats
    users: Floats
    slow: Floats

    def quantiles_kbps(self, *quantiles: float) -> list[float]:
        """Over the users who have service; 0 if there are none."""
        weights = self.users[:, None] * ~np.isnan(self.kbps)
        if not weights.any():
            return [0.0] * len(quantiles)
        kbps = np.nan_to_num(self.kbps).ravel()
        found = np.quantile(kbps, quantiles, weights=weights.ravel(), method="inverted_cdf")
        return [float(value) for value in found]


def speeds(
    network: Network, demand_kbps: Floats, on: Bools, drawn: tuple[Floats, Floats] | None = None
) -> Speeds:
    """`drawn` are other simulated users than the planner's `draws`."""
    known, policy, steered = signals(network), network.policy, steer(network, demand_kbps, on)
    site_terms, uniform = drawn or draws()
    users = int(np.clip(USERS // len(known.users), *USERS_PER_POINT))
    outdoor_share = load_sigma = 0.0
    margin_db = coverage.service_margin_db(network)
    if network.sigma_db is not None:
        outdoor_share, load_sigma = policy.outdoor_share, LOAD_SIGMA
    else:
        margin_db = np.where(network.covering, np.inf, -np.inf)
        users = users if (network.layer_device_share < 1).any() else 1
    row = np.arange(len(known.users) * users).reshape(-1, users) % len(uniform)
    outdoors = uniform[row, 1] < outdoor_share
    sigma_db = np.where(outdoors, known.common_sigma_db[:, None], known.indoor_sigma_db[:, None])
    kbps = _speeds_kbps(
        (network.layer_start, network.link_point, network.link_cell, known.slot),
        (network.link_snr, known.site_sigma_db, margin_db, network.layer_device_share),
        (network.usable_hz, network.eta_bw, network.eta_sinr, steered.load),
        on,
        radio.activity(network, on, steered.load),
        policy.top_efficiency,
        sigma_db * ndtri(uniform[:, 0])[row] - outdoors * policy.wall_loss_db,
        uniform[row, 2],
        np.exp(load_sigma * ndtri(uniform[:, 3]))[row],
        site_terms,
    )
    slow = known.users * (kbps < policy.min_user_rate_kbps).mean(axis=1)
    return Speeds(steered, kbps, known.users, slow)


@kernel
def _speeds_kbps(
    indices: tuple[Ints, Ints, Ints, Ints],
    links: tuple[Floats, Floats, Floats, Floats],
    cells: tuple[Floats, Floats, Floats, Floats],
    on: Bools,
    activity: Floats,
    top_efficiency: float,
    common_db: Floats,
    phone: Floats,
    burst: Floats,
    site_terms: Floats,
) -> Floats:
    """A `phone` uses the carriers whose device share exceeds its number. `burst` scales loads."""
    layer_start, link_point, link_cell, slot = indices
    snr, site_sigma_db, margin_db, device_share = links
    usable_hz, eta_bw, eta_sinr, load = cells
    users = phone.shape[1]
    squares, cubes = np.zeros(phone.shape), np.zeros(phone.shape)
    heard, best, chosen = np.empty(users), np.empty(users), np.empty(users, np.int64)
    gains, gains_sigma_db, gains_point = np.empty((site_terms.shape[1], users)), 0.0, -1
    filled = np.zeros(site_terms.shape[1], np.bool_)
    for layer in range(len(device_share)):
        p = link_point[layer_start[layer]]
        heard[:], best[:] = 0, 0
        for link in range(layer_start[layer], layer_start[layer + 1]):
            c, site = link_cell[link], slot[link]
            if not on[c] and activity[c] == 0:
                continue
            if p != gains_point or site_sigma_db[link] != gains_sigma_db:
                filled[:], gains_point, gains_sigma_db = False, p, site_sigma_db[link]
            if not filled[site]:
                for user in range(users):
                    term = site_terms[(p * users + user) % len(site_terms), site]
                    extra_db = common_db[p, user] + gains_sigma_db * term
                    gains[site, user] = math.exp(-NEPERS_PER_DB * extra_db)
                filled[site] = True
            for user in range(users):
                signal = snr[link] * gains[site, user]
                heard[user] += signal * activity[c]
                if on[c] and signal > best[user]:
                    best[user], chosen[user] = signal, link
        for user in range(users):
            if best[user] == 0 or phone[p, user] >= device_share[layer]:
                continue
            link = chosen[user]
            if math.log(snr[link] / best[user]) > NEPERS_PER_DB * margin_db[link]:
                continue
            c = link_cell[link]
            sinr = best[user] / (max(heard[user] - best[user] * activity[c], 0.0) + 1)
            efficiency = min(eta_bw[c] * math.log2(1 + sinr / eta_sinr[c]), top_efficiency)
            kbps = usable_hz[c] * efficiency * free_share(load[c] * burst[p, user]) / 1e3
            squares[p, user] += kbps**2
            cubes[p, user] += kbps**3
    return cubes / squares
