import os
import signal
import subprocess

import pytest

from app.store.connection import FORMAT, FORMAT_KEY, connect
from tests.harness import PEAK, Network, celltide, wait_for


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


def refusal(*arguments):
    done = celltide(*arguments)
    assert done.returncode == 2, done.stderr
    return done.stderr


def test_everything_acknowledged_survives_kill_9(start_service, tmp_path):
    service = start_service(data_dir=tmp_path / ("a long name " * 12))
    network = Network(service).load(surge_margin=None)
    network.send_demand(PEAK)
    before = network.get("/configuration"), network.get("/demand")["demand_kbps"]

    def stored():
        return network.get("/configuration"), network.get("/demand")["demand_kbps"]

    (server,) = service.children("valkey")
    os.kill(server, signal.SIGKILL)
    wait_for(lambda: set(service.children("valkey")) - {server})
    service.wait_ready()
    assert stored() == before

    children = service.children("")
    service.kill()
    wait_for(lambda: not any(map(is_running, children)))
    service.start()
    service.wait_ready()
    assert stored() == before
    # If the new worker is slow to start, the wakes that the peak needs are published ahead of it.
    assert network.run()["version"] in (2, 3)
    assert "another Celltide" in refusal("serve", "--port", 0, "--data-dir", service.data_dir)

    children = service.children("")
    assert service.stop() == 0
    assert not any(map(is_running, children))


def test_without_redis_it_answers_503(start_service, tmp_path):
    service = start_service(redis_url=f"unix://{tmp_path}/none.sock", ready=False)
    wait_for(service.is_listening)
    for path in ("/readyz", "/wakez", "/v1/networks", "/v1/networks/a/configuration"):
        response = service.http.get(path)
        assert (response.status_code, response.headers["retry-after"]) == (503, "2")
    assert "celltide_redis_up 0" in service.http.get("/metrics").text


@pytest.mark.parametrize("command", ["serve", "worker"])
def test_data_of_a_later_release_is_refused(redis_url, command):
    with connect(redis_url) as client:
        client.set(FORMAT_KEY, FORMAT + 1)
    port = ["--port", 0] if command == "serve" else []
    assert "upgrade" in refusal(command, "--redis-url", redis_url, *port)
