"""Takes in what handsets measured."""

from functools import cache

import polars as pl

from app.ingest.receipt import Receipt
from app.learn.links import measured_pathloss
from app.runtime import snapshots
from app.runtime.intake import with_links
from app.store import tables
from app.store.networks import Store, Transaction, View
from app.store.tables import Packed

REMEMBERED_RSRP_UPLOADS = 200


def add_rsrp(store: Store, view: View, samples: pl.DataFrame, receipt: Receipt) -> None:
    """Blend samples into the links. That is not idempotent, so each upload is remembered."""
    mark = Packed("pathloss", samples.drop("added_loss_db", strict=False)).digest

    @cache
    def blended(_: object) -> tuple[Packed, int]:
        current = store.view(view.head.id)
        links = measured_pathloss(snapshots.network(current)[0], samples)
        return with_links(current, links), len(links)

    def change(tx: Transaction) -> str:
        if mark in tx.head.rsrp_uploads:
            return "these samples were taken in before, so nothing changed"
        packed, count = blended((tx.head.uid, tx.head.tables_revision))
        tables.save(tx, packed)
        tx.head.rsrp_uploads = [*tx.head.rsrp_uploads, mark][-REMEMBERED_RSRP_UPLOADS:]
        return f"links updated: {count:,}"

    receipt.note(store.update(view.head.id, change))
