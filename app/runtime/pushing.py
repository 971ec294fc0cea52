"""Carries the published configuration to a network's push target, and retries until it holds."""

import contextlib
import logging
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from redis.exceptions import LockError
from redis.lock import Lock

from app import actuation
from app.actuation import DesiredStates, HostNotAllowed, Outcome
from app.runtime import observing
from app.settings import Settings
from app.store import equipment, plans
from app.store.networks import Store, Transaction, View
from app.store.records import Head, Report

log = logging.getLogger(__name__)

RETRY_S = 30
LATE_S = 900  # how long a command that got no answer is taken to be able to land


def is_due(view: View) -> bool:
    head, last = view.head, view.head.push
    if not last or not head.published or head.must_wake or observing.service_has_changed(view):
        return False
    # Stored format 1 had no `next_at`.
    next_at = last.next_at or (last.finished_at if last.error else None)
    return last.version != head.version or bool(next_at and next_at <= view.now)


def _basis(head: Head) -> tuple[object, ...]:
    return head.uid, head.version, head.generation, head.must_wake, head.push and head.push.target


@dataclass
class _Ledger:
    """The store, as one push sees it."""

    store: Store
    head: Head
    order: DesiredStates
    lock: Lock
    stopping: threading.Event

    def observed(self) -> Mapping[str, str]:
        return equipment.observed(self.store.view(self.head.id))

    def record(self, outcomes: Mapping[str, Outcome]) -> None:
        def report(tx: Transaction, name: str, outcome: Outcome) -> Report:
            wanted_on = self.order.desired.get(name) == "on" or name in self.order.retry
            state = "failed" if outcome.error and wanted_on else outcome.state
            doubted = tx.now + timedelta(seconds=LATE_S) if outcome.may_sleep_later else None
            return Report(
                state=state, error=outcome.error, reported_at=tx.now, doubted_until=doubted
            )

        self.store.update(
            self.head.id,
            lambda tx: observing.record(tx, {n: report(tx, n, o) for n, o in outcomes.items()}),
        )

    def superseded(self) -> bool:
        try:
            self.lock.reacquire()
        except LockError:
            return True
        current = self.store.view(self.head.id).head
        return self.stopping.is_set() or _basis(current) != _basis(self.head)


def _trusted_until(report: Report, read_back_s: float) -> datetime:
    """When a cell's state is to be read again: soon, if a late command may still land."""
    if report.doubted_until and report.doubted_until > report.reported_at:
        read_back_s = min(read_back_s, RETRY_S)
    return report.reported_at + timedelta(seconds=read_back_s)


def _order(view: View, read_back_s: float) -> DesiredStates:
    """The configuration; but once a setting or an outage has overtaken it, only its wakes."""
    head, published = view.head, plans.published(view)
    assert head.published
    retry = {change.cell_id for change in published.changes if change.retry}
    current = head.published_generation == head.generation
    return DesiredStates(
        network_id=head.id,
        version=published.version,
        valid_until=head.published.valid_until,
        desired={
            cell.cell_id: cell.state
            for cell in published.cells
            if current or cell.state == "on" or cell.cell_id in retry
        },
        out_of_service=set(published.out_of_service_cells) - retry | head.out_of_service(view.now),
        retry=retry,
        due_for_reading={
            name
            for name, report in equipment.reports(view).items()
            if _trusted_until(report, read_back_s) <= view.now
            or (report.doubted_until or view.now) > view.now
        },
        wake_s=max((cell.wake_s for cell in plans.state(view).cells.values()), default=0),
        simulated_now=view.now if view.simulated else None,
    )


def push_configuration(
    store: Store, settings: Settings, network_id: str, stopping: threading.Event
) -> None:
    """Push if it is due and no other replica is at it."""
    view = store.view(network_id)
    if not (target := equipment.target(view)):
        return
    lock = equipment.push_lock(view, target.timeout_s + settings.lease_s)
    if not lock.acquire(blocking=False):
        return
    try:
        view = store.view(network_id)
        if is_due(view) and equipment.target(view) == target:
            ledger = _Ledger(store, view.head, _order(view, target.read_back_s), lock, stopping)
            _push(target, settings.allowed_hosts, ledger)
    finally:
        with contextlib.suppress(LockError):
            lock.release()


def _push(target: actuation.PushTarget, hosts: list[str], ledger: _Ledger) -> None:
    head, report = ledger.head, actuation.PushResult({})
    try:
        report = actuation.push(target, hosts, ledger.order, ledger)
        failures = (f"cell {name!r}: {o.error}" for name, o in report.outcomes.items() if o.error)
        error = next(failures, report.held_back)
    except HostNotAllowed as refusal:
        error = str(refusal)
    if ledger.superseded():
        return
    if error:
        log.warning("push incomplete", extra={"network": head.id, "error": error})

    def note(tx: Transaction) -> None:
        if tx.head.push and _basis(tx.head) == _basis(head):
            ending = {
                "version": head.version,
                "finished_at": tx.now,
                "error": error,
                "next_at": _next_at(tx, target, ledger.order, report, bool(error)),
                "health_unknown": report.health_unknown,
            }
            tx.head.push = tx.head.push.model_copy(update=ending)

    ledger.store.update(head.id, note)


def _next_at(
    view: View,
    target: actuation.PushTarget,
    order: DesiredStates,
    result: actuation.PushResult,
    failed: bool,
) -> datetime:
    if result.resumable:
        return view.now
    if failed:
        return view.now + timedelta(seconds=min(RETRY_S, view.head.control.period_s))
    reports = equipment.reports(view)
    read = (order.desired.keys() - order.out_of_service) & reports.keys()
    longest = view.now + timedelta(seconds=target.read_back_s)
    due_at = min(
        (_trusted_until(reports[name], target.read_back_s) for name in read), default=longest
    )
    return max(due_at, view.now + timedelta(seconds=min(target.read_back_s, RETRY_S) / 10))
