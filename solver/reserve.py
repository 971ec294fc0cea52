"""The sleeping cells that must be able to wake at once, for a failed site or a burst of traffic."""

import numpy as np
from scipy.sparse import csr_array

from solver import baseline
from solver.arrays import Bools, Floats
from solver.model.traffic import Traffic, settle
from solver.model.users import simulated_users
from solver.network import Network, once_for_links

# Our assumptions.
STRANDED_SHARE = 0.02  # of a failed site's users, who may have to wait for another cell
BURST_ROUNDS = 3
LOAD_TOLERANCE = 0.01


@once_for_links
def _in_reach(network: Network) -> csr_array:
    """Simulated users by cells: 1 where the cell alone could give the user service."""
    users = simulated_users(network)
    signals = np.diff(users.signal_start)
    usable = users.in_reach & users.anchoring.repeat(signals)
    usable &= network.cells.in_service[users.cell]
    where = users.reception_user.repeat(signals)[usable], users.cell[usable]
    return csr_array((np.ones(usable.sum()), where), (len(users.point), len(network.cells)))


def standbys(
    network: Network, away: Bools, reluctance: Floats | float = 1.0
) -> dict[int, set[int]]:
    """Of the cells `away`, those that must cover for a site if it fails, each with those sites.

    A user is stranded if all of its other cells are on the failed site. For each site, the cell
    that reaches most of them for its `reluctance` is taken, until few enough are left.
    """
    users = simulated_users(network)
    site = network.cells.site_index
    reach = _in_reach(network)
    of_site = csr_array((1.0 * ~away, (np.arange(len(site)), site)))
    sites = (reach @ of_site).tocsr()
    sites.eliminate_zeros()
    lone = np.flatnonzero(np.diff(sites.indptr) == 1)
    their_site = sites.indices[sites.indptr[lone]]
    allowed = STRANDED_SHARE * np.bincount(users.area, users.weight, site.max() + 1)
    spare = reach[lone].tocoo()
    elsewhere = away[spare.col] & (site[spare.col] != their_site[spare.row])
    user = spare.row[elsewhere]
    cell = spare.col[elsewhere]
    weight = users.weight[lone]
    cost = reluctance * np.ones(len(site))
    found: dict[int, set[int]] = {}
    while len(user):
        waiting = np.unique(user)
        stranded = np.bincount(their_site[waiting], weight[waiting], len(allowed))
        if not len(failing := np.flatnonzero(stranded > allowed)):
            break
        merit = csr_array((weight[user] / cost[cell], (their_site[user], cell)))
        best = np.full(len(allowed), -1)
        best[failing] = merit[failing].argmax(axis=1)
        for failed in failing.tolist():
            found.setdefault(int(best[failed]), set()).add(failed)
        cost[best[failing]] = cost.min() / 2  # one cell may well stand by for several sites
        helped = np.isin(user, user[cell == best[their_site[user]]])
        user = user[~helped]
        cell = cell[~helped]
    return found


def user_loads(traffic: Traffic) -> csr_array:
    """Users by cells: the load that each user puts on each cell."""
    got = traffic.receptions
    used = got["share"] > 0
    user = traffic.users.reception_user[used]
    load = traffic.demand_bps[user] * got["share"][used] / got["rate_bps"][used]
    return csr_array(
        (load, (user, got["cell"][used])), (len(traffic.demand_bps), len(traffic.load))
    )


def relievers(network: Network, away: Bools, burst_kbps: Floats, full_load: float) -> Bools:
    """Of the cells `away`, those without which this demand would take others above `full_load`."""
    in_service = network.cells.in_service
    all_on = settle(network, burst_kbps, in_service, tolerance=LOAD_TOLERANCE)
    cap = np.maximum(full_load, baseline.UNCERTAIN_LOAD_ROOM * all_on.load)
    shares = all_on.user_shares().multiply(away).tocsr()
    needed = np.zeros(len(away), bool)
    load = all_on.load
    for _ in range(BURST_ROUNDS):
        on = in_service & (~away | needed)
        traffic = settle(network, burst_kbps, on, start=load, tolerance=LOAD_TOLERANCE)
        load = traffic.load
        if not len(full := np.flatnonzero(load > cap)):
            break
        theirs = user_loads(traffic)[:, full].T
        taken = (theirs @ shares).multiply(~needed).tocsr()
        needed[taken.argmax(axis=1)[taken.sum(axis=1) > 0]] = True
    return needed
