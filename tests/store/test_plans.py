import gzip

import pytest

from app.control.configuration import Configuration
from app.store import plans
from tests.control.street import QUIET, run


@pytest.mark.parametrize("rows", [0, 1, plans.ASSIGNMENT_ROWS, plans.ASSIGNMENT_ROWS + 1])
def test_an_assignment_of_any_length_is_stored_whole(rows):
    assignment = [{"point_id": f'"é{p}', "cell_id": "west", "share": 0.1} for p in range(rows)]
    made = run(QUIET).configuration().model_copy(update={"assignment": assignment})
    stored = Configuration.model_validate_json(gzip.decompress(plans.compress(made)))
    assert stored == made
