"""The compiled recourse against the LP back end, bent cuts against true costs, and what a stopped search keeps."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest
from checks import assert_replay_holds
from cuts import cut_values
from grids import pglib, random_grid, random_outages
from independent.security import rsced_objective

import pandapower_risk as ppr
from pandapower_risk.grid.network import Network, components
from pandapower_risk.lp.glop import GlopBackend
from pandapower_risk.lp.model import Solver
from pandapower_risk.recourse import Recourse
from pandapower_risk.recourse.engine import Request
from pandapower_risk.recourse.evaluation import Evaluator, with_least_action
from pandapower_risk.recourse.states import Trial
from pandapower_risk.solve.master import Master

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
    for here, there in itertools.product(found, found):
        cuts = [response.cuts[0] for response in here.responses.values() if np.isfinite(response.cost)]
        straight, bent = (
            cut_values(problem, cuts, here.trial, there.trial, bent=bent) for bent in (False, True)
        )
        true = there.costs[[1 + cut.multipliers.outage for cut in cuts]]
        assert (bent <= true + 1e-7 * np.abs(true) + 1e-4).all()
        assert (bent >= straight - 1e-6 * np.abs(true) - 1e-4).all()


def test_a_lost_walk_goes_to_the_lp_and_is_counted(monkeypatch):
    monkeypatch.setattr("pandapower_risk.recourse.stored.StoredRegions.walk", lambda *_: None)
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
    monkeypatch.setattr(Master, "holding", lambda *_: Solver(GlopBackend, 0.0).seconds_left())
    with pytest.raises(ppr.NotConvergedError, match=r"least CVaR, 23\.75, is proved\. But time_limit"):
        pp.runrsced(net, 0.995, **options)
    with pytest.warns(ppr.RiskWarning, match="may have a lower expected cost"):
        pp.runrsced(net, 0.995, on_limit="keep", **options)
    assert net.res_risk.optimal[0]
    assert net.res_cost == pytest.approx(23.75)


def spare_from_the_first_outage(monkeypatch):
    monkeypatch.setattr("pandapower_risk.recourse.evaluation._MANY_OUTAGES", 1)


@pytest.mark.parametrize("penalty", [1e4, None])
def test_spared_outages_change_neither_the_optimum_nor_their_own_recourse(penalty, monkeypatch):
    options, net = {"voll": 1000, "overload_penalty": penalty}, pglib("118_ieee")
    pp.runrsced(net, **options)
    costs, spared, completed = net.res_contingency.cost, [], Evaluator.completed

    def counting(self, evaluation, accuracy):
        spared.extend(evaluation.provisional)
        return completed(self, evaluation, accuracy)

    spare_from_the_first_outage(monkeypatch)
    monkeypatch.setattr(Evaluator, "completed", counting)
    pp.runrsced(net, **options)
    assert spared
    assert net.res_cost == pytest.approx({1e4: 95934.919441, None: 95935.352598}[penalty], rel=1e-6)
    np.testing.assert_allclose(net.res_contingency.cost, costs, rtol=1e-6)


def test_a_limit_before_the_spared_outages_are_solved_leaves_a_proved_plan_that_holds(monkeypatch):
    spare_from_the_first_outage(monkeypatch)
    monkeypatch.setattr(Evaluator, "completed", lambda _, evaluation, __: evaluation)
    net = pglib("118_ieee")
    with pytest.raises(ppr.NotConvergedError, match="But time_limit ended the search for the cheapest"):
        pp.runrsced(net, **PGLIB)
    with pytest.warns(ppr.RiskWarning, match="cheapest recourse"):
        pp.runrsced(net, on_limit="keep", **PGLIB)
    assert net.res_risk.optimal[0]
    assert net.res_cost == pytest.approx(95934.919441, rel=1e-6)
    assert_replay_holds(net, outages=net.res_recourse.contingency.unique())


@pytest.mark.parametrize("seed", range(6))
def test_provisional_responses_never_understate_the_cost(seed, monkeypatch):
    spare_from_the_first_outage(monkeypatch)
    problem = problem_of(
        monkeypatch, random_grid(seed, quadratic=seed % 2 == 1), islanding="balance", **PGLIB
    )
    evaluator, outages = Evaluator(problem, SOLVER, use_regions=True), list(range(len(problem.outages)))
    for trial in balanced_trials(problem, seed, 3):
        true = Evaluator(problem, SOLVER, use_regions=False).evaluate(trial, 0.0, 1e-6)
        least = with_least_action(problem, SOLVER, outages, Request(trial, 1e-6))
        sparing = evaluator.evaluate(trial, 0.95, 1e-6, spare=True)
        for costs in (sparing.costs[1:], [least[outage].cost for outage in outages]):
            assert (costs >= true.costs[1:] - 1e-7 * np.abs(trial.fuel) - 1e-3).all()
        assert sparing.risk(0.95) == pytest.approx(true.risk(0.95), rel=1e-7)


@pytest.mark.parametrize("penalty", [1e4, None])
def test_a_first_round_that_is_too_slow_gives_a_plan_of_least_action(penalty, monkeypatch):
    net, respond, clock = pglib("57_ieee"), Recourse.respond_to, SimpleNamespace(monotonic=lambda: np.inf)

    def only_the_least_action(self, outages, request):
        done = respond(self, outages, request)
        if not self._problem.reluctance:
            return [] if all(np.isfinite(response.cost) for response in done) else done
        monkeypatch.setattr("pandapower_risk.lp.model.time", clock)
        return done

    monkeypatch.setattr(Recourse, "respond_to", only_the_least_action)
    with pytest.warns(ppr.RiskWarning, match="NOT proved optimal"):
        pp.runrsced(net, voll=1000, overload_penalty=penalty, time_limit=1000, on_limit="keep")
    assert net.res_risk.lower_bound[0] < 36672.529133 < net.res_cost
    assert len(net.res_recourse)
    assert_replay_holds(net, outages=net.res_recourse.contingency.unique())


def test_ctrl_c_in_the_first_round_keeps_a_plan_with_no_recourse(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Recourse, "respond_to", interrupt)
    net = pglib("30_ieee")
    with pytest.warns(ppr.RiskWarning, match="stopped by interrupt"):
        pp.runrsced(net, on_limit="keep", **PGLIB)
    assert net.res_recourse.empty
    assert_replay_holds(net, outages=net.res_contingency.query("status == 'overload'").index)


def test_blocks_of_a_large_grid_equal_single_solves(monkeypatch):
    monkeypatch.setattr("pandapower_risk.grid.flow_map._NODES_IN_CACHE", 0)
    problem = problem_of(monkeypatch, pglib("300_ieee"), **PGLIB)
    network, branches = problem.grid.network, np.arange(0, len(problem.grid.branches), 5)
    single = network.angle_to_flow @ network.transfer_angles(branches)
    np.testing.assert_allclose(network.transfers(branches), single.T, atol=1e-10)
    rows, slot = problem.factors.holding(branches)
    np.testing.assert_allclose(rows[slot[branches]], problem.grid.factors(branches), atol=1e-10)


def test_with_hard_limits_a_plan_comes_before_any_cheapest_recourse(monkeypatch):
    respond, rounds = Recourse.respond_to, []

    def only_the_least_action(self, outages, request):
        if not self._problem.reluctance:
            raise KeyboardInterrupt
        responses = respond(self, outages, request)
        rounds.append(all(np.isfinite(response.cost) for response in responses))
        return responses

    spare_from_the_first_outage(monkeypatch)
    net = pglib("118_ieee")
    pp.runrsced(net, voll=1000, on_limit="keep")
    assert net.res_cost == pytest.approx(95935.352598, rel=1e-6)
    monkeypatch.setattr(Recourse, "respond_to", only_the_least_action)
    with pytest.warns(ppr.RiskWarning, match="stopped by interrupt"):
        pp.runrsced(net, voll=1000, on_limit="keep")
    assert rounds[-1] and not rounds[0]
    assert net.res_risk.lower_bound[0] < 95935.352598 < net.res_cost
    assert net.res_contingency.overload_mw.max() == 0
    assert_replay_holds(net, outages=net.res_recourse.contingency.unique()[:10])


def test_the_parts_behind_each_bridge_are_those_of_a_graph_search():
    rng = np.random.default_rng(0)
    for _ in range(30):
        # So sparse that there are several islands, with parallel branches and loops on one node.
        start, end = rng.integers(25, size=(2, 24))
        island = components(25, start, end)
        reference = np.array([rng.choice(np.flatnonzero(island == at)) for at in range(island.max() + 1)])
        network = Network(start, end, np.ones(24), island, reference)
        for branch in range(24):
            part = components(25, np.delete(start, branch), np.delete(end, branch))
            stranded = np.flatnonzero(~np.isin(part, part[reference]))
            assert sorted(network.behind(branch)) == stranded.tolist()
            assert network.bridges[branch] == bool(len(stranded))


def test_islanding_outages_cost_what_the_independent_lp_finds():
    net, options = pglib("57_ieee"), {"alpha": 0.99, "islanding": "balance"} | PGLIB
    pp.runrsced(net, **options)
    assert net.res_contingency.cost.notna().all()
    assert net.res_cost == pytest.approx(rsced_objective(net, **options), rel=1e-6)
