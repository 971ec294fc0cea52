"""`celltide demo`: a synthetic town's day, fed fast to the service over REST."""

import contextlib
import itertools
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import httpx
import polars as pl
import typer

from app.cli.client import Client, Token, Unreachable, scenario_tables
from app.cli.terminal import say, working
from app.errors import InputError
from app.runtime import processes
from app.runtime.child import Child
from app.settings import Settings
from solver.scenarios import Scenario, town

STEP_S = 900
DAY_S = 86400
START_HOUR = 4


def demo(
    port: Annotated[int | None, typer.Option(help="By default 8080, or a free one.")] = None,
    speed: Annotated[
        float, typer.Option(min=1, max=3600, help="The town's seconds in one real second.")
    ] = 300,
    duration: Annotated[
        float | None,
        typer.Option(
            min=0, help="Real seconds; 0 is until stopped. By default one day, or with --url 0."
        ),
    ] = None,
    mode: Annotated[
        Literal["automatic", "approval", "advise"], typer.Option(help="Who decides.")
    ] = "automatic",
    url: Annotated[str | None, typer.Option(help="Feed this service instead of a new one.")] = None,
    network: Annotated[str, typer.Option(help="The town's id in the service.")] = "demo",
    token: Token = None,
) -> None:
    """Watch a synthetic town's cells sleep and wake through a fast-running day."""
    if duration is None:
        duration = 0 if url else DAY_S / speed
    processes.exit_on_sigterm()
    scenario, period_s = town(rows=3, columns=4), STEP_S / speed
    with contextlib.ExitStack() as stack:
        client = Client(url or stack.enter_context(_service(port)), network, token)
        with working("Starting the service (up to a minute the first time)"):
            _await_ready(client)
        control = {"period_s": period_s, "mode": mode, "time_limit_s": min(period_s / 3, 5)}
        client.send("PUT", json={"control": control | {"stale_after_s": max(5 * period_s, 30)}})
        for name, table in scenario_tables(scenario).items():
            client.upload("PUT", name, table)
        cells = len(scenario.network.cells)
        print(f"A synthetic town of {cells} cells, at {speed:g} times real speed. Ctrl-C stops it.")
        print(f"Console   {client.url}/\nAPI       {client.url}/docs\n", flush=True)
        voice = _Commentary()
        with contextlib.suppress(KeyboardInterrupt, SystemExit):
            _feed(client, scenario, period_s, duration, voice)
        print(f"\n{voice.summary()}", flush=True)


@contextlib.contextmanager
def _service(port: int | None) -> Iterator[str]:
    """`celltide serve` on loopback, with data that lasts only as long as the demo."""
    try:
        probe = processes.listen("127.0.0.1", Settings.load().port if port is None else port)
    except InputError:
        if port is not None:
            raise
        probe = processes.listen("127.0.0.1", 0)
    with probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory(prefix="celltide-demo-") as data_dir:
        chosen = {"host": "127.0.0.1", "port": port, "data_dir": Path(data_dir), "redis_url": None}
        quiet = {"workers": 1, "log_level": "error", "log_format": "text"}
        variables = Settings.load().model_copy(update=chosen | quiet).environment()
        with Child("serve", [*processes.CELLTIDE, "serve"], env=os.environ | variables):
            yield f"http://127.0.0.1:{port}"


def _await_ready(client: Client, patience_s: float = 300) -> None:
    until = time.monotonic() + patience_s
    while time.monotonic() < until:
        with contextlib.suppress(httpx.HTTPError):
            if client.http.get(f"{client.url}/readyz").status_code != 503:
                return
        time.sleep(0.2)
    raise InputError("did not become ready", source=client.url)


class _Commentary:
    """Prints each plan once, and sums up the published ones."""

    def __init__(self) -> None:
        self._last: dict[str, int] = {}
        self._count, self._power_w, self._all_on_power_w = 0, 0.0, 0.0

    def show(self, status: dict[str, Any], hour: float) -> None:
        for slot, kind in (("configuration", "version"), ("pending", "run")):
            plan = status[slot]
            if not plan or plan["power_w"] is None or plan[kind] == self._last.get(slot):
                continue
            self._last[slot] = plan[kind]
            name = f"version {plan[kind]}" if kind == "version" else "pending"
            switches = f"(+{plan['wakes']} -{plan['sleeps']})"
            print(
                f"{int(hour):02}:{int(hour % 1 * 60):02}  {name:12}"
                f"{plan['cells_on']:3} cells on {switches:10}{plan['power_w'] / 1e3:5.1f} kW of",
                f"{plan['all_on_power_w'] / 1e3:.1f} kW all on,",
                f"highest load {plan['max_load']:.2f}",
                flush=True,
            )
            if kind == "version":
                self._count += 1
                self._power_w += plan["power_w"]
                self._all_on_power_w += plan["all_on_power_w"]

    def summary(self) -> str:
        if not self._count:
            return "No configuration was published."
        saving = 1 - self._power_w / self._all_on_power_w
        return (
            f"Over {self._count} configurations, modelled power was {saving:.0%} below that of all"
            " cells on under the same traffic."
        )


def _feed(
    client: Client, scenario: Scenario, period_s: float, duration_s: float, voice: _Commentary
) -> None:
    """Send a quarter of an hour's demand each period, a little ahead of the scheduled run."""
    started = time.monotonic()
    for step in itertools.count():
        hour = (START_HOUR + step * STEP_S / 3600) % 24
        demand = {"point_id": scenario.network.point_id, "demand_kbps": scenario.demand_kbps(hour)}
        until = started + (step + 0.9) * period_s
        try:
            client.upload("POST", "demand", pl.DataFrame(demand))
            while True:
                voice.show(client.send("GET", "/status").json(), hour)
                if duration_s and time.monotonic() > started + duration_s:
                    return
                if (left_s := until - time.monotonic()) <= 0:
                    break
                time.sleep(min(left_s, 0.25))
        except Unreachable as error:
            say(str(error))
            if duration_s and until > started + duration_s:
                return
            time.sleep(max(until - time.monotonic(), 0))
