"""Before recourse, a part that an outage leaves with no unit draws nothing through the rest of the grid."""

import numpy as np
import pandapower as pp
import pytest
from checks import assert_prices_are_sensitivities, assert_same_objective, objective
from grids import empty, line, unit
from independent.security import rsced_objective


def spur(seed):
    """Synthetic: a triangle whose limits after outages bind, and two buses behind one line."""
    rng, net = np.random.default_rng(seed), empty(5)
    for start, end in ((0, 1), (1, 2), (2, 0), (2, 3), (3, 4)):
        line(net, start, end, 150, rng.uniform(5, 20))
    net.line["max_loading_percent_nminus1"] = net.line["max_loading_percent_drastic"] = rng.uniform(4, 16, 5)
    unit(net, "ext_grid", 0, 150, 10.0, ramp_mw_per_min=30.0)
    unit(net, "gen", 1, 150, 30.0, ramp_mw_per_min=30.0)
    unit(net, "load", 4, 20, -40.0, ramp_mw_per_min=30.0)
    pp.create_loads(net, [1, 2, 3], rng.uniform(15, 40, 3))
    return net


@pytest.mark.parametrize("mode", ["preventive", "risk"])
@pytest.mark.parametrize("seed", range(3))
def test_the_flows_before_recourse_leave_its_load_out(seed, mode):
    net, options = (
        spur(seed),
        {"mode": mode, "islanding": "balance", "overload_penalty": 200.0, "voll": 100.0},
    )
    expected = rsced_objective(net, outages=[[("line", 3)]], **options)
    options["contingencies"] = {"line": {"index": [3]}}
    for method in ("cre", "extensive"):
        assert_same_objective(objective(pp.runrsced, net, method=method, **options), expected)
    if mode == "preventive":
        assert_prices_are_sensitivities(pp.runrsced, net, buses=[2, 3], **options)
