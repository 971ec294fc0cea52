"""Switches cells through a webhook, signed as the Standard Webhooks specification describes."""

import asyncio
import base64
import hmac
import json
import time
import uuid
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from app.actuation.channel import Channel, Failed, Request, Transient, Withdrawn
from app.actuation.driver import Driver
from app.actuation.http import Http, json_of
from app.actuation.journal import Journal
from app.actuation.order import Action, Ledger, Order, Outcome, State, Task
from app.actuation.targets import Webhook

# How long a wake of several sites may go unanswered before each site gets its own. Our assumption.
SPLIT_AFTER_S = 3

Rows = Mapping[str, str]  # each cell's state, or `deep`, as far as the receiver has told it


def _signed_headers(target: Webhook, message_id: str, body: bytes) -> dict[str, str]:
    timestamp = str(int(time.time()))
    signature = hmac.digest(target.key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
    return {
        "Content-Type": "application/json",
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }


def _rows_in(answer: object) -> Rows:
    rows = answer.get("cells") if isinstance(answer, dict) else None
    states: dict[str, str] = {}
    for row in rows if isinstance(rows, list) else ():
        match row:
            case {"cell_id": str(cell_id), "state": "off", "depth": "deep"}:
                states[cell_id] = "deep"
            case {"cell_id": str(cell_id), "state": "on" | "off" | "failed" as state}:
                states[cell_id] = state
    return states


class Messenger(Driver):
    """Sends one message for many cells and, if that does not get through, one for each site.

    A receiver cannot be asked for a state, so a check or a read-back is a wake.
    """

    def __init__(
        self,
        channel: Channel,
        journal: Journal,
        order: Order,
        target: Webhook,
        http: Http,
        ledger: Ledger,
    ) -> None:
        super().__init__(channel, journal, order)
        self._target = target
        self._http = http
        self._ledger = ledger
        self._reported: Rows = {}
        self._reported_at = 0.0
        self._reading = asyncio.Lock()

    async def carry_out(self, tasks: Mapping[str, Task]) -> None:
        wakes = [cell for cell, task in tasks.items() if task != "read_back"]
        read_backs = [cell for cell, task in tasks.items() if task == "read_back"]
        await self._deliver("wake", wakes)
        await self._deliver("read-back", read_backs)

    async def sleep(self, cells: Sequence[str]) -> None:
        if await self._journal.intend(cells):
            await self._deliver("sleep", cells)
        else:
            self._channel.settle(cells, accepted=False)

    async def _ask_for(self, cell: str) -> None:
        await self._post(Request([cell], "read-back", once=True))

    async def _post(self, request: Request) -> Rows:
        version, valid_until = self._ledger.stamp()
        message: dict[str, object] = {
            "type": "cells.sleep" if request.action == "sleep" else "cells.wake",
            "network_id": self._order.network_id,
            "version": version,
            "valid_until": valid_until.isoformat(),
            "cells": request.cells,
        }
        if request.action != "sleep":
            message["own_sleeps"] = [cell for cell in request.cells if cell in self._order.own]
        elif deep := [cell for cell in request.cells if cell in self._order.deep]:
            message["depth"] = dict.fromkeys(deep, "deep")
        body = json.dumps(message).encode()
        headers = partial(_signed_headers, self._target, f"msg_{uuid.uuid4().hex}", body)
        url = self._target.url
        answer = await self._http.request("POST", url, request, content=body, headers=headers)
        return _rows_in(json_of(answer))

    def _start(self, action: Action, cells: Sequence[str]) -> asyncio.Task[Rows]:
        """Its failure is of no interest once another message has got through."""
        message = asyncio.create_task(self._post(Request(cells, action)))
        message.add_done_callback(lambda done: done.cancelled() or done.exception())
        return message

    async def _deliver(self, action: Action, cells: Sequence[str]) -> None:
        if not cells:
            return
        # Celltide's own sleeps go apart, since a receiver may refuse a cell that it cannot switch.
        parts: dict[Hashable, list[str]] = defaultdict(list)
        for cell in cells:
            parts[self._channel.node_of(cell), cell in self._order.own].append(cell)
        whole = self._start(action, cells)
        await asyncio.wait([whole], timeout=None if action == "sleep" else SPLIT_AFTER_S)
        if len(parts) == 1 or (whole.done() and not _may_be_one_sites(whole.exception())):
            await self._conclude(action, cells, [whole])
            return
        alone = [self._start(action, part) for part in parts.values()]
        pairs = zip(parts.values(), alone, strict=True)
        await asyncio.gather(*(self._conclude(action, part, [whole, its]) for part, its in pairs))

    async def _conclude(
        self, action: Action, cells: Sequence[str], messages: list[asyncio.Task[Rows]]
    ) -> None:
        """Find the outcomes of cells, from the first of their messages that is answered."""
        rows = None
        with suppress(Withdrawn):
            try:
                rows = await _first_answer(messages)
            except Failed as error:
                for cell in cells:
                    ends_sleep = self._order.tasks.get(cell) == "wake"
                    unknown = Outcome("unknown", str(error))
                    outcome = await self._failed_wake(error) if ends_sleep else unknown
                    self._journal.observe(cell, outcome)
                return
            finally:
                if action == "sleep":
                    self._channel.settle(cells, accepted=rows is not None)
            await self._confirm("off" if action == "sleep" else "on", cells, rows)

    async def _confirm(self, wanted: State, cells: Sequence[str], rows: Rows) -> None:
        """The message's answer tells each cell's state, or a later report does."""
        awaited = set()
        for cell in cells:
            if cell in rows:
                self._journal.observe(cell, self._outcome(cell, wanted, rows[cell]))
            elif cell in self._order.in_step:  # some receivers report only changes
                self._journal.observe(cell, Outcome("unknown", awake=wanted == "on", presumed=True))
            else:
                awaited.add(cell)
        async for _ in self._channel.polls(wanted):
            reported = await self._reports() if awaited else {}
            for cell in [cell for cell in awaited if reported.get(cell) == wanted]:
                awaited.remove(cell)
                self._journal.observe(cell, self._outcome(cell, wanted, wanted))
            if not awaited:
                return
        for cell in awaited:
            asleep = self._order.tasks.get(cell) == "wake"
            silent = Outcome("unknown", self._channel.unconfirmed(wanted), unavailable=asleep)
            self._journal.observe(cell, silent)

    async def _reports(self) -> Rows:
        """One reading serves all the sites that wait at the same time."""
        asked_at = time.monotonic()
        async with self._reading:
            if self._reported_at < asked_at:
                self._reported_at = time.monotonic()
                self._reported = await asyncio.to_thread(self._ledger.observed)
            return self._reported

    def _outcome(self, cell: str, wanted: State, seen: str) -> Outcome:
        is_deep = seen == "deep"
        seen = "off" if is_deep else seen
        if seen == wanted:
            return Outcome(wanted, awake=wanted == "on", depth="deep" if is_deep else None)
        if seen == "on":
            return Outcome("on", "the receiver left it on")
        if seen == "off" and cell not in self._order.own:
            return Outcome("off", "the receiver left it off", unavailable=True)
        return Outcome("failed", f"the receiver left it {seen}")


def _may_be_one_sites(error: BaseException | None) -> bool:
    """Whether a message's failure may lie with one of its sites, so that others could succeed."""
    return isinstance(error, Failed) and not (isinstance(error, Transient) and error.pause_s)


async def _first_answer(messages: list[asyncio.Task[Rows]]) -> Rows:
    """The rows of whichever succeeds first. If none does, the last one's error is raised."""
    for message in asyncio.as_completed(messages):
        with suppress(Failed, Withdrawn):
            rows = await message
            messages[-1].cancel()  # the site's own, if it is still waiting
            return rows
    return messages[-1].result()
