"""A VES event listener, to which nodes post as they would to any collector."""

import asyncio
import json
from typing import Annotated, Any

import polars as pl
from fastapi import APIRouter, Depends, Request, Response

from app.api.access import NodeName
from app.api.dependencies import Service
from app.api.limits import allow_body
from app.api.problems import responses
from app.api.uploads import Received, apart
from app.errors import InputError
from app.ingest.counters.performance import ves_events
from app.ingest.files.text import parse_json, to_utf8
from app.ingest.limits import unpack
from app.ingest.receipt import Receipt
from app.runtime import counting
from app.store.errors import Conflict
from app.store.networks import Store, View

router = APIRouter(
    prefix="/eventListener/v7", tags=["VES"], responses=responses(400, 401, 403, 409, 413, 422, 503)
)
_HEARTBEAT = {"commonEventHeader": {"domain": "heartbeat"}}


def _takes(example: dict[str, Any]) -> dict[str, Any]:
    content = {"application/json": {"schema": {"type": "object"}, "example": example}}
    return {"requestBody": {"required": True, "content": content}}


async def _body(request: Request, service: Service) -> bytes:
    allow_body(request, service.settings.max_body_mb)
    return await request.body()


Body = Annotated[bytes, Depends(_body)]


def _measurements(body: bytes) -> bytes | None:
    """The events that carry counters, as a batch. Others, such as a file's notice, are dropped."""
    if not (events := ves_events(parse_json(to_utf8(unpack(body), "utf-8", Receipt(source=""))))):
        raise InputError("has neither an `event` nor an `eventList`", source="VES")
    counted = [event for event in events if isinstance(event, dict) and "perf3gppFields" in event]
    return json.dumps({"eventList": counted}).encode() if counted else None


def _read(store: Store, user: str, body: bytes) -> tuple[View, pl.DataFrame, Receipt] | None:
    """The counters, and their network: the one that the user name is, or that knows the cells."""
    if not (batch := _measurements(body)):
        return None
    views = store.views()
    views = [view for view in views if view.head.id == user] or views
    found, refusal = [], InputError("no network has its cells yet", source="VES")
    for view in (view for view in views if set(view.head.missing) <= {"demand"}):
        try:
            found.append((view, *Received(batch, None).counters(view)))
        except InputError as error:
            refusal = error
    if len(found) > 1:
        raise Conflict("Several networks have these cells. Give the network's id as the user name.")
    if not found:
        raise refusal
    return found[0]


@router.post(
    "", status_code=202, response_class=Response, openapi_extra=_takes({"event": _HEARTBEAT})
)
async def take_event(user: NodeName, body: Body, service: Service) -> None:
    """Take a VES event. Counters go to their network, and any other domain is acknowledged."""
    if found := await apart(_read)(service.store, user, body):
        view, frame, receipt = found
        await asyncio.wrap_future(
            counting.add_counters(service.store, view.head.id, frame, receipt)
        )


@router.post(
    "/eventBatch",
    status_code=202,
    response_class=Response,
    openapi_extra=_takes({"eventList": [_HEARTBEAT]}),
)
async def take_event_batch(user: NodeName, body: Body, service: Service) -> None:
    """Take a batch of VES events, of any mix of domains."""
    await take_event(user, body, service)
