"""The newest measurement reports, the correction fitted to them, and the holds that they raised."""

import zlib
from datetime import datetime

import numpy as np
import polars as pl
from pydantic import AwareDatetime, TypeAdapter

from app.learn.correction import Correction, fit
from app.learn.reports import Evidence
from app.store import plans
from app.store.networks import Transaction, View
from app.store.records import Head, Version
from app.store.tables import IdOrder, to_parquet
from solver import Network

ROUNDING_S = 0.5  # a report that is stamped as a configuration is published belongs to that one
_HOLDS = TypeAdapter(dict[str, AwareDatetime])


def reports(view: View) -> list[pl.DataFrame]:
    """One table, or none."""
    return [pl.read_parquet(blob)] if (blob := view.get("data", "handset_reports")) else []


def save_reports(tx: Transaction, blob: bytes) -> None:
    tx.put("data", "handset_reports", blob)
    tx.head.handsets_revision += 1


def evidence(view: View, network: Network, table: pl.DataFrame) -> Evidence:
    """Reports, oldest first, each with the cells that were on at its time."""
    time_s = table["time"].dt.epoch("ms").to_numpy() / 1e3 + ROUNDING_S
    numbers = plans.in_force(view, table["time"][0], None) if len(table) else []
    versions = view.records("versions", Version, numbers)
    index = np.searchsorted([v.published_at.timestamp() for v in versions], time_s, "right")
    valid_s = np.array([0, *(v.valid_until.timestamp() for v in versions)])
    # Before the first configuration and after one has expired, every cell is on: index 0.
    used, period = np.unique(index * (time_s < valid_s[index]), return_inverse=True)
    wanted = [versions[i - 1].version if i else 0 for i in used]
    vectors = plans.vectors(view, IdOrder.of(network.cells.cell_id), wanted)
    on = np.array([~(vector < 0) for vector in vectors], bool).reshape(-1, len(network.cells))
    return Evidence.of(network, table, (period, on))


def _basis(head: Head) -> str:
    return f"{head.tables_revision}-{zlib.crc32(repr(head.settings.policy).encode())}"


def correction(view: View) -> Correction | None:
    """The stored correction, if it was fitted to these tables and this policy."""
    basis, blob = view.get_many("data", ["handset_basis", "handset_correction"])
    if not blob or basis != _basis(view.head).encode():
        return None
    table = pl.read_parquet(blob)
    whole = table.select("site_correlation", "allowance_share")
    by_point = {column.name: column.to_numpy() for column in table.drop(whole.columns)}
    return Correction(**whole.row(0, named=True) | by_point)


def refit(view: View, network: Network) -> Correction | None:
    """A correction from the stored reports, for tables or a policy that have changed since."""
    return next((fit(network, evidence(view, network, table)) for table in reports(view)), None)


def save_correction(tx: Transaction, fitted: Correction) -> None:
    tx.put("data", "handset_correction", to_parquet(pl.DataFrame(vars(fitted))))
    tx.put("data", "handset_basis", _basis(tx.head))


def holds(view: View) -> dict[str, datetime]:
    """The cells that are held on for a weak signal, and until when."""
    stored = _HOLDS.validate_json(view.get("data", "handset_holds") or "{}")
    return {name: until for name, until in stored.items() if until > view.now}


def save_holds(tx: Transaction, held: dict[str, datetime]) -> None:
    tx.put("data", "handset_holds", _HOLDS.dump_json(held))
