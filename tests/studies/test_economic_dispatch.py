"""With no outages, `runrsced` is `rundcopp`."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pypower.api
import pytest
from grids import empty, every_element, line, pglib, random_grid, unit

import pandapower_risk as ppr
from pandapower_risk.lp.model import Lp


def solve_both(net):
    theirs = copy.deepcopy(net)
    pp.rundcopp(theirs, OPF_VIOLATION=1e-9, PDIPM_GRADTOL=1e-9, PDIPM_COMPTOL=1e-9, PDIPM_COSTTOL=1e-10)
    pp.runrsced(net, contingencies={})
    return theirs


def assert_columns_agree(ours, theirs, columns, atol=2e-3):
    for table, names in columns.items():
        for name in names.split():
            np.testing.assert_allclose(
                ours[table][name].astype(float),
                theirs[table][name].astype(float),
                atol=atol,
                err_msg=f"{table}.{name}",
            )


FLOWS = {
    "res_line": "p_from_mw p_to_mw",
    "res_trafo": "p_hv_mw p_lv_mw",
    "res_gen": "p_mw",
    "res_ext_grid": "p_mw",
}


@pytest.mark.parametrize(
    "case",
    [
        "case5",
        "case9",
        "case14",
        "case24_ieee_rts",
        "case30",
        "case39",
        "case57",
        "case118",
        "case300",
        "GBreducednetwork",
        "iceland",
    ],
)
def test_example_nets(case):
    net = getattr(networks, case)()
    theirs = solve_both(net)
    assert net.res_cost == pytest.approx(theirs.res_cost, rel=1e-6)
    assert_columns_agree(net, theirs, {"res_bus": "lam_p"})
    # These two have linear costs with ties, so their dispatch is not unique.
    if case not in ("GBreducednetwork", "iceland"):
        assert_columns_agree(net, theirs, FLOWS | {"res_bus": "va_degree p_mw"})


def test_every_element_type():
    net = every_element()
    theirs = solve_both(net)
    assert net.res_cost == pytest.approx(theirs.res_cost, rel=1e-6)
    assert net.res_line.mu.max() > 1
    # Older releases of pandapower write a price of zero at a dead bus.
    theirs.res_bus.loc[43, "lam_p"] = np.nan
    columns = {f"res_{et}": "p_mw" for et in ("sgen", "load", "storage", "ward", "shunt", "motor")}
    columns |= {"res_bus": "lam_p va_degree", "res_trafo3w": "p_hv_mw p_mv_mw p_lv_mw loading_percent"}
    columns |= {"res_impedance": "p_from_mw", "res_dcline": "p_from_mw p_to_mw pl_mw"}
    assert_columns_agree(net, theirs, FLOWS | columns)
    assert_columns_agree(net, theirs, {"res_line": "loading_percent i_ka", "res_trafo": "loading_percent"})


def test_every_column_of_branches_and_switches():
    net = every_element()
    net.trafo["vn_lv_kv"], net.trafo3w["vn_lv_kv"] = 21.0, 10.5
    pp.create_switches(net, [3, 40, 7], [0, 0, 9], ["t", "t", "l"], in_ka=0.8)
    net.line = net.line[net.bus.in_service[net.line.to_bus].to_numpy()]
    theirs = solve_both(net)
    tables = (f"res_{et}" for et in ("line", "trafo", "trafo3w", "impedance", "switch"))
    assert_columns_agree(net, theirs, {name: " ".join(theirs[name].columns) for name in tables})


def test_an_xward_draws_its_load():
    net = random_grid(1)
    pp.runrsced(net, contingencies={})
    with_xward, bus = copy.deepcopy(net), net.bus.index[0]
    pp.create_xward(with_xward, bus, 2.0, 0.0, 1.0, 0.0, 1.0, 5.0, 1.0)
    pp.create_load(net, bus, 3.0, max_shed_percent=0.0)
    for each in (net, with_xward):
        pp.runrsced(each, overload_penalty=1e3)
    assert with_xward.res_cost == pytest.approx(net.res_cost)


@pytest.mark.parametrize(
    "case",
    [
        "case6ww",
        "case9",
        "case14",
        "case24_ieee_rts",
        "case30",
        "case30pwl",
        "case39",
        "case57",
        "case118",
        "case300",
    ],
)
def test_pypower_cases(case):
    ppc = getattr(pypower.api, case)()
    net = ppr.read_case(ppc)
    theirs = pypower.api.rundcopf(ppc, pypower.api.ppoption(VERBOSE=0, OUT_ALL=0))
    pp.runrsced(net, contingencies={})
    assert theirs["success"]
    assert net.res_cost == pytest.approx(theirs["f"], rel=1e-6)
    np.testing.assert_allclose(net.res_bus.lam_p, theirs["bus"][:, 13], atol=2e-3)


@pytest.mark.parametrize("case", ["2383wp_k", "500_goc", "1888_rte"])
def test_nets_where_rundcopp_fails(case):
    net = pglib(case, linear=False)
    pp.runrsced(net, contingencies={})
    assert net.res_risk.gap[0] <= 1e-6
    assert net.res_bus.p_mw.sum() == pytest.approx(0, abs=1e-4)
    assert net.res_line.loading_percent.max() <= 100 + 1e-6


def test_case1354pegase_gets_a_diagnosis_that_mends_it():
    net = networks.case1354pegase()
    with pytest.raises(ppr.InfeasibleError, match="normal limits") as caught:
        pp.runrsced(net, contingencies={})
    for found in caught.value.violations:
        net[found["et"]].loc[found["element"], "max_loading_percent"] = np.nan
    pp.runrsced(net, contingencies={})
    assert net.res_risk.gap[0] <= 1e-6


def two_units(limit=100.0, **line_options):
    net = empty(2)
    line(net, 0, 1, limit, **line_options)
    unit(net, "ext_grid", 0, 100, 10.0)
    unit(net, "gen", 1, 100, 30.0)
    pp.create_load(net, 1, 50)
    return net


def cost_of(net, **options):
    pp.runrsced(net, **options)
    return net.res_cost


def test_out_of_service_controllable_gen_beside_a_fixed_one():
    net = two_units()
    unit(net, "gen", 1, 100, 1.0, in_service=False)
    pp.create_gen(net, 1, 20.0, controllable=False)
    assert cost_of(net) == pytest.approx(300)
    assert net.res_gen.p_mw.tolist() == pytest.approx([0, 0, 20])


def test_bus_out_of_service():
    net = two_units()
    dead = pp.create_bus(net, 110, in_service=False)
    line(net, 1, dead, 100)
    unit(net, "gen", dead, 100, 1.0)
    pp.create_load(net, dead, 7)
    assert cost_of(net) == pytest.approx(500)
    assert np.isnan(net.res_bus.lam_p[dead])
    assert net.res_load.p_mw.tolist() == [50, 0]


def test_controllable_load_with_a_quadratic_cost():
    net = two_units()
    load = unit(net, "load", 0, 40, (-20.0, 0.25))
    assert cost_of(net) == pytest.approx(10 * 70 - 20 * 20 + 0.25 * 400)
    assert net.res_load.p_mw[load] == pytest.approx(20, abs=1e-4)


def test_piecewise_cost_of_a_load_mixed_with_a_quadratic():
    net = two_units()
    net.poly_cost.loc[0, "cp2_eur_per_mw2"] = 0.01
    load = unit(net, "load", 0, 40, [[0, 15, -25.0], [15, 40, -5.0]])
    assert cost_of(net) == pytest.approx(10 * 65 + 0.01 * 65**2 - 25 * 15)
    assert net.res_load.p_mw[load] == pytest.approx(15)


@pytest.mark.parametrize("remove", ["column", "nan", "zero rating"])
def test_no_branch_limits(remove):
    net = two_units(
        limit=0.0 if remove == "zero rating" else 10.0,
        max_loading_percent=100 if remove == "zero rating" else np.nan,
    )
    if remove == "column":
        net.line = net.line.drop(columns="max_loading_percent", errors="ignore")
    with pytest.warns(ppr.RiskWarning, match="No branch has a limit"):
        assert cost_of(net, contingencies={}) == pytest.approx(500)


def test_phase_shifter():
    net = two_units(limit=20.0)
    pp.create_transformer_from_parameters(
        net, 0, 1, 60, 110, 110, 0, 5, 0, 0, shift_degree=1.0, max_loading_percent=100
    )
    theirs = solve_both(net)
    assert 0 < net.res_gen.p_mw[0] < 50
    assert_columns_agree(net, theirs, FLOWS | {"res_bus": "lam_p va_degree"})


@pytest.mark.parametrize("direction", [1, -1])
def test_dcline_in_res_bus(direction):
    net = two_units(limit=20.0)
    pp.create_dcline(net, *[0, 1][::direction], direction, 10.0, 1.0, 1.0, 1.0, max_p_mw=12.0)
    assert cost_of(net) == pytest.approx(10 * 32 + 30 * 20)
    assert net.res_bus.p_mw.tolist() == pytest.approx([-20, 20])
    assert net.res_dcline.pl_mw[0] == pytest.approx(2)


def test_all_costs_zero():
    net = two_units()
    line(net, 0, 1, 100)
    net.poly_cost["cp1_eur_per_mw"] = 0.0
    assert cost_of(net) == 0
    assert net.res_risk.gap[0] == 0
    assert net.res_recourse.empty


def test_one_bus():
    net = empty(1)
    unit(net, "ext_grid", 0, 100, 10.0)
    pp.create_load(net, 0, 40)
    assert cost_of(net) == pytest.approx(400)
    assert net.res_bus.lam_p[0] == pytest.approx(10)


def test_radial_grid():
    net = two_units()
    with pytest.warns(ppr.RiskWarning, match="1 of 1 outages split the grid") as caught:
        assert cost_of(net) == pytest.approx(500)
    assert len(caught) == 1
    assert net.res_contingency.status.tolist() == ["skipped"]


def test_no_reference_bus():
    net = two_units(limit=20.0)
    net.ext_grid["in_service"] = False
    unit(net, "gen", 0, 100, 12.0)
    assert cost_of(net) == pytest.approx(12 * 20 + 30 * 30)


def test_units_without_limits():
    net = two_units(limit=20.0)
    net.ext_grid = net.ext_grid.drop(columns=["min_p_mw", "max_p_mw"])
    net.gen["max_p_mw"] = 1e9
    assert cost_of(net) == pytest.approx(10 * 20 + 30 * 30)
    unit(net, "ext_grid", 0, np.nan, 10.0, np.nan)
    assert cost_of(net) == pytest.approx(10 * 20 + 30 * 30)
    assert net.res_ext_grid.p_mw.abs().sum() == pytest.approx(20)
    unit(net, "ext_grid", 0, np.nan, 15.0, np.nan)
    with pytest.raises(ppr.InputError, match=r"no minimum: ext_grid \d"):
        pp.runrsced(net)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("case", ["30_ieee", "118_ieee"])
def test_a_net_in_kw_or_gw(case, scale):
    net, options = pglib(case), {"voll": 1000, "overload_penalty": 1e4}
    cost, prices = cost_of(net, **options), net.res_bus.lam_p
    for et in ("ext_grid", "gen", "sgen", "load", "shunt"):
        net[et][net[et].columns.intersection(["p_mw", "min_p_mw", "max_p_mw"])] *= scale
    net.line["max_i_ka"] *= scale
    net.line["x_ohm_per_km"] /= scale
    net.trafo["sn_mva"] *= scale
    net.impedance["sn_mva"] *= scale
    assert cost_of(net, **options) == pytest.approx(cost * scale, rel=1e-6)
    # One bus of the 118 lies between two equal limits, and has no unique price.
    assert (~np.isclose(net.res_bus.lam_p, prices, rtol=1e-5)).sum() <= (case == "118_ieee")


@pytest.mark.parametrize("case", ["case30", "case39", "case118"])
def test_quadratic_costs_take_few_solves(case, monkeypatch):
    """Tangents alone take a dozen or more. Newton's guess puts them where the optimum is."""
    net, solves, solve = getattr(networks, case)(), [], Lp.solve
    monkeypatch.setattr(Lp, "solve", lambda lp: solves.append(lp) or solve(lp))
    pp.runrsced(net, contingencies={})
    cost, prices = net.res_cost, net.res_bus.lam_p.to_numpy()
    pp.rundcopp(net)
    assert len(solves) <= 4
    assert cost == pytest.approx(net.res_cost, rel=1e-8)
    assert prices == pytest.approx(net.res_bus.lam_p.to_numpy(), abs=1e-3)
