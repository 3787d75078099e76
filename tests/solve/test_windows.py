"""A schedule in windows that is stopped, or fails, part of the way."""

import pickle
import time

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_no_results
from days import most_day
from grids import empty, line, unit
from independent.validator import recourse_of, violations

import pandapower_risk as ppr


def one_unit(load, **options):
    """Each MWh costs 1, up to 100 MW."""
    net = empty(2)
    line(net, 0, 1, 500.0)
    unit(net, "ext_grid", 0, 100.0, 1.0)
    pp.create_load(net, 1, 0.0)
    return net, {"profiles": {("load", "p_mw"): pd.DataFrame({0: load})}, "contingencies": {}} | options


@pytest.mark.parametrize(
    ("options", "steps"), [({}, 18), ({"window": 3, "overlap": 1}, 18), ({"ac": True}, 18)]
)
def test_a_failure_in_the_last_window_hands_over_the_others(options, steps):
    load = [*np.arange(19.0) + 10, 120.0]
    net, options = one_unit(load, **{"window": 2} | options)
    with pytest.raises(ppr.InfeasibleError, match=r"(?s)In step 19.*`solved`.*up to step 17") as caught:
        ppr.runriskschedule(net, **options)
    assert_no_results(net)
    solved = pickle.loads(pickle.dumps(caught.value)).solved
    assert solved.res_cost == pytest.approx(sum(load[:steps]))
    assert ppr.schedule_table(solved, "p_mw", "ext_grid")[0].tolist() == pytest.approx(load[:steps])
    assert solved.res_schedule_profile.value.tolist() == load[:steps]
    assert ppr.step_net(solved, 17).res_load.p_mw[0] == pytest.approx(load[17])
    assert "9 windows" in ppr.summary(solved)
    ppr.apply_dispatch(caught.value.solved, step=3)
    assert net.load.p_mw[0] == 0


def test_a_failure_in_the_first_window_has_nothing_to_hand_over():
    net, options = one_unit([120.0, 10.0], window=1)
    with pytest.raises(ppr.InfeasibleError) as caught:
        ppr.runriskschedule(net, **options)
    assert caught.value.solved is None and "`solved`" not in str(caught.value)


@pytest.mark.filterwarnings("ignore::pandapower_risk.RiskWarning")
@pytest.mark.parametrize("on_limit", ["raise", "keep"])
def test_ctrl_c_at_any_moment_hands_over_whole_windows(on_limit, clock):
    load = list(np.arange(10.0) + 10)
    net, options = one_unit(load, window=2, on_limit=on_limit)
    handed = set()
    for moment in np.linspace(5, clock.ticks_of(ppr.runriskschedule, net, **options), 15).astype(int):
        clock.restart(interrupt_at=moment)
        try:
            ppr.runriskschedule(net, **options)
        except KeyboardInterrupt as error:
            assert_no_results(net)
            if solved := getattr(error, "solved", None):
                steps = solved.res_risk.steps[0]
                assert solved.res_cost == pytest.approx(sum(load[:steps]))
                handed.add(steps)
    assert handed >= {2, 4, 6, 8}


def test_a_limit_names_the_window_whose_bounds_it_gives(clock):
    net, options = one_unit([10.0] * 20, window=2)
    needed = clock.ticks_of(ppr.runriskschedule, net, **options)
    with pytest.raises(
        ppr.NotConvergedError, match=r"In window 6 of 10 \(steps 10 to 11\), and for that"
    ) as caught:
        ppr.runriskschedule(net, time_limit=0.55 * needed, **options)
    assert caught.value.solved.res_cost == pytest.approx(100)

    net, options = most_day(4)
    with pytest.warns(
        ppr.RiskWarning, match=r"max_iterations in window 1 of 2 \(steps 0 to 9\) at a gap of 0\.\d"
    ):
        ppr.runriskschedule(net, window=10, tol=1e-6, max_iterations=1, on_limit="keep", **options)


@pytest.mark.filterwarnings("ignore::pandapower_risk.RiskWarning")
@pytest.mark.parametrize("more", [{"window": 11}, {"window": 6}, {"window": 11, "ac": True}, {"ac": True}])
def test_keep_has_a_schedule_within_any_limit_that_raise_meets(more, clock):
    net, options = most_day(3)
    net.line["max_loading_percent"] = 120.0
    needed = clock.ticks_of(ppr.runriskschedule, net, **options, **more)
    ppr.runriskschedule(net, time_limit=1.05 * needed, on_limit="keep", **options, **more)
    assert net.res_risk.steps[0] == 12 and net.res_risk.get("ac_settled", [True])[0]
    if "ac" not in more:
        assert violations(net, net.res_schedule, recourse_of(net), net.res_cost, None, **options) == []


def test_a_window_with_no_plan_takes_the_time_of_the_later_ones(clock, monkeypatch):
    """The first LP alone takes nine tenths of the limit."""
    solve, pauses = ppr.lp.glop.GlopBackend.solve, [900]

    def slow(backend, seconds, attempt):
        clock.now += pauses.pop() if pauses else 0
        return solve(backend, seconds, attempt)

    monkeypatch.setattr(ppr.lp.glop.GlopBackend, "solve", slow)
    net, options = one_unit([10.0] * 4, window=2)
    ppr.runriskschedule(net, time_limit=1000, on_limit="keep", **options)
    assert net.res_cost == pytest.approx(40) and time.monotonic() > 900
