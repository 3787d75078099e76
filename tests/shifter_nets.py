"""Nets with phase shifters, and the replay of their angles."""

import copy

import numpy as np
import pandapower as pp
from grids import KV, empty, line, unit

import pandapower_risk as ppr

RANGE = {"min_shift_degree": -10.0, "max_shift_degree": 10.0}


def shifter(net, start, end, limit_mw, **more):
    more = {"max_loading_percent": limit_mw, "controllable": True} | more
    return pp.create_transformer_from_parameters(net, start, end, 100, KV, KV, 0, 1e5 / KV**2, 0, 0, **more)


def corridor(**more):
    """Cheap power reaches a load of 100 MW by a line for 30 MW, and beside it by a shifter of equal reactance."""
    net = empty(2)
    line(net, 0, 1, 30)
    shifter(net, 0, 1, 100, **more)
    unit(net, "ext_grid", 0, 200, 10.0)
    unit(net, "gen", 1, 200, 50.0)
    pp.create_load(net, 1, 100)
    return net


def assert_flows_replay(net):
    applied = copy.deepcopy(net)
    ppr.apply_dispatch(applied)
    pp.rundcpp(applied, numba=False)
    np.testing.assert_allclose(applied.res_line.p_from_mw, net.res_line.p_from_mw, atol=1e-6)
    np.testing.assert_allclose(applied.res_trafo.p_hv_mw, net.res_trafo.p_hv_mw, atol=1e-6)
    np.testing.assert_allclose(applied.res_bus.va_degree, net.res_bus.va_degree, atol=1e-6)
    return applied
