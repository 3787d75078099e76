"""Nets with losses, and the replay of a plan by `runpp`."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
from grids import pglib_path

import pandapower_risk as ppr

PARTS = ["lam_energy", "lam_congestion", "lam_security", "lam_loss"]


@cache
def _case(name):
    return ppr.read_case(pglib_path(name))


def case(name):
    return copy.deepcopy(_case(name))


def lossy(net):
    net.line["r_ohm_per_km"], net.line["c_nf_per_km"] = net.line.x_ohm_per_km / 5, 100.0
    net.load["q_mvar"] = 0.15 * net.load.p_mw
    return net


def with_shifter(net, start, end):
    columns = {
        "controllable": True,
        "min_shift_degree": -8.0,
        "max_shift_degree": 8.0,
        "shift_degree_per_min": 0.3,
    }
    kv = net.bus.vn_kv[start]
    pp.create_transformer_from_parameters(
        net, start, end, 80, kv, kv, 0.4, 9, 0, 0, max_loading_percent=100, **columns
    )
    return net


def assert_holds_in_runpp(net, percent=0.1):
    state = copy.deepcopy(net)
    ppr.apply_dispatch(state)
    pp.runpp(state, numba=False)
    assert net.res_risk.ac_settled[0]
    for et in ("ext_grid", "gen"):
        np.testing.assert_allclose(
            state[f"res_{et}"].p_mw.fillna(0), net[f"res_{et}"].p_mw, atol=1e-4 * net.load.p_mw.sum()
        )
    for et in ("line", "trafo", "trafo3w"):
        if len(net[et]):
            loading = state[f"res_{et}"].loading_percent
            assert not (loading > net[et].max_loading_percent * (1 + percent / 100)).any()
            np.testing.assert_allclose(
                loading.fillna(0), net[f"res_{et}"].loading_percent.fillna(0), atol=0.02
            )
    np.testing.assert_allclose(state.res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-5)
    np.testing.assert_allclose(net.res_bus[PARTS].sum(axis=1, skipna=False), net.res_bus.lam_p)
    return state


def assert_outages_hold(net):
    """No loading passes its limit by 1 %, but after an outage whose overload the plan reports."""
    found = ppr.check_ac(net, repeat_nominal=True).query("kind == 'loading' and value > 1.01 * limit")
    assert (net.res_contingency.status.reindex(found.contingency) == "overload").all()
    listed = net.res_contingency.dropna(subset="ac_overload_mva")
    assert (listed.ac_overload_mva <= 1.01 * listed.overload_mw + 0.5).all()
