"""Reserve by risk: recourse and margins that must be bought ahead."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_same_objective, objective
from days import random_day
from grids import add_random_wind, pglib, random_grid, random_outages
from independent.joint import Wind
from independent.schedule import schedule_objective
from independent.security import rsced_objective
from independent.wind import wind_objective

import pandapower_risk as ppr

PRICES = ["up_reserve_eur_per_mw", "down_reserve_eur_per_mw"]
MW = ["reserve_up_mw", "reserve_down_mw"]
TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")


def priced_pglib(case):
    net = pglib(case)
    for et, costs in net.poly_cost.groupby("et"):
        cost = costs.set_index("element").cp1_eur_per_mw
        net[et][PRICES[0]], net[et][PRICES[1]] = 0.1 * cost + 1, 0.05 * cost + 1
    return net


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
    return pd.concat({et: net[f"res_{et}"].join(net[et][PRICES]) for et in TABLES if len(net[et])})


def assert_recourse_is_covered(net):
    """But for a unit that an outage cuts off, which may trip."""
    reserve = bought(net)
    paid = (reserve[MW].to_numpy() * reserve[PRICES].fillna(0).to_numpy()).sum(axis=1)
    np.testing.assert_allclose(reserve.reserve_bought_eur, paid, atol=1e-9)
    assert (reserve[MW].to_numpy()[reserve[PRICES].isna().to_numpy()] == 0).all()
    for move in net.res_recourse.itertuples():
        if move.et in ("ext_grid", "gen", "dcline") or net[move.et].controllable.eq(True)[move.element]:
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
    net = priced_pglib(case)
    for method in ("cre", "extensive") if case == "30_ieee" else ("cre",):
        pp.runrsced(net, alpha, voll=1000, overload_penalty=1e4, method=method)
        assert_same_objective(net.res_cost, cost)


@pytest.mark.parametrize(
    ("seed", "wind"), [*((seed, False) for seed in range(8)), *((seed, True) for seed in range(4))]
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
