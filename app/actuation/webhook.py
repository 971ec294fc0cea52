"""Switches cells through a webhook, signed as the Standard Webhooks specification describes."""

import base64
import hmac
import json
import time
import uuid
from contextlib import suppress

from app.actuation.channel import Channel, Failed, Withdrawn, json_of
from app.actuation.desired import DesiredStates, Ledger, Outcome, State
from app.actuation.targets import Webhook


def _signed_headers(target: Webhook, body: bytes) -> dict[str, str]:
    message_id, timestamp = f"msg_{uuid.uuid4().hex}", str(int(time.time()))
    key = target.secret.get_secret_value().encode()
    signature = hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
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


async def switch(
    channel: Channel,
    target: Webhook,
    order: DesiredStates,
    ledger: Ledger,
    cells: list[str],
    state: State,
) -> dict[str, Outcome]:
    """Send one message for all the cells. Its answer confirms them, or a later report does."""
    message = {
        "type": "cells.wake" if state == "on" else "cells.sleep",
        "network_id": order.network_id,
        "version": order.version,
        "valid_until": order.valid_until.isoformat(),
        "cells": cells,
    }
    body = json.dumps(message).encode()
    outcomes: dict[str, Outcome] = {}
    with suppress(Withdrawn):
        try:
            headers = _signed_headers(target, body)
            response = await channel.request("POST", target.url, content=body, headers=headers)
        except Failed as error:
            return dict.fromkeys(cells, Outcome("unknown", str(error)))
        answered = _states_in(json_of(response))
        async for _ in channel.polls():
            seen = {**ledger.observed(), **answered}
            for cell in cells:
                if seen.get(cell) == state:
                    outcomes[cell] = Outcome(state)
                elif cell in answered:
                    outcomes[cell] = Outcome(answered[cell], f"the receiver left it {seen[cell]}")
            if len(outcomes) == len(cells):
                break
        silent = Outcome("unknown", f"not confirmed {state} within {target.confirm_s:g} s")
        return dict.fromkeys(cells, silent) | outcomes
    return outcomes
