"""The compiled recourse against the LP back end, bent cuts against true costs, and what a stopped search keeps."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest
from checks import assert_replay_holds
from grids import pglib, random_grid, random_outages

import pandapower_risk as ppr
from pandapower_risk.dispatch.nominal import Dispatch, new_model
from pandapower_risk.lp.glop import GlopBackend
from pandapower_risk.lp.model import Solver
from pandapower_risk.rsced.evaluation import Evaluator
from pandapower_risk.rsced.methods import ties
from pandapower_risk.rsced.recourse import Recourse
from pandapower_risk.rsced.recourse.states import Trial
from pandapower_risk.rsced.windows import Windows

PGLIB = {"voll": 1000, "overload_penalty": 1e4}
SOLVER = Solver(GlopBackend)


def problem_of(monkeypatch, net, **options):
    class Found(Exception):
        pass

    def stop(_, problem, *__, **___):
        raise Found(problem)

    with monkeypatch.context() as patch, pytest.raises(Found) as caught:
        patch.setattr(Evaluator, "__init__", stop)
        pp.runrsced(net, **options)
    return caught.value.args[0]


def balanced_trials(problem, seed, count):
    """Dispatches far apart, many with units at their limits."""
    rng, units = np.random.default_rng(seed), problem.grid.units
    (adds,), (demand,) = problem.grid.island_balance
    adds = adds[: len(units)]
    for _ in range(count):
        output = units.lower.copy()
        for unit in np.tile(rng.permutation(np.flatnonzero(adds == 1)), 2):
            share = 1 if output[unit] > units.lower[unit] else rng.choice([1, 0.5])
            output[unit] += min(share * (units.upper[unit] - output[unit]), demand - adds @ output)
        assert adds @ output == pytest.approx(demand)
        yield Trial.at(problem, output)


@pytest.mark.parametrize("seed", range(8))
def test_walks_equal_the_lp_and_their_cuts_hold_everywhere(seed, monkeypatch):
    net = random_grid(seed, quadratic=seed % 2 == 1)
    outages = [ppr.Contingency(members) for members in random_outages(net, seed)] if seed % 4 > 1 else None
    problem = problem_of(
        monkeypatch, net, contingencies=outages, islanding="balance", ramp_percent_per_min=5, **PGLIB
    )
    walks, lps = (Evaluator(problem, SOLVER, use_regions=regions) for regions in (True, False))
    trials = list(balanced_trials(problem, seed, 4))
    found = [walks.evaluate(trial, 0.0, 1e-6) for trial in trials]
    for trial, evaluation in zip(trials, found):
        np.testing.assert_allclose(
            evaluation.costs, lps.evaluate(trial, 0.0, 1e-6).costs, rtol=1e-7, atol=1e-4
        )
    assert walks.workers.counts["recourse_lps"] == 0
    windows = Windows(Dispatch(new_model(problem.grid, SOLVER), problem.grid), problem)
    for output in (problem.grid.units.lower, problem.grid.units.upper):
        windows.observe(output)
    for here, there in itertools.product(found, found):
        cuts = [response.cuts[0] for response in here.responses.values() if np.isfinite(response.cost)]
        step = windows.at(there.trial.output) - windows.at(here.trial.output)
        bent = np.array([cut.value for cut in cuts]) + windows.slopes(cuts, here.trial.output) @ step
        straight = [cut.value + cut.slope @ (there.trial.output - here.trial.output) for cut in cuts]
        true = there.costs[[1 + cut.multipliers.outage for cut in cuts]]
        assert (bent <= true + 1e-7 * np.abs(true) + 1e-4).all()
        assert (bent >= np.array(straight) - 1e-6 * np.abs(true) - 1e-4).all()


def test_a_lost_walk_goes_to_the_lp_and_is_counted(monkeypatch):
    monkeypatch.setattr("pandapower_risk.rsced.recourse.stored.StoredRegions.walk", lambda *_: None)
    net = pglib("57_ieee")
    pp.runrsced(net, **PGLIB)
    assert net.res_cost == pytest.approx(36672.529133, rel=1e-6)
    assert net.res_risk.recourse_lps[0] > 0 == net.res_risk.region_steps[0]


@pytest.mark.parametrize("alpha", [0, 0.95])
def test_a_plan_is_kept_from_an_unfinished_first_round(alpha, monkeypatch):
    net, respond, clock = pglib("30_ieee"), Recourse.respond_to, SimpleNamespace(monotonic=lambda: np.inf)

    def running_out(self, outages, request):
        done = respond(self, outages[:1], request)
        monkeypatch.setattr("pandapower_risk.lp.model.time", clock)
        return done + respond(self, outages[1:], request)

    monkeypatch.setattr(Recourse, "respond_to", running_out)
    with pytest.warns(ppr.RiskWarning, match="NOT proved optimal"):
        pp.runrsced(net, alpha, time_limit=1000, on_limit="keep", **PGLIB)
    risk, table = net.res_risk.iloc[0], net.res_contingency
    assert risk.lower_bound < {0: 8214.230365, 0.95: 12956.146035}[alpha] < net.res_cost
    assert (risk.stopped_by, net.res_recourse.contingency.nunique()) == ("time_limit", 1)
    unaided = table[(table.status == "overload") & ~table.index.isin(net.res_recourse.contingency)]
    assert len(unaided)
    assert_replay_holds(net, outages=unaided.index)


def test_the_classic_method_keeps_its_best_plan():
    net = pglib("57_ieee")
    with pytest.warns(ppr.RiskWarning, match="NOT proved optimal"):
        pp.runrsced(net, method="cre_classic", max_iterations=2, on_limit="keep", **PGLIB)
    assert net.res_risk.lower_bound[0] < 36672.529133 < net.res_cost
    assert net.res_risk.stopped_by[0] == "max_iterations"


def test_a_limit_in_the_tie_break_says_that_the_cvar_is_proved(monkeypatch):
    net, options = ppr.cases.two_bus()
    monkeypatch.setattr(ties._Choice, "solve_master", lambda _: Solver(GlopBackend, 0.0).seconds_left())
    with pytest.raises(ppr.NotConvergedError, match=r"least CVaR, 23\.75, is proved\. But time_limit"):
        pp.runrsced(net, 0.995, **options)
    with pytest.warns(ppr.RiskWarning, match="may have a lower expected cost"):
        pp.runrsced(net, 0.995, on_limit="keep", **options)
    assert net.res_risk.optimal[0]
    assert net.res_cost == pytest.approx(23.75)
