"""One live cycle at scale: `python -m tests.benchmarks.cycle metro`.

The network is built from a bare inventory. A cycle runs from a period's counters, meters and
measurement reports coming in, to the verified configuration having been read.
"""

import tempfile
import threading
import time
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import typer

import solver
from app.cli.build import build
from app.control.neighbourhood import links_at
from app.experiments.examples import FIRST_DAY, INVENTORY, STEP, example_town, scenario_tables
from app.folders.folder import Folder
from app.store.tables import to_parquet
from solver.users.steering import steer
from tests.benchmarks.service import timed_s
from tests.harness import Network, Service

REPORTS_PER_SITE, REPORTED_CELLS = 6, 8
START = FIRST_DAY + timedelta(hours=10)


def memory_mib(pid):
    """Of a process and all below it, with shared pages counted once."""
    try:
        kib = int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0])
        children = [p.read_text().split() for p in Path(f"/proc/{pid}/task").glob("*/children")]
    except (OSError, IndexError):
        return 0
    return kib / 1024 + sum(memory_mib(child) for some in children for child in some)


def measurements(network, kbps, on, start, rng):
    """What the built model itself would count and report, with noise."""
    cells, got, stamp = network.cells, steer(network, kbps, on), {"time": start, "period_s": 900}
    carried = got.share * kbps[network.link_point[got.link]]
    traffic = np.bincount(network.link_cell[got.link], carried, len(on))
    counters = {"cell_id": cells.cell_id, "traffic_kbps": traffic, "prb_load": got.load.clip(0, 1)}
    yield "counters", pl.DataFrame(counters).with_columns(**stamp)
    watts = cells.radio_sleep_w + on * (cells.radio_static_w - cells.radio_sleep_w + cells.static_w)
    meters = pl.DataFrame({"site_id": cells.site_id, "power_w": watts + cells.dynamic_w * got.load})
    yield "counters", meters.group_by("site_id").sum().with_columns(**stamp)
    where = network.users / network.users.sum()
    point = rng.choice(len(kbps), REPORTS_PER_SITE * len(cells.site_w), p=where)
    link = links_at(network, point)
    heard = {
        "report_id": np.repeat(np.arange(len(point)), np.diff(network.point_start)[point]),
        "cell_id": np.array(cells.cell_id)[network.link_cell[link]],
        "rsrp_dbm": network.rsrp_dbm[link] + rng.normal(0, 6, len(link)),
    }
    reports = pl.DataFrame(heard).filter(on[network.link_cell[link]])
    strongest = pl.col("rsrp_dbm").rank(descending=True).over("report_id") <= REPORTED_CELLS
    yield "rsrp", reports.filter(strongest).with_columns(time=start)


def main(size: str, cycles: int = 3):
    solver.warm_up()
    rng, scenario = np.random.default_rng(1), example_town(size, 1)
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        scenario_tables(scenario)["cells"].select(*INVENTORY, "x_m", "y_m").write_csv(
            root / "cells.csv"
        )
        print(f"build: {timed_s(build, root, root / 'built'):.1f} s")
        service = Service(root, clock="simulated").wait_ready()
        try:
            run(service, Folder(root / "built"), scenario, cycles, rng)
        finally:
            service.stop()


def run(service, folder, scenario, cycles, rng):
    model, network, peak_mib = folder.network(), Network(service), [0.0]
    service.http.timeout = 1800

    def watch():
        while True:
            peak_mib[0] = max(peak_mib[0], memory_mib(service.process.pid))
            time.sleep(0.5)

    def reach(now):
        service.http.put("/v1/clock", json={"now": now.isoformat()}).raise_for_status()

    threading.Thread(target=watch, daemon=True).start()
    reach(START)
    network.call("PUT", json={"policy": asdict(folder.policy)})
    for name in ("cells", "points", "pathloss"):
        network.call("PUT", f"/{name}", content=to_parquet(folder.table(name)))
    on = model.cells.in_service
    for cycle in range(cycles):
        now = START + cycle * STEP
        total_kbps = scenario.demand_kbps(now.hour + now.minute / 60).sum()
        kbps = total_kbps * model.users / model.users.sum()
        files = [
            (n, t.write_csv().encode()) for n, t in measurements(model, kbps, on, now - STEP, rng)
        ]
        intake_s = sum(timed_s(network.call, "POST", f"/{n}", content=data) for n, data in files)
        began = time.perf_counter()
        reach(now)
        plan = network.get("/configuration")
        deciding_s = time.perf_counter() - began
        on = np.array([cell["state"] == "on" for cell in plan["cells"]])
        asked = rng.choice(model.cells.cell_id, 5)
        why_s = [timed_s(network.get, "/explanation", cell_id=cell) for cell in asked]
        print(
            f"cycle {cycle + 1}: {intake_s:.1f} s of intake and {deciding_s:.1f} s to version"
            f" {plan['version']}, with {(~on).sum():,} of {len(on):,} cells asleep;"
            f" explanations {np.round(why_s, 2).tolist()} s; peak {peak_mib[0]:,.0f} MiB",
            [(stage["name"], round(stage["seconds"], 1)) for stage in plan["stages"]],
            flush=True,
        )
        reach(now + STEP - timedelta(seconds=1))


if __name__ == "__main__":
    typer.run(main)
