"""The state of a unit before a schedule, and around the steps in which it is out of service."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import empty, unit

import pandapower_risk as ppr


def one_gen(load, in_service=None, backup_mw=500.0, **columns):
    """A committable gen of 20 to 100 MW at 10, beside an ext_grid at 50."""
    net = empty(1)
    unit(net, "ext_grid", 0, backup_mw, 50.0)
    unit(net, "gen", 0, 100.0, 10.0, 20.0)
    net["gen"] = net.gen.assign(**{"committable": True} | columns)
    pp.create_load(net, 0, float(load[0]))
    profiles = {("load", "p_mw"): pd.DataFrame({0: np.array(load, dtype=float)})}
    if in_service is not None:
        profiles["gen", "in_service"] = pd.DataFrame({0: np.array(in_service, dtype=bool)})
    return net, {"profiles": profiles, "contingencies": {}}


@pytest.mark.parametrize(
    ("load", "columns", "cost"),
    [
        ([80, 80], {"initial_p_mw": 0.0}, 500 + 1600),
        ([80, 80], {"initial_p_mw": 0.0, "ramp_mw_per_min": 0.1}, 6180),
        ([80, 80], {"initial_p_mw": 0.0, "min_down_hours": 5.0, "startup_p_mw": 30.0}, 500 + 1100 + 2500),
        ([80, 80], {"initial_p_mw": 60.0}, 1600),
        ([10, 10], {"initial_p_mw": 60.0, "shutdown_cost_eur": 70.0, "min_up_hours": 5.0}, 70 + 1000),
        ([80, 80], {}, 1600),
    ],
)
def test_an_initial_output_alone_tells_whether_a_unit_was_on(load, columns, cost):
    net, options = one_gen(load, startup_cost_eur=500.0, **columns)
    ppr.runriskschedule(net, **options)
    assert net.res_cost == pytest.approx(cost)


def test_a_unit_that_is_on_with_no_output_is_warned_of():
    net, options = one_gen([80, 80], initial_hours=3.0, initial_p_mw=0.0)
    with pytest.warns(ppr.RiskWarning, match="gen 0: initial_hours says on, and initial_p_mw is zero"):
        ppr.runriskschedule(net, **options)


@pytest.mark.parametrize(
    ("load", "columns", "words"),
    [
        (
            10,
            {"min_up_hours": 4.0, "initial_hours": 2.0},
            "gen 0 is held on through step 1 by min_up_hours=4",
        ),
        (
            10,
            {"shutdown_p_mw": 30.0, "initial_p_mw": 80.0},
            "gen 0 is held on through step 0 by shutdown_p_mw=30",
        ),
        (
            60,
            {"min_down_hours": 4.0, "initial_hours": -2.0},
            "gen 0 is held off through step 1 by min_down_hours=4",
        ),
    ],
)
def test_an_error_names_the_rule_that_holds_a_unit(load, columns, words):
    net, options = one_gen([load, load], backup_mw=50.0, **columns)
    with pytest.raises(ppr.InfeasibleError, match=words) as caught:
        ppr.runriskschedule(net, **options)
    assert "even on its own" not in str(caught.value) and "overlap" not in str(caught.value)
    assert caught.value.cause == "coupling" and caught.value.violations[0]["excess_mw"] == pytest.approx(10)


@pytest.mark.parametrize(("rule", "value"), [("min_up_hours", 4.0), ("shutdown_p_mw", 30.0)])
def test_an_error_in_an_inherited_state_points_to_overlap(rule, value):
    net, options = one_gen([80, 80, 10, 10], initial_hours=-9.0, **{rule: value})
    with pytest.raises(ppr.InfeasibleError, match=f"(?s)in step 2.*gen 0 is held on .* by {rule}.*overlap"):
        ppr.runriskschedule(net, window=2, **options)
    ppr.runriskschedule(net, window=3, overlap=2, **options)


@pytest.mark.parametrize("window", [None, 2])
@pytest.mark.parametrize(("rule", "value"), [("min_down_hours", 2.0), ("startup_p_mw", 15.0)])
def test_a_unit_that_must_run_but_cannot_restart_is_named_with_the_step(rule, value, window):
    net, options = one_gen([80] * 4, [1, 0, 1, 1], must_run=True, **{rule: value})
    with pytest.raises(ppr.InfeasibleError, match=f"In step 2: gen 0 must run.*{rule}") as caught:
        ppr.runriskschedule(net, window=window, **options)
    assert [(found["step"], found["et"], found["element"]) for found in caught.value.violations] == [
        (2, "gen", 0)
    ]


@pytest.mark.parametrize("window", [None, 2])
@pytest.mark.parametrize("committable", [True, False])
def test_a_unit_back_in_service_ramps_from_its_least_output(committable, window):
    net, options = one_gen([80] * 4, [1, 0, 1, 1], committable=committable, ramp_mw_per_min=0.1)
    ppr.runriskschedule(net, window=window, **options)
    assert ppr.schedule_table(net, "p_mw", "gen")[0].tolist() == pytest.approx([80, 0, 26, 32])


def test_a_restart_is_hot_however_long_the_unit_was_off_before():
    net, options = one_gen([80, 10, 80], initial_hours=-100.0, startup_cost_eur=100.0)
    net["startup_cost"] = pd.DataFrame({"et": ["gen"], "element": 0, "off_hours": 5.0, "cost_eur": 900.0})
    ppr.runriskschedule(net, **options)
    assert net.res_schedule_risk.startup_cost.tolist() == pytest.approx([900, 0, 100])


@pytest.mark.parametrize(
    ("et", "column", "meant"),
    [
        ("gen", "commitable", "committable"),
        ("gen", "Must-Run", "must_run"),
        ("gen", "min_up_time", "min_up_hours"),
        ("gen", "startup_cost", "startup_cost_eur"),
        ("ext_grid", "ramp_mw_per_hour", "ramp_mw_per_min"),
        ("load", "voll", "voll_eur_per_mw"),
        ("bus", "outage_prob", "outage_probability"),
    ],
)
def test_a_near_miss_of_a_column_is_warned_of(et, column, meant):
    net, options = one_gen([80])
    net[et][column] = 1.0
    for study, given in ((ppr.runriskschedule, options), (ppr.runrsced, {"contingencies": {}})):
        with pytest.warns(ppr.RiskWarning, match=f"net.{et} has a column '{column}'.*mean '{meant}'"):
            study(net, **given)


def test_other_columns_are_not_taken_for_misspellings():
    net, options = ppr.cases.five_bus_day()
    net["gen"] = net.gen.assign(min_q_mvar=-9.0, max_vm_pu=1.1, fuel="gas", ramp_10=5.0, profile="a")
    net.storage["efficiency_percent"] = 95.0
    with warnings.catch_warnings():
        warnings.simplefilter("error", ppr.RiskWarning)
        ppr.runriskschedule(net, time_steps=1, contingencies={}, **options)
