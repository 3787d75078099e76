"""Outages and wind in one clearing."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_prices_are_sensitivities, assert_same_objective, objective, replay
from grids import add_random_wind, empty, line, pglib, random_grid, random_outages, unit, with_farms
from independent.joint import Wind
from independent.security import rsced_objective
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pandapower_risk as ppr
from pandapower_risk.cli import main
from pandapower_risk.model.margins.columns import MarginColumns
from pandapower_risk.solve.shares.estimate import WithOutages


def listed(outages):
    return [ppr.Contingency(elements, str(at)) for at, elements in enumerate(outages)]


def random_study(seed):
    """A synthetic grid with its forecast errors. In every fourth, the first farm is curtailable."""
    rng, net = np.random.default_rng(seed + 77), random_grid(seed)
    samples = add_random_wind(net, seed, count=20)
    samples = (samples - 0.9 * samples.mean()) * rng.choice([0.3, 1.0])
    if seed % 4 == 1:
        net.sgen.loc[samples.columns[0][1], ["controllable", "min_p_mw", "max_p_mw"]] = True, 0.0, 25.0
    outages = random_outages(net, seed)
    outages = [outages[at] for at in np.flatnonzero(rng.random(len(outages)) < 0.5)]
    options = {
        "alpha": float(rng.choice([0, 0.5, 0.95, 0.999])),
        "mode": str(rng.choice(["risk"] * 4 + ["corrective", "preventive"])),
        "overload_penalty": [None, 300.0, 1e4][rng.integers(3)],
        "voll": 500.0,
        "islanding": str(rng.choice(["skip", "balance"])),
        "one_circuit": bool(rng.integers(2)),
        "pickup": str(rng.choice(["capacity", "slack_weight"])),
        "ramp_percent_per_min": float(rng.choice([2, 10])),
    }
    wind = {name: float(rng.choice([0, 0.6, 0.9, 0.9])) for name in ("beta", "gamma")}
    return (
        net,
        samples,
        outages,
        options,
        wind | {"policy": str(rng.choice(["nodal", "participation"])), "errors": True},
    )


def independent(net, samples, outages, options, wind):
    rows = [net[et].loc[index] for et, index in samples]
    outputs = samples + [0.0 if row.get("controllable") in (True,) else row.p_mw for row in rows]
    errors = Wind(outputs, wind["beta"], wind["gamma"], wind["policy"] == "participation")
    return rsced_objective(net, outages=outages, wind=errors, **options)


def solve(net, samples, outages, options, wind, **more):
    return objective(
        pp.runrsced, net, samples=samples, contingencies=listed(outages), **options | wind | more
    )


@pytest.mark.parametrize("seed", range(16))
def test_every_method_equals_an_independent_lp(seed, monkeypatch):
    study = net, *_ = random_study(seed)
    expected = independent(*study)
    assert (expected is None) == (seed in (5, 7, 8))
    for method in ("cre", "benders", "extensive", "centred at once"):
        if method == "centred at once":
            monkeypatch.setattr(WithOutages, "FEW_SHARES", 0)
        assert_same_objective(solve(*study, method=method.replace("centred at once", "cre")), expected)
        if expected is not None:
            assert net.res_risk.lower_bound[0] <= expected + 1e-8 * abs(expected)
            assert net.res_risk.violation_mw[0] < 1e-5


@pytest.mark.parametrize("policy", ["nodal", "participation"])
def test_unit_outages_end_in_few_rounds(policy):
    net = pglib("24_ieee_rts")
    samples = with_farms(net, 2, 20, share=0.08, seed=30).rename(columns=lambda index: ("sgen", index))
    outages = {et: {"index": net[et].index} for et in ("line", "gen", "ext_grid")}
    options = {"samples": samples, "contingencies": outages, "policy": policy, "voll": 1000, "alpha": 0.99}
    expected = objective(pp.runrsced, net, method="extensive", **options)
    assert expected is not None
    assert_same_objective(objective(pp.runrsced, net, max_iterations=30, **options), expected)


@pytest.mark.parametrize(("seed", "columns"), [(2, 4000), (2, 20), (3, 0), (22, 4000), (33, 0)])
def test_the_estimate_bounds_a_study_whose_outages_hand_shares_over(seed, columns, monkeypatch):
    """With few columns the margins are summed, and their tangents can undo one another."""
    monkeypatch.setattr(WithOutages, "FEW_SHARES", 0)
    monkeypatch.setattr(MarginColumns, "MOST_COLUMNS", columns)
    monkeypatch.setattr(MarginColumns, "MOST_EXACT", columns // 2)
    study = net, *_, wind = random_study(seed)
    wind["policy"] = "nodal"
    expected = independent(*study)
    assert_same_objective(solve(*study), expected)
    assert net.res_risk.lower_bound[0] <= expected + 1e-8 * abs(expected)


@pytest.mark.parametrize(
    ("case", "alpha", "level", "penalty", "expected"),
    [
        ("5_pjm", 0.95, 0, 1e4, 18100.902374),
        ("5_pjm", 0.95, 0.9, 1e4, 18510.618345),
        ("5_pjm", 0.95, 0.9, None, 18510.618345),
        ("5_pjm", 0, 0.9, 1e4, 18151.093052),
        ("5_pjm", 0.999, 0.8, 1e4, 19500.902734),
        ("14_ieee__api", 0.95, 0.9, 1e4, 22947.030794),
        ("14_ieee__api", 0.95, 0.9, None, None),
        ("14_ieee__api", 0, 0.9, 1e4, 7488.079830),
        ("14_ieee__api", 0.999, 0.8, 1e4, 706797.424822),
    ],
)
def test_reference_values(case, alpha, level, penalty, expected, real_wind):
    net, (buses, size) = pglib(case), ([0, 3], 150) if case == "5_pjm" else ([3, 8], 40)
    samples = pd.DataFrame(real_wind * size, columns=pp.create_sgens(net, buses, 0.0, controllable=False))
    options = {"beta": level, "gamma": level, "voll": 1000, "overload_penalty": penalty}
    assert_same_objective(objective(pp.runrsced, net, alpha, samples=samples, **options), expected)


@pytest.fixture(scope="module")
def real_wind(rts_folder):
    table = pd.read_csv(rts_folder / "RTS_Data" / "timeseries_data_files" / "WIND" / "REAL_TIME_wind.csv")
    return table.iloc[:98001:2000, 4:6].to_numpy() / [148.3, 799.1]


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_each_parent_is_a_special_case(seed):
    net, samples, outages, options, wind = random_study(seed)
    plain = objective(pp.runrsced, net, contingencies=listed(outages), **options)
    assert_same_objective(solve(net, 0 * samples, outages, options, wind), plain)
    assert_same_objective(
        solve(net, samples, [], options, wind), objective(pp.runrisklmp, net, samples, **wind)
    )


@pytest.mark.parametrize(
    ("seed", "method"),
    [(0, "cre"), (2, "cre"), (3, "extensive"), (6, "cre"), (9, "cre"), (9, "centred"), (12, "centred")],
)
def test_energy_and_reserve_prices_are_sensitivities(seed, method, monkeypatch):
    net, samples, outages, options, wind = random_study(seed)
    if method == "centred":
        monkeypatch.setattr(WithOutages, "FEW_SHARES", 0)
        method, wind["policy"] = "cre", "nodal"
    options |= {"settlement": "locational", "method": method, "islanding": "skip"}
    outages = [elements for elements in outages if elements[0][0] != "bus"]
    assert_prices_are_sensitivities(
        pp.runrsced,
        net,
        samples=samples,
        contingencies=listed(outages),
        buses=net.bus.index[:2],
        **options,
        **wind,
    )
    for et, index in samples:
        slopes = []
        for change in (-1e-3, 1e-3):
            scaled = samples.copy()
            scaled[et, index] += change * (samples[et, index] - samples[et, index].mean())
            slopes.append((solve(copy.deepcopy(net), scaled, outages, options, wind) - net.res_cost) / change)
        assert slopes[0] - 1e-2 <= net[f"res_{et}"].lam_reserve[index] <= slopes[1] + 1e-2


@pytest.mark.parametrize("seed", [0, 2, 3, 6, 9, 12])
def test_the_locational_surplus_is_not_negative_under_branch_outages(seed):
    net, samples, outages, options, wind = random_study(seed)
    net.trafo["shift_degree"] = 0.0
    lines = [elements for elements in outages if all(et == "line" for et, _ in elements)]
    options |= {"alpha": 0.95, "islanding": "skip", "overload_penalty": 300.0, "settlement": "locational"}
    assert solve(net, samples, lines, options, wind) is not None
    assert net.res_risk.revenue_adequate[0]


def corridor(limit=60.0, spread=10.0, remote_mw=200.0):
    """Two lines from a cheap unit to a load, where a farm and a dear unit stand. The errors are synthetic."""
    net = empty(2)
    line(net, 0, 1, limit), line(net, 0, 1, limit)
    unit(net, "ext_grid", 0, remote_mw, 10.0)
    unit(net, "gen", 1, 30.0, 50.0)
    pp.create_load(net, 1, 100.0)
    pp.create_sgen(net, 1, 20.0, name="farm")
    return net, {
        "samples": pd.DataFrame({"farm": [-spread, spread] * 10}),
        "errors": True,
        "mode": "preventive",
    }


def test_the_corridor_by_hand():
    net, options = corridor()
    pp.runrsced(net, **options)
    # One line carries 60 MW at most, so the dear unit runs at 20 MW and follows the farm alone.
    assert net.res_cost == pytest.approx(60 * 10 + 20 * 50)
    assert net.res_policy[["et", "share"]].values.tolist() == [["gen", pytest.approx(1.0)]]
    assert net.res_risk.merchandising_surplus[0] == pytest.approx(-net.res_settlement.total_eur.sum())
    assert {"Outages", "Policy"} <= {text.split(" ")[0] for text in ppr.summary(net).splitlines()}


@pytest.mark.parametrize(
    ("case", "cause", "words"),
    [
        ({"limit": 45.0, "spread": 1.0}, "outages", "The outages are at fault"),
        ({"spread": 20.0, "remote_mw": 65.0}, "wind", "The wind is at fault.*upward reserve"),
        ({"limit": 45.0, "spread": 45.0}, "each", "each at fault"),
        ({"spread": 14.0}, "together", r"(?s)Only outages and wind together.*line . is 4 MW over"),
    ],
)
def test_a_diagnosis_says_which_risk_is_at_fault(case, cause, words):
    net, options = corridor(**case)
    with pytest.raises(ppr.InfeasibleError, match=words) as caught:
        pp.runrsced(net, **options)
    assert caught.value.cause == cause


@pytest.mark.parametrize("seed", [0, 2, 4, 12])
def test_unseen_samples_after_outages_match_power_flows(seed):
    net, samples, outages, options, wind = random_study(seed)
    lines = [elements for elements in outages if all(et == "line" for et, _ in elements)]
    solve(net, samples, lines, options | {"mode": "risk", "islanding": "skip", "overload_penalty": 1e4}, wind)
    unseen = 8 * samples.iloc[:2]
    found, excess = (
        ppr.evaluate_policy(net, unseen).outage_limits.query("limit == 'emergency' and et == 'line'"),
        [],
    )
    for _, errors in unseen.iterrows():
        sampled = copy.deepcopy(net)
        for source in net.res_uncertainty.itertuples():
            error = source.set_point_mw + errors[source.et, source.element] - source.forecast_mw
            sampled[f"res_{source.et}"].loc[source.element, "p_mw"] += error
            for row in net.res_policy.query(
                "source_et == @source.et and source == @source.element"
            ).itertuples():
                sign = (1 if source.et == "sgen" else -1) * (-1 if row.et == "load" else 1)
                column = "p_from_mw" if row.et == "dcline" else "p_mw"
                sampled[f"res_{row.et}"].loc[row.element, column] -= sign * row.share * error
        for contingency in net.res_contingency.dropna(subset="cost").index:
            flows = replay(sampled, contingency).res_line
            over = flows.p_from_mw.abs() * (
                1 - net.line.max_loading_percent_nminus1.fillna(110) / flows.loading_percent
            )
            excess += [(contingency, index, mw) for index, mw in over[over > 1e-5].items()]
    expected = (
        pd.DataFrame(excess, columns=["contingency", "element", "mw"]).groupby(["contingency", "element"]).mw
    )
    found = found.set_index(["contingency", "element"]).sort_index()
    assert len(found) and found.index.tolist() == expected.max().index.tolist()
    np.testing.assert_allclose(found.worst_violation_mw, expected.max(), atol=1e-5)
    np.testing.assert_allclose(found.violation_probability, expected.size() / 2)


def test_a_time_series_takes_errors():
    net, options = corridor()
    ConstControl(net, "load", "p_mw", [0], ["load"], DFData(pd.DataFrame({"load": [100.0, 95.0]})))
    writer = OutputWriter(net, log_variables=[("res_risk", "cvar")])
    run_timeseries(net, range(2), run=pp.runrsced, verbose=False, **options)
    assert writer.output["res_risk.cvar"][0].tolist() == pytest.approx([600 + 20 * 50, 600 + 15 * 50])


def test_the_frontier_batches_workers_and_the_command_take_samples(tmp_path):
    net, options = ppr.cases.five_bus_wind(60)
    options |= {"voll": 1000, "overload_penalty": 1e4}
    frontier = ppr.risk_frontier(net, tol=1e-4, **options)
    batch = ppr.run_batch(
        net, [{"alpha": alpha} for alpha in frontier.alpha_from.iloc[[0, -1]]], n_jobs=2, **options
    )
    np.testing.assert_allclose(batch.cvar, frontier.cvar_from.iloc[[0, -1]], rtol=1e-4)
    assert batch.samples.tolist() == [60, 60]
    pp.runrsced(net, **options)
    pp.to_json(net, case := str(tmp_path / "net.json"))
    options["samples"].to_csv(samples := str(tmp_path / "wind.csv"), index=False)
    flags = [
        "--samples",
        samples,
        "--voll",
        "1000",
        "--overload-penalty",
        "1e4",
        "--output",
        str(tmp_path / "out.json"),
    ]
    assert main(["rsced", case, *flags]) == 0
    saved = pp.from_json(str(tmp_path / "out.json"))
    assert saved.res_cost == pytest.approx(net.res_cost)
    assert len(ppr.evaluate_policy(saved, samples).outages) == 6


@pytest.mark.parametrize("method", ["cuts", "extensive", "primal_dual"])
def test_a_curtailable_farm_is_a_unit_with_no_share(method):
    net = empty(2)
    line(net, 0, 1, 50.0)
    unit(net, "ext_grid", 1, 200.0, (30.0, 0.01))
    farm = unit(net, "sgen", 0, 80.0, 0.0)
    pp.create_load(net, 1, 100.0)
    errors = pd.DataFrame({farm: [-8.0, 12.0] * 50})
    pp.runriskprocure(net, errors, errors=True, alpha=0.0, method=method, iterations=300_000)
    # The line leaves room for the farm's dispatch and its 12 MW.
    close = pytest.approx(38.0, abs=0.5 if method == "primal_dual" else 1e-4)
    assert net.res_uncertainty.set_point_mw[0] == close
    assert net.res_sgen.p_mw[farm] - 2.0 == close
    assert net.res_policy.et.tolist() == ["ext_grid"]
    assert ppr.evaluate_policy(net, errors).summary.expected_cost == pytest.approx(net.res_cost)
    with pytest.raises(ppr.InputError, match="errors=True"):
        pp.runrisklmp(net, errors)
