import time

import pytest

from tests.harness import Network

HEARTBEAT = {"commonEventHeader": {"domain": "heartbeat"}}
FILE_READY = {
    "commonEventHeader": {"domain": "notification"},
    "notificationFields": {
        "arrayOfNamedHashMap": [{"hashMap": {"location": "http://127.0.0.1:9/a"}}]
    },
}


def measurement(cells, seconds=60):
    end_us = int(time.time() * 1e6)
    values = [{"measObjInstId": cell, "measResults": [{"p": 1, "sValue": "6"}]} for cell in cells]
    info = {"measTypes": {"sMeasTypesList": ["DRB.PdcpSduVolumeDL"]}, "measValuesList": values}
    return {
        "commonEventHeader": {
            "startEpochMicrosec": end_us - seconds * 10**6,
            "lastEpochMicrosec": end_us,
        },
        "perf3gppFields": {
            "measDataCollection": {"granularityPeriod": 900, "measInfoList": [info]}
        },
    }


def test_a_node_posts_with_basic_authentication_and_its_own_period_counts(start_service):
    secret = "a-secret-that-is-long-enough-for-a-token"
    service = start_service(token=secret, tokens=f"all:read+ingest+operate:{secret}", workers=0)
    network = Network(service, "east").create()

    def post(path, body, user="node", password=secret):
        return service.http.post(f"/eventListener/v7{path}", json=body, auth=(user, password))

    assert post("", {"event": HEARTBEAT}, password="wrong").status_code == 401
    assert post("", {"event": HEARTBEAT}).status_code == 202
    assert post("", {"events": []}).status_code == 422
    batch = {"eventList": [HEARTBEAT, FILE_READY, measurement(network.cell_ids)]}
    assert post("/eventBatch", batch).status_code == 202
    assert sum(network.get("/demand")["demand_kbps"]) == pytest.approx(100 * 18, rel=1e-3)

    twin = Network(service, "west").create()
    assert post("/eventBatch", batch).status_code == 409
    assert post("/eventBatch", batch, user="west").status_code == 202
    assert twin.get("/demand")["measured_at"]
