"""Switches cells through their managed objects (TS 28.541), over any protocol that reaches them."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

from app.actuation.channel import Channel, Failed, TargetFault, Withdrawn
from app.actuation.desired import Outcome, State
from app.actuation.names import Name
from app.actuation.targets import ManagedTarget


class Objects(Protocol):
    """Access to managed objects. Both methods raise what `Channel.attempt` raises."""

    async def set(self, cell: str, name: Name, attribute: str, value: str) -> None: ...

    async def get(self, cell: str, name: Name, *, once: bool = False) -> dict[str, Any]:
        """An object's attributes. With `once`, a failed request is not repeated."""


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
_HEALTHY = {"operationalState": "ENABLED", "cellState": "ACTIVE", "administrativeState": "UNLOCKED"}
_SIGNS_OF_HEALTH = {"operationalState", "cellState"}


class Switcher:
    """One push's commands and read-backs.

    Attributes:
        health_unknown: The cells that were taken as on, although no object told their health.
    """

    def __init__(self, channel: Channel, target: ManagedTarget, objects: Objects) -> None:
        self._channel, self._target, self._objects = channel, target, objects
        self._dialect, self._slots = (
            _DIALECTS[target.dialect],
            asyncio.Semaphore(target.concurrency),
        )
        self.health_unknown: set[str] = set()

    async def _is_in(self, cell: str, state: State) -> bool:
        attributes = await self._objects.get(cell, self._target.control_name(cell))
        if attributes.get(self._dialect.status) != self._dialect.readings[state]:
            return False
        return state == "off" or await self._is_healthy(cell, attributes)

    async def _is_healthy(self, cell: str, attributes: dict[str, Any]) -> bool:
        """A cell that is awake carries traffic only if it is also enabled and active."""
        names, stated = self._target.health_names(cell)
        for name in names:
            if not stated and _SIGNS_OF_HEALTH & attributes.keys():
                break
            absent = () if stated else (Failed, TargetFault)  # a guessed name may not exist
            with suppress(*absent):
                attributes = attributes | await self._objects.get(cell, name, once=not stated)
        if not _SIGNS_OF_HEALTH & attributes.keys():
            if stated:
                raise Failed("its health object has neither operationalState nor cellState")
            self.health_unknown.add(cell)
        return all(attributes.get(name, good) == good for name, good in _HEALTHY.items())

    async def _for_each(
        self, cells: list[str], step: Callable[[str], Awaitable[None]], outcomes: dict[str, Outcome]
    ) -> None:
        """Do a step for each cell that has no outcome yet. Those that time cuts off get none."""

        async def attempt(cell: str) -> None:
            async with self._slots:
                try:
                    await step(cell)
                except (Failed, ValueError) as error:
                    outcomes[cell] = Outcome("unknown", str(error))
                except Withdrawn:
                    pass  # Requests in flight must finish before the next push starts.

        await asyncio.gather(*(attempt(cell) for cell in cells if cell not in outcomes))

    async def switch(self, cells: list[str], state: State) -> dict[str, Outcome]:
        """Command each cell and read it back at once, then wait for those that lag."""
        outcomes: dict[str, Outcome] = {}
        commanded: list[str] = []

        async def read(cell: str) -> None:
            if await self._is_in(cell, state):
                outcomes[cell] = Outcome(state)

        async def command(cell: str) -> None:
            name, dialect = self._target.control_name(cell), self._dialect
            await self._objects.set(cell, name, dialect.control, dialect.commands[state])
            commanded.append(cell)
            await read(cell)

        await self._for_each(cells, command, outcomes)
        with suppress(Withdrawn):
            polls = self._channel.polls(state)
            await anext(polls)
            while any(cell not in outcomes for cell in commanded):
                if await anext(polls, "over") == "over":
                    # The command stands, so the node may yet obey it: the state is unknown.
                    silent = Outcome("unknown", self._channel.unconfirmed(state))
                    return dict.fromkeys(commanded, silent) | outcomes
                await self._for_each(commanded, read, outcomes)
        return outcomes

    async def read_back(self, wanted: dict[str, State]) -> dict[str, Outcome]:
        """Each cell's state if it is still the wanted one, and otherwise `unknown`."""
        outcomes: dict[str, Outcome] = {}

        async def read(cell: str) -> None:
            outcomes[cell] = Outcome(
                wanted[cell] if await self._is_in(cell, wanted[cell]) else "unknown"
            )

        await self._for_each(list(wanted), read, outcomes)
        return {cell: Outcome(outcome.state) for cell, outcome in outcomes.items()}
