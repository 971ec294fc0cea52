"""The network's side of the loop: the states that cells were reported in, and the push target."""

import json
from collections.abc import Iterable
from uuid import uuid4

from pydantic import TypeAdapter
from redis.lock import Lock

from app.actuation import WITH_SECRETS, PushTarget
from app.control.snapshot import Observed
from app.store.networks import Transaction, View, key
from app.store.records import PushStatus, Report

_TARGET: TypeAdapter[PushTarget] = TypeAdapter(PushTarget)


def reports(view: View) -> dict[str, Report]:
    stored = view.redis.hgetall(view.key("reports"))
    return {name.decode(): Report.model_validate_json(raw) for name, raw in stored.items()}


def observed(view: View) -> dict[str, Observed]:
    return {name: r.state for name, r in reports(view).items() if r.state != "unknown"}


def forget(tx: Transaction, cells: Iterable[str] | None = None) -> None:
    """Drop what was observed of these cells, or of all, since it may have changed."""
    if cells is None:
        tx.do("UNLINK", tx.key("reports"))
    else:
        tx.drop("reports", *cells)


def target(view: View) -> PushTarget | None:
    raw = view.get("data", "target")
    if not raw:
        return None
    # Stored format 1 had no such field, and signed with any secret as it was given.
    fields = json.loads(raw)
    if fields["kind"] == "webhook":
        fields.setdefault("raw_secret", True)
    return _TARGET.validate_python(fields)


def set_target(tx: Transaction, new: PushTarget | None) -> None:
    tx.head.push = PushStatus(target=uuid4().hex) if new else None
    if new:
        forget(tx)  # it may be other equipment
        tx.put("data", "target", _TARGET.dump_json(new, context=WITH_SECRETS))
    else:
        tx.drop("data", "target")


def push_lock(view: View, seconds: float) -> Lock:
    return Lock(view.redis, key(view.head.id, "pushing"), seconds, thread_local=False)
