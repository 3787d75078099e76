"""The wind studies against a separately written LP, and the report's claims."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
from checks import assert_prices_are_sensitivities, assert_same_objective, objective
from grids import add_random_wind, every_element, pglib, random_grid, with_farms
from independent.wind import wind_objective
from pandapower.timeseries import DFData
from scipy.optimize import linprog

import pandapower_risk as ppr
from pandapower_risk.interior.estimator import Estimator

LIMITS = np.array([400, 426, 426, 426, 426, 240])


@pytest.fixture
def five():
    net, options = ppr.cases.five_bus_wind(300)
    return net, options["samples"]


def random_study(seed, quadratic=False):
    rng, net = np.random.default_rng(seed + 999), random_grid(seed, quadratic)
    samples = add_random_wind(net, seed)
    options = {name: float(rng.choice([0, 0.6, 0.9, 0.99])) for name in ("beta", "gamma")}
    options["policy"] = str(rng.choice(["nodal", "nodal", "participation"]))
    options["weights"] = rng.uniform(0.2, 1, len(samples)) if rng.random() < 0.3 else None
    if rng.random() < 0.5:
        return pp.runriskprocure, net, samples, options | {"alpha": float(rng.choice([0, 0.5, 0.9]))}
    return pp.runrisklmp, net, samples, options


@pytest.mark.parametrize("seed", range(60))
def test_both_methods_equal_an_independent_lp(seed, monkeypatch):
    study, net, samples, options = random_study(seed)
    expected = wind_objective(net, samples, **options)
    for method in ("extensive", "cuts", "centred at once"):
        if method == "centred at once":
            monkeypatch.setattr(Estimator, "patience", lambda *_: 0)
        assert_same_objective(
            objective(study, net, samples, method=method.replace("centred at once", "cuts"), **options),
            expected,
        )
        if expected is not None:
            assert net.res_risk.violation_mw[0] < 1e-5
            assert net.res_risk.lower_bound[0] <= expected + 1e-8 * abs(expected)


def test_the_random_studies_include_infeasible_ones():
    studies = map(random_study, range(60))
    assert (
        sum(objective(study, net, samples, **options) is None for study, net, samples, options in studies)
        >= 3
    )


@pytest.mark.parametrize("seed", range(12))
def test_quadratic_costs(seed):
    study, net, samples, options = random_study(seed, quadratic=True)
    assert_same_objective(
        objective(study, net, samples, **options),
        objective(study, net, samples, method="extensive", **options),
        2e-6,
    )


@pytest.mark.parametrize("alpha", [None, 0.9])
def test_the_working_set_loses_nothing_on_118_buses(alpha):
    net = pglib("118_ieee")
    samples = with_farms(net, 3, 30, share=0.15).rename(columns=lambda index: ("sgen", index))
    found = (
        objective(pp.runrisklmp, net, samples)
        if alpha is None
        else objective(pp.runriskprocure, net, samples, alpha=alpha)
    )
    assert found == pytest.approx(wind_objective(net, samples, alpha), rel=1e-6)


@pytest.mark.parametrize("policy", ["nodal", "participation"])
def test_1354_buses_are_proved_optimal(policy):
    net = pglib("1354_pegase")
    pp.runrisklmp(net, with_farms(net, 5, 1000, share=0.08, seed=3), policy=policy)
    assert net.res_risk.gap[0] <= 1e-6
    assert net.res_line.cvar_loading_percent.max() == pytest.approx(100)


def test_twenty_farms_under_both_policies_with_a_risk_averse_cost():
    net = pglib("1354_pegase")
    samples = with_farms(net, 20, 1000, share=0.08, seed=1)
    pp.runriskprocure(net, samples)
    assert net.res_cost == pytest.approx(1182912.945, rel=1e-6)
    assert objective(pp.runriskprocure, net, samples, policy="participation") >= 1182912.945 * (1 - 1e-6)


def test_islands_and_a_dcline():
    net = every_element()
    farms = pp.create_sgens(net, [3, 31], 5.0, controllable=False)
    samples = ppr.synthetic_wind(dict.fromkeys(farms, 20.0), 100)
    for policy in ("nodal", "participation"):
        cost = objective(pp.runriskprocure, net, samples, policy=policy)
        assert cost == pytest.approx(
            objective(pp.runriskprocure, net, samples, policy=policy, method="extensive"), rel=2e-6
        )


@pytest.mark.parametrize("study", [pp.runrisklmp, pp.runriskprocure])
@pytest.mark.parametrize("case", ["five buses", "case30"])
def test_no_errors_give_the_prices_of_rundcopp(five, study, case):
    net = five[0] if case == "five buses" else networks.case30()
    if case == "case30":
        with_farms(net, 2, 10)
    theirs = copy.deepcopy(net)
    pp.rundcopp(theirs)
    study(net, pd.DataFrame(0.0, range(200), net.sgen.index), errors=True)
    assert net.res_cost == pytest.approx(theirs.res_cost, rel=1e-6)
    np.testing.assert_allclose(net.res_bus.lam_p, theirs.res_bus.lam_p, atol=1e-3)


@pytest.mark.parametrize("study", [pp.runrisklmp, pp.runriskprocure])
def test_prices_are_sensitivities(five, study):
    assert_prices_are_sensitivities(study, *five, step=0.1, slack=2e-3)


@pytest.mark.parametrize("policy", ["nodal", "participation"])
def test_a_locational_reserve_price_is_the_cost_of_a_larger_error(five, policy):
    net, samples = five
    options = {"settlement": "locational", "policy": policy}
    pp.runrisklmp(net, samples, **options)
    cost, prices = net.res_cost, net.res_sgen.lam_reserve
    for farm, name in enumerate(samples):
        errors = samples[name] - samples[name].mean()
        down, up = (
            (
                objective(
                    pp.runrisklmp, net, samples.assign(**{name: samples[name] + by * errors}), **options
                )
                - cost
            )
            / by
            for by in (-1e-3, 1e-3)
        )
        assert down - 0.5 <= prices[farm] <= up + 0.5


def test_the_uniform_surplus_obeys_4_11(five):
    net, samples = five
    pp.runrisklmp(net, samples)
    line = net.res_line
    cvar_of_deviation = line.cvar_loading_percent / 100 * LIMITS - line.p_from_mw.abs()
    assert line.mu.max() > 0
    assert net.res_risk.merchandising_surplus[0] == pytest.approx(
        line.mu @ (LIMITS - cvar_of_deviation), rel=1e-6
    )
    assert net.res_risk.revenue_adequate[0]


@pytest.mark.parametrize("seed", range(16))
def test_the_locational_surplus_is_the_congestion_rent(seed):
    net = random_grid(seed)
    net.trafo["shift_degree"] = 0.0
    net.dcline["in_service"] = False
    samples, options = (
        add_random_wind(net, seed),
        {"beta": 0.8, "gamma": 0.5, "policy": ["nodal", "participation"][seed % 2]},
    )
    if objective(pp.runrisklmp, net, samples, settlement="locational", **options) is None:
        assert wind_objective(net, samples, **options) is None
        return
    rent = (
        net.res_line.mu @ (net.line.max_i_ka * net.line.parallel * 110 * np.sqrt(3))
        + 40 * net.res_trafo.mu.sum()
    )
    assert net.res_risk.merchandising_surplus[0] == pytest.approx(rent, abs=1e-3)
    assert net.res_risk.revenue_adequate[0]
    assert net.res_settlement.lost_opportunity_eur.max() < 1e-3


def test_only_the_uniform_settlement_depends_on_the_reference(five):
    net, samples = five
    moved = copy.deepcopy(net)
    moved.ext_grid["in_service"] = False
    moved.gen.loc[3, "slack"] = True
    pp.create_poly_cost(
        moved, pp.create_gen(moved, 4, 0.0, min_p_mw=0.0, max_p_mw=1172.0, controllable=True), "gen", 40.0
    )
    for settlement in ("uniform", "locational"):
        for each in (net, moved):
            pp.runrisklmp(each, samples, settlement=settlement)
        assert np.allclose(net.res_sgen.lam_reserve, moved.res_sgen.lam_reserve, atol=1e-2) == (
            settlement == "locational"
        )
    assert net.res_risk.merchandising_surplus[0] == pytest.approx(
        moved.res_risk.merchandising_surplus[0], rel=1e-6
    )


def test_lost_opportunity_is_that_of_each_unit_on_its_own(five):
    net, samples = five
    samples = samples[:100]
    net.ext_grid["max_p_mw"] = 680.0
    pp.runrisklmp(net, samples, beta=0.5, gamma=0.8)
    errors, reserve = (samples - samples.mean()).to_numpy(), net.res_sgen.lam_reserve.to_numpy()
    assert reserve.any()
    count, ones = len(errors), np.ones((len(errors), 1))
    beyond = np.hstack([-ones, -np.eye(count)])
    tail = np.append(1, np.full(count, 1 / count / 0.2))
    rows = np.block(
        [
            [ones, -errors, beyond, 0 * beyond],
            [-ones, errors, 0 * beyond, beyond],
            [np.zeros(4), tail, 0 * tail],
            [np.zeros(4), 0 * tail, tail],
        ]
    )
    bounds = [(None, None)] * 4 + ([(None, None)] + [(0, None)] * count) * 2
    for paid, cost in zip(net.res_settlement.itertuples(), net.poly_cost.cp1_eur_per_mw):
        own, output = net[paid.et].loc[paid.element], net[f"res_{paid.et}"].p_mw[paid.element]
        gains = np.concatenate([[net.res_bus.lam_p[own.bus] - cost], reserve, np.zeros(2 * count + 2)])
        best = -linprog(-gains, rows, np.append(np.zeros(2 * count), [own.max_p_mw, 0]), bounds=bounds).fun
        assert paid.lost_opportunity_eur == pytest.approx(best - (paid.total_eur - cost * output), abs=0.01)


@pytest.mark.parametrize("level", ["beta", "gamma"])
def test_cost_does_not_fall_as_a_level_rises(five, level):
    costs = [
        objective(pp.runrisklmp, *five, **{"beta": 0.6, "gamma": 0.6, level: value})
        for value in (0, 0.3, 0.6, 0.9)
    ]
    assert (np.diff(costs) > -1e-3).all()
    assert costs[-1] > costs[0] + 1


def test_the_price_spread_shrinks_with_more_samples(five):
    def spread(count):
        prices = []
        for seed in range(8):
            pp.runrisklmp(
                five[0], ppr.cases.five_bus_wind(count, seed).options["samples"], beta=0.6, gamma=0.6
            )
            prices.append(five[0].res_bus.lam_p)
        return np.std(prices, axis=0).sum()

    assert spread(3000) < spread(30) / 2


def test_bootstrap_is_seeded(five):
    net, found = five[0], []
    for seed in (1, 1, 2):
        pp.runrisklmp(*five, bootstrap=8, seed=seed)
        found.append(net.res_bus[["lam_p_low", "lam_p_high"]])
    assert found[0].equals(found[1])
    assert not found[0].equals(found[2])
    assert (net.res_bus.lam_p_high - net.res_bus.lam_p_low)[2] > 0
    assert (net.res_sgen.lam_reserve_low <= net.res_sgen.lam_reserve_high).all()


def test_where_nothing_binds_the_policy_has_no_offsetting_shares():
    net = networks.case9()
    pp.runrisklmp(net, with_farms(net, 1, 200))
    assert net.res_policy.share.between(0, 1).all()
    assert net.res_policy.share.sum() == pytest.approx(1)


def test_every_way_to_give_samples(five, tmp_path):
    net, samples = five
    cost = objective(pp.runrisklmp, net, samples)
    samples.to_csv(tmp_path / "wind.csv")
    by_pair = samples.set_axis(pd.MultiIndex.from_product([["sgen"], range(3)]), axis=1)
    for given in (
        samples.set_axis(range(3), axis=1),
        by_pair,
        DFData(samples),
        tmp_path / "wind.csv",
        samples.iloc[:, ::-1],
    ):
        assert objective(pp.runrisklmp, net, given) == pytest.approx(cost)
    net.sgen["scaling"] = 0.5
    assert objective(
        pp.runrisklmp, net, samples - 0.5 * net.sgen.p_mw.to_numpy(), errors=True
    ) == pytest.approx(cost)
    assert ppr.evaluate_policy(
        net, samples - 0.5 * net.sgen.p_mw.to_numpy()
    ).summary.expected_cost == pytest.approx(cost)
    doubled = pd.concat([samples, samples[:100]])
    assert objective(pp.runrisklmp, net, samples, weights=[2] * 100 + [1] * 200) == pytest.approx(
        objective(pp.runrisklmp, net, doubled)
    )


def test_infeasible_levels_are_named():
    net, options = ppr.cases.two_bus_wind()
    net.gen["max_p_mw"], net.line["max_loading_percent"] = 35.0, 200.0
    total = options["samples"].sum(axis=1)
    shortfall = 120 - total.nsmallest(100).mean() - 105
    with pytest.raises(ppr.InfeasibleError, match=r"MW of upward reserve\. Lower gamma") as caught:
        pp.runrisklmp(net, **options)
    assert caught.value.violations[0]["excess_mw"] == pytest.approx(shortfall, rel=1e-4)
    net.gen["max_p_mw"], net.ext_grid["max_p_mw"], net.line["max_loading_percent"] = 40.0, 200.0, 100.0
    with pytest.raises(ppr.InfeasibleError, match=r"line 0 by [\d.]+ MW\. Lower beta"):
        pp.runriskprocure(net, **options)


def test_bad_samples_are_named(five):
    net, samples = five
    samples = samples.rename(columns={"wind 4": "wind4"})
    samples.loc[17, "wind 1"] = np.nan
    with pytest.raises(ppr.InputError, match=r"(?s)'wind4'.*Did you mean 'wind 4'.*'wind 1', row 17"):
        pp.runrisklmp(net, samples)


def test_too_few_samples_draw_a_warning(five, recwarn):
    pp.runrisklmp(five[0], five[1][:100])
    assert not [found for found in recwarn if found.category is ppr.RiskWarning]
    with pytest.warns(
        ppr.RiskWarning, match=r"Too few samples for beta=0\.9, gamma=0\.9: the tail holds 9\.9"
    ):
        pp.runrisklmp(five[0], five[1][:99])


def test_evaluate_policy_equals_power_flows(five):
    net, samples = five
    samples = samples.assign(**{"load 2": 800 + samples["wind 2"].to_numpy()[::-1] / 2})
    pp.runriskprocure(net, samples, beta=0.6, gamma=0.6)
    unseen = (
        ppr.cases.five_bus_wind(20, seed=5).options["samples"].assign(**{"load 2": np.linspace(780, 880, 20)})
    )
    found = ppr.evaluate_policy(net, unseen)
    state, flows, outputs = copy.deepcopy(net), [], []
    for row in unseen.to_numpy():
        state.sgen["p_mw"], state.load.loc[2, "p_mw"] = row[:3], row[3]
        error = dict(
            zip(
                [("sgen", 0), ("sgen", 1), ("sgen", 2), ("load", 2)],
                (row - samples.mean().to_numpy()) * [1, 1, 1, -1],
            )
        )
        state.gen["p_mw"] = net.res_gen.p_mw
        for share in net.res_policy.query("et == 'gen'").itertuples():
            state.gen.loc[share.element, "p_mw"] -= share.share * error[share.source_et, share.source]
        pp.rundcpp(state)
        flows.append(state.res_line.p_from_mw.abs() - LIMITS)
        outputs.append([*state.res_ext_grid.p_mw, *state.res_gen.p_mw])
    flows, outputs = np.array(flows), np.array(outputs)
    np.testing.assert_allclose(found.costs.cost, outputs @ net.poly_cost.cp1_eur_per_mw)
    np.testing.assert_allclose(found.branches.violation_probability, (flows > 1e-4).mean(axis=0))
    np.testing.assert_allclose(found.branches.worst_violation_mw, flows.max(axis=0).clip(0), atol=1e-4)
    assert found.branches.cvar_mw.max() == pytest.approx(np.sort(flows, axis=0)[-8:].mean(axis=0).max())
    beyond = np.maximum(-outputs, outputs - [1172, 222, 341, 1150, 292])
    np.testing.assert_allclose(found.units.worst_violation_mw, beyond.max(axis=0).clip(0), atol=1e-4)
    assert ppr.evaluate_policy(net, samples).summary.cvar == pytest.approx(net.res_cost)
    net.load.loc[0, "p_mw"] += 10
    with pytest.raises(ppr.InputError, match="has changed"):
        ppr.evaluate_policy(net, unseen)


def test_synthetic_wind():
    samples = ppr.synthetic_wind({"a": 40, "b": 20}, 20_000, mean=[0.3, 0.5], correlation=0.7, seed=3)
    assert samples.equals(
        ppr.synthetic_wind({"a": 40, "b": 20}, 20_000, mean=[0.3, 0.5], correlation=0.7, seed=3)
    )
    assert ((samples >= 0) & (samples <= [40, 20])).all(axis=None)
    assert [*samples.mean(), *samples.std(), samples.corr().a.b] == pytest.approx(
        [12, 10, 6, 3, 0.7], rel=0.03
    )
    with pytest.raises(ppr.InputError, match="positive semidefinite"):
        ppr.synthetic_wind(dict.fromkeys("abc", 1.0), correlation=-0.9)
