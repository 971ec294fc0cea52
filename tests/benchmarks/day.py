"""The day plan and the rules at scale: `python -m tests.benchmarks.day metro`.

A run and a wake-all are timed while the day is being planned, and again once it is.
"""

import time
from datetime import timedelta

import numpy as np
import polars as pl
import typer

from app.store.tables import to_parquet
from tests.benchmarks.cycle import START, uploaded
from tests.benchmarks.service import timed_s

HISTORY_H = 48
INTO_THE_PLAN_S = 30


def disturb(network):
    run_s = timed_s(network.run)
    wake_s = timed_s(network.post, "/wake-all")
    network.post("/release")
    return f"a run takes {run_s:.1f} s, and wake-all {wake_s:.1f} s"


def main(size: str):
    rng = np.random.default_rng(1)
    with uploaded(size) as (network, model, demand_kbps, peak_mib):
        network.set_control(mode="delegate")
        times = [START - timedelta(hours=back) for back in range(HISTORY_H)]
        history = (
            pl.DataFrame({"point_id": model.point_id, "demand_kbps": kbps}).with_columns(time=at)
            for at in times
            for kbps in [demand_kbps(at) * rng.lognormal(0, 0.2, len(model.point_id))]
        )
        network.call("POST", "/demand", content=to_parquet(pl.concat(history)))
        while not network.get("/status")["last_run"]:
            time.sleep(1)
        began = time.perf_counter()
        time.sleep(INTO_THE_PLAN_S)
        print(f"meanwhile, {disturb(network)}", flush=True)
        while network.get("/status")["day_plan"]["due"]:
            time.sleep(1)
        planning_s = time.perf_counter() - began
        plan = network.get("/day-plan")
        print(
            f"{planning_s:.0f} s to a day plan that saves {plan['saved_ratio']:.1%}, with"
            f" {len(network.get('/rules')['rules']):,} rules; peak {peak_mib[0]:,.0f} MiB",
            flush=True,
        )
        network.run()
        print(f"afterwards, {disturb(network)}")


if __name__ == "__main__":
    typer.run(main)
