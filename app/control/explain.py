"""Why a cell is on, or who carries its traffic."""

from datetime import datetime
from typing import Literal

import numpy as np

import solver
from app.control.configuration import HoldReason
from app.control.forecast import forecast_demand
from app.control.guards import find_guards
from app.control.snapshot import ControlState, Snapshot
from app.strict import StrictModel
from solver import Network, Plan, coverage
from solver.arrays import Floats
from solver.radio import LOAD_TOLERANCE

LISTED_POINTS = 50
HOLD_MESSAGES: dict[HoldReason, str] = {
    "always_on": "The cells table marks it always_on.",
    "pinned": "It, or its carrier, is pinned.",
    "override": "An override holds it on.",
    "window": "It is outside its sleep windows.",
    "stale": "Points that it serves have no recent measurement.",
    "no_path_loss": "It has no path loss to any point, so the model cannot tell whom it serves.",
    "model_error": "Its measured load is far from the modelled one.",
    "weak_signal": "While cells slept, too many handsets in its area reported a weak signal.",
    "min_on_time": "It woke less than the minimum on time ago.",
}


class Reason(StrictModel):
    """One reason for a cell's state."""

    code: (
        HoldReason
        | Literal["only_cover", "would_overload", "saves_power", "switch_cost", "may_sleep"]
        | Literal["not_needed", "out_of_service", "failed"]
    )
    message: str
    cell_ids: tuple[str, ...] = ()
    """The neighbours that would overload."""
    point_ids: tuple[str, ...] = ()
    """The first of the points that only this cell covers."""


class Takeover(StrictModel):
    """A cell that carries part of a sleeping cell's traffic."""

    cell_id: str
    demand_kbps: float
    share: float
    """Of the sleeping cell's traffic."""


class Explanation(StrictModel):
    """A cell's state and the reasons for it, at the demand now forecast."""

    cell_id: str
    state: Literal["on", "off"]
    reasons: list[Reason]
    carried_by: tuple[Takeover, ...] = ()


def explain(snapshot: Snapshot, state: ControlState, now: datetime, cell_id: str) -> Explanation:
    """Explain one cell's part in `state`. An unknown `cell_id` is a ValueError."""
    guards = find_guards(snapshot, state, now)
    network, on = guards.network, guards.was_on
    cell = network.cells.cell_id.index(cell_id)
    kbps = forecast_demand(snapshot, now)
    plan = solver.evaluate(network, kbps, on)
    if on[cell]:
        held = [Reason(code=code, message=HOLD_MESSAGES[code]) for code in guards.reasons(cell)]
        without = solver.evaluate(network, kbps, on & (np.arange(len(on)) != cell))
        reasons = held + _needs(network, plan, without)
        reasons = reasons or [_economy(plan, without, guards.constraints.switch_cost_w)]
        return Explanation(cell_id=cell_id, state="on", reasons=reasons)
    if guards.failed[cell]:
        why = Reason(code="failed", message="It should have been on and was not.")
    elif not network.cells.in_service[cell]:
        why = Reason(code="out_of_service", message="It is out of service.")
    else:
        why = Reason(code="not_needed", message="Other cells cover its area and carry its traffic.")
    takeovers = _takeovers(snapshot.network, kbps, plan, cell)
    return Explanation(cell_id=cell_id, state="off", reasons=[why], carried_by=tuple(takeovers))


def _needs(network: Network, plan: Plan, without: Plan) -> list[Reason]:
    """What would break if the cell slept."""
    reasons = []
    if len(bare := np.setdiff1d(without.uncovered_points, plan.uncovered_points)):
        message = f"It is the only cell on that covers {len(bare)} of the points."
        point_ids = tuple(network.point_id[p] for p in bare[:LISTED_POINTS])
        reasons.append(Reason(code="only_cover", message=message, point_ids=point_ids))
    limit = np.maximum(plan.load, network.policy.max_load) + LOAD_TOLERANCE
    if len(over := np.flatnonzero(without.load > limit)):
        cell_ids = tuple(network.cells.cell_id[c] for c in over[np.argsort(-without.load[over])])
        message = f"Without it, {cell_ids[0]} would reach load {without.load[over].max():.2f}."
        reasons.append(Reason(code="would_overload", message=message, cell_ids=cell_ids))
    return reasons


def _economy(plan: Plan, without: Plan, switch_cost_w: float) -> Reason:
    """Why a cell is on although nothing needs it."""
    saving_w = plan.power_w - without.power_w
    if saving_w <= 0:
        message = f"Without it, the network would draw {-saving_w:.0f} W more."
        return Reason(code="saves_power", message=message)
    if saving_w <= switch_cost_w:
        message = f"Sleeping would save {saving_w:.0f} W, less than the cost of a switch."
        return Reason(code="switch_cost", message=message)
    return Reason(
        code="may_sleep", message=f"A later run may put it to sleep, for {saving_w:.0f} W."
    )


def _takeovers(network: Network, demand_kbps: Floats, plan: Plan, cell: int) -> list[Takeover]:
    """Who serves the points at which `cell` would be the strongest of its carrier."""
    link = coverage.strongest_links(network, network.cells.in_service)
    home = network.link_point[link[network.link_cell[link] == cell]]
    rows = np.isin(plan.point, home)
    kbps = np.bincount(plan.cell[rows], (plan.share * demand_kbps[plan.point])[rows])
    return [
        Takeover(cell_id=network.cells.cell_id[c], demand_kbps=kbps[c], share=kbps[c] / kbps.sum())
        for c in np.argsort(-kbps)
        if kbps[c] > 0
    ]
