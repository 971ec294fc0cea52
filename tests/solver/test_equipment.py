"""5G, the uplink, indoor cells and shared radios."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import solver
from solver import Cells, Network, Policy, coverage, energy
from solver.presets import RADIOS
from tests.solver.random_networks import policies, quick, random_network, seeds


def lte_and_nr(**cells):
    given = {"carrier": [800, 3500], "technology": ["LTE", "NR"], "static_w": [900, 10]} | cells
    return Network.from_matrix([[90.0], [80.0]], Cells(["lte", "nr"], **given))


@pytest.mark.parametrize(
    ("cells", "on"),
    [
        ({}, [True, False]),
        ({"device_share": 1.0}, [True, False]),
        ({"standalone": True}, [True, False]),
        ({"standalone": True, "device_share": 1.0}, [False, True]),
        ({"in_service": [False, True]}, [False, True]),
    ],
)
def test_nr_gives_cover_alone_only_if_it_is_standalone_and_on_every_phone(cells, on):
    assert solver.solve(lte_and_nr(**cells), 100, iterations=50).on.tolist() == on


def test_nr_carries_only_the_traffic_of_the_phones_that_have_it():
    network = lte_and_nr(bandwidth_mhz=[20, 100], device_share=[1, 0.3])
    plan = solver.solve(network, 100_000, iterations=50)
    assert plan.share[plan.cell == 1].sum() == pytest.approx(0.3)
    assert solver.solve(network, 120_000, iterations=50).status == "overloaded"
    wishful = replace(plan, share=np.array([0.5, 0.5]))
    assert solver.verify(network, 100, wishful) == {"points on a carrier that their phones lack": 1}


def test_tdd_and_massive_mimo_scale_capacity():
    cells = Cells("a", downlink_share=0.75, mimo_gain=2)
    plan = solver.solve(Network.from_matrix([[80.0]], cells), 33_000, "all-on")
    assert plan.load.tolist() == pytest.approx([33 / (20 * 0.75 * 2 * 5.5)])


def test_wider_sub_carriers_raise_rsrp_but_not_the_signal_to_noise_ratio():
    network = Network.from_matrix(
        [[100.0]] * 2, Cells("ab", carrier=[1, 2], subcarrier_khz=[15, 30])
    )
    assert np.diff(network.rsrp_dbm).item() == pytest.approx(10 * math.log10(2))
    assert network.link_snr[0] == pytest.approx(network.link_snr[1])


def test_an_indoor_cell_gives_no_cover_and_stays_on():
    network = Network.from_matrix([[70.0], [110.0]], Cells("ab", indoor=[True, False]))
    plan = solver.solve(network, 100, iterations=50)
    assert (plan.on.tolist(), plan.cell.tolist()) == ([True, True], [1])


def test_a_strong_cell_out_of_the_uplinks_reach_does_not_cover():
    cells = Cells("abc", carrier=[1, 1, 2], tx_power_dbm=[60, 40, 62], static_w=[1, 1, 900])
    losses_db = [[132.0], [115.0], [125.0]]
    assert Network.from_matrix(losses_db, cells).covering.tolist() == [True] * 3
    network = Network.from_matrix(losses_db, cells, Policy(max_coupling_loss_db=130))
    assert network.covering.tolist() == [False, False, True]


@quick
@given(seeds, policies)
def test_plans_are_safe_and_waking_never_takes_cover_away(seed, policy):
    rng = np.random.default_rng(seed)
    policy = replace(policy, max_coupling_loss_db=rng.uniform(110, 140))
    network, demand_kbps = random_network(seed, policy, carriers=3)
    cells = network.cells.replace(
        technology=np.where(network.cells.carrier_index == 2, "NR", "LTE"),
        device_share=np.array([1, 0.8, 0.4])[network.cells.carrier_index],
        tx_power_dbm=rng.uniform(35, 50, 7),
        in_service=rng.random(7) < 0.9,
    )
    network = network.replace(cells=cells, sigma_db=8.0 * (seed % 2))
    plan = solver.solve(network, demand_kbps, iterations=60)
    assert solver.verify(network, demand_kbps, plan) == {}
    more = (plan.on | (rng.random(7) < 0.5)) & cells.in_service
    served = network.link_point[coverage.serving_links(network, more)]
    assert set(served) == set(np.flatnonzero(network.reachable))


@pytest.mark.parametrize(
    ("on", "power_w"), [([1, 1], 89 + 171 + 2 * 43), ([1, 0], 89 + 214), ([0, 0], 89 + 128)]
)
def test_a_radio_sleeps_only_when_all_its_cells_do(on, power_w):
    cells = Cells("ab", site_id="s", radio_id="r", site_base_w=89, **RADIOS["lte-4t"])
    assert energy.power_w(cells, np.array(on, bool), np.zeros(2)) == power_w


def test_a_radio_has_one_set_of_figures():
    with pytest.raises(ValueError, match="radio 'r' has more than one radio_static_w"):
        Cells("ab", site_id="s", radio_id="r", radio_static_w=[100, 200])


@pytest.mark.parametrize("method", ["auto", "mip"])
@settings(quick, max_examples=8)
@given(seed=seeds)
def test_with_shared_radios_the_optimum_is_found(method, seed):
    rng = np.random.default_rng(seed)
    network, demand_kbps = random_network(seed, Policy.paper(), points=6, peak_kbps=300)
    radio = rng.integers(0, 2, 7)
    cells = network.cells.replace(
        radio_id=radio,
        radio_static_w=np.array([400, 250])[radio],
        radio_sleep_w=100,
        site_static_w=50,
        site_base_w=90,
        dynamic_w=0,
        static_w=rng.uniform(0, 60, 7),
        sleep_w=0,
    )
    network = network.replace(cells=cells)
    sets = itertools.product([False, True], repeat=7)
    plans = [solver.evaluate(network, demand_kbps, on) for on in sets]
    optimum_w = min(plan.power_w for plan in plans if plan.status == "feasible")
    plan = solver.solve(network, demand_kbps, method, iterations=1000)
    assert plan.power_w == pytest.approx(optimum_w)
    assert plan.lower_bound_w <= optimum_w + 1e-6
