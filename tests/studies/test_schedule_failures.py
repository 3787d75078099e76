"""Bad input, days with no schedule, and searches that are stopped."""

import _thread
import ctypes
import os
import platform
import threading
import time

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.sparse as sp
from days import most_day, stormy_day
from grids import empty, line, unit
from independent.schedule import schedule_objective
from independent.validator import assert_valid

import pandapower_risk as ppr
from pandapower_risk.lp.highs import HighsBackend
from pandapower_risk.lp.model import Solver, TimeIsUp

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_risk.RiskWarning")


@pytest.mark.parametrize(
    ("et", "column", "value", "message"),
    [
        ("gen", "min_up_hours", -1.0, "column min_up_hours: must be a number, zero or more"),
        ("gen", "initial_hours", 0.0, "must be above zero for a unit that is on"),
        ("gen", "initial_hours", -2.0, "column initial_p_mw: must be zero"),
        ("gen", "committable", "yes", "must be True or False"),
        ("gen", "max_p_mw", np.nan, "column committable: needs min_p_mw and max_p_mw"),
        ("storage", "committable", True, "a storage cannot be committable"),
        ("storage", "charge_efficiency", 95.0, r"must be a share in \(0, 1\]"),
        ("storage", "soc_percent", 120.0, r"column soc_percent: must be a number in \[0, 100\]"),
    ],
)
def test_a_bad_column_is_named(et, column, value, message):
    net, options = most_day(5)
    net[et][column] = value
    with pytest.raises(ppr.InputError, match=message):
        ppr.runriskschedule(net, **options)


def test_bad_arguments_and_start_costs_are_named():
    net, options = most_day(2)
    with pytest.raises(
        ppr.InputError, match=r"(?s)mip_solver must be one of.*overlap must be less than window"
    ):
        ppr.runriskschedule(net, window=3, overlap=3, mip_solver="cbc", **options)
    net["startup_cost"] = pd.DataFrame(
        {"et": "gen", "element": 1, "off_hours": [2, 5], "cost_eur": [900, 400]}
    )
    with pytest.raises(ppr.InputError, match=r"gen 1.*must not get cheaper"):
        ppr.runriskschedule(net, **options)


def slow_unit(load, **options):
    """100 MW that move by 30 MW an hour, beside 20 MW that are quick, behind two lines of 50 MW."""
    net = empty(2)
    line(net, 0, 1, 50.0), line(net, 0, 1, 50.0)
    unit(net, "ext_grid", 0, 100.0, 10.0)
    unit(net, "gen", 1, 20.0, 50.0)
    net.ext_grid["ramp_mw_per_min"] = 0.5
    pp.create_load(net, 1, 0.0)
    return net, {"profiles": {("load", "p_mw"): pd.DataFrame({0: load})}, "contingencies": {}} | options


@pytest.mark.parametrize(
    ("load", "options", "words", "step", "mw"),
    [
        ([100.0, 135.0], {}, "In step 1, even on its own.*exceeds what the units can supply by 15 MW", 1, 15),
        ([20.0, 20.0, 85.0], {}, "(?s)in step [12], the grid has 15 MW too.*ramp_mw_per_min", None, 15),
        ([100.0, 100.0], {"reserve_mw": [0, 27]}, "in step 1, the reserve is 7 MW short", 1, 7),
        (
            [60.0, 78.0],
            {"contingencies": None, "mode": "preventive"},
            "In step 1, even on its own.*outage",
            1,
            8,
        ),
    ],
)
def test_an_infeasible_day_names_the_step_the_cause_and_the_mw(load, options, words, step, mw):
    net, options = slow_unit(load, **options)
    with pytest.raises(ppr.InfeasibleError, match=words) as caught:
        ppr.runriskschedule(net, **options)
    worst = caught.value.violations[0]
    assert worst["excess_mw"] == pytest.approx(mw) and step in (None, worst["step"])
    assert "res_schedule" not in net


def test_outages_may_fail_only_together_with_the_ramps():
    net, options = slow_unit([60.0, 60.0], contingencies=None, mode="preventive")
    net.ext_grid["initial_p_mw"] = 86.0
    with pytest.raises(
        ppr.InfeasibleError, match=r"(?s)survives every outage in step 0, given the ramps.* 6 MW"
    ):
        ppr.runriskschedule(net, **options)


def test_forecast_errors_may_fail_only_together_with_the_ramps():
    net, options = slow_unit([40.0, 40.0], gamma=0.5)
    net["ext_grid"] = net.ext_grid.assign(min_p_mw=25.0, initial_p_mw=25.0, ramp_mw_per_min=0.1)
    net["gen"] = net.gen.assign(min_p_mw=9.0, max_p_mw=10.0, committable=True)
    options["samples"] = pd.DataFrame({("load", 0): [-8.0, 8.0]})
    with pytest.raises(ppr.InfeasibleError, match=r"In step 0, no schedule has room .* 8 MW upward"):
        ppr.runriskschedule(net, **options)


@pytest.mark.parametrize("stop", ["interrupt", "max_iterations"])
def test_a_stopped_search_keeps_its_schedule_and_a_true_bound(stop, monkeypatch):
    solve, calls = HighsBackend.solve_mip, []

    def interrupted_when_branching(backend, request):
        calls.append(request)
        if len(calls) > 1:
            raise KeyboardInterrupt
        return solve(backend, request)

    monkeypatch.setattr(HighsBackend, "solve_mip", interrupted_when_branching)
    net, options = most_day(4)
    limit = {"max_iterations": 1} if stop == "max_iterations" else {}
    with pytest.warns(ppr.RiskWarning, match=r"NOT proved optimal.*prices of its commitment"):
        ppr.runriskschedule(net, tol=1e-6, on_limit="keep", **options, **limit)
    risk = net.res_risk.iloc[0]
    assert risk.stopped_by == stop and not risk.optimal and risk.lower_bound < 128280 <= net.res_cost + 1e-6
    assert_valid(net, **options)


@pytest.mark.parametrize(("stop", "name"), [(KeyboardInterrupt, "interrupt"), (TimeIsUp, "time_limit")])
def test_a_stop_in_any_phase_keeps_a_valid_schedule_or_writes_nothing(stop, name, monkeypatch):
    looks, last = [], np.inf

    def seconds_left(_):
        looks.append(None)
        if len(looks) == last or (stop is TimeIsUp and len(looks) > last):
            raise stop
        return np.inf

    monkeypatch.setattr(Solver, "seconds_left", seconds_left)
    net, options = stormy_day(3)
    options["tol"] = 1e-4
    optimum = schedule_objective(net, **{key: value for key, value in options.items() if key != "tol"})
    ppr.runriskschedule(net, on_limit="keep", **options)
    ends = []
    for last in np.linspace(1, len(looks), 5).astype(int):  # noqa: B007
        looks.clear()
        try:
            ppr.runriskschedule(net, on_limit="keep", **options)
        except (KeyboardInterrupt, ppr.NotConvergedError):
            assert "res_schedule" not in net and not any(ends)
            ends.append(None)
            continue
        ends.append(net.res_risk.stopped_by[0] or "done")
        assert net.res_risk.lower_bound[0] - 1e-3 <= optimum <= net.res_cost + 1e-3
        assert_valid(net, replays=0, **options)
    assert ends[0] is None and name in ends and ends[-1] == "done" and np.isnan(net.res_risk.plain_cost[0])


def test_a_time_limit_with_no_schedule_yet_raises():
    net, options = most_day(4)
    with pytest.raises(ppr.NotConvergedError, match="time_limit"):
        ppr.runriskschedule(net, time_limit=0.0, on_limit="keep", **options)


def endless_search(seconds, watch):
    """A market split problem, which branch and bound cannot finish."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50)).astype(float)
    backend, half = HighsBackend(), weights.sum(axis=1) // 2
    backend.add_columns(
        np.repeat([0.0, 1.0], [50, 12]), np.zeros(62), np.repeat([1.0, np.inf], [50, 12]), None
    )
    backend.add_rows(sp.csr_matrix(np.hstack([weights, np.eye(6), -np.eye(6)])), half, half)
    return backend.solve_mip(ppr.MipRequest(np.arange(50), 0.0, seconds, None, 1, watch))


def test_highs_ends_at_its_time_limit_or_when_asked():
    assert endless_search(0.2, lambda *_: False).bound < np.inf
    found = endless_search(600.0, lambda bound, cost: cost < np.inf)
    assert found.x is not None and found.bound <= found.x[50:].sum()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the filter needs glibc")
def test_only_the_debug_line_of_highs_is_hidden(capfd):
    libc = ctypes.CDLL(None)

    def print_and_stop(*_):
        libc.puts(b"HighsMipSolverData::transformNewIntegerFeasibleSolution tmpSolver.run();")
        libc.puts(b"from C")
        os.write(1, b"from Python\n")
        return True

    for _ in range(2):
        endless_search(600.0, print_and_stop)
        libc.puts(b"after")
        libc.fflush(None)
        lines = capfd.readouterr().out.splitlines()
        assert set(lines) == {"from C", "from Python", "after"}
        assert lines.count("from C") == lines.count("from Python")


def test_ctrl_c_ends_highs():
    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        endless_search(600.0, lambda *_: _thread.interrupt_main())
    for _ in range(300):
        time.sleep(0.1 * (threading.active_count() > threads))
    assert threading.active_count() == threads


@pytest.mark.parametrize(
    ("columns", "limit", "text"),
    [
        ({"end_soc_percent": 100.0}, "end_soc", "storage 0 ends 30 MWh below its end_soc_percent"),
        (
            {"max_p_mw": -10.0, "end_soc_percent": 0.0, "soc_percent": 10.0},
            "energy",
            "storage 0 is made to give",
        ),
        ({"min_p_mw": 10.0, "soc_percent": 90.0}, "energy", "storage 0 is made to take"),
    ],
)
def test_a_store_names_what_it_cannot_do(columns, limit, text):
    net, options = slow_unit([50.0, 50.0])
    pp.create_storage(net, 1, 0.0, 100.0, soc_percent=50.0, controllable=True, min_p_mw=-10.0, max_p_mw=10.0)
    net["storage"] = net.storage.assign(**columns)
    with pytest.raises(ppr.InfeasibleError, match=text) as caught:
        ppr.runriskschedule(net, **options)
    found = caught.value.violations
    assert caught.value.cause == "coupling" and {item["limit"] for item in found} == {limit}
    assert sum(item["excess_mw"] for item in found) == pytest.approx(30 if limit == "end_soc" else 10)


def test_a_ramp_that_no_load_can_mend_is_named():
    net, options = slow_unit([50.0, 50.0])
    net.ext_grid["initial_p_mw"] = 135.0
    with pytest.raises(ppr.InfeasibleError, match="in step 0, ext_grid 0 must ramp down by 5 MW more"):
        ppr.runriskschedule(net, **options)


@pytest.mark.parametrize(
    ("load", "more", "cause"),
    [
        (130.0, {}, "nominal"),
        (78.0, {"contingencies": None, "mode": "preventive"}, "outages"),
        (95.0, {"samples": pd.DataFrame({("load", 0): [-30.0, 30.0]}), "errors": True}, "wind"),
    ],
)
def test_a_step_gets_the_diagnosis_of_one_period(load, more, cause):
    net, options = slow_unit([load], **more)
    net.load["p_mw"] = load
    with pytest.raises(ppr.InfeasibleError) as of_step:
        ppr.runriskschedule(net, **options)
    with pytest.raises(ppr.InfeasibleError) as of_period:
        ppr.runrsced(net, **{name: value for name, value in options.items() if name != "profiles"})
    assert of_step.value.cause == of_period.value.cause == cause
    assert str(of_step.value) == f"In step 0, even on its own: {of_period.value}"
    assert of_step.value.violations == [{"step": 0} | found for found in of_period.value.violations]
