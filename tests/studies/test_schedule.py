"""Schedules against published values, an independent MILP, and a validator."""

import contextlib
import copy
import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cuts import cut_values
from days import MOST_COSTS, most_day, random_day, rts_day_on_grid, stormy_day
from grids import KV, empty, line, unit
from independent.schedule import schedule_objective
from independent.validator import assert_valid, recourse_of, violations
from scipy.optimize import linprog

import pandapower_risk as ppr
from pandapower_risk.lp.glop import GlopBackend
from pandapower_risk.lp.model import Solver
from pandapower_risk.recourse.evaluation import Evaluator
from pandapower_risk.recourse.states import Trial
from pandapower_risk.solve.commitment.search import CommitmentSearch
from pandapower_risk.solve.commitment.step import MasterStep
from pandapower_risk.studies.schedule_study import ScheduleStudy

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_risk.RiskWarning")


@pytest.mark.parametrize("stage", range(6))
def test_the_costs_of_mosts_tutorial(stage):
    net, options = most_day(stage)
    ppr.runriskschedule(net, tol=1e-6, **options)
    assert net.res_cost == pytest.approx(MOST_COSTS[stage], rel=1e-9)
    assert net.res_risk.optimal[0]
    assert_valid(net, **options)


@pytest.mark.parametrize("seed", range(6))
def test_everything_at_once_equals_an_independent_milp(seed):
    net, options = random_day(seed)
    ppr.runriskschedule(net, tol=1e-6, **options)
    optimum = schedule_objective(net, **options)
    assert net.res_cost == pytest.approx(optimum, rel=2e-6)
    assert net.res_risk.lower_bound[0] <= optimum + 1e-7 * abs(optimum)
    assert_valid(net, replays=4, **options)


@pytest.mark.parametrize(
    ("seed", "features"),
    [
        (7, "commitment storage outages"),
        (9, "commitment outages"),
        (12, "storage outages wind"),
        (8, "commitment wind"),
    ],
)
def test_some_features_at_a_time_equal_it_too(seed, features):
    switches = {name: name in features for name in ("commitment", "storage", "outages", "wind")}
    net, options = random_day(seed, **switches)
    ppr.runriskschedule(net, tol=1e-6, **options)
    assert net.res_cost == pytest.approx(schedule_objective(net, **options), rel=2e-6)


@pytest.mark.parametrize("seed", [3, 8, 19])
def test_relaxed_margins_give_a_true_bound_that_is_close(seed, monkeypatch):
    bounds, sharpen = [], MasterStep.add_shares
    raise_bound = CommitmentSearch._raise_bound
    monkeypatch.setattr(MasterStep, "add_shares", lambda step: bounds.append(None) or sharpen(step))
    monkeypatch.setattr(
        CommitmentSearch,
        "_raise_bound",
        lambda search, bound: raise_bound(search, bound) or bounds.append(search.lower),
    )
    # As in a large day, commitments are first dispatched with participation.
    monkeypatch.setattr(CommitmentSearch, "MOST_SHARES", 0)
    net, options = stormy_day(seed)
    ppr.runriskschedule(net, tol=1e-5, **options)
    optimum, relaxed = (
        schedule_objective(net, **options),
        list(itertools.takewhile(lambda bound: bound is not None, bounds)),
    )
    assert net.res_cost == pytest.approx(optimum, rel=2e-5)
    assert optimum - 0.005 * abs(optimum) <= relaxed[-1] <= bounds[-1] <= optimum + 1e-7 * abs(optimum)


@pytest.mark.parametrize(("seed", "wind"), [(3, True), (7, False)])
def test_the_plain_cost_is_that_of_the_same_commitment_with_no_risk(seed, wind):
    net, options = random_day(seed, wind=wind, storage=False)
    if wind:
        by_step = options["samples"].index.nlevels > 1
        options["samples"] -= (
            options["samples"].groupby(level=0).transform("mean") if by_step else options["samples"].mean()
        )
    ppr.runriskschedule(net, **options)
    risk, held = net.res_risk.iloc[0], net.res_schedule.assign(p_mw=np.nan)
    plain = schedule_objective(net, plan=held, **options | {"contingencies": {}, "samples": None})
    assert risk.plain_cost == pytest.approx(plain, rel=1e-6) and plain < risk.nominal_cost - 1
    assert f"plain economic dispatch's {plain:,.2f}" in " ".join(ppr.summary(net).split())


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_the_shortcuts_of_a_large_day_with_no_commitment_keep_its_optimum(seed, monkeypatch):
    monkeypatch.setattr("pandapower_risk.lp.glop._MANY_ROWS", 0)
    for name in ("_SEPARATE_ENTRIES", "_DEAREST", "_GROUPS"):
        monkeypatch.setattr(f"pandapower_risk.model.security.grouping.{name}", 1)
    net, options = random_day(seed, commitment=False, wind=False)
    options["contingencies"] = {et: {"index": net[et].index.tolist()} for et in ("line", "gen")}
    options |= {"overload_penalty": 400.0, "da_factor": 1.0}
    ppr.runriskschedule(net, **options)
    assert net.res_cost == pytest.approx(schedule_objective(net, **options), rel=2e-6)


@pytest.mark.parametrize("method", ["benders", "extensive"])
def test_every_method_reaches_the_optimum(method):
    net, options = random_day(3)
    ppr.runriskschedule(net, tol=1e-6, **options)
    cost = net.res_cost
    ppr.runriskschedule(net, tol=1e-6, method=method, **options)
    assert net.res_cost == pytest.approx(cost, rel=2e-6)


@pytest.mark.parametrize("more", [{"alpha": 0.0}, {"alpha": 0.9}, {"alpha": 0.999}, {"mode": "corrective"}])
def test_one_step_with_nothing_to_couple_is_runrsced(more):
    net, options = ppr.cases.two_bus()
    ppr.runrsced(net, **options, **more)
    cost, output, prices = net.res_cost, net.res_gen.p_mw[0], net.res_bus.lam_p.to_numpy()
    ppr.runriskschedule(net, **options, **more)
    assert net.res_cost == pytest.approx(cost, rel=1e-7)
    assert ppr.schedule_table(net, "p_mw", "gen").iloc[0, 0] == pytest.approx(output, abs=1e-4)
    assert net.res_schedule_bus.lam_p.to_numpy() == pytest.approx(prices, rel=1e-5)


def test_one_step_with_quadratic_costs_and_wind_is_runrsced():
    net, options = random_day(0, commitment=False, storage=False)
    net.poly_cost["cp2_eur_per_mw2"] = 0.05
    for (et, column), table in options.pop("profiles").items():
        net[et].loc[table.columns, column] = table.iloc[2]
    net.gen["initial_p_mw"], samples = np.nan, options["samples"].iloc[:4].reset_index(drop=True)
    options = {name: value for name, value in options.items() if name not in ("step_hours", "reserve_mw")}
    ppr.runrsced(net, errors=True, **options | {"samples": samples})
    cost = net.res_cost
    ppr.runriskschedule(net, **options | {"samples": samples})
    assert net.res_cost == pytest.approx(cost, rel=2e-6)


def test_quadratic_costs_give_the_best_of_all_commitments():
    net, _ = most_day(1)
    net.poly_cost["cp2_eur_per_mw2"], net.poly_cost["cp0_eur"] = 0.03, [900.0, 1500.0, 700.0, 0.0]
    net["gen"], net.load["p_mw"] = net.gen.assign(initial_hours=np.nan, initial_p_mw=np.nan), 380.0
    options, costs = {"overload_penalty": 50.0, "contingencies": {"gen": {"index": [0, 2]}}}, []
    for on in itertools.product([0.0, 1.0], repeat=3):
        fixed = copy.deepcopy(net)
        fixed.gen[["min_p_mw", "max_p_mw"]] *= np.array(on)[:, None]
        fixed.poly_cost["cp0_eur"] *= [*on, 0.0]
        with contextlib.suppress(ppr.InfeasibleError):
            ppr.runrsced(fixed, **options)
            costs.append(fixed.res_cost)
    ppr.runriskschedule(net, tol=1e-6, **options)
    assert net.res_cost == pytest.approx(min(costs), rel=2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_cut_is_tight_at_its_commitment_and_holds_at_every_other(seed, monkeypatch):
    days = []
    monkeypatch.setattr(ScheduleStudy, "solve", lambda study: days.append(study._steps.at(1)[0]))
    net, options = random_day(seed, wind=False)
    net.poly_cost.loc[net.poly_cost.et == "sgen", "cp1_eur_per_mw"] = -30.0 * (seed % 2)
    if seed >= 3:
        spur = pp.create_bus(net, KV)
        line(net, net.bus.index[0], spur, 90.0)
        pp.create_load(net, spur, 12.0)
        net.gen.loc[net.gen.index[: seed - 2], "bus"], options["islanding"] = spur, "balance"
    options["da_factor"] = 0.4
    contingencies = {"line": {"index": net.line.index}, "gen": {"index": net.gen.index}}
    ppr.runriskschedule(
        net, **options | {"contingencies": contingencies, "overload_penalty": 300.0, "mode": "risk"}
    )
    step, rng, trials = days[0], np.random.default_rng(seed), []
    units, (supply, demand) = step.grid.units, step.grid.island_balance
    for flags in itertools.product([0.0, 1.0], repeat=3):
        on = np.ones(len(units))
        on[units.et == "gen"] = flags
        bounds = np.column_stack([units.lower * on, units.upper * on])
        found = linprog(rng.normal(size=len(on)), A_eq=supply[:, : len(on)], b_eq=demand, bounds=bounds)
        if found.success:
            problem = step.committed(on).problem
            evaluator = Evaluator(problem, Solver(GlopBackend), use_regions=True)
            trials.append((on, evaluator.evaluate(Trial.at(problem, found.x), 0.0, 0.0)))
    compared, decided = 0, units.et == "gen"
    for on, source in trials:
        for outage, (made, *_) in ((outage, found.cuts) for outage, found in source.responses.items()):
            for other, there in trials:
                (value,) = cut_values(step.problem, [made], source.trial, there.trial, decided, on, other)
                cost, compared = there.costs[1 + outage], compared + 1
                assert value <= (0.0 if made.feasibility and cost < np.inf else cost) + 1e-4
                assert there is not source or value == pytest.approx(made.value, abs=1e-4)
    assert compared > 20


def test_prices_are_what_one_more_mwh_costs():
    net, options = random_day(3, commitment=False, wind=False)
    ppr.runriskschedule(net, tol=1e-9, **options)
    cost, prices, risk = net.res_cost, ppr.schedule_table(net, "lam_p"), net.res_schedule_risk
    delta, hours = 1e-2, options["step_hours"]

    def slope(change, **changed):
        ppr.runriskschedule(net, tol=1e-9, **options | changed)
        return (net.res_cost - cost) / change / hours

    for step, load in ((0, 0), (2, 1)):
        slopes = []
        for change in (-delta, delta):
            demand = options["profiles"]["load", "p_mw"].copy()
            demand.loc[step, load] += change
            slopes.append(slope(change, profiles=options["profiles"] | {("load", "p_mw"): demand}))
        assert slopes[0] - 1e-2 <= prices.loc[step, net.load.bus[load]] <= slopes[1] + 1e-2
    step = risk.lam_spinning.idxmax()
    less, more = (slope(by, reserve_mw=risk.reserve_mw + by * (risk.index == step)) for by in (-delta, delta))
    assert less - 1e-2 <= risk.lam_spinning[step] <= more + 1e-2


def test_make_whole_payments_cover_just_each_units_loss():
    net, options = most_day(3)
    ppr.runriskschedule(net, tol=1e-6, **options)
    output, on = (ppr.schedule_table(net, column, "gen") for column in ("p_mw", "on"))
    earned = (output * ppr.schedule_table(net, "lam_p")[net.gen.bus].to_numpy()).sum()
    changes = np.diff(on.astype(int), axis=0, prepend=1)
    cost = (
        output.sum() * [25, 30, 40]
        + (changes > 0).sum(0) * [0, 200, 3000]
        + (changes < 0).sum(0) * [0, 200, 600]
    )
    paid = net.res_settlement.set_index(["et", "element"]).loc["gen"]
    assert paid.make_whole_eur.to_numpy() == pytest.approx((cost - earned).clip(lower=0).to_numpy())
    assert paid.make_whole_eur.sum() > 0
    assert net.res_settlement.cost_eur.sum() == pytest.approx(net.res_cost)


def test_storage_follows_a_profile_of_prices():
    net = empty(1)
    unit(net, "ext_grid", 0, 100.0, 0.0, -100.0)
    pp.create_storage(net, 0, 0.0, 9.0, soc_percent=0.0, min_p_mw=-10.0, max_p_mw=10.0, controllable=True)
    net.storage["charge_efficiency"] = 0.9
    prices = pd.DataFrame({0: [-20.0, -10.0, 50.0]})
    ppr.runriskschedule(net, {("poly_cost", "cp1_eur_per_mw"): prices}, contingencies={})
    # Once it is full, it may not go on earning by charging and discharging at once.
    assert net.res_cost == pytest.approx(-20 * 10 - 50 * 9)


def test_a_unit_may_go_out_of_service_within_its_least_time_on():
    net, options = most_day(3)
    net.gen["min_up_hours"], net.gen["initial_hours"] = 8.0, 1.0
    options["profiles"]["gen", "in_service"] = pd.DataFrame({0: ~np.isin(np.arange(12), [1, 2])})
    ppr.runriskschedule(net, **options)
    assert not ppr.schedule_table(net, "on", "gen")[0][[1, 2]].any()
    assert_valid(net, **options)


def test_a_plugins_constraint_holds_in_each_step():
    class Cap:
        @ppr.hookimpl
        def risk_constraints(self, net):
            return [ppr.LinearConstraint("cap", {("gen", 0): 1.0}, upper=0.3 * net.load.p_mw.sum())]

    net, options = most_day(1)
    ppr.register_plugin(plugin := Cap())
    try:
        ppr.runriskschedule(net, **options)
    finally:
        ppr.unregister_plugin(plugin)
    cap = 0.3 * options["profiles"]["load", "p_mw"][0]
    assert net.res_constraint.max_p_mw.to_numpy() == pytest.approx(cap.to_numpy())
    assert (ppr.schedule_table(net, "p_mw", "gen")[0] - cap).max() == pytest.approx(0.0, abs=1e-6)


@pytest.mark.parametrize(("seed", "window", "overlap"), [(1, 2, 1), (3, 3, 1), (4, 3, 2)])
def test_a_rolling_horizon_is_one_valid_schedule(seed, window, overlap):
    net, options = random_day(seed, wind=False)
    ppr.runriskschedule(net, window=window, overlap=overlap, **options)
    assert violations(net, net.res_schedule, recourse_of(net), net.res_cost, 0, **options) == []
    assert np.isnan(net.res_risk.lower_bound[0]) and not net.res_risk.optimal[0]
    assert net.res_schedule_window.kept_steps.sum() == len(options["reserve_mw"])
    assert net.res_risk.plain_cost[0] <= net.res_risk.nominal_cost[0] + 1e-6


def test_windows_that_see_to_the_end_find_the_optimum():
    net, options = most_day(4)
    ppr.runriskschedule(net, window=11, overlap=10, tol=1e-6, **options)
    assert net.res_cost == pytest.approx(MOST_COSTS[4])


def test_days_run_on_an_executor():
    net, options = most_day(2)
    days = [{"time_steps": range(6)}, {"time_steps": range(6, 12)}]
    with ThreadPoolExecutor(2) as executor:
        table = ppr.run_batch(net, days, "runriskschedule", executor=executor, tol=1e-6, **options)
    assert table.error.tolist() == ["", ""]
    for day, objective in zip(days, table.objective):
        rows = {target: found.iloc[day["time_steps"]] for target, found in options["profiles"].items()}
        assert objective == pytest.approx(schedule_objective(net, **options | {"profiles": rows}))


def test_a_day_of_rts_gmlc_lies_in_its_published_interval():
    if "RTS_GMLC_DIR" not in os.environ:
        pytest.skip("RTS_GMLC_DIR is not set")
    net, options = rts_day_on_grid(os.environ["RTS_GMLC_DIR"], "2020-07-06")
    ppr.runriskschedule(net, tol=5e-3, **options)
    assert net.res_risk.lower_bound[0] <= 2072189 and 2070697 <= net.res_cost <= 2072189 * 1.005
    assert_valid(net, replays=20, **options)
