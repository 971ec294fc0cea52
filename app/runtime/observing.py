"""Takes in the states that cells are reported in, and asks for a run when one is a surprise."""

from collections.abc import Mapping

from app.store import energy, equipment, plans
from app.store.networks import Transaction
from app.store.records import Report


def record(tx: Transaction, new: Mapping[str, Report]) -> None:
    known = equipment.reports(tx)
    for name, report in new.items():
        # A cell stays failed while it is being tried again.
        if report.state != "unknown" or name not in known or known[name].state != "failed":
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
