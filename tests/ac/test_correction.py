"""`ac=True`: plans are replayed by `apply_dispatch` and `runpp`, and prices held against finite differences."""

import copy

import numpy as np
import pandapower as pp
import pytest
from ac_checks import assert_holds_in_runpp, assert_outages_hold, case, lossy, with_shifter
from checks import assert_inputs_unchanged, assert_no_results, inputs_of
from grids import empty, every_element, line, pglib_path, random_grid, random_outages, unit

import pandapower_risk as ppr
from pandapower_risk import cli
from pandapower_risk.ac import loop


def feeder(limit_mw=100.0, q_mvar=10.0, most_mw=200.0):
    net = empty(2)
    line(net, 0, 1, limit_mw)
    unit(net, "ext_grid", 0, most_mw, 10.0)
    pp.create_load(lossy(net), 1, 50.0, q_mvar)
    return net


def price_errors(study, net, buses, step=0.05, **options):
    study(net, ac=True, **options)
    errors = []
    for bus in buses:
        costs = []
        for change in (-step, step):
            moved = copy.deepcopy(net)
            pp.create_load(moved, bus, change, max_shed_percent=0.0)
            study(moved, ac=True, **options)
            costs.append(moved.res_cost)
        errors.append((costs[1] - costs[0]) / 2 / step / net.res_bus.lam_p[bus] - 1)
    return np.abs(errors)


@pytest.mark.parametrize(("name", "optimum"), [("5_pjm", 17552), ("118_ieee", 97214)])
def test_the_dc_plan_fails_and_the_corrected_one_holds_near_the_ac_optimum(name, optimum):
    net = case(name)
    ppr.runrsced(net, contingencies={})
    assert (ppr.check_ac(net).kind == "loading").any()
    before = inputs_of(net)
    ppr.runrsced(net, contingencies={}, ac=True)
    assert_inputs_unchanged(net, before)
    state = assert_holds_in_runpp(net, percent=0)
    assert not (ppr.check_ac(net).kind == "loading").any()
    assert net.res_cost == pytest.approx(optimum, rel=0.02)
    assert net.res_risk.losses_mw[0] == pytest.approx(-state.res_bus.p_mw.sum(), rel=1e-4)
    assert net.res_constraint.empty


def test_a_plan_with_no_power_flow_is_mended_by_an_estimate_of_its_losses():
    net = case("300_ieee")
    ppr.runrsced(net, contingencies={})
    assert ppr.check_ac(net).kind.tolist() == ["not converged"]
    ppr.runrsced(net, contingencies={}, ac=True, tol=1e-4)
    assert_holds_in_runpp(net)


def test_a_plan_that_leaps_past_what_a_weak_line_can_carry_is_taken_back():
    net = empty(3)
    net.bus["vn_kv"] = 110.0
    pp.create_lines_from_parameters(
        net, [0, 1], [2, 2], 1, [8, 0], [10, 170], 0, 9, max_loading_percent=100.0
    )
    unit(net, "ext_grid", 0, 300, 10.0)
    unit(net, "gen", 1, 300, 10.1)
    pp.create_load(net, 2, 150.0)
    ppr.runrsced(net, contingencies={}, ac=True)
    state = assert_holds_in_runpp(net)
    for change in (-2, 2):
        moved = copy.deepcopy(state)
        moved.gen["p_mw"] += change
        pp.runpp(moved, numba=False)
        assert 10 * moved.res_ext_grid.p_mw[0] + 10.1 * moved.gen.p_mw[0] > net.res_cost


def test_a_plan_that_runpp_misses_from_its_own_start_gets_the_studys():
    net = case("2868_rte")
    with pytest.warns(ppr.RiskWarning, match="usual start"):
        ppr.runrsced(net, contingencies={}, ac=True, tol=1e-4)
    assert net.res_risk.ac_needs_start[0] and "init='results'" in ppr.summary(net)
    assert set(ppr.check_ac(net).kind) <= {"voltage", "slack"}
    assert assert_holds_in_runpp(net).user_pf_options == {"init": "results"} and not net.user_pf_options
    assert net.res_cost == pytest.approx(2009600, rel=0.02)


def test_a_solution_with_collapsed_voltages_is_not_taken_for_the_plans():
    net = case("1951_rte")
    with pytest.warns(ppr.RiskWarning, match="usual start"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "MOST_ROUNDS", 2)
        ppr.runrsced(net, contingencies={}, ac=True, on_limit="keep")
    ppr.apply_dispatch(net)
    planned = net.res_bus.vm_pu.copy()
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(net.res_bus.vm_pu, planned, atol=1e-6)
    net.user_pf_options.clear()
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.min() < 0.6 < 0.8 < planned.min()


def test_the_outage_of_an_empty_spur_calls_for_no_redispatch():
    net = case("5_pjm")
    root, kv = net.bus.index[1], net.bus.vn_kv.iloc[1]
    ends = [root, *pp.create_buses(net, 2, kv)]
    spur = pp.create_lines_from_parameters(net, ends[:2], ends[1:], 30, 0.1, 0.3, 200, 1)
    ppr.runrsced(net, islanding="balance", overload_penalty=1e4, ac=True)
    assert net.res_line.pl_mw[spur].min() > 0.01
    assert net.res_contingency.status[spur].tolist() == ["secure"] * 2
    assert_holds_in_runpp(net)
    assert_outages_hold(net)


@pytest.mark.parametrize(("name", "buses"), [("5_pjm", [1, 2]), ("30_ieee", [4, 29]), ("118_ieee", [43])])
def test_prices_are_the_slopes_of_the_corrected_cost(name, buses):
    net = case(name)
    buses = net.bus.index[buses]
    assert price_errors(ppr.runrsced, net, buses, contingencies={}).max() < 1e-3
    assert net.res_bus.lam_loss[buses].abs().min() > 0.01


def test_two_equal_units_share_the_load_so_that_the_losses_are_least():
    net = empty(3)
    line(net, 0, 2, 200)
    line(net, 1, 2, 200, x=30.0)
    unit(net, "ext_grid", 0, 200, 10.0)
    unit(net, "gen", 1, 200, 10.0)
    pp.create_load(lossy(net), 2, 100.0)
    ppr.runrsced(net, contingencies={}, ac=True)
    state = assert_holds_in_runpp(net)
    for change in (-0.5, 0.5):
        moved = copy.deepcopy(state)
        moved.gen["p_mw"] += change
        pp.runpp(moved, numba=False)
        assert moved.res_line.pl_mw.sum() > state.res_line.pl_mw.sum()
    np.testing.assert_allclose(net.res_bus.lam_p[:2], 10.0, rtol=1e-5)
    # Marginal losses are about twice the mean ones, which leaves a surplus.
    risk = net.res_risk.iloc[0]
    assert (
        risk.merchandising_surplus
        == pytest.approx(risk.loss_surplus)
        == pytest.approx(10 * risk.losses_mw, rel=0.1)
    )


@pytest.mark.parametrize("options", [{}, {"enforce_q_lims": True}])
def test_every_element_in_two_islands_with_the_nets_own_options(options):
    net = lossy(every_element())
    net.gen[["min_q_mvar", "max_q_mvar"]] = -5.0, 8.0
    # The results leave out the charging current of a line to a bus that is out of service.
    net.line.loc[net.line.to_bus == 43, "in_service"] = False
    pp.set_user_pf_options(net, numba=False, **options)
    ppr.runrsced(with_shifter(net, 7, 12), contingencies={}, ac=True)
    assert_holds_in_runpp(net)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 6, 7, 8, 11])
def test_random_grids_hold_after_every_kind_of_outage(seed):
    net = lossy(random_grid(seed, quadratic=seed % 2))
    net.gen["ramp_mw_per_min"] = net.ext_grid["ramp_mw_per_min"] = 20.0 if seed % 4 == 2 else np.nan
    if seed % 3:
        with_shifter(net, *net.bus.index[:2])
    outages = [ppr.Contingency(members) for members in random_outages(net, seed)]
    mode = ("risk", "risk", "corrective", "preventive")[seed % 4]
    options = {
        "overload_penalty": 1e3,
        "voll": 300.0,
        "islanding": "balance",
        "one_circuit": True,
        "mode": mode,
    }
    ppr.runrsced(net, (0.95, 0.0)[seed // 4 % 2], contingencies=outages, ac=True, tol=1e-4, **options)
    assert_holds_in_runpp(net)
    assert_outages_hold(net)
    assert "correction" not in {*net.res_recourse.et, *net.res_settlement.et}


def test_all_outages_of_118_ieee_hold():
    net = case("118_ieee")
    ppr.runrsced(net, voll=1000, overload_penalty=1e4, ac=True)
    assert_holds_in_runpp(net)
    assert_outages_hold(net)
    worst = net.res_line.worst_loading_percent.idxmax()
    net.line["max_loading_percent"] = 95.0
    found = ppr.check_ac(net, int(net.res_line.worst_contingency[worst])).query(
        "et == 'line' and element == @worst"
    )
    assert found.value.max() == pytest.approx(net.res_line.worst_loading_percent[worst], abs=0.01)


def test_hard_limits_hold_with_no_overload_at_all():
    net = case("5_pjm")
    ppr.runrsced(net, ac=True)
    assert not (ppr.check_ac(net).kind == "loading").any()
    assert len(net.res_binding)


@pytest.mark.parametrize(
    ("study", "options"),
    [(ppr.runrisklmp, {"bootstrap": 2}), (ppr.runriskprocure, {}), (ppr.runrsced, {"overload_penalty": 1e4})],
)
def test_wind_studies_hold_at_the_forecast_and_keep_their_margins(study, options):
    net, given = ppr.cases.five_bus_wind()
    samples = given["samples"].iloc[:200]
    study(with_shifter(net, net.bus.index[0], net.bus.index[2]), samples=samples, ac=True, **options)
    assert_holds_in_runpp(net)
    evaluation = ppr.evaluate_policy(net, samples)
    assert -0.2 < evaluation.branches.cvar_mw.max() < 1e-3
    assert evaluation.summary.expected_cost == pytest.approx(net.res_cost_quantile.cost.mean(), rel=0.01)
    if study is ppr.runrsced:
        assert_outages_hold(net)


def test_prices_with_wind_are_the_slopes_of_the_corrected_cost():
    net, given = ppr.cases.five_bus_wind()
    errors = price_errors(ppr.runrisklmp, net, net.bus.index[1:3], samples=given["samples"].iloc[:200])
    assert errors.max() < 0.01


@pytest.mark.parametrize(
    ("net", "error", "message"),
    [
        (feeder(55.0, 60.0), ppr.InfeasibleError, r"line 0 is at .* \(reactive flow alone takes"),
        (feeder(52.0, 20.0), ppr.InfeasibleError, r"line 0 is at 10\d\.\d+ % of its limit\. "),
        (feeder(most_mw=50.1), ppr.InfeasibleError, r"0\.3\d* MW of the losses cannot be covered"),
        (feeder(q_mvar=500.0), ppr.NotConvergedError, "nominal state does not converge"),
    ],
)
def test_what_cannot_be_met_is_named(net, error, message):
    with pytest.raises(error, match=message):
        ppr.runrsced(net, contingencies={}, ac=True)
    assert_no_results(net)


@pytest.mark.parametrize(
    ("x_ohm", "limit_mw", "error", "message"),
    [
        (150.0, 500.0, ppr.NotConvergedError, "does not converge after the outage of line 0"),
        (
            10.0,
            55.0,
            ppr.InfeasibleError,
            "Reactive flow alone passes the limit of line 1 .* outage of line 0",
        ),
    ],
)
def test_an_outage_that_ac_forbids_is_an_error_or_with_a_penalty_a_warning(x_ohm, limit_mw, error, message):
    net = feeder(200.0, 70.0)
    line(net, 0, 1, limit_mw, x=x_ohm)
    net.load["max_shed_percent"] = 0.0
    unit(net, "sgen", 1, 60.0 * (x_ohm < 100), 50.0)
    with pytest.raises(error, match=message):
        ppr.runrsced(net, ac=True)
    with pytest.warns(ppr.RiskWarning, match=message):
        ppr.runrsced(net, ac=True, overload_penalty=1e4)
    listed = net.res_contingency.iloc[0]
    assert listed.status == "not converged" if x_ohm > 100 else listed.ac_overload_mva > 5


def test_limits_that_only_the_dc_plan_meets_after_an_outage_are_named():
    net = feeder(200.0, 25.0)
    line(net, 0, 1, 47.0)
    net.load["max_shed_percent"] = 0.0
    ppr.runrsced(net)
    with pytest.raises(ppr.InfeasibleError, match=r"(?s)AC power flow shows.*outage of line 0: line 1 is"):
        ppr.runrsced(net, ac=True)


def test_voltages_out_of_band_are_reported():
    net = feeder(q_mvar=40.0)
    net.bus["min_vm_pu"] = 0.99
    with pytest.warns(ppr.RiskWarning, match=r"out of its band at bus 1 \(0\.9"):
        ppr.runrsced(net, contingencies={}, ac=True)
    assert net.res_risk.voltage_violations[0] == 1


def test_a_plan_that_has_not_settled_never_passes_for_one_that_has(monkeypatch):
    net = case("118_ieee")
    monkeypatch.setattr(loop, "MOST_ROUNDS", 2)
    with pytest.raises(ppr.NotConvergedError, match="did not settle in 2 rounds: the slack misses"):
        ppr.runrsced(net, contingencies={}, ac=True)
    assert_no_results(net)
    with pytest.warns(ppr.RiskWarning, match="NOT settled"):
        ppr.runrsced(net, contingencies={}, ac=True, on_limit="keep")
    risk = net.res_risk.iloc[0]
    assert (risk.ac_settled, risk.optimal, risk.stopped_by, risk.ac_rounds) == (False, False, "ac_rounds", 2)
    assert risk.ac_mismatch_mw > 1 and net.res_bus.lam_p.isna().all()
    assert "NOT settled" in ppr.summary(net)


@pytest.mark.parametrize("study", [ppr.runrsced, ppr.runrisklmp])
def test_the_time_limit_ends_the_correction(study, monkeypatch):
    net, given = ppr.cases.five_bus_wind()
    options = {"samples": given["samples"].iloc[:100], "ac": True, "time_limit": 1e3}
    options |= {"overload_penalty": 1e4} if study is ppr.runrsced else {}
    replay = loop.Corrector.replay

    def use_up_the_time(corrector, outcome):
        monkeypatch.setattr("time.monotonic", lambda: 1e12)
        return replay(corrector, outcome)

    for on_limit in ("raise", "keep"):
        monkeypatch.undo()
        monkeypatch.setattr(loop.Corrector, "replay", use_up_the_time)
        if on_limit == "raise":
            with pytest.raises(ppr.NotConvergedError, match="did not settle before time_limit"):
                study(net, **options)
        else:
            study(net, on_limit="keep", **options)
    assert net.res_risk.loc[0, ["ac_settled", "optimal", "stopped_by"]].tolist() == [
        False,
        False,
        "time_limit",
    ]


def test_what_cannot_take_ac_refuses_it():
    net, given = ppr.cases.five_bus_wind()
    for call in (
        lambda: ppr.risk_frontier(net, ac=True),
        lambda: ppr.runrsced(net, ac=True, method="cre_classic"),
        lambda: ppr.runriskprocure(net, given["samples"], ac=True, method="primal_dual"),
        lambda: ppr.primal_dual_schedule(net, given["samples"], 0.1, ac=True),
        lambda: ppr.runrisklmp(net, given["samples"], ac="yes"),
    ):
        with pytest.raises(ppr.InputError, match=r"\bac\b"):
            call()


def test_the_command_corrects_and_the_saved_net_replays(tmp_path, capsys):
    saved = tmp_path / "solved.json"
    assert cli.main(["rsced", str(pglib_path("5_pjm")), "--ac", "--output", str(saved)]) == 0
    assert "losses" in capsys.readouterr().out.lower()
    assert_holds_in_runpp(pp.from_json(saved))
