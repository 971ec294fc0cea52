"""Path loss measured by handsets, blended into what was known."""

import numpy as np
import polars as pl

from app.assembly.arrays import positions
from solver import Network, link_budget

# What is known of a link weighs as much as this many new samples.
KNOWN_SAMPLES = 4
NEWEST_SAMPLES = 36
SAMPLES_FOR_NEW_LINK = 3


def measured_pathloss(network: Network, samples: pl.DataFrame) -> pl.DataFrame:
    """The new `loss_db` of each link that RSRP samples hit, as rows of a path loss table.

    A link moves n / (n + 4) of the way to the median of its newest n samples, so one stray sample
    does little and a steady stream takes over. A pair with no link gets one from three samples.
    """
    if "time" in samples.columns:
        samples = samples.sort("time", maintain_order=True)
    newest = pl.col("rsrp_dbm").tail(NEWEST_SAMPLES)
    hits = samples.group_by("cell_id", "point_id", maintain_order=True).agg(
        newest.median(), count=newest.len()
    )
    cell = positions(hits["cell_id"], network.cells.cell_id)
    point = positions(hits["point_id"], network.point_id)
    known = (cell >= 0) & (point >= 0)
    hits, cell, point = hits.filter(known), cell[known], point[known]
    cells, count = network.cells, hits["count"].to_numpy()
    sent_dbm = link_budget.reference_dbm(cells)
    loss_db = np.maximum(sent_dbm[cell] - hits["rsrp_dbm"].to_numpy(), 0)
    link = network.find_links(cell, point)
    old = link >= 0
    inertia = KNOWN_SAMPLES / (KNOWN_SAMPLES + count[old])
    loss_db[old] += inertia * (network.loss_db[link[old]] - loss_db[old])
    updates = hits.select("cell_id", "point_id", loss_db=pl.Series(loss_db.round(2)))
    return updates.filter(old | (count >= SAMPLES_FOR_NEW_LINK))
