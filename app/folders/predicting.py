"""Gives a folder what `celltide build` adds: power figures, points, path loss and a policy."""

from dataclasses import dataclass, replace

import polars as pl

from app.assembly.arrays import newest_links
from app.assembly.equipment import with_assumptions
from app.assembly.points import grid_points, with_users
from app.assembly.prediction import PREDICTED_POLICY, SIGMA_DB, predict_pathloss
from app.errors import InputError
from app.folders.folder import Folder
from app.ingest.geometry import unplaced
from app.ingest.receipt import listed
from solver.propagation import wall_loss_db


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """The options of `celltide build`."""

    indoor_loss_db: float | None = None
    sigma_db: float = SIGMA_DB
    links_per_carrier: int = 16
    grid_m: float | None = None
    reach_m: float | None = None


def assume_equipment(folder: Folder, power_preset: str | None = None) -> list[str]:
    """Complete the cells, and say what was assumed."""
    folder.leave_out_stopped_cells()
    cells, notes = with_assumptions(folder.cells, power_preset)
    # Nothing can be predicted of a cell with no position, so it must not sleep.
    if (lost := unplaced(cells)).any():
        notes.append(
            f"cells with no position stay on: {listed(cells['cell_id'].filter(lost).to_list())}"
        )
        cells = cells.with_columns(always_on=lost | cells.get_column("always_on", default=lost))
    folder.supply("cells", cells)
    return notes


def predict(folder: Folder, cells: pl.DataFrame, options: Prediction) -> pl.DataFrame:
    """Complete the points, the path loss of `cells` and the policy. Gives the predicted links."""
    if folder.table("points") is None:
        if folder.files("demand") or folder.files("pathloss"):
            cause = "has tables that name points, but no points table that says where they are"
            raise InputError(cause, source=str(folder.path))
        folder.supply("points", grid_points(cells, options.grid_m, options.reach_m))
    links = predict_pathloss(
        cells, folder.points, options.indoor_loss_db, options.links_per_carrier
    )
    if options.sigma_db:
        links = links.with_columns(sigma_db=pl.lit(options.sigma_db))
        _assume_users(folder, options.indoor_loss_db)
        # A policy that names one of these keys keeps it, even as null.
        unstated = {k: v for k, v in PREDICTED_POLICY.items() if k not in folder.stated_policy}
        folder.policy = replace(folder.policy, **unstated)
    given = folder.table("pathloss")
    folder.supply("pathloss", links if given is None else newest_links(links, given))
    return links


def placed(folder: Folder) -> pl.DataFrame:
    return folder.cells.filter(~unplaced(folder.cells))


def _assume_users(folder: Folder, indoor_loss_db: float | None) -> None:
    """Say where the users are, and how much of the predicted loss those outdoors are spared."""
    if "users" not in folder.points.columns and (demand := folder.table("demand")) is not None:
        folder.supply("points", with_users(folder.points, demand))
    if not folder.policy.wall_loss_db:
        walls_db = round(float(wall_loss_db(1800)), 1) if indoor_loss_db is None else indoor_loss_db
        folder.policy = replace(folder.policy, wall_loss_db=walls_db)
