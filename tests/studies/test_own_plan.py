"""`runriskassess` and `runriskredispatch`, in one period."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from checks import (
    assert_inputs_unchanged,
    assert_no_results,
    assert_replay_holds,
    inputs_of,
    objective,
    replay,
)
from grids import empty, line, pglib, random_grid, random_outages, unit
from independent import plan
from independent.security import rsced_objective
from pandapower.contingency import run_contingency
from plans import BIDS, awkward_net, triangle, with_merit_order, with_random_plan

import pandapower_risk as ppr

METHODS = ["cre", "benders", "extensive", "cre_classic"]


@pytest.mark.parametrize(
    ("case", "fuel", "assessed", "without_outages", "moved"),
    [
        ("30_ieee", 5639.294038, 98429.219899, 3711.553503, 10001.528471),
        ("57_ieee", 34772.947895, 45097.757817, 0, 9427.975311),
        ("118_ieee", 93026.729546, 107090.617674, 2436.741635, 11872.233827),
    ],
)
def test_reference_values(case, fuel, assessed, without_outages, moved):
    net, options = with_merit_order(pglib(case)), {"voll": 1000, "overload_penalty": 1e4}
    net.poly_cost[BIDS[0]], net.poly_cost[BIDS[1]] = net.poly_cost.cp1_eur_per_mw + 5, 10.0
    for method in METHODS if case == "30_ieee" else METHODS[:1]:
        pp.runriskassess(net, method=method, **options)
        assert (net.res_risk.nominal_cost[0], net.res_cost) == pytest.approx((fuel, assessed), rel=1e-8)
        pp.runriskredispatch(net, contingencies={}, method=method, **options)
        assert net.res_cost == pytest.approx(without_outages, rel=1e-8)
        pp.runriskredispatch(net, method=method, **options)
        assert net.res_cost == pytest.approx(moved, rel=1e-6)
        assert net.res_redispatch.cost.sum() == pytest.approx(net.res_risk.nominal_cost[0])


def random_study(seed):
    rng, net = np.random.default_rng(seed), with_random_plan(random_grid(seed), seed)
    options = {
        "alpha": float(rng.choice([0, 0.5, 0.95, 0.999])),
        "mode": str(rng.choice(["risk", "risk", "risk", "corrective", "preventive"])),
        "voll": 1000.0,
        "islanding": str(rng.choice(["skip", "balance"])),
        "pickup": str(rng.choice(["capacity", "slack_weight"])),
        "one_circuit": bool(rng.random() < 0.3),
        "ramp_percent_per_min": float(rng.choice([2, 10])),
    }
    outages = random_outages(net, seed) if seed % 2 else None
    return net, outages, options, outages and [ppr.Contingency(members) for members in outages]


@pytest.mark.parametrize("seed", range(9))
def test_both_equal_an_independent_lp(seed):
    net, outages, options, contingencies = random_study(seed)
    before = inputs_of(net)
    pp.runriskassess(net, contingencies=contingencies, **options)
    expected = rsced_objective(net, outages=outages, plan=plan.held, overload_penalty=1000.0, **options)
    if expected is None:
        assert (net.res_contingency.status == "unbalanced").any()
    else:
        assert net.res_cost == pytest.approx(expected, rel=1e-7)
    options["overload_penalty"] = [None, 3000.0, 3000.0][seed % 3]
    expected = rsced_objective(net, outages=outages, plan=plan.moved, **options)
    if expected is None and seed % 4 == 0:
        penalised = options | {"overload_penalty": options["overload_penalty"] or options["voll"]}
        expected = rsced_objective(net, outages=outages, plan=plan.moved, **penalised)
    found = objective(pp.runriskredispatch, net, contingencies=contingencies, **options)
    assert found == (None if expected is None else pytest.approx(expected, rel=1e-6, abs=1e-6))
    assert_inputs_unchanged(net, before)


@pytest.mark.parametrize("seed", [9, 21])
def test_slow_units_equal_an_independent_lp_where_outages_fill_the_tail(seed):
    net, outages, options, contingencies = random_study(seed)
    options |= {"mode": "risk", "alpha": 0.999, "overload_penalty": 3000.0, "ramp_percent_per_min": 0.5}
    found = objective(pp.runriskredispatch, net, contingencies=contingencies, **options)
    expected = rsced_objective(net, outages=outages, plan=plan.moved, **options)
    assert found == (None if expected is None else pytest.approx(expected, rel=1e-6))


def loadings_by_outage(net, power_flow):
    """pandapower's own, with one outage at a time, for the outages that the net's study has modelled."""
    found, state = {}, copy.deepcopy(net)
    for row in net.res_contingency.dropna(subset="cost").itertuples():
        result = run_contingency(
            state,
            {row.et: {"index": [row.element]}},
            contingency_evaluation_function=power_flow,
            raise_errors=True,
        )
        for et in result.keys() & {"line", "trafo", "trafo3w"}:
            for index, percent in zip(result[et]["index"], result[et]["max_loading_percent"]):
                found[row.Index, et, index] = percent
    return pd.Series(found).dropna()


def assert_loadings_are_pandapowers(net, power_flow, atol):
    expected, table = loadings_by_outage(net, power_flow), net.res_violation
    ours = table.set_index(["contingency", "et", "element"]).loading_before_percent
    over = expected[expected > 110]
    assert len(over) and sorted(ours[ours > 110].index) == sorted(over.index)
    np.testing.assert_allclose(ours, expected[ours.index], atol=atol)
    for (et, index), worst in expected.groupby(level=[1, 2]).max().items():
        assert np.nan_to_num(net[f"res_{et}"].worst_drastic_loading_percent[index]) == pytest.approx(
            worst, abs=atol
        )
    state = copy.deepcopy(net)
    power_flow(state)
    for et, column in [("line", "loading_percent"), ("dcline", "p_to_mw")] + [
        (et, "p_mw") for et in ("ext_grid", "gen", "sgen", "storage")
    ]:
        np.testing.assert_allclose(
            net[f"res_{et}"][column].fillna(0), state[f"res_{et}"][column].fillna(0), atol=atol
        )


@pytest.mark.parametrize("variant", ["dcline backward", "dcline both ways", "several slacks"])
def test_loadings_are_those_of_run_contingency(variant):
    net = awkward_net()
    if variant.startswith("dcline"):
        net.dcline["p_mw"], net.dcline["min_p_mw"] = -6.0, -12.0 if "both" in variant else np.nan
    if variant == "several slacks":
        pp.create_ext_grid(net, 12, va_degree=-3.0)
        pp.create_gen(net, 7, 10.0, 1.03, slack=True)
        pp.create_gen(net, 20, 5.0, 1.04, slack=True)
    pp.runriskassess(net, contingencies={et: {"index": net[et].index} for et in ("line", "trafo", "trafo3w")})
    assert_loadings_are_pandapowers(net, pp.rundcpp, 1e-7)
    flows = net.res_line.p_from_mw.copy()
    ppr.apply_dispatch(net)
    pp.rundcpp(net)
    np.testing.assert_allclose(net.res_line.p_from_mw.fillna(0), flows.fillna(0), atol=1e-7)


def test_with_ac_loadings_are_those_of_runpp():
    net = pandapower.networks.case9()
    net.line["max_i_ka"] *= 0.55
    pp.runriskassess(net, ac=True)
    assert_loadings_are_pandapowers(net, lambda net, **_: pp.runpp(net, numba=False), 1e-5)
    assert net.res_risk.ac_settled[0] and len(net.res_recourse)
    left = ppr.check_ac(net).query("kind == 'loading' and contingency >= 0")
    assert set(left.contingency[left.value > 110.6]) <= set(
        net.res_contingency.query("status == 'overload'").index
    )


def test_with_ac_several_slacks_start_from_runpp_and_are_warned_of():
    net = pandapower.networks.case9()
    pp.create_ext_grid(net, 4, va_degree=-2.0)
    with pytest.warns(ppr.RiskWarning, match="slacks of one island"):
        pp.runriskassess(net, ac=True)
    ours = net.res_ext_grid.p_mw.copy()
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(ours, net.res_ext_grid.p_mw, atol=1e-5)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("study", [pp.runriskassess, pp.runrsced])
def test_violations_are_those_of_the_replayed_recourse(study, seed):
    net = with_random_plan(random_grid(seed), seed)
    net.line["max_loading_percent_nminus1"] = net.line["max_loading_percent_drastic"] = np.nan
    study(net, overload_penalty=500, voll=1000, se_factor=0.6, islanding="balance", one_circuit=True)
    table = net.res_violation.query("et == 'line'")
    assert len(table) and np.allclose(table.limit_percent, 60)
    for contingency, rows in table.groupby("contingency"):
        after = replay(net, contingency).res_line.loading_percent.fillna(0)
        np.testing.assert_allclose(rows.loading_after_percent, after[rows.element], atol=1e-6)
        assert set(after.index[after > 60.001]) <= set(rows.element)
    outages, risk = net.res_contingency, net.res_risk.iloc[0]
    assert risk.shed_probability == pytest.approx(outages.probability[outages.shed_mw > 1e-6].sum())
    assert risk.overload_probability == pytest.approx(outages.probability[outages.overload_mw > 1e-6].sum())


@pytest.mark.parametrize(("bids", "ac"), [(None, False), ((30, -30), False), (None, True), ((30, -10), True)])
def test_a_secure_plan_is_moved_by_exactly_nothing(bids, ac):
    net = pandapower.networks.case14() if ac else pandapower.networks.case118()
    net.poly_cost = net.poly_cost.assign(**dict(zip(BIDS, bids))) if bids else net.poly_cost.iloc[:0]
    with warnings.catch_warnings():
        warnings.simplefilter("error", ppr.RiskWarning)
        warnings.filterwarnings("ignore", ".*(split the grid|voltage is out)")
        pp.runriskassess(net, ac=ac)
        planned, cost = net.res_gen.p_mw.copy(), net.res_cost
        pp.runriskredispatch(net, ac=ac)
    assert bids or cost == 0
    assert not net.res_redispatch.delta_p_mw.any() and net.res_cost == 0 and not len(net.res_violation)
    assert net.res_gen.p_mw.tolist() == planned.tolist() == net.gen.p_mw.tolist()


def test_bids_that_make_a_move_pay():
    net = triangle(limit=500.0)
    net.poly_cost[list(BIDS)] = [[60.0, -50.0], [20.0, -15.0]]
    pp.runriskredispatch(net)
    assert net.res_redispatch.delta_p_mw.tolist() == pytest.approx([-80, 80])
    assert net.res_cost == pytest.approx(80 * (20 - 50))


def test_an_overloaded_plan_is_said_to_be_so_at_no_charge_and_then_mended():
    net = triangle(limit=50.0)
    with pytest.warns(ppr.RiskWarning, match="overloads line 1 by 3.333 MW"):
        pp.runriskassess(net, contingencies={})
    assert net.res_cost == 80 * 10 and net.res_risk.overloaded_branches[0] == 1
    assert "overloads line 1" in ppr.summary(net)
    pp.runriskredispatch(net, contingencies={})
    assert net.res_redispatch[["set_point_mw", "p_mw", "cost"]].to_numpy() == pytest.approx(
        np.array([[80, 70, 10], [0, 10, 10]])
    )
    ppr.apply_dispatch(net)
    pp.runriskredispatch(net, contingencies={})
    assert not net.res_redispatch.delta_p_mw.any() and net.res_risk.findings[0] == ""


@pytest.mark.parametrize(
    ("et", "column", "value", "words", "moved"),
    [
        (
            "ext_grid",
            "max_p_mw",
            30.0,
            "unbalanced: the slack ext_grid 0 supplies 80 MW, 50 MW beyond its max_p_mw",
            50,
        ),
        ("gen", "min_p_mw", 20.0, "sets gen 0 outside its limits", 20),
    ],
)
def test_a_plan_outside_its_limits(et, column, value, words, moved):
    net = triangle(limit=500.0)
    net[et][column] = value
    with pytest.warns(ppr.RiskWarning, match=words):
        pp.runriskassess(net)
    assert (net.res_ext_grid.p_mw[0], net.res_cost, net.res_risk.units_outside_limits[0]) == (80, 800, 1)
    pp.runriskredispatch(net)
    assert net.res_gen.p_mw[0] == pytest.approx(moved) and words in ppr.summary(net)


def test_an_island_with_no_slack():
    net = triangle(limit=500.0)
    net.ext_grid["in_service"] = False
    with (
        pytest.warns(ppr.RiskWarning, match="no slack"),
        pytest.warns(match="gen 0 supplies 80 MW, \\+80 MW from"),
    ):
        pp.runriskassess(net)
    assert net.res_risk.slack_mw[0] == 80


@pytest.mark.parametrize("named", [True, False])
def test_a_slack_gen_that_is_not_controllable_takes_the_rest_and_is_applied(named):
    net = triangle(limit=500.0)
    net.ext_grid["in_service"] = net.gen["controllable"] = False
    net.gen["slack"] = named
    pp.create_gen(net, 0, -5.0, controllable=False)
    pp.runriskassess(net)
    ppr.apply_dispatch(net)
    assert net.gen.p_mw.tolist() == pytest.approx([85, -5])
    net.gen.loc[1, "p_mw"] = -6.0
    with pytest.raises(ppr.InputError, match="has changed"):
        ppr.apply_dispatch(net)


def test_a_unit_with_a_pwl_cost_bids_in_poly_cost():
    net = triangle(limit=50.0)
    net.poly_cost = net.poly_cost.iloc[:0]
    for et in ("ext_grid", "gen"):
        pp.create_pwl_cost(net, 0, et, [[0, 200, 5]])
        pp.create_poly_cost(net, 0, et, 0, check=False, **dict(zip(BIDS, (7, 2))))
    assert objective(pp.runriskredispatch, net, contingencies={}) == pytest.approx(90)
    pp.runriskassess(net, contingencies={})
    assert net.res_cost == pytest.approx(400) and len(ppr.check_ac(net))
    pp.runriskassess(net, contingencies={}, time_steps=2)
    assert net.res_cost == pytest.approx(800)
    net.pwl_cost[BIDS[0]] = 9.0
    with pytest.raises(ppr.InputError, match=r"pwl_cost.*belongs in a row of poly_cost"):
        pp.runriskredispatch(net)


def test_a_unit_with_no_limits_keeps_its_set_point_unless_it_is_the_slack():
    net = triangle(limit=60.0)
    net.poly_cost = net.poly_cost.iloc[:0]
    net.gen[["min_p_mw", "max_p_mw"]] = net.ext_grid[["min_p_mw", "max_p_mw"]] = np.nan
    pp.runriskassess(net, 0.0, voll=100, overload_penalty=1e4, probability=0.1)
    # Each outage leaves the load one path, of 66 MW.
    assert set(net.res_recourse.et) == {"ext_grid", "load"}
    assert net.res_contingency.shed_mw.tolist() == pytest.approx([14, 14, 14])
    assert (net.res_cost, net.res_risk.shed_probability[0]) == pytest.approx((0.3 * 1400, 0.3))
    assert_replay_holds(net)


def test_an_outage_that_nothing_can_balance_is_charged_and_named():
    net = empty(2)
    line(net, 0, 1, 500)
    unit(net, "ext_grid", 0, 100.0, 0.0, ramp_mw_per_min=2.0)
    pp.create_gen(net, 1, 50.0)
    pp.create_load(net, 1, 80.0, max_shed_percent=10.0)
    with pytest.warns(ppr.RiskWarning, match="No recourse balances the grid after the outage of gen 0"):
        pp.runriskassess(net, 0.0, contingencies={"gen": {"index": [0]}}, voll=100, probability=0.5)
    row = net.res_contingency.iloc[0]
    assert (row.status, row.shed_mw, row.imbalance_mw) == ("unbalanced", pytest.approx(8), pytest.approx(32))
    assert net.res_cost == pytest.approx(0.5 * 100 * 40)
    assert "balanced" in ppr.summary(net)


def test_a_unit_moves_only_the_way_that_it_bids():
    net = triangle(limit=50.0)
    net.poly_cost[list(BIDS)] = [[np.nan, 2.0], [7.0, np.nan]]
    assert objective(pp.runriskredispatch, net, contingencies={}) == pytest.approx(90)
    net.poly_cost.loc[1, list(BIDS)] = np.nan, 7.0
    with pytest.raises(ppr.InfeasibleError, match="line 1"):
        pp.runriskredispatch(net, contingencies={})


@pytest.mark.parametrize(
    ("table", "values", "message"),
    [
        (
            "poly_cost",
            {BIDS[0]: [1, 5], BIDS[1]: [1, -6]},
            r"poly_cost, row 1 \(5\), column redispatch_up.*negative",
        ),
        ("poly_cost", {BIDS[0]: ["high", 5]}, r"poly_cost, row 0 \(high\), column redispatch_up.*finite"),
        ("gen", {"p_mw": np.nan}, r"gen, row 0 \(nan\), column p_mw"),
    ],
)
def test_bad_input_names_its_row(table, values, message):
    net = triangle()
    net[table] = net[table].assign(**values)
    with pytest.raises(ppr.InputError, match=message):
        pp.runriskredispatch(net)
    assert_no_results(net)


def test_other_studies_point_to_these():
    net = triangle(limit=500.0)
    net.poly_cost[BIDS[0]] = 1.0
    with pytest.warns(ppr.RiskWarning, match="are ignored.*runriskredispatch.*runriskassess"):
        pp.runrsced(net)
    net.poly_cost = net.poly_cost.iloc[:0]
    with pytest.warns(ppr.RiskWarning, match="no costs.*runriskassess or runriskredispatch"):
        pp.runrsced(net)
