"""Programs written against a release keep working, and nets that it saved keep opening."""

import copy
import json
import lzma
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pytest
from releases.record import MODULES, arguments, columns, describe, flags, parameters

import pandapower_risk as ppr
from pandapower_risk import cli, hookspecs

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("releases/*/interface.json"))
SAME_RESULTS = [
    *(("res_risk", "nominal_cost"), ("res_risk", "expected_cost"), ("res_gen", "p_mw"), ("res_bus", "lam_p")),
    *(("res_schedule", "on"), ("res_schedule_risk", "fixed_demand_mw")),
]


def recorded_studies():
    for folder in FOLDERS:
        for name, promise in json.loads((folder / "interface.json").read_text())["studies"].items():
            # The first release has one net for each study, and one file of samples.
            if "study" not in promise:
                promise["study"] = name
                promise["options"] |= {} if name == "runrsced" else {"samples": "samples.csv"}
            yield pytest.param(folder, name, promise, id=f"{folder.name}-{name}")


STUDIES = list(recorded_studies())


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


def test_the_releases_are_recorded():
    assert {"208e066", "335c4ff"} <= {folder.name for folder in FOLDERS}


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
    for backend in {"ppr.LpBackend", "ppr.MipBackend"} & set(promised["names"]):
        now = describe(getattr(ppr, backend.removeprefix("ppr.")))
        assert now["methods"] == promised["names"][backend]["methods"]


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


def saved_file(folder, name, suffix, tmp_path):
    if (plain := folder / f"{name}.{suffix}").exists():
        return str(plain)
    (tmp_path / plain.name).write_bytes(lzma.decompress(Path(f"{plain}.xz").read_bytes()))
    return str(tmp_path / plain.name)


def saved_net(folder, name, suffix, tmp_path):
    # The files are from pandapower 3.5, whose format older versions open only when told not to convert it.
    older = tuple(map(int, pp.__version__.split(".")[:2])) < (3, 5)
    read = pp.from_json if suffix == "json" else pp.from_pickle
    net = read(saved_file(folder, name, suffix, tmp_path), convert=not older)
    if older:
        # Their own power flows need a table that 3.5 dropped. from_json adds it, and from_pickle does not.
        net.setdefault("b2b_vsc", pp.create_empty_network().get("b2b_vsc"))
    return net


@pytest.mark.parametrize(("folder", "name", "promise"), STUDIES)
def test_the_command_keeps_its_flags(folder, name, promise, tmp_path):
    assert set(promise["flags"]) <= set(flags(promise["study"]))
    given = [saved_file(folder, name, "json", tmp_path), "--output", str(tmp_path / "solved.json")]
    for option, value in promise["options"].items():
        given.append(f"--{option.replace('_', '-')}")
        if value is not True:
            given.append(str(folder / value if option in ("samples", "profiles") else value))
    assert cli.main([promise["study"].removeprefix("run"), *given]) == 0
    assert pp.from_json(tmp_path / "solved.json").res_cost == pytest.approx(promise["objective"], rel=2e-6)


def assert_period_opens(net, given):
    """In the tools for one period. The net is left with its dispatch applied."""
    assert list(ppr.check_ac(net).columns[:6]) == ["contingency", "kind", "et", "element", "value", "limit"]
    pictures = ["price_map", "cost_distribution"] + ["policy"] * ("samples" in given)
    for picture in pictures + ["settlement"] * ("res_settlement" in net):
        assert getattr(ppr.plotting, picture)(net).has_data(), picture
    plt.close("all")
    flows = net.res_line.p_from_mw.copy()
    ppr.apply_dispatch(net)
    (pp.runpp if given.get("ac") else pp.rundcpp)(net)
    np.testing.assert_allclose(net.res_line.p_from_mw, flows, atol=1e-4 if given.get("ac") else 1e-6)


def assert_schedule_opens(net, given):
    for picture in (
        "dispatch_stack",
        "commitment",
        "stored_energy",
        "step_prices",
        "step_risk",
        "settlement",
    ):
        assert getattr(ppr.plotting, picture)(net).has_data(), picture
    flows, count = ppr.schedule_table(net, "p_mw", "line"), len(given["profiles"]["load", "p_mw"])
    assert len(flows) == count
    for position, step in enumerate(flows.index):
        one = ppr.step_net(net, step)
        np.testing.assert_allclose(one.res_load.p_mw, given["profiles"]["load", "p_mw"].iloc[position])
        np.testing.assert_allclose(one.res_line.p_from_mw, flows.iloc[position], atol=1e-6)
        assert one.res_cost == net.res_schedule_risk.cvar[position]
        assert one.res_contingency.cost.max() == pytest.approx(net.res_schedule_risk.worst_cost[position])
    assert {"worst_et", "worst_drastic_contingency"} <= set(
        one.res_line
    ) and "lost_opportunity_eur" in one.res_settlement
    assert f"Step {step} " in ppr.summary(net, step)
    assert_period_opens(one, given)


@pytest.mark.parametrize("suffix", ["json", "p"])
@pytest.mark.parametrize(("folder", "name", "promise"), STUDIES)
def test_a_saved_net_opens_whole_in_every_tool(folder, name, promise, suffix, tmp_path):
    net, given = saved_net(folder, name, suffix, tmp_path), arguments(folder, promise["options"])
    assert {name: list(table) for name, table in columns(net).items()} == {
        name: list(table) for name, table in promise["columns"].items()
    }
    assert "to a gap" in str(ppr.summary(net))
    ppr.write_report(net, tmp_path / "report.html")
    ppr.write_tables(net, tmp_path / "tables")
    assert {file.stem for file in (tmp_path / "tables").iterdir()} == set(promise["columns"])
    if "profiles" in given:
        assert_schedule_opens(net, given)
        return
    if "samples" in given and promise["study"] != "runrsced":
        assert ppr.evaluate_policy(net, given["samples"]).summary.cvar == pytest.approx(net.res_risk.cvar[0])
    assert_period_opens(net, given)


@pytest.mark.parametrize("suffix", ["json", "p"])
@pytest.mark.parametrize(("folder", "name", "promise"), STUDIES)
def test_a_saved_net_solves_again_to_the_same_results(folder, name, promise, suffix, tmp_path):
    net = saved_net(folder, name, suffix, tmp_path)
    if "profiles" not in promise["options"]:
        ppr.apply_dispatch(net)
    then = copy.deepcopy(net)
    getattr(pp, promise["study"])(net, **arguments(folder, promise["options"]))
    assert net.res_cost == pytest.approx(promise["objective"], rel=2e-6)
    for table, kinds in promise["columns"].items():
        now = {column: dtype.kind for column, dtype in net[table].dtypes.items() if column in kinds}
        assert list(now.items()) == list(kinds.items()), table
    for table, column in SAME_RESULTS:
        if table in promise["columns"]:
            np.testing.assert_allclose(net[table][column], then[table][column], rtol=1e-3, atol=1e-2)
