"""The service's speed: `python -m tests.benchmarks.service NETWORK`.

Uploads and reads are timed from the client while a worker solves NETWORK again and again. Then a
fleet of towns is kept due, with one worker and with two.
"""

import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import numpy as np
import polars as pl
import typer

import solver
from app.folders.folder import Folder
from app.store.tables import to_parquet
from solver.scenarios import town
from tests.harness import Command, Network, Service, wait_for

FORMATS = {"Parquet": to_parquet, "CSV": lambda table: table.write_csv().encode()}
PATIENCE_S = 1800


def timed_s(call, *arguments, **options):
    started = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - started


@contextmanager
def solving(network) -> Iterator[None]:
    """Keep a run waiting behind the one at work, so that the worker is never idle."""
    done = threading.Event()

    def ask():
        while not done.is_set():
            network.post("/runs")
            done.wait(0.25)

    (thread := threading.Thread(target=ask)).start()
    try:
        wait_for(lambda: any(r["state"] == "running" for r in network.get("/runs")["items"]))
        yield
    finally:
        done.set()
        thread.join()


def prepared(service, folder, **control):
    network = Network(service)
    network.call("PUT", json={"policy": asdict(folder.policy), "control": control})
    network.call("PUT", "/cells", content=to_parquet(folder.cells))
    network.call("PUT", "/points", content=to_parquet(folder.points))
    return network


def conditional_reads_ms(network, count):
    """Each read's time, with that of any 200 that a new version caused."""
    tag = network.request("GET", "/configuration").headers["ETag"]
    for _ in range(count):
        started = time.perf_counter()
        response = network.request("GET", "/configuration", headers={"If-None-Match": tag})
        yield (time.perf_counter() - started) * 1e3
        tag = response.headers["ETag"]
        time.sleep(0.01)


def measure_requests(service, folder, time_limit_s, reads):
    kbps = folder.demand_at()[1]
    demand = pl.DataFrame({"point_id": folder.points["point_id"], "demand_kbps": kbps})
    busy = prepared(service, folder, time_limit_s=time_limit_s)
    busy.call("PUT", "/pathloss", content=to_parquet(folder.pathloss))
    busy.call("POST", "/demand", content=to_parquet(demand))
    wait_for(lambda: busy.get("/status")["last_run"], PATIENCE_S)
    with solving(busy):
        for name, encode in FORMATS.items():
            other = prepared(service, folder)
            took_s = timed_s(other.call, "POST", "/pathloss", content=encode(folder.pathloss))
            print(f"{len(folder.pathloss):,} links as {name}: {took_s:.2f} s")
            other.call("DELETE")
            body = encode(demand)
            took_s = [timed_s(busy.call, "POST", "/demand", content=body) for _ in range(10)]
            spread = f"median {np.median(took_s):.3f} s, longest {max(took_s):.3f} s of 10"
            print(f"Demand of {len(demand):,} points as {name}: {spread}")
        p50, p99, top = np.percentile(list(conditional_reads_ms(busy, reads)), [50, 99, 100])
        print(f"{reads} conditional reads: p50 {p50:.1f} ms, p99 {p99:.1f} ms, top {top:.1f} ms")
    outcomes = [run["outcome"] for run in busy.get("/runs", limit=1000)["items"]]
    assert "failed" not in outcomes, "a run failed, so the worker was not always solving"


def runs_a_minute(fleet, window_s, **control):
    def published():
        return sum(network.get("/status")["configuration"]["version"] for network in fleet)

    for network in fleet:
        network.set_control(period_s=0.5, **control)
    time.sleep(window_s / 4)
    before = published()
    time.sleep(window_s)
    return (published() - before) * 60 / window_s


def measure_workers(stack, service, size, window_s):
    """The work of a run is fixed: under a time limit, two workers double the rate by construction.

    A solve uses two cores, so workers are also held to a core each, as if on machines of their own.
    """
    fleet = [Network(service, scenario=town(seed, 3, 4)).load() for seed in range(size)]
    cores = sorted(os.sched_getaffinity(0))
    placements = {"sharing all cores": (cores, cores), "on a core each": (cores[:1], cores[1:2])}

    def rates(*workers):
        for allowed in placements.values():
            for worker, its_cores in zip(workers, allowed, strict=False):
                for thread in Path(f"/proc/{worker.children('worker')[0]}/task").iterdir():
                    with suppress(ProcessLookupError):
                        os.sched_setaffinity(int(thread.name), its_cores)
            yield runs_a_minute(fleet, window_s, iterations=10_000)

    alone = list(rates(service))
    second = Command(service.log.with_name("worker.log"), "worker", data_dir=service.data_dir)
    stack.callback(second.stop)
    wait_for(lambda: "worker ready" in second.log.read_text(), PATIENCE_S)
    for name, one, two in zip(placements, alone, rates(service, second), strict=True):
        print(
            f"{size} networks of {len(fleet[0].cell_ids)} cells, workers {name}: {one:.0f} runs a "
            f"minute with one, {two:.0f} with two ({two / one:.2f} times)"
        )


def main(
    network: Path,
    time_limit_s: Annotated[float, typer.Option(help="Of each of NETWORK's solves.")] = 60,
    reads: int = 3000,
    fleet: Annotated[int, typer.Option(help="Towns for the workers; 0 skips that part.")] = 20,
    window_s: Annotated[float, typer.Option(help="How long runs are counted for.")] = 40,
):
    solver.warm_up()

    def new_service(stack):
        service = Service(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.callback(service.stop)
        return service.wait_ready()

    with ExitStack() as stack:
        measure_requests(new_service(stack), Folder(network), time_limit_s, reads)
    if fleet:
        with ExitStack() as stack:
            measure_workers(stack, new_service(stack), fleet, window_s)


if __name__ == "__main__":
    typer.run(main)
