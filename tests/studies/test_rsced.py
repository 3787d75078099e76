"""R-SCED against a separately written LP, power flows and finite differences."""

import multiprocessing
import os
import sys
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest
from checks import (
    assert_inputs_unchanged,
    assert_no_results,
    assert_prices_are_sensitivities,
    assert_replay_holds,
    assert_same_objective,
    inputs_of,
    objective,
)
from grids import empty, every_element, line, pglib, random_grid, random_outages, unit
from independent.security import rsced_objective

import pandapower_risk as ppr
from pandapower_risk.recourse import Recourse

PGLIB = {"voll": 1000, "overload_penalty": 1e4}


def random_study(seed, quadratic=False):
    rng, net = np.random.default_rng(seed + 999), random_grid(seed, quadratic)
    options = {
        "alpha": float(rng.choice([0, 0.01, 0.5, 0.9, 0.95, 0.99, 0.999])),
        "mode": str(rng.choice(["risk"] * 4 + ["corrective", "preventive"])),
        "overload_penalty": [None, 300.0, 1e4][rng.integers(3)],
        "voll": 500.0,
        "islanding": str(rng.choice(["skip", "balance"])),
        "one_circuit": bool(rng.integers(2)),
        "pickup": str(rng.choice(["capacity", "slack_weight"])),
        "ramp_percent_per_min": float(rng.choice([2, 6, 20])),
        "probability": [None, 0.01][rng.integers(2)],
    }
    outages = random_outages(net, seed) if rng.random() < 0.5 else None
    return (
        net,
        outages,
        options | {"contingencies": outages and [ppr.Contingency(members) for members in outages]},
    )


def sorted_cvar(costs, probabilities, alpha):
    return min(z + probabilities @ np.maximum(costs - z, 0) / (1 - alpha) for z in costs)


@pytest.mark.parametrize("seed", [*range(60), 105, 128])
def test_every_method_equals_an_independent_lp(seed):
    net, outages, options = random_study(seed)
    expected = rsced_objective(
        net, outages=outages, **{key: value for key, value in options.items() if key != "contingencies"}
    )
    for method in ("cre", "benders", "extensive", "cre_classic"):
        assert_same_objective(objective(pp.runrsced, net, method=method, **options), expected)
        if expected is not None:
            table, risk = net.res_contingency.dropna(subset="cost"), net.res_risk.iloc[0]
            costs, chances = (
                np.append(table.cost, risk.nominal_cost),
                np.append(table.probability, 1 - table.probability.sum()),
            )
            assert sorted_cvar(costs, chances, options["alpha"]) == pytest.approx(net.res_cost, rel=1e-9)
            assert risk.lower_bound <= expected + 1e-8 * abs(expected)


@pytest.mark.parametrize("seed", range(20))
def test_quadratic_costs_lie_between_tangents_and_chords(seed):
    net, outages, options = random_study(seed, quadratic=True)
    found = objective(pp.runrsced, net, **options)
    assert_same_objective(objective(pp.runrsced, net, method="extensive", **options), found, rel=2e-6)
    error = 0.0
    for row in net.poly_cost[net.poly_cost.cp2_eur_per_mw2 > 0].itertuples():
        edges = np.linspace(0, net[row.et].max_p_mw[row.element], 101)
        slopes = row.cp1_eur_per_mw + row.cp2_eur_per_mw2 * (edges[1:] + edges[:-1])
        net.poly_cost = net.poly_cost.drop(row.Index)
        pp.create_pwl_cost(
            net, row.element, row.et, np.column_stack([edges[:-1], edges[1:], slopes]).tolist()
        )
        error += row.cp2_eur_per_mw2 * edges[1] ** 2 / 4
    chords = rsced_objective(
        net, outages=outages, **{key: value for key, value in options.items() if key != "contingencies"}
    )
    assert found is chords is None or chords - error <= found <= chords + 1e-6 * abs(chords)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 8, 9, 10, 11, 12, 13])
def test_recourse_holds_in_a_power_flow(seed):
    net = random_grid(seed, quadratic=seed % 4 == 0)
    outages = [ppr.Contingency(members) for members in random_outages(net, seed)]
    options = {
        "contingencies": outages,
        "islanding": "balance",
        "one_circuit": seed % 2 == 0,
        "ramp_percent_per_min": 10,
    }
    pp.runrsced(net, [0.0, 0.95][seed % 2], overload_penalty=1e5, **options)
    assert len(net.res_recourse)
    assert_replay_holds(net)


def test_hard_limits_hold_on_57_buses():
    net = pglib("57_ieee")
    pp.runrsced(net, voll=1000)
    assert net.res_contingency.overload_mw.max() == 0
    assert_replay_holds(net, outages=net.res_contingency.nlargest(12, "cost").index)


def test_worst_loadings_are_those_of_run_contingency():
    net = every_element()
    net.dcline["in_service"] = net.line["in_service"] = False
    net.line.loc[[9, 2, 4, 11, 6, 8, 12], "in_service"] = True
    pp.runrsced(net, mode="preventive", overload_penalty=50.0)
    ours, listed = net.res_line.copy(), net.res_contingency.dropna(subset="cost")
    assert set(listed.et) == {"line", "trafo", "impedance"}
    ppr.apply_dispatch(net)
    loadings = {}
    for row in listed.itertuples():
        net[row.et].loc[row.element, "in_service"] = False
        pp.rundcpp(net)
        loadings[row.Index] = net.res_line.loading_percent.fillna(0)
        net[row.et].loc[row.element, "in_service"] = True
    for index in net.line.index[net.line.in_service]:
        worst = max(loading[index] for loading in loadings.values())
        assert ours.worst_loading_percent[index] == pytest.approx(worst)
        assert loadings[ours.worst_contingency[index]][index] == pytest.approx(worst)


@pytest.mark.parametrize("method", ["cre", "extensive"])
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 8, 10])
def test_prices_are_sensitivities(seed, method):
    net, _, options = random_study(seed)
    options |= {"overload_penalty": 800.0, "islanding": "skip", "method": method}
    options["contingencies"] = [ppr.Contingency(members) for members in random_outages(net, seed)[:-1]]
    assert_prices_are_sensitivities(pp.runrsced, net, **options)


def test_prices_with_hard_limits():
    assert_prices_are_sensitivities(pp.runrsced, pglib("57_ieee"), voll=1000, buses=[4, 17, 30, 52])


def test_no_action_where_none_is_needed():
    net = pglib("118_ieee")
    pp.runrsced(net, **PGLIB)
    secure = net.res_contingency[net.res_contingency.status == "secure"]
    assert len(secure) > 100
    assert (secure.cost == net.res_risk.nominal_cost[0]).all()
    assert not net.res_recourse.contingency.isin(secure.index).any()


def test_a_tie_goes_to_the_least_expected_cost():
    net, options = ppr.cases.two_bus()
    pp.runrsced(net, 0.995, **options)
    assert (net.res_cost, net.res_ext_grid.p_mw[0]) == pytest.approx((23.75, 17.25))


def test_recourse_binding_and_settlement_on_two_buses():
    net, options = ppr.cases.two_bus()
    pp.runrsced(net, 0.1, **options)
    assert net.res_contingency.status.tolist() == ["secure", "shed"]
    moves = net.res_recourse.set_index(["contingency", "et", "element"]).delta_p_mw
    assert moves.to_dict() == pytest.approx(
        {(1, "ext_grid", 0): -2.5, (1, "gen", 0): 1.0, (1, "load", 1): -1.5}
    )
    assert {(1, "line", 0, "emergency")} <= set(
        net.res_binding.iloc[:, :4].itertuples(index=False, name=None)
    )
    price = net.res_bus.lam_p
    assert net.res_settlement.total_eur.tolist() == pytest.approx(
        [18.75 * price[1], 1.25 * price[2], -10 * price[1], -10 * price[2]]
    )
    assert net.res_risk.merchandising_surplus[0] == pytest.approx(8.75 * (price[2] - price[1]))
    best = max(0, 30 * (price[1] - 1))
    assert net.res_settlement.lost_opportunity_eur[0] == pytest.approx(
        best - 18.75 * (price[1] - 1), abs=1e-9
    )


def test_a_binding_price_is_the_worth_of_its_limit():
    net = pglib("57_ieee")
    pp.runrsced(net, voll=1000)
    cost, pairs = net.res_cost, net.res_binding.query("limit == 'emergency' and et == 'line'")
    index = pairs.element.iloc[0]
    rating = net.line.max_i_ka[index] * net.bus.vn_kv[net.line.from_bus[index]] * np.sqrt(3)
    net.line.loc[index, "max_loading_percent_nminus1"] = 110 + 0.1 / rating
    pp.runrsced(net, voll=1000)
    assert (cost - net.res_cost) / 1e-3 == pytest.approx(pairs.mu[pairs.element == index].sum(), rel=1e-3)


def test_probabilities():
    net = pglib("14_ieee")
    net.line.loc[0, "outage_probability"] = 0.1
    pp.runrsced(
        net,
        contingencies={"line": {"index": [0, 1, 2]}, "named": {"pair": {"line": [3, 4], "probability": 0.2}}},
        **PGLIB,
    )
    assert net.res_contingency.probability.tolist() == pytest.approx([0.1, 0.01, 0.01, 0.2])
    assert net.res_contingency.name.tolist() == ["line 0", "line 1", "line 2", "pair"]
    assert ppr.outage_probability(2.0, 43.8, exclusive=False) == pytest.approx(1 / 101)
    assert ppr.outage_probability([2.0, 4.0], 43.8) == pytest.approx([1 / 103, 2 / 103])


def test_cut_off_load_is_shed_and_a_cut_off_unit_trips():
    net = empty(3)
    line(net, 0, 1, 100)
    line(net, 0, 2, 100)
    unit(net, "ext_grid", 0, 200, 10.0, ramp_mw_per_min=100.0)
    unit(net, "gen", 2, 30, 5.0, 20.0)
    pp.create_loads(net, [0, 1], [50, 20], voll_eur_per_mw=[np.nan, 100.0])
    pp.runrsced(net, islanding="balance")
    assert net.res_contingency.shed_mw.tolist() == pytest.approx([20, 0])
    assert net.res_contingency.cost.tolist() == pytest.approx([150 + 200 + 2000, 700])


def test_infeasible_outages_are_named():
    net = pglib("30_ieee")
    with pytest.raises(
        pp.OPFNotConverged, match=r"outage of line 0: line 3 is 13\.4 MW over its emergency"
    ) as caught:
        pp.runrsced(net, voll=1000)
    assert "overload_penalty" in str(caught.value)
    at_fault = {int(found["outage"].split()[1]) for found in caught.value.violations}
    others = {"line": {"index": net.line.index.difference(list(at_fault))}}
    assert objective(pp.runrsced, net, voll=1000, contingencies=others) is not None


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("load", "p_mw", 35.0, "demand exceeds what the units can supply by 10 MW"),
        ("gen", "min_p_mw", 24.0, "least generation exceeds demand by 4 MW"),
        ("gen", "max_p_mw", 0.0, r"line 0 by 2\.5 MW"),
    ],
)
def test_an_infeasible_nominal_state_is_named(table, column, value, message):
    net = ppr.cases.two_bus().net
    net.line.loc[0, "max_loading_percent"] = 50.0
    net[table][column] = value
    with pytest.raises(ppr.InfeasibleError, match=message):
        pp.runrsced(net)


@pytest.mark.parametrize("method", ["cre", "cre_classic"])
@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"max_iterations": 2}])
def test_a_limit_never_passes_for_optimal(limit, method):
    net = pglib("118_ieee")
    with pytest.raises(ppr.NotConvergedError, match=next(iter(limit))):
        pp.runrsced(net, method=method, **limit, **PGLIB)
    assert_no_results(net)


def test_progress_bar(capsys):
    net, options = ppr.cases.two_bus()
    pp.runrsced(net, **options)
    assert capsys.readouterr().err == ""
    pp.runrsced(net, progress=True, **options)
    assert "100%" in capsys.readouterr().err


def test_the_region_lp_runs_and_benders_uses_no_region():
    net = pglib("57_ieee")
    pp.runrsced(net, 0.999, **PGLIB)
    assert net.res_risk.region_lps[0] > 0
    pp.runrsced(net, 0.999, method="benders", **PGLIB)
    assert net.res_risk[["region_lps", "region_hits", "region_steps"]].sum(axis=1)[0] == 0


@pytest.mark.parametrize(
    ("method", "platform"), [("cre", sys.platform), ("benders", sys.platform), ("cre", "win32")]
)
def test_workers_give_the_same_result(method, platform, monkeypatch):
    monkeypatch.setattr("pandapower_risk.processes.sys", SimpleNamespace(platform=platform))
    net = pglib("118_ieee")
    pp.runrsced(net, 0, n_jobs=3, method=method, **PGLIB)
    assert net.res_cost == pytest.approx(93696.513370, rel=1e-6)
    assert not multiprocessing.active_children()


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only forked workers inherit the patch")
@pytest.mark.parametrize("failure", ["dead worker", "interrupt"])
def test_workers_end_cleanly(monkeypatch, failure):
    net, parent, respond = pglib("57_ieee"), os.getpid(), Recourse.respond_to
    before = inputs_of(net)

    def failing(self, *arguments):
        if failure == "dead worker" and os.getpid() != parent:
            os._exit(1)
        if failure == "interrupt" and os.getpid() == parent:
            raise KeyboardInterrupt
        return respond(self, *arguments)

    monkeypatch.setattr(Recourse, "respond_to", failing)
    with pytest.raises(KeyboardInterrupt if failure == "interrupt" else ppr.NotConvergedError):
        pp.runrsced(net, 0, n_jobs=2, **PGLIB)
    assert not multiprocessing.active_children()
    assert_inputs_unchanged(net, before)
    assert_no_results(net)


def test_unit_and_branch_outages_on_1354_buses():
    net = pglib("1354_pegase")
    everything = {et: {"index": net[et].index} for et in ("line", "trafo", "impedance", "gen", "ext_grid")}
    pp.runrsced(net, contingencies=everything, **PGLIB)
    assert net.res_risk.gap[0] <= 1e-6
    assert_replay_holds(net, outages=net.res_contingency.query("et == 'gen'").nlargest(2, "cost").index)
