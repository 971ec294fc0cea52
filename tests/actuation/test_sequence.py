import json
import threading
from datetime import UTC, datetime

import pytest
import standardwebhooks

from app.actuation import HostNotAllowed, Outcome
from tests.actuation.equipment import SECRET, SWAP, Equipment

either_kind = pytest.mark.parametrize("kind", ["webhook", "provmns"])


@either_kind
def test_wakes_come_first_and_only_differences_are_sent(send, equipment, ledger, kind):
    report = send(kind)
    assert report.outcomes == {"a": Outcome("on"), "b": Outcome("off")}
    assert (report.held_back, ledger.states) == (None, SWAP)
    assert send(kind).outcomes == {}
    assert equipment.commands == [("a", "on"), ("b", "off")]


@either_kind
def test_a_failed_wake_holds_back_sleeps_and_is_tried_again(send, equipment, ledger, kind):
    equipment.stuck = {"a"}
    report = send(kind)
    assert report.outcomes["a"].error and ledger.states["a"] != "on"
    assert "'a'" in report.held_back
    equipment.stuck = set()
    send(kind)
    assert equipment.commands == [("a", "on"), ("a", "on"), ("b", "off")]


@either_kind
def test_a_cell_that_is_planned_around_is_retried_and_holds_nothing_back(send, equipment, kind):
    equipment.stuck = {"a"}
    assert send(kind, SWAP | {"a": "off"}, retry=["a"]).held_back is None
    assert equipment.commands == [("a", "on"), ("b", "off")]


@either_kind
def test_no_sleep_follows_once_superseded(send, equipment, ledger, kind):
    equipment.on_command = lambda *_: setattr(ledger, "replaced", True)
    assert "newer" in send(kind).held_back
    assert equipment.commands == [("a", "on")]


def test_sleeps_stop_midway_once_superseded_and_are_then_undone(send, equipment, ledger):
    equipment.on_command = lambda *_: setattr(ledger, "replaced", True)
    send("provmns", {"b": "off", "c": "off"}, concurrency=1)
    assert equipment.commands == [("b", "off")]
    equipment.on_command, ledger.replaced = lambda *_: None, False
    send("provmns", {"b": "on", "c": "on"})
    assert equipment.states == {"b": "on", "c": "on"}


@either_kind
def test_an_expired_configuration_wakes_but_sends_no_sleep(send, equipment, kind):
    assert "expired" in send(kind, valid_s=-1).held_back
    assert equipment.commands == [("a", "on")]


@pytest.mark.parametrize("down", ["a", "c"])
def test_a_cell_out_of_service_is_neither_unlocked_nor_counted_on(send, equipment, down):
    assert repr(down) in send("provmns", down=[down], dialect="administrative_state").held_back
    assert down not in equipment.sent("on") and not equipment.sent("off")


@either_kind
def test_a_cell_is_unknown_while_its_command_is_in_flight(send, equipment, ledger, kind):
    seen = []
    equipment.on_command = lambda cell, _: seen.append(ledger.states[cell])
    send(kind)
    assert seen == ["unknown", "unknown"]


def test_a_declined_sleep_is_withdrawn_when_the_cell_is_needed_again(send, equipment):
    equipment.stuck = {"b"}
    assert "not confirmed off" in send("provmns").outcomes["b"].error
    equipment.stuck = set()
    send("provmns", {"b": "on"})
    assert equipment.commands[-1] == ("b", "on")


@either_kind
@pytest.mark.parametrize("trouble", [503, "hang"])
def test_passing_trouble_is_retried(send, equipment, ledger, kind, trouble):
    equipment.script = [trouble]
    send(kind, timeout_s=1)
    assert ledger.states == SWAP


@either_kind
@pytest.mark.parametrize(
    ("script", "requests", "error"),
    [([500] * 9, 2, "500"), ([404] * 9, 1, "404"), (["hang"] * 9, 2, "timed out")],
)
def test_lasting_trouble_fails_the_wake(send, equipment, kind, script, requests, error):
    equipment.script = list(script)
    report = send(kind, attempts=2, timeout_s=0.5, authorization="Bearer hush")
    assert error in report.outcomes["a"].error and report.held_back
    assert len(equipment.requests) == requests
    assert equipment.requests[0][2]["Authorization"] == "Bearer hush" and "hush" not in repr(report)


@either_kind
@pytest.mark.parametrize("status", [401, 403, 415])
def test_a_refusal_of_all_requests_is_no_cells_fault(send, equipment, kind, status):
    equipment.script = [status] * 9
    report = send(kind)
    assert str(status) in report.held_back and report.outcomes == {"a": Outcome("unknown")}


@pytest.mark.parametrize(
    "named", [{}, {"health_dn_template": "ManagedElement=2,NRCellDU={cell_id}"}]
)
@pytest.mark.parametrize(("state", "on"), [("ENABLED", True), ("DISABLED", False)])
def test_on_means_healthy(send, equipment, named, state, on):
    equipment.health = {"a": {"operationalState": state}}
    report = send("provmns", **named)
    assert (bool(equipment.sent("off")), report.health_unknown) == (on, 0)


def test_a_sleep_that_timed_out_may_still_land(send, equipment):
    equipment.script = ["hang"]
    assert send("provmns", {"b": "off"}, timeout_s=0.3).outcomes["b"].may_sleep_later


def test_a_retry_after_beyond_the_deadline_ends_the_push(send, equipment):
    equipment.script, equipment.headers = [429], {"Retry-After": "3600"}
    assert "429" in send("webhook").outcomes["a"].error
    assert len(equipment.requests) == 1


def test_the_deadline_ends_a_push_with_cells_unsent(send, equipment):
    equipment.script = ["hang"] * 9
    report = send("provmns", dict.fromkeys("xyz", "on"), concurrency=1, deadline_s=0.5)
    assert (report.held_back, report.outcomes["z"]) == (
        "the push ran out of time",
        Outcome("unknown"),
    )


@either_kind
def test_a_redirect_is_not_followed(send, equipment, kind):
    with Equipment() as other:
        equipment.script, equipment.headers = [307], {"Location": f"http://{other.address}/hook"}
        assert "307" in send(kind).outcomes["a"].error
        assert other.requests == []


def test_nothing_goes_to_a_host_that_is_not_allowed(send, equipment):
    with pytest.raises(HostNotAllowed):
        send("webhook", allowed=[f"localhost:{equipment.server_port}"])
    assert equipment.requests == []


def test_a_standard_library_verifies_the_webhook(send, equipment):
    send("webhook")
    _, _, headers, body = equipment.requests[0]
    message = standardwebhooks.Webhook(SECRET.encode()).verify(body, headers)
    assert (message["type"], message["version"], message["cells"]) == ("cells.wake", 7, ["a"])
    with pytest.raises(standardwebhooks.WebhookVerificationError):
        standardwebhooks.Webhook(b"another key").verify(body, headers)


def test_a_webhook_that_only_accepts_is_confirmed_by_a_later_report(send, equipment, ledger):
    equipment.success = 202
    assert send("webhook").held_back and not equipment.sent("off")
    equipment.on_command = lambda cell, state: threading.Timer(
        0.1, ledger.states.update, [{cell: state}]
    ).start()
    assert send("webhook", confirm_s=10).outcomes == {"a": Outcome("on"), "b": Outcome("off")}


@pytest.mark.parametrize("status", [200, 204])
@pytest.mark.parametrize(
    ("dialect", "tail", "object_id", "attributes"),
    [
        (
            "energy_saving",
            "/CESManagementFunction=1",
            "1",
            {"energySavingControl": "TO_BE_ENERGY_SAVING"},
        ),
        (
            "energy_saving_r16",
            "/CESManagementFunction=1",
            "1",
            {"energySavingControl": "toBeEnergySaving"},
        ),
        ("administrative_state", "", "b", {"administrativeState": "LOCKED"}),
    ],
)
def test_provmns_dialects(send, equipment, ledger, status, dialect, tail, object_id, attributes):
    equipment.success = status
    send("provmns", dialect=dialect)
    assert ledger.states == SWAP
    _, (_, path, headers, body) = (
        request for request in equipment.requests if request[0] == "PATCH"
    )
    assert path == f"/root/ProvMnS/v1/ManagedElement=1/NRCellCU=b{tail}"
    assert headers["Content-Type"] == "application/merge-patch+json"
    assert json.loads(body) == {"id": object_id, "attributes": attributes}


@pytest.mark.parametrize("wrap", [lambda one: [one], lambda one: {"NRCellDU": [one]}])
def test_wrapped_objects_are_read(send, equipment, ledger, wrap):
    equipment.wrap = wrap
    send("provmns")
    assert ledger.states == SWAP


@pytest.mark.parametrize("fault", [{"operationalState": "DISABLED"}, {"cellState": "INACTIVE"}])
def test_an_unlocked_cell_that_does_not_work_is_not_on(send, equipment, fault):
    equipment.wrap = lambda one: {"attributes": one["attributes"] | fault}
    assert send("provmns", dialect="administrative_state").held_back


def test_a_cell_with_no_distinguished_name_fails_alone(send):
    report = send("provmns", {"a": "on", "x": "on"}, dn_template=None, dn={"a": "NRCellCU=a"})
    assert report.outcomes["a"] == Outcome("on")
    assert "distinguished name" in report.outcomes["x"].error


def test_in_simulated_time_a_listed_host_must_also_be_on_loopback(send, equipment, monkeypatch):
    long_ago = datetime(2020, 3, 2, tzinfo=UTC)
    with monkeypatch.context() as patch, pytest.raises(HostNotAllowed, match="simulated"):
        patch.setattr("app.actuation.targets.is_loopback", lambda _: False)
        send("webhook", at=long_ago)
    assert equipment.commands == []
    assert send("webhook", at=long_ago).held_back is None
