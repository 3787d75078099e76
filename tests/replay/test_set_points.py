"""`apply_dispatch` and then `rundcpp` give the study's flows, on any net that it solves."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest
from checks import objective
from grids import KV, add_random_wind, every_element, line, random_grid, unit

import pandapower_risk as ppr

FLOWS = {"line": "p_from_mw", "trafo": "p_hv_mw", "trafo3w": "p_mv_mw", "impedance": "p_from_mw"}
TABLES = ("bus", "line", "trafo", "switch", "ext_grid", "gen", "sgen", "load", "dcline")


def assert_reproduced(net):
    solved = copy.deepcopy(net)
    ppr.apply_dispatch(net)
    once = copy.deepcopy(net)
    ppr.apply_dispatch(net)
    assert all(net[et].equals(once[et]) for et in TABLES)
    pp.rundcpp(net)
    for et, column in (FLOWS | {"gen": "p_mw", "sgen": "p_mw"}).items():
        np.testing.assert_allclose(
            net[f"res_{et}"][column].fillna(0), solved[f"res_{et}"][column], atol=1e-5, err_msg=et
        )


def complicate(net, rng):
    """Add what a power flow reads otherwise than a study. All of it is synthetic."""

    def bus():
        return int(rng.choice(main))

    def happens():
        return rng.random() < 0.5

    main = net.bus.index.copy()
    net.gen["slack"] = rng.random(len(net.gen)) < 0.5
    net.ext_grid["va_degree"] = rng.choice([0.0, 12.0])
    net.ext_grid["in_service"] = rng.random() < 0.7
    if happens():
        unit(net, "ext_grid", bus(), 60, 25.0, va_degree=-5.0)
    for et in ("gen", "sgen", "load"):
        net[et]["scaling"] = rng.choice([1.0, 1.0, 0.5, 0.0], len(net[et]))
    pp.create_gen(net, bus(), 4.0, scaling=0.5, controllable=False)
    pp.create_sgen(net, bus(), 30.0, min_p_mw=0.0, max_p_mw=6.0, scaling=0.8, controllable=False)
    pp.create_load(net, bus(), np.nan, np.nan, in_service=False, controllable=False)
    if happens():
        pp.create_switch(net, main[0], main[2], "b", z_ohm=15.0)
    near, far, dead = pp.create_buses(net, 3, KV, in_service=[True, True, False])
    line(net, near, far, 50)
    pp.create_load(net, far, 8.0, controllable=False)
    source = rng.choice(["gen", "sgen", "ext_grid", "none"])
    if source != "none":
        unit(net, str(source), near, 30, float(rng.choice([5.0, 60.0])))
    ends = [bus(), near][:: rng.choice([1, -1])]
    losses = rng.choice([0.0, 3.0]), rng.choice([0.0, 0.4])
    link = pp.create_dcline(net, *ends, 1.0 if ends[1] == near else -1.0, *losses, 1, 1, max_p_mw=20.0)
    if happens():
        net.dcline.loc[link, "min_p_mw"] = -20.0
    if happens():
        pp.create_dcline(net, bus(), dead, 3.0, 1.0, 0.2, 1, 1, max_p_mw=5.0)


def scramble_types(net, rng):
    for et in ("gen", "sgen", "load"):
        net[et]["p_mw"] = net[et].p_mw.round()
    kinds = {
        "in_service closed slack controllable": [int, float, object, "boolean"],
        "p_mw": ["Int64", "Float64", object, np.float32],
        "bus from_bus to_bus hv_bus element": [np.int32, float, "Int64", object],
        "scaling max_p_mw x_ohm_per_km max_loading_percent vm_pu va_degree vn_kv loss_mw": [
            "Float64",
            object,
        ],
    }
    for et in TABLES:
        for columns, choices in kinds.items():
            for column in net[et].columns.intersection(columns.split()):
                if rng.random() < 0.6:
                    net[et][column] = net[et][column].astype(choices[rng.integers(len(choices))])
        net[et] = net[et].iloc[rng.permutation(len(net[et]))].copy()
        net[et].index = net[et].index.astype([np.int64, np.uint32, "Int64", object][rng.integers(4)])


def odd_net(seed):
    net, rng = random_grid(seed), np.random.default_rng(seed)
    net.line["max_i_ka"] *= 2
    study, options = pp.runrsced, {"overload_penalty": 1e3, "voll": 500}
    if seed % 4 == 3:
        study, options = pp.runrisklmp, {"samples": add_random_wind(net, seed) / 20}
    complicate(net, rng)
    scramble_types(net, rng)
    return net, study, options


@pytest.mark.parametrize("seed", range(8))
def test_random_nets_with_odd_types_and_indices(seed):
    net, study, options = odd_net(seed)
    study(net, **options)
    cost = net.res_cost
    assert "not converged" not in set(ppr.check_ac(net).kind)
    assert_reproduced(net)
    assert objective(study, net, **options) == pytest.approx(cost, rel=1e-5)


def test_every_element_type():
    net = every_element()
    pp.runrsced(net, overload_penalty=1e3)
    assert_reproduced(net)


def test_a_second_slack_keeps_its_dispatch():
    net = networks.case9()
    net.gen.loc[0, "slack"] = True
    pp.runrsced(net, contingencies={})
    with pytest.warns(ppr.RiskWarning, match="gen 0 now has slack=False"):
        assert_reproduced(net)
    assert net.res_gen.p_mw[0] == pytest.approx(134.38, abs=0.01)


def test_a_loss_that_the_user_sets_afterwards_stands():
    net, edited = every_element(), every_element()
    pp.runrsced(net, contingencies={})
    with pytest.warns(ppr.RiskWarning, match="given_loss_mw keeps your value"):
        ppr.apply_dispatch(net)
    net.dcline["loss_mw"] = edited.dcline["loss_mw"] = 2.0
    assert objective(pp.runrsced, net, contingencies={}) == objective(pp.runrsced, edited, contingencies={})
