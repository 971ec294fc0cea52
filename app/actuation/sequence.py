"""The safe order of a push: wake, confirm, then sleep."""

import asyncio
from collections.abc import Iterable
from contextlib import aclosing
from dataclasses import dataclass
from datetime import UTC, datetime

from app.actuation import provmns, webhook
from app.actuation.channel import Channel
from app.actuation.desired import DesiredStates, Ledger, Outcome, State
from app.actuation.targets import PushTarget, Webhook, check_allowed


@dataclass(frozen=True)
class PushResult:
    """The outcome for each cell that was commanded, and why sleeps were held back, if they were."""

    outcomes: dict[str, Outcome]
    held_back: str | None = None


def push(
    target: PushTarget, allowed_hosts: Iterable[str], order: DesiredStates, ledger: Ledger
) -> PushResult:
    """Bring the cells whose observed state is not the desired one into it.

    No sleep is sent until every cell that should be on is known to be. A cell that is out of
    service is sent nothing. Pushes for one network must not overlap.

    Raises:
        HostNotAllowed: Before anything is sent. The target's own failures are outcomes.
    """
    check_allowed(target, allowed_hosts, simulated=order.simulated_now is not None)
    return asyncio.run(_push(target, order, ledger))


async def _push(target: PushTarget, order: DesiredStates, ledger: Ledger) -> PushResult:
    async with aclosing(Channel(target, ledger.superseded)) as channel:
        woken = await _switch(channel, target, order, ledger, "on")
        if reason := _reason_to_hold_back(order, ledger):
            return PushResult(woken, reason)
        return PushResult(woken | await _switch(channel, target, order, ledger, "off"))


def _reason_to_hold_back(order: DesiredStates, ledger: Ledger) -> str | None:
    if ledger.superseded():
        return "a newer configuration has replaced this one"
    if order.valid_until <= (order.simulated_now or datetime.now(UTC)):
        return "the configuration has expired"
    observed = ledger.observed()
    for cell, state in order.desired.items():
        needed = state == "on" and cell not in order.retry
        if needed and (observed.get(cell) != "on" or cell in order.out_of_service):
            return f"cell {cell!r} is needed, and is not known to be on"
    return None


async def _switch(
    channel: Channel, target: PushTarget, order: DesiredStates, ledger: Ledger, state: State
) -> dict[str, Outcome]:
    observed = ledger.observed()
    cells = [
        cell
        for cell, desired in order.desired.items()
        if ("on" if cell in order.retry else desired) == state != observed.get(cell)
        and cell not in order.out_of_service
    ]
    if not cells or ledger.superseded():
        return {}
    # Recorded first, so that after a crash here the next push commands these cells again.
    unknown = dict.fromkeys(cells, Outcome("unknown"))
    ledger.record(unknown)
    if isinstance(target, Webhook):
        outcomes = await webhook.switch(channel, target, order, ledger, cells, state)
    else:
        outcomes = await provmns.switch(channel, target, cells, state)
    ledger.record(outcomes)
    return unknown | outcomes
