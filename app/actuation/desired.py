"""What a push is asked to do, and where it keeps what it learns."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, Protocol

State = Literal["on", "off"]


@dataclass(frozen=True)
class DesiredStates:
    """A published configuration: the state that each cell should be in.

    Attributes:
        out_of_service: Cells that are sent nothing.
        retry: Cells that failed to wake before. They are woken again, but the configuration does
            not count on them, so they hold back no sleep.
        simulated_now: The time, if the clock is simulated. It stands still during a push.
        due_for_reading: Cells whose observed state is too old, or too doubtful, to be relied on.
        wake_s: The longest that one of its radios takes to wake.
    """

    network_id: str
    version: int
    valid_until: datetime
    desired: Mapping[str, State]
    out_of_service: Set[str] = frozenset()
    retry: Set[str] = frozenset()
    simulated_now: datetime | None = None
    due_for_reading: Set[str] = frozenset()
    wake_s: float = 0.0


@dataclass(frozen=True)
class Outcome:
    """A cell's observed state and, if it failed to reach the desired one, why.

    `may_sleep_later` if a command to sleep got no answer, and so may still take effect.
    """

    state: State | Literal["unknown"]
    error: str | None = None
    may_sleep_later: bool = False


class Ledger(Protocol):
    """A network's durable record of observed states."""

    def observed(self) -> Mapping[str, str]:
        """Each cell's last observed state. A cell that is missing is unknown."""

    def record(self, outcomes: Mapping[str, Outcome]) -> None:
        """Store these cells' states before returning."""

    def superseded(self) -> bool:
        """Whether the order has stopped being the one to carry out."""
