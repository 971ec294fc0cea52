"""Switches cells through 3GPP's provisioning service: TS 28.532, with TS 28.541's attributes."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from app.actuation.channel import Channel, Failed, Withdrawn, json_of
from app.actuation.desired import Outcome, State
from app.actuation.targets import ProvMns


@dataclass(frozen=True)
class _Dialect:
    control: str
    commands: dict[State, str]
    status: str
    readings: dict[State, str]


_DIALECTS = {
    "energy_saving": _Dialect(
        "energySavingControl",
        {"on": "TO_BE_NOT_ENERGY_SAVING", "off": "TO_BE_ENERGY_SAVING"},
        "energySavingState",
        {"on": "IS_NOT_ENERGY_SAVING", "off": "IS_ENERGY_SAVING"},
    ),
    "energy_saving_r16": _Dialect(
        "energySavingControl",
        {"on": "toBeNotEnergySaving", "off": "toBeEnergySaving"},
        "energySavingState",
        {"on": "isNotEnergySaving", "off": "isEnergySaving"},
    ),
    "administrative_state": _Dialect(
        "administrativeState",
        {"on": "UNLOCKED", "off": "LOCKED"},
        "administrativeState",
        {"on": "UNLOCKED", "off": "LOCKED"},
    ),
}


def _attributes(document: Any) -> dict[str, Any]:
    """An object's attributes. Producers send the object bare, in a list, or under its class."""
    match document:
        case {"attributes": dict(attributes)}:
            return attributes
        case [only]:
            return _attributes(only)
        case dict() if len(document) == 1:
            return _attributes(*document.values())
    return {}


def _has_reached(attributes: dict[str, Any], dialect: _Dialect, state: State) -> bool:
    # An unlocked cell carries traffic only once it is also enabled and active.
    working = (
        attributes.get("operationalState", "ENABLED") == "ENABLED"
        and attributes.get("cellState", "ACTIVE") == "ACTIVE"
    )
    return attributes.get(dialect.status) == dialect.readings[state] and (state == "off" or working)


async def switch(
    channel: Channel, target: ProvMns, cells: list[str], state: State
) -> dict[str, Outcome]:
    """Command every cell, then read each back until it is in the state."""
    dialect = _DIALECTS[target.dialect]
    outcomes: dict[str, Outcome] = {}
    slots = asyncio.Semaphore(target.concurrency)

    async def command(cell: str) -> None:
        url, object_id = target.object_of(cell)
        patch = {"id": object_id, "attributes": {dialect.control: dialect.commands[state]}}
        headers = {"Content-Type": "application/merge-patch+json"}
        await channel.request("PATCH", url, json=patch, headers=headers)

    async def read_back(cell: str) -> None:
        url, _ = target.object_of(cell)
        response = await channel.request("GET", url, headers={"Accept": "application/json"})
        if _has_reached(_attributes(json_of(response)), dialect, state):
            outcomes[cell] = Outcome(state)

    async def attempt(step: Callable[[str], Awaitable[None]], cell: str) -> None:
        async with slots:
            try:
                await step(cell)
            except (Failed, ValueError) as error:
                outcomes[cell] = Outcome("unknown", str(error))
            except Withdrawn:
                pass  # Requests in flight must finish before the next push starts.

    async def for_open_cells(step: Callable[[str], Awaitable[None]]) -> None:
        await asyncio.gather(*(attempt(step, cell) for cell in cells if cell not in outcomes))

    await for_open_cells(command)
    with suppress(Withdrawn):
        async for _ in channel.polls():
            await for_open_cells(read_back)
            if len(outcomes) == len(cells):
                break
        # The command stands, so the node may yet obey it: the state is unknown, not the old one.
        silent = Outcome("unknown", f"not confirmed {state} within {target.confirm_s:g} s")
        return dict.fromkeys(cells, silent) | outcomes
    return outcomes
