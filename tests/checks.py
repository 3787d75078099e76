"""Assertions that several test files share."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pandapower_risk as ppr


def objective(study, net, *arguments, **options):
    """None where the study proves that there is no solution."""
    try:
        study(net, *arguments, **options)
    except ppr.InfeasibleError:
        return None
    return net.res_cost


def assert_same_objective(found, expected, rel=1e-6):
    assert found == (None if expected is None else pytest.approx(expected, rel=rel))


def assert_prices_are_sensitivities(study, net, *arguments, step=1e-3, slack=1e-3, buses=None, **options):
    """`lam_p` must lie between the one-sided finite differences for firm demand."""
    study(net, *arguments, **options)
    for bus in net.bus.index if buses is None else buses:
        slopes = []
        for change in (-step, step):
            moved = copy.deepcopy(net)
            pp.create_load(moved, bus, change, max_shed_percent=0.0)
            cost = objective(study, moved, *arguments, **options)
            slopes.append(np.inf * change if cost is None else (cost - net.res_cost) / change)
        assert slopes[0] - slack <= net.res_bus.lam_p[bus] <= slopes[1] + slack, (bus, slopes)
    parts = net.res_bus[["lam_energy", "lam_congestion", "lam_security"]].sum(axis=1)
    np.testing.assert_allclose(parts, net.res_bus.lam_p, atol=1e-9)


def inputs_of(net):
    return {
        name: table.copy()
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and not name.startswith(("res_", "_"))
    }


def assert_inputs_unchanged(net, before):
    assert inputs_of(net).keys() == before.keys()
    for name, table in before.items():
        pd.testing.assert_frame_equal(net[name], table, obj=name)


def assert_no_results(net):
    assert not net.OPF_converged
    assert np.isnan(net.res_cost)
    assert not [
        name
        for name, table in net.items()
        if name.startswith("res_") and isinstance(table, pd.DataFrame) and len(table)
    ]


def replay(net, contingency):
    """A DC power flow with the outage's elements really out, and its reported recourse applied.

    Every unit becomes a fixed injection, and every part gets a slack of its own, which must stay idle.
    """
    state, outage = copy.deepcopy(net), net.res_contingency.loc[contingency]
    power = {et: net[f"res_{et}"].p_mw.copy() for et in ("ext_grid", "gen", "sgen", "load", "storage")}
    power["dcline"] = net.res_dcline.p_from_mw.copy()
    if "shift_degree" in net.res_trafo:
        decided = net.res_trafo.shift_degree.dropna()
        state.trafo.loc[decided.index, ["shift_degree", "tap_pos"]] = np.column_stack(
            [decided, decided * np.nan]
        )
    for move in net.res_recourse[net.res_recourse.contingency == contingency].itertuples():
        if move.et == "trafo":
            state.trafo.loc[move.element, "shift_degree"] += move.delta_shift_degree
        else:
            power[move.et][move.element] += move.delta_p_mw
    for et, index in (member.split() for member in outage.members.split(", ")):
        if outage.one_circuit and et in ("line", "trafo") and state[et].parallel[int(index)] > 1:
            state[et].loc[int(index), "parallel"] -= 1
        else:
            state[et].loc[int(index), "in_service"] = False
    buses, drawn = [], []
    for et, values in power.items():
        table = state[et][state[et].in_service]
        if et == "dcline":
            table = table[
                state.bus.in_service[table.from_bus].to_numpy()
                & state.bus.in_service[table.to_bus].to_numpy()
            ]
        for column, sign in (
            {"from_bus": 1, "to_bus": -1}.items()
            if et == "dcline"
            else [("bus", 1 if et in ("load", "storage") else -1)]
        ):
            buses += list(table[column])
            drawn += list(sign * values[table.index])
        state[et] = state[et].iloc[:0]
    pp.create_loads(state, buses, drawn)
    for part in pp.topology.connected_components(pp.topology.create_nxgraph(state)):
        pp.create_ext_grid(state, min(part))
    pp.rundcpp(state)
    return state


def assert_replay_holds(net, se_factor=1.1, outages=None):
    modelled = net.res_contingency.dropna(subset="cost")
    for contingency in modelled.index if outages is None else outages:
        state, overload = replay(net, contingency), 0.0
        np.testing.assert_allclose(state.res_ext_grid.p_mw, 0, atol=1e-5)
        for et, flow in (("line", "p_from_mw"), ("trafo", "p_hv_mw")):
            table, result = state[et], state[f"res_{et}"]
            if len(table):
                limit = table.get("max_loading_percent_nminus1", pd.Series(np.nan, table.index)).astype(float)
                limit = limit.fillna(se_factor * table.max_loading_percent)
                overload += (result[flow].abs() * (1 - limit / result.loading_percent)).clip(lower=0).sum()
                assert not (result.loading_percent > net[f"res_{et}"].worst_loading_percent + 1e-5).any()
        assert overload <= modelled.overload_mw[contingency] + 1e-5
