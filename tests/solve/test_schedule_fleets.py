"""What makes the commitment of slow units and large fleets fast must leave the optimum as it is."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from days import random_day
from grids import empty, unit
from independent.schedule import schedule_objective
from independent.validator import assert_valid
from scipy.optimize import linprog

import pandapower_risk as ppr
from pandapower_risk.lp.decomposition import Decomposition
from pandapower_risk.solve.commitment.branching import Branching
from pandapower_risk.solve.commitment.master import CommitmentMaster

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_risk.RiskWarning")


def slow_fleet(seed, count=5, steps=12):
    """One bus with units that take some steps to ramp, and a peak for which they start and stop."""
    rng, net = np.random.default_rng(seed), empty(1)
    unit(net, "ext_grid", 0, 100.0 * count, 200.0)
    for _ in range(count):
        unit(net, "gen", 0, rng.uniform(60, 100), rng.uniform(10, 40), rng.uniform(10, 25))
    gen = net.gen
    gen["committable"], gen["startup_cost_eur"] = True, rng.uniform(0, 300, count)
    gen["min_up_hours"], gen["min_down_hours"] = rng.integers(1, 7, count), rng.integers(1, 3, count)
    gen["ramp_mw_per_min"], gen["ramp_down_mw_per_min"] = rng.uniform(10, 35, (2, count)) / 60
    for column in ("startup_p_mw", "shutdown_p_mw"):
        gen[column] = gen.min_p_mw + rng.choice([0.0, 8.0, 40.0, np.nan], count)
    gen["initial_hours"] = rng.choice([-3.0, 1.0, 9.0, np.nan], count)
    gen["initial_p_mw"] = np.where(gen.initial_hours > 0, gen.min_p_mw + 5, np.nan)
    net.poly_cost.loc[net.poly_cost.et == "gen", "cp0_eur"] = rng.uniform(200, 900, count)
    pp.create_load(net, 0, 0.0)
    demand = count * (25 + 45 * np.sin(np.linspace(0, np.pi, steps)) ** 2 + rng.uniform(0, 8, steps))
    profiles = {
        ("load", "p_mw"): pd.DataFrame({0: demand}),
        ("gen", "max_p_mw"): pd.DataFrame({1: gen.max_p_mw[1] * rng.uniform(0.7, 1, steps)}),
        ("gen", "min_p_mw"): pd.DataFrame({2: gen.min_p_mw[2] * rng.uniform(0.5, 1, steps)}),
    }
    return net, {"profiles": profiles, "reserve_mw": 3.0 * count, "contingencies": {}}


def assert_optimal(net, options):
    ppr.runriskschedule(net, tol=1e-6, **options)
    optimum = schedule_objective(net, **options)
    assert net.res_cost == pytest.approx(optimum, rel=2e-6)
    assert net.res_risk.lower_bound[0] <= optimum + 1e-7 * abs(optimum)
    assert_valid(net, **options)


@pytest.mark.parametrize("seed", range(6))
def test_slow_units_equal_an_independent_milp(seed):
    assert_optimal(*slow_fleet(seed))


def test_a_minimum_time_far_beyond_the_horizon_costs_no_memory():
    net, options = slow_fleet(1)
    net.gen.loc[[0, 3], "min_up_hours"] = 10**9
    assert_optimal(net, options)


@pytest.mark.parametrize("seed", range(4))
def test_trajectories_allow_for_units_that_go_out_of_service(seed, monkeypatch):
    net, options = slow_fleet(seed)
    gone = np.random.default_rng(seed).integers(1, 12, 5)
    options["profiles"]["gen", "in_service"] = pd.DataFrame(np.arange(12)[:, None] != gone)
    ppr.runriskschedule(net, tol=1e-6, **options)
    cost = net.res_cost
    monkeypatch.setattr("pandapower_risk.model.statement.limit_trajectories", lambda *_: None)
    ppr.runriskschedule(net, tol=1e-6, **options)
    assert cost == pytest.approx(net.res_cost, rel=2e-6)


def test_trajectories_raise_the_relaxations_bound(monkeypatch):
    bounds, rounded = [], CommitmentMaster._round
    monkeypatch.setattr(
        CommitmentMaster,
        "_round",
        lambda master, *rest: bounds.append(master.branching.objective) or rounded(master, *rest),
    )
    net, options = slow_fleet(0, count=12)
    ppr.runriskschedule(net, tol=0.05, **options)
    monkeypatch.setattr("pandapower_risk.model.statement.limit_trajectories", lambda *_: None)
    ppr.runriskschedule(net, tol=0.05, **options)
    assert bounds[0] > bounds[1] + 1


@pytest.mark.parametrize("seed", range(3))
def test_the_relaxation_by_unit_is_the_plain_one(seed, monkeypatch):
    found, solve = {}, Decomposition.solve

    def watched(decomposition, _, on_bound):
        lp, bounds = decomposition._lp, []
        matrix, low, high = lp.matrix(), np.isfinite(lp.row_lower), np.isfinite(lp.row_upper)
        rows = np.vstack([matrix[high].toarray(), -matrix[low].toarray()])
        limits = np.append(lp.row_upper[high], -lp.row_lower[low])
        found["plain"] = linprog(lp.cost, rows, limits, bounds=np.c_[lp.lower, lp.upper]).fun
        mixture = solve(decomposition, 1e-5, bounds.append)
        found.update(bound=max(bounds), cost=lp.cost @ mixture.x, excess=(rows @ mixture.x - limits).max())
        return mixture

    monkeypatch.setattr(Branching, "LARGE", 0)
    monkeypatch.setattr(Decomposition, "solve", watched)
    net, options = slow_fleet(seed, count=20, steps=8)
    ppr.runriskschedule(net, tol=0.02, **options)
    assert found["bound"] <= found["plain"] * (1 + 1e-9) and found["excess"] < 1e-6
    assert [found["bound"], found["cost"]] == pytest.approx([found["plain"]] * 2, rel=1e-5)
    assert_valid(net, **options)


@pytest.mark.parametrize(
    ("build", "seed"), [(slow_fleet, 6), (slow_fleet, 7), (random_day, 0), (random_day, 1), (random_day, 5)]
)
def test_a_start_by_unit_keeps_the_optimum(build, seed, monkeypatch):
    monkeypatch.setattr(Branching, "LARGE", 0)
    assert_optimal(*build(seed))


def test_a_large_fleet_that_falls_short_names_the_step(monkeypatch):
    monkeypatch.setattr(Branching, "LARGE", 0)
    net, options = slow_fleet(0)
    options["profiles"]["load", "p_mw"].loc[4, 0] = 5000.0
    with pytest.raises(ppr.InfeasibleError) as error:
        ppr.runriskschedule(net, **options)
    assert error.value.violations[0]["step"] == 4
