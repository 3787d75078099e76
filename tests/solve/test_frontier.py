import numpy as np
import pandapower as pp
import pytest
from grids import pglib, random_grid

import pandapower_risk as ppr


def assert_single_solves_agree(net, table, options, every=1):
    assert (table.alpha_from.iloc[0], table.alpha_to.iloc[-1]) == (0, 1)
    np.testing.assert_array_equal(table.alpha_from[1:], table.alpha_to[:-1])
    np.testing.assert_allclose(table.cvar_from[1:], table.cvar_to[:-1], rtol=1e-6)
    for row in table[::every].itertuples():
        pp.runrsced(net, (row.alpha_from + row.alpha_to) / 2, **options)
        risk = net.res_risk.iloc[0]
        assert (risk.nominal_cost, risk.expected_cost) == pytest.approx(
            (row.nominal_cost, row.expected_cost), rel=1e-5
        )
        pp.runrsced(net, row.alpha_from, **options)
        assert net.res_cost == pytest.approx(row.cvar_from, rel=2e-6)


def test_two_buses_have_one_breakpoint():
    net, options = ppr.cases.two_bus()
    table = ppr.risk_frontier(net, **options)
    assert table.alpha_to.tolist() == pytest.approx([0.71, 1], abs=1e-9)
    assert table.nominal_cost.tolist() == pytest.approx([21.25, 22.75])
    assert table.largest_shed_mw.tolist() == pytest.approx([1.5, 0])
    assert "res_risk" not in net


def test_thirty_buses():
    net, options = ppr.cases.thirty_bus()
    table = ppr.risk_frontier(net, **options)
    assert table.expected_shed_mw.is_monotonic_decreasing
    assert len(table) > 5
    assert_single_solves_agree(net, table, options)


@pytest.mark.parametrize(("case", "every"), [("30_ieee", 1), ("118_ieee", 9)])
def test_pglib(case, every):
    net, options = pglib(case), {"voll": 1000, "overload_penalty": 1e4}
    assert_single_solves_agree(net, ppr.risk_frontier(net, **options), options, every)


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 8])
def test_random_grids(seed):
    net, options = random_grid(seed), {"voll": 500, "overload_penalty": 1e3, "probability": 0.01}
    assert_single_solves_agree(net, ppr.risk_frontier(net, **options), options)


def test_given_levels_keep_their_order():
    net, options = ppr.cases.two_bus()
    table = ppr.risk_frontier(net, [0.9, 0, 0.1], **options)
    assert table.alpha_from.tolist() == table.alpha_to.tolist() == [0.9, 0, 0.1]
    assert table.cvar_from.tolist() == pytest.approx([22.85, 21.685, 21.744444])


def test_no_outages_make_one_interval():
    table = ppr.risk_frontier(ppr.cases.two_bus().net, contingencies={})
    assert table[["alpha_from", "alpha_to", "nominal_cost"]].to_numpy().ravel() == pytest.approx([0, 1, 20])


def test_quadratic_costs_are_optimal_to_tol():
    net, options = random_grid(2, quadratic=True), {"voll": 500, "overload_penalty": 1e3, "tol": 1e-4}
    for row in ppr.risk_frontier(net, **options).itertuples():
        pp.runrsced(net, row.alpha_from, **options)
        assert net.res_cost == pytest.approx(row.cvar_from, rel=2e-4)
