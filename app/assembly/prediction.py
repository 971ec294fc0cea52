"""Points and path loss for an inventory that has neither."""

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from app.assembly.arrays import make_cells
from app.errors import InputError
from app.ingest.geometry import Map
from app.ingest.limits import MAX_ROWS, check_size
from solver import link_budget
from solver.arrays import Floats
from solver.propagation import Antennas, planned_tilt_deg, predict_links

HEIGHT_M, BEAMWIDTH_DEG = 25.0, 65.0
SECTOR_GAIN_DBI, OMNI_GAIN_DBI = 17.0, 10.0
# Weaker links are some 20 dB under the noise, so they neither serve nor disturb.
MAX_LOSS_DB = 180.0
# A carrier with one of these names is taken to be at that frequency. Others may be channel numbers.
BANDS_MHZ = (450, 600, 700, 800, 850, 900, 1800, 1900, 2000, 2100, 2300, 2500, 2600, 3500)


def grid_points(cells: pl.DataFrame, spacing_m: float, reach_m: float) -> pl.DataFrame:
    """The nodes of a square grid that lie within `reach_m` of a cell."""
    flat = Map.of(cells=cells)
    masts_m = np.unique(flat.xy_m(cells), axis=0)
    steps = int(np.ceil(reach_m / spacing_m))
    check_size(len(masts_m) * (2 * steps + 1) ** 2, MAX_ROWS, "grid nodes: widen the spacing")
    around = np.indices((2 * steps + 1,) * 2).reshape(2, -1).T - steps
    nodes = (np.round(masts_m / spacing_m)[:, None] + around).reshape(-1, 2)
    xy_m = np.unique(nodes, axis=0) * spacing_m
    xy_m = xy_m[KDTree(masts_m).query(xy_m)[0] <= max(reach_m, spacing_m)]
    point_id = "p" + pl.int_range(len(xy_m), eager=True).cast(pl.String)
    return flat.table(xy_m).insert_column(0, point_id.alias("point_id"))


def predict_pathloss(
    cells: pl.DataFrame, points: pl.DataFrame, indoor_loss_db: float, links_per_carrier: int
) -> pl.DataFrame:
    flat = Map.of(cells=cells, points=points)
    antennas = _antennas(cells, flat.xy_m(cells))
    links = len(points) * int(np.minimum(np.bincount(antennas.carrier), links_per_carrier).sum())
    check_size(links, MAX_ROWS, "links: use fewer points, or fewer links a carrier")
    cell, point, loss_db = predict_links(
        antennas,
        flat.xy_m(points),
        indoor_loss_db=indoor_loss_db,
        links_per_carrier=links_per_carrier,
        max_loss_db=MAX_LOSS_DB,
    )
    if not len(cell):
        raise InputError("no cell reaches any point: `celltide check` looks at their positions")
    ids = cells["cell_id"].gather(cell), points["point_id"].gather(point)
    return pl.DataFrame([*ids, pl.Series("loss_db", np.maximum(loss_db, 0).round(2))])


def _antennas(table: pl.DataFrame, xy_m: Floats) -> Antennas:
    cells = make_cells(table)

    def column(name: str, default: float | Floats) -> Floats:
        given = table[name].to_numpy() if name in table.columns else np.full(len(table), np.nan)
        return np.where(np.isnan(given), default, given)

    bands = {str(mhz): float(mhz) for mhz in BANDS_MHZ}
    frequency_mhz = column("frequency_mhz", np.array([bands.get(c, np.nan) for c in cells.carrier]))
    if len(unknown := np.flatnonzero(np.isnan(frequency_mhz))):
        cause = f"is needed to predict the path loss of cell {cells.cell_id[unknown[0]]!r}"
        raise InputError(cause, source="cells", column="frequency_mhz")
    beamwidth_deg = column("beamwidth_deg", BEAMWIDTH_DEG)
    height_m = column("height_m", HEIGHT_M)
    omni = np.isnan(cells.azimuth_deg) | (beamwidth_deg % 360 == 0)
    return Antennas(
        xy_m=xy_m,
        carrier=cells.carrier_index,
        frequency_mhz=frequency_mhz,
        height_m=height_m,
        azimuth_deg=np.where(omni, np.nan, cells.azimuth_deg),
        beamwidth_deg=np.where(omni, 360, beamwidth_deg),
        tilt_deg=column("tilt_deg", planned_tilt_deg(xy_m, height_m)),
        gain_dbi=column("antenna_gain_dbi", np.where(omni, OMNI_GAIN_DBI, SECTOR_GAIN_DBI)),
        power_dbm_hz=link_budget.density_dbm_hz(cells),
    )
