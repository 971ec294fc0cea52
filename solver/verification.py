"""The verifier. It trusts nothing that a method says, and recomputes loads, power and risk."""

from dataclasses import dataclass, replace

import numpy as np

from solver import coverage, energy, radio
from solver.arrays import Bools, Floats, Ints
from solver.network import Network
from solver.radio import LOAD_TOLERANCE
from solver.users.risk import Risk, sampled_risk
from solver.users.speed import Speeds, speeds

SHARE_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """A set of cells and an assignment, with what the verifier found.

    Attributes:
        link, share: The links that serve, and the part of its point's demand that each carries.
        faults: Each broken rule with its count. Empty if the solution is safe.
        risk, speeds: What users get, where `judge_users` had a limit to check.
    """

    on: Bools
    link: Ints
    share: Floats
    load: Floats
    power_w: float
    faults: dict[str, int]
    risk: Risk | None = None
    speeds: Speeds | None = None


def count(**hits: Bools | bool) -> dict[str, int]:
    """The rules that were broken, in words, with how often."""
    return {name.replace("_", " "): int(np.sum(hit)) for name, hit in hits.items() if np.any(hit)}


def judge(
    network: Network,
    demand_kbps: Floats,
    on: Bools,
    link: Ints,
    share: Floats,
    cap: Floats,
    guess: Floats | None = None,
) -> Solution:
    """Check an assignment against the policy, with `cap` as each cell's highest load.

    A `guess` of the loads only saves time.
    """
    cells, association = network.cells, network.policy.association
    cell, point = network.link_cell[link], network.link_point[link]
    load = radio.cell_loads(network, demand_kbps, on, link, share, guess)
    strongest = coverage.strongest_by_layer(network, on)[network.link_layer[link]]
    outshone = network.rsrp_dbm[link] < network.rsrp_dbm[strongest] - coverage.TIE_DB
    served = np.bincount(point, share, len(network.point_id))
    faults = count(
        shares_that_are_not_positive=~(share > 0),
        points_on_a_sleeping_cell=~on[cell],
        points_below_the_signal_floor=~network.covering[link],
        points_past_a_stronger_cell=outshone & on[cell] & (association == "best_server"),
        points_on_several_cells=(np.bincount(point) > 1) & (association == "single"),
        points_not_fully_served=network.reachable & ~(np.abs(served - 1) <= SHARE_TOLERANCE),
        points_on_a_carrier_that_their_phones_lack=_beyond_their_phones(network, link, share),
        required_cells_asleep=coverage.required_on(network) & ~on,
        cells_on_while_out_of_service=on & ~cells.in_service,
        cells_over_their_load_cap=~(load <= cap + LOAD_TOLERANCE),
    )
    return Solution(on, link, share, load, energy.power_w(cells, on, load), faults)


def _beyond_their_phones(network: Network, link: Ints, share: Floats) -> Bools:
    """The points that put more on carriers than the share of phones that can use them."""
    device_share = network.layer_device_share[network.link_layer[link]]
    point, beyond = network.link_point[link], np.zeros(len(network.point_id), bool)
    for level in np.unique(device_share[device_share < 1]):
        carried = np.bincount(point, share * (device_share <= level), len(beyond))
        beyond |= carried > level + SHARE_TOLERANCE
    return beyond


def judge_users(
    network: Network, demand_kbps: Floats, solution: Solution, all_on: Solution
) -> Solution:
    """Add the limits on what users may lose against all cells on: cover, and speed."""
    if network.sigma_db is not None:
        risk = sampled_risk(network, solution.on)
        faults = count(
            coverage_risks_over_their_budget=risk.exceeded[0],
            areas_over_their_coverage_risk_budget=risk.exceeded[1:].sum(axis=1) > 0,
        )
        solution = replace(solution, risk=risk, faults=solution.faults | faults)
    if all_on.speeds is not None:
        found = speeds(network, demand_kbps, solution.on)
        faults = count(too_many_users_slowed=slowed_beyond_limit(network, found, all_on) > 0)
        solution = replace(solution, speeds=found, faults=solution.faults | faults)
    return solution


def slowed_beyond_limit(network: Network, found: Speeds, all_on: Solution) -> float:
    """The share of users who are slowed, less the share that may be."""
    limit = network.policy.max_slowed_share
    assert all_on.speeds is not None
    assert limit is not None
    return float(found.slow.sum() - all_on.speeds.slow.sum()) - limit - SHARE_TOLERANCE
