"""Reserve by risk: recourse and margins that must be bought ahead."""

import pandapower as pp
import pytest
from checks import assert_same_objective
from grids import pglib


def priced_pglib(case):
    net = pglib(case)
    for et, costs in net.poly_cost.groupby("et"):
        cost = costs.set_index("element").cp1_eur_per_mw
        net[et]["up_reserve_eur_per_mw"], net[et]["down_reserve_eur_per_mw"] = 0.1 * cost + 1, 0.05 * cost + 1
    return net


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
