import numpy as np
import pytest

from app.learn.meters import MeteredEnergy, MeterFit, Operation
from app.learn.periods import Period
from app.learn.power import Equipment
from solver import Cells, energy
from solver.presets import RADIOS

SITES = 8
ARRANGED = {
    "cell_id": range(4 * SITES),
    "site_id": np.repeat(np.arange(SITES), 4),
    "radio_id": np.tile(["low", "dual", "dual", "high"], SITES),
    "carrier": np.tile([800, 1800, 2100, 2600], SITES),
}
PUBLISHED = Cells(**ARRANGED, site_base_w=89, **RADIOS["lte-4t"])
TRUE = PUBLISHED.replace(
    radio_static_w=300, radio_sleep_w=60, static_w=20, dynamic_w=330, site_base_w=600
)
EVERY, IDLE = np.ones(len(TRUE), bool), np.zeros(len(TRUE))


def readings_w(scope, on, load, true=TRUE):
    unit = Equipment(true)
    awake = unit.total("radio", on) > 0
    watts = unit.each("radio", np.where(awake, true.radio_static_w, true.radio_sleep_w))
    watts += energy.cell_power_w(true, on, load)
    return unit.total(scope, watts) + (scope == "site") * true.site_base_w


def run(prior, scope="site", sleeping=0.4, periods=60, spoil=lambda number, watts: watts):
    """The fitted cells, what the meters show, and the true saving in kWh."""
    rng, unit, fit = np.random.default_rng(0), Equipment(prior), MeterFit()
    shown, saved_kwh = MeteredEnergy(), 0
    for number in range(periods):
        on = rng.random(len(TRUE)) >= sleeping * (number >= 20)
        load = rng.uniform(0, 0.7, len(TRUE))
        noise = rng.normal(1, 0.01, len(TRUE))[unit.index(scope)]
        watts = spoil(number, readings_w(scope, on, load) * noise)
        name = "power_w" if scope == "cell" else f"{scope}_power_w"
        period = Period.of(900 * (number + 1), 900, len(TRUE), **{name: watts})
        shown += fit.add(unit, period, Operation(on, load, load if number >= 20 else None))
        saved_kwh += (energy.power_w(TRUE, EVERY, load) - energy.power_w(TRUE, on, load)) / 4000
        fit = MeterFit.from_bytes(fit.to_bytes())
    return fit.correction(unit).apply(prior), shown, saved_kwh


def saving_w(cells, on):
    return energy.power_w(cells, EVERY, IDLE + 0.3) - energy.power_w(cells, on, IDLE + 0.3)


@pytest.mark.parametrize("scope", ["site", "radio", "cell"])
@pytest.mark.parametrize("prior", [PUBLISHED, Cells(**ARRANGED)], ids=["published", "paper"])
def test_meters_of_any_scope_teach_what_sleeps_save(prior, scope):
    cells = run(prior, scope)[0]
    for pattern in ([1, 0, 0, 0], [1, 0, 1, 0], [0, 1, 1, 1]):
        on = np.tile(pattern, SITES) > 0
        assert saving_w(cells, on) == pytest.approx(saving_w(TRUE, on), rel=0.08)
    if scope == "site":
        for on in (EVERY, ~EVERY):
            true_w = energy.power_w(TRUE, on, IDLE)
            assert energy.power_w(cells, on, IDLE) == pytest.approx(true_w, rel=0.04)


def test_with_no_sleep_the_level_is_learned_and_the_depth_of_sleep_stays():
    cells = run(PUBLISHED, sleeping=0)[0]
    true_w = energy.power_w(TRUE, EVERY, IDLE + 0.3)
    assert energy.power_w(cells, EVERY, IDLE + 0.3) == pytest.approx(true_w, rel=0.005)
    assert cells.radio_static_w - cells.radio_sleep_w == pytest.approx(43)
    assert cells.static_w - cells.sleep_w == pytest.approx(43)


def test_dead_and_wild_readings_teach_nothing():
    def spoil(number, watts):
        return watts * np.where(np.arange(len(watts)) < 8, [1, 0, 1, 4, 1][number % 5], 1)

    on = np.tile([1, 0, 0, 0], SITES) > 0
    cells = run(PUBLISHED, spoil=spoil)[0]
    assert energy.power_w(cells, on, IDLE) == pytest.approx(
        energy.power_w(TRUE, on, IDLE), rel=0.02
    )


def test_a_meter_whose_level_has_changed_for_good_is_followed():
    cells = run(PUBLISHED, sleeping=0, spoil=lambda number, watts: watts + 2000 * (number > 30))[0]
    true_w = energy.power_w(TRUE, EVERY, IDLE) + 2000 * SITES
    assert energy.power_w(cells, EVERY, IDLE) == pytest.approx(true_w, rel=0.02)


def test_the_metered_saving_holds_the_true_one_in_its_interval():
    _, shown, saved_kwh = run(PUBLISHED)
    assert shown.baseline_kwh - shown.metered_kwh == pytest.approx(saved_kwh, abs=shown.margin_kwh)
    assert shown.margin_kwh < 0.25 * saved_kwh
    assert shown.modelled_saved_kwh == pytest.approx(saved_kwh, rel=0.1)
