"""Wakes the cells that have slept for weeks, since nothing measures a cell while it sleeps."""

import math
from datetime import datetime, timedelta

import numpy as np

from app.control.snapshot import ControlState, Snapshot
from solver.arrays import Bools

# Our assumptions: the part of the day that is quiet, and of the cells that one run may wake.
QUIET_SHARE = 0.25
MOST_WOKEN_SHARE = 0.02


def due_for_measuring(
    snapshot: Snapshot, state: ControlState, usable: Bools, now: datetime
) -> Bools:
    """The few that have slept longest, if the moment is quiet."""
    cells = snapshot.network.cells
    due = np.zeros(len(cells), bool)
    if (after_s := snapshot.control.remeasure_after_s) is None:
        return due
    overdue = sorted(
        (cell.since, c)
        for c, cell in enumerate(state.of(cells))
        if usable[c] and not cell.on and cell.since and now - cell.since >= timedelta(0, after_s)
    )
    if overdue and _is_quiet(snapshot, now):
        due[[c for _, c in overdue[: math.ceil(MOST_WOKEN_SHARE * len(cells))]]] = True
    return due


def _is_quiet(snapshot: Snapshot, now: datetime) -> bool:
    """Whether the newest traffic is among the last day's lowest, in the areas that it is of."""
    control, history = snapshot.control, snapshot.history
    series = history and history.series(control.period_s, control.retention_s, now)
    if not series:
        return False
    day_kbps = series.kbps[:, -series.steps_a_day :]
    # An area counts at those earlier steps at which it was measured too.
    above_newest_kbps = np.nansum(day_kbps - day_kbps[:, -1:], axis=0)
    return bool(np.mean(above_newest_kbps < 0) <= QUIET_SHARE)
