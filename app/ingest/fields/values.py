"""Ids, numbers and flags, from the ways in which people write them."""

import re

import polars as pl

from app.errors import InputError
from app.ingest.fields.columns import Column
from app.ingest.limits import MAX_ID_LENGTH

# What exports write where a measurement is missing.
ABSENT = ("nil", "null", "none", "nan", "na", "n/a", "#n/a", "#div/0!", "-", "--", "/0")
FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "x"), True)
FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0"), False)
PADDING = " \t\n\0\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"
EMISSION_MHZ = {"K": 1e-3, "M": 1.0, "G": 1e3}


def refuse(bad: pl.Series, values: pl.Series, rows: pl.Series, cause: str) -> None:
    """Raise for the first of `values` that is `bad`. The series' name is the column's."""
    if len(at := bad.arg_true()):
        value, more = values[at[0]], f" ({len(at):,} rows are like this)" * (len(at) > 1)
        shown = "" if value is None else f"{str(value)[:80]!r} "
        raise InputError(f"{shown}{cause}{more}", row=rows[at[0]], column=values.name)


def trimmed(values: pl.Series) -> pl.Series:
    """Text without padding, and null where nothing is left."""
    return values.cast(pl.String).str.strip_chars(PADDING).replace("", None)


def texts(values: pl.Series, rows: pl.Series) -> pl.Series:
    """Ids. Accents are composed, so that one name typed on two systems is one id."""
    if values.dtype.is_float():
        values = values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    values = trimmed(values)
    size = values.str.len_bytes()
    refuse(size > MAX_ID_LENGTH, values, rows, f"is longer than {MAX_ID_LENGTH} bytes")
    return values if (size == values.str.len_chars()).all() else values.str.normalize("NFC")


def flags(values: pl.Series, rows: pl.Series) -> pl.Series:
    words = trimmed(values).str.normalize("NFKC").str.to_lowercase()
    parsed = words.replace_strict(FLAGS, default=None, return_dtype=pl.Boolean)
    refuse(parsed.is_null() & words.is_not_null(), values, rows, "is neither true nor false")
    return parsed


def decimal_mark(columns: list[pl.Series]) -> str | None:
    """The mark that the numbers of a file prove it uses, if they prove just one."""
    proofs = {
        mark: rf"\d[{mark}](\d{{1,2}}|\d{{4,}})($|[^\d.,])|^\D?(0|\d{{4,}})[{mark}]\d"
        rf"|\d[{other}\s]\d{{3}}[{mark}]\d|\d[{other}]\d{{3}}[{other}]\d{{3}}"
        for mark, other in (".,", ",.")
    }
    proven = [m for m, proof in proofs.items() if any(c.str.contains(proof).any() for c in columns)]
    return proven[0] if len(proven) == 1 else None


def numbers(
    values: pl.Series,
    rows: pl.Series,
    column: Column,
    unit: str,
    decimal: str | None,
    *,
    gaps: bool = False,
) -> pl.Series:
    """Finite numbers in the column's own unit and range, with null for a blank.

    Args:
        unit: The unit of values that do not have one typed beside them.
        decimal: The decimal mark, or None if the file does not show it.
        gaps: Whether a word such as NIL also counts as a blank.
    """
    if values.dtype.is_numeric():
        result = column.convert(values.cast(pl.Float64), unit)
    else:
        values = trimmed(values)
        plain = values.cast(pl.Float64, strict=False)
        if decimal == "." and plain.null_count() == values.null_count():
            result = column.convert(plain, unit)
        else:
            if gaps:
                values = values.set(values.str.to_lowercase().is_in(ABSENT).fill_null(False), None)
            result = _written_numbers(values, rows, column, unit, decimal)
    if gaps:
        result = result.fill_nan(None)
    refuse(~result.is_finite(), values, rows, "is not a finite number")
    own = next(iter(column.units), "").replace("ratio", "")
    refuse(result < column.low, values, rows, f"is below {column.low:g} {own}".strip())
    refuse(result > column.high, values, rows, f"is above {column.high:g} {own}".strip())
    return result


def _written_numbers(
    values: pl.Series, rows: pl.Series, column: Column, unit: str, decimal: str | None
) -> pl.Series:
    text = values.str.normalize("NFKC").str.replace("\N{MINUS SIGN}", "-")
    if decimal is None:
        unsure = text.str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}($|[^\d.,eE])")
        refuse(unsure, values, rows, "may have a decimal or a thousands mark: set `decimal`")
        text, decimal = text.str.replace(",", "."), "."
    group = "[" + ".,".replace(decimal, "") + " ']"
    digits = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d*)(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?"
    parts = text.str.extract_groups(rf"^(?<number>[+-]?{digits}) ?(?<unit>\D*)$").struct.unnest()
    number = parts["number"].str.replace_all(group, "").str.replace(",", ".")
    plain = number.cast(pl.Float64, strict=False)
    result = column.convert(plain, unit)
    for typed in parts["unit"].drop_nulls().unique(maintain_order=True).head(20):
        if typed and (known := column.unit_named(typed)):
            here = (parts["unit"] == typed).fill_null(False)
            result = column.convert(plain, known).zip_with(here, result)
            parts = parts.with_columns(parts["unit"].set(here, ""))
    result = result.set((parts["unit"] != "").fill_null(True), None)
    if column.name == "bandwidth_mhz":
        result = result.fill_null(pl.Series([_emission_mhz(v) for v in text], dtype=pl.Float64))
    mark = f" with {decimal!r} as its decimal mark" * bool(text.str.contains(",").any())
    refuse(result.is_null() & values.is_not_null(), values, rows, f"is not a number{mark}")
    return result


def _emission_mhz(text: str | None) -> float | None:
    """The bandwidth in an ITU emission designator: 5M00G7W is 5 MHz."""
    if found := re.fullmatch(
        r"(?=.{4}[A-Z])(\d{1,3})([KMG])(\d{0,2})[A-Z][\dX][A-Z]\S*", text or ""
    ):
        return float(f"{found[1]}.{found[3]}") * EMISSION_MHZ[found[2]]
    return None
