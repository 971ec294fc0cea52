"""The two promises: programs written for release 503beef keep working, and its data opens whole.

A failure here is a broken promise: keep the old name beside the new one, or migrate the data.
"""

import base64
import contextlib
import hmac
import json
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

import solver
from tests.actuation.equipment import SECRET
from tests.compatibility import stored, surface
from tests.compatibility.stored import FIXTURES, call, differences, recorded
from tests.harness import Command, Service, wait_for

ANSWERS, FACTS = recorded("answers"), recorded("facts")
# A restore wakes every cell, so it leaves out the plans and the reports, and adds a version.
RESTORED_ROUTES = ("", "cells", "points", "demand", "overrides", "audit", "runs", "push")


def celltide(folder, *arguments):
    command = Command(folder / "command.log", *map(str, arguments))
    assert command.process.wait(300) == 0, command.log.read_text()


@pytest.fixture(scope="module", params=["data", "backup"])
def opened(request, tmp_path_factory):
    """Today's service on the release's data directory or backup, and what it first said of it."""
    solver.warm_up()  # compiled once here, rather than by each process at the same time
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "data":
        stored.unpack_data(folder)
    else:
        celltide(folder, "restore", FIXTURES / "backup.zip", "--data-dir", folder / "data")
    with stored.Receiver() as receiver, contextlib.ExitStack() as stack:
        service = Service(folder, workers=0, push_hosts="127.0.0.1")
        stack.callback(service.stop)
        wait_for(service.is_listening)
        http = service.http
        first = SimpleNamespace(source=request.param, http=http, receiver=receiver)
        first.answers = {path: http.get(f"/v1/networks/{path}") for path in ANSWERS}
        first.totals, first.surface = stored.totals(http), surface.served(http)
        # Only now, since a run replaces the plans and drops the history that is past retention.
        worker = Command(folder / "worker.log", "worker", data_dir=service.data_dir)
        stack.callback(worker.stop)
        yield first


@pytest.fixture(scope="module")
def all_on(opened):
    """A what-if on the untouched data. A test that adds measurements asks for this first."""
    if opened.source == "data":
        return stored.finished_plan(opened.http, FACTS["queued_run"])
    run = call(opened.http, "POST", "town/what-if", json=stored.ALL_ON)
    return stored.finished_plan(opened.http, run["id"])


def survives_restore(path):
    route = [*path.split("/"), ""][1]
    return route in RESTORED_ROUTES or path == FACTS["last_version"]


def test_it_gives_the_same_answers(opened):
    paths = [path for path in ANSWERS if opened.source == "data" or survives_restore(path)]
    found = [d for p in paths for d in differences(ANSWERS[p], opened.answers[p].json(), p)]
    assert not found, "\n".join(found)


def test_counting_metrics_go_on_from_where_they_were(opened):
    assert FACTS["totals"]
    assert not {n for n, value in FACTS["totals"].items() if opened.totals[n] < value * 0.999999}


def test_etags_hold_unless_the_data_was_restored(opened):
    for path, etag in FACTS["etags"].items():
        assert (opened.answers[path].headers.get("ETag") == etag) == (opened.source == "data")


def test_every_public_name_is_still_there(opened):
    broken = surface.broken_promises(recorded("surface"), opened.surface | surface.installed())
    assert not broken, "\n".join(broken)


def test_every_column_is_still_read(opened):
    assert not list(differences(FACTS["receipts"], stored.upload_every_column(opened.http)))


def test_cells_left_asleep_are_woken_with_the_stored_secret(opened):
    headers, body = wait_for(lambda: messages(opened, "asleep", "cells.wake"))[0]
    # After a restore no cell's state is known, so all are commanded.
    woken = FACTS["asleep"] if opened.source == "data" else stored.CELLS
    assert set(json.loads(body)["cells"]) == set(woken)
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
    digest = hmac.digest(SECRET.encode(), signed, "sha256")
    assert headers["webhook-signature"] == f"v1,{base64.b64encode(digest).decode()}"


def messages(opened, network_id, kind):
    posts = (request[2:] for request in opened.receiver.requests if request[0] == "POST")
    wanted = {"network_id": network_id, "type": kind}.items()
    return [(headers, body) for headers, body in posts if wanted <= json.loads(body).items()]


def test_what_was_learned_is_still_in_force(all_on):
    assert all_on == pytest.approx(FACTS["all_on"], rel=1e-3)


def test_old_uploads_are_remembered_and_new_counters_put_cells_to_sleep(opened, all_on):
    def post(path, **options):
        return call(opened.http, "POST", f"town/{path}", **options)

    def status():
        return call(opened.http, "GET", "town/status")

    before = status()
    post("rsrp", content=stored.RSRP)
    assert status()["tables"] == before["tables"]

    # One late row, with a wild load: the stored period completes it, and teaches only once.
    end = datetime.fromisoformat(FACTS["period_end"])
    receipt = post("counters", json=[stored.counters(end)[0] | {"prb_load": 0.9}])
    assert not [note for note in receipt["notes"] if "still lack" in note]
    assert status()["model_error"] == pytest.approx(before["model_error"])

    post("counters", json=stored.counters(datetime.now(UTC), 0.5))
    assert status()["model_error"] != pytest.approx(before["model_error"])
    post("release")
    assert post("runs?wait=true")["id"] > FACTS["queued_run"]
    headers, _ = wait_for(lambda: messages(opened, "town", "cells.sleep"))[0]
    assert headers["Authorization"] == "Bearer stored"
    plan = call(opened.http, "GET", "town/configuration")
    assert plan["version"] > ANSWERS["town/configuration"]["version"]
    assert plan["power_w"] < plan["all_on_power_w"]
    assert plan["out_of_service_cells"] == [stored.OUT_OF_SERVICE]
    assert {stored.KEPT_ON, "s-800-a"} <= {
        c["cell_id"] for c in plan["cells"] if c["state"] == "on"
    }


def test_a_built_folder_solves_from_a_saved_plan(tmp_path):
    start, out = FIXTURES / "plan.json", tmp_path / "plan.json"
    options = ("--start", start, "--iterations", 300, "--out", out)
    celltide(tmp_path, "solve", FIXTURES / "network", *options)
    old, new = recorded("plan"), json.loads(out.read_text())
    assert old.keys() <= new.keys()
    assert new["status"] == "feasible"
    assert new["all_on_power_w"] == pytest.approx(old["all_on_power_w"], rel=1e-3)
    assert new["power_w"] <= old["power_w"] * 1.001


def test_only_additions_that_ask_nothing_of_old_callers_pass():
    old = {"PUT /a": ["body: object", "body.x: string", "requires body.x"]}
    relaxed = ["body: object", "body.x: string", "body.y: object", "requires body.y.z"]
    assert surface.broken_promises(old, {"PUT /a": relaxed, "PUT /b": ["requires body"]}) == []
    assert surface.broken_promises(old, {"PUT /a": ["body: object", "requires body.y"]}) == [
        "PUT /a: lost body.x: string",
        "PUT /a: now requires body.y",
    ]
