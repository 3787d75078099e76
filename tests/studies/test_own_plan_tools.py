"""The studies of the net's own plan over steps, with samples, shifters and reserve, and in the tools."""

import copy
import re
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import random_grid, random_outages
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from plans import BIDS, awkward_net, merit_order_days, triangle, with_random_plan

import pandapower_risk as ppr
from pandapower_risk.cli import main

STUDIES = [pp.runriskassess, pp.runriskredispatch]


def random_profiles(net, seed, count=5):
    rng, steps = np.random.default_rng(seed), pd.date_range("2024-03-01", periods=count, freq="30min")

    def varied(et, column, low, high):
        values = net[et][column].dropna()
        return pd.DataFrame(
            rng.uniform(low, high, (count, len(values))) * values.to_numpy(), steps, values.index
        )

    profiles = {(et, "p_mw"): varied(et, "p_mw", 0.6, 1.1) for et in ("load", "gen", "sgen") if len(net[et])}
    profiles["sgen", "p_mw"].iloc[2] = 0.0
    profiles["ext_grid", "max_p_mw"] = varied("ext_grid", "max_p_mw", 0.8, 2.0)
    profiles["load", "scaling"] = varied("load", "scaling", 0.9, 1.1)
    profiles["line", "in_service"] = pd.DataFrame({net.line.index[0]: np.arange(count) % 3 != 1}, steps)
    return profiles


def at_step(net, profiles, step):
    one = copy.deepcopy(net)
    for (et, column), table in profiles.items():
        one[et].loc[table.columns, column] = table.loc[step]
    return one


@pytest.mark.parametrize(("study", "seed"), [*((STUDIES[0], seed) for seed in (1, 2, -2)), (STUDIES[1], 4)])
def test_each_step_is_the_study_of_its_own_net(study, seed):
    net = with_random_plan(random_grid(seed), seed) if seed > 0 else awkward_net()
    if seed < 0:
        pp.create_ext_grid(net, 12, va_degree=-1.0)
        net.load, seed = net.load[net.load.bus != 43], -seed
    net.gen["ramp_mw_per_min"], net.line["max_loading_percent"] = (
        np.nan,
        70.0 if study is STUDIES[0] else 130.0,
    )
    profiles, options = (
        random_profiles(net, seed),
        {"voll": 1000, "overload_penalty": 2000, "islanding": "balance"},
    )
    outages = random_outages(net, seed) if seed % 2 else [[("line", at)] for at in net.line.index]
    options["contingencies"] = [ppr.Contingency(members) for members in outages]
    given, risks = copy.deepcopy(net), []
    study(net, profiles=profiles, **options)
    for step in profiles["load", "p_mw"].index:
        alone, taken = at_step(given, profiles, step), ppr.step_net(net, step)
        study(alone, **options)
        assert taken.res_cost == pytest.approx(alone.res_cost, rel=1e-6)
        assert taken.res_risk.findings[0] == alone.res_risk.findings[0]
        for name in ("res_violation", "res_line", "res_contingency") if study is STUDIES[0] else ():
            # Where outages tie, rounding decides which is named as the cause.
            tables = (
                one[name].filter(regex="^(?!worst.*(contingency|_et|_element)$)") for one in (taken, alone)
            )
            pd.testing.assert_frame_equal(*tables, atol=1e-6, check_like=True)
        risks.append(alone.res_risk.iloc[0])
    risks, whole = pd.DataFrame(risks), net.res_risk.iloc[0]
    assert whole.optimal and net.res_cost == pytest.approx(0.5 * risks.cvar.sum(), rel=1e-6)
    if study is STUDIES[0]:
        assert whole.expected_shed_mwh == pytest.approx(0.5 * risks.expected_shed_mw.sum())
        assert whole.shed_probability == pytest.approx(risks.shed_probability.mean())


def test_days_of_rts_gmlc(rts_folder):
    net, profiles = merit_order_days(rts_folder, "2020-07-06", 2)
    given = copy.deepcopy(net)
    pp.runriskassess(net, profiles=profiles)
    assert net.res_risk.optimal[0] and len(net.res_schedule_violation)
    for step in net.res_schedule_risk.step[[3, 14, 41]]:
        alone = at_step(given, profiles, step)
        pp.runriskassess(alone)
        assert ppr.step_net(net, step).res_cost == pytest.approx(alone.res_cost, rel=1e-9)


def test_ramps_and_stored_energy_join_the_steps_of_a_redispatch():
    net, load = triangle(limit=50.0), {("load", "p_mw"): pd.DataFrame({0: [60.0, 90.0]})}
    pp.runriskredispatch(net, profiles=load, contingencies={})
    assert ppr.schedule_table(net, "p_mw", "gen")[0].tolist() == pytest.approx([0, 30])
    net.gen["ramp_mw_per_min"] = 1 / 3
    pp.runriskredispatch(net, profiles=load, contingencies={})
    assert ppr.schedule_table(net, "p_mw", "gen")[0].tolist() == pytest.approx([10, 30])
    assert (net.res_cost, net.res_risk.redispatch_up_mwh[0]) == pytest.approx((80, 40))

    # The store must take in the first hour what it gives in the second.
    net.gen["in_service"] = False
    pp.create_storage(net, 2, 0.0, 50.0, soc_percent=0.0, min_p_mw=-20, max_p_mw=20, controllable=True)
    pp.runriskredispatch(net, profiles=load, contingencies={})
    assert ppr.schedule_table(net, "p_mw", "storage")[0].tolist() == pytest.approx([15, -15])


def test_a_secure_plan_that_empties_its_store_is_left_alone():
    net = triangle(limit=500.0)
    pp.create_storage(net, 2, -10.0, 50.0, soc_percent=60.0, min_p_mw=-20, max_p_mw=20, controllable=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ppr.RiskWarning)
        pp.runriskredispatch(net, profiles={("gen", "p_mw"): pd.DataFrame({0: [0.0, 5.0, 9.0]})}, window=2)
    assert not net.res_schedule_redispatch.delta_p_mw.any() and net.res_cost == 0
    with pytest.warns(ppr.RiskWarning, match="takes storage 0 past min_e_mwh"):
        pp.runriskassess(net, time_steps=4)
    assert ppr.schedule_table(net, "e_mwh", "storage")[0].tolist() == pytest.approx([20, 10, 0, -10])


def test_bids_may_vary_and_are_checked_in_each_step():
    net = triangle(limit=50.0)
    net.poly_cost[list(BIDS)] = 1.0
    up = pd.DataFrame({1: [3.0, 5.0]})
    pp.runriskredispatch(net, profiles={("poly_cost", BIDS[0]): up}, contingencies={})
    assert net.res_schedule_risk.cvar.tolist() == pytest.approx([40, 60])
    with pytest.raises(ppr.InputError, match=r"(?s)In step 1.*row 1 .*negative"):
        pp.runriskredispatch(net, profiles={("poly_cost", BIDS[0]): 3 - up})


@pytest.mark.parametrize("study", STUDIES)
def test_steps_in_ac_start_from_runpp(study):
    net = triangle(limit=95.0)
    net.line["r_ohm_per_km"], profiles = 2.0, {("load", "p_mw"): pd.DataFrame({0: [50.0, 70.0]})}
    study(net, profiles=profiles, ac=True)
    for step in (0, 1):
        pp.runpp(alone := at_step(net, profiles, step), numba=False)
        assert ppr.step_net(net, step).res_ext_grid.p_mw[0] == pytest.approx(
            alone.res_ext_grid.p_mw[0], abs=1e-6
        )


def test_with_ac_the_new_plan_holds_in_runpp():
    net = triangle(limit=52.0)
    net.line["r_ohm_per_km"], net.load["q_mvar"] = 2.0, 10.0
    pp.runriskredispatch(net, ac=True, se_factor=1.7, da_factor=2.0)
    assert net.res_risk.overloaded_branches[0] == 1 and net.res_redispatch.delta_p_mw[1] > 1
    ppr.apply_dispatch(net)
    pp.runpp(net, numba=False)
    assert net.res_line.loading_percent.max() == pytest.approx(100, abs=0.05)


def test_with_samples_the_units_share_the_errors_by_pickup():
    net, errors = triangle(limit=90.0), pd.DataFrame({("load", 0): np.linspace(-30, 30, 200)})
    net.gen["p_mw"], options = 20.0, {"samples": errors, "errors": True, "beta": 0.9, "probability": 0.1}
    pp.runriskassess(net, 0.0, voll=100, se_factor=1.0, overload_penalty=1e3, **options)
    assert net.res_policy.share.tolist() == pytest.approx([2 / 3, 1 / 3])
    # With line 1 or 2 out, the other carries the load and the mean of its highest tenth of errors.
    over = 80 + errors.iloc[-20:, 0].mean() - 90
    assert net.res_contingency.shed_mw.tolist() == pytest.approx([0, over, over])
    assert ppr.evaluate_policy(net, errors).summary.notna().any()
    net.gen["max_p_mw"] = net.gen["min_p_mw"] = 20.0
    net.ext_grid["max_p_mw"] = 61.0
    pp.runriskassess(net, contingencies={"gen": {"index": [0]}}, **options)
    assert np.isfinite(net.res_cost)


def test_with_samples_a_redispatch_leaves_room_for_them():
    net, errors = triangle(limit=60.0), pd.DataFrame({("load", 0): np.linspace(-30, 30, 200)})
    net.gen["gamma"] = 0.9
    pp.runriskredispatch(net, samples=errors, errors=True, contingencies={})
    assert net.res_line.cvar_loading_percent.max() == pytest.approx(100, abs=1e-4) and net.res_cost > 0
    net.line["max_i_ka"] *= 10
    pp.runriskredispatch(net, samples=errors, errors=True)
    assert not net.res_redispatch.delta_p_mw.any()


def test_a_shifter_is_held_in_an_assessment_and_turned_in_a_redispatch():
    net = triangle(limit=50.0)
    net.line.loc[0, "in_service"] = False
    pp.create_transformer_from_parameters(net, 0, 1, 121.0, 110, 110, 0, 10, 0, 0, max_loading_percent=100)
    net.trafo[["controllable", "min_shift_degree", "max_shift_degree"]] = True, -5.0, 5.0
    pp.runriskassess(net, contingencies={})
    assert net.res_trafo.shift_degree[0] == 0 and net.res_risk.overloaded_branches[0] == 1
    pp.runriskredispatch(net, contingencies={})
    assert (
        net.res_trafo.shift_degree[0] != 0 and net.res_cost == 0 and not net.res_redispatch.delta_p_mw.any()
    )


def test_reserve_is_applied_in_a_redispatch_and_warned_of_in_an_assessment():
    net = triangle(limit=500.0)
    ppr.create_reserve(net, "down", 15.0, direction="down")
    ppr.create_reserve_offer(net, "down", "gen", 0, cost_eur_per_mw=2.0)
    net.gen["up_reserve_eur_per_mw"] = 1.0
    with (
        pytest.warns(ppr.RiskWarning, match="neither holds nor checks"),
        pytest.warns(match="buys no reserve"),
    ):
        pp.runriskassess(net)
    assert net.res_cost == 800
    pp.runriskredispatch(net)
    assert (net.res_gen.p_mw[0], net.res_cost) == pytest.approx((15, 30 + 30))


def test_a_net_with_no_bids_that_cannot_be_secured_gets_the_least_risk_and_a_warning():
    net = triangle(limit=60.0)
    net.load["max_shed_percent"] = 0.0
    with pytest.warns(ppr.RiskWarning, match="NOT secure"):
        pp.runriskredispatch(net, voll=500)
    assert net.res_risk.overload_penalty[0] == 500 and net.res_violation.loading_after_percent.max() > 130
    assert "Not secure" in ppr.summary(net)
    net.poly_cost[list(BIDS)] = 1.0
    with pytest.raises(ppr.InfeasibleError, match="Only the units that have a bid"):
        pp.runriskredispatch(net)


@pytest.mark.parametrize("by_step", [False, True])
@pytest.mark.parametrize("study", STUDIES)
def test_the_tools_take_the_results(study, by_step, tmp_path):
    net = triangle(limit=52.0)
    study(net, **{"time_steps": 2} if by_step else {})
    told = ppr.summary(net)
    assert study.__name__ in told and "overloads line 1" in told and "nan" not in told
    assert ("before and" in told) == (study is pp.runriskredispatch)
    assert ppr.summary(pp.from_json_string(pp.to_json(net))) == told
    ppr.write_report(net, tmp_path / "page.html")
    assert "overloads line 1" in (tmp_path / "page.html").read_text(encoding="utf-8")
    ppr.write_tables(net, tmp_path / "tables")
    assert any("violation" in path.name for path in (tmp_path / "tables").iterdir())
    ppr.plotting.riskiest_outages(net)
    assert study.__name__ in ppr.summary(net, 1) if by_step else len(ppr.check_ac(net))
    pp.runrsced(net)
    assert not [name for name in net if "redispatch" in name or "schedule" in name]


def test_the_command_a_batch_and_a_time_series(capsys):
    for command in ("riskassess", "riskredispatch"):
        assert main([command, "case9", "--alpha", "0.5"]) == 0
        assert re.search(rf"run{command} on case9(?s:.*)Own plan", capsys.readouterr().out)
    net = triangle(limit=60.0)
    found = ppr.run_batch(net, [{"voll": 100}, {"voll": 200}], study="runriskassess")
    assert found.cvar[1] > found.cvar[0] > 800
    ConstControl(net, "load", "p_mw", [0], ["load"], DFData(pd.DataFrame({"load": [50.0, 80.0]})))
    writer = OutputWriter(net, log_variables=[("res_ext_grid", "p_mw")])
    run_timeseries(net, range(2), run=pp.runriskassess, verbose=False)
    assert writer.output["res_ext_grid.p_mw"][0].tolist() == [50, 80]
    with pytest.raises(ppr.InputError, match="window is for steps"):
        pp.runriskredispatch(net, window=3)
