"""Demand: each point's latest value exactly, and a bounded history of one vector a time."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

import numpy as np

from app.control.snapshot import Latest
from app.store.networks import Transaction, View
from app.store.tables import IdOrder, Unpacker
from solver.arrays import Floats

# Uploads within this part of a period of each other fill in one slice of history.
SLICES_PER_PERIOD = 15
MAX_SLICES = 25_000
MAX_HISTORY_BYTES = 2**30


def latest(view: View, points: IdOrder) -> Latest:
    kbps, at_s = view.get_many("data", ["latest_kbps", "latest_at_s"])
    if not kbps or not at_s:
        return Latest.empty(len(points.ids))
    unpack = Unpacker(view, points)
    return Latest(unpack(kbps, "<f8"), unpack(at_s, "<f8"))


def _stored_ms(view: View) -> list[int]:
    return [int(field) for field in view.redis.hkeys(view.key("demand"))]


def times(view: View) -> list[datetime]:
    return [datetime.fromtimestamp(ms / 1e3, UTC) for ms in _stored_ms(view)]


def history(view: View, points: IdOrder, wanted: Iterable[datetime]) -> dict[datetime, Floats]:
    """The slices at some of `times`."""
    at, unpack = list(wanted), Unpacker(view, points)
    blobs = view.get_many("demand", (round(time.timestamp() * 1e3) for time in at))
    return {time: unpack(blob, "<f4") for time, blob in zip(at, blobs, strict=True) if blob}


def add(tx: Transaction, points: IdOrder, slices: Mapping[datetime, Floats]) -> None:
    """Store measurements, NaN where they say nothing. Repeating them changes nothing."""
    head, unpack = tx.head, Unpacker(tx, points)
    step_ms = max(round(head.control.period_s * 1e3 / SLICES_PER_PERIOD), 1)
    newest, merged = latest(tx, points), dict[int, Floats]()
    for time, kbps in sorted(slices.items()):
        if np.isnan(kbps).all():
            continue
        newest = newest.updated(time, kbps)
        head.measured_at = max(head.measured_at or time, time)
        ms = int(time.timestamp() * 1e3) // step_ms * step_ms
        if ms not in merged and (blob := tx.get("demand", ms)):
            merged[ms] = unpack(blob, "<f4")
        merged[ms] = np.where(np.isnan(kbps), merged.get(ms, np.nan), kbps)
    if head.loading:  # the tables are whole, so the schedule starts from here
        head.due_at = tx.now
    head.loading, head.surge_unchecked = None, head.cells_asleep > 0
    tx.put("data", "latest_kbps", points.pack(newest.kbps, "<f8"))
    tx.put("data", "latest_at_s", points.pack(newest.at_s, "<f8"))

    stored = _stored_ms(tx)
    room = min(MAX_SLICES, MAX_HISTORY_BYTES // (4 * len(points.ids)))
    oldest_ms = (tx.now.timestamp() - head.control.retention_s) * 1e3 - step_ms
    kept = {ms for ms in sorted({*stored, *merged})[-room:] if ms >= oldest_ms}
    tx.drop("demand", *(ms for ms in stored if ms not in kept))
    for ms in kept & merged.keys():
        tx.put("demand", ms, points.pack(merged[ms], "<f4"))
