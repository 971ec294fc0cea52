import itertools

import numpy as np
import pytest
from hypothesis import given, settings

import solver
from solver import Cells, Constraints, Network, Policy
from solver.scenarios import torus, town
from tests.solver.random_networks import policies, quick, random_network, seeds

TOWN = town(1, 2, 3, points_per_site=30)
NIGHT, NOON = TOWN.demand_kbps(4), TOWN.demand_kbps(13)


def solve(demand_kbps, network=TOWN.network, **options):
    plan = solver.solve(network, demand_kbps, **{"iterations": 1000} | options)
    assert solver.verify(network, demand_kbps, plan) == {}
    return plan


@quick
@given(seeds, policies)
def test_any_plan_is_safe_and_no_bound_is_above_it(seed, policy):
    network, demand_kbps = random_network(seed, policy, peak_kbps=[2000, 20_000][seed % 2])
    plan = solve(demand_kbps, network, iterations=100)
    assert (plan.lower_bound_w is not None) == (policy.interference == "worst_case")
    assert (plan.lower_bound_w or 0) <= plan.power_w


@settings(quick, max_examples=10)
@given(seeds)
def test_it_finds_the_best_of_all_sets_of_cells(seed):
    network, demand_kbps = random_network(seed, Policy(), carriers=1, peak_kbps=1500)
    sets = itertools.product([False, True], repeat=len(network.cells))
    plans = [solver.evaluate(network, demand_kbps, on) for on in sets]
    optimum_w = min(plan.power_w for plan in plans if plan.status == "feasible")
    assert solve(demand_kbps, network).power_w == pytest.approx(optimum_w)


@settings(quick, max_examples=15)
@given(seeds)
def test_the_bound_is_never_above_the_proven_optimum(seed):
    network, demand_kbps = random_network(seed, Policy.paper(), peak_kbps=2000)
    exact = solver.solve(network, demand_kbps, "mip")
    assert exact.stop_reason == "optimal"
    assert 0.7 * exact.power_w < solve(demand_kbps, network).lower_bound_w <= exact.power_w + 1e-6


@pytest.mark.parametrize("other", ["smm-load-aware", "cell-zooming", "threshold"])
@pytest.mark.parametrize("scenario", [TOWN, torus(1, 8, 60)])
def test_it_is_no_worse_than_the_other_methods(scenario, other):
    demand_kbps = scenario.demand_kbps(13)
    theirs = solver.solve(scenario.network, demand_kbps, other)
    assert solve(demand_kbps, scenario.network).power_w <= theirs.power_w + 1e-6


def test_a_seed_and_an_iteration_budget_repeat_exactly():
    first, again, other = (solve(NOON, seed=seed, iterations=300) for seed in (1, 1, 2))
    assert first.load.tolist() == again.load.tolist() != other.load.tolist()


def test_each_stage_is_reported_and_none_is_worse_than_the_last():
    seen = []
    plan = solve(NOON, progress=seen.append)
    assert tuple(seen) == plan.stages
    assert {"all-on", "prune", "anneal"} <= {stage.name for stage in seen}
    powers_w = [stage.power_w for stage in seen]
    assert powers_w == sorted(powers_w, reverse=True)
    assert (powers_w[0], powers_w[-1]) == (plan.all_on_power_w, plan.power_w)


def test_it_stops_when_nothing_improves():
    plan = solver.solve(Network.from_matrix([[90.0], [95.0]]), 100, time_limit_s=3600)
    assert (plan.stop_reason, plan.on.sum()) == ("converged", 1)


def test_with_no_time_it_still_answers_safely():
    assert solve(NOON, time_limit_s=1e-9).stop_reason == "time_limit"


def test_a_warm_start_wakes_cells_when_demand_rises():
    night = solve(NIGHT)
    assert solver.evaluate(TOWN.network, NOON, night.on).status == "overloaded"
    noon = solve(NOON, start=night)
    assert noon.status == "feasible"
    assert noon.power_w < 1.05 * solve(NOON).power_w


def test_an_overloaded_corner_gets_no_worse_and_the_rest_still_sleeps():
    corner = np.linalg.norm(TOWN.point_xy_m - TOWN.point_xy_m.min(axis=0), axis=1) < 300
    demand_kbps = np.where(corner, 50, 1) * NOON
    plan, all_on = solve(demand_kbps), solver.solve(TOWN.network, demand_kbps, "all-on")
    assert plan.status == "overloaded"
    assert plan.overloaded_cells.tolist() == np.flatnonzero(plan.load > 0.700001).tolist()
    assert (plan.load <= np.maximum(all_on.load, 0.7) + 1e-6).all()
    assert plan.power_w < 0.9 * all_on.power_w


def test_with_a_third_of_the_cells_overloaded_the_rest_still_sleeps():
    x_m = TOWN.point_xy_m[:, 0]
    demand_kbps = np.where(x_m < np.quantile(x_m, 0.3), 100, 1) * NIGHT
    plan, all_on = solve(demand_kbps), solver.solve(TOWN.network, demand_kbps, "all-on")
    assert len(all_on.overloaded_cells) >= len(plan.on) / 3
    assert (plan.load <= np.maximum(all_on.load, 0.7) + 1e-6).all()
    assert plan.power_w < 0.8 * all_on.power_w


def test_sleeping_a_narrow_cell_cures_an_overload_of_the_all_on_plan():
    network = Network.from_matrix([[90.0], [95.0]], Cells("ab", bandwidth_mhz=[5, 20]))
    assert solver.solve(network, 20_000, "all-on").status == "overloaded"
    plan = solve(20_000, network)
    assert (plan.status, plan.on.tolist()) == ("feasible", [False, True])


def test_a_point_too_heavy_for_one_carrier_is_shared():
    network = Network.from_matrix([[90.0]] * 3, Cells("abc", carrier=[1, 2, 3]))
    plan = solve(120_000, network)
    assert (plan.status, plan.on.sum(), len(plan.share)) == ("feasible", 2, 2)


def test_pins_and_the_cap_on_sleeps_hold():
    pinned = np.arange(len(TOWN.network.cells)) % 2 == 0
    plan = solve(NIGHT, constraints=Constraints(keep_on=pinned, max_sleeps=5))
    assert plan.on[pinned].all()
    assert (~plan.on).sum() == 5


def test_a_high_switching_cost_keeps_the_start():
    start = solve(NOON)
    calm = solve(NIGHT, start=start, constraints=Constraints(switch_cost_w=1e4))
    assert calm.on.tolist() == start.on.tolist()


@pytest.mark.parametrize(("demand_kbps", "on"), [(1000, [1, 0]), (120_000, [1, 1])])
def test_a_cell_held_asleep_wakes_only_when_it_is_needed(demand_kbps, on):
    network = Network.from_matrix([[90.0]] * 2, Cells("ab", carrier=[1, 2], static_w=[900, 10]))
    held = Constraints(keep_off=[False, True], switch_cost_w=50, max_sleeps=1)
    assert solve(demand_kbps, network, start=[1, 0], constraints=held).on.tolist() == on


def test_cells_out_of_service_are_planned_around():
    start = solve(NOON)
    network = TOWN.network.replace(cells=TOWN.network.cells.replace(in_service=~start.on))
    plan = solve(NIGHT, network, start=start, constraints=Constraints(keep_on=start.on))
    assert plan.status == "feasible"
    assert not (plan.on & start.on).any()


@pytest.mark.parametrize("max_sleeps", [None, 40])
def test_a_large_network_is_worked_in_halves_and_repeats(max_sleeps):
    city = town(1, 10, 10, points_per_site=10)
    options = {"iterations": 3000, "constraints": Constraints(max_sleeps=max_sleeps)}
    first, again = (solve(city.demand_kbps(4), city.network, **options) for _ in range(2))
    assert first.load.tolist() == again.load.tolist()
    assert (~first.on).sum() in ([40] if max_sleeps else range(650, 900))


def test_a_dense_network_is_solved_on_merged_points_first():
    dense = torus(1, 3, 2500, policy=Policy.paper("load_aware"))
    plan = solve(dense.demand_kbps(0) / 10, dense.network, iterations=200)
    assert plan.stages[1].name == "coarse"
    assert plan.power_w < 0.6 * plan.all_on_power_w


def test_a_wake_cost_stops_a_swap_but_no_sleep():
    network = Network.from_matrix([[90.0]] * 3, Cells("abc", static_w=[280, 100, 280]))
    start = [True, False, True]
    assert solve(100, network, start=start).on.tolist() == [False, True, False]
    calm = solve(100, network, start=start, constraints=Constraints(wake_cost_w=200))
    assert (calm.on.sum(), calm.on[1]) == (1, False)
