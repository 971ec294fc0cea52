"""Takes out of a sheet the rows that are not data."""

import polars as pl

from app.errors import InputError
from app.ingest.fields import values
from app.ingest.fields.columns import Schema
from app.ingest.fields.headers import missing, position
from app.ingest.files.sheet import ROW, Sheet, is_footer
from app.ingest.options import ReadOptions
from app.ingest.receipt import Receipt

FOOTER_ROWS = 10


def tidy(sheet: Sheet, schema: Schema, options: ReadOptions, receipt: Receipt) -> None:
    """Take out empty rows, a row of units, repeated headers, footers and the rows filtered out."""
    filled = [
        pl.col(name).str.contains(r"\S") if kind == pl.String else pl.col(name).is_not_null()
        for name, kind in sheet.rows.drop(ROW).schema.items()
    ]
    sheet.rows = sheet.rows.filter(pl.any_horizontal(False, *filled))
    if len(sheet.rows) and not sheet.format.startswith(("JSON", "Parquet")):
        _drop_headers(sheet, receipt)
        _take_units(sheet, schema)
        _drop_footers(sheet, receipt)
    rows = sheet.rows
    for name, wanted in options.where.items():
        if not (at := position(name, sheet.header)):
            raise missing(name, sheet.header)
        text = values.texts(rows[str(at[0])].alias(name), rows[ROW]).str.to_lowercase()
        choices = [choice.lower() for choice in ([wanted] if isinstance(wanted, str) else wanted)]
        kept = rows.filter(text.is_in(choices))
        if len(rows) and kept.is_empty():
            raise InputError(f"no row has {wanted!r}, which `where` asks for", column=name)
        receipt.skip("rows that the filter excludes", len(rows) - len(kept))
        rows = kept
    if rows.is_empty():
        raise InputError("has no rows")
    sheet.rows = rows


def _drop_headers(sheet: Sheet, receipt: Receipt) -> None:
    """Exports that were pasted together each have the header."""
    same = [
        pl.col(str(i)) == name
        for i, name in enumerate(sheet.header[:10])
        if name and sheet.rows[str(i)].dtype == pl.String
    ]
    if len(same) > 1:
        kept = sheet.rows.remove(*same)
        receipt.skip("rows that repeat the header", len(sheet.rows) - len(kept))
        sheet.rows = kept


def _take_units(sheet: Sheet, schema: Schema) -> None:
    """A row of units becomes part of the header."""
    top = [str(value or "").strip(" ()[]") for value in next(sheet.rows.drop(ROW).iter_rows(), ())]
    units = [any(column.unit_named(text) for column in schema.columns) for text in top]
    if top and all(u or t in ("", "-", "None") for u, t in zip(units, top, strict=True)):
        sheet.header = [
            f"{name} ({text})" if unit and not name.endswith(")") else name
            for name, text, unit in zip(sheet.header, top, units, strict=True)
        ]
        sheet.rows = sheet.rows[1:]


def _drop_footers(sheet: Sheet, receipt: Receipt) -> None:
    for row, *fields in reversed(sheet.rows[1:].tail(FOOTER_ROWS).rows()):
        if not is_footer(fields, len(sheet.header)):
            return
        receipt.note(f"left out row {row}, a footer: {str(next(filter(None, fields)))[:80]!r}")
        sheet.rows = sheet.rows[:-1]
