"""Chooses the cells for one span of time. The live loop and the day plan both do it so."""

from dataclasses import dataclass, replace
from typing import Any

import solver
from app.control.budgets import with_speed_reserve
from solver import Constraints, Network, Plan
from solver.arrays import Bools, Floats
from solver.solving import restate, with_search_of


@dataclass(frozen=True, eq=False)
class Choice:
    """`ahead` is verified at the forecast. `likely` is what the search found, at its own demand."""

    ahead: Plan
    likely: Plan


def choose(
    network: Network,
    likely_kbps: Floats,
    forecast_kbps: Floats,
    method: str,
    bonus_w: Floats,
    **search: Any,
) -> Choice:
    """A budget on speed is kept at the likely demand, and every other limit at the forecast.

    Args:
        bonus_w: For each cell, what the search counts as saved besides once its radio sleeps.
        search: Passed to `solver.solve`.
    """
    planned = network
    kbps = forecast_kbps
    if network.policy.max_speed_loss is not None:
        ratio = likely_kbps.sum() / forecast_kbps.sum() if likely_kbps.any() else 1
        max_load = float(network.policy.max_load * min(ratio, 1))
        policy = replace(with_speed_reserve(network.policy), max_load=max_load)
        planned = network.replace(policy=policy)
        kbps = likely_kbps
    if bonus_w.any():
        cells = network.cells
        awake_w = cells.radio_static_w + bonus_w
        planned = planned.replace(cells=cells.replace(radio_static_w=awake_w))
    found = solver.solve(planned, kbps, method, **search)
    if planned is network:
        return Choice(found, found)
    return Choice(restated(without_speed_budget(network), forecast_kbps, found), found)


def without_speed_budget(network: Network) -> Network:
    if network.policy.max_speed_loss is None:
        return network
    return network.replace(policy=replace(network.policy, max_speed_loss=None))


def restated(network: Network, demand_kbps: Floats, plan: Plan) -> Plan:
    """The plan's cells, with figures at another demand, and with more woken if that needs them."""
    if stated := restate(network, demand_kbps, plan):
        return stated
    # A lower demand can need more too: overload may have raised the limits further at the higher.
    return with_search_of(plan, made_safe(network, demand_kbps, plan.on))


def made_safe(network: Network, demand_kbps: Floats, on: Bools) -> Plan:
    """A verified plan with these cells on, and with as few others as that takes."""
    keep = Constraints(keep_on=on)
    fixed = solver.solve(network, demand_kbps, iterations=1, start=on, constraints=keep)
    return replace(fixed, lower_bound_w=None)
