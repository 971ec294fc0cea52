"""Metrics, liveness and readiness."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import BaseModel

from app.api.access import READ
from app.api.dependencies import Service
from app.api.problems import responses
from app.metrics import Metrics
from app.store.connection import check_format
from app.store.errors import Busy

router = APIRouter(tags=["probes"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


@router.get(
    "/metrics", dependencies=[READ], response_class=PlainTextResponse, responses=responses(401, 403)
)
def metrics(service: Service) -> Response:
    """Every network's metrics, for Prometheus."""
    return Response(generate_latest(Metrics(service.store)), media_type=CONTENT_TYPE_PLAIN_0_0_4)


@router.get("/healthz")
async def healthz() -> Health:
    """The process is alive, whether or not Redis is."""
    return Health()


@router.get("/readyz", responses=responses(503))
def readyz(request: Request, service: Service) -> Health:
    """Redis answers, and the kernels that wake-all and approval need are loaded."""
    check_format(service.store.redis)
    service.store.read_clock()
    if request.app.state.warming.is_alive():
        raise Busy("The solver's kernels are being loaded.")
    return Health()
