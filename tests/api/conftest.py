from datetime import UTC, datetime

import pytest

from tests.api.simulated import ELSEWHERE, now, put
from tests.harness import Service


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Its tables would take an hour to settle, and its clock starts years before the real one."""
    settings = {"clock": "simulated", "settle_s": 3600, "push_hosts": f"127.0.0.1,{ELSEWHERE}"}
    service = Service(tmp_path_factory.mktemp("simulated"), **settings)
    try:
        assert now(service.wait_ready()).year == 1970
        assert put(service, datetime(2020, 3, 2, tzinfo=UTC)).status_code == 200
        yield service
    finally:
        service.stop()
