"""Reserve products against an independent MILP, finite differences, PYPOWER and the reference values."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pypower.api
import pytest
import scipy.io
from checks import (
    assert_inputs_unchanged,
    assert_no_results,
    assert_prices_are_sensitivities,
    assert_same_objective,
    inputs_of,
    objective,
)
from days import random_day
from grids import empty, line, pglib, unit
from independent.schedule import schedule_objective
from matpower_cases import m_file
from pandapower.toolbox import merge_nets
from pandapower_risk_flowgates import create_flowgate
from pypower.t.t_case30_userfcns import t_case30_userfcns
from pypower.toggle_reserves import toggle_reserves

import pandapower_risk as ppr
from pandapower_risk import cli


def with_products(case, seed):
    """Synthetic: nested and overlapping zones, both directions, stepped bids, and profiles of both tables."""
    (net, options), rng = case, np.random.default_rng([seed, 7])
    steps = options["profiles"]["load", "p_mw"].index
    units = [(et, int(at)) for et in ("ext_grid", "gen") for at in net[et].index]
    for et in ("sgen", "load", "storage"):
        units += [(et, int(at)) for at, flag in net[et].get("controllable", {}).items() if flag == 1]

    def sometimes(chance, low, high):
        return rng.uniform(low, high) if rng.random() < chance else None

    for product, direction in (("fast", "up"), ("slow", "up"), ("back", "down")):
        for key in [*units, units[1]]:
            ppr.create_reserve_offer(net, product, *key, sometimes(0.8, 0, 9) or 0, sometimes(0.5, 2, 12))
        for size in (len(units), 4, 3)[: rng.integers(1, 4)]:
            zone = None if size == len(units) else [units[at] for at in rng.permutation(len(units))[:size]]
            ppr.create_reserve(
                net, product, rng.uniform(1, 2 * size), direction=direction, units=zone,
                minutes=sometimes(0.5, 3, 12), shortage_eur_per_mw=sometimes(0.3 if zone is None else 0.8, 3, 40),
            )  # fmt: skip
    options["profiles"] |= {
        ("reserve", "p_mw"): pd.DataFrame({0: rng.uniform(0, 14, len(steps)) * (steps != 1)}, steps),
        ("reserve", "in_service"): pd.DataFrame({1: rng.random(len(steps)) < 0.7}, steps),
        ("reserve_offer", "cost_eur_per_mw"): pd.DataFrame({1: rng.uniform(0, 9, len(steps))}, steps),
        ("reserve_offer", "max_p_mw"): pd.DataFrame({0: rng.uniform(0, 9, len(steps))}, steps),
    }
    return case


def random_period(seed, wind):
    """The first step of such a day, with the arguments of `runrsced`."""
    net, options = with_products(random_day(seed, commitment=False, storage=False, wind=wind), seed)
    for (et, column), table in options.pop("profiles").items():
        net[et].loc[table.columns, column] = table.iloc[0].astype(net[et][column].dtype)
    net.gen["initial_p_mw"] = np.nan
    del options["step_hours"], options["reserve_mw"]
    if wind and options["samples"].index.nlevels > 1:
        options["samples"] = options["samples"].loc[0]
    return net, options


@pytest.mark.parametrize("seed", range(6))
def test_a_period_costs_what_an_independent_lp_does(seed):
    net, options = random_period(seed, wind=seed % 2 == 1)
    method = ("cre", "benders", "extensive")[seed % 3]
    found = objective(pp.runrsced, net, **options, method=method, errors=True)
    assert_same_objective(found, schedule_objective(net, **options), rel=3e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_schedule_costs_what_an_independent_milp_does(seed):
    net, options = with_products(random_day(seed, outages=seed == 0, wind=seed == 1), seed)
    options["time_steps"] = range(3)
    options["reserve_mw"] = options["reserve_mw"][:3] if seed % 2 else None
    found = objective(pp.runriskschedule, net, **options, tol=1e-6)
    assert_same_objective(found, schedule_objective(net, **options), rel=3e-6)
    if found is not None:
        held = net.res_schedule_reserve_offer.merge(net.res_schedule, on=["step", "et", "element"])
        assert (held.p_mw_x[~held.on] < 1e-7).all()
        assert net.res_settlement.spinning_eur.sum() == pytest.approx(0, abs=1e-6)


def test_prices_lie_between_finite_differences():
    net, options = random_period(4, wind=False)
    assert_prices_are_sensitivities(pp.runrsced, net, buses=net.bus.index[:1], **options)
    assert net.res_reserve.price_eur_per_mw.max() > 0
    for index, price in net.res_reserve.price_eur_per_mw.items():
        slopes = []
        for change in (-1e-3, 1e-3):
            moved = copy.deepcopy(net)
            moved.reserve.loc[index, "p_mw"] += change
            slopes.append((objective(pp.runrsced, moved, **options, tol=1e-10) - net.res_cost) / change)
        assert slopes[0] - 1e-3 <= price <= slopes[1] + 1e-3


@pytest.mark.parametrize(
    ("name", "cost"), [("30_ieee", 13036.692646), ("57_ieee", 37178.365624), ("118_ieee", 97419.609119)]
)
def test_reference_values(name, cost):
    net = pglib(name)
    ppr.create_reserve(net, "spinning", 0.1 * net.load.p_mw.sum())
    for row in net.poly_cost.itertuples():
        limits = net[row.et].loc[row.element]
        most = (limits.max_p_mw - limits.min_p_mw) / 5
        ppr.create_reserve_offer(
            net, "spinning", row.et, int(row.element), 0.1 * row.cp1_eur_per_mw + 1, most
        )
    pp.runrsced(net, voll=1000, overload_penalty=1e4)
    assert net.res_cost == pytest.approx(cost, rel=1e-9)


@pytest.mark.parametrize("kind", ["dict", "toggled", "mat", "m"])
def test_pypowers_zonal_example(kind, tmp_path):
    case = t_case30_userfcns()
    del case["if"]
    reserves = case["reserves"]
    if kind == "mat":
        # One zone, which the costs follow in skipping a unit, and a ramp in place of quantities.
        reserves = {
            "zones": np.array([[1.0, 1, 1, 1, 0, 1]]),
            "req": np.array([70.0]),
            "cost": np.arange(1.0, 6),
        }
        case["reserves"], case["gen"][0, 17] = reserves, 12.0
    source = toggle_reserves(copy.deepcopy(case), "on") if kind == "toggled" else case
    if kind == "mat":
        scipy.io.savemat(source := tmp_path / "case.mat", {"mpc": case})
        # PYPOWER cannot take a single zone.
        reserves["zones"], reserves["req"] = reserves["zones"].repeat(2, axis=0), np.array([70.0, 0.0])
    elif kind == "m":
        rows = {
            key: ";".join(" ".join(map(str, row)) for row in np.c_[value]) for key, value in reserves.items()
        }
        text = m_file(case) + "".join(f"mpc.reserves.{key} = [{value}];\n" for key, value in rows.items())
        (source := tmp_path / "case.m").write_text(text)
    net = ppr.read_case(source)
    pp.runrsced(net, contingencies={})
    solved = pypower.api.rundcopf(toggle_reserves(case, "on"), pypower.api.ppoption(VERBOSE=0, OUT_ALL=0))
    offered = reserves["zones"].any(axis=0)
    assert net.res_cost == pytest.approx(solved["f"], rel=1e-7)
    np.testing.assert_allclose(net.res_reserve_offer.p_mw, solved["reserves"]["R"][offered], atol=1e-3)
    np.testing.assert_allclose(
        net.res_reserve_offer.price_eur_per_mw, solved["reserves"]["prc"][offered], atol=1e-4
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"req": np.array([60.0, -1])}, r"reserves.req, row 2 \(-1\)"),
        ({"cost": np.ones(4)}, "reserves.cost has 4 entries"),
        ({"zones": np.ones((2, 5))}, "reserves.zones must hold"),
        ({"zones": np.array([[1.0] * 6, [0.0] * 6])}, "row 2: 20 MW are required of a zone with no unit"),
        ({"cost": None}, "reserves lacks cost"),
    ],
)
def test_a_cases_faulty_reserves_are_named(change, message):
    case = t_case30_userfcns()
    with pytest.raises(ppr.InputError, match=message):
        ppr.read_case(case | {"reserves": case["reserves"] | change})


@pytest.fixture
def net():
    """The cheap unit gives up 10 MW to hold reserve, so each is worth the offer's 2 and the 20 that energy loses."""
    net = empty(2)
    line(net, 0, 1, 200)
    line(net, 0, 1, 200)
    unit(net, "gen", 0, 100, 10.0, name="Coal")
    unit(net, "ext_grid", 1, 80, 30.0)
    pp.create_load(net, 1, 120)
    ppr.create_reserve(net, "spinning", 25, name="North")
    ppr.create_reserve_offer(net, "spinning", "gen", 0, 2.0)
    ppr.create_reserve_offer(net, "spinning", "ext_grid", 0, 1.0, 15)
    return net


COST = 90 * 10 + 30 * 30 + 10 * 2 + 15 * 1
SHIFTS = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -5, "tap_max": 5, "tap_step_degree": 1}


def test_the_settlement_pays_the_holdings_and_demand_bears_it(net):
    before = inputs_of(net)
    pp.runrsced(net)
    assert_inputs_unchanged(net, before)
    assert (net.res_cost, net.res_risk.part_cost[0]) == pytest.approx([COST, 35])
    assert net.res_reserve.loc[0, ["p_mw", "shortage_mw", "price_eur_per_mw"]].tolist() == pytest.approx(
        [25, 0, 22]
    )
    assert net.res_settlement.set_index("et").spinning_eur.to_dict() == pytest.approx(
        {"gen": 220, "ext_grid": 330, "load": -550}
    )
    assert net.res_risk.merchandising_surplus[0] == pytest.approx(0, abs=1e-6)
    assert ppr.risk_frontier(net).cvar_to.iloc[-1] == pytest.approx(COST)


@pytest.mark.parametrize("ac", [False, True])
@pytest.mark.parametrize("study", ["runrsced", "runriskprocure", "runrisklmp", "runriskschedule"])
def test_every_study_holds_it(net, study, ac):
    net.line["r_ohm_per_km"] = 1.0
    pp.create_sgen(net, 1, 10)
    samples = pd.DataFrame({0: [-1.0, 1.0] * 10})
    getattr(pp, study)(net, samples=samples, errors=True, ac=ac)
    step = {"step": 0} if study == "runriskschedule" else {}
    one = ppr.step_net(net, 0) if step else net
    assert one.res_reserve_offer.p_mw.tolist() == pytest.approx([10, 15])
    assert one.res_gen.p_mw[0] == pytest.approx(90, abs=1e-3)
    assert one.res_reserve.price_eur_per_mw[0] == pytest.approx(22, abs=0.5)
    assert ppr.evaluate_policy(net, samples, **step).summary.expected_cost == pytest.approx(
        one.res_risk.nominal_cost[0]
    )
    assert "North (spinning, up): " in ppr.summary(net)


@pytest.mark.parametrize("steps", [{}, {"profiles": {"reserve.p_mw": pd.DataFrame({0: [45.0]})}}])
def test_a_unit_with_no_bid_holds_reserve_where_it_stands(net, steps):
    """At 70 of its 100 MW. In 10 minutes it ramps 2 % of those 100 a minute."""
    net.gen["p_mw"], net.reserve["p_mw"], net.reserve["shortage_eur_per_mw"] = 70.0, 45.0, 99.0
    for column in ("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"):
        net.poly_cost[column] = np.where(net.poly_cost.et == "gen", np.nan, 5.0)
    ppr.create_reserve(net, "back", 90, direction="down", minutes=10, shortage_eur_per_mw=1)
    ppr.create_reserve_offer(net, "back", "gen", 0)
    pp.create_transformer_from_parameters(
        net, 0, 1, 100, *net.bus.vn_kv, 0, 10, 0, 0, controllable=True, tap_changer_type="Ideal", **SHIFTS
    )
    pp.runriskredispatch(net, contingencies={}, **steps)
    one = ppr.step_net(net, 0) if steps else net
    assert one.res_reserve_offer.p_mw.tolist() == pytest.approx([30, 15, 20])
    assert (one.res_gen.p_mw[0], net.res_cost) == pytest.approx((70, 30 * 2 + 15 + 70))


@pytest.mark.parametrize("direction", ["up", "down"])
def test_a_unit_with_no_limits_holds_any_amount(net, direction):
    net.ext_grid[["min_p_mw", "max_p_mw"]] = np.nan
    ppr.create_reserve(net, "vast", 1e5, direction=direction, shortage_eur_per_mw=9)
    ppr.create_reserve_offer(net, "vast", "ext_grid", 0)
    pp.runrsced(net)
    assert (net.res_reserve.p_mw[1], net.res_cost) == pytest.approx((1e5, COST))


def test_methods_that_cannot_take_it_say_so(net):
    with pytest.raises(ppr.InputError, match="'cre_classic' cannot take reserve"):
        pp.runrsced(net, method="cre_classic")
    pp.create_sgen(net, 1, 10)
    with pytest.raises(ppr.InputError, match="'primal_dual' cannot take reserve"):
        pp.runriskprocure(net, pd.DataFrame({0: [9.0, 11.0]}), method="primal_dual")


def test_reserve_mw_is_one_free_upward_product():
    net, options = ppr.cases.five_bus_day()
    options |= {"time_steps": range(6, 10), "contingencies": {}, "tol": 1e-7, "reserve_mw": 150.0}
    short = copy.deepcopy(net)
    pp.runriskschedule(short, **options)
    ppr.create_reserve(net, "spinning", options.pop("reserve_mw"))
    for et in ("ext_grid", "gen"):
        for index, most in net[et].reindex(columns=["max_reserve_mw"]).max_reserve_mw.items():
            ppr.create_reserve_offer(net, "spinning", et, index, max_p_mw=most)
    pp.runriskschedule(net, **options)
    assert net.res_cost == pytest.approx(short.res_cost)
    np.testing.assert_allclose(
        net.res_schedule_reserve.price_eur_per_mw, short.res_schedule_risk.lam_spinning, atol=1e-6
    )


def test_rolling_windows_profiles_by_name_and_a_step_that_is_applied(net):
    net.reserve["shortage_eur_per_mw"] = 50.0
    profiles = {
        "reserve.p_mw": pd.DataFrame({"North": [25.0, 0.0, 40.0, 25.0]}),
        "gen.in_service": pd.DataFrame({0: [True, True, True, False]}),
        "load.p_mw": pd.DataFrame({0: [120.0, 120.0, 120.0, 50.0]}),
    }
    pp.runriskschedule(net, profiles, step_hours=0.5, window=2, overlap=1)
    found = net.res_schedule_reserve
    assert found.shortage_mw.tolist() == pytest.approx([0, 0, 0, 10])
    assert found.price_eur_per_mw.tolist() == pytest.approx([22, 0, 22, 50])
    assert net.res_cost == pytest.approx((COST + 1600 + COST + 15 * 22 + 1500 + 15 + 500) / 2)
    coal = net.res_settlement.query("et == 'gen'").iloc[0]
    assert [coal.spinning_eur, coal.cost_eur] == pytest.approx([35 * 22 / 2, (2650 + 35 * 2) / 2])
    assert "10.00 MW SHORT" in ppr.summary(net)
    ppr.apply_dispatch(net, step=2)
    assert net.reserve.p_mw[0] == 40
    del net["reserve"]
    with pytest.raises(ppr.InputError, match="changed since the study"):
        ppr.step_net(net, 0)


@pytest.mark.parametrize("form", ["json", "excel"])
def test_a_saved_net_keeps_its_rules_and_results(net, form, tmp_path):
    ppr.create_reserve(net, "spinning", 12, units=[("gen", 0)], minutes=10)
    pp.runrsced(net)
    getattr(pp, f"to_{form}")(net, path := str(tmp_path / f"net.{form.replace('excel', 'xlsx')}"))
    loaded = getattr(pp, f"from_{form}")(path)
    assert ppr.summary(loaded).sections == ppr.summary(net).sections
    pp.runrsced(loaded)
    assert loaded.res_cost == pytest.approx(COST + 2 * 21)


def test_the_command_solves_and_reports_it(net, tmp_path, capsys):
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "reserve.p_mw.csv").write_text("step,North\n0,25\n1,30\n")
    files = [
        "--profiles",
        tmp_path / "reserve.p_mw.csv",
        "--tables",
        tmp_path / "out",
        "--report",
        tmp_path / "page.html",
    ]
    assert cli.main(["riskschedule", *map(str, [tmp_path / "net.json", *files])]) == 0
    assert "up to 30.00 MW held at up to 22.00" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out" / "res_schedule_reserve.csv").p_mw.tolist() == pytest.approx([25, 30])
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<h2>Reserve</h2>" in page and "<h2>Reserve offer</h2>" in page


def renumber(net):
    unit(net, "gen", 0, 5, 99.0)
    pp.toolbox.reindex_elements(net, "gen", [1, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda net: ppr.create_reserve_offer(net, "spinning", "gen", 7, max_p_mw=12),
            "reserve_offer, row 2, column element: 12 MW .* gen 7, which is no",
        ),
        (
            lambda net: ppr.create_reserve_offer(net, "spinning", "load", 0),
            "row 2, .* load 0, which is not controllable",
        ),
        (
            lambda net: ppr.create_reserve(net, "spining", 8),
            "reserve, row 1: 8 MW of 'spining' .* no offers.* Did you mean 'spinning'",
        ),
        (
            lambda net: ppr.create_reserve(net, "spinning", 8, units=[("load", 0)]),
            "row 1: 8 MW .* no offers of it among its units",
        ),
        (
            lambda net: ppr.create_reserve(net, "spinning", 8, units=[("gen", 4)]),
            "row 1 of 8 MW, column units: .* no unit gen 4",
        ),
        (
            lambda net: ppr.create_reserve(net, "spinning", 8, direction="down"),
            r"row 1 \(down\), column direction: an earlier row",
        ),
        (lambda net: net.reserve.__setitem__("p_mw", np.nan), r"reserve, row 0 \(nan\), column p_mw"),
        (lambda net: net.reserve.__setitem__("minutes", "ten"), r"row 0 \(ten\), column minutes"),
        (lambda net: net.reserve.__setitem__("units", "north"), "column units: must list units"),
        (
            lambda net: net.reserve_offer.__setitem__("cost_eur_per_mw", -1.0),
            "rows 0 .* column cost_eur_per_mw",
        ),
        (lambda net: net.__setitem__("reserve", 50.0), "net.reserve must be a DataFrame"),
        (renumber, "row 0, .* net.gen was renumbered"),
    ],
)
def test_bad_input_names_its_row(net, change, message):
    change(net)
    with pytest.raises(ppr.InputError, match=message):
        pp.runrsced(net)
    assert_no_results(net)


@pytest.mark.parametrize(
    "wrong",
    [
        {"p_mw": -1},
        {"direction": "Up"},
        {"units": []},
        {"units": [0, 1]},
        {"minutes": "5"},
        {"product": None},
    ],
)
def test_a_bad_argument_adds_no_row(net, wrong):
    with pytest.raises(ppr.InputError, match=next(iter(wrong))):
        ppr.create_reserve(net, **{"product": "spinning", "p_mw": 5.0} | wrong)
    assert len(net.reserve) == 1


def test_offers_and_gates_that_a_merge_leaves_on_the_other_net_are_warned_of(net):
    create_flowgate(net, "tie", {("line", 0): 1}, max_p_mw=500)
    merged = merge_nets(net, copy.deepcopy(net), validate=False, net2_reindex_log_level=None)
    with pytest.warns(ppr.RiskWarning) as caught:
        pp.runrsced(merged, contingencies={})
    told = " ".join(str(one.message) for one in caught)
    assert "row 0, 2: several rows of net.gen" in told and "rows [0, 1]: several rows of net.line" in told


def test_what_would_have_no_effect_is_warned_of(net):
    ppr.create_reserve_offer(net, "spining", "gen", 0)
    ppr.create_reserve(net, "regulation", 4, shortage_eur_per_mw=100)
    ppr.create_reserve_offer(net, "spinning", "gen", pp.create_gen(net, 0, 0, max_p_mw=9, controllable=False))
    with pytest.warns(ppr.RiskWarning) as caught:
        pp.runrsced(net)
    told = " ".join(str(one.message) for one in caught)
    assert "'spining', which nothing requires" in told and "4 MW of 'regulation' are required" in told
    assert "row 3: nothing can be held, since the gen is not controllable" in told
    assert net.res_cost == pytest.approx(COST + 400)


@pytest.mark.parametrize("study", ["runrsced", "runrisklmp", "runriskschedule"])
def test_a_requirement_that_cannot_be_met_is_named_with_its_shortage(net, study):
    net.reserve["p_mw"] = 67.0
    pp.create_sgen(net, 1, 0)
    options = {"samples": pd.DataFrame({0: [-0.1, 0.1]}), "errors": True} if study == "runrisklmp" else {}
    with pytest.raises(
        ppr.InfeasibleError, match=r"reserve 0 \(North\), 67 MW of 'spinning', is 7 MW short"
    ) as caught:
        getattr(pp, study)(net, **options)
    assert [(one["et"], one["element"], round(one["excess_mw"], 6)) for one in caught.value.violations] == [
        ("reserve", 0, 7)
    ]


def test_rts_gmlc_has_seven_products(rts_folder):
    net, options = ppr.read_rts_gmlc_days(rts_folder, "2020-01-01", reserve_products=True)
    rules = net.reserve.set_index("product")
    assert "reserve_mw" not in options
    assert rules.minutes.to_dict() == {
        **dict.fromkeys(["Spin_Up_R1", "Spin_Up_R2", "Spin_Up_R3"], 10),
        **{"Flex_Up": 20, "Flex_Down": 20, "Reg_Up": 5, "Reg_Down": 5},
    }
    assert rules.index[rules.direction == "down"].tolist() == ["Flex_Down", "Reg_Down"]
    needed = options["profiles"]["reserve", "p_mw"].set_axis(rules.index, axis=1)
    assert needed.iloc[0].tolist() == pytest.approx([29.551, 33.08, 37.489, 73, 61, 55, 54])
    assert needed.Reg_Up.iloc[[1, 23]].tolist() == [50, 65]
    offers = net.reserve_offer.query("product == 'Spin_Up_R2'")
    names = [net[et].name[index] for et, index in zip(offers.et, offers.element)]
    assert {name[0] for name in names} == {"2"} and not any(
        "HYDRO" in name or "RTPV" in name for name in names
    )
