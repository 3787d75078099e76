"""Time series, batches, replays, the summary, plots and the command."""

import copy
import dataclasses
import multiprocessing
import operator
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, inputs_of, objective
from days import MOST_COSTS, most_day
from distributed import Client, LocalCluster
from grids import empty, every_element, line, pglib, unit
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pandapower_risk as ppr
from pandapower_risk.checks.elements import check_elements
from pandapower_risk.checks.faults import Faults
from pandapower_risk.cli import main
from pandapower_risk.grid import network
from pandapower_risk.grid.extract import convert
from pandapower_risk.grid.reuse import reusing


def study_options(study):
    net, options = ppr.cases.five_bus_wind(200)
    return net, {"overload_penalty": 1e3} if study is pp.runrsced else options


@pytest.mark.parametrize("study", [pp.runrsced, pp.runriskprocure, pp.runrisklmp])
def test_time_series(study):
    (net, options), demand = study_options(study), [900.0, 9000.0, 1000.0]
    single = copy.deepcopy(net)
    ConstControl(
        net,
        "load",
        "p_mw",
        [2],
        profile_name=["demand"],
        data_source=DFData(pd.DataFrame({"demand": demand})),
    )
    writer = OutputWriter(net, output_path=None, log_variables=[("res_bus", "lam_p"), ("res_risk", "cvar")])
    run_timeseries(net, range(3), run=study, continue_on_divergence=True, verbose=False, **options)
    assert writer.output["Parameters"].powerflow_failed.tolist() == [False, True, False]
    for step in (0, 2):
        single.load.loc[2, "p_mw"] = demand[step]
        study(single, **options)
        assert writer.output["res_risk.cvar"][0][step] == pytest.approx(single.res_risk.cvar[0])
        np.testing.assert_allclose(writer.output["res_bus.lam_p"].loc[step], single.res_bus.lam_p)


def edits(net):
    """Of every number and flag in the tables, one cell at a time."""
    for et, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table) and not et.startswith(("res_", "_")):
            for column in table.select_dtypes(["float", "bool"]):
                row = table.index[-1]
                old = table.at[row, column]
                yield et, row, column, old, (not old) if table[column].dtype == bool else 1.05 * old + 0.01
    yield "load", net.load.index[0], "bus", net.load.bus.iloc[0], net.load.bus.iloc[-1]
    yield "line", net.line.index[0], "parallel", net.line.parallel.iloc[0], 3


def converted(net):
    faults = Faults()
    check_elements(net, faults)
    try:
        faults.raise_any()
        found = convert(net)
    except ppr.InputError as error:
        return str(error)
    grid, case = found.grid, found.case
    parts = grid.branches, grid.fixed, case.branches
    arrays = [getattr(part, field.name) for part in parts for field in dataclasses.fields(part)]
    arrays += [grid.network.susceptance, grid.network.reference, grid.units.node, found.node_of, case.base_kv]
    return [str(np.asarray(array).tolist()) for array in arrays]


@pytest.mark.filterwarnings("ignore")
def test_what_a_series_reuses_follows_every_edit():
    net, store = every_element(), {}
    for et, row, column, old, new in list(edits(net)):
        with reusing(store):
            before = dict(store)
            convert(net)
        net[et].at[row, column] = new
        with reusing(dict(store)):
            found = converted(net)
        assert found == converted(net), (et, column)
        net[et].at[row, column] = old
    assert store["case"][1] is before["case"][1]


@pytest.mark.filterwarnings("ignore")
def test_a_series_follows_edits_of_its_curves_and_outages():
    net = empty(4)
    for start, end in ((0, 1), (1, 2), (0, 2), (2, 3), (2, 3)):
        line(net, start, end, 70.0)
    unit(net, "ext_grid", 0, 200.0, [[0, 50, 10], [50, 200, 12]])
    unit(net, "gen", 2, 200.0, [[0, 30, 20], [30, 200, 25]])
    unit(net, "load", 1, 20.0, [[0, 10, -30], [10, 20, -5]])
    pp.create_loads(net, [2, 3], [80.0, 10.0])
    net.line["outage_probability"], options = 0.01, {"overload_penalty": 1e3}
    changes = [
        lambda: None,
        lambda: None,
        lambda: operator.setitem(net.pwl_cost.points[0][1], 2, 40),
        lambda: operator.setitem(net.line.loc, (1, "outage_probability"), 0.03),
        lambda: operator.setitem(net.line.loc, (4, "in_service"), False),
        lambda: operator.setitem(net.line.loc, (0, "parallel"), 2),
        lambda: options.update(one_circuit=True),
        lambda: operator.setitem(net.line.loc, (0, "parallel"), 3),
        lambda: options.update(islanding="balance"),
        lambda: options.update(contingencies={"gen": {"index": [0]}}),
        lambda: operator.setitem(net.gen.loc, (0, "in_service"), False),
    ]

    def solved(one, given, **more):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pp.runrsced(one, **given, **more)
        return one.res_cost, one.res_contingency.to_csv(), [str(each.message) for each in caught]

    steps = []
    for change in changes:
        change()
        steps.append((pickle.dumps(net), dict(options), solved(net, options, recycle=None)))
    net.pwl_cost.points[0][1][2] = 1
    with pytest.raises(ppr.InputError, match="not convex"):
        pp.runrsced(net, recycle=None, **options)
    for single, given, found in steps:
        assert found == solved(pickle.loads(single), given)


def test_a_shunt_has_a_step_table_only_if_it_says_so():
    net = every_element()
    pp.runrsced(net, contingencies={})
    drawn, net.shunt["step_dependency_table"] = net.res_shunt.p_mw, np.nan
    pp.runrsced(net, contingencies={})
    assert drawn.any() and net.res_shunt.p_mw.equals(drawn)
    net.shunt["step_dependency_table"] = True
    with pytest.raises(ppr.InputError, match="column step_dependency_table: the net has no"):
        pp.runrsced(net)


def test_a_time_series_factorises_only_when_a_branch_changes(monkeypatch):
    calls, factorise = [], network.splu
    monkeypatch.setattr(
        network, "splu", lambda *arguments, **options: calls.append(1) or factorise(*arguments, **options)
    )
    net, options = pglib("30_ieee"), {"voll": 1000, "overload_penalty": 1e4}
    single = copy.deepcopy(net)
    profile = pd.DataFrame({"scaling": [0.8, 0.9, 0.9, 1.0], "length_km": [1.0, 1.0, 1.5, 1.5]})
    for et, column in (("load", "scaling"), ("line", "length_km")):
        ConstControl(net, et, column, [0], [column], DFData(profile))
    writer = OutputWriter(net, output_path=None, log_variables=[("res_line", "p_from_mw")])
    run_timeseries(net, range(4), run=pp.runrsced, verbose=False, **options)
    assert len(calls) == 2
    for step, row in profile.iterrows():
        single.load.loc[0, "scaling"], single.line.loc[0, "length_km"] = row
        pp.runrsced(single, **options)
        np.testing.assert_allclose(
            writer.output["res_line.p_from_mw"].loc[step], single.res_line.p_from_mw, atol=1e-7
        )
    assert len(calls) == 6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("one_circuit", [False, True])
def test_the_default_outages_are_the_branches_in_service_named_one_by_one(one_circuit):
    net = every_element()
    net.line.loc[net.line.index[0], ["parallel", "outage_probability"]] = 2, 0.003
    options = {"one_circuit": one_circuit, "overload_penalty": 1e3}
    pp.runrsced(net, **options)
    default = net.res_contingency
    named = {
        et: {"index": net[et].index[net[et].in_service]} for et in ("line", "trafo", "trafo3w", "impedance")
    }
    pp.runrsced(net, contingencies=named, **options)
    pd.testing.assert_frame_equal(default, net.res_contingency)


@pytest.mark.parametrize("seed", range(20))
def test_a_bridge_is_a_branch_whose_loss_makes_one_more_part(seed):
    start, end = np.random.default_rng(seed).integers(14, size=(2, 16))
    island = network.components(14, start, end)
    found = network.Network(start, end, np.ones(16), island, np.unique(island, return_index=True)[1])
    parts = [network.components(14, np.delete(start, at), np.delete(end, at)).max() for at in range(16)]
    assert found.bridges.tolist() == (parts > island.max()).tolist()


MEMBERS = [
    {"alpha": 0.1},
    {"alpha": 0.9},
    {"load.scaling": 10.0},
    {"line.in_service": {0: False}},
    {"load.pmw": 1},
]


def assert_batch(executor):
    net, options = ppr.cases.two_bus()
    before = inputs_of(net)
    table = ppr.run_batch(net, MEMBERS, executor=executor, chunk_size=2, **options)
    assert table.objective.tolist() == pytest.approx([21.744444, 22.85, np.nan, 20, np.nan], nan_ok=True)
    assert table.status.tolist() == ["solved", "solved", "failed", "solved", "failed"]
    assert table.error[2].startswith("InfeasibleError") and "Did you mean 'p_mw'" in table.error[4]
    assert_inputs_unchanged(net, before)


def assert_batch_of_days(executor):
    net, options = most_day(4)
    days = [{}, {"gen.ramp_mw_per_min": 250 / 60}]
    table = ppr.run_batch(net, days, "runriskschedule", executor=executor, tol=1e-6, **options)
    assert table.objective.tolist() == pytest.approx([MOST_COSTS[4], MOST_COSTS[3]])
    options["forecast"] = options.pop("profiles")
    lived = ppr.run_batch(net, days[:1], "backtest", executor=executor, actual={}, tol=1e-6, **options)
    assert lived.planned_cost[0] == pytest.approx(table.nominal_cost[0])


def test_batch_in_turn():
    assert_batch(None)


def test_batch_on_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_batch(pool)
        assert_batch_of_days(pool)


def test_batch_on_a_dask_cluster():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        assert_batch(client.get_executor())
        assert_batch_of_days(client.get_executor())


def test_batch_reuses_factors_while_the_topology_holds(monkeypatch):
    calls, factorise = [], network.splu
    monkeypatch.setattr(
        network, "splu", lambda *arguments, **options: calls.append(1) or factorise(*arguments, **options)
    )
    net, options = pglib("30_ieee"), {"voll": 1000, "overload_penalty": 1e4}
    members = pd.DataFrame(
        {"load.scaling": [0.8, 0.9, 1.0, 1.0], "line.length_km": [np.nan] * 3 + [1.1]}, list("abcd")
    )
    table = ppr.run_batch(net, members, collect=lambda net: {"price": net.res_bus.lam_p.max()}, **options)
    assert len(calls) == 2
    assert table.objective["c"] == pytest.approx(12956.146035)
    net.line["length_km"] = 1.1
    assert table.objective["d"] == pytest.approx(objective(pp.runrsced, net, **options))
    assert table.price["d"] == pytest.approx(net.res_bus.lam_p.max())


@pytest.mark.parametrize("study", [pp.runrsced, pp.runrisklmp])
def test_a_power_flow_reproduces_the_applied_dispatch(study):
    net = every_element()
    net.dcline[["loss_percent", "loss_mw"]], net.gen["scaling"] = 0.0, 0.5
    pp.create_poly_cost(net, pp.create_ext_grid(net, 5, min_p_mw=9.0, max_p_mw=9.0), "ext_grid", 1.0)
    study(
        net,
        **({"overload_penalty": 1e3} if study is pp.runrsced else {"samples": ppr.synthetic_wind({1: 20.0})}),
    )
    flows = net.res_line.p_from_mw.copy()
    ppr.apply_dispatch(net)
    pp.rundcpp(net)
    np.testing.assert_allclose(net.res_line.p_from_mw.fillna(0), flows, atol=1e-6)


def test_check_ac_lists_what_dc_missed():
    net, options = ppr.cases.two_bus()
    net.line["r_ohm_per_km"] = 0.0
    net.line["x_ohm_per_km"] = 1e-2
    pp.runrsced(net, 0.1, **options)
    assert ppr.check_ac(net).empty
    net.load["q_mvar"], net.bus["min_vm_pu"] = 5.0, 0.99
    net.line["x_ohm_per_km"], net.gen["vm_pu"] = 300.0, 0.98
    pp.runrsced(net, 0.1, **options)
    before, found = inputs_of(net), ppr.check_ac(net)
    assert_inputs_unchanged(net, before)
    state = copy.deepcopy(net)
    state.line.loc[1, "in_service"], state.gen.loc[0, "p_mw"], state.load.loc[1, "p_mw"] = False, 2.25, 8.5
    pp.runpp(state)
    overload = found.query("contingency == 1 and kind == 'loading'").iloc[0]
    assert (overload.element, overload.value, overload.limit) == pytest.approx(
        (0, state.res_line.loading_percent[0], 125)
    )
    assert set(found.query("kind == 'voltage'").contingency) == {-1}
    assert set(ppr.check_ac(net, repeat_nominal=True).query("kind == 'voltage'").contingency) == {-1, 0, 1}


def test_check_ac_replays_a_lost_slack_and_islands():
    net = networks.case9()
    pp.runrsced(
        net,
        contingencies={"ext_grid": {"index": [0]}, "line": {"index": [3]}},
        islanding="balance",
        overload_penalty=1e4,
    )
    assert "not converged" not in set(ppr.check_ac(net).kind)


def test_summary_is_one_screen_and_escaped():
    net, options = ppr.cases.two_bus()
    net.name = "<script>"
    pp.runrsced(net, 0.1, contingencies={"named": {"a<b": {"line": [1], "probability": 0.01}}}, **options)
    text = ppr.summary(net)
    assert "a<b adds" in text and "sheds 1.50 MW" in text and "Nominal 21.25" in text
    assert len(text.splitlines()) < 24
    assert "<script>" not in text._repr_html_() and "a&lt;b" in text._repr_html_()


@pytest.mark.parametrize(
    ("study", "names"),
    [
        (pp.runrsced, "riskiest_outages settlement"),
        (pp.runriskprocure, "policy"),
        (pp.runrisklmp, "policy settlement"),
    ],
)
def test_every_plot_takes_and_returns_axes(study, names):
    net, options = study_options(study)
    net.bus["geo"] = None if study is pp.runrsced else net.bus.geo
    study(net, **options)
    before = inputs_of(net)
    for name in ("cost_distribution", "price_map", "convergence", *names.split()):
        figure, ax = plt.subplots()
        assert getattr(ppr.plotting, name)(net, ax) is ax
        figure.canvas.draw()
        assert ax.has_data() and (ax.get_xlabel() or name == "price_map")
        plt.close(figure)
    assert_inputs_unchanged(net, before)


def test_the_frontier_plot_shows_the_table():
    net, options = ppr.cases.two_bus()
    drawn = ppr.plotting.frontier(ppr.risk_frontier(net, **options)).lines[0]
    assert drawn.get_xydata()[1:3].ravel().tolist() == pytest.approx([0.71, 21.25, 0.71, 22.75])


def test_the_command_solves_and_writes(tmp_path, capsys):
    net, options = ppr.cases.five_bus_wind(200)
    pp.to_json(net, str(tmp_path / "net.json"))
    options["samples"].to_csv(tmp_path / "wind.csv")
    files = f"{tmp_path}/net.json --samples {tmp_path}/wind.csv --output {tmp_path}/out.json --tables {tmp_path}/out"
    assert main(f"risklmp {files} --beta 0.6 --settlement locational".split()) == 0
    assert "revenue adequate" in capsys.readouterr().out
    assert pp.from_json(str(tmp_path / "out.json")).res_cost == pytest.approx(
        objective(pp.runrisklmp, net, beta=0.6, **options)
    )
    assert (tmp_path / "out" / "res_settlement.csv").exists()
    assert main(["rsced", "two_bus", "--alpha", "0.9"]) == 0
    assert "22.85" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("rsced missing.m", 2, "missing.m cannot be read"),
        ("rsced case93", 2, "Did you mean"),
        ("rsced two_bus --alpha 2", 2, "alpha must"),
        ("risklmp case9", 2, "needs --samples"),
        ("rsced two_bus --da-factor 0.1 --se-factor 0.1 --time-limit 0", 1, "time_limit"),
    ],
)
def test_the_command_fails_with_one_message(capsys, arguments, status, message):
    assert main(arguments.split()) == status
    error = capsys.readouterr().err
    assert error.startswith("error: ") and message in error and len(error.splitlines()) == 1
