"""From a sheet as it was saved to typed columns under Celltide's names."""

import re

import polars as pl

from app.errors import InputError
from app.ingest.fields import values
from app.ingest.fields.columns import Column, Schema, name_key
from app.ingest.fields.headers import Match, match_names, missing
from app.ingest.fields.times import times
from app.ingest.files.formats import ROW, Sheet
from app.ingest.options import ReadOptions
from app.ingest.receipt import Receipt

TOTAL = re.compile(r"\s*(grand )?(totals?|sum):?\s*", re.IGNORECASE)


def tidy(sheet: Sheet, schema: Schema, options: ReadOptions, receipt: Receipt) -> None:
    """Take out empty rows, a row of units, a last row of totals and the rows filtered out."""
    rows = sheet.rows
    filled = [
        pl.col(name).str.contains(r"\S") if kind == pl.String else pl.col(name).is_not_null()
        for name, kind in rows.drop(ROW).schema.items()
    ]
    rows = rows.filter(pl.any_horizontal(False, *filled))
    if len(rows) and not sheet.format.startswith(("JSON", "Parquet")):
        top = [str(value or "").strip(" ()[]") for value in rows.drop(ROW).row(0)]
        units = [any(column.unit_named(text) for column in schema.columns) for text in top]
        if all(u or t in ("", "-") for u, t in zip(units, top, strict=True)):
            sheet.header = [
                f"{name} ({text})" if unit and not name.endswith(")") else name
                for name, text, unit in zip(sheet.header, top, units, strict=True)
            ]
            rows = rows[1:]
        if len(rows) > 1 and TOTAL.fullmatch(str(next(filter(None, rows.drop(ROW).row(-1)), ""))):
            rows = rows[:-1]
            receipt.skip("row of totals", 1)
    keys = [name_key(name) for name in sheet.header]
    for name, wanted in options.where.items():
        if name_key(name) not in keys:
            raise missing(name, sheet.header)
        text = values.texts(
            rows[str(keys.index(name_key(name)))].alias(name), rows[ROW]
        ).str.to_lowercase()
        choices = [choice.lower() for choice in ([wanted] if isinstance(wanted, str) else wanted)]
        kept = rows.filter(text.is_in(choices))
        if len(rows) and kept.is_empty():
            raise InputError(f"no row has {wanted!r}, which `where` asks for", column=name)
        receipt.skip("rows that the filter excludes", len(rows) - len(kept))
        rows = kept
    if rows.is_empty():
        raise InputError("has no rows")
    sheet.rows = rows


def raw_column(sheet: Sheet, index: int) -> pl.Series:
    """A column as it was saved, under the file's own name."""
    raw = sheet.rows[str(index)].alias(sheet.header[index])
    if raw.dtype.is_nested() or raw.dtype in (pl.Binary, pl.Object, pl.Duration):
        raise InputError("must hold one plain value in each row", column=raw.name)
    return raw


def decimal_of(sheet: Sheet, options: ReadOptions) -> str | None:
    """The sheet's decimal mark, if anything tells it."""
    if options.decimal or sheet.decimal:
        return options.decimal or sheet.decimal
    numeric = r"^\W?[\d\s.,]+(\s?[^\d.,]{1,6})?$"
    sample = sheet.rows.gather_every(1 + len(sheet.rows) // 50_000).drop(ROW)
    return values.decimal_mark(
        [c.filter(c.str.contains(numeric)) for c in sample if c.dtype == pl.String]
    )


def typed_columns(
    sheet: Sheet, schema: Schema, options: ReadOptions, receipt: Receipt, *, gaps: bool = False
) -> pl.DataFrame:
    """The columns of `schema` that the sheet or the defaults supply, and `ROW`."""
    matches = match_names(sheet.header, schema.columns, options)
    long_form = "counter" in matches  # then the map may name counters rather than columns
    for name, header in options.columns.items():
        if name not in matches and not long_form:
            raise missing(header, sheet.header)
    receipt.used = {name: sheet.header[match.index] for name, match in matches.items()}
    heeded = {"", *map(name_key, [*receipt.used.values(), *options.where])}
    receipt.ignored = [name for name in sheet.header if name_key(name) not in heeded]
    raw = {name: raw_column(sheet, match.index) for name, match in matches.items()}
    if (date := raw.pop("date", None)) is not None:
        matches["time"] = Match(schema["time"], 0, "")
        raw["time"] = _dated(date, raw.get("time"))
    rows, decimal = sheet.rows[ROW], decimal_of(sheet, options)

    def parse(written: pl.Series, column: Column, unit: str, mark: str | None) -> pl.Series:
        at = rows if written.name != "defaults" else pl.Series([0])
        if column.type == "as saved":
            return written
        if column.type == "text":
            return values.texts(written, at)
        if column.type == "flag":
            return values.flags(written, at)
        if column.type == "time":
            return times(written, at, options, receipt)
        return values.numbers(written, at, column, unit, mark, gaps=gaps)

    typed = {ROW: rows}
    for column in schema.columns:
        name = column.name
        if name in raw:
            typed[name] = parse(raw[name], column, matches[name].unit, decimal)
        if name in options.defaults:
            default = parse(pl.Series("defaults", [options.defaults[name]]), column, "", ".")
            default = default.new_from_index(0, len(rows))
            typed[name] = typed[name].fill_null(default) if name in typed else default
    return pl.DataFrame(typed)


def _dated(date: pl.Series, clock: pl.Series | None) -> pl.Series:
    """A date and a time of day as one text. Workbooks give each of them a dummy for the other."""
    if clock is None:
        return date
    day = values.trimmed(date).str.replace(r" 00:00:00$", "")
    time = values.trimmed(clock).str.replace(r"^1899-12-3\d ", "")
    joined = (day + " " + time).zip_with(time.str.contains(r"^\d\d?:").fill_null(False), time)
    return joined.alias(clock.name)


def require(frame: pl.DataFrame, names: list[str], sheet: Sheet, receipt: Receipt) -> None:
    """Refuse a table that lacks one of these columns, or a value in one."""
    for name in names:
        if name not in frame.columns:
            raise missing(name, sheet.header)
        column = frame[name].alias(receipt.used.get(name, name))
        values.refuse(column.is_null(), column, frame[ROW], "is empty")
