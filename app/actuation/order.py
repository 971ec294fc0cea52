"""What a push is asked to do, and what it tells of its work."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, Protocol

State = Literal["on", "off"]
# `wake` ends a sleep of Celltide's own. `check` is for a cell that should be on and is not known
# to be, and `read_back` for one whose state is known but old.
Task = Literal["wake", "check", "read_back"]
Action = Literal["wake", "sleep", "read-back"]
# What became of a command to sleep. Of one that got no answer, nothing is known.
Fate = Literal["accepted", "not_made"]


@dataclass(frozen=True, kw_only=True)
class NodeRule:
    """A rule by which a node sleeps a cell. Its times are `HH:MM` in UTC, and its loads 0 to 1."""

    cell_id: str
    cover: tuple[str, ...]
    start: str
    end: str
    sleep_below: float
    cover_below: float
    wake_above: float


@dataclass(frozen=True, kw_only=True)
class Order:
    """The part of a push that is always safe. Its sleeps come later, from the `Ledger`.

    Attributes:
        sites: Each cell's site.
        tasks: By cell, the most urgent first.
        own: The cells that Celltide put to sleep. Only their locks are ever lifted.
        to_sleep: The cells that the configuration puts to sleep.
        demanded: Cells that an operator wants on. Their energy saving ends whoever began it.
        never_sleep: Cells that need no switch.
        in_step: Cells that were last known to be as desired.
        troubled: Cells whose last request failed. They delay neither other cells nor the sleeps.
        witnesses: Cells that are on. Asking for them tells a silent node from a silent target.
        wake_s: The longest that one of the radios takes to wake.
        deep: Those of `to_sleep` that are to sleep deeply.
        rules: If nodes are to follow rules rather than commands: each cell's.
        own_rules: For those of `own` whose sleep is a rule on their node, that rule.
    """

    network_id: str
    sites: Mapping[str, str]
    tasks: Mapping[str, Task]
    own: Set[str] = frozenset()
    to_sleep: Set[str] = frozenset()
    demanded: Set[str] = frozenset()
    never_sleep: Set[str] = frozenset()
    in_step: Set[str] = frozenset()
    troubled: Set[str] = frozenset()
    witnesses: Sequence[str] = ()
    wake_s: float = 0.0
    simulated: bool = False
    deep: Set[str] = frozenset()
    rules: Mapping[str, NodeRule] | None = None
    own_rules: Mapping[str, NodeRule] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """What was observed of a cell and, if a request failed, why. See `Report` for the marks.

    `awake` if the cell's switch is confirmed to be in no sleep of Celltide's, healthy or not.
    """

    state: State | Literal["failed", "unknown"]
    error: str | None = None
    awake: bool = False
    foreign: bool = False
    unavailable: bool = False
    presumed: bool = False
    health_unknown: bool = False
    depth: Literal["deep"] | None = None
    has_rule: bool = False


@dataclass
class News:
    """What a push has learned and done since it last told its ledger.

    Attributes:
        intents: Cells that are about to be sent a sleep. None is sent before this is stored.
    """

    outcomes: dict[str, Outcome] = field(default_factory=dict)
    intents: list[str] = field(default_factory=list)
    fates: dict[str, Fate] = field(default_factory=dict)
    commands: list[tuple[Action, str]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.outcomes or self.intents or self.fates or self.commands)


@dataclass(frozen=True)
class Sleeps:
    """The sleeps that may be sent now, and why others have to wait."""

    cells: Sequence[str] = ()
    held_back: str | None = None


class Ledger(Protocol):
    """A network's durable record, as one push sees it. Its methods may block, but never raise."""

    def record(self, news: News) -> bool:
        """Store the news. Whether its intents may now be carried out."""

    def superseded(self) -> bool:
        """Whether the order has stopped being the one to carry out."""

    def sleeps(self) -> Sleeps:
        """Those that are due, and safe in the light of all that has been recorded."""

    def may_sleep(self) -> bool:
        """Whether the configuration is still the newest, and valid."""

    def observed(self) -> Mapping[str, str]:
        """Each cell's last observed state, whoever reported it."""

    def stamp(self) -> tuple[int, datetime]:
        """The version of the configuration, and its `valid_until`."""
