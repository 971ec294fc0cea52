"""What `build` assumes of a bare inventory."""

import numpy as np
import polars as pl
import pytest

from app.assembly.arrays import make_cells
from app.assembly.equipment import on_paper_figures, with_assumptions
from app.assembly.points import grid_points
from app.cli.build import build
from app.errors import InputError
from app.folders.folder import Folder
from solver import energy
from solver.propagation import wall_loss_db

SITE = pl.DataFrame(
    {
        "cell_id": ["a", "b", "c"],
        "site_id": "s",
        "radio_id": ["dual", "dual", None],
        "carrier": ["1800", "2600", "3500"],
        "frequency_mhz": [1800.0, 2600.0, 3500.0],
        "technology": ["LTE", "LTE", "NR"],
        "x_m": 0.0,
        "y_m": 0.0,
    }
)


def test_published_figures_go_by_technology_and_antennas():
    table, notes = with_assumptions(SITE, None)
    cells = make_cells(table)
    assert table["power_preset"].to_list() == ["lte-4t", "lte-4t", "nr-32t"]
    assert energy.asleep_power_w(cells) == 89 + 363 + 128 + 79
    assert energy.power_w(cells, np.ones(3, bool), np.zeros(3)) == 89 + 363 + 214 + 43 + 390
    assert (cells.mimo_gain.tolist(), cells.subcarrier_khz.tolist()) == ([1, 1, 2], [15, 15, 30])
    assert (on_paper_figures(SITE), on_paper_figures(table)) == (3, 0)
    assert "2 lte-4t, 1 nr-32t" in notes[-1]


def test_stated_figures_and_named_presets_outrank_the_usual_ones():
    given = SITE.with_columns(
        radio_id=pl.lit(None, pl.String),
        static_w=pl.Series([111.0, None, None]),
        power_preset=pl.Series([None, "LTE-2T", "paper"]),
    )
    cells = make_cells(with_assumptions(given, None)[0])
    assert cells.static_w.tolist() == [111, 40.5, 280]
    assert cells.radio_sleep_w.tolist() == [0, 119, 0]
    with pytest.raises(InputError, match="cell 'a' has 'big', not one of lte-2t"):
        with_assumptions(SITE.with_columns(power_preset=pl.lit("big")), None)


@pytest.mark.parametrize("spacing_m", [400, 4000])
def test_the_grid_follows_the_spacing_of_sites(spacing_m):
    x_m, y_m = spacing_m * np.indices((3, 3), float).reshape(2, -1)
    points = grid_points(pl.DataFrame({"x_m": x_m, "y_m": y_m}), None, None)
    assert 300 < len(points) < 600
    assert points["users"].sum() == pytest.approx(9, rel=1e-3)
    assert points["x_m"].min() <= -spacing_m


def test_walls_are_those_of_the_standard():
    assert wall_loss_db(1800) == pytest.approx(11.6 + 25 / 6, abs=0.1)


@pytest.mark.parametrize(("options", "sigma_db"), [({}, 9), ({"sigma_db": 0}, None)])
def test_a_prediction_carries_its_uncertainty(tmp_path, options, sigma_db):
    SITE.write_csv(tmp_path / "cells.csv")
    build(tmp_path, tmp_path / "built", **options)
    network = Folder(tmp_path / "built").network()
    assert (None if network.sigma_db is None else network.sigma_db.min()) == sigma_db
    assert network.policy.wall_loss_db == (15.8 if sigma_db else 0)
