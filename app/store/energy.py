"""Counts the energy that configurations save, as far as the network follows them.

A sleep counts as followed unless the newest evidence says that the cell is on: a report, or traffic
in a period that it should have slept through. Where that is so of most cells that have evidence,
the others are not counted either. With a push target, neither is a sleep that was never sent.
"""

from collections.abc import Collection, Mapping
from datetime import datetime

from pydantic import AwareDatetime

from app.control.snapshot import ControlState
from app.store import sleeps
from app.store.networks import Transaction
from app.store.records import EnergyCount, Report
from app.strict import Record

LISTED_CELLS = 100


class _Traffic(Record):
    """Which of the cells that were to sleep carried traffic, in the period that ended `at`."""

    at: AwareDatetime
    carrying: dict[str, bool]


def note_traffic(tx: Transaction, at: datetime, carrying: dict[str, bool]) -> None:
    traffic = _Traffic(at=at, carrying=carrying)
    tx.put("data", "sleep_traffic", traffic)
    recount(tx, traffic=traffic)


def recount(
    tx: Transaction,
    *,
    state: ControlState | None = None,
    reports: Mapping[str, Report] | None = None,
    traffic: _Traffic | None = None,
    own: Collection[str] | None = None,
) -> None:
    """Close the count up to now, and go on at the share that is followed.

    The keywords are for what this transaction is changing.
    """
    head = tx.head
    if not head.published:
        return
    state = state or tx.control_state()
    traffic = traffic or next(iter(tx.records("data", _Traffic, ["sleep_traffic"])), None)
    absent = head.out_of_service(tx.now)
    off = (n for n, cell in state.cells.items() if not (cell.on or cell.failed or cell.ruled))
    asleep = [name for name in off if name not in absent]
    if reports is None:
        stored = zip(asleep, tx.get_many("reports", asleep), strict=True)
        reports = {name: Report.model_validate_json(raw) for name, raw in stored if raw}
    awake: dict[str, bool] = {}
    if head.push:
        sent = sleeps.of(tx) if own is None else own
        awake = {name: True for name in asleep if name not in sent}
    for name in asleep:
        if (report := reports.get(name)) and report.state == "unknown":
            report = None
        if report:
            awake[name] = report.state == "on"
        if (
            traffic
            and name in traffic.carrying
            and not (report and report.reported_at > traffic.at)
        ):
            awake[name] = traffic.carrying[name]
    unfollowed = [name for name, on in awake.items() if on]
    followed = len(awake if 2 * len(unfollowed) > len(awake) else asleep) - len(unfollowed)
    # A consumer needs a moment to switch, so only evidence from well after a sleep is a fault.
    overdue = [
        name
        for name in unfollowed
        if (traffic and traffic.carrying.get(name))
        or (tx.now - (state.cells[name].since or tx.now)).total_seconds()
        > head.control.wake_timeout_s
    ]
    head.energy = EnergyCount(
        at=max(tx.now, head.published.published_at),
        totals=head.energy_at(tx.now),
        followed_share=followed / len(asleep) if asleep else 1.0,
        ignored_sleeps=len(overdue),
        ignoring_cells=overdue[:LISTED_CELLS],
    )
