"""`ac=True` where `runpp` has rules of its own: capability curves, switches, several slacks and loads that vary."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from ac_checks import assert_holds_in_runpp
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import pandapower_risk as ppr


@pytest.fixture
def ring():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110.0)
    pp.create_lines_from_parameters(
        net, [0, 1, 0], [1, 2, 2], 30, 0.1, 0.4, 10, 0.6, max_loading_percent=100.0
    )
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.02, min_p_mw=-500, max_p_mw=500), "ext_grid", 50)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0, 1.02, min_p_mw=0, max_p_mw=60), "gen", 20)
    pp.create_load(net, 2, 100, 30)
    pp.set_user_pf_options(net, numba=False)
    return net


def solve(net):
    ppr.runrsced(net, contingencies={}, ac=True)
    return net


def with_curve(net, et, p_mw, q_mvar):
    points = {"p_mw": p_mw, "q_min_mvar": -np.array(q_mvar), "q_max_mvar": q_mvar}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    net[et]["id_q_capability_characteristic"] = pd.array([0], dtype="Int64")
    net[et]["curve_style"] = "straightLineYValues"
    create_q_capability_characteristics_object(net)
    net[et]["reactive_capability_curve"] = True
    pp.set_user_pf_options(net, enforce_q_lims=True)
    return net


def with_curved_sgen(net, p_mw=30.0, **columns):
    pp.create_sgen(net, 2, p_mw, 15, **columns)
    net.line.loc[1, "max_i_ka"] = 0.2
    return with_curve(net, "sgen", [0.0, 15.0, 30.0], [20.0, 10.0, 1.0])


@pytest.mark.parametrize(
    "columns", [{}, {"scaling": 0.8}, {"p_mw": 0.0, "controllable": True, "min_p_mw": 0.0, "max_p_mw": 25.0}]
)
def test_an_sgens_curve_is_read_at_its_output(ring, columns):
    state = assert_holds_in_runpp(solve(with_curved_sgen(ring, **columns)))
    assert state.res_line.loading_percent[1] == pytest.approx(99.99, abs=0.01)
    assert ppr.check_ac(ring).empty


@pytest.mark.parametrize("scaling", [1.0, 2.0])
def test_a_gens_curve_is_read_at_its_output(ring, scaling):
    ring.gen["scaling"] = scaling
    state = assert_holds_in_runpp(solve(with_curve(ring, "gen", [0.0, 60.0], [30.0, 1.0])))
    assert (state.res_bus.vm_pu[1] < 1.019) == (scaling == 1)


@pytest.mark.parametrize("et", ["gen", "sgen"])
def test_curves_follow_the_recourse(ring, et):
    if et == "gen":
        with_curve(ring, et, [0.0, 60.0], [10.0, 1.0]).line.loc[1, "max_i_ka"] = 0.25
    else:
        with_curved_sgen(ring, controllable=True, min_p_mw=0.0, max_p_mw=30.0)
        pp.create_poly_cost(ring, 0, et, 200)
    ppr.runrsced(ring, alpha=0.0, overload_penalty=1e3, ac=True)
    assert et in set(ring.res_recourse.et)
    ring.line["max_loading_percent"] = 1.0
    # With run_control, each state is runpp's on the whole net.
    ours, theirs = (ppr.check_ac(ring, repeat_nominal=True, run_control=whole) for whole in (False, True))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-4)


def test_curves_are_read_in_each_step_of_a_schedule(ring):
    profiles = {("sgen", "p_mw"): pd.DataFrame({0: [30.0, 20.0]})}
    ppr.runriskschedule(with_curved_sgen(ring), profiles=profiles, contingencies={}, ac=True)
    for step in (0, 1):
        assert_holds_in_runpp(ppr.step_net(ring, step))


def test_a_curve_that_is_missing_is_named(ring):
    with_curved_sgen(ring).sgen["id_q_capability_characteristic"] = 7
    with pytest.raises(ppr.InputError, match=r"sgen 0: .*id_q_capability_characteristic"):
        solve(ring)


@pytest.mark.parametrize("before", ["nothing", "a DC plan", "a schedule"])
def test_the_impedance_of_a_switch_stays(ring, before):
    ring.line.loc[0, "in_service"], ring.line.loc[1, "max_i_ka"] = False, 0.29
    pp.create_switch(ring, 0, 1, "b", z_ohm=5.0)
    if before == "a DC plan":
        ppr.runrsced(ring, contingencies={})
        with pytest.warns(ppr.RiskWarning, match="z_ohm"):
            ppr.apply_dispatch(ring)
    if before == "a schedule":
        ppr.runriskschedule(ring, time_steps=2, contingencies={}, ac=True)
    else:
        solve(ring)
    ppr.apply_dispatch(ring, 1 if before == "a schedule" else None)
    pp.runpp(ring)
    assert ring.switch.z_ohm[0] == 5.0
    assert ring.res_line.loading_percent[1] == pytest.approx(99.62, abs=0.01)


@pytest.mark.parametrize(
    ("bus", "angles", "cause"),
    [(0, True, "one bus"), (3, True, "one bus"), (2, False, "calculate_voltage_angles"), (2, True, None)],
)
def test_ext_grids_whose_power_runpp_splits_otherwise_are_warned_of(ring, bus, angles, cause):
    pp.create_switch(ring, 0, pp.create_bus(ring, 110.0), "b")
    pp.create_poly_cost(ring, pp.create_ext_grid(ring, bus, 1.02, min_p_mw=0, max_p_mw=5), "ext_grid", 10)
    pp.set_user_pf_options(ring, calculate_voltage_angles=angles)
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        planned = solve(ring).res_ext_grid.p_mw.copy()
    said = [str(one.message) for one in found if "splits" in str(one.message)]
    assert [cause in text and "ext_grid 1" in text for text in said] == [True] * bool(cause)
    ppr.apply_dispatch(ring)
    pp.runpp(ring)
    assert np.allclose(ring.res_ext_grid.p_mw, planned, atol=0.01) == (cause is None)


def test_two_slack_gens_at_one_bus_keep_their_plans(ring):
    ring.ext_grid["in_service"] = False
    for cost in (50, 60):
        pp.create_poly_cost(
            ring, pp.create_gen(ring, 0, 0, 1.02, slack=True, min_p_mw=0, max_p_mw=99), "gen", cost
        )
    with pytest.warns(ppr.RiskWarning, match="gen 2 now has slack=False"):
        assert_holds_in_runpp(solve(ring))


@pytest.mark.parametrize(("share", "alone"), [("z", True), ("z", False), ("i", False)])
def test_a_varying_load_beside_a_gen_at_its_limit_is_named(ring, share, alone):
    ring.load["in_service"] = not alone
    pp.create_load(ring, 1, 80, 30, **{f"const_{share}_p_percent": 100})
    ring.gen[["min_q_mvar", "max_q_mvar"]] = -5.0, 5.0
    assert_holds_in_runpp(solve(ring))
    pp.set_user_pf_options(ring, enforce_q_lims=True)
    # The check gives the slack what runpp does.
    state = copy.deepcopy(ring)
    state.ext_grid["max_p_mw"] = 0.0
    found = ppr.check_ac(state).query("kind == 'slack'")
    ppr.apply_dispatch(state)
    pp.runpp(state)
    assert found.value.item() == pytest.approx(state.res_ext_grid.p_mw[0], abs=1e-5)
    assert abs(state.res_bus.p_mw.sum() + state.res_line.pl_mw.sum()) > 0.1
    with pytest.raises(ppr.NotConvergedError, match="runpp's own tables do not balance at bus 1"):
        solve(ring)


def test_a_varying_load_at_the_slack_is_warned_of(ring):
    pp.create_load(ring, 0, 80, const_z_p_percent=100)
    with pytest.warns(ppr.RiskWarning, match="do not balance at the bus of ext_grid 0"):
        planned = solve(ring).res_ext_grid.p_mw[0]
    ppr.apply_dispatch(ring)
    pp.runpp(ring)
    assert planned == pytest.approx(ring.res_load.p_mw.sum() + ring.res_line.pl_mw.sum() - 60, abs=1e-3)
    assert planned - ring.res_ext_grid.p_mw[0] == pytest.approx(80 * (1.02**2 - 1), abs=1e-3)
