"""Applies checked uploads to a network. Each is atomic, and harmless if it is repeated."""

from datetime import datetime
from functools import cache

import polars as pl

from app.assembly.arrays import assemble, demand_history, make_cells, newest_links
from app.assembly.equipment import on_paper_figures
from app.errors import InputError
from app.ingest.receipt import Receipt, listed
from app.learn.links import measured_pathloss
from app.runtime import observing, snapshots
from app.store import demand, drive_tests, equipment, plans, sleeps, tables
from app.store.clock import utc_now
from app.store.networks import Store, Transaction, View
from app.store.records import Table
from app.store.tables import IdOrder, Packed


def replace_table(store: Store, view: View, table: Table, frame: pl.DataFrame, who: str) -> None:
    if table == "cells":
        try:
            make_cells(frame)
        except ValueError as error:
            raise InputError(str(error), source="cells") from None
    stopped = frame.filter(in_service=False)["cell_id"].to_list() if "in_service" in frame else []
    deep = int(frame["can_deep_sleep"].sum()) if "can_deep_sleep" in frame else 0
    packed = Packed(table, newest_links(frame) if table == "pathloss" else frame)

    def change(tx: Transaction) -> None:
        if table == "cells":
            observing.let_go(tx, set(frame["cell_id"]))
        if tables.save(tx, packed):
            if table == "cells":
                tx.head.paper_cells = on_paper_figures(frame)
                tx.head.deep_sleep_cells = deep
                tx.head.stopped_cells = stopped
            tx.head.invalidate()
            plans.withdraw(tx)
            tx.audit(who, f"{table} replaced", f"{packed.rows} rows")
        _await_more(tx)

    store.update(view.head.id, change)


def keeping_sleepers(view: View, cells: pl.DataFrame, receipt: Receipt) -> pl.DataFrame:
    """An export may show as locked the cells that Celltide put to sleep, and must wake again."""
    if "in_service" not in cells.columns:
        return cells
    asleep = [name for name, cell in view.control_state().cells.items() if not cell.on]
    asleep += [name for name, seen in equipment.reports(view).items() if seen.state == "off"]
    asleep = sorted({*asleep, *sleeps.of(view)} - view.head.out_of_service(view.now))
    ours = cells["cell_id"].is_in(asleep) & ~cells["in_service"].fill_null(True)
    if ours.any():
        receipt.warn(
            f"{listed(cells['cell_id'].filter(ours).to_list())} are asleep, so they stay in service"
            " and can be woken. To withdraw them, list them in `out_of_service_cells`"
        )
    return cells.with_columns(cells["in_service"] | ours)


def note_unknown_names(view: View, cells: pl.DataFrame, receipt: Receipt) -> None:
    """Point out pins and windows that the new cells leave with nothing to act on."""
    control = view.head.control
    unknown = control.named_cells.difference(cells["cell_id"])
    if unknown := unknown | control.named_carriers.difference(cells["carrier"]):
        receipt.note(f"the control settings name {listed(sorted(unknown))}, which it lacks")


def _await_more(tx: Transaction) -> None:
    """Run as soon as the tables are all there, but not between two of their uploads."""
    head, uploaded_at = tx.head, utc_now()
    first_at = head.loading[0] if head.loading and not head.missing else uploaded_at
    head.loading = first_at, uploaded_at
    head.due_at = min(head.due_at, tx.now)


def with_links(view: View, new: pl.DataFrame) -> Packed:
    if "pathloss" not in view.head.tables:
        return Packed("pathloss", newest_links(new))
    cells, points = tables.load(view, "cells"), tables.load(view, "points")
    old = snapshots.known_links(tables.load(view, "pathloss"), cells, points)
    return Packed("pathloss", newest_links(old, new))


def with_drive_tests(
    view: View, links: pl.DataFrame, receipt: Receipt, whole: bool
) -> pl.DataFrame:
    """New links, as earlier drive tests correct them. A `whole` table also gets theirs."""
    for samples in drive_tests.samples(view):
        links = newest_links(links)
        if not whole:
            samples = samples.join(links, ["cell_id", "point_id"], "semi", maintain_order="left")
        hit = links.filter(pl.col("point_id").is_in(samples["point_id"].implode()))
        if hit.is_empty():
            break
        ends = tables.load(view, "cells"), tables.load(view, "points")
        measured = measured_pathloss(assemble(*ends, hit, view.head.settings.policy), samples)
        receipt.note(f"links that earlier drive tests correct: {len(measured):,}")
        links = newest_links(links, measured)
    return links


def add_links(store: Store, view: View, links: pl.DataFrame, who: str) -> None:
    # A transaction that has to be tried again repeats the merge only if a table changed.
    merged = cache(lambda _: with_links(store.view(view.head.id), links))

    def change(tx: Transaction) -> None:
        tables.save(tx, merged((tx.head.uid, tx.head.tables_revision)))
        tx.audit(who, "pathloss added", f"{len(links)} rows")
        _await_more(tx)

    store.update(view.head.id, change)


def add_demand(
    store: Store, view: View, frame: pl.DataFrame, points: pl.DataFrame, receipt: Receipt
) -> None:
    # A sender's clock may run a little ahead.
    time = pl.min_horizontal("time", pl.lit(view.now)) if "time" in frame.columns else view.now
    history = demand_history(frame.with_columns(time=time), points["point_id"].to_list())
    layout = IdOrder.of(points["point_id"])

    def change(tx: Transaction) -> None:
        demand.add(tx, layout, dict(zip(history.times, history.demand_kbps, strict=True)))

    store.update(view.head.id, change)
    note_age(view, history.times, receipt)


def note_age(view: View, times: list[datetime], receipt: Receipt) -> None:
    control = view.head.control
    ages_s = [(view.now - time).total_seconds() for time in times]
    receipt.skip("times past retention", sum(age_s > control.retention_s for age_s in ages_s))
    if ages_s and min(ages_s) > control.stale_age_s(view.head.patience_s):
        receipt.note("its newest time is already stale, so no cell will sleep on it")
