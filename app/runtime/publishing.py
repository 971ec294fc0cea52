"""Configurations that need no search, and so no worker: waking all, approval and rollback."""

import contextlib
import logging
import threading
from collections.abc import Callable, Collection
from datetime import timedelta
from weakref import WeakValueDictionary

from app.control.configuration import Origin
from app.control.deciding import fail_safe, reverify
from app.control.decision import UnsafeError, unmodelled_wake
from app.control.snapshot import CellState, ControlState
from app.runtime.snapshots import snapshot
from app.store import plans, tables
from app.store.errors import Conflict, Superseded
from app.store.networks import Store, Transaction, View
from app.store.plans import Draft
from app.store.records import Head, Proposal, Version
from app.store.runs import SERVICE

log = logging.getLogger(__name__)

# The id of the override that wake-all sets.
HOLD = "wake-all"
MODEL_WAIT_S = 3  # so that wake-all answers within 5 s

_waking: WeakValueDictionary[str, threading.Lock] = WeakValueDictionary()


def wake(store: Store, network_id: str) -> None:
    """Publish every cell on, if the network's `must_wake` asks for it."""
    with _waking.setdefault(network_id, threading.Lock()):  # only to spare doing it twice
        while (view := store.view(network_id)).head.must_wake:
            with contextlib.suppress(Superseded):
                _wake(store, view)


def _modelled(view: View, reason: str) -> Draft | None:
    """Every cell on, with loads and power; None if the model fails or is slow."""
    found: list[Draft] = []

    def model() -> None:
        try:
            known = snapshot(view, history=False)
            found.append(Draft.of(fail_safe(known, plans.state(view), view.now, reason)))
        except Exception:
            log.exception("the model failed while waking", extra={"network": view.head.id})

    thread = threading.Thread(target=model, daemon=True)
    thread.start()
    thread.join(MODEL_WAIT_S)
    return found[0] if found else None


def _wake(store: Store, view: View) -> None:
    head, reason = view.head, str(view.head.must_wake)
    all_on = _modelled(view, reason) or _unmodelled(view, reason)
    origin: Origin = "wake_all" if HOLD in head.overrides else "fail_safe"

    def commit(tx: Transaction) -> None:
        plans.fence(tx.head, head)
        version = plans.publish(tx, all_on, origin).version
        tx.audit(SERVICE, "woke every cell", f"version {version}: {reason}")

    store.update(head.id, commit)
    log.warning("woke every cell", extra={"network": head.id, "reason": reason})


def _unmodelled(view: View, reason: str) -> Draft:
    """Every cell on, with no figures: waking must work even where the model cannot."""
    before, absent = plans.state(view).cells, view.head.out_of_service(view.now)
    names = tables.layout(view, "cells").ids.to_list()
    asleep = {name for name, cell in before.items() if not cell.on} - absent
    woken = [name for name in names if name in asleep]
    valid_until = view.now + view.head.control.validity
    configuration = unmodelled_wake(names, absent, woken, valid_until, reason)
    return Draft(
        configuration, ControlState(cells=before | dict.fromkeys(woken, CellState(since=view.now)))
    )


def pending(head: Head, run: int | None) -> Proposal:
    """The pending plan, which must be that of `run` if one is named."""
    if not head.pending:
        raise Conflict("No plan is pending.")
    if run not in (None, head.pending.run):
        raise Conflict(f"The pending plan is that of run {head.pending.run}, not of run {run}.")
    return head.pending


def approve(store: Store, network_id: str, run: int | None, who: str, reason: str) -> Version:
    """Publish the pending plan, if it is still safe."""
    number = pending(store.view(network_id).head, run).run

    def choose(view: View) -> tuple[Proposal, Collection[str]]:
        return pending(view.head, number), plans.pending(view).asleep

    return _take_up(store, network_id, choose, "approval", who, f"run {number}", reason)


def roll_back(store: Store, network_id: str, number: int, who: str) -> Version:
    """Publish an earlier version's cells again, if they are safe now."""

    def choose(view: View) -> tuple[Version, Collection[str]]:
        return plans.version(view, number), plans.asleep(view, number)

    return _take_up(store, network_id, choose, "rollback", who, f"version {number}")


def _take_up(
    store: Store,
    network_id: str,
    choose: Callable[[View], tuple[Version | Proposal, Collection[str]]],
    origin: Origin,
    who: str,
    name: str,
    reason: str = "",
) -> Version:
    """Verify a set of sleeping cells inside the transaction that publishes it."""

    def change(tx: Transaction) -> Version:
        source, asleep = choose(tx)
        if tx.head.control.mode == "advise":
            raise Conflict("The mode is advise, so no plan is published.")
        if tx.head.must_wake:
            raise Conflict(f"Every cell is being woken: {tx.head.must_wake}.")
        try:
            verified = reverify(snapshot(tx), plans.state(tx), tx.now, asleep, source.method)
        except UnsafeError as error:
            raise Conflict(f"The plan of {name} is not safe now: {error}.") from None
        new = plans.publish(tx, Draft.of(verified), origin, source.run)
        tx.head.due_at = tx.now + timedelta(seconds=tx.head.control.period_s)
        tx.audit(who, origin, f"the plan of {name} is version {new.version}. {reason}".strip())
        return new

    return store.update(network_id, change)
