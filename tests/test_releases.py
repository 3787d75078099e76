"""Programs written against a release keep working, and nets that it saved keep opening."""

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from releases.record import MODULES, columns, describe, flags, parameters

import pandapower_risk as ppr
from pandapower_risk import cli, hookspecs

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("releases/*/interface.json"))
STUDIES = [
    pytest.param(folder, study, promise, id=f"{folder.name}-{study}")
    for folder in FOLDERS
    for study, promise in json.loads((folder / "interface.json").read_text())["studies"].items()
]


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def promised(request):
    return json.loads((request.param / "interface.json").read_text())


def assert_old_calls_work(now, then, where):
    positional = [parameter for parameter in then if parameter[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional, where
    by_name = {name: (kind, default) for name, kind, default in now}
    for name, kind, default in then:
        assert by_name.pop(name, None) == (kind, default), (where, name)
    assert all(default is not None or kind.startswith("VAR") for kind, default in by_name.values()), where


def test_the_first_release_is_recorded():
    assert "208e066" in [folder.name for folder in FOLDERS]


def test_names_signatures_and_defaults_stay(promised):
    for path, then in promised["names"].items():
        prefix, name = path.split(".")
        assert name in MODULES[prefix].__all__
        now = describe(getattr(MODULES[prefix], name))
        assert set(then.get("bases", ())) <= set(now.get("bases", ())), path
        assert_old_calls_work(now.get("parameters", []), then.get("parameters", []), path)
        for method, signature in then.get("methods", {}).items():
            assert_old_calls_work(now["methods"][method], signature, (path, method))
    # A back end written against the release has these methods, and can be asked for no others.
    assert describe(ppr.LpBackend)["methods"] == promised["names"]["ppr.LpBackend"]["methods"]


def test_hooks_keep_their_arguments(promised):
    for name, then in promised["hooks"].items():
        assert parameters(getattr(hookspecs, name))[: len(then)] == then


def test_a_plugin_of_the_first_release_works():
    class Plugin:
        @ppr.hookimpl
        def risk_studies(self):
            return {"runcautious": lambda net, **options: pp.runrsced(net, 0.9, **options)}

        @ppr.hookimpl
        def risk_contingency_sources(self):
            return {"first": lambda net, value: [ppr.Contingency([("line", 0)], "first", value, False)]}

        @ppr.hookimpl
        def risk_constraints(self, net, study):
            return [ppr.LinearConstraint("cap", {("ext_grid", 0): 1.0}, -np.inf, 12.0)]

        @ppr.hookimpl
        def risk_results(self, net, study):
            return {"res_cap": net.res_constraint.assign(study=study)}

    plugin, (net, options) = Plugin(), ppr.cases.two_bus()
    ppr.register_plugin(plugin)
    try:
        net.runcautious(contingencies={"first": 0.01}, **options)
    finally:
        ppr.unregister_plugin(plugin)
    assert net.res_cost == pytest.approx(12 + 2 * 8)
    assert net.res_cap[["name", "study"]].values.tolist() == [["cap", "runrsced"]]
    assert net.res_contingency.name.tolist() == ["first"]


@pytest.mark.parametrize(("folder", "study", "promise"), STUDIES)
def test_the_command_keeps_its_flags(folder, study, promise, tmp_path):
    assert set(promise["flags"]) <= set(flags(study))
    given = [text for name, value in promise["options"].items() for text in (f"--{name}", str(value))]
    given += ["--samples", str(folder / "samples.csv")] * (study != "runrsced")
    output = str(tmp_path / "solved.json")
    assert (
        cli.main([study.removeprefix("run"), str(folder / f"{study}.json"), *given, "--output", output]) == 0
    )
    assert pp.from_json(output).res_cost == pytest.approx(promise["objective"], rel=2e-6)


@pytest.mark.parametrize("suffix", ["json", "p"])
@pytest.mark.parametrize(("folder", "study", "promise"), STUDIES)
def test_a_saved_net_opens_summarises_replays_and_solves_again(folder, study, promise, suffix):
    path = str(folder / f"{study}.{suffix}")
    # The files are from pandapower 3.5, whose format older versions open only when told not to convert it.
    older = tuple(map(int, pp.__version__.split(".")[:2])) < (3, 5)
    net = (pp.from_json if suffix == "json" else pp.from_pickle)(path, convert=not older)
    if older:
        # Their own power flows need a table that 3.5 dropped. from_json adds it, and from_pickle does not.
        net.setdefault("b2b_vsc", pp.create_empty_network().get("b2b_vsc"))
    assert {name: list(table) for name, table in columns(net).items()} == {
        name: list(table) for name, table in promise["columns"].items()
    }
    assert "optimal to a gap" in str(ppr.summary(net))
    assert list(ppr.check_ac(net).columns[:6]) == ["contingency", "kind", "et", "element", "value", "limit"]
    given = {} if study == "runrsced" else {"samples": pd.read_csv(folder / "samples.csv")}
    if given:
        assert ppr.evaluate_policy(net, **given).summary.cvar == pytest.approx(net.res_risk.cvar[0])

    flows = net.res_line.p_from_mw.copy()
    ppr.apply_dispatch(net)
    pp.rundcpp(net)
    np.testing.assert_allclose(net.res_line.p_from_mw, flows, atol=1e-6)

    getattr(pp, study)(net, **promise["options"], **given)
    assert net.res_cost == pytest.approx(promise["objective"], rel=2e-6)
    for name, kinds in promise["columns"].items():
        assert {column: net[name][column].dtype.kind for column in kinds} == kinds, name
