"""Whatever a net says is applied, refused or warned of."""

import copy
import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import highspy
import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
from grids import empty, every_element, line, unit
from ortools.linear_solver import pywraplp
from pandapower import toolbox
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pandapower_risk_flowgates import create_flowgate, renumber_flowgates

import pandapower_risk as ppr
from pandapower_risk.lp import glop

CASE9 = networks.case9()
CASE9_COST, CAPPED_COST = 5216.0266, 6233.82


@pytest.fixture
def case9():
    return copy.deepcopy(CASE9)


def cost_of(net, **options):
    pp.runrsced(net, **{"contingencies": {}} | options)
    return net.res_cost


@pytest.mark.parametrize(
    ("et", "values", "message"),
    [
        ("line", {"min_angle_degree": 3.0, "max_angle_degree": 2.0}, "min_angle_degree: is above"),
        ("trafo", {"max_angle_degree": "wide"}, "max_angle_degree: must be a number"),
        ("impedance", {"min_angle_degree": np.inf}, "min_angle_degree: must be a number"),
        ("trafo3w", {"max_angle_degree": 30.0}, "max_angle_degree: a trafo3w cannot"),
        ("trafo", {"df": 0.0, "in_service": False}, "df: must be above zero"),
        ("trafo", {"df": 0.0}, "df: must be above zero"),
        ("dcline", {"loss_percent": -100.0}, "loss_percent: must be above"),
        ("shunt", {"vn_kv": 0.0}, "vn_kv: must be a positive"),
        ("motor", {"efficiency_percent": 0.0}, "efficiency_percent: must not be zero"),
        ("ext_grid", {"va_degree": np.inf}, "va_degree: must be a finite"),
    ],
)
def test_a_bad_value_is_named(et, values, message):
    net = every_element()
    net[et] = net[et].assign(**values)
    with pytest.raises(ppr.InputError, match=rf"net\.{et}, row.*column {message}"):
        pp.runrsced(net, contingencies={})


def test_a_transformer_that_pandapower_cannot_model_is_named():
    net = every_element()
    net.trafo = pd.concat([net.trafo] * 5, ignore_index=True)
    net.trafo.loc[3, ["pfe_kw", "in_service"]] = np.nan, False
    with pytest.raises(ppr.InputError, match=r"cannot model net\.trafo, row 3"):
        cost_of(net)


def test_a_closed_switch_without_an_impedance_joins_its_buses():
    net = every_element()
    cost = cost_of(net)
    net.switch["z_ohm"] = net.switch.z_ohm.replace(0.0, np.nan)
    assert cost_of(net) == cost


def test_a_shunt_without_a_voltage_takes_its_buses(case9):
    pp.create_shunt(case9, 4, 5.0)
    case9.shunt["vn_kv"] = np.nan
    assert cost_of(case9) == pytest.approx(CASE9_COST)
    case9.shunt["p_mw"] = 7.0
    cost_of(case9)
    assert case9.res_shunt.p_mw[0] == pytest.approx(7) and case9.shunt.vn_kv.isna().all()


def test_no_number_that_is_missing_reaches_the_solver():
    whole = every_element()
    for et in ("line", "trafo", "trafo3w", "impedance", "shunt", "motor", "ward", "dcline", "sgen"):
        table = whole[et]
        columns = [name for name in table if table[name].dtype == float and table[name].notna().any()]
        for column in columns:
            net = copy.copy(whole)
            net[et] = table.assign(**{column: np.nan})
            try:
                assert np.isfinite(cost_of(net)), (et, column)
            except (ppr.InputError, ppr.InfeasibleError):
                continue


@pytest.mark.parametrize(("percent", "cost"), [(np.nan, 1400), (80, 2120), (200, 1000)])
def test_an_impedance_keeps_its_loading_limit(percent, cost):
    net = empty(3)
    line(net, 0, 1, 200, x=12.1), line(net, 1, 2, 200, x=12.1)
    pp.create_impedance(net, 0, 2, 0, 0.06, 60, max_loading_percent=percent)
    unit(net, "ext_grid", 0, 200, 10.0), unit(net, "gen", 1, 200, 30.0)
    pp.create_load(net, 2, 100)
    assert cost_of(net) == pytest.approx(cost)


def test_loadings_have_the_base_of_rundcpp():
    net = empty(1)
    low, middle, last = pp.create_buses(net, 3, [20.0, 20.0, 10.0])
    for _ in range(2):
        pp.create_transformer_from_parameters(net, 0, low, 40, 110, 21, 0, 12, 0, 0, max_loading_percent=100)
        pp.create_transformer3w_from_parameters(
            net, 0, middle, last, 115, 21, 10.5, 60, 40, 25, 10, 11, 12, 0, 0, 0, 0, 0
        )
    unit(net, "ext_grid", 0, 200, 10.0), unit(net, "gen", low, 200, 30.0)
    pp.create_loads(net, [low, middle, last], [60, 20, 15])
    pp.runrsced(net, mode="preventive")
    worst = [net[f"res_{et}"].worst_loading_percent[1] for et in ("trafo", "trafo3w")]
    ppr.apply_dispatch(net)
    net.trafo.loc[0, "in_service"] = net.trafo3w.loc[0, "in_service"] = False
    pp.rundcpp(net)
    assert worst == pytest.approx([105, net.res_trafo3w.loading_percent[1]])
    assert net.res_trafo.loading_percent[1] == pytest.approx(105)


def scaled_gen(net):
    net.gen["controllable"], net.gen["scaling"] = [False, True], 0.5


def unset_gen(net):
    net.gen["controllable"] = [None, True]


def clipped_sgen(net):
    pp.create_sgen(net, 4, 120.0, max_p_mw=40.0, min_p_mw=0.0, controllable=False)


def idle_dcline(net):
    reactive = dict.fromkeys(("min_q_from_mvar", "min_q_to_mvar", "max_q_from_mvar", "max_q_to_mvar"), 0.0)
    pp.create_dcline(net, 3, 6, 0.0, 0, 0, 1, 1, max_p_mw=30.0, **reactive)


def empty_storage(net):
    limits = {"min_p_mw": -9.0, "max_p_mw": 9.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_storage(net, 4, 0.0, 50.0, soc_percent=0.0, controllable=True, **limits)


@pytest.mark.parametrize(
    ("edit", "doubt"),
    [
        (scaled_gen, "gen 0: .* scaling is ignored"),
        (unset_gen, "gen 0: controllable is None"),
        (clipped_sgen, "sgen 0: .* is clipped"),
        (idle_dcline, "dcline 0: .* only backwards"),
        (empty_storage, "storage 0: .* ignores stored energy"),
    ],
)
def test_a_set_point_is_read_as_in_rundcopp_with_a_warning(case9, edit, doubt):
    edit(case9)
    theirs = copy.deepcopy(case9)
    with pytest.warns(ppr.RiskWarning, match=doubt):
        cost = cost_of(case9)
    if pp.__version__.startswith("3.3."):
        # Its rundcopp does not clip yet. The studies give one answer with every version.
        theirs.sgen["p_mw"] = theirs.sgen.p_mw.clip(upper=theirs.sgen.get("max_p_mw"))
    pp.rundcopp(theirs)
    assert cost == pytest.approx(theirs.res_cost)


def test_a_storage_with_energy_for_the_hour_draws_no_warning(case9):
    empty_storage(case9)
    case9.storage["soc_percent"] = 50.0
    with warnings.catch_warnings():
        warnings.simplefilter("error", ppr.RiskWarning)
        cost_of(case9)


def test_a_lossy_dcline_follows_one_linear_formula_both_ways():
    net, rate, constant = empty(2), 0.05, 1.0
    unit(net, "ext_grid", 1, 200, 10.0)
    pp.create_load(net, 0, 40)
    pp.create_dcline(net, 0, 1, 0, 100 * rate / (1 - rate), constant / (1 - rate), 1, 1, max_p_mw=90.0)
    net.dcline["min_p_mw"] = -90.0
    assert cost_of(net) == pytest.approx(10 * (40 + constant - rate * 40))


def numbered_from_one(net, et="line"):
    toolbox.reindex_elements(net, et, net[et].index + 1)


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("et", ["line", "gen", "load"])
def test_a_renumbered_net_is_refused(case9, et, stamped):
    numbered_from_one(case9, et)
    cost_of(case9, contingencies={"line": {"index": [2]}}, overload_penalty=1e3)
    if not stamped:
        del case9.res_risk["fingerprint"]
    assert "optimal" in ppr.summary(case9)
    toolbox.create_continuous_elements_index(case9)
    for tool in (ppr.check_ac, ppr.apply_dispatch, ppr.summary):
        with pytest.raises(ppr.InputError, match=f"in {et}: rows were renumbered"):
            tool(case9)


def test_twins_that_swap_their_indices_are_noticed_and_edits_are_not():
    net, options = ppr.cases.two_bus()
    pp.runrsced(net, **options)
    edited = copy.deepcopy(net)
    edited.line["max_i_ka"] *= 2
    line(edited, *edited.bus.index, 5)
    assert ppr.summary(edited) == ppr.summary(net)
    toolbox.reindex_elements(net, "line", [1, 0])
    net.line = net.line.sort_index()
    with pytest.raises(ppr.InputError, match="renumbered"):
        ppr.summary(net)


def test_a_net_of_the_first_release_is_refused_once_renumbered():
    net = pp.from_json(str(Path(__file__).parents[1] / "releases/208e066/runrsced.json"), convert=False)
    for name in ("line", "res_line"):
        net[name].index = np.roll(net[name].index, 1)
    with pytest.raises(ppr.InputError, match="in line: rows were renumbered"):
        ppr.check_ac(net)


def test_a_flowgate_is_refused_or_follows_its_branch(case9):
    numbered_from_one(case9)
    create_flowgate(case9, "out of bus 0", {("line", 1): 1}, max_p_mw=50.0)
    cost = cost_of(case9)
    toolbox.create_continuous_elements_index(case9)
    with pytest.raises(ppr.InputError, match=r"net\.line was renumbered"):
        cost_of(case9)
    renumber_flowgates(case9)
    assert cost_of(case9) == pytest.approx(cost) and case9.res_line.p_from_mw[0] == pytest.approx(50)


class Cap:
    @ppr.hookimpl
    def risk_constraints(self):
        return [ppr.LinearConstraint("cap", {("gen", 0): 1.0}, upper=50.0)]


def test_workers_have_the_callers_plugins_or_refuse(case9):
    def batch(plugin):
        ppr.register_plugin(plugin)
        try:
            return ppr.run_batch(case9, [{}], executor=pool, contingencies={}).iloc[0]
        finally:
            ppr.unregister_plugin(plugin)

    locked = Cap()
    locked.lock = threading.Lock()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert batch(Cap()).objective == pytest.approx(CAPPED_COST, abs=0.01)
        assert batch(object()).objective == pytest.approx(CASE9_COST)
        refused = batch(locked)
        assert refused.status == "failed" and "cannot be loaded in the worker" in refused.error
    if "fork" in multiprocessing.get_all_start_methods():
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            assert batch(locked).objective == pytest.approx(CAPPED_COST, abs=0.01)
            assert batch(object()).objective == pytest.approx(CASE9_COST)


def test_a_member_may_put_fractions_in_a_column_of_whole_numbers(case9):
    plain = ppr.run_batch(case9, [{"load.p_mw": {0: 80.5}}], contingencies={})
    case9.load["p_mw"] = case9.load.p_mw.astype("Int64")
    assert (
        ppr.run_batch(case9, [{"load.p_mw": {0: 80.5}}], contingencies={}).objective[0] == plain.objective[0]
    )


def test_the_output_writer_logs_every_table_of_ours():
    (net, options), demand = ppr.cases.two_bus(), [1.0, 10.0]
    options |= {"alpha": 0.0}
    create_flowgate(net, "both", {("line", 0): 1, ("line", 1): 1}, max_p_mw=20.0)
    single = copy.deepcopy(net)
    ConstControl(
        net, "load", "p_mw", [1], profile_name=["mw"], data_source=DFData(pd.DataFrame({"mw": demand}))
    )
    logged = [("res_contingency", "cost"), ("res_contingency", "status"), ("res_settlement", "total_eur")]
    logged += [("res_recourse", "delta_p_mw"), ("res_flowgate", "p_mw"), ("res_risk", "cvar")]
    writer = OutputWriter(net, output_path=None, log_variables=list(logged))
    writer.log_variable("res_contingency", "shed_mw", eval_function=np.max, eval_name="most")
    run_timeseries(net, range(2), run=pp.runrsced, verbose=False, **options)
    for step, power in enumerate(demand):
        single.load.loc[1, "p_mw"] = power
        pp.runrsced(single, **options)
        for table, column in logged:
            assert (
                writer.output[f"{table}.{column}"].loc[step].dropna().tolist()
                == single[table][column].tolist()
            )
    assert writer.output["res_contingency.shed_mw"].most.tolist() == pytest.approx([0, 1.5])


def test_highs_shares_a_process_with_other_numbers_of_threads(case9):
    def own_solve():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False), highs.setOptionValue("threads", 2)
        highs.addVar(0, 1)
        assert highs.run() == highspy.HighsStatus.kOk

    try:
        for _ in range(2):
            assert cost_of(case9, solver="highs") == pytest.approx(CASE9_COST)
            own_solve()
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_glop_works_through_the_public_calls_of_or_tools(monkeypatch):
    class Public:
        def __getattr__(self, name):
            if name.startswith("_"):
                raise AttributeError(name)
            return getattr(pywraplp, name)

    monkeypatch.setattr(glop, "pywraplp", Public())
    net, options = ppr.cases.two_bus()
    pp.runrsced(net, 0.1, **options)
    assert net.res_cost == pytest.approx(21.744444)


@pytest.mark.parametrize("replacement", [None, lambda net, ppc, more: None])
def test_a_changed_private_name_of_pandapower_is_explained(case9, monkeypatch, replacement):
    monkeypatch.setattr(pp.build_branch, "_switch_branches", replacement)
    with pytest.raises(ppr.RiskError, match=r"has moved or changed build_branch\._switch_branches"):
        cost_of(case9)
