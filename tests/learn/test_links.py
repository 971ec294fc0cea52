import numpy as np
import polars as pl
import pytest

from app.learn.links import measured_pathloss
from solver import Network, Policy

NETWORK = Network.from_matrix([[100, np.nan]])
SENT_DBM = NETWORK.rsrp_dbm[0] + 100


def updates(point, losses_db):
    samples = pl.DataFrame(
        {"cell_id": "0", "point_id": point, "rsrp_dbm": SENT_DBM - np.array(losses_db)}
    )
    return measured_pathloss(NETWORK, samples)["loss_db"].to_list()


def test_more_samples_move_a_link_further_and_an_outlier_does_not():
    assert updates("0", [110]) == pytest.approx([102])
    assert updates("0", [110, 110, 110, 160]) == pytest.approx([105])
    assert updates("0", [140] * 99 + [110] * 36) == pytest.approx([109])


def test_a_new_link_needs_three_samples():
    assert updates("1", [120, 120]) == []
    assert updates("1", [119, 120, 125]) == pytest.approx([120])


@pytest.mark.parametrize("added_db", [0, 12])
def test_a_drive_test_gets_walls_once_and_narrows_an_uncertain_link(added_db):
    network = NETWORK.replace(sigma_db=9.0, policy=Policy(wall_loss_db=16))
    rsrp_dbm = [SENT_DBM - 84 - added_db] * 4
    samples = {"cell_id": "0", "point_id": "0", "rsrp_dbm": rsrp_dbm, "added_loss_db": added_db}
    link = measured_pathloss(network, pl.DataFrame(samples)).row(0, named=True)
    assert link["loss_db"] == pytest.approx(98 if added_db else 100)
    assert link["sigma_db"] == pytest.approx(((81 + 36) / 2) ** 0.5, abs=0.01)
