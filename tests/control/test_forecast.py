from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import solver
from app.control.forecast import forecast_demand, needed_times
from app.control.settings import Control
from app.control.snapshot import Latest
from tests.control.street import NETWORK, NOON, PERIOD, QUIET, run, snapshot

DAY = timedelta(days=1)


def growth(levels, now=NOON, **control):
    """The forecast over the latest measurement, from the level of demand at each time."""
    history = {time: level * QUIET for time, level in levels.items()}
    known = snapshot(history[now], now, history=history, control=control)
    return forecast_demand(known, now)[0] / history[now][0]


def steady(periods, now=NOON):
    return {now - back * PERIOD: 1.0 for back in range(periods)}


def test_the_margin_fades_as_history_comes_in():
    margins = [growth(steady(periods)) for periods in (1, 5, 100, 200)]
    assert margins == sorted(set(margins), reverse=True)
    assert margins[0] == pytest.approx(1 + Control().short_history_margin)
    assert margins[-1] == pytest.approx(1)


def test_a_rise_is_carried_on_and_a_fall_is_not():
    for rate, expected in ((1.2, 1.2), (0.8, 1)):
        levels = {NOON - back * PERIOD: rate**-back for back in range(5)}
        assert growth(levels, short_history_margin=0) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("days", [1, 7])
def test_a_rise_at_this_time_on_an_earlier_day_is_expected_again(days):
    levels = steady(5) | {NOON - days * DAY: 1.0, NOON - days * DAY + PERIOD: 1.4}
    assert growth(levels, short_history_margin=0) > 1.2
    assert growth(levels, short_history_margin=0, retention_s=7200) == pytest.approx(1)


def test_the_daily_pattern_follows_the_wall_clock_across_a_clock_change():
    now = datetime(2026, 3, 29, 6, tzinfo=UTC)  # 08:00 in Rome, as 07:00 UTC was the day before
    then = now - timedelta(hours=23)
    levels = steady(5, now) | {then: 1.0, then + PERIOD: 1.4}
    assert growth(levels, now, short_history_margin=0, time_zone="Europe/Rome") > 1.2


@pytest.mark.parametrize(
    ("age", "wake_s", "steps"), [(0, 0, 1), (2, 0, 3), (1, 450, 2.5), (50, 0, 8)]
)
def test_a_rise_is_carried_over_the_datas_age_and_the_time_to_wake(age, wake_s, steps):
    history = {NOON - back * PERIOD: 1.1**-back * QUIET for back in range(8)}
    slow = NETWORK.replace(cells=NETWORK.cells.replace(wake_s=[0, wake_s, 0]))
    known = snapshot(QUIET, history=history, network=slow, control={"short_history_margin": 0})
    assert forecast_demand(known, NOON + age * PERIOD) == pytest.approx(1.1**steps * QUIET)


def test_each_area_gets_the_spread_that_its_own_bursts_call_for():
    areas, rng = np.arange(60), np.random.default_rng(0)
    network = solver.Network(solver.Cells(areas), areas, areas, areas, 100.0)
    bursty = areas < 30
    kbps = 1e3 * rng.lognormal(0, np.where(bursty, 0.3, 0.05), (300, len(areas)))
    times = [NOON + step * PERIOD for step in range(len(kbps))]
    forecasts = []
    for step in range(200, 298):
        history = dict(zip(times[: step + 1], kbps, strict=False))
        known = snapshot(kbps[step], times[step], network=network, history=history)
        forecasts.append(forecast_demand(known, times[step + 1]))
    forecasts = np.array(forecasts)
    exceeded = kbps[202:] > forecasts
    assert exceeded.mean() == pytest.approx(1 - Control().forecast_quantile, abs=0.04)
    assert exceeded[:, bursty].mean() < 0.18
    assert forecasts[:, ~bursty].mean() < 1250 < 1400 < forecasts[:, bursty].mean()


def test_two_slices_seconds_apart_are_no_trend():
    assert growth({NOON - timedelta(seconds=3): 0.1, NOON: 1.0}) == growth(steady(1))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.dictionaries(st.integers(-20, 3000), st.floats(0, 100), min_size=1, max_size=40),
    st.sampled_from([1, 300, 900, 7200]),
)
def test_the_needed_times_give_the_same_forecast_as_all_of_them(levels, period_s):
    history = {NOON - timedelta(minutes=back): level * QUIET for back, level in levels.items()}
    whole = snapshot(QUIET, history=history, control={"period_s": period_s})
    times = needed_times(history, whole.control, NOON)
    assert len(times) <= 32
    assert all(time <= NOON for time in times)
    part = replace(whole, history={time: history[time] for time in times})
    assert np.array_equal(forecast_demand(part, NOON), forecast_demand(whole, NOON))
    assert (forecast_demand(part, NOON) >= QUIET).all()


def test_late_and_partial_measurements_displace_nothing_newer():
    latest = Latest.empty(3).updated(NOON, np.array([1, np.nan, np.nan]))
    latest = latest.updated(NOON - PERIOD, np.array([2, 2, np.nan]))
    np.testing.assert_array_equal(latest.kbps, [1, 2, np.nan])


def test_each_forecast_is_judged_once_against_its_own_period():
    levels = [1, 1, 1, 5, 5, 5]  # measured a period late, so the jump beats two forecasts
    decision, ratios = None, []
    for step, level in enumerate(levels):
        now = NOON + step * PERIOD
        for _ in range(2):
            decision = run(level * QUIET, decision, now, at=now - PERIOD)
        ratios.append(decision.configuration().forecast_exceeded_ratio)
    assert ratios[:3] == [None, None, 0]
    assert ratios[3:] == pytest.approx([1 / 2, 2 / 3, 2 / 4], abs=0.01)
