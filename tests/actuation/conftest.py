from datetime import UTC, datetime, timedelta

import pytest
from pydantic import TypeAdapter

from app.actuation import DesiredStates, PushTarget, push
from tests.actuation.equipment import SWAP, Equipment, Ledger


@pytest.fixture
def equipment():
    with Equipment() as server:
        yield server


@pytest.fixture
def ledger():
    return Ledger()


@pytest.fixture
def send(equipment, ledger):
    def send(
        kind, desired=SWAP, *, down=(), retry=(), valid_s=900, allowed=None, at=None, **target
    ):
        until = (at or datetime.now(UTC)) + timedelta(seconds=valid_s)
        return push(
            TypeAdapter(PushTarget).validate_python(equipment.target(kind, **target)),
            [equipment.address] if allowed is None else allowed,
            DesiredStates("town", 7, until, desired, set(down), set(retry), at),
            ledger,
        )

    return send
