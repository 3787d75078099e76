"""The interior-point estimate's parts, each against a plain computation of the same thing."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from grids import add_random_wind, pglib, random_grid, with_farms
from independent.wind import wind_objective
from scipy.linalg import block_diag
from scipy.optimize import linprog

import pandapower_risk as ppr
from pandapower_risk.cvar import MANY_SAMPLES, SampleTail, tail_weights
from pandapower_risk.interior import estimator, system
from pandapower_risk.interior.estimator import Estimator
from pandapower_risk.interior.system import Curvature
from pandapower_risk.lp.glop import GlopBackend
from pandapower_risk.lp.model import Solver, TimeIsUp
from pandapower_risk.model.horizon import Horizon
from pandapower_risk.solve.plain import economic_dispatch
from pandapower_risk.solve.shares import feasibility as diagnosis
from pandapower_risk.wind.logistic import LogisticTails


@pytest.mark.parametrize("kind", [system.OverUnits, system.OverCouplings])
@pytest.mark.parametrize("count, responding, width, dense", [(7, 4, 3, 0), (5, 5, 2, 6), (40, 30, 20, 520)])
def test_both_factorisations_solve_newtons_equations(kind, count, responding, width, dense):
    rng, curvature = np.random.default_rng(count), Curvature(count, responding, width)
    free = curvature.free.ravel()
    rows = np.vstack([np.eye(count), rng.normal(size=(3, count)), np.eye(count)[-1] + np.eye(count)[-2]])
    blocks = np.array([root @ root.T for root in rng.normal(size=(len(rows), width, 2 * width))])
    plain, slopes, supply = rng.normal(size=(2, count)), rng.uniform(1, 2, 2), np.ones((1, count))
    curvature.add_wide(rows, blocks)
    curvature.add_narrow(plain, slopes)
    curvature.dense = rng.normal(size=(dense, free.sum()))
    wide, narrow, balance = (
        np.kron(weights, each)[:, free]
        for weights, each in ((rows, np.eye(width)), (plain, np.eye(width)[:1]), (supply, np.eye(width)))
    )
    hessian = (
        wide.T @ block_diag(*blocks) @ wide + narrow.T * slopes @ narrow + curvature.dense.T @ curvature.dense
    )
    right, missing = rng.normal(size=(count, width)), rng.normal(size=(1, width))
    expected = np.linalg.solve(
        np.block([[hessian, -balance.T], [balance, np.zeros((width, width))]]),
        np.append(right.ravel()[free], missing),
    )
    (dx, d_prices), _ = kind(curvature, supply, Solver(None))._refined(right, missing, 1e-12)
    np.testing.assert_allclose(np.append(dx.ravel()[free], d_prices), expected, atol=1e-9)
    assert not dx.ravel()[~free].any()


@pytest.mark.parametrize("level", [0, 0.5, 0.9, 0.9995])
@pytest.mark.parametrize("kind", ["equal", "weighted", "tied"])
@pytest.mark.parametrize("count", [1, 7, 1000, MANY_SAMPLES + 77])
def test_tails_equal_a_full_sort(level, kind, count):
    rng = np.random.default_rng(1)
    points, weights = (
        rng.standard_t(3, (3, count)),
        rng.pareto(1, count) if kind == "weighted" else np.ones(count),
    )
    directions, weights = (
        np.vstack([rng.normal(size=(10, 3)), np.eye(3), np.zeros(3)]),
        weights / weights.sum(),
    )
    outcomes = directions @ (points := points.round() if kind == "tied" else points)
    expected = [tail_weights(row, weights, level) @ row for row in outcomes]
    tail = SampleTail(weights, level)
    np.testing.assert_allclose(
        (tail.means_along(directions, points) * directions).sum(axis=1), expected, atol=1e-9
    )
    np.testing.assert_allclose(tail.mean(outcomes), expected, atol=1e-9)


def test_many_samples_give_the_optimum_of_the_few_that_they_repeat():
    net, options = ppr.cases.five_bus_wind(50)
    expected = wind_objective(
        net, options["samples"].set_axis([("sgen", at) for at in range(3)], axis=1), 0.9
    )
    pp.runriskprocure(net, options["samples"].iloc[np.arange(MANY_SAMPLES) % 50])
    assert net.res_cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("level", [0.3, 0.9])
def test_a_tail_mean_is_found_just_inside_the_set_and_never_outside(level):
    rng = np.random.default_rng(2)
    signals = rng.normal(size=(200, 3))
    signals = np.linalg.qr(signals - signals.mean(axis=0))[0] * np.sqrt(200)
    states = np.column_stack([np.ones(200), signals])
    tails, bounds = LogisticTails(states, np.full(200, 1 / 200), level), [(0, 1 / 200 / (1 - level))] * 200
    for ray in rng.normal(size=(8, 3)):
        rows = np.column_stack([states.T, np.append(0, -ray)])
        edge = -linprog(-np.eye(201)[-1], A_eq=rows, b_eq=np.eye(4)[0], bounds=[*bounds, (0, None)]).fun * ray
        assert [tails.has_mean(part * edge) for part in (0.5, 1.0001, 0.999, 1.1)] == [
            True,
            False,
            True,
            False,
        ]


@pytest.mark.parametrize("seed", range(8))
def test_every_candidates_bound_is_below_the_optimum(seed, monkeypatch):
    net, bounds, candidates = random_grid(seed), [], Estimator.candidates
    samples = add_random_wind(net, seed)

    def recorded(self, working):
        for candidate in candidates(self, working):
            bounds.append(candidate.lower)
            yield candidate

    monkeypatch.setattr(Estimator, "patience", lambda *_: 0)
    monkeypatch.setattr(Estimator, "candidates", recorded)
    expected = wind_objective(net, samples, 0.8, beta=0.6, gamma=0.6)
    if expected is None:
        with pytest.raises(ppr.InfeasibleError):
            pp.runriskprocure(net, samples, alpha=0.8, beta=0.6, gamma=0.6)
        return
    pp.runriskprocure(net, samples, alpha=0.8, beta=0.6, gamma=0.6)
    assert len(bounds) > 1
    assert -1e-6 < max(bounds) / expected - 1 < 1e-8


@pytest.mark.parametrize("quadratic", [0.0, 0.01])
def test_a_unit_that_takes_no_share_keeps_its_output_free(quadratic, monkeypatch):
    net, options = ppr.cases.five_bus_wind(40)
    net.poly_cost["cp2_eur_per_mw2"], original, costs = quadratic, Horizon.of_period, []
    pp.runriskprocure(net, options["samples"], beta=0.5, gamma=0.5)
    unrestricted = net.res_cost

    def without_the_first(outages, problem, alpha):
        units = replace(problem.grid.units, takes_share=np.arange(len(problem.grid.units)) > 0)
        return original(outages, replace(problem, grid=replace(problem.grid, units=units)), alpha)

    monkeypatch.setattr(Horizon, "of_period", without_the_first)
    monkeypatch.setattr(Estimator, "patience", lambda *_: 0)
    for method in ("extensive", "cuts"):
        pp.runriskprocure(net, options["samples"], beta=0.5, gamma=0.5, method=method)
        costs.append(net.res_cost)
    assert costs[1] == pytest.approx(costs[0], rel=2e-6)
    assert costs[1] > unrestricted * (1 + 1e-5)
    assert net.res_risk.iterations[0] == 1


def test_the_interior_diagnosis_agrees_with_the_lp(monkeypatch):
    net, options = ppr.cases.two_bus_wind()
    net.gen["max_p_mw"], net.ext_grid["max_p_mw"], net.line["max_loading_percent"] = 40.0, 200.0, 100.0
    found, proofs, prove = [], [], diagnosis.least_branch_excess
    monkeypatch.setattr(
        diagnosis, "least_branch_excess", lambda *given: proofs.append(prove(*given)) or proofs[-1]
    )
    for shares in (10**9, 0):
        monkeypatch.setattr(diagnosis, "MANY_SHARES", shares)
        with pytest.raises(ppr.InfeasibleError) as caught:
            pp.runriskprocure(net, **options)
        found.append(caught.value.violations[0])
    assert proofs[0] is not None
    assert found[1]["element"] == found[0]["element"]
    assert found[1]["excess_mw"] == pytest.approx(found[0]["excess_mw"], rel=1e-2)


def test_the_interior_diagnosis_proves_nothing_of_a_feasible_study(monkeypatch):
    problems, of_period = [], Horizon.of_period
    monkeypatch.setattr(Horizon, "of_period", lambda *given: problems.append(given[1]) or of_period(*given))
    net, options = ppr.cases.five_bus_wind(100)
    pp.runrisklmp(net, options["samples"])
    free, solver = replace(problems[0], grid=problems[0].grid.without_costs()), Solver(GlopBackend)
    start = economic_dispatch(problems[0].grid, solver).solution()
    assert diagnosis.least_branch_excess(free, np.arange(6), start, solver) is None


def test_a_search_stopped_in_its_first_descent_keeps_a_feasible_policy(monkeypatch):
    estimates = estimator.readings

    def only_one(*given):
        yield next(estimates(*given))
        raise TimeIsUp("time_limit was reached.")

    net = pglib("118_ieee")
    samples = with_farms(net, 9, 200, share=0.05).rename(columns=lambda index: ("sgen", index))
    pp.runriskprocure(net, samples)
    optimum = net.res_cost
    monkeypatch.setattr(estimator, "readings", only_one)
    with pytest.warns(ppr.RiskWarning):
        pp.runriskprocure(net, samples, on_limit="keep")
    assert net.res_risk.violation_mw[0] < 1e-5
    assert net.res_risk.lower_bound[0] <= optimum <= net.res_cost * (1 + 1e-14) < 1.02 * optimum


@pytest.mark.parametrize("outages", [[], [9, 22]])
@pytest.mark.parametrize("bounds", [(36.0, 36.0), (36.0, np.inf), (0.0, np.inf)])
def test_an_estimate_keeps_prices_and_proves_a_constraint_on_units(bounds, outages, monkeypatch):
    class Rule:
        @ppr.hookimpl
        def risk_constraints(self, net):
            return [ppr.LinearConstraint("rule", {("gen", 0): 1.0, ("gen", 1): 1.0}, *bounds)]

    net, found, proofs, prove = pglib("24_ieee_rts"), [], [], Estimator.prove
    samples = with_farms(net, 3, 30, share=0.08).rename(columns=lambda index: ("sgen", index))
    monkeypatch.setattr(Estimator, "prove", lambda *given: proofs.append(prove(*given)) or proofs[-1])
    monkeypatch.setattr(Estimator, "patience", lambda *_: 0)
    ppr.register_plugin(rule := Rule())
    try:
        for method in ("extensive", "cre"):
            pp.runrsced(
                net, samples=samples, method=method, voll=1000, contingencies={"line": {"index": outages}}
            )
            found.append((net.res_cost, net.res_constraint.select_dtypes(float)))
    finally:
        ppr.unregister_plugin(rule)
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-6)
    assert proofs[-1][0] == pytest.approx(found[0][0], rel=1e-6)
    np.testing.assert_allclose(found[1][1], found[0][1], rtol=1e-3, atol=1e-6)
