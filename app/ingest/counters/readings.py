"""Counter readings, whatever they came in, as one row for each cell and period."""

from dataclasses import replace

import polars as pl

from app.errors import InputError
from app.ingest.counters.objects import RADIO_PREFIX, SITE_PREFIX, identified
from app.ingest.fields.columns import MEASURES, SCHEMAS, Column, Schema
from app.ingest.fields.headers import match_names
from app.ingest.fields.parsing import require, typed_columns
from app.ingest.fields.times import UTC_TIME
from app.ingest.fields.values import numbers
from app.ingest.files.formats import ROW, Sheet
from app.ingest.options import ReadOptions
from app.ingest.receipt import Receipt, listed

# One value of one counter: as text in `value`, or as a `number`. `time` is the period's start.
READINGS = pl.Schema(
    {
        ROW: pl.UInt32(),
        "time": UTC_TIME,
        "period_s": pl.Float64(),
        "object": pl.String(),
        "suspect": pl.Boolean(),
        "counter": pl.String(),
        "value": pl.String(),
        "number": pl.Float64(),
    }
)
KEY = ("time", "period_s", "cell_id", "site_id", "radio_id")
USUAL_PERIOD_S = 900.0


def table_readings(sheet: Sheet, options: ReadOptions, receipt: Receipt) -> pl.DataFrame:
    """The readings in a long table (a counter a row) or a wide one (a counter a column)."""
    columns = SCHEMAS["counters"].columns
    deferred = [
        replace(c, type="as saved") if c in MEASURES or c.name == "value" else c for c in columns
    ]
    frame = typed_columns(sheet, Schema(tuple(deferred), ()), options, receipt)
    stamp = "end_time" if "end_time" in frame.columns and "time" not in frame.columns else "time"
    site, radio = SITE_PREFIX + pl.col("site_id"), RADIO_PREFIX + pl.col("radio_id")
    if "site_id" in frame.columns:
        radio = pl.coalesce(site + "," + radio, radio)
    names = {"cell_id": pl.col("cell_id"), "radio_id": radio, "site_id": site}
    objects = [name for column, name in names.items() if column in frame.columns]
    frame = frame.with_columns(cell_id=pl.coalesce(objects)) if objects else frame
    long_form = "counter" in frame.columns
    require(frame, [stamp, "cell_id", *["counter"] * long_form], sheet, receipt)
    if long_form and "value" not in frame.columns:
        require(frame, ["value"], sheet, receipt)
    frame = frame.with_columns(period_s=_periods(frame, stamp, receipt))
    if stamp == "end_time":
        length = pl.duration(seconds=pl.col("period_s").fill_null(USUAL_PERIOD_S))
        frame = frame.with_columns(time=pl.col(stamp) - length)
    suspect = pl.col("suspect") if "suspect" in frame.columns else pl.lit(False)
    frame = frame.with_columns(object="cell_id", suspect=suspect.fill_null(False))
    counters = (
        {"value": pl.col("counter")}
        if long_form
        else {c.name: pl.lit(receipt.used[c.name]) for c in MEASURES if c.name in receipt.used}
    )
    parts = [pl.DataFrame(schema=READINGS)]
    for name, counter in counters.items():
        values = {"value": pl.lit(None, pl.String), "number": pl.lit(None, pl.Float64)}
        if frame[name].dtype.is_numeric():
            values["number"] = pl.col(name).cast(pl.Float64)
        else:
            values["value"] = pl.col(name).cast(pl.String)
        parts.append(frame.with_columns(counter=counter, **values).select(READINGS.names()))
    return pl.concat(parts)


def _periods(frame: pl.DataFrame, stamp: str, receipt: Receipt) -> pl.Expr:
    """Each row's period: as stated, or from its two ends, or the shortest step of any object."""
    stated = [pl.col("period_s")] if "period_s" in frame.columns else []
    if {"time", "end_time"} <= {*frame.columns}:
        length = (pl.col("end_time") - pl.col("time")).dt.total_seconds()
        stated.append(pl.when(length > 0).then(length))
    step = pl.col(stamp).diff().over("cell_id").dt.total_seconds()
    steps = frame.sort(stamp).select(step).to_series()
    shortest_s = steps.filter(steps > 0).min()
    if shortest_s and not stated:
        receipt.note(f"states no period, so its shortest step was taken: {shortest_s!s} s")
    return pl.coalesce(*stated, pl.lit(shortest_s, pl.Float64)).cast(pl.Float64)


def canonical_counters(
    readings: pl.DataFrame,
    cells: pl.DataFrame | None,
    options: ReadOptions,
    receipt: Receipt,
    decimal: str | None = ".",
) -> pl.DataFrame:
    """`time` (the period's start), `period_s`, `cell_id`, `site_id`, `radio_id` and the quantities.

    They are `traffic_kbps`, `prb_load` (0 to 1), `user_rate_kbps` and `power_w`, null where
    missing. A row with no `cell_id` holds the power of a radio, or else of a whole site.
    """
    if cells is None:
        raise InputError("needs the network's cells first")
    names = readings["counter"].unique(maintain_order=True).to_list()
    matches = match_names(names, MEASURES, options)
    found = {name: names[match.index] for name, match in matches.items()}
    receipt.used |= found
    receipt.ignored += [name for name in names if name not in found.values()]
    if not matches:
        raise InputError(
            f"has no traffic, PRB or power counter that is known, only {listed(receipt.ignored)}: "
            "map one in `columns`"
        )
    for name in {column.name for column in MEASURES} & {*options.columns} - {*matches}:
        receipt.note(f"has no counter {options.columns[name]!r}")
    readings = identified(
        readings.filter(pl.col("counter").is_in([*found.values()])), cells, options, receipt
    )
    parts = []
    for name, match in matches.items():
        part = readings.filter(pl.col("counter") == found[name])
        if name not in ("power_w", "energy_kwh"):
            receipt.skip(
                "values that only a cell can have, given for a site", part["cell_id"].null_count()
            )
            part = part.drop_nulls("cell_id")
        if name in ("volume_mbit", "energy_kwh") and part["period_s"].has_nulls():
            cause = "needs the period's length: add a period_s column, or set it in `defaults`"
            raise InputError(cause, column=found[name])
        value = _measure(part, match.column, match.unit, decimal, options, receipt)
        parts.append(part.select(ROW, *KEY, value.alias(name)))
    measures = _merged(pl.concat(parts, how="diagonal"))
    absent = [pl.lit(None, pl.Float64).alias(c.name) for c in MEASURES if c.name not in matches]
    period_s, available = pl.col("period_s"), pl.col("prb_available")
    used_share = (pl.col("prb_used") / pl.when(available > 0).then(available)).clip(0, 1)
    counters = measures.with_columns(absent).select(
        ROW,
        "time",
        period_s.fill_null(USUAL_PERIOD_S),
        "cell_id",
        "site_id",
        traffic_kbps=pl.coalesce(pl.col("volume_mbit") * 1e3 / period_s, "traffic_kbps"),
        prb_load=pl.coalesce("prb_load", used_share),
        power_w=pl.coalesce("power_w", pl.col("energy_kwh") * 3.6e6 / period_s),
        user_rate_kbps="user_rate_kbps",
        radio_id="radio_id",
    )
    if counters.is_empty():
        raise InputError(f"has no usable value: {'; '.join(receipt.remarks())}")
    return counters


def merge_counters(*tables: pl.DataFrame) -> pl.DataFrame:
    """One row for each object, start and length, in order. A later value replaces an earlier."""
    return _merged(pl.concat(tables))


def _merged(rows: pl.DataFrame) -> pl.DataFrame:
    last = rows.group_by(KEY).agg(pl.all().last(ignore_nulls=True))
    return last.select(rows.columns).sort(KEY)


def _measure(
    part: pl.DataFrame,
    column: Column,
    unit: str,
    decimal: str | None,
    options: ReadOptions,
    receipt: Receipt,
) -> pl.Series:
    """One counter's values in its own unit, with null for those missing, suspect or impossible."""
    counter, suspect = receipt.used[column.name], part["suspect"]
    written, stored = (part[name].alias(counter).set(suspect, None) for name in ("value", "number"))
    value = numbers(
        written if written.count() else stored, part[ROW], column, unit, decimal, gaps=True
    )
    receipt.skip("values marked suspect", int(suspect.sum()))
    receipt.skip("missing values", value.null_count() - int(suspect.sum()))
    impossible = value < 0
    if column.name == "prb_load":
        if column.name not in options.units and not counter.startswith("RRU."):
            _check_scale(written, value, in_percent=column.units[unit] != 1)
        impossible |= value > 1.5
        value = value.clip(upper_bound=1)
    receipt.skip("impossible values", int(impossible.sum()))
    value = value.set(impossible.fill_null(False), None)
    given = part.filter(value.is_not_null())
    receipt.skip("values replaced by a later one", len(given) - len(given.unique(KEY)))
    return value


def _check_scale(written: pl.Series, share: pl.Series, *, in_percent: bool) -> None:
    """Exports put shares under "%" and percentages under "load", which is a factor of 100."""
    known = share.drop_nulls()
    fractions = known.is_between(0, 0.01, closed="none").any() and (known <= 0.01).all()
    if in_percent and fractions and not written.str.contains("%").any():
        cause = 'is in percent but never above 1: set `units` for prb_load to "%" or "ratio"'
        raise InputError(cause, column=written.name)
    if not in_percent and (known > 1.5).any():
        cause = 'goes above 1, so it is not a share: set `units` for prb_load to "%"'
        raise InputError(cause, column=written.name)
