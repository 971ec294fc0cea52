"""A street small enough to reason about by hand, and helpers to decide on it.

`macro` alone covers `far`. Two small cells on another carrier, `west` and `east`, each reach
one point. At QUIET the macro cell carries everything, and at BUSY all three are needed.
"""

from datetime import UTC, datetime, timedelta

import numpy as np

import solver
from app.control.deciding import decide
from app.control.settings import Control
from app.control.snapshot import ControlState, Latest, Snapshot

NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)
PERIOD = timedelta(minutes=15)
QUIET = np.array([1e3, 1e3, 1e3])
BUSY = np.array([70e3, 70e3, 1e3])
BUSY_WEST = np.array([70e3, 1e3, 1e3])
NETWORK = solver.Network(
    solver.Cells(["macro", "west", "east"], carrier=["800", "2600", "2600"]),
    ["w", "e", "far"],
    [0, 0, 0, 1, 2],
    [0, 1, 2, 0, 1],
    [100.0, 100.0, 110.0, 90.0, 90.0],
)


def snapshot(kbps, at=NOON, *, network=NETWORK, control=None, **known):
    settings = Control(**{"iterations": 200, **(control or {})})
    latest = Latest.empty(len(kbps)).updated(at, np.asarray(kbps, float))
    return Snapshot(network=network, control=settings, latest=latest, **known)


def run(kbps, after=None, now=NOON, *, at=None, **known):
    """Decide on demand measured `at`, following the decision `after`."""
    return decide(snapshot(kbps, at or now, **known), after.state if after else ControlState(), now)


def awake(decision):
    return {name for name, cell in decision.state.cells.items() if cell.on}


def changes(decision):
    return [(change.action, change.cell_id) for change in decision.changes]


def conditions(decision):
    return {condition.type: condition.cell_ids for condition in decision.conditions}
