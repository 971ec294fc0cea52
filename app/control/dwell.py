"""How long cells stay as they are, so that swinging traffic does not switch them to and fro.

The multiples of the minimum on time are our assumptions. They apply only if `min_on_s` is unset.
"""

import math
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from app.control.settings import Control
from app.control.snapshot import CellState, Churn, ControlState, Snapshot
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
# With this many such wakes for each cell, and this many in all, no sleep begins until traffic is
# well below theirs. With few in all, a small part of the network is restless and the rest is not.
MOST_CHURN = 0.25
MOST_WAKES = 0.55
FEWEST_CELLS = 20  # a smaller network counts as this many
EBBED = 0.8
# While traffic is this far above its recent mean, a new sleep would be short, and must save more.
RISING = 1.15
RISING_COST = 3  # times the switch cost
NEWEST_SHARE = 0.25  # of that mean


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


def _faded(churn: Churn, control: Control, now: datetime) -> Churn:
    left = math.exp(min(churn.at - now, timedelta()) / (BETWEEN_WAKES * control.min_on))
    counts = {"wakes": left * churn.wakes, "all_wakes": left * churn.all_wakes}
    return churn.model_copy(update=counts)


def churn_after(
    before: Churn | None,
    cells: Iterable[CellState],
    demand_kbps: float,
    control: Control,
    now: datetime,
) -> Churn | None:
    again = [cell.needed_again for cell in cells if cell.needed_at == now]
    if not again or control.min_on_s is not None or (before and before.at == now):
        return before
    earlier = _faded(before or Churn(wakes=0, demand_kbps=0, at=now), control, now)
    wakes = earlier.wakes + sum(again)
    total_kbps = sum(again) * demand_kbps + earlier.wakes * earlier.demand_kbps
    return Churn(
        wakes=wakes,
        demand_kbps=total_kbps / (wakes or 1),
        all_wakes=earlier.all_wakes + len(again),
        at=now,
    )


def is_restless(snapshot: Snapshot, churn: Churn | None, demand_kbps: float, now: datetime) -> bool:
    """Whether too many sleeps have been undone at about this traffic to begin any more."""
    if not churn or snapshot.control.min_on_s is not None:
        return False
    cells = max(len(snapshot.network.cells), FEWEST_CELLS)
    churn = _faded(churn, snapshot.control, now)
    too_many = churn.wakes > MOST_CHURN * cells and churn.all_wakes > MOST_WAKES * cells
    return too_many and demand_kbps > EBBED * churn.demand_kbps


def recent_after(state: ControlState, demand_kbps: float) -> float:
    before_kbps = state.recent_kbps or demand_kbps
    return before_kbps + NEWEST_SHARE * (demand_kbps - before_kbps)


def cost_factor(state: ControlState, control: Control, demand_kbps: float) -> float:
    is_rising = state.recent_kbps and demand_kbps > RISING * state.recent_kbps
    return RISING_COST if is_rising and control.switch_cost_w is control.min_on_s is None else 1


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
