"""`celltide check`: what was understood of a network's files, and what looks wrong."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import solver
from app.cli.terminal import NetworkFolder, OptionsFile, working
from app.folders import review
from app.folders.folder import Folder
from app.ingest.fields.columns import SCHEMAS
from app.ingest.fields.times import iso
from app.ingest.receipt import Receipt


def check(
    network: NetworkFolder,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 on a warning.")] = False,
    options: OptionsFile = None,
) -> None:
    """Say what was understood of a network's files, and what looks wrong."""
    folder = Folder(network, options)
    try:
        with working("Reading the tables"):
            for kind in SCHEMAS:
                folder.table(kind)
    finally:
        for receipt in folder.receipts:
            print(_understood(receipt))
    with working("Checking"):
        facts, warnings = _review(folder)
    print("", *facts, "", sep="\n")
    print("\n".join(f"Warning: {warning}" for warning in warnings) or "Nothing looks wrong.")
    if strict and warnings:
        raise typer.Exit(1)


def _understood(receipt: Receipt) -> str:
    used = [
        name if name == given else f"{name} from {given!r}" for name, given in receipt.used.items()
    ]
    title = f"{Path(receipt.source).name}: {receipt.format}, {receipt.rows:,} rows"
    return "\n  ".join([title, f"read {', '.join(used)}", *receipt.remarks()])


def _review(folder: Folder) -> tuple[list[str], list[str]]:
    facts = [review.describe_cells(folder.cells), f"Loads may reach {folder.policy.max_load:g}"]
    warnings = [
        *review.cell_warnings(folder.cells),
        *review.position_warnings(folder.cells, folder.table("points")),
    ]
    if (counters := folder.table("counters")) is not None:
        warnings += review.counter_warnings(counters, folder.cells)
    if not folder.files("pathloss"):
        return [*facts, "No path loss yet: `celltide build` predicts it"], warnings
    network = folder.network()
    facts.append(review.describe_coverage(network))
    warnings += review.coverage_warnings(network)
    demand = folder.table("demand")
    if demand is None and (counters is None or not counters["traffic_kbps"].count()):
        return facts, [*warnings, "there is no traffic: add a demand or a counters table"]
    if demand is not None and "time" not in demand.columns:
        demand_kbps, when = folder.demand_at()[1], ""
    else:
        history = folder.history()
        first, last = iso(history.times[0]), iso(history.times[-1])
        facts.append(f"Traffic at {len(history.times):,} times from {first} to {last}")
        warnings += review.history_warnings(history, network)
        at = int(np.nansum(history.demand_kbps, axis=1).argmax())
        demand_kbps = np.nan_to_num(history.demand_kbps[at])
        when = f" at the peak, {iso(history.times[at])}"
    plan = solver.evaluate(network, demand_kbps, network.cells.in_service)
    facts.append(
        f"{demand_kbps.sum() / 1e3:,.1f} Mbit/s{when}: with all cells on, the mean load is "
        f"{plan.load.mean():.2f} and the highest {plan.load.max():.2f}"
    )
    return facts, [*warnings, *review.load_warnings(plan, network)]
