"""CSV, workbooks, Parquet and JSON, each opened as a header and the rows below it."""

import csv
import io
import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import Any

import fastexcel
import polars as pl

from app.errors import InputError
from app.ingest.limits import MAX_DOCUMENT_BYTES, MAX_ROWS, check_shape, check_size
from app.ingest.receipt import Receipt, listed

logging.getLogger("fastexcel").setLevel(logging.ERROR)  # it warns of every empty column

ROW = "row"
HEADER_SEARCH_ROWS = 50
SEPARATORS = {",": "CSV", ";": "CSV with semicolons", "\t": "TSV", "|": "CSV with bars"}
WORKBOOK_MARK = b"PK\x03\x04"
DAMAGED_WORKBOOK = (
    fastexcel.FastExcelError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    RuntimeError,
    ValueError,
)
PARQUET_MARK = b"PAR1"
# How many of a row's values are names that the table is expected to have.
Score = Callable[[Sequence[str]], int]


@dataclass
class Sheet:
    """Rows as saved. The column under `header[i]` is named `str(i)`, and `ROW` numbers them.

    Attributes:
        decimal: The decimal mark, if the format implies one.
    """

    format: str
    header: list[str]
    rows: pl.DataFrame
    decimal: str | None


def _sheet(
    format: str,
    header: Sequence[str | None],
    rows: pl.DataFrame,
    first: int,
    decimal: str | None = ".",
) -> Sheet:
    rows.columns = [str(i) for i in range(rows.width)]
    names = [" ".join((name or "").split()) for name in header]
    return Sheet(format, names, rows.with_row_index(ROW, first), decimal)


def _header(rows: Sequence[Sequence[str | None]], score: Score) -> tuple[int, int]:
    """The score and index of the row most like a header; failing that, of the first full row."""
    ranks = [(score([v or "" for v in row]), min(sum(map(bool, row)), 2)) for row in rows]
    best = max(ranks, default=None)
    return (best[0], ranks.index(best)) if best else (0, 0)


def open_csv(utf8: bytes, score: Score) -> Sheet:
    if b"\r" in utf8:
        utf8 = utf8.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    check_size(utf8.count(b"\n"), MAX_ROWS, "rows")
    lines = [line.decode() for line in islice(io.BytesIO(utf8), HEADER_SEARCH_ROWS)]
    try:
        tops = {mark: [_fields(line, mark) for line in lines] for mark in SEPARATORS}
        found = {mark: _header(top, score) for mark, top in tops.items()}
        mark = max(tops, key=lambda m: (found[m][0], len(tops[m][found[m][1]])))
        at = found[mark][1]
        header, body = tops[mark][at], utf8[len("".join(lines[: at + 1]).encode()) :]
        check_shape(body.count(b"\n"), len(header))
        rows = _csv_rows(body, mark, len(header), at + 2)
    except csv.Error as error:
        raise InputError(f"is not valid CSV: {error}") from None
    return _sheet(SEPARATORS[mark], header, rows, at + 2, "." if mark == "," else None)


def _fields(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _csv_rows(body: bytes, separator: str, width: int, first: int) -> pl.DataFrame:
    schema = {str(i): pl.String for i in range(width)}
    # Regular text, which may be huge, takes the quick way. The other finds the row that is wrong.
    body = body.rstrip(b"\n") if body.endswith(b"\n\n") else body
    lines = body.count(b"\n") + (not body.endswith(b"\n"))
    if body.count(separator.encode()) == lines * (width - 1) and b' "' not in body:
        with suppress(pl.exceptions.PolarsError):
            rows = pl.read_csv(body, has_header=False, separator=separator, schema=schema)
            quoted = b'"' in body and any(
                c.str.contains(separator, literal=True).any() for c in rows
            )
            if len(rows) == lines and not quoted:
                return rows
    body = re.sub(rb'" +\n', b'"\n', body)  # spaces after a line's last quote are no error
    text = io.TextIOWrapper(io.BytesIO(body), "utf-8", newline="")
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
    batches, batch, row = [], [], first - 1
    try:
        for row, fields in enumerate(reader, first):
            if len(fields) != width:
                blank = not "".join(fields).strip() or fields[0].startswith("#")
                if not blank and (len(fields) < width or "".join(fields[width:]).strip()):
                    cause = f"has {len(fields)} values, but the header has {width}"
                    raise InputError(cause, row=row)
                fields = [""] * width if blank else fields[:width]
            batch.append(fields)
            if len(batch) == 100_000:
                batches.append(pl.DataFrame(batch, schema, orient="row"))
                batch = []
    except csv.Error as error:
        raise InputError(f"has a misplaced or unclosed quote ({error})", row=row + 1) from None
    return pl.concat([*batches, pl.DataFrame(batch, schema, orient="row")])


def open_workbook(
    data: bytes, score: Score, wanted: str | None, kind: str, receipt: Receipt
) -> Sheet:
    """The sheet that is wanted, or named after `kind`, or has the most of the expected columns."""
    try:
        _survey_workbook(data, receipt)
        book = fastexcel.read_excel(data)
        if wanted is not None and wanted not in book.sheet_names:
            raise InputError(f"has no sheet {wanted!r}, only {listed(book.sheet_names)}")
        named = [wanted] if wanted else [n for n in book.sheet_names if n.casefold() == kind]
        grids = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for name in named or book.sheet_names
        }
        tops = {name: grid.head(HEADER_SEARCH_ROWS).rows() for name, grid in grids.items()}
        if not (found := {name: _header(top, score) for name, top in tops.items() if top}):
            raise InputError("is empty")
        name, *rivals = [name for name in found if found[name][0] == max(found.values())[0]]
        if rivals and found[name][0]:
            raise InputError(
                f"has such a table on the sheets {listed([name, *rivals])}: set `sheet`"
            )
        at = found[name][1]
        rows = grids[name][at + 1 :]
        if len(rows):  # Numbers that are stored as numbers have no decimal mark to be in doubt.
            stored = book.load_sheet(
                name, header_row=None, skip_rows=at + 1, schema_sample_rows=None
            )
            numeric = [column for column in stored.to_polars() if column.dtype.is_numeric()]
            rows = rows.with_columns(c for c in numeric if c.count() == rows[c.name].count())
    except InputError:
        raise
    except DAMAGED_WORKBOOK as error:
        raise InputError(f"is not a readable XLSX workbook: {str(error)[:100]}") from None
    return _sheet(f"XLSX, sheet {name!r}", tops[name][at], rows, at + 2, decimal=None)


def _survey_workbook(data: bytes, receipt: Receipt) -> None:
    """Check sizes before loading, since a sheet is loaded as the rectangle around its values."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(part.file_size for part in archive.infolist())
        check_size(size, MAX_DOCUMENT_BYTES, "bytes once unpacked")
        for part in archive.namelist():
            if part.endswith((".bin", "content.xml")) and "printerSettings" not in part:
                raise InputError("is not a plain workbook: save it as XLSX")
            xml = archive.read(part) if part.endswith(".xml") else b""
            rows = columns = 0
            for cell in re.finditer(rb'c r="([A-Z]{1,3})(\d{1,9})"([^>]*)(?<!/)>', xml):
                rows = max(rows, int(cell[2]))
                columns = max(columns, reduce(lambda n, letter: 26 * n + letter - 64, cell[1], 0))
                if b't="e"' in cell[3]:
                    receipt.skip("spreadsheet errors such as #N/A, which count as empty", 1)
            check_shape(rows, columns)


def open_parquet(data: bytes) -> Sheet:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        check_shape(scan.select(pl.len()).collect().item(), len(scan.collect_schema()))
        rows = scan.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"is a damaged Parquet file: {error}") from None
    return _sheet("Parquet", rows.columns, rows, 1)


def open_records(document: Any) -> Sheet:
    """A JSON array of objects, one a row."""
    records = [document] if isinstance(document, dict) else document
    if not isinstance(records, list):
        raise InputError("must be a JSON array of rows")
    for row, record in enumerate(records, 1):
        if not isinstance(record, dict):
            raise InputError("must be an object of column names and values", row=row)
    header = list(dict.fromkeys(name for record in records for name in record))
    check_shape(len(records), len(header))
    try:
        columns = [_json_column(str(i), [r.get(n) for r in records]) for i, n in enumerate(header)]
    except UnicodeError:
        raise InputError("has a \\u escape that is not a character") from None
    return _sheet("JSON", header, pl.DataFrame(columns), 1)


def _json_column(name: str, values: list[Any]) -> pl.Series:
    if any(isinstance(value, list | dict) for value in values):
        return pl.Series(name, [[]] * len(values), pl.List(pl.String))  # refused if it is used
    return pl.Series(name, [None if value is None else str(value) for value in values], pl.String)
