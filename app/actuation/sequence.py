"""The safe order of a push: wake, confirm, read back, then sleep."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from app.actuation.channel import Channel
from app.actuation.desired import DesiredStates, Ledger, Outcome, State
from app.actuation.http import Http
from app.actuation.objects import Objects, Switcher
from app.actuation.rest import NcmpObjects, ProvMnsObjects
from app.actuation.targets import Ncmp, Netconf, PushTarget, Webhook, check_allowed
from app.actuation.webhook import Messenger


@dataclass(frozen=True)
class PushResult:
    """How a push ended.

    Attributes:
        outcomes: For each cell that was commanded.
        held_back: Why the push did not go on to its end.
        resumable: Whether only time was lacking, and some cells were done: the next goes on.
        health_unknown: How many cells were taken as on with no word of their health.
    """

    outcomes: dict[str, Outcome]
    held_back: str | None = None
    resumable: bool = False
    health_unknown: int = 0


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
    channel = Channel(target, ledger.superseded, order.wake_s)
    async with AsyncExitStack() as stack:
        objects: Objects
        if isinstance(target, Netconf):
            from app.actuation.netconf import NetconfObjects  # slow to import, and seldom needed

            objects = await stack.enter_async_context(aclosing(NetconfObjects(channel, target)))
        else:
            http = await stack.enter_async_context(aclosing(Http(channel, target)))
            if isinstance(target, Webhook):
                messenger = Messenger(channel, http, target, order, ledger)
                return await _Push(channel, messenger, order, ledger).run()
            objects = (
                NcmpObjects(http, target)
                if isinstance(target, Ncmp)
                else ProvMnsObjects(http, target)
            )
        switcher = Switcher(channel, target, objects)
        result = await _Push(channel, switcher, order, ledger).run()
        return replace(result, health_unknown=len(switcher.health_unknown))


class _Push:
    def __init__(
        self, channel: Channel, cells: Switcher | Messenger, order: DesiredStates, ledger: Ledger
    ) -> None:
        self._channel, self._cells, self._order, self._ledger = channel, cells, order, ledger
        self._outcomes: dict[str, Outcome] = {}
        self._unread, self._progress = set(order.due_for_reading), False
        # Cells that failed before come last, so that they cannot use up the others' time.
        self._wanted: dict[str, State] = {
            cell: "on" if cell in order.retry else order.desired[cell]
            for cell in sorted(order.desired, key=lambda cell: cell in order.retry)
            if cell not in order.out_of_service
        }

    async def run(self) -> PushResult:
        await self._switch("on")
        await self._read_back()
        await self._switch("on")  # the cells that had drifted
        if not (reason := self._interruption() or self._reason_to_hold_back()):
            await self._switch("off")
            reason = self._interruption()
        return PushResult(self._outcomes, reason, self._channel.out_of_time and self._progress)

    def _interruption(self) -> str | None:
        if self._channel.fault:
            return f"the target refuses: {self._channel.fault}"
        return "the push ran out of time" if self._channel.out_of_time else None

    def _reason_to_hold_back(self) -> str | None:
        order = self._order
        if self._ledger.superseded():
            return "a newer configuration has replaced this one"
        if order.valid_until <= (order.simulated_now or datetime.now(UTC)):
            return "the configuration has expired"
        observed = self._ledger.observed()
        for cell, state in order.desired.items():
            known_on = observed.get(cell) == "on" and cell not in self._unread
            if (
                state == "on"
                and cell not in order.retry
                and not (known_on and cell in self._wanted)
            ):
                return f"cell {cell!r} is needed, and is not known to be on"
        return None

    def _record(self, outcomes: Mapping[str, Outcome]) -> None:
        self._unread -= outcomes.keys()
        self._progress |= any(outcome.state != "unknown" for outcome in outcomes.values())
        if outcomes:
            self._ledger.record(outcomes)

    async def _read_back(self) -> None:
        observed = self._ledger.observed()
        due = {c: s for c, s in self._wanted.items() if c in self._unread and observed.get(c) == s}
        if due:
            self._record(await self._cells.read_back(due))

    async def _switch(self, state: State) -> None:
        observed = self._ledger.observed()
        cells = [
            cell
            for cell, wanted in self._wanted.items()
            if wanted == state != observed.get(cell) and cell not in self._outcomes
        ]
        if not cells or self._interruption() or self._ledger.superseded():
            return
        # Recorded first, so that after a crash here the next push commands these cells again.
        unknown = dict.fromkeys(cells, Outcome("unknown"))
        self._record(unknown)
        outcomes = await self._cells.switch(cells, state)
        for cell in self._channel.unsettled.intersection(cells) if state == "off" else ():
            outcomes[cell] = replace(outcomes.get(cell, unknown[cell]), may_sleep_later=True)
        self._record(outcomes)
        self._outcomes |= unknown | outcomes
