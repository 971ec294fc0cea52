"""Switches cells through a webhook, signed as the Standard Webhooks specification describes."""

import base64
import hmac
import json
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from app.actuation.channel import Channel, Failed, Withdrawn
from app.actuation.desired import DesiredStates, Ledger, Outcome, State
from app.actuation.http import Http, json_of
from app.actuation.targets import Webhook


def _signed_headers(target: Webhook, message_id: str, body: bytes) -> dict[str, str]:
    timestamp = str(int(time.time()))
    signature = hmac.digest(target.key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
    return {
        "Content-Type": "application/json",
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }


def _states_in(answer: object) -> dict[str, State]:
    rows = answer.get("cells") if isinstance(answer, dict) else None
    states: dict[str, State] = {}
    for row in rows if isinstance(rows, list) else ():
        match row:
            case {"cell_id": str(cell_id), "state": "on" | "off" as state}:
                states[cell_id] = state
    return states


@dataclass(frozen=True)
class Messenger:
    """One push's messages."""

    channel: Channel
    http: Http
    target: Webhook
    order: DesiredStates
    ledger: Ledger

    async def _send(self, cells: list[str], state: State) -> dict[str, State]:
        """Send one message for all the cells, and return the states that its answer gives."""
        message = {
            "type": "cells.wake" if state == "on" else "cells.sleep",
            "network_id": self.order.network_id,
            "version": self.order.version,
            "valid_until": self.order.valid_until.isoformat(),
            "cells": cells,
        }
        body = json.dumps(message).encode()
        headers = partial(_signed_headers, self.target, f"msg_{uuid.uuid4().hex}", body)
        url = self.target.url
        return _states_in(
            json_of(await self.http.request("POST", url, cells, content=body, headers=headers))
        )

    async def switch(self, cells: list[str], state: State) -> dict[str, Outcome]:
        """The message's answer confirms the cells, or a later report does."""
        outcomes: dict[str, Outcome] = {}
        with suppress(Withdrawn):
            try:
                answered = await self._send(cells, state)
            except Failed as error:
                return dict.fromkeys(cells, Outcome("unknown", str(error)))
            async for _ in self.channel.polls(state):
                seen = {**self.ledger.observed(), **answered}
                for cell in cells:
                    if seen.get(cell) == state:
                        outcomes[cell] = Outcome(state)
                    elif cell in answered:
                        outcomes[cell] = Outcome(
                            answered[cell], f"the receiver left it {seen[cell]}"
                        )
                if len(outcomes) == len(cells):
                    break
            silent = Outcome("unknown", self.channel.unconfirmed(state))
            return dict.fromkeys(cells, silent) | outcomes
        return outcomes

    async def read_back(self, wanted: dict[str, State]) -> dict[str, Outcome]:
        """A receiver cannot be asked, so the cells that should be on are woken again."""
        answered: dict[str, State] = {}
        if needed := [cell for cell, state in wanted.items() if state == "on"]:
            try:
                answered = await self._send(needed, "on")
            except Failed:
                return dict.fromkeys(needed, Outcome("unknown"))
            except Withdrawn:
                return {}
        return {
            cell: Outcome(state if answered.get(cell, state) == state else "unknown")
            for cell, state in wanted.items()
        }
