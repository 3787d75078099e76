"""Schedules with `ac=True`, and with phase shifters."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from ac_checks import PARTS, assert_holds_in_runpp, assert_outages_hold, case, lossy, with_shifter
from days import most_day
from shifter_nets import RANGE, assert_flows_replay, corridor, shifter

import pandapower_risk as ppr
from pandapower_risk.ac import loop
from pandapower_risk.replay.steps import step_net


def scaled(net, factors):
    return {("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, factors))}


def lossy_day():
    net, options = most_day(5)
    net.line["x_ohm_per_km"] = 3.0
    return lossy(net), options | {"time_steps": range(2, 9)}


def test_steps_that_nothing_joins_cost_what_they_do_alone():
    net, factors = with_shifter(case("5_pjm"), 0, 2), [1.0, 0.8]
    options = {"ac": True, "overload_penalty": 1e4}
    ppr.runriskschedule(net, scaled(net, factors), **options)
    for step, factor in enumerate(factors):
        alone, one = copy.deepcopy(net), step_net(net, step)
        alone.load["scaling"] = factor
        ppr.runrsced(alone, **options)
        assert one.res_cost == pytest.approx(alone.res_cost, rel=1e-4)
        np.testing.assert_allclose(one.res_bus[PARTS], alone.res_bus[PARTS], atol=0.05)
        np.testing.assert_allclose(one.res_line.mu, alone.res_line.mu, atol=0.1)
        assert_holds_in_runpp(one)
        assert_outages_hold(one)
    assert net.res_constraint.empty
    assert {*net.res_schedule_branch.et, *net.res_settlement.et} == {
        "line",
        "trafo",
        "gen",
        "ext_grid",
        "sgen",
        "load",
    } & {et for et in ("line", "trafo", "gen", "ext_grid", "sgen", "load") if len(net[et])}


@pytest.mark.parametrize(
    "more", [{}, {"window": 4, "overlap": 1}, {"contingencies": None, "overload_penalty": 1e3}]
)
def test_a_commitment_covers_its_losses_with_the_units_that_are_on(more):
    net, options = lossy_day()
    ppr.runriskschedule(net, ac=True, **options | more)
    assert "overload_penalty" in more or not net.res_schedule.on.all()
    assert not net.res_schedule_window.gap.max() > 1e-3
    balance = ppr.schedule_table(net, "p_mw") * [
        1 if et != "storage" else -1 for et, _ in ppr.schedule_table(net)
    ]
    steps = net.res_schedule_risk
    np.testing.assert_allclose(balance.sum(axis=1) - steps.fixed_demand_mw.to_numpy(), steps.losses_mw)
    assert steps.losses_mw.min() > 1 and net.res_risk.losses_mwh[0] == pytest.approx(steps.losses_mw.sum())
    for step in (2, 8):
        assert_holds_in_runpp(step_net(net, step))
        assert_outages_hold(step_net(net, step))


def test_losses_start_a_unit_that_the_dc_schedule_leaves_off():
    net, options = lossy_day()
    options = {"contingencies": {}, "profiles": {("load", "p_mw"): pd.DataFrame({0: [199.0]})}}
    net.sgen["in_service"] = net.storage["in_service"] = False
    net.gen[["initial_hours", "initial_p_mw"]] = np.nan
    for ac, count in ((False, 1), (True, 2)):
        ppr.runriskschedule(net, ac=ac, **options)
        assert net.res_schedule.on.sum() == count


def test_a_commitment_that_can_hardly_cover_its_losses_is_soon_given_up():
    net, _ = lossy_day()
    net.sgen["in_service"] = net.storage["in_service"] = False
    net.gen[["initial_hours", "initial_p_mw"]] = np.nan
    with_shifter(net, *net.bus.index[[0, 2]]).trafo["vkr_percent"] = 2.0
    ppr.runriskschedule(net, {("load", "p_mw"): pd.DataFrame({0: [198.7]})}, contingencies={}, ac=True)
    # Held until it proves infeasible, it takes 14 rounds.
    assert net.res_schedule.on.sum() == 2 and net.res_risk.ac_rounds[0] <= 8
    assert_holds_in_runpp(step_net(net, 0))


def test_a_schedule_with_wind_holds_at_its_forecast():
    net, given = ppr.cases.five_bus_wind(100)
    errors = given["samples"] - given["samples"].mean()
    ppr.runriskschedule(net, scaled(net, [0.9, 0.8]), samples=errors, contingencies={}, ac=True)
    assert_holds_in_runpp(step_net(net, 1))


def test_a_schedule_that_has_not_settled_says_so(monkeypatch):
    net, options = lossy_day()
    monkeypatch.setattr(loop, "MOST_ROUNDS", 1)
    with pytest.raises(ppr.NotConvergedError, match=r"did not settle in 1 rounds: In step \d"):
        ppr.runriskschedule(net, ac=True, **options)
    with pytest.warns(ppr.RiskWarning, match="NOT settled"):
        ppr.runriskschedule(net, ac=True, on_limit="keep", **options)
    assert not net.res_risk.ac_settled[0] and not net.res_risk.optimal[0]
    assert net.res_schedule_bus.lam_p.isna().all()


@pytest.mark.parametrize("committable", [False, True])
def test_a_shifter_is_decided_in_each_step_and_after_its_outages(committable):
    net, factors = corridor(**RANGE, shift_degree_per_min=0.1), [0.5, 1.0, 1.3]
    shifter(net, 0, 1, 40, controllable=False)
    net.gen["committable"] = committable
    profiles = scaled(net, factors) | {("trafo", "in_service"): pd.DataFrame({0: [False, True, True]})}
    ppr.runriskschedule(net, profiles, overload_penalty=500.0, tol=1e-6)
    assert (net.res_schedule_recourse.et == "trafo").any()
    assert ppr.schedule_table(net, "shift_degree", "trafo")[0].isna().tolist() == [True, False, False]
    for step, factor in enumerate(factors):
        alone, one = copy.deepcopy(net), step_net(net, step)
        alone.load["scaling"], alone.trafo["in_service"] = factor, [step > 0, True]
        ppr.runrsced(alone, overload_penalty=500.0)
        assert one.res_cost == pytest.approx(alone.res_cost, rel=2e-6)
        assert_flows_replay(one)
        flows = ppr.schedule_table(net, "p_mw", "line")[0][step]
        assert one.res_line.p_from_mw[0] == pytest.approx(flows)
    assert len(pp.from_json_string(pp.to_json(net)).res_schedule_branch) == 8


def test_steps_can_be_applied_in_turn():
    net, options = lossy_day()
    ppr.runriskschedule(net, ac=True, **options | {"time_steps": range(6, 9)})
    planned = ppr.schedule_table(net, "p_mw", "line")
    for step in (8, 6):
        ppr.apply_dispatch(net, step)
        state = copy.deepcopy(net)
        pp.runpp(state, numba=False)
        np.testing.assert_allclose(state.res_line.p_from_mw, planned.loc[step], atol=0.05)
        assert not (ppr.check_ac(net, step=step).kind == "loading").any()
    assert "Settled after" in ppr.summary(net)
