"""What an inventory sheet leaves implicit: carriers, cell ids and values stated once a site."""

import polars as pl

from app.errors import InputError
from app.ingest.files.formats import ROW
from app.ingest.receipt import Receipt

DEFAULT_BANDWIDTH_MHZ = 20.0


def complete_cells(cells: pl.DataFrame, receipt: Receipt) -> pl.DataFrame:
    if "carrier" not in cells.columns and "frequency_mhz" in cells.columns:
        cells = cells.with_columns(carrier=_carriers(cells))
        receipt.note("carriers were made from the frequencies; channels that touch are one carrier")
    if "cell_id" not in cells.columns and {"site_id", "carrier", "azimuth_deg"} <= {*cells.columns}:
        azimuth = (pl.col("azimuth_deg") % 360).cast(pl.String).str.strip_suffix(".0")
        parts = ["site_id", "carrier", azimuth.fill_null("omni")]
        cells = cells.with_columns(cell_id=pl.concat_str(parts, separator="-"))
        receipt.note("has no cell ids, so they were made as site-carrier-azimuth")
    if {"site_id", "site_static_w"} <= {*cells.columns}:
        stated = pl.col("site_static_w").drop_nulls().first().over("site_id")
        if len(odd := cells.filter(pl.col("site_static_w") != stated)):
            cause = (
                f"differs from an earlier row of site {odd['site_id'][0]!r}: a site has one value"
            )
            raise InputError(cause, row=odd[ROW][0], column="site_static_w")
        cells = cells.with_columns(site_static_w=stated)
    return cells


def _carriers(cells: pl.DataFrame) -> pl.Series:
    """Channels that overlap or touch form a carrier, named after its commonest frequency."""
    width = pl.col("bandwidth_mhz") if "bandwidth_mhz" in cells.columns else pl.lit(None)
    half, centre = width.fill_null(DEFAULT_BANDWIDTH_MHZ) / 2, pl.col("frequency_mhz")
    channels = cells.select(ROW, centre, low=centre - half, high=centre + half).sort("low")
    apart = (pl.col("low") > pl.col("high").cum_max().shift()).fill_null(True)
    named = channels.with_columns(group=apart.cum_sum()).with_columns(
        name=pl.when(centre.is_not_null()).then(centre.drop_nulls().mode().min().over("group"))
    )
    return named.sort(ROW)["name"].cast(pl.String).str.strip_suffix(".0")
