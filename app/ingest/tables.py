"""The one reader of tables, for the command line and the service alike."""

from collections.abc import Sequence
from datetime import datetime

import polars as pl

from app.errors import InputError
from app.ingest.counters import performance
from app.ingest.counters.readings import canonical_counters, table_readings
from app.ingest.fields.columns import CELL_ID, LOSS, POINT_ID, SCHEMAS, name_key
from app.ingest.fields.headers import check_options, expected_keys
from app.ingest.fields.parsing import decimal_of, raw_column, require, tidy, typed_columns
from app.ingest.fields.times import iso
from app.ingest.fields.values import refuse, texts, trimmed
from app.ingest.files import formats
from app.ingest.files.formats import ROW, Sheet
from app.ingest.files.text import parse_json, to_utf8
from app.ingest.geometry import PAIRS
from app.ingest.inventory import complete_cells
from app.ingest.limits import unpack
from app.ingest.options import Kind, ReadOptions
from app.ingest.receipt import Receipt
from app.ingest.samples import canonical_samples


def read_table(
    kind: Kind,
    data: bytes,
    source: str,
    options: ReadOptions | None = None,
    *,
    cells: pl.DataFrame | None = None,
    points: pl.DataFrame | None = None,
    latest: datetime | None = None,
) -> pl.DataFrame:
    """`read_with_receipt`, for a caller that wants the table alone."""
    known = {"cells": cells, "points": points}
    return read_with_receipt(kind, data, source, options, latest=latest, **known)[0]


def read_with_receipt(
    kind: Kind,
    data: bytes,
    source: str,
    options: ReadOptions | None = None,
    *,
    cells: pl.DataFrame | None = None,
    points: pl.DataFrame | None = None,
    latest: datetime | None = None,
) -> tuple[pl.DataFrame, Receipt]:
    """A file as a checked table with Celltide's names and units, ids as text and times in UTC.

    Args:
        data: The file, in any of the formats; the content tells which.
        source: What errors call the file.
        cells, points: The network's tables. Measurements are checked against those given.
        latest: Times after this are refused.

    Raises:
        InputError: With the row, the column and the cause.
    """
    options, receipt = options or ReadOptions(), Receipt(source=source)
    try:
        check_options(SCHEMAS[kind].columns, options)
        opened = _open(kind, unpack(data), options, receipt)
        if isinstance(opened, pl.DataFrame):
            frame = canonical_counters(opened, cells, options, receipt)
        else:
            receipt.format = opened.format
            tidy(opened, SCHEMAS[kind], options, receipt)
            frame = _canonical(kind, opened, options, receipt, cells, points)
        if latest is not None and "time" in frame.columns:
            future = f"is in the future: the latest time allowed is {iso(latest)}"
            refuse(frame["time"] > latest, frame["time"], frame[ROW], future)
    except InputError as error:
        raise error.located(source) from None
    receipt.rows = len(frame)
    return frame.drop(ROW), receipt


def _open(kind: Kind, data: bytes, options: ReadOptions, receipt: Receipt) -> Sheet | pl.DataFrame:
    """A table as a sheet, or a performance file as its readings."""
    expected = expected_keys(SCHEMAS[kind].columns, options)

    def score(names: Sequence[str]) -> int:
        return len(expected.intersection(map(name_key, names)))

    if data.startswith(formats.PARQUET_MARK):
        return formats.open_parquet(data)
    if data.startswith(formats.WORKBOOK_MARK):
        return formats.open_workbook(data, score, options.sheet, kind, receipt)
    utf8 = to_utf8(data, options.encoding or performance.declared_encoding(data), receipt)
    if not (first := utf8[:10_000].lstrip()[:1]):
        raise InputError("is empty")
    if first == b"<":
        if kind != "counters":
            raise InputError("is XML or HTML: use CSV, TSV, XLSX, Parquet or JSON")
        return performance.read_xml(utf8, options, receipt)
    if first not in b"[{":
        return formats.open_csv(utf8, score)
    document = parse_json(utf8)
    if kind == "counters" and (events := performance.ves_events(document)):
        return performance.read_ves(events, options, receipt)
    return formats.open_records(document)


def _canonical(
    kind: Kind,
    sheet: Sheet,
    options: ReadOptions,
    receipt: Receipt,
    cells: pl.DataFrame | None,
    points: pl.DataFrame | None,
) -> pl.DataFrame:
    if kind == "counters":
        readings = table_readings(sheet, options, receipt)
        return canonical_counters(readings, cells, options, receipt, decimal_of(sheet, options))
    schema = SCHEMAS[kind]
    if kind == "pathloss":
        sheet = _from_matrix(sheet, options, cells, points) or sheet
        receipt.format = sheet.format
    frame = typed_columns(sheet, schema, options, receipt, gaps=kind == "rsrp")
    if kind == "cells":
        frame = complete_cells(frame, receipt)
    require(frame, [*schema.required, *({"time"} & {*frame.columns})], sheet, receipt)
    for pair in PAIRS:
        if len({*pair} & {*frame.columns}) == 1:
            require(frame, sorted({*pair} - {*frame.columns}), sheet, receipt)
    if kind == "rsrp":
        if "rsrp_dbm" not in frame.columns:
            require(frame, ["rsrp_dbm"], sheet, receipt)
        return canonical_samples(frame, options, receipt, cells, points)
    frame = _without_repeats(frame, [n for n in schema.key if n in frame.columns], options, receipt)
    for name, known in (("cell", cells), ("point", points)):
        if known is not None and kind != f"{name}s" and (column := f"{name}_id") in frame.columns:
            unknown = ~frame[column].is_in(known[column].implode())
            refuse(unknown, frame[column], frame[ROW], f"is not in the {name}s table")
    return frame.select(ROW, *(c.name for c in schema.columns if c.name in frame.columns))


def _without_repeats(
    frame: pl.DataFrame, key: list[str], options: ReadOptions, receipt: Receipt
) -> pl.DataFrame:
    if frame.select(key).hash_rows().n_unique() == len(frame):  # far quicker than the rows
        return frame
    first = frame.select(pl.struct(key).is_first_distinct()).to_series()
    if options.repeats == "refuse" and not first.all():
        again = frame.filter(~first).head(1)
        named = " with ".join(f"{name} {str(again[name][0])!r}" for name in key)
        earlier = frame.join(again, key, "semi")[ROW].min()
        fix = 'remove one, or set `repeats` to "first"'
        raise InputError(f"{named} is already in row {earlier!s}: {fix}", row=again[ROW][0])
    receipt.skip("rows that repeat an earlier one", int((~first).sum()))
    return frame.filter(first)


def _from_matrix(
    sheet: Sheet, options: ReadOptions, cells: pl.DataFrame | None, points: pl.DataFrame | None
) -> Sheet | None:
    """A matrix of path loss, with cells down or across, as one row a link. None if not a matrix."""
    corner, *across = map(name_key, sheet.header)
    if (
        not across
        or options.columns
        or expected_keys([CELL_ID, POINT_ID, LOSS], options) & {*across}
    ):
        return None
    names = texts(pl.Series("header", sheet.header[1:]), pl.Series([0] * len(across)))
    cells_across, points_across = (
        table is not None and names.is_in(table[column].implode()).any()
        for table, column in ((cells, "cell_id"), (points, "point_id"))
    )
    if cells is not None and points is not None and not (cells_across or points_across):
        return None
    if corner in CELL_ID.spellings or corner in POINT_ID.spellings:
        cells_down = corner in CELL_ID.spellings
    elif cells_across != points_across:
        cells_down = points_across
    elif cells_across:
        raise InputError("is a matrix that reads both ways: put cell_id or point_id in its corner")
    else:
        return None
    down, losses = raw_column(sheet, 0), [raw_column(sheet, i + 1) for i in range(len(names))]
    as_text = any(not column.dtype.is_numeric() and column.count() for column in losses)
    losses = [
        trimmed(column) if as_text else column.cast(pl.Float64, strict=False) for column in losses
    ]
    parts = [
        pl.DataFrame({ROW: sheet.rows[ROW], "0": down, "1": name, "2": column}).drop_nulls("2")
        for name, column in zip(names.fill_null(""), losses, strict=True)
    ]
    header = ["cell_id", "point_id"] if cells_down else ["point_id", "cell_id"]
    if (links := pl.concat(parts)).is_empty():
        raise InputError("is a matrix with no values")
    return Sheet(f"{sheet.format}, as a matrix", [*header, "loss_db"], links, sheet.decimal)
