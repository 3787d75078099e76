"""`policy="recourse"`: each sample is an outcome with a recourse of its own."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from days import random_day
from grids import empty, line, pglib, unit
from independent.day import Day
from independent.schedule import schedule_objective
from matplotlib.figure import Figure
from pandapower_risk_emissions import limit_emissions
from pandapower_risk_flowgates import create_flowgate

import pandapower_risk as ppr
from pandapower_risk.solve.commitment.master import CommitmentMaster

RECOURSE = {"policy": "recourse", "errors": True, "voll": 1000, "overload_penalty": 1e4}


def sell_reserve(net):
    for row in net.poly_cost.itertuples():
        prices = 0.1 * row.cp1_eur_per_mw + 1, 0.05 * row.cp1_eur_per_mw + 1
        net[row.et].loc[row.element, ["up_reserve_eur_per_mw", "down_reserve_eur_per_mw"]] = prices


@pytest.mark.parametrize(
    ("alpha", "minutes", "bought", "costs"),
    [
        (0, 60, False, (10427.732072, 3656.649099)),
        (0.9, 60, False, (17228.351610, 5093.695974)),
        (0.9, 5, False, (18854.075509, 8730.740170)),
        (0, 60, True, (12586.690357, 4489.130837)),
        (0.9, 60, True, (17610.277976, 5868.613862)),
    ],
)
def test_reference_values(rts_folder, alpha, minutes, bought, costs):
    year = pd.read_csv(rts_folder / "RTS_Data/timeseries_data_files/WIND/REAL_TIME_wind.csv")
    shares = year.iloc[:100_000:2000, 4:6] / [148.3, 799.1]
    for (case, size, buses), cost in zip([("5_pjm", 600, (0, 3)), ("14_ieee__api", 120, (3, 8))], costs):
        net = pglib(case)
        if bought:
            sell_reserve(net)
        farms = [
            pp.create_sgen(net, bus, 0, controllable=True, min_p_mw=0, max_p_mw=size / 2) for bus in buses
        ]
        errors = (size * shares - size / 2).set_axis(farms, axis=1)
        pp.runrsced(net, alpha, samples=errors, error_minutes=minutes, **RECOURSE)
        assert net.res_cost == pytest.approx(cost, rel=1e-6)


def uncertain_day(seed, **features):
    """Errors that are large enough to call for every kind of recourse."""
    (net, options), rng = random_day(seed, wind=False, **features), np.random.default_rng([seed, 2])
    columns = [("sgen", 0), ("sgen", 1), ("load", int(net.load.index[0]))]
    errors = rng.uniform([-8, -30, -10], [40, 40, 60], (6, 3))
    options |= {"samples": pd.DataFrame(errors, columns=columns), "weights": rng.uniform(0.2, 1, 6)}
    options |= {"policy": "recourse", "error_minutes": rng.choice([5.0, 60.0]), "voll": 500.0}
    options["alpha"] = rng.choice([0.0, 0.6, 0.9])
    if "committable" in net.gen:
        net.gen["fast_start"] = rng.random(3) < 0.6
    if seed % 4 == 0:
        net.gen["up_reserve_eur_per_mw"], net.gen["down_reserve_eur_per_mw"] = rng.uniform(0, 6, (2, 3))
    if seed % 5 == 0:
        net.sgen["up_premium_eur_per_mw"], net.sgen["down_premium_eur_per_mw"] = [np.nan, 3.0], [np.nan, 7.0]
    return net, options


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5, 8, 9, 10])
def test_random_days_cost_what_an_independent_milp_does(seed):
    net, options = uncertain_day(seed, outages=seed % 7 != 0)
    options |= {"time_steps": range(3), "reserve_mw": options["reserve_mw"][:3]}
    if (expected := schedule_objective(net, **options)) is None:
        with pytest.raises(ppr.InfeasibleError):
            ppr.runriskschedule(net, **options)
        return
    ppr.runriskschedule(net, tol=1e-6, method=("cre", "benders")[seed % 2], **options)
    assert net.res_cost == pytest.approx(expected, rel=3e-6)
    # Held exactly, since HiGHS can misjudge a band as narrow as its own tolerance.
    held = schedule_objective(net, plan=net.res_schedule, slack_mw=0.0, **options)
    assert net.res_cost == pytest.approx(held, rel=3e-6)


def one_period(seed, **features):
    net, options = uncertain_day(seed, commitment=False, storage=False, **features)
    net = Day(net, options.pop("profiles")).nets[0]
    net.gen["initial_p_mw"] = np.nan
    del options["reserve_mw"], options["step_hours"]
    return net, options | {"overload_penalty": 800.0}


@pytest.mark.parametrize("seed", range(4))
def test_prices_lie_between_finite_differences(seed):
    net, options = one_period(seed)
    net.load["max_shed_percent"] = 100.0
    ppr.runrsced(net, errors=True, **options)
    cost, prices = net.res_cost, net.res_bus.lam_p
    assert cost == pytest.approx(schedule_objective(net, **options), rel=1e-6)
    for bus, price in prices.items():
        slopes = []
        for mw in (-1e-3, 1e-3):
            changed = copy.deepcopy(net)
            pp.create_load(changed, bus, mw)
            changed.load.iloc[-1, changed.load.columns.get_loc("max_shed_percent")] = 0.0
            ppr.runrsced(changed, errors=True, tol=1e-9, **options)
            slopes.append((changed.res_cost - cost) / mw)
        assert slopes[0] - 1e-2 <= price <= slopes[1] + 1e-2


def farm_behind_a_line():
    """100 MW, give or take 40, behind a line of 50."""
    net = empty(2)
    line(net, 0, 1, 50)
    unit(net, "ext_grid", 0, 300, 40)
    unit(net, "sgen", 1, 100, 0)
    pp.create_load(net, 0, 150)
    return net, {"samples": pd.DataFrame({0: [-40.0, 0.0, 40.0]}), "contingencies": {}} | RECOURSE


@pytest.mark.parametrize("alpha", [0, 0.9])
def test_the_farm_behind_a_line_of_50_mw_delivers_50(alpha):
    net, options = farm_behind_a_line()
    ppr.runrsced(net, alpha, **options)
    assert net.res_sgen.p_mw[0] == pytest.approx(50)
    assert net.res_cost == pytest.approx(4000) == net.res_risk.nominal_cost[0]
    np.testing.assert_allclose(net.res_sample.curtailed_mw, [10, 50, 90])
    np.testing.assert_allclose(net.res_bus.lam_p, [40, 0], atol=1e-9)
    assert net.res_line.mu[0] == pytest.approx(40)
    assert "Farms are curtailed in 100 % of them, by up to 90.00 MW" in ppr.summary(net)


def test_a_deep_lull_is_shed_and_a_fixed_surplus_is_spilled():
    net = empty(1)
    unit(net, "ext_grid", 0, 60, 40, 20)
    pp.create_sgen(net, 0, 60)
    pp.create_load(net, 0, 100)
    samples = pd.DataFrame({0: [-50.0, 7.0, 0.0, 35.0]})
    ppr.runrsced(net, 0, samples=samples, weights=[1, 0, 2, 1], contingencies={}, **RECOURSE)
    expected = {
        "row": [0, 2, 3],
        "shed_mw": [30, 0, 0],
        "spilled_mw": [0, 0, 15],
        "cost": [32_400, 1600, 15_800],
    }
    np.testing.assert_allclose(net.res_sample[list(expected)], pd.DataFrame(expected))
    assert net.res_ext_grid.p_mw[0] == pytest.approx(40), "the errors are not centred"
    assert net.res_cost == pytest.approx(12_850)
    assert net.res_risk.shed_probability[0] == pytest.approx(0.25)

    ppr.runrsced(
        net, 0, samples=samples + 60, weights=[1, 0, 2, 1], contingencies={}, **RECOURSE | {"errors": False}
    )
    assert net.res_sgen.p_mw[0] == pytest.approx(56.25), (
        "without errors=True the forecast is the samples' mean"
    )
    assert net.res_cost == pytest.approx(12_850)


def test_a_fast_unit_answers_a_lull_while_it_is_off():
    net = empty(1)
    unit(net, "ext_grid", 0, 60, 40)
    unit(net, "gen", 0, 50, 70, 20)
    columns = {"committable": True, "initial_hours": -9.0, "startup_cost_eur": 500.0, "min_up_hours": 2.0}
    net["gen"] = net.gen.assign(**columns, fast_start=True)
    unit(net, "sgen", 0, 60, 0)
    pp.create_load(net, 0, 100)
    options = RECOURSE | {
        "samples": pd.DataFrame({0: [-50.0, 0.0]}),
        "alpha": 0,
        "contingencies": {},
        "time_steps": 1,
    }
    ppr.runriskschedule(net, **options)
    assert not net.res_schedule.on[net.res_schedule.et == "gen"].any()
    assert net.res_schedule_sample.fast_start_mw.tolist() == pytest.approx([30, 0])
    assert net.res_cost == pytest.approx((60 * 40 + 30 * (70 + (500 + 20 * 70) / 50) + 1600) / 2)
    assert ppr.step_net(net, 0).res_sample.cost.tolist() == net.res_schedule_sample.cost.tolist()
    net.gen["fast_start"] = False
    ppr.runriskschedule(net, **options)
    assert net.res_schedule.on.all()


def test_a_sample_that_no_recourse_meets_is_named():
    net, options = farm_behind_a_line()
    net.load["max_shed_percent"], net.ext_grid["max_p_mw"] = 0.0, 110.0
    options["samples"] = pd.DataFrame({0: [0.0, -75.0]})
    with pytest.raises(ppr.InfeasibleError, match=r"in sample 1: .* out of balance by 15 MW") as caught:
        ppr.runrsced(net, **options)
    assert [found["sample"] for found in caught.value.violations] == [1]
    net.sgen["p_mw"] = 50.0
    ppr.runriskassess(net, **options)
    np.testing.assert_allclose(net.res_sample.imbalance_mw, [0, 15], atol=1e-6)


@pytest.mark.parametrize("seed", [1, 3])
def test_the_plan_is_assessed_at_its_own_cost_and_the_frontier_agrees(seed):
    net, options = one_period(seed)
    options |= {"errors": True, "mode": "risk"}
    alpha = options.pop("alpha")
    ppr.runrsced(net, alpha, **options)
    cost, frontier = net.res_cost, ppr.risk_frontier(net, [0.0, alpha, 0.95], **options)
    assert frontier.cvar_from[frontier.alpha_from == alpha].iloc[0] == pytest.approx(cost)
    ppr.apply_dispatch(net)
    ppr.runriskassess(net, alpha, **options)
    assert net.res_cost == pytest.approx(cost)
    ppr.runriskredispatch(net, alpha, **options)
    assert net.res_risk.cvar_before[0] >= net.res_cost - 1e-6


def test_a_plan_in_ac_holds_and_is_saved_and_reported(tmp_path):
    net = pglib("14_ieee__api")
    farm = pp.create_sgen(net, 8, 0, controllable=True, min_p_mw=0, max_p_mw=40)
    ppr.runrsced(net, 0.5, samples=pd.DataFrame({farm: np.linspace(-30, 30, 7)}), ac=True, **RECOURSE)
    loaded = pp.from_json_string(pp.to_json(net))
    pd.testing.assert_frame_equal(loaded.res_sample, net.res_sample, check_index_type=False)
    ppr.write_report(loaded, tmp_path / "report.html")
    assert "7 samples, each with its own recourse" in (tmp_path / "report.html").read_text()
    planned = net.res_ext_grid.p_mw[0]
    ppr.apply_dispatch(net)
    pp.runpp(net)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(planned, abs=0.01)
    assert net.res_line.loading_percent.max() <= 100.01


def test_in_ac_the_plan_does_not_buy_low_losses_for_its_samples():
    net = empty(2)
    line(net, 0, 1, 200)
    net.line["r_ohm_per_km"] = 2.0
    unit(net, "ext_grid", 0, 300, 20)
    unit(net, "gen", 1, 150, 50)
    pp.create_load(net, 1, 100)
    ppr.runrsced(net, contingencies={}, ac=True)
    cost, samples = net.res_cost, pd.DataFrame({("load", 0): [-5.0, 5.0]})
    ppr.runrsced(net, 0, samples=samples, contingencies={}, ac=True, **RECOURSE)
    assert net.res_risk.nominal_cost[0] == pytest.approx(cost, rel=1e-4) == net.res_cost


def test_in_ac_a_sample_keeps_the_limit_of_a_full_line():
    net, options = farm_behind_a_line()
    ppr.runrsced(net, 0, ac=True, **options)
    assert net.res_sgen.p_mw[0] == pytest.approx(50, abs=0.1)
    np.testing.assert_allclose(net.res_sample.curtailed_mw, [10, 50, 90], atol=0.1)


@pytest.mark.parametrize("after_outages", [np.nan, -70.0])
def test_a_flowgate_holds_in_the_samples(after_outages):
    net, options = farm_behind_a_line()
    line(net, 0, 1, 200)
    net.line["max_loading_percent"] = 400.0
    create_flowgate(
        net, "both", {("line", 0): 1, ("line", 1): 1}, min_p_mw=-80, min_p_mw_nminus1=after_outages
    )
    ppr.runrsced(net, 0, **options)
    np.testing.assert_allclose(net.res_sample.curtailed_mw, [0, 20, 60], atol=1e-5)
    assert net.res_cost == pytest.approx(40 * (90 + 70 + 70) / 3)
    assert net.res_flowgate.mu[0] == pytest.approx(40 * 2 / 3)
    np.testing.assert_allclose(net.res_bus.lam_p, [40, 40 / 3])


@pytest.mark.parametrize("method", ["cre", "benders"])
def test_a_limit_on_one_side_alone_stays_where_it_is(method):
    net, options = farm_behind_a_line()
    line(net, 0, 1, 500)
    net.line.loc[0, ["max_loading_percent", "min_angle_degree"]] = np.nan, -np.degrees(40 * 10 / 110**2)
    ppr.runrsced(net, 0, method=method, **options)
    np.testing.assert_allclose(net.res_sample.curtailed_mw, [0, 20, 60], atol=1e-5)


def test_a_unit_with_no_limits_meets_errors_that_dwarf_the_forecast():
    net = empty(1)
    unit(net, "ext_grid", 0, np.nan, 40, np.nan)
    pp.create_load(net, 0, 0)
    ppr.runrsced(net, 0, samples=pd.DataFrame({("load", 0): [0.0, 500.0]}), contingencies={}, **RECOURSE)
    np.testing.assert_allclose(net.res_sample.cost, [0, 20_000])


def test_a_part_that_the_samples_ignore_is_warned_of():
    net, options = farm_behind_a_line()
    net.ext_grid["emission_t_per_mwh"] = 1.0
    limit_emissions(net, max_t=120)
    with pytest.warns(ppr.RiskWarning, match="samples are dispatched without the part emission"):
        ppr.runrsced(net, **options)


def test_curved_costs_are_refined_while_samples_alone_fill_the_tail():
    net = empty(3)
    for ends, limit in (((0, 1), 90), ((1, 2), 60), ((0, 2), 70)):
        line(net, *ends, limit)
    unit(net, "ext_grid", 0, 300, (20, 0.1))
    unit(net, "gen", 2, 150, (50, 0.2))
    unit(net, "sgen", 1, 60, (0, 0.03))
    pp.create_sgen(net, 1, 10)
    pp.create_load(net, 2, 140)
    errors = {("sgen", 0): [-70, -10, 20, 50], ("load", 0): [25, -30, 5, 40], ("sgen", 1): [-5, 3, 0, 8]}
    outages = {"line": {"index": [0, 1, 2]}, "gen": {"index": [0]}, "sgen": {"index": [0]}}
    options = RECOURSE | {"mode": "corrective", "overload_penalty": 500, "ramp_percent_per_min": 100}
    ppr.runrsced(net, 0.3, samples=pd.DataFrame(errors), contingencies=outages, **options)
    assert net.res_risk.gap[0] <= 1e-6


def test_the_plot_and_the_report_show_the_samples(tmp_path):
    net, options = farm_behind_a_line()
    ppr.runrsced(net, 0, **options | {"samples": pd.DataFrame({0: [-70.0, 0.0, 40.0, 5.0]})})
    curve = ppr.plotting.cost_distribution(net, Figure().subplots()).lines[0].get_xydata()
    np.testing.assert_allclose(curve[-1], [4800, 0.25])
    ppr.write_report(net, tmp_path / "report.html")
    table = (tmp_path / "report.html").read_text().split("<h2>Samples</h2>")[1].split("</table>")[0]
    assert "4,800.00" in table and "Curtailed" in table and "Shed" not in table


def test_what_cannot_take_it_says_so():
    net, options = farm_behind_a_line()
    with pytest.raises(ppr.InputError, match="'extensive' cannot take policy='recourse'"):
        ppr.runrsced(net, method="extensive", **options)
    with pytest.raises(ppr.InputError, match="which runrsced takes"):
        ppr.runrisklmp(net, options["samples"], errors=True, policy="recourse")
    with pytest.raises(ppr.InputError, match="error_minutes"):
        ppr.runrsced(net, error_minutes=-1, **options)
    net.line["beta"] = 0.5
    with pytest.warns(ppr.RiskWarning, match="beta and gamma play no part"):
        ppr.runrsced(net, **options)
    with pytest.raises(ppr.InputError, match="no shares to try"):
        ppr.evaluate_policy(net, options["samples"])


def test_an_affine_policy_that_has_no_plan_points_here():
    net, options = farm_behind_a_line()
    options["samples"] *= 2
    with pytest.raises(ppr.InfeasibleError, match="policy='recourse' can"):
        ppr.runrsced(net, **options | {"policy": "nodal"})


def test_a_schedule_that_is_stopped_early_keeps_the_forecasts_commitment(monkeypatch):
    net, options = uncertain_day(3)
    options |= {"time_limit": 1e4, "on_limit": "keep"}
    ppr.runriskschedule(net, **options)
    least, first = net.res_cost, CommitmentMaster.first_commitment

    def interrupted(master, seconds):
        if master.steps[0].security.samples:
            raise KeyboardInterrupt
        return first(master, seconds)

    monkeypatch.setattr(CommitmentMaster, "first_commitment", interrupted)
    with pytest.warns(ppr.RiskWarning, match="NOT proved optimal"):
        ppr.runriskschedule(net, **options)
    assert least <= net.res_cost * (1 + 1e-3) < np.inf
    assert len(net.res_schedule_sample) == 6 * net.res_risk.steps[0]
