"""PRB counters, which often are not what their names say."""

import polars as pl

from app.errors import InputError
from app.ingest.receipt import Receipt, isolated

OVERSHOOT = 1.02  # rounding may put a full cell this far above its limit


def impossible_loads(
    share: pl.Series, written: pl.Series, in_percent: bool, stated: bool, receipt: Receipt
) -> pl.Series:
    """Exports put shares under "%", percentages under "load", and counts of PRBs under both."""
    known, name = share.drop_nulls(), written.name
    fractions = known.is_between(0, 0.01, closed="none").any() and (known <= 0.01).all()
    if in_percent and fractions and not stated and not written.str.contains("%").any():
        cause = 'is in percent but never above 1: set `units` for prb_load to "%" or "ratio"'
        if not name.startswith("RRU."):
            raise InputError(cause, column=name)
        receipt.warn(f"{name!r} {cause}")
    if not in_percent and not stated and (known > 1.5).any():
        cause = 'goes above 1, so it is not a share: set `units` for prb_load to "%"'
        raise InputError(cause, column=name)
    over = int((known > OVERSHOOT).sum())
    if in_percent and over and not isolated(over, len(known)):
        fix = "if it is a count of PRBs, map it to prb_used or prb_available in `columns`"
        receipt.warn(f"{name!r} is often above 100 %, so it was left out: {fix}")
        return share.is_not_null()
    return share > 1.5


def load(measures: pl.DataFrame, receipt: Receipt) -> pl.Series:
    """The stated load, or else the used PRBs over the available ones."""
    used, available = pl.col("prb_used"), pl.col("prb_available")
    counts = measures.filter(pl.col("prb_load").is_null()).drop_nulls(["prb_used", "prb_available"])
    names = " and ".join(
        repr(receipt.used.get(name, name)) for name in ("prb_used", "prb_available")
    )
    total = used + available
    spreads = counts.group_by("cell_id").agg(
        total=total.max() - total.min(), available=available.max() - available.min()
    )
    varying = spreads.filter(pl.col("available") > 2)
    share = used / pl.when(available > 0).then(available)
    if len(varying) and (varying["total"] <= 1).all():
        receipt.warn(f"{names} add up to a constant, so the second was read as the free PRBs")
        share = used / pl.when(total > 0).then(total)
    elif over := len(counts.filter(used > OVERSHOOT * available)):
        receipt.warn(f"{names}: more PRBs are used than available in {over:,} rows")
        if not isolated(over, len(counts)):
            receipt.warn(f"{names} were left out: they must both be means, or both be sums")
            share = pl.lit(None, pl.Float64)
    if measures["prb_used"].count() and not (len(counts) or measures["prb_load"].count()):
        receipt.note("used PRBs give no load without prb_available, which `defaults` can set")
    return measures.select(pl.coalesce("prb_load", share).clip(upper_bound=1)).to_series()
