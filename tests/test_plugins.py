"""The hooks, and the two installed plugins."""

import ast
import copy
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.sparse as sp
from checks import assert_no_results, assert_prices_are_sensitivities, objective
from grids import pglib
from pandapower_risk_flowgates import create_flowgate
from scipy.optimize import linprog

import pandapower_risk as ppr
from pandapower_risk import registry

BACKENDS = ["glop", "highs"]


@contextmanager
def plugin(**hooks):
    module = SimpleNamespace(**{name: ppr.hookimpl(hook) for name, hook in hooks.items()})
    ppr.register_plugin(module, "trial")
    try:
        yield
    finally:
        ppr.unregister_plugin(module)


def python(code, path=""):
    environment = os.environ | {"PYTHONPATH": str(path)}
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, env=environment
    )


def test_a_study_appears_in_three_places():
    net = ppr.cases.two_bus().net
    assert ppr.runrsced is pp.runrsced is net.runrsced.__func__
    with plugin(risk_studies=lambda: {"runcount": lambda net: len(net.bus)}):
        assert ppr.runcount(net) == pp.runcount(net) == net.runcount() == 2
        assert pp.from_json_string(pp.to_json(copy.deepcopy(net))).runcount() == 2
    assert not hasattr(pp, "runcount")


@pytest.mark.parametrize("name", ["runpp", "runrsced", "summary", "bus"])
def test_a_plugin_cannot_take_a_name(name):
    with pytest.raises(ppr.InputError, match="already in use"), plugin(risk_studies=lambda: {name: print}):
        pass
    assert pp.runrsced is not print


def test_contingency_source_constraint_and_results():
    net, options = ppr.cases.two_bus()
    with plugin(
        risk_contingency_sources=lambda: {
            "last": lambda net, chance: [ppr.Contingency([("line", 1)], "last", chance)]
        },
        risk_constraints=lambda net: [ppr.LinearConstraint("must run", {("gen", 0): 1.0}, lower=6.0)],
        risk_results=lambda net, study: {"res_note": pd.DataFrame({"study": [study], "cost": net.res_cost})},
    ):
        pp.runrsced(net, contingencies={"last": 0.25}, **options)
    assert net.res_contingency[["name", "probability"]].to_numpy().tolist() == [["last", 0.25]]
    assert (net.res_gen.p_mw[0], net.res_constraint.mu[0], net.res_note.cost[0]) == pytest.approx((6, 1, 26))
    pp.runrsced(net, **options)
    assert "res_note" not in net


def test_a_failing_result_hook_leaves_no_results():
    net, options = ppr.cases.two_bus()
    with plugin(risk_results=lambda: {"bus": pd.DataFrame()}), pytest.raises(ppr.InputError, match="res_"):
        pp.runrsced(net, **options)
    assert_no_results(net)
    assert len(net.bus) == 2


def test_a_broken_plugin_gives_a_warning(tmp_path):
    folder = tmp_path / "broken-1.0.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text("[pandapower_risk]\nbad = bad_plugin\n")
    (tmp_path / "bad_plugin.py").write_text("raise RuntimeError('no licence')")
    done = python("import pandapower as pp, pandapower_risk\nprint(pp.runrsced)", tmp_path)
    assert "'bad'" in done.stderr and "no licence" in done.stderr
    assert "runrsced" in done.stdout


@pytest.mark.parametrize("first", ["highspy", "ortools.linear_solver.pywraplp", "pandapower_risk_highs"])
def test_both_back_ends_work_whichever_is_imported_first(first):
    code = f"import {first}, pandapower_risk as ppr\nnet, options = ppr.cases.two_bus()\n"
    code += f"for solver in {BACKENDS}: net.runrsced(0.9, solver=solver, **options); print(net.res_cost)"
    assert list(map(float, python(code).stdout.split())) == pytest.approx([22.85, 22.85])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", BACKENDS)
def test_a_back_end_follows_every_change(name, seed):
    rng, backend = np.random.default_rng(seed), registry.catalogue("risk_lp_backends")[name]()
    cost, bounds, matrix, limits = rng.normal(size=6), np.ones(6), rng.normal(size=(4, 6)), np.ones(4)

    def check():
        result = backend.solve(np.inf, 0)
        expected = linprog(cost, matrix, limits, bounds=np.column_stack([-bounds, bounds]))
        assert result.status == "optimal"
        np.testing.assert_allclose(result.x, expected.x, atol=1e-8)
        np.testing.assert_allclose(result.duals, expected.ineqlin.marginals, atol=1e-8)
        columns, rows = backend.basis()
        assert columns.sum() + rows.sum() == len(limits)
        np.testing.assert_array_equal(columns, np.abs(result.x) < bounds - 1e-9)

    backend.add_columns(cost, -bounds, bounds, None)
    backend.add_rows(sp.csr_matrix(matrix), np.full(4, -np.inf), limits)
    check()
    matrix[1] = 0.0
    backend.clear_rows(np.array([1]))
    matrix, limits = np.vstack([matrix, rng.normal(size=(2, 6))]), np.append(limits, [0.5, 0.5])
    backend.add_rows(sp.csr_matrix(matrix[4:]), np.full(2, -np.inf), limits[4:])
    check()
    matrix, cost, bounds = (
        np.column_stack([matrix, rng.normal(size=6) * matrix.any(axis=1)]),
        np.append(cost, 1.0),
        np.ones(7),
    )
    backend.add_columns(cost[6:], -bounds[6:], bounds[6:], sp.csc_matrix(matrix[:, 6:]))
    cost[0], bounds[2], limits[4] = 3.0, 0.1, 0.2
    backend.set_costs(np.array([0]), cost[:1])
    backend.set_column_bounds(np.array([2]), -bounds[2:3], bounds[2:3])
    backend.set_row_bounds(np.array([4]), np.array([-np.inf]), limits[4:5])
    check()
    backend.set_row_bounds(np.array([0]), np.array([1e3]), np.array([np.inf]))
    assert backend.solve(np.inf, 0).status == "infeasible"


@pytest.mark.parametrize("solver", BACKENDS)
def test_a_back_end_runs_every_study(solver):
    for method in ("cre", "benders", "cre_classic"):
        assert objective(
            pp.runrsced, pglib("57_ieee"), 0, voll=1000, solver=solver, method=method
        ) == pytest.approx(36335.781516)
    net, options = ppr.cases.five_bus_wind(200)
    for study in (pp.runrisklmp, pp.runriskprocure):
        assert objective(study, net, solver=solver, **options) == pytest.approx(
            objective(study, net, method="extensive", **options)
        )


@pytest.mark.parametrize("study", [pp.runrsced, pp.runriskprocure, pp.runrisklmp])
def test_flowgates_limit_and_price_every_study(study):
    net, options = ppr.cases.five_bus_wind(200)
    options = (
        {"contingencies": {"line": {"index": [1]}}, "overload_penalty": 100.0}
        if study is pp.runrsced
        else options
    )
    options |= {"alpha": 0.0} if study is pp.runriskprocure else {}
    study(net, **options)
    limit = net.res_line.p_from_mw[1] - net.res_line.p_from_mw[5] - 90
    create_flowgate(net, "to bus 4", {("line", 1): 1, ("line", 5): -1}, max_p_mw=limit)
    assert_prices_are_sensitivities(study, net, step=0.1, slack=2e-3, **options)
    cost, gate = net.res_cost, net.res_flowgate.iloc[0]
    assert [gate.p_mw, net.res_line.p_from_mw[1] - net.res_line.p_from_mw[5]] == pytest.approx([limit] * 2)
    assert gate.mu > 0
    net.flowgate["max_p_mw"] += 0.01
    assert (cost - objective(study, net, **options)) / 0.01 == pytest.approx(gate.mu, rel=1e-2)
    net.flowgate["max_p_mw"] = -1e4
    with pytest.raises(ppr.InfeasibleError, match="flowgate to bus 4"):
        study(net, **options)
    assert "res_flowgate" not in net


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("plugins/*/*.py")))
def test_the_plugins_use_nothing_private(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    assert not [
        node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("pandapower")
    ]
    used = {
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "ppr"
    }
    assert used and used <= set(ppr.__all__)
