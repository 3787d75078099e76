"""Reserve by risk: recourse and margins that must be bought ahead."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_prices_are_sensitivities, assert_replay_holds, assert_same_objective, objective
from days import random_day
from grids import add_random_wind, empty, line, pglib, random_grid, random_outages, unit, with_reserve_prices
from independent.joint import Wind
from independent.schedule import schedule_objective
from independent.security import rsced_objective
from independent.wind import wind_objective

import pandapower_risk as ppr

PRICES = ["up_reserve_eur_per_mw", "down_reserve_eur_per_mw"]
MW = ["reserve_up_mw", "reserve_down_mw"]
TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")


def with_random_prices(net, seed):
    """Most units get one, some get zero, and some none."""
    rng = np.random.default_rng([seed, 20])
    for et in TABLES:
        for column in PRICES:
            prices = rng.uniform(0.1, 6, len(net[et]))
            net[et][column] = prices * rng.choice([1, 0, np.nan], len(prices), p=[0.75, 0.1, 0.15])
    return net


def random_study(seed, wind=False, quadratic=False):
    """The net, the arguments of `runrsced`, and those of the independent LP."""
    rng, net = np.random.default_rng([seed, 21]), random_grid(seed, quadratic)
    outages = random_outages(net, seed)
    options = {
        "alpha": float(rng.choice([0, 0.5, 0.95, 0.999])),
        "mode": str(rng.choice(["risk"] * 6 + ["corrective", "preventive"])),
        "overload_penalty": [None, 300.0, 1e4, 1e4][rng.integers(4)],
        "voll": 500.0,
        "probability": float(rng.choice([0.002, 0.02])),
        "islanding": str(rng.choice(["skip", "balance"])),
        "ramp_percent_per_min": float(rng.choice([4, 20])),
    }
    ours, theirs = {}, {}
    if wind:
        samples = add_random_wind(net, seed, count=12)
        samples = (samples - 0.7 * samples.mean()) * 0.5
        policy = str(rng.choice(["nodal", "participation"]))
        ours = {"samples": samples, "beta": 0.6, "gamma": float(rng.choice([0.6, 0.9])), "policy": policy}
        theirs = {"wind": Wind(samples, 0.6, ours["gamma"], policy == "participation")}
    if wind or options["mode"] != "risk" or not options["overload_penalty"]:
        outages = [outages[at] for at in np.flatnonzero(rng.random(len(outages)) < 0.5)]
    ours["contingencies"] = [ppr.Contingency(elements, str(at)) for at, elements in enumerate(outages)]
    return with_random_prices(net, seed), options | ours, options | theirs | {"outages": outages}


def bought(net):
    """By (et, element), with the prices."""
    return pd.concat(
        {et: net[f"res_{et}"].join(net[et].reindex(columns=PRICES)) for et in TABLES if len(net[et])}
    )


def assert_recourse_is_covered(net):
    """But for a unit that an outage cuts off, which may trip."""
    reserve = bought(net)
    paid = (reserve[MW].to_numpy() * reserve[PRICES].fillna(0).to_numpy()).sum(axis=1)
    np.testing.assert_allclose(reserve.reserve_bought_eur, paid, atol=1e-9)
    assert (reserve[MW].to_numpy()[reserve[PRICES].isna().to_numpy()] == 0).all()
    for move in net.res_recourse.itertuples():
        if move.et in ("ext_grid", "gen", "dcline") or net[move.et].loc[move.element].get("controllable") in (
            True,
        ):
            more = move.delta_p_mw * (-1 if move.et in ("load", "storage") else 1)
            own = reserve.loc[move.et, move.element]
            assert np.isnan(own[PRICES[int(more < 0)]]) or abs(more) <= own[MW[int(more < 0)]] + 1e-6


@pytest.mark.parametrize(
    ("case", "alpha", "cost"),
    [
        ("30_ieee", 0, 8289.479344),
        ("30_ieee", 0.95, 13008.207206),
        ("57_ieee", 0, 35578.923601),
        ("57_ieee", 0.95, 37176.761167),
        ("118_ieee", 0, 94368.846978),
        ("118_ieee", 0.95, 97157.969309),
    ],
)
def test_reference_values(case, alpha, cost):
    net = with_reserve_prices(pglib(case))
    for method in ("cre", "extensive") if case == "30_ieee" else ("cre",):
        pp.runrsced(net, alpha, voll=1000, overload_penalty=1e4, method=method)
        assert_same_objective(net.res_cost, cost)


@pytest.mark.parametrize(
    ("seed", "wind"), [*((seed, False) for seed in range(8)), *((seed, True) for seed in (1, 2, 4))]
)
def test_random_nets_equal_an_independent_lp(seed, wind):
    net, ours, theirs = random_study(seed, wind)
    expected = rsced_objective(net, **theirs)
    for method in ("extensive", "benders", "cre"):
        assert_same_objective(objective(pp.runrsced, net, method=method, **ours), expected)
        if expected is not None:
            assert net.res_risk.lower_bound[0] == pytest.approx(expected, rel=2e-6)


def random_wind_study(seed):
    rng, net = np.random.default_rng([seed, 22]), random_grid(seed)
    samples = add_random_wind(net, seed, count=20)
    options = {
        "beta": 0.6,
        "gamma": float(rng.choice([0.6, 0.9])),
        "policy": ("nodal", "participation")[seed % 3 == 2],
    }
    if seed % 2:
        return pp.runriskprocure, with_random_prices(net, seed), samples, options | {"alpha": 0.8}
    return pp.runrisklmp, with_random_prices(net, seed), samples, options


@pytest.mark.parametrize("seed", range(6))
def test_the_wind_studies_equal_an_independent_lp(seed):
    study, net, samples, options = random_wind_study(seed)
    expected = wind_objective(net, samples, **options)
    for method in ("extensive", "cuts"):
        assert_same_objective(objective(study, net, samples, method=method, **options), expected)


def random_priced_day(seed, features):
    net, options = random_day(
        seed, **{name: name in features for name in ("commitment", "storage", "outages", "wind")}
    )
    steps = options["profiles"]["load", "p_mw"].index
    prices = np.random.default_rng(seed).uniform(0.1, 6, (len(steps), 2))
    options["profiles"]["gen", PRICES[0]] = pd.DataFrame(prices, steps, [4, 2])
    return with_random_prices(net, seed), options


@pytest.mark.parametrize(
    ("seed", "features"),
    [(0, "commitment storage outages"), (3, "commitment outages wind"), (8, "commitment wind")],
)
def test_schedules_equal_an_independent_milp(seed, features):
    net, options = random_priced_day(seed, features)
    ppr.runriskschedule(net, tol=1e-6, **options)
    optimum = schedule_objective(net, **options)
    assert net.res_cost == pytest.approx(optimum, rel=2e-6)
    assert net.res_risk.lower_bound[0] <= optimum + 1e-7 * abs(optimum)


def two_units(**prices):
    """A cheap unit may be lost with probability 0.01. Its 40 MW are then shed, or made up by a dear one."""
    net = empty(2)
    line(net, 0, 1, 500.0)
    unit(net, "ext_grid", 0, 100.0, 30.0, ramp_mw_per_min=20.0, **prices)
    unit(net, "gen", 1, 40.0, 10.0)
    pp.create_load(net, 1, 60.0)
    return net, {"contingencies": {"gen": {"index": [0]}}, "probability": 0.01, "voll": 100.0}


@pytest.mark.parametrize(("price", "mw"), [(0.0, 40), (0.6, 40), (0.8, 0), (np.nan, 0)])
def test_reserve_is_bought_where_it_costs_less_than_the_risk(price, mw):
    """A MW saves 100 - 30 with probability 0.01."""
    net, options = two_units(up_reserve_eur_per_mw=price, down_reserve_eur_per_mw=1.0)
    pp.runrsced(net, 0.0, **options)
    paid, shed = mw * np.nan_to_num(price), 40 * (price == 0.8)
    assert net.res_ext_grid.loc[0, [*MW, "reserve_bought_eur"]].tolist() == pytest.approx([mw, 0, paid])
    assert net.res_cost == pytest.approx(1000 + paid + 0.01 * (800 + 70 * shed))
    assert net.res_risk.loc[0, ["nominal_cost", "plain_cost"]].tolist() == pytest.approx([1000 + paid, 1000])
    assert net.res_contingency.shed_mw[0] == pytest.approx(shed)
    settled = net.res_settlement.set_index("et").reserve_eur
    assert settled[["ext_grid", "gen", "load"]].tolist() == pytest.approx([paid, 0, -paid])
    assert ("40.00 MW up" if mw else "No reserve is worth its price") in ppr.summary(net)


def test_a_net_with_no_prices_has_no_such_results():
    net, options = two_units()
    pp.runrsced(net, **options)
    assert not {*MW, "reserve_bought_eur"} & {*net.res_ext_grid, *net.res_risk}
    assert "Bought" not in ppr.summary(net)


@pytest.mark.parametrize("seed", [1, 4, 9])
def test_the_recourse_holds_in_a_power_flow_and_within_what_was_bought(seed):
    net, options, _ = random_study(seed)
    pp.runrsced(net, **options | {"islanding": "skip", "contingencies": options["contingencies"][:-1]})
    assert net.res_risk.reserve_bought_eur[0] > 0
    assert_recourse_is_covered(net)
    assert_replay_holds(net, outages=net.res_recourse.contingency.unique()[:4])


@pytest.mark.parametrize(("seed", "wind"), [(1, False), (18, False), (2, True)])
def test_prices_lie_between_finite_differences(seed, wind):
    net, options, _ = random_study(seed, wind)
    assert_prices_are_sensitivities(pp.runrsced, net, buses=net.bus.index[:2], tol=1e-10, **options)
    assert net.res_risk.reserve_bought_eur[0] > 0


def test_quadratic_costs_and_workers():
    net, options, _ = random_study(4, quadratic=True)
    expected = objective(pp.runrsced, net, method="extensive", **options)
    assert net.res_risk.reserve_bought_eur[0] > 0
    assert_same_objective(objective(pp.runrsced, net, n_jobs=2, **options), expected, 2e-6)


def test_the_frontier_agrees_with_single_solves():
    net, options = two_units(up_reserve_eur_per_mw=7.0)
    table = ppr.risk_frontier(net, **options)
    # The dispatch stays the same while 0.7 / (1 - alpha) passes the price.
    assert table.alpha_to[0] == pytest.approx(0.9)
    assert table.nominal_cost[:2].tolist() == pytest.approx([1000, 1280])
    for row in table.itertuples():
        pp.runrsced(net, row.alpha_from, **options)
        assert net.res_cost == pytest.approx(row.cvar_from)


def test_among_equal_worst_cases_the_least_expected_cost_wins():
    net = with_reserve_prices(pglib("57_ieee"))
    found = []
    for method in ("cre", "extensive"):
        pp.runrsced(net, 0.9999, voll=1000, overload_penalty=1e4, method=method)
        found.append([net.res_cost, net.res_contingency.cost.clip(lower=net.res_risk.nominal_cost[0]).mean()])
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def five_buses():
    net, options = ppr.cases.five_bus_wind(60)
    for et in ("gen", "ext_grid"):
        net[et][PRICES[0]], net[et][PRICES[1]] = 2.0 + net[et].index, 1.0
    return net, options["samples"]


def test_margins_are_paid_once_and_leave_no_lost_opportunity():
    net, samples = five_buses()
    pp.runrisklmp(net, samples, gamma=0.9, settlement="locational")
    settled = net.res_settlement.set_index(["et", "element"])
    assert net.res_risk.revenue_adequate[0]
    assert settled.lost_opportunity_eur.max() < 1e-3
    assert (settled.reserve_eur["load"].abs() < 1e-9).all()
    shares = net.res_policy.pivot_table("share", "source", ["et", "element"], fill_value=0.0)
    moves = (samples.mean() - samples).to_numpy() @ shares
    np.testing.assert_allclose(
        bought(net).reserve_up_mw[moves.columns], np.sort(moves, axis=0)[-6:].mean(axis=0), atol=1e-6
    )

    found = ppr.evaluate_policy(net, samples)
    assert found.summary.expected_cost == pytest.approx(net.res_risk.expected_cost[0])
    own = bought(net).loc[moves.columns]
    beyond = (moves > own.reserve_up_mw + 1e-6) | (-moves > own.reserve_down_mw + 1e-6)
    often = found.units.set_index(["et", "element"]).beyond_reserve_probability
    np.testing.assert_allclose(often[moves.columns], beyond.mean())
    assert often.max() > 0


@pytest.mark.parametrize("curve", [0.0, 0.1])
def test_a_uniform_settlement_counts_the_price_of_margins_in_the_lost_opportunity(curve):
    """With one farm, a unit's best reply at each output is no share, or the largest that fits."""
    net, samples = five_buses()
    samples, net.poly_cost["cp2_eur_per_mw2"] = samples.iloc[:, :1], curve
    # Shares then pay gen 2 so little that, with a curved cost, its best ones do not fill its range.
    net.gen.loc[[0, 1], PRICES[0]] += 4
    net.ext_grid[PRICES[1]] += 4
    pp.runrisklmp(net, samples, gamma=0.9)
    errors, worth = np.sort((samples - samples.mean()).iloc[:, 0]), net.res_uncertainty.lam_reserve[0]
    up, down = -errors[:6].mean(), errors[-6:].mean()
    costs = net.poly_cost.set_index(["et", "element"]).cp1_eur_per_mw
    for row in net.res_settlement[net.res_settlement.et.isin(["gen", "ext_grid"])].itertuples():
        own, result = net[row.et].loc[row.element], bought(net).loc[row.et, row.element]
        fuel = np.poly1d([curve, costs[row.et, row.element], 0])
        output = own.max_p_mw * np.append(np.linspace(0, 1, 2001), down / (up + down))
        share = np.minimum((own.max_p_mw - output) / up, output / down)
        gain = max(worth - own[PRICES[0]] * up - own[PRICES[1]] * down, 0)
        best = (net.res_bus.lam_p[own.bus] * output - fuel(output) + share * gain).max()
        earned = row.total_eur - fuel(result.p_mw) - result.reserve_bought_eur
        assert row.lost_opportunity_eur == pytest.approx(best - earned, abs=1e-2)
    assert net.res_settlement.lost_opportunity_eur.max() > 1


def test_a_schedule_reports_each_step(tmp_path):
    net, options = two_units()
    profiles = {("ext_grid", PRICES[0]): pd.DataFrame({0: [0.6, 0.8, 0.1]})}
    ppr.runriskschedule(net, profiles, alpha=0.0, step_hours=0.5, window=2, **options)
    assert ppr.schedule_table(net, "reserve_up_mw", "ext_grid")[0].tolist() == pytest.approx([40, 0, 40])
    assert net.res_risk.reserve_bought_eur[0] == pytest.approx(14)
    settled = net.res_settlement.set_index("et").loc["ext_grid"]
    assert (settled.reserve_eur, settled.cost_eur) == pytest.approx((14, 1.5 * 600 + 14))
    assert "at most 40.00 MW up and 0.00 MW down, for 14.00" in ppr.summary(net)
    step = ppr.step_net(pp.from_json_string(pp.to_json(net)), 0)
    assert (step.res_ext_grid.reserve_up_mw[0], step.res_risk.reserve_bought_eur[0]) == pytest.approx(
        (40, 24)
    )
    for solved in (net, step):
        ppr.write_report(solved, tmp_path / "page.html")
        assert "<h2>Reserve by risk</h2>" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_with_the_ac_correction_the_recourse_stays_within_what_was_bought():
    net = with_reserve_prices(pglib("57_ieee"))
    outages = {"line": {"index": net.line.index[:10]}, "gen": {"index": net.gen.index}}
    pp.runrsced(net, voll=1000, overload_penalty=1e4, contingencies=outages, ac=True)
    assert net.res_risk.ac_settled[0]
    assert net.res_risk.reserve_up_mw[0] > 0
    assert_recourse_is_covered(net)
    fuel = sum(
        row.cp1_eur_per_mw * net[f"res_{row.et}"].p_mw[row.element] for row in net.poly_cost.itertuples()
    )
    assert net.res_risk.nominal_cost[0] == pytest.approx(fuel + net.res_risk.reserve_bought_eur[0])


def test_the_reference_methods_that_cannot_buy_refuse():
    net, samples = five_buses()
    with pytest.raises(ppr.InputError, match=r"'cre_classic' cannot buy reserve.*ext_grid 0"):
        pp.runrsced(net, method="cre_classic")
    with pytest.raises(ppr.InputError, match="'primal_dual' cannot buy reserve"):
        pp.runriskprocure(net, samples, method="primal_dual")


@pytest.mark.parametrize("value", [-1.0, np.inf, "dear"])
def test_a_bad_price_is_refused(value):
    net, options = two_units()
    net.gen[PRICES[1]] = value
    with pytest.raises(ppr.InputError, match=f"gen.*{PRICES[1]}"):
        pp.runrsced(net, **options)


@pytest.mark.parametrize(
    ("et", "column", "warning"),
    [
        ("load", PRICES[0], "load 0: up_reserve_eur_per_mw is ignored, since .* controllable"),
        ("gen", "up_reserve_eur_per_mwh", "Did you mean 'up_reserve_eur_per_mw'"),
        ("gen", "reserve_down_eur_per_mw", "Did you mean 'down_reserve_eur_per_mw'"),
    ],
)
def test_a_price_that_is_ignored_is_warned_of(et, column, warning):
    net, options = two_units()
    net[et][column] = 1.0
    with pytest.warns(ppr.RiskWarning, match=warning):
        pp.runrsced(net, **options)
