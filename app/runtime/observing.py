"""Takes in the states that cells are reported in, and asks for a run when one is a surprise."""

from collections.abc import Collection, Mapping

from app.ingest.receipt import listed
from app.store import energy, equipment, plans, tables
from app.store.errors import Conflict
from app.store.networks import Transaction, View
from app.store.records import Report


def record(tx: Transaction, new: Mapping[str, Report]) -> None:
    known = equipment.reports(tx)
    for name, report in new.items():
        # A cell stays failed while it is being tried again.
        if report.state != "unknown" or name not in known or known[name].state != "failed":
            if name in known and not report.doubted_until:
                report = report.model_copy(update={"doubted_until": known[name].doubted_until})
            tx.put("reports", name, report)
            known[name] = report
    review(tx, known)
    energy.recount(tx, reports=known)


def review(tx: Transaction, known: Mapping[str, Report]) -> None:
    """Ask for a run if a cell has failed or recovered, or note when to look again."""
    head, asked = tx.head, plans.state(tx).cells
    failures, recovered, deadlines = set(), False, []
    for name in (known.keys() & asked.keys()) - head.out_of_service(tx.now):
        cell, state = asked[name], known[name].state
        if cell.failed:
            recovered |= state == "on"
        elif state == "failed":
            failures.add(name)
        elif state == "off" and cell.on:
            awake_by = cell.awake_by(head.control, known[name].reported_at)
            if awake_by and awake_by > tx.now:
                deadlines.append(awake_by)
            else:
                failures.add(name)
    head.recheck_at = min(deadlines, default=None)
    # Only news voids the plan being made, or repeated reports could keep any from being published.
    if failures - set(head.failures_seen):
        head.invalidate()
        head.failures_seen = sorted({*failures, *head.failures_seen})
    head.changed |= recovered


def service_has_changed(view: View) -> bool:
    """Whether cells have left or returned to service, and are still known by their old state."""
    known = view.head.withdrawn
    return known is None or view.head.out_of_service(view.now) != set(known)


def follow_service(tx: Transaction) -> None:
    """Forget the cells that leave or return to service: an engineer may switch them meanwhile."""
    withdrawn = tx.head.out_of_service(tx.now)
    if tx.head.withdrawn is not None:
        equipment.forget(tx, withdrawn.symmetric_difference(tx.head.withdrawn))
    tx.head.withdrawn = sorted(withdrawn)


def let_go(tx: Transaction, staying: Collection[str]) -> None:
    """See to it that no cell leaves the inventory asleep. Call it before the cells are replaced."""
    head = tx.head
    if "cells" not in head.tables:
        return
    leaving = set(tables.layout(tx, "cells").ids).difference(staying)
    asked, observed = plans.state(tx).cells, equipment.reports(tx)
    in_service = leaving - head.out_of_service(tx.now)
    asleep = {name for name in in_service if name in asked and not asked[name].on}
    unsure = ("off", "unknown") if head.push else ("off",)
    stuck = {name for name in in_service & observed.keys() if observed[name].state in unsure}
    if stuck := stuck | (asleep if head.push else set()):
        raise Conflict(
            f"The cells {listed(sorted(stuck))} would be left asleep. Keep them on with an override"
            " until they have woken, or take them out of service, and then send the table again."
        )
    head.departed = sorted({*head.departed, *asleep}.difference(staying))
    equipment.forget(tx, leaving)
