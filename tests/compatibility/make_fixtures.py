"""Makes the fixtures with release 503beef, installed in a virtual environment of its own.

    python -m tests.compatibility.make_fixtures RELEASE/.venv/bin/celltide

The fixtures stand for what operators have on disk. Make them again to cover more, never to make a
failing test pass.
"""

import contextlib
import json
import shutil
import socket
import subprocess
import sys
import tarfile
import tempfile
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import httpx

from tests.compatibility import stored, surface
from tests.compatibility.stored import CELLS, FIXTURES, MADE_AT, PERIOD, call
from tests.harness import environment, free_port, wait_for

# Python imports this at start-up. It sets the release's clock back, and hides the host's name and
# the socket's path, which workers store.
SITECUSTOMIZE = """
import datetime, socket

socket.gethostname = lambda: "worker.example"

import app.actuation.sequence, app.store.records, rq

rq.SimpleWorker._set_ip_address = lambda worker, _: setattr(worker, "ip_address", "unknown")

class Earlier(datetime.datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime.datetime.now(tz) - datetime.timedelta(seconds={behind_s})

app.actuation.sequence.datetime = app.store.records.datetime = Earlier
"""
CONTROL = {"iterations": 300, "min_on_s": 0, "min_off_s": 0, "time_zone": "Europe/Rome"}
SETTINGS = {
    "policy": {"max_load": 0.8, "min_rsrp_dbm": -118, "noise_figure_db": 8},
    "control": CONTROL
    | {
        "pinned_cells": ["s-800-a"],
        "sleep_windows": [{"start": "23:00", "end": "23:00", "carriers": ["2600"]}],
    },
    "read_options": {"counters": {"time_zone": "Europe/Rome", "objects": {"Cell=1": "n-800-a"}}},
}
TABLE_ROUTES = ("", "/cells", "/points", "/demand", "/overrides", "/audit", "/runs")
PLAN_ROUTES = (
    *("/status", "/configuration?assignment=true", "/configuration", "/configurations"),
    *("/observed", "/coverage", "/history/power", "/history/sleep"),
    *("/history/cell?cell_id=n-2600-b", "/explanation?cell_id=n-2600-a"),
)
# These follow the clock or the queue, or are wording for people.
UNRECORDED = {"age_s", "measurement_age_s", "active_run", "next_run_at", "next_before"}
UNRECORDED |= {"message", "summary", "notes", "skipped"}


class Release:
    """The release's commands, run in a scratch folder."""

    def __init__(self, celltide, folder):
        self.celltide, self.folder = celltide, folder
        self.env = environment(push_hosts="127.0.0.1", workers=0) | {"PYTHONDONTWRITEBYTECODE": "1"}

    def run(self, *arguments):
        subprocess.run([self.celltide, *arguments], cwd=self.folder, env=self.env, check=True)

    @contextlib.contextmanager
    def running(self, *arguments):
        with subprocess.Popen(
            [self.celltide, *arguments], cwd=self.folder, env=self.env
        ) as process:
            try:
                yield
            finally:
                process.terminate()

    @contextlib.contextmanager
    def serving(self):
        def is_up():
            with contextlib.suppress(httpx.TransportError):
                return http.get("/healthz").is_success

        port = free_port()
        http = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=300, trust_env=False)
        with http, self.running("serve", "--port", str(port), "--data-dir", "data"):
            wait_for(is_up)
            yield http

    def working(self):
        return self.running("worker", "--data-dir", "data")


def build_network(release):
    (inventory := release.folder / "inventory").mkdir()
    rows = ["cell_id,site_id,carrier,frequency_mhz,lat,lon,azimuth_deg,height_m,sleep_w"]
    for name in CELLS:
        site, mhz, sector = name.split("-")
        lat, azimuth = 45.005 if site == "n" else 45, 120 * "abc".index(sector)
        rows.append(f"{name},{site},{mhz},{mhz},{lat},9,{azimuth},30,40")
    (inventory / "cells.csv").write_text("\n".join(rows) + "\n")
    (inventory / "policy.json").write_text(json.dumps(SETTINGS["policy"]))
    points = [f"p{n},{44.998 + n // 3 * 0.003:.3f},{8.997 + n % 3 * 0.003:.3f}" for n in range(12)]
    (inventory / "points.csv").write_text("\n".join(["point_id,lat,lon", *points, ""]))
    demand = [f"p{n},{300 + 50 * n}" for n in range(12)]
    (inventory / "demand.csv").write_text("\n".join(["point_id,demand_kbps", *demand, ""]))
    release.run("build", "inventory", "--out", "network")
    release.run("solve", "network", "--iterations", "300", "--out", "plan.json")
    shutil.copytree(release.folder / "network", FIXTURES / "network")
    shutil.copy(release.folder / "plan.json", FIXTURES)


def load(http, name, settings):
    call(http, "PUT", name, json=settings)
    for table in ("cells", "points", "pathloss", "demand"):
        (file,) = (FIXTURES / "network").glob(f"{table}.*")
        verb = "POST" if table == "demand" else "PUT"
        call(http, verb, f"{name}/{table}", content=file.read_bytes())
    settle(http, name)


def settle(http, name):
    """Run, and wait until nothing is queued and the push is over."""

    def is_quiet():
        status = call(http, "GET", f"{name}/status")
        push, published = status["push"], status["configuration"]
        pushed = not push or not published or push["version"] == published["version"]
        return pushed and not status["active_run"]

    call(http, "POST", f"{name}/runs?wait=true")
    wait_for(is_quiet)


def fill_town(http, receiver, behind):
    """The network with all kinds of history. It ends held on, so that expiry changes nothing."""
    post = partial(call, http, "POST")
    load(http, "town", SETTINGS)
    call(http, "PUT", "town/push", json=receiver.target("webhook", authorization="Bearer stored"))
    # The same cells in another order: earlier versions can then be read only through their ids.
    columns = call(http, "GET", "town/cells")["columns"]
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    call(http, "PUT", "town/cells", json=rows[::-1])
    post("town/rsrp", content=stored.RSRP)
    post("town/overrides", json={"cell_ids": [stored.KEPT_ON], "reason": "Hospital"})
    outage = {"action": "out_of_service", "expires_at": "2200-01-01T00:00:00Z"}
    post("town/overrides", json=outage | {"cell_ids": [stored.OUT_OF_SERVICE]})
    for back in range(6, 0, -1):
        post("town/counters", json=stored.counters(MADE_AT - back * PERIOD, 1 - back / 20))
    settle(http, "town")
    post("town/what-if?wait=true", json={"demand_scale": 3, "policy": {"max_load": 0.5}})
    post("town/wake-all", json={"reason": "Storm warning"})
    settle(http, "town")
    post("town/counters", json=stored.counters(period_end := datetime.now(UTC) - behind))
    settle(http, "town")
    post(
        "town/observed", json=[{"cell_id": stored.OUT_OF_SERVICE, "state": "failed", "error": "PA"}]
    )
    return period_end


def fill(release, receiver, behind):
    """Leave three networks and a queued what-if. Gives the facts that the tests start from."""
    with release.serving() as http:
        with release.working():
            load(http, "approval", {"control": CONTROL | {"mode": "approval"}})
            target = receiver.target("provmns", authorization="Basic stored", dn={"n-800-a": "C=1"})
            call(http, "PUT", "approval/push", json=target)
            settle(http, "approval")
            load(http, "asleep", {"control": CONTROL})
            call(http, "PUT", "asleep/push", json=receiver.target("webhook"))
            settle(http, "asleep")
            period_end = fill_town(http, receiver, behind)
        queued = call(http, "POST", "town/what-if", json=stored.ALL_ON)["id"]
        release.run("backup", "backup.zip", "--data-dir", "data")
        cells = call(http, "GET", "asleep/configuration")["cells"]
    shutil.copyfile(release.folder / "backup.zip", FIXTURES / "backup.zip")
    asleep = [cell["cell_id"] for cell in cells if cell["state"] == "off"]
    return {"queued_run": queued, "asleep": asleep, "period_end": period_end.isoformat()}


def pack_data(release):
    def anonymous(member):
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    data = release.folder / "data"
    (data / "valkey.log").unlink()
    host = socket.gethostname()
    private = [f'"{host}:', f"\n{host}\r", str(release.folder), str(release.celltide.parents[2])]
    for file in filter(Path.is_file, [*data.rglob("*"), *FIXTURES.rglob("*")]):
        assert not [word for word in private if word.encode() in file.read_bytes()], file
    with tarfile.open(FIXTURES / "data.tar.xz", "w:xz") as archive:
        archive.add(data, "data", filter=anonymous)
    shutil.rmtree(data)


def lasting(answer):
    """An answer without the parts that a later day or a later wording may change."""
    if isinstance(answer, list):
        return [
            lasting(v) for v in answer if not (isinstance(v, dict) and v.get("state") == "queued")
        ]
    if isinstance(answer, dict):
        return {name: lasting(value) for name, value in answer.items() if name not in UNRECORDED}
    return answer


def record(release, facts):
    """What the release itself makes of the data today."""
    stored.unpack_data(release.folder)
    with release.serving() as http:
        get = partial(call, http, "GET")
        paths = [name + route for name in ("town", "approval") for route in TABLE_ROUTES]
        paths += [f"town{route}" for route in PLAN_ROUTES]
        paths += [
            f"town/configurations/{v['version']}" for v in get("town/configurations")["items"]
        ]
        what_if = next(
            run["id"] for run in get("town/runs")["items"] if run["outcome"] == "computed"
        )
        paths += [f"town/runs/{what_if}", f"town/runs/{what_if}/plan", "town/push", "approval/push"]
        paths += ["approval/status", "approval/pending", "approval/pending?assignment=true"]
        answers = {path: lasting(get(path)) for path in paths}
        facts["etags"] = {
            path: http.get(f"/v1/networks/{path}").headers["ETag"]
            for path in ("town/configuration", "approval/pending")
        }
        facts["totals"] = stored.totals(http)
        facts["last_version"] = f"town/configurations/{get('town/configuration')['version']}"
        names = surface.served(http)
        with release.working():
            facts["all_on"] = stored.finished_plan(http, facts["queued_run"])
        facts["receipts"] = lasting(stored.upload_every_column(http))
    python = release.celltide.with_name("python")
    names |= json.loads(subprocess.check_output([python, "-P", surface.__file__], env=release.env))
    for name, entries in {"answers": answers, "facts": facts, "surface": names}.items():
        lines = (
            f"{json.dumps(k)}:{json.dumps(v, separators=(',', ':'))}" for k, v in entries.items()
        )
        (FIXTURES / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(celltide):
    shutil.rmtree(FIXTURES, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch, stored.Receiver() as receiver:
        today, then = (Release(Path(celltide).absolute(), Path(scratch)) for _ in range(2))
        build_network(today)
        behind = datetime.now(UTC) - MADE_AT
        startup = SITECUSTOMIZE.format(behind_s=behind.total_seconds())
        Path(scratch, "sitecustomize.py").write_text(startup)
        then.env["PYTHONPATH"] = scratch
        facts = fill(then, receiver, behind)
        pack_data(today)
        record(today, facts)


if __name__ == "__main__":
    main(*sys.argv[1:])
