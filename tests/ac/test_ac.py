"""The AC power flow of a plan, against `runpp` with the elements really switched out."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
from grids import empty, every_element, line, unit

import pandapower_risk as ppr
from pandapower_risk.ac.network import AcNetwork
from pandapower_risk.ac.power_flow import power_flow
from pandapower_risk.ac.sensitivities import Sensitivities
from pandapower_risk.grid.extract import convert
from pandapower_risk.replay.stored_plan import nominal_point, stored_outages

OUTAGES = [
    *([key] for key in [("line", 9), ("line", 12), ("trafo", 0), ("trafo3w", 0), ("impedance", 0)]),
    *([key] for key in [("gen", 0), ("sgen", 0), ("load", 1), ("dcline", 0), ("bus", 3), ("bus", 21)]),
    [("line", 2), ("line", 4)],
]
ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "impedance": ("from", "to")}


@cache
def _solved():
    net = every_element()
    net.line["r_ohm_per_km"], net.line["c_nf_per_km"] = net.line.x_ohm_per_km / 5, 300.0
    net.load["q_mvar"], net.sgen["q_mvar"], net.shunt["q_mvar"] = 0.2 * net.load.p_mw, 1.0, -2.0
    net.load.loc[[1, 2], ["const_z_p_percent", "const_i_q_percent"]] = 30.0, 40.0
    net.trafo[["vn_lv_kv", "pfe_kw", "i0_percent"]], net.trafo3w["vn_mv_kv"] = (21.0, 30.0, 0.2), 20.5
    net.gen[["vm_pu", "min_q_mvar", "max_q_mvar", "slack_weight"]] = 1.01, -5.0, 12.0, 0.5
    net.dcline[["loss_percent", "loss_mw"]] = 0.0
    pp.create_xward(net, 12, 1.0, 0.5, 0.5, 0.2, 1.0, 60.0, 1.0)
    pp.create_shunt(net, 21, -3.0)
    net.ext_grid["ramp_mw_per_min"] = 20.0
    outages = [ppr.Contingency(members, one_circuit=True) for members in OUTAGES]
    pp.runrsced(net, 0, contingencies=outages, islanding="balance", overload_penalty=1e3, voll=300)
    return net


@pytest.fixture
def net():
    return copy.deepcopy(_solved())


def switched_out(net, contingency, **options):
    state = copy.deepcopy(net)
    ppr.apply_dispatch(state)
    for move in net.res_recourse[net.res_recourse.contingency == contingency].itertuples():
        if move.et in ("gen", "sgen", "load", "storage", "dcline"):
            table, row = state[move.et], state[move.et].loc[move.element]
            table.loc[move.element, "p_mw"] += move.delta_p_mw / row.get("scaling", 1)
            if move.et == "load" and not row.controllable:
                table.loc[move.element, "q_mvar"] *= table.p_mw[move.element] / row.p_mw
    for et, index in OUTAGES[contingency] if contingency >= 0 else ():
        if et == "line" and state.line.parallel[index] > 1:
            state.line.loc[index, "parallel"] -= 1
        else:
            state[et].loc[index, "in_service"] = False
    pp.runpp(state, numba=False, max_iteration=30, **options)
    return state


def states_of(net, **options):
    conversion = convert(net)
    network, point = AcNetwork(net, conversion, options), nominal_point(net, conversion)
    nominal = power_flow(network, point)
    yield network, conversion, -1, nominal
    for stored in stored_outages(net, conversion, net.res_contingency.index.tolist()):
        state = power_flow(network, stored.after_recourse(point), stored.outage, nominal)
        yield network, conversion, stored.contingency, state


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "voltage_depend_loads": False,
            "enforce_q_lims": True,
            "trafo_loading": "power",
            "trafo_model": "pi",
        },
    ],
    ids=["defaults", "reactive limits"],
)
def test_every_state_is_that_of_runpp(net, options):
    assert (net.res_contingency.shed_mw > 0).any()
    for _, conversion, contingency, ours in states_of(net, numba=False, max_iteration=30, **options):
        theirs, grid = switched_out(net, contingency, **options), conversion.grid
        # runpp leaves out a part that has no ext_grid, where we make another unit the slack.
        buses = theirs.res_bus.dropna(subset="vm_pu")
        voltage = buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))
        np.testing.assert_allclose(ours.voltage[conversion.bus_nodes(buses.index)], voltage, atol=1e-7)
        for (et, index), at in grid.branches.positions.items():
            row = theirs[f"res_{et}"].loc[index]
            if et in ("line", "trafo", "trafo3w") and row.loading_percent > 0:
                assert ours.loading_percent[at].max() == pytest.approx(row.loading_percent, abs=1e-5)
            for side, end in enumerate(ENDS.get(et, ())):
                if row[f"i_{end}_ka"] > 0:
                    power = row[f"p_{end}_mw"] + 1j * row[f"q_{end}_mvar"]
                    assert ours.power_mva[side, at[0]] == pytest.approx(power, abs=1e-5)
                    assert ours.current_ka[side, at[0]] == pytest.approx(row[f"i_{end}_ka"], abs=1e-7)
        assert ours.output[:2] == pytest.approx(theirs.res_ext_grid.p_mw.to_numpy(), abs=1e-5)


def test_the_findings_are_those_of_runpp_on_the_whole_net(net):
    net.bus["min_vm_pu"], net.line["max_loading_percent"], net.ext_grid["max_p_mw"] = 0.995, 40.0, 20.0
    wanted = [0, 1, 4, 5, 9]
    ours = ppr.check_ac(net, wanted, numba=False)
    assert set(ours.kind) == {"loading", "voltage", "slack"}
    whole = ppr.check_ac(net, wanted, numba=False, run_control=True)
    pd.testing.assert_frame_equal(ours, whole, atol=1e-5)
    pd.testing.assert_frame_equal(ours, ppr.check_ac(net, wanted, numba=False, n_jobs=2))


def test_a_nominal_violation_comes_again_only_where_it_is_deepened(net):
    net.line["max_loading_percent"] = 40.0
    once, always = (
        ppr.check_ac(net, repeat_nominal=repeat, numba=False).query("et == 'line'")
        for repeat in (False, True)
    )
    nominal = always.element.map(always.query("contingency == -1").set_index("element").value)
    new = (always.contingency == -1) | ~(always.value <= nominal + 1)
    assert (~new).any() and (always.value > nominal + 1).any()
    np.testing.assert_array_equal(once.value, always.value[new])


def test_a_distributed_slack_is_that_of_runpp():
    net = networks.case9()
    net.gen["slack_weight"] = [2.0, 0.0]
    pp.runrsced(net, contingencies={"line": {"index": [2]}}, overload_penalty=1e3)
    net.gen["max_p_mw"] = net.ext_grid["max_p_mw"] = 11.0
    found = ppr.check_ac(net, distributed_slack=True, repeat_nominal=True, numba=False).query(
        "kind == 'slack'"
    )
    assert net.res_recourse.empty
    ppr.apply_dispatch(net)
    # An ext_grid has no set point, from which to take its share.
    pp.create_gen(net, 0, net.res_ext_grid.p_mw[0], slack=True, slack_weight=1.0)
    net.ext_grid["in_service"] = False
    for contingency in (-1, 0):
        net.line.loc[2, "in_service"] = contingency < 0
        pp.runpp(net, distributed_slack=True, numba=False, lightsim2grid=False)
        assert found.value[found.contingency == contingency].tolist() == pytest.approx(
            net.res_gen.p_mw[[2, 0]]
        )


@pytest.mark.parametrize("limits", [False, True])
def test_lightsim2grid_finds_the_same(limits):
    pytest.importorskip("lightsim2grid")
    net, options = ppr.cases.thirty_bus()
    pp.runrsced(net, **options)
    found = [
        ppr.check_ac(net, [0, 5, 9], lightsim2grid=used, enforce_q_lims=limits, numba=False)
        for used in (True, False)
    ]
    assert len(found[0])
    pd.testing.assert_frame_equal(*found, atol=1e-5)


@pytest.mark.parametrize("et", ["gen", "sgen"])
def test_a_net_with_no_reference_bus_and_one_that_collapses(et):
    net = empty(2)
    line(net, 0, 1, 500, x=200.0), line(net, 0, 1, 500, x=20.0)
    net.line["r_ohm_per_km"] = 2.0
    unit(net, et, 0, 50, 10.0)
    pp.create_load(net, 1, 50)
    pp.runrsced(net)
    found = ppr.check_ac(net)
    assert found[["contingency", "kind"]].to_numpy().tolist() == [
        [-1, "slack"],
        [0, "slack"],
        [1, "not converged"],
    ]
    ppr.apply_dispatch(net)
    pp.runpp(net, numba=False)
    assert (found.et[0], found.value[0]) == (et, pytest.approx(50 + net.res_line.pl_mw.sum()))


@pytest.mark.parametrize(
    ("et", "column", "value", "message"),
    [("line", "r_ohm_per_km", np.nan, "finite resistance"), ("dcline", "vm_from_pu", 1.1, "differs from")],
)
def test_what_only_ac_needs_is_checked(net, et, column, value, message):
    net[et][column] = value
    with pytest.raises(ppr.InputError, match=message):
        ppr.check_ac(net)


def test_sensitivities_are_finite_differences(net):
    step = 1e-3
    for network, conversion, contingency, state in states_of(net, numba=False, max_iteration=30):
        if contingency not in (-1, 1, 9):
            continue
        grid, slopes = conversion.grid, Sensitivities(network, state)
        rated = np.flatnonzero(state.loading_percent > 1e-3)
        end = (np.abs(state.power_mva) * network.limit_per_mva(state)).argmax(axis=0)[rated]
        # A voltage-dependent load would scale the step, so take it at the gens, which stand apart from demand.
        for gen in np.flatnonzero(grid.units.et == "gen"):
            change = step * (np.arange(len(grid.units)) == gen)
            low, high = (
                power_flow(
                    network, replace(state.point, output=state.point.output + move), state.outage, state
                )
                for move in (-change, change)
            )
            node = grid.units.node[gen]
            expected = (high.loading_percent - low.loading_percent)[rated] / 2 / step
            np.testing.assert_allclose(slopes.of_loadings(end, rated).per_mw[:, node], expected, atol=1e-4)
            losses = (high.surplus_mw - low.surplus_mw).sum() / 2 / step + 1
            assert abs(losses) > 1e-3 and slopes.of_losses().per_mw[0, node] == pytest.approx(
                losses, abs=1e-4
            )
