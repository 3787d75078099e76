"""Phase shifters whose angle is a decision."""

import copy

import numpy as np
import pandapower as pp
import pytest
from checks import (
    assert_inputs_unchanged,
    assert_prices_are_sensitivities,
    assert_replay_holds,
    assert_same_objective,
    inputs_of,
    objective,
)
from grids import KV, line, random_grid, random_outages
from independent.security import rsced_objective
from shifter_nets import RANGE, assert_flows_replay, corridor, shifter

import pandapower_risk as ppr

IDEAL = {"tap_changer_type": "Ideal", "tap_neutral": 0, "tap_min": -10, "tap_max": 10, "tap_pos": 1}
# 10 ohm at 110 kV, like the lines.
MW_PER_DEGREE = np.radians(KV**2 / 10)


def with_shifters(seed):
    net, rng = random_grid(seed), np.random.default_rng(seed)
    for _ in range(1 + seed % 2):
        shifter(
            net,
            *rng.choice(net.bus.index, 2, replace=False),
            rng.uniform(20, 50),
            parallel=int(rng.choice([1, 2])),
            shift_degree=rng.uniform(-1, 1),
            min_shift_degree=-rng.uniform(1, 4),
            max_shift_degree=rng.uniform(1, 4),
            shift_degree_per_min=rng.choice([np.nan, 0.1, 1.0]),
        )
    return net


@pytest.mark.parametrize("seed", range(12))
def test_random_grids_equal_a_separate_lp_and_replay(seed):
    net = with_shifters(seed)
    outages, before = random_outages(net, seed), inputs_of(net)
    options = {
        "mode": ("risk", "risk", "corrective", "preventive")[seed % 4],
        "overload_penalty": None if seed == 5 else 500.0,
        "islanding": ("balance", "skip")[seed % 3 == 1],
        "one_circuit": seed % 2 == 1,
        "voll": 300.0,
    }
    alpha, method = (0.0, 0.95, 0.999)[seed % 3], ("cre", "benders", "extensive")[seed // 4]
    listed = [ppr.Contingency(members) for members in outages]
    found = objective(ppr.runrsced, net, alpha, contingencies=listed, method=method, **options)
    assert_same_objective(found, rsced_objective(net, alpha, outages=outages, **options))
    assert_inputs_unchanged(net, before)
    if found is not None:
        assert_flows_replay(net)
        assert set(net.res_settlement.et) <= {"ext_grid", "gen", "sgen", "load", "dcline"}
        if options["mode"] == "risk":
            assert_replay_holds(
                net, outages=net.res_recourse.contingency[net.res_recourse.et == "trafo"].unique()[:3]
            )


@pytest.mark.parametrize(
    "taps",
    [
        {"tap_side": "hv", "tap_step_degree": 0.7},
        {"tap_side": "lv", "tap_step_degree": 0.7, "shift_degree": 0.4},
        {"tap_side": "hv", "tap_step_percent": 1.5},
    ],
)
def test_it_moves_no_further_than_it_must_and_gets_the_nearest_tap(taps):
    net = corridor(**IDEAL, **taps)
    ppr.runrsced(net, contingencies={})
    assert net.res_cost == pytest.approx(1000, rel=1e-12)
    assert net.res_trafo.shift_degree[0] == pytest.approx(-40 / MW_PER_DEGREE)
    applied = assert_flows_replay(net)
    assert applied.trafo.tap_pos[0] == net.res_trafo.tap_pos[0]
    misses = {}
    for step in (-1, 0, 1):
        stepped = copy.deepcopy(applied)
        stepped.trafo["shift_degree"] = net.trafo.shift_degree
        stepped.trafo["tap_pos"] += step
        pp.rundcpp(stepped, numba=False)
        misses[step] = abs(stepped.res_line.p_from_mw[0] - 30)
    assert min(misses, key=misses.get) == 0


def test_the_taps_give_the_range_which_applying_a_plan_leaves_as_it_is():
    net = corridor(**IDEAL, tap_side="hv", tap_step_degree=0.3)
    ppr.runrsced(net, contingencies={})
    ppr.apply_dispatch(net)
    net.line["max_loading_percent"] = 10.0
    ppr.runrsced(net, contingencies={})
    assert net.res_trafo.loc[0, ["shift_degree", "tap_pos"]].tolist() == pytest.approx([-3, -10])
    assert net.res_ext_grid.p_mw[0] == pytest.approx(6 + 3 * MW_PER_DEGREE)
    assert_flows_replay(net)


@pytest.mark.parametrize("mode", ["risk", "corrective"])
@pytest.mark.parametrize("speed", [np.nan, 0.1, np.inf])
def test_after_an_outage_it_moves_within_its_speed_and_only_as_needed(speed, mode):
    net = corridor(**RANGE, shift_degree_per_min=speed, shift_degree=0.1)
    line(net, 0, 1, 40)
    net.line["max_i_ka"] = net.line.max_i_ka.max()
    ppr.runrsced(
        net,
        mode=mode,
        contingencies={"line": {"index": [1]}, "trafo": {"index": [0]}},
        se_factor=1.0,
        ramp_percent_per_min=0.0,
        overload_penalty=1.0 + 50 * (mode == "risk"),
    )
    after = net.res_recourse.query("et == 'trafo'")
    needed = -20 / MW_PER_DEGREE - 0.1
    assert net.res_ext_grid.p_mw[0] == pytest.approx(100)
    assert after.contingency.tolist() == [0] * (speed > 0)
    assert after.delta_shift_degree.sum() == pytest.approx(max(needed, -5 * np.nan_to_num(speed, posinf=9)))
    assert net.res_trafo.shift_degree[0] + after.delta_shift_degree.sum() == pytest.approx(needed + 0.1)
    assert ppr.check_ac(net, 0).query("kind == 'loading' and value > 101").empty
    assert (
        ppr.check_ac(net, 0, run_control=True, numba=False).query("kind == 'loading' and value > 101").empty
    )


def test_an_idle_an_open_and_a_switched_off_shifter_stay_where_they_are():
    net = corridor(**RANGE, shift_degree=0.5, shift_degree_per_min=1.0)
    net.line["max_loading_percent"] = 1000.0
    pp.create_switch(net, 1, shifter(net, 0, 1, 50, shift_degree=2.0, **RANGE), "t", closed=False)
    shifter(net, 0, 1, 50, in_service=False)
    ppr.runrsced(net, 0.0)
    np.testing.assert_allclose(net.res_trafo.shift_degree, [0.5, 2.0, np.nan])
    assert net.res_recourse.empty
    assert_flows_replay(net)


def test_an_angle_limit_holds_between_the_buses_of_a_shifter():
    net = corridor(**RANGE, max_angle_degree=0.5)
    net.trafo["max_loading_percent"] = 60.0
    assert_prices_are_sensitivities(ppr.runrsced, net, contingencies={})
    assert -assert_flows_replay(net).res_bus.va_degree[1] == pytest.approx(0.5)
    assert net.res_trafo.mu_angle[0] == pytest.approx(40 * MW_PER_DEGREE)
    assert net.res_trafo.mu[0] == pytest.approx(40)


@pytest.mark.parametrize(
    ("study", "options"),
    [
        (ppr.runrisklmp, {}),
        (ppr.runriskprocure, {"method": "extensive"}),
        (ppr.runrsced, {"overload_penalty": 500.0}),
    ],
)
def test_with_wind_it_takes_the_best_fixed_angle(study, options):
    net = corridor(**RANGE, shift_degree_per_min=0.0)
    net.trafo["max_loading_percent"] = 50.0
    pp.create_sgen(net, 1, 10.0)
    samples = ppr.synthetic_wind({("sgen", 0): 30.0}, 100, seed=1)
    study(net, samples=samples, **options)
    assert "shifter" not in set(net.res_policy.et)
    for change in (-0.05, 0.0, 0.05):
        held = copy.deepcopy(net)
        held.trafo[["controllable", "shift_degree"]] = False, net.res_trafo.shift_degree[0] + change
        study(held, samples=samples, **options)
        assert held.res_cost >= net.res_cost * (1 - 2e-6)
        assert change or held.res_cost == pytest.approx(net.res_cost, rel=2e-6)
    for state in (net, assert_flows_replay(net)) if study is ppr.runrisklmp else (net,):
        assert state.res_line.p_from_mw[0] <= 30 + 1e-6
    evaluation = ppr.evaluate_policy(net, samples)
    assert evaluation.branches.cvar_mw.max() <= 1e-5
    assert set(evaluation.units.et) == {"ext_grid", "gen"}


def test_a_joint_study_replays_its_recourse_on_its_own_samples():
    net = corridor(**RANGE, shift_degree_per_min=0.1)
    line(net, 0, 1, 30)
    pp.create_sgen(net, 1, 10.0)
    samples = ppr.synthetic_wind({("sgen", 0): 30.0}, 100, seed=1)
    ppr.runrsced(net, 0.5, samples=samples, overload_penalty=500.0, voll=900.0)
    assert (net.res_recourse.et == "trafo").any() and net.res_contingency.overload_mw.max() > 1
    over = (
        ppr.evaluate_policy(net, samples)
        .outage_limits.query("cvar_mw > 0")
        .groupby("contingency")
        .cvar_mw.sum()
    )
    np.testing.assert_allclose(
        over.reindex(net.res_contingency.index, fill_value=0), net.res_contingency.overload_mw, atol=1e-5
    )


def test_the_frontier_and_the_stochastic_method_use_it():
    net = corridor(**RANGE)
    assert ppr.risk_frontier(net, [0.9], contingencies={}).nominal_cost[0] == pytest.approx(1000)
    pp.create_sgen(net, 1, 5.0)
    samples = ppr.synthetic_wind({("sgen", 0): 10.0}, 100, seed=1)
    ppr.runriskprocure(net, samples, method="primal_dual", iterations=20_000)
    assert net.res_trafo.shift_degree[0] < -1


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({}, "row 0 .*min_shift_degree: a controllable trafo needs this"),
        (IDEAL | {"tap_changer_type": "Ratio", "tap_side": "hv", "tap_step_percent": 1.0}, "needs this"),
        (RANGE | {"min_shift_degree": 11.0}, "min_shift_degree: is above"),
        (
            IDEAL | {"tap_side": "hv", "tap_step_degree": 1.0, "min_shift_degree": 11.0},
            "range of the tap changer",
        ),
        (RANGE | {"max_shift_degree": np.inf}, "max_shift_degree: must be a number"),
        (RANGE | {"shift_degree_per_min": -1.0}, "shift_degree_per_min: must be zero or more"),
        (RANGE | {"controllable": "yes"}, "controllable: must be True or False"),
    ],
)
def test_bad_columns_are_named(columns, message):
    with pytest.raises(ppr.InputError, match=message):
        ppr.runrsced(corridor(**columns), contingencies={})


def test_an_angle_outside_its_range_is_warned_of():
    net = corridor(**RANGE, shift_degree=150.0)
    with pytest.warns(ppr.RiskWarning, match=r"trafo 0 \(150\) is outside its range"):
        ppr.runrsced(net, contingencies={})
    assert net.res_cost == pytest.approx(1000, rel=1e-9)


def test_an_angle_limit_that_only_a_turn_can_meet_is_met():
    net = corridor(**RANGE, shift_degree=9.0, max_angle_degree=2.0)
    ppr.runrsced(net, contingencies={})
    assert net.res_cost == pytest.approx(1000, rel=1e-9)
