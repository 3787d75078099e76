"""The MILP and the validator that schedules are tested against must be right themselves."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from days import MOST_COSTS, most_day, random_day
from independent.day import Day
from independent.schedule import schedule_objective, solve_day
from independent.security import rsced_objective
from independent.validator import violations
from independent.wind import wind_objective

import pandapower_risk as ppr


@cache
def solved(kind, number):
    net, options = most_day(number) if kind == "most" else random_day(number, wind=kind == "windy")
    return net, options, solve_day(net, **options)


@pytest.mark.parametrize("stage", range(6))
def test_the_milp_gives_the_costs_of_most(stage):
    assert solved("most", stage)[2].cost == pytest.approx(MOST_COSTS[stage], rel=1e-9)


def first_step(seed, **features):
    net, options = random_day(seed, commitment=False, storage=False, **features)
    net = Day(net, options.pop("profiles")).nets[0]
    net.gen["initial_p_mw"] = np.nan
    del options["reserve_mw"], options["step_hours"]
    return net, options


@pytest.mark.parametrize("seed", range(6))
def test_one_step_of_the_milp_is_the_lp_of_rsced(seed):
    net, options = first_step(seed, wind=False)
    found = schedule_objective(net, **options)
    outages = [
        [(et, index)] for et, entry in options.pop("contingencies").items() for index in entry["index"]
    ]
    assert found == pytest.approx(rsced_objective(net, outages=outages, **options), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_one_step_of_the_milp_is_the_lp_of_the_wind(seed):
    net, _ = first_step(seed, outages=False)
    errors = pd.DataFrame({("sgen", 0): np.random.default_rng(seed).uniform(-25, 25, 10)})
    expected = wind_objective(net, errors + net.sgen.p_mw[0], beta=0.7, gamma=0.8)
    assert schedule_objective(net, samples=errors, beta=0.7, gamma=0.8, contingencies={}) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("seed", range(6))
def test_one_step_of_the_milp_is_runrsced_with_wind(seed):
    net, options = first_step(seed)
    options["samples"] = options["samples"].iloc[:4].reset_index(drop=True)
    ppr.runrsced(net, errors=True, **options)
    assert schedule_objective(net, **options) == pytest.approx(net.res_cost, rel=2e-6)


def test_a_unit_that_is_off_is_as_if_it_were_not_there():
    """It has no recourse, share, reserve or pickup."""
    net, options = random_day(3, commitment=False, storage=False)
    options["time_steps"], options["reserve_mw"] = [0], 10.0
    spared = next(index for index in net.gen.index if index not in options["contingencies"]["gen"]["index"])
    with_it, without = schedule_objective(net, **options), copy.deepcopy(net)
    without.gen = net.gen.drop(spared)
    net.gen.loc[spared, ["committable", "initial_hours", "min_down_hours"]] = 1, -1, 5
    assert schedule_objective(net, **options) == pytest.approx(schedule_objective(without, **options))
    assert schedule_objective(net, **options) != pytest.approx(with_it)


@pytest.mark.parametrize("day", [("most", 5), ("calm", 3), ("calm", 4), ("calm", 5), ("windy", 1)])
def test_the_validator_and_the_milp_agree(day):
    net, options, optimum = solved(*day)
    assert violations(net, optimum.schedule, optimum.recourse, optimum.cost, **options) == []


def test_the_milp_prices_a_given_plan():
    net, options, optimum = solved("most", 4)
    assert schedule_objective(most_day(2).net, plan=optimum.schedule, **options) == pytest.approx(
        MOST_COSTS[4]
    )
    assert schedule_objective(net, plan=solved("most", 0)[2].schedule, **options) is None


@pytest.mark.parametrize(
    ("step", "unit", "column", "value", "fault"),
    [
        (2, ("gen", 0), "p_mw", 150.0, "out of balance"),
        (2, ("gen", 0), "p_mw", 201.0, "outside its range"),
        (2, ("gen", 0), "p_mw", np.nan, "a result is missing"),
        (2, ("gen", 0), "on", False, "outside its range"),
        (2, ("gen", 0), "reserve_mw", 150.0, "reserve that it has not"),
        (0, ("gen", 2), "p_mw", 301.0, "ramps up too fast"),
        (5, ("storage", 0), "e_mwh", 1.234, "does not follow the power"),
        (5, ("storage", 0), "e_mwh", 201.0, "energy outside its range"),
    ],
)
def test_the_validator_catches_a_tampered_schedule(step, unit, column, value, fault):
    net, options, optimum = solved("most", 5)
    rows = optimum.schedule.copy()
    rows.loc[(rows.step == step) & (rows.et == unit[0]) & (rows.element == unit[1]), column] = value
    options = options | {"time_steps": range(step + 1)}
    assert any(fault in found for found in violations(net, rows, optimum.recourse, optimum.cost, **options))


@pytest.mark.parametrize(
    ("et", "column", "value", "fault"),
    [
        ("gen", "min_up_hours", 2000.0, "stops before its minimum time"),
        ("gen", "min_down_hours", 20.0, "starts before its minimum time"),
        ("gen", "must_run", True, "must run"),
        ("gen", "startup_p_mw", 10.0, "starts too high"),
        ("gen", "shutdown_p_mw", 10.0, "stops from too high"),
        ("gen", "ramp_down_mw_per_min", 0.01, "ramps down too fast"),
        ("gen", "startup_cost_eur", 1.0, "the cost is"),
        ("line", "max_loading_percent", 90.0, "overloaded"),
    ],
)
def test_the_validator_catches_a_schedule_for_another_net(et, column, value, fault):
    net, options, optimum = copy.deepcopy(solved("most", 4))
    net[et][column] = value
    assert any(
        fault in found
        for found in violations(net, optimum.schedule, optimum.recourse, optimum.cost, **options)
    )


@pytest.mark.parametrize(
    ("factor", "changes", "fault"),
    [
        (0.5, {}, "MW after recourse to gen"),
        (50, {}, "passes a ramp or a range"),
        (1, {"reserve_mw": 500.0}, "too little reserve"),
        (1, {"overload_penalty": None, "da_factor": 0.2}, "MW after line"),
        (1, {"contingencies": {}}, "unknown outage"),
        (1, {"alpha": 0.5}, "the cost is"),
    ],
)
def test_the_validator_replays_outages(factor, changes, fault):
    net, options, optimum = solved("calm", 3)
    recourse = optimum.recourse.assign(delta_p_mw=factor * optimum.recourse.delta_p_mw)
    assert any(
        fault in found
        for found in violations(net, optimum.schedule, recourse, optimum.cost, **options | changes)
    )
