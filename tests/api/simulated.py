"""Moves the clock of a simulated service."""

from datetime import datetime, timedelta

PERIOD = timedelta(minutes=15)
ELSEWHERE = "oss.invalid"


def now(service):
    return datetime.fromisoformat(service.http.get("/v1/clock").json()["now"])


def put(service, time, **params):
    return service.http.put("/v1/clock", json={"now": time.isoformat()}, params=params)


def advance(service, by=PERIOD):
    answer = put(service, time := now(service) + by)
    assert answer.status_code == 200, answer.text
    assert datetime.fromisoformat(answer.json()["now"]) == time
    return time
