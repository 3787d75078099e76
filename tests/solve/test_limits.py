"""Limits on time and size in a schedule, and limits that forecast errors pass."""

import re
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_no_results
from grids import empty, line, pglib, unit

import pandapower_risk as ppr


def test_a_limit_in_the_breaking_of_ties_leaves_the_cost_proved(clock):
    net, options = ppr.cases.five_bus_day()
    options |= {"alpha": 0.999, "time_steps": range(4, 7)}
    needed = clock.ticks_of(ppr.runriskschedule, net, **options)
    optimum, late = net.res_cost, []
    for limit in range(needed, 0, -1):
        try:
            ppr.runriskschedule(net, time_limit=limit, **options)
        except ppr.NotConvergedError as error:
            lower, upper = map(float, re.search(r"between (\S+) and (\S+)\. ", str(error)).groups())
            assert lower <= optimum * (1 + 1e-9) and upper >= optimum * (1 - 1e-3)
            if "is proved" not in str(error):
                break
            assert lower >= optimum * (1 - 1e-3)
            late.append(limit)
    with pytest.warns(ppr.RiskWarning, match="least cost is proved.*time_limit ended the choice") as caught:
        ppr.runriskschedule(net, time_limit=late[-1], on_limit="keep", **options)
    assert not [found for found in caught if "NOT proved" in str(found.message)]
    assert net.res_risk.optimal[0] and net.res_cost == pytest.approx(optimum, rel=1e-3)
    assert net.res_schedule_bus.lam_p.notna().all()


def day_of(net, steps):
    return {("load", "p_mw"): pd.DataFrame(np.outer(np.linspace(0.7, 0.9, steps), net.load.p_mw))}


def test_the_extensive_form_is_refused_by_the_size_of_all_steps():
    net = pglib("118_ieee")
    with (
        warnings.catch_warnings(),
        pytest.raises(ppr.InputError, match=r"1,1\d\d,\d\d\d columns.*method='cre'"),
    ):
        warnings.simplefilter("ignore")
        ppr.runriskschedule(net, day_of(net, 24), method="extensive")
    assert_no_results(net)
    net, options = ppr.cases.five_bus_day(samples=2000)
    with pytest.raises(ppr.InputError, match=r"rows, and its limit.*method='cre'"):
        ppr.runriskschedule(net, method="extensive", **options)


def farm_behind_a_line(error_mw):
    """100 MW that may be curtailed, behind 50 MW."""
    net = empty(2)
    line(net, 0, 1, 50.0)
    unit(net, "ext_grid", 0, 300.0, 50.0)
    unit(net, "sgen", 1, 100.0, 0.0)
    pp.create_load(net, 0, 150.0)
    return net, {"samples": pd.DataFrame({("sgen", 0): [-error_mw, error_mw] * 100}), "errors": True}


WIND_STUDIES = [
    (ppr.runriskprocure, {}),
    (ppr.runrisklmp, {"method": "extensive"}),
    (ppr.runrsced, {"contingencies": {}}),
    (
        ppr.runriskschedule,
        {"contingencies": {}, "profiles": {("load", "p_mw"): pd.DataFrame({0: [150.0] * 2})}},
    ),
]


@pytest.mark.parametrize(("study", "more"), WIND_STUDIES)
def test_a_farm_that_can_fall_below_its_least_output_is_warned_of(study, more):
    net, options = farm_behind_a_line(40.0)
    with pytest.warns(ppr.RiskWarning, match=r"sgen 0 falls to -30(\.0\d*)? MW, below its least of 0"):
        study(net, **options, **more)
    net.sgen.loc[0, ["controllable", "p_mw"]] = False, 5.0
    with pytest.warns(ppr.RiskWarning, match="sgen 0 falls to -35 MW"):
        study(net, **options, **more)
    net, options = farm_behind_a_line(20.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ppr.RiskWarning)
        study(net, **options, **more)


@pytest.mark.parametrize(("study", "more"), WIND_STUDIES)
def test_errors_that_pass_a_limit_both_ways_are_infeasible(study, more):
    net, options = farm_behind_a_line(60.0)
    with pytest.raises(ppr.InfeasibleError, match="line 0 by 20 MW"):
        study(net, **options, **more)
    net.line["max_loading_percent"], net.ext_grid[["min_p_mw", "max_p_mw"]] = 1000.0, [50.0, 150.0]
    with pytest.raises(ppr.InfeasibleError, match="cannot follow the forecast errors") as caught:
        study(net, **options, **more)
    assert sum(found["excess_mw"] for found in caught.value.violations) == pytest.approx(20)


def test_the_policy_of_one_step_is_tried_on_other_samples():
    net, options = farm_behind_a_line(20.0)
    profiles = {("load", "p_mw"): pd.DataFrame({0: [150.0, 200.0]})}
    ppr.runriskschedule(net, profiles, contingencies={}, **options)
    other = pd.DataFrame({("sgen", 0): [-10.0, 30.0]})
    found = ppr.evaluate_policy(net, other, step=1)
    assert found.costs.cost.tolist() == pytest.approx([50 * 180, 50 * 140], rel=1e-5)
    assert found.summary.worst_branch_violation_mw == pytest.approx(10, abs=1e-3)
    with pytest.raises(ppr.InputError, match="Name a step"):
        ppr.evaluate_policy(net, other)
    ppr.runriskschedule(net, profiles, contingencies={})
    with pytest.raises(ppr.InputError, match="Step 1 has no policy"):
        ppr.evaluate_policy(net, other, step=1)


def test_a_steps_policy_keeps_its_limits_on_its_own_samples():
    net, options = ppr.cases.five_bus_day(samples=50)
    ppr.runriskschedule(net, time_steps=range(3, 5), **options)
    found = ppr.evaluate_policy(net, options["samples"].loc[4], step=4)
    assert max(found.units.cvar_mw.max(), found.branches.cvar_mw.max()) < 1e-3
    assert len(found.outages) == 6


def test_a_schedule_leaves_time_to_write_its_steps(clock):
    """Each step takes 100 s to prepare, by a plugin's hook."""

    class Slow:
        @ppr.hookimpl
        def risk_constraints(self):
            clock.now += 100
            return []

    net, _ = farm_behind_a_line(0.0)
    options = {"profiles": {("load", "p_mw"): pd.DataFrame({0: [150.0] * 10})}, "contingencies": {}}
    ppr.register_plugin(plugin := Slow())
    try:
        with pytest.raises(ppr.NotConvergedError, match="time_limit"):
            ppr.runriskschedule(net, time_limit=1500, **options)
        ppr.runriskschedule(net, time_limit=2500, **options)
    finally:
        ppr.unregister_plugin(plugin)
    assert net.res_cost == pytest.approx(10 * 100 * 50)


def test_cuts_that_the_master_already_meets_end_its_round(rts_folder):
    """Relaxed margins hide much of this day's cost, and rounding lets one cut seem broken for ever."""
    net, options = ppr.read_rts_gmlc_days(rts_folder, "2020-07-06", samples=50)
    outages = {et: {"index": net[et].index} for et in ("line", "trafo")}
    outages |= {et: {"index": net[et].index[net[et].committable]} for et in ("ext_grid", "gen", "sgen")}
    options |= {"contingencies": outages, "overload_penalty": 1e4, "tol": 5e-3, "time_steps": 2}
    with pytest.raises(ppr.NotConvergedError, match="max_iterations was reached"):
        ppr.runriskschedule(net, **options, max_iterations=1, time_limit=300)
