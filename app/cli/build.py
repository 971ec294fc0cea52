"""`celltide build`: a network folder with predicted path loss."""

import math
from pathlib import Path
from typing import Annotated

import typer

from app.assembly.arrays import newest_links
from app.assembly.prediction import grid_points, predict_pathloss
from app.cli.terminal import NetworkFolder, OptionsFile, print_notes, working, writing
from app.errors import InputError
from app.folders.folder import Folder
from app.folders.review import describe_cells, describe_coverage
from app.folders.saving import check_destination, write_folder, write_table


def build(
    network: NetworkFolder,
    out: Annotated[Path, typer.Option(help="The folder to write. It may be NETWORK itself.")],
    indoor_loss_db: Annotated[
        float, typer.Option(min=0, max=60, help="Loss through walls, added to every link.")
    ] = 10.0,
    links_per_carrier: Annotated[
        int, typer.Option(min=1, max=200, help="The strongest links that a point keeps.")
    ] = 16,
    grid_m: Annotated[
        float, typer.Option(min=1, max=1e5, help="With no points table: the grid's spacing.")
    ] = 150.0,
    reach_m: Annotated[
        float, typer.Option(min=1, max=1e5, help="With no points table: its reach from a site.")
    ] = 750.0,
    options: OptionsFile = None,
) -> None:
    """Copy a network's tables, and add predicted path loss and, if it has none, points."""
    settings = {
        "indoor_loss_db": indoor_loss_db,
        "links_per_carrier": links_per_carrier,
        "grid_m": grid_m,
        "reach_m": reach_m,
    }
    if unset := [name for name, value in settings.items() if math.isnan(value)]:
        raise InputError("must be a number", source="--" + unset[0].replace("_", "-"))
    folder = Folder(network, options)
    in_place = out.resolve() == network.resolve()
    if in_place and folder.files("pathloss"):
        raise InputError("already has path loss: build into another folder", source=str(out))
    with working("Predicting path loss"), writing(out):
        if not in_place:
            check_destination(out)
        if needs_points := folder.table("points") is None:
            if folder.files("demand") or folder.files("pathloss"):
                cause = "has tables that name points, but no points table that says where they are"
                raise InputError(cause, source=str(network))
            folder.supply("points", grid_points(folder.cells, grid_m, reach_m))
        links = predict_pathloss(folder.cells, folder.points, indoor_loss_db, links_per_carrier)
        given = folder.table("pathloss")
        folder.supply("pathloss", links if given is None else newest_links(links, given))
        model = folder.network()
        if not in_place:
            write_folder(folder, out, settings)
        else:
            if needs_points:
                write_table(folder.points, out, "points")
            write_table(links, out, "pathloss")
    print_notes(folder)
    print(f"Built {out}\n{describe_cells(folder.cells)}\n{describe_coverage(model)}")
    if given is not None:
        print(f"The {len(given):,} links that were given replace the predicted ones")
