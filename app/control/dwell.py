"""How long cells stay as they are, so that swinging traffic does not switch them to and fro.

The multiples of the minimum on time are our assumptions. They apply only if `min_on_s` is unset.
"""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from app.control.settings import Control
from app.control.snapshot import CellState, ControlState, Snapshot
from solver.arrays import Bools
from solver.cells import Cells

# Runs drift by a few seconds, and a dwell time should not cost a whole period more for that.
SLACK_PERIODS = 0.1
# A cell that is needed again after so short a sleep stays on for longer.
SHORT_SLEEP = 2
LONGER_DWELL = 3
# One wake a day is the usual, so a second within this time keeps a cell on for longer still.
BETWEEN_WAKES = 12
LONGEST_DWELL = 4


def wake_history(
    before: CellState, needed: bool, min_on: timedelta, now: datetime
) -> dict[str, Any]:
    """The fields of a cell's next state that set how long it stays on."""
    if before.on:
        return {key: getattr(before, key) for key in ("soon_needed", "needed_at", "needed_again")}
    if not needed:
        return {"needed_at": before.needed_at}
    return {
        "soon_needed": bool(before.since and now - before.since < SHORT_SLEEP * min_on),
        "needed_at": now,
        "needed_again": bool(before.needed_at and now - before.needed_at < BETWEEN_WAKES * min_on),
    }


def switched_within(
    state: ControlState, cells: Cells, control: Control, span: timedelta, now: datetime
) -> Bools:
    start = now - span + timedelta(seconds=SLACK_PERIODS * control.period_s)
    return np.array([cell.since is not None and cell.since > start for cell in state.of(cells)])


def staying_on(state: ControlState, cells: Cells, control: Control, now: datetime) -> Bools:
    """Of the cells that are on, those whose time is not up.

    After a second wake the cell's whole site waits too, or a sister would take its turn.
    """
    usual = switched_within(state, cells, control, control.min_on, now)
    if control.min_on_s is not None:
        return usual
    soon_needed = np.array([cell.soon_needed for cell in state.of(cells)])
    needed_again = np.array([cell.needed_again for cell in state.of(cells)])
    longer = switched_within(state, cells, control, LONGER_DWELL * control.min_on, now)
    longest = switched_within(state, cells, control, LONGEST_DWELL * control.min_on, now)
    sisters = np.isin(cells.site_index, cells.site_index[usual & (soon_needed | needed_again)])
    staying: Bools = usual | (soon_needed & longer) | (needed_again & longest) | sisters
    return staying


def at_crowded_sites(snapshot: Snapshot, full_load: float, now: datetime) -> Bools:
    """The cells of each site at which one was measured as saturated within the minimum on time.

    Loads there swing widely, so a sleep that fits one period would soon have to be undone.
    """
    site = snapshot.network.cells.site_index
    if not snapshot.kpis:
        return np.zeros(len(site), bool)
    load = snapshot.kpis.prb_load
    recent = load.end_s > (now - snapshot.control.min_on).timestamp()
    return np.isin(site, site[(recent & (load.values >= full_load)).any(axis=0)])
