"""From a verified solution to the plan that is handed out, with its figures."""

from dataclasses import replace
from functools import partial

import numpy as np

from solver import baseline, coverage
from solver.arrays import Bools, Floats
from solver.network import Network
from solver.plan import Plan, Status, UserImpact
from solver.radio import LOAD_TOLERANCE
from solver.users.risk import sampled_risk
from solver.users.signals import signals
from solver.users.speed import Speeds, speeds
from solver.users.steering import steer
from solver.verification import Solution, judge

MIXING_ROUNDS = 4


def state_plan(network: Network, demand_kbps: Floats, method: str, found: Solution) -> Plan:
    all_on = baseline.all_on(network, demand_kbps)
    cap = baseline.caps(network, all_on)
    stated_all_on = _as_it_will_be(network, demand_kbps, all_on, cap)
    stated = stated_all_on if found is all_on else _as_it_will_be(network, demand_kbps, found, cap)
    overloaded = np.flatnonzero(stated.load > network.policy.max_load + LOAD_TOLERANCE)
    uncovered = coverage.uncovered_points(network, found.on)
    status: Status = "overloaded" if len(overloaded) else "feasible"
    if len(uncovered) or (found.risk is not None and found.risk.exceeded.any()):
        status = "uncovered"
    return Plan(
        status=status,
        method=method,
        on=found.on.copy(),
        load=stated.load.copy(),
        point=network.link_point[stated.link],
        cell=network.link_cell[stated.link],
        share=stated.share.copy(),
        power_w=stated.power_w,
        all_on_power_w=stated_all_on.power_w,
        overloaded_cells=overloaded,
        uncovered_points=uncovered,
        assess_users=partial(_user_impact, network, demand_kbps, found, all_on),
    )


def _as_it_will_be(network: Network, demand_kbps: Floats, found: Solution, cap: Floats) -> Solution:
    """Where path loss is uncertain, the assignment that phones will choose, not the most frugal.

    Around a cell that this would take above its cap, the verified assignment stays: that is where
    the network's load balancing has to act.
    """
    if network.sigma_db is None or network.policy.association == "single" or found.faults:
        return found
    steered = found.speeds.steered if found.speeds else steer(network, demand_kbps, found.on)
    link, share = np.r_[steered.link, found.link], np.r_[steered.share, found.share]
    is_steered, point = np.arange(len(link)) < len(steered.link), network.link_point[link]
    balancing = np.zeros(len(network.point_id), bool)
    for _ in range(MIXING_ROUNDS):
        rows = np.flatnonzero(is_steered != balancing[point])
        rows = rows[np.argsort(link[rows])]
        mixed = judge(network, demand_kbps, found.on, link[rows], share[rows], cap, steered.load)
        if not mixed.faults:
            return replace(mixed, risk=found.risk, speeds=found.speeds)
        over = (mixed.load > cap + LOAD_TOLERANCE)[network.link_cell[link]]
        balancing[point[over]] = True
    return found


def _user_impact(
    network: Network, demand_kbps: Floats, found: Solution, all_on: Solution
) -> UserImpact:
    def speeds_with(on: Bools, known: Speeds | None) -> Speeds:
        return known or speeds(network, demand_kbps, on)

    before = speeds_with(all_on.on, all_on.speeds)
    after = before if (found.on == all_on.on).all() else speeds_with(found.on, found.speeds)
    risks: list[float | None] = [None] * 4
    if network.sigma_db is not None:
        share = np.maximum((found.risk or sampled_risk(network, found.on)).share, 0)
        local = share[1:] / np.maximum(signals(network).area_users, 1e-300)[:, None]
        risks = [*share[0].tolist(), *local.max(axis=0).tolist()]
    median_kbps, p5_kbps = after.quantiles_kbps(0.5, 0.05)
    all_on_median_kbps, all_on_p5_kbps = before.quantiles_kbps(0.5, 0.05)
    return UserImpact(
        path_loss="exact" if network.sigma_db is None else "uncertain",
        lost_share=risks[0],
        weakened_share=risks[1],
        worst_area_lost_share=risks[2],
        worst_area_weakened_share=risks[3],
        slowed_share=max(float(after.slow.sum() - before.slow.sum()), 0.0),
        median_rate_kbps=median_kbps,
        p5_rate_kbps=p5_kbps,
        all_on_median_rate_kbps=all_on_median_kbps,
        all_on_p5_rate_kbps=all_on_p5_kbps,
    )
