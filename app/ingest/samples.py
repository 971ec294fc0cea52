"""RSRP samples, each at its nearest point. Field data is ragged, so odd ones are left out."""

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from app.errors import InputError
from app.ingest.files.formats import ROW
from app.ingest.geometry import PAIRS, Map
from app.ingest.options import ReadOptions
from app.ingest.receipt import Receipt

RSRP_RANGE_DBM = (-156, -25)


def canonical_samples(
    samples: pl.DataFrame,
    options: ReadOptions,
    receipt: Receipt,
    cells: pl.DataFrame | None,
    points: pl.DataFrame | None,
) -> pl.DataFrame:
    """The usable samples. Only those with a `report_id` may lack a `point_id`.

    The option `indoor_loss_db` is taken off the samples at a point, and kept as `added_loss_db`.
    """
    if cells is None or points is None:
        raise InputError("needs the network's cells and points first")
    reported = pl.col("report_id").is_not_null() if "report_id" in samples.columns else False

    def keep(good: pl.Expr, reason: str) -> pl.DataFrame:
        kept = samples.filter(good)
        if kept.is_empty():
            raise InputError(f"has only {reason}")
        receipt.skip(reason, len(samples) - len(kept))
        return kept

    low, high = RSRP_RANGE_DBM
    plausible = pl.col("rsrp_dbm").is_between(low, high)
    samples = keep(plausible, f"samples with no RSRP from {low} to {high} dBm")
    samples = keep(pl.col("cell_id").is_in(cells["cell_id"].implode()), "samples of unknown cells")
    at_point = pl.col("point_id").is_not_null()
    if "point_id" in samples.columns:
        known = pl.col("point_id").is_in(points["point_id"].implode())
        samples = keep(known | (reported & ~at_point), "samples at unknown points")
    else:
        given = [name for pair in PAIRS for name in pair if name in samples.columns]
        placed = pl.all_horizontal(pl.col(ROW, *given).is_not_null(), bool(given))
        samples = keep(placed | reported, "samples with no position")
        nearest = _nearest(samples.filter(placed), points, options.max_distance_m)
        samples = samples.with_columns(point_id=pl.lit(None, pl.String))
        rows = samples.select(pl.arg_where(placed)).to_series()
        samples = samples.with_columns(samples["point_id"].scatter(rows, nearest))
        reason = f"samples more than {options.max_distance_m:g} m from every point"
        samples = keep(at_point | reported, reason)
    labels = [name for name in ("time", "report_id") if name in samples.columns]
    samples = samples.select(ROW, *labels, "cell_id", "point_id", "rsrp_dbm")
    if not options.indoor_loss_db:
        return samples
    added_db = at_point * float(options.indoor_loss_db)
    return samples.with_columns(pl.col("rsrp_dbm") - added_db, added_loss_db=added_db)


def _nearest(samples: pl.DataFrame, points: pl.DataFrame, max_distance_m: float) -> pl.Series:
    """Each sample's point, or null if none is near enough."""
    if samples.is_empty():
        return points["point_id"].clear()
    flat = Map.of(points=points, samples=samples)
    distance_m, nearest = KDTree(flat.xy_m(points)).query(flat.xy_m(samples))
    found = points["point_id"].gather(np.asarray(nearest))
    return found.scatter(np.flatnonzero(distance_m > max_distance_m), None)
