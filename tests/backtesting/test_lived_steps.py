"""Backtests worked by hand, and random ones checked against a power flow and the units' own limits."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, inputs_of
from grids import empty, line, unit

import pandapower_risk as ppr

VOLL = 1000.0
WIND, LOAD = ("sgen", "max_p_mw"), ("load", "p_mw")


def steps(*values, element=0):
    return pd.DataFrame({element: values})


def plant(most=100.0, least=0.0, cost=20.0):
    """A unit and a farm at bus 0, and a load of 100 MW at bus 1."""
    net = empty(2)
    line(net, 0, 1, 500.0)
    unit(net, "ext_grid", 0, most, cost, least)
    unit(net, "sgen", 0, 200.0, 0.0)
    pp.create_load(net, 1, 100.0)
    return net


def committable(net, most=60.0, cost=50.0, least=20.0, **columns):
    index = unit(net, "gen", 1, most, cost, least)
    for column, value in ({"committable": True, "initial_hours": -10.0} | columns).items():
        net.gen.loc[index, column] = float(value)


def battery(net, soc_percent=0.0, **more):
    limits = {"min_p_mw": -30.0, "max_p_mw": 30.0, "controllable": True}
    pp.create_storage(net, 1, 0.0, 30.0, soc_percent=soc_percent, **limits)
    net["storage"] = net.storage.assign(**more)


def live(net, forecast, actual, **options):
    return ppr.backtest(net, forecast, actual, **{"voll": VOLL, "contingencies": [], "tol": 1e-6} | options)


def of(found, et, column="p_mw"):
    return found.units[found.units.et == et][column].tolist()


def assert_steps(found, **columns):
    for name, values in columns.items():
        np.testing.assert_allclose(found.steps[name], values, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("hours", [1.0, 0.25])
def test_a_lull_sheds_and_a_surplus_is_curtailed(hours):
    net = plant(most=70.0, least=30.0)
    before = inputs_of(net)
    found = live(net, {WIND: steps(50, 50, 50)}, {WIND: steps(50, 10, 120)}, step_hours=hours)
    costs = hours * np.array([1000, 1400 + 20 * VOLL, 600])
    assert_steps(found, cost=costs, planned_cost=1000 * hours, shed_mw=[0, 20, 0], curtailed_mw=[0, 0, 50])
    total = found.summary
    assert [total.cost, total.shed_mwh, total.curtailed_mwh] == pytest.approx(
        [costs.sum(), 20 * hours, 50 * hours]
    )
    assert [total.worst_step_cost, total.cvar_step_cost, total.shed_hours] == pytest.approx(
        [costs[1], costs[1], hours]
    )
    assert_inputs_unchanged(net, before)
    assert "res_risk" not in net


def test_what_cannot_be_turned_down_is_spilled():
    net = plant(least=30.0)
    pp.create_sgen(net, 1, 0.0)
    forecast = {WIND: steps(0, 0), ("sgen", "p_mw"): steps(40, 40, element=1)}
    found = live(net, forecast, {("sgen", "p_mw"): steps(90, 0, element=1), LOAD: steps(100, 25)})
    assert_steps(found, cost=[600 + 20 * VOLL, 600 + 5 * VOLL], spilled_mw=[20, 5], curtailed_mw=[20, 5])


def test_each_load_is_shed_at_its_own_price_and_beyond_its_limit_only_last():
    net = plant(most=200.0)
    pp.create_load(net, 1, 50.0)
    net.load["voll_eur_per_mw"], net.load["max_shed_percent"] = [np.nan, 300.0], [100.0, 20.0]
    found = live(net, {WIND: steps(0, 0)}, {("ext_grid", "max_p_mw"): steps(120, 15)}, mode="preventive")
    assert_steps(found, penalty_cost=[10 * 300 + 20 * VOLL, 35 * 300 + 100 * VOLL])


def test_what_actual_lacks_came_as_forecast():
    net = plant(most=300.0)
    pp.create_load(net, 1, 0.0, name="mill")
    forecast = {WIND: steps(10, 20), LOAD: pd.DataFrame({0: [70, 80], 1: [5, 6]})}
    assert of(live(net, forecast, {"load.p_mw": pd.DataFrame({"mill": [30, 40, 50]})}), "ext_grid") == [
        90,
        100,
    ]


@pytest.mark.parametrize("window", [1, 5])
def test_a_fast_unit_starts_and_keeps_its_minimum_times(window):
    net = plant(most=70.0)
    committable(
        net, fast_start=True, startup_cost_eur=100, shutdown_cost_eur=7, min_up_hours=2, min_down_hours=2
    )
    found = live(net, {WIND: steps(*[50] * 5)}, {WIND: steps(0, 50, 50, 0, 0)}, window=window)
    assert of(found, "gen") == pytest.approx([30, 20, 0, 0, 30])
    costs = [1400 + 1500 + 100, 600 + 1000, 1000 + 7, 1400 + 30 * VOLL, 3000]
    assert_steps(found, cost=costs, unplanned_starts=[1, 0, 0, 0, 1])


def test_a_slow_unit_keeps_its_commitment():
    net = plant(most=70.0)
    committable(net, startup_cost_eur=100)
    found = live(net, {WIND: steps(50, 0)}, {WIND: steps(0, 150)})
    assert_steps(found, cost=[1400 + 30 * VOLL, 1100], curtailed_mw=[0, 70])


def test_a_fast_unit_whose_first_state_is_open_pays_for_a_start_and_keeps_to_its_first_output():
    net = plant(most=70.0)
    committable(net, fast_start=True, initial_hours=np.nan, startup_cost_eur=100, startup_p_mw=25)
    assert_steps(live(net, {WIND: steps(50)}, {WIND: steps(0)}), startup_cost=100, shed_mw=5)


@pytest.mark.parametrize(
    ("columns", "output"),
    [
        ({}, [30, 0, 30]),
        ({"min_down_hours": 2}, [30, 20, 30]),
        ({"startup_cost_eur": 1100}, [30, 20, 30]),
        ({"startup_p_mw": 20, "initial_hours": 5}, [30, 20, 30]),
    ],
)
def test_a_planned_fast_unit_stops_only_if_it_pays_and_it_can_be_back(columns, output):
    net = plant(most=70.0)
    committable(net, fast_start=True, **columns)
    assert of(live(net, {WIND: steps(0, 0, 0)}, {WIND: steps(0, 150, 0)}), "gen") == pytest.approx(output)


def test_a_fast_unit_leaves_its_plan_to_save_shedding():
    net = plant(most=70.0)
    committable(net, fast_start=True, shutdown_p_mw=20)
    found = live(net, {WIND: steps(10, 50, 50)}, {WIND: steps(0, 50, 50)})
    assert of(found, "gen") == pytest.approx([30, 20, 0]) and of(found, "gen", "planned_on") == [
        True,
        False,
        False,
    ]


def test_a_unit_stays_within_reach_of_its_planned_stop():
    net = plant(most=70.0)
    committable(net, 100.0, ramp_mw_per_min=0.5, shutdown_p_mw=25, initial_hours=5, initial_p_mw=60)
    found = live(net, {WIND: steps(0, 10, 50)}, {LOAD: steps(170, 170, 100)})
    assert of(found, "gen") == pytest.approx([55, 25, 0])
    assert_steps(found, shed_mw=[45, 65, 0])


def test_the_next_window_starts_from_what_happened():
    net = plant()
    net.ext_grid["ramp_mw_per_min"] = 0.5
    found = live(net, {WIND: steps(80, 80, 80, 80)}, {WIND: steps(20, 20, 80, 80)}, window=2)
    assert of(found, "ext_grid") == pytest.approx([80, 80, 50, 20])
    assert_steps(found, planned_cost=[400, 400, 1000, 400], curtailed_mw=[0, 0, 30, 0])


def test_a_limit_that_falls_prevails_over_the_ramp_in_the_step_and_in_the_next_plan():
    net = plant()
    net.ext_grid["ramp_mw_per_min"] = 0.1
    forecast = {WIND: steps(90, 90), ("ext_grid", "max_p_mw"): steps(100, 15)}
    found = live(net, forecast, {WIND: steps(0, 90)}, window=1, on_no_plan="raise")
    assert of(found, "ext_grid") == pytest.approx([100, 15])


@pytest.mark.parametrize(
    ("actual", "power", "shed"),
    [
        ({}, [30, -24], [0, 0]),
        ({WIND: steps(20, 0)}, [10, -8], [0, 2]),
        ({WIND: steps(150, 150)}, [30, -24], [0, 0]),
        ({("storage", "in_service"): steps(False, True)}, [0, 0], [0, 10]),
        ({LOAD: steps(100, 10)}, [30, -10], [0, 0]),
    ],
)
def test_storage_follows_its_plan_as_far_as_it_can(actual, power, shed):
    net = plant(most=90.0)
    battery(net, discharge_efficiency=0.8)
    found = live(net, {WIND: steps(150, 0)}, actual)
    assert of(found, "storage") == pytest.approx(power)
    assert of(found, "storage", "e_mwh") == pytest.approx([power[0], power[0] + power[1] / 0.8])
    assert_steps(found, shed_mw=shed, penalty_cost=VOLL * np.array(shed))


def test_a_level_that_is_out_of_reach_is_not_asked_of_the_next_window():
    net = plant(most=200.0)
    battery(net, end_soc_percent=100.0, max_p_mw=15.0)
    found = live(
        net, {WIND: steps(0, 0)}, {("storage", "in_service"): steps(0, 1)}, window=1, on_no_plan="raise"
    )
    assert of(found, "storage", "e_mwh") == pytest.approx([0, 15])


@pytest.mark.parametrize(
    ("penalty", "shed", "over"), [(None, 40, 0), (2000.0, 40, 0), (100.0, 0, 40), (0.0, 0, 40)]
)
def test_a_line_fails(penalty, shed, over):
    net = plant()
    line(net, 0, 1, 60.0, x=1000.0)
    found = live(
        net, {WIND: steps(0, 0)}, {("line", "in_service"): steps(True, False)}, overload_penalty=penalty
    )
    cost = 20 * (100 - shed) + VOLL * shed + (penalty or 0) * over
    assert_steps(found, cost=[2000, cost], shed_mw=[0, shed], overload_mw=[0, over])
    assert found.relief.name.tolist() == ["line 1" if over else "load 0"]


@pytest.mark.parametrize(("lost", "known"), [("line", False), ("line", True), ("bus", False)])
def test_load_that_an_outage_cuts_off_is_not_served(lost, known):
    net = plant()
    pp.create_load(net, pp.create_bus(net, net.bus.vn_kv[0]), 7.0, name="never connected")
    outage = {(lost, "in_service"): steps(True, False, element=int(lost == "bus"))}
    found = live(net, {WIND: steps(0, 0)} | (outage if known else {}), outage)
    assert_steps(found, cost=[2000, 100 * VOLL], shed_mw=[0, 100])


def test_sources_that_are_cut_off_trip_and_count_as_curtailed():
    net = plant()
    net.ext_grid["bus"] = 1
    pp.create_sgen(net, 0, 5.0)
    found = live(
        net, {WIND: steps(50, 50)}, {WIND: steps(50, 40), ("line", "in_service"): steps(True, False)}
    )
    assert_steps(found, cost=[900, 2000], curtailed_mw=[0, 45])


def test_an_island_lives_on_its_own_fast_unit():
    net = plant()
    committable(net, fast_start=True, startup_cost_eur=100)
    found = live(net, {WIND: steps(0, 0, 0)}, {("line", "in_service"): steps(True, False, True)})
    assert_steps(found, cost=[2000, 3100 + 40 * VOLL, 2000])


def test_with_no_unit_left_all_is_shed_and_units_ramp_back():
    net = plant()
    net.ext_grid["ramp_mw_per_min"] = 1.0
    out = {(et, "in_service"): steps(True, False, True) for et in ("ext_grid", "sgen")}
    assert_steps(live(net, {WIND: steps(0, 0, 0)}, out), shed_mw=[0, 100, 40])


@pytest.mark.parametrize("window", [2, 4])
def test_a_unit_that_must_run_trips_and_stays_off_for_its_minimum_time(window):
    net = plant()
    committable(net, cost=5.0, must_run=True, initial_hours=9, min_down_hours=2, startup_cost_eur=100)
    trip = {("gen", "in_service"): steps(True, False, True, True)}
    found = live(net, {WIND: steps(0, 0, 0, 0)}, trip, window=window, on_no_plan="raise")
    assert_steps(found, cost=[1100, 2000, 2000, 1200])


def test_a_unit_that_only_actual_has_in_service_runs():
    net = plant()
    unit(net, "gen", 1, 30.0, 5.0, in_service=False)
    assert_steps(
        live(net, {WIND: steps(0, 0)}, {("gen", "in_service"): steps(False, True)}), cost=[2000, 1550]
    )


def test_a_plan_on_samples_pays_a_little_to_be_spared_a_lull():
    net = plant(most=70.0)
    committable(net, startup_cost_eur=100)
    samples = {"samples": pd.DataFrame({0: [-50.0, 0.0, 50.0]}), "policy": "recourse", "alpha": 0.0}
    plain, wary = (live(net, {WIND: steps(50, 50)}, {WIND: steps(50, 0)}, **more) for more in ({}, samples))
    assert_steps(plain, planned_cost=[1000, 1000], cost=[1000, 1400 + 30 * VOLL])
    assert_steps(wary, planned_cost=[1700, 1600], cost=[1700, 2900])


def test_reserve_binds_the_plan_and_not_the_step():
    net = plant()
    net.sgen["max_reserve_mw"] = 0.0
    committable(net)
    found = live(net, {WIND: steps(10)}, {LOAD: steps(170)}, reserve_mw=40)
    assert_steps(found, planned_cost=2400, cost=5000, shed_mw=0)


def test_a_window_with_no_plan_is_told_or_refused():
    net = plant(most=70.0)
    committable(net, startup_cost_eur=100)
    forecast = {WIND: steps(50, 50, 0, 50), LOAD: steps(100, 100, 150, 100)}
    with pytest.warns(ppr.RiskWarning, match=r"1 of 2 windows had NO feasible plan.*window 2 of 2.*20 MW"):
        found = live(net, forecast, {}, window=2)
    assert_steps(found, cost=[1000, 1000, 4500 + 20 * VOLL, 1000])
    assert found.windows.status.tolist() == ["optimal", "relaxed"] and "NO feasible plan" in ppr.summary(
        found
    )
    with pytest.raises(ppr.InfeasibleError, match="In window 2 of 2"):
        live(net, forecast, {}, window=2, on_no_plan="raise")


def test_a_window_whose_ramps_cannot_be_met_is_still_lived():
    net = plant()
    net.ext_grid["ramp_mw_per_min"] = 0.1
    found = live(
        net,
        {WIND: steps(90, 90), ("ext_grid", "min_p_mw"): steps(0, 90), "ext_grid.max_p_mw": steps(20, 100)},
        {},
    )
    assert of(found, "ext_grid") == pytest.approx([10, 90]) and found.summary.relaxed_windows == 1


def test_a_plugins_limit_holds_or_is_overloaded():
    class Import:
        @ppr.hookimpl
        def risk_constraints(self, net, study):
            return [ppr.LinearConstraint("import", {("line", 0): 1.0}, 50.0, 110.0)]

    ppr.register_plugin(plugin := Import())
    try:
        found = live(plant(most=200.0), {WIND: steps(0, 0)}, {LOAD: steps(130, 40)})
    finally:
        ppr.unregister_plugin(plugin)
    assert_steps(found, shed_mw=[20, 0], overload_mw=[0, 10], cost=[2200 + 20 * VOLL, 800 + 10 * VOLL])


def test_reserve_that_the_plan_has_bought_stays_paid():
    net = plant(most=200.0)
    ppr.create_reserve(net, "spinning", 30.0)
    ppr.create_reserve_offer(net, "spinning", "ext_grid", 0, 4.0)
    found = live(net, {WIND: steps(0)}, {LOAD: steps(200)}, step_hours=0.5)
    assert_steps(found, planned_cost=1060, cost=2060, reserve_cost=60)


def test_so_does_reserve_that_it_has_bought_by_risk():
    net = plant()
    unit(net, "gen", 1, 100.0, 10.0, ramp_mw_per_min=20.0)
    net.ext_grid["up_reserve_eur_per_mw"], net.ext_grid["ramp_mw_per_min"] = 3.0, 20.0
    found = live(
        net, {WIND: steps(0)}, {LOAD: steps(90)}, contingencies={"gen": {"index": [0]}}, probability=0.01
    )
    assert_steps(found, planned_cost=1300, cost=1200, reserve_cost=300)


def test_a_plugins_part_is_lived_if_it_can_be():
    class Wear(ppr.FurtherPart):
        """Each gen costs 100 an hour while it runs, and the ext_grid must give 110 MW less the load."""

        name = "wear"
        read = classmethod(lambda cls, net: 110.0 - net.load.p_mw[0])
        step_by_step = classmethod(lambda cls, given: by_step)

        def attach(self):
            gens = np.broadcast_to(self.units.et == "gen", self.output.shape)
            worn = self.add_variables(gens, cost=100.0)
            self.add_rows(gens, [(worn, 1.0), (self.on, -1.0)], lower=0.0)
            self.add_rows([True] * len(gens), [(self.output[:, 0], 1.0)], lower=np.array(self.given))

    class Plugin:
        risk_parts = ppr.hookimpl(lambda self: [Wear])

    net, by_step = plant(most=70.0), True
    committable(net, fast_start=True)
    committable(net, cost=90.0)
    ppr.register_plugin(plugin := Plugin())
    try:
        with pytest.warns(ppr.RiskWarning, match="Step 2 cannot keep to the part wear"):
            found = live(net, {WIND: steps(50, 0, 50)}, {WIND: steps(0, 150, 50), LOAD: steps(100, 100, 5)})
        assert_steps(found, cost=[3000, 200, 0], planned_cost=[1000, 3000, 1000], reserve_cost=0)
        by_step = False
        with pytest.warns(ppr.RiskWarning, match="wear spans the steps"):
            assert_steps(live(net, {WIND: steps(0)}, {WIND: steps(150)}), cost=100, reserve_cost=100)
    finally:
        ppr.unregister_plugin(plugin)


def random_days(seed, ramps=True, count=6):
    """A ring with a shifter, two slow and two fast units, a battery and a farm."""
    rng, net = np.random.default_rng(seed), empty(4)
    for start in range(4):
        line(net, start, (start + 1) % 4, rng.uniform(110, 160), rng.uniform(5, 20))
    kv, angles = net.bus.vn_kv[0], {"controllable": True, "min_shift_degree": -3.0, "max_shift_degree": 3.0}
    pp.create_transformer_from_parameters(
        net, 0, 2, 60, kv, kv, 0, 10, 0, 0, max_loading_percent=100.0, **angles
    )
    unit(net, "ext_grid", 0, 160.0, (60.0, 0.05 * (seed % 2)))
    unit(net, "sgen", 3, 150.0, 0.0)
    for at in range(4):
        committable(
            net, rng.uniform(50, 80), rng.uniform(15, 70), rng.uniform(10, 30), fast_start=at > 1,
            startup_cost_eur=rng.uniform(0, 900), shutdown_cost_eur=rng.uniform(0, 50),
            min_up_hours=rng.integers(1, 4), min_down_hours=rng.integers(1, 4), initial_hours=rng.choice([-2, 2]),
        )  # fmt: skip
    net.gen["bus"] = rng.permutation(4)
    if ramps:
        net.gen["ramp_mw_per_min"] = rng.uniform(0.2, 0.6, 4)
        net.gen["startup_p_mw"], net.gen["shutdown_p_mw"] = net.gen.min_p_mw.to_numpy() + rng.uniform(
            0, 20, (2, 4)
        )
    battery(net, 50.0, charge_efficiency=0.9)
    pp.create_loads(net, [1, 2], 0.0)
    forecast = {
        LOAD: pd.DataFrame(rng.uniform(40, 130, (count, 2))),
        WIND: steps(*rng.uniform(0, 150, count)),
    }
    actual = {key: table * rng.uniform(0.2, 1.8, table.shape) for key, table in forecast.items()}
    actual |= {(et, "in_service"): pd.DataFrame(rng.random((count, 4)) > 0.12) for et in ("line", "gen")}
    return net, forecast, actual


@pytest.mark.parametrize("seed", [0, 3])
def test_with_a_perfect_forecast_the_cost_is_the_schedules(seed):
    net, forecast, _ = random_days(seed, ramps=False)
    window = {"window": 5, "overlap": 2} if seed > 1 else {}
    found = live(net, forecast, forecast, **window)
    pp.runriskschedule(net, forecast, contingencies=[], tol=1e-6, **window)
    assert [found.summary.cost, found.summary.planned_cost] == pytest.approx([net.res_cost] * 2, rel=1e-5)


def test_a_later_step_changes_no_earlier_one():
    net, forecast, actual = random_days(0)
    other = {key: pd.concat([table[:5], random_days(9)[2][key][5:]]) for key, table in actual.items()}
    first, second = (live(net, forecast, came, window=4, overlap=1) for came in (actual, other))
    pd.testing.assert_frame_equal(first.steps[:5], second.steps[:5], check_exact=True)
    pd.testing.assert_frame_equal(*(one.units.query("step < 5") for one in (first, second)), check_exact=True)
    assert first.steps.cost[5] != second.steps.cost[5]


@pytest.mark.parametrize("seed", [0, 3])
def test_lived_steps_hold_in_a_power_flow_and_keep_the_units_limits(seed):
    net, forecast, actual = random_days(seed)
    penalty = 40.0 if seed > 1 else None
    found = live(net, forecast, actual, window=4, overload_penalty=penalty)
    power, on = (
        found.units.pivot(index="step", columns=["et", "element"], values=name) for name in ("p_mw", "on")
    )
    for step, row in found.steps.iterrows():
        flow, relief = copy.deepcopy(net), found.relief[found.relief.step == step]
        for (et, column), table in actual.items():
            flow[et][column] = table.loc[step]
        for et in ("gen", "sgen", "storage"):
            flow[et]["p_mw"] = power[et].loc[step]
        slack = power.loc[step, ("ext_grid", 0)]
        for given in relief[relief.kind != "overload"].itertuples():
            flow[given.et].loc[given.element, "p_mw"] -= given.p_mw
        flow.trafo["shift_degree"] = found.shifters.set_index("step").shift_degree[step]
        # Each island needs a reference, which must then have nothing to do.
        for island in pp.topology.connected_components(pp.topology.create_nxgraph(flow)):
            if 0 not in island:
                pp.create_ext_grid(flow, min(island))
        pp.rundcpp(flow)
        np.testing.assert_allclose(
            flow.res_ext_grid.p_mw, [slack] + [0] * (len(flow.ext_grid) - 1), atol=1e-5
        )
        limits = np.append(net.line.max_i_ka * net.bus.vn_kv[0] * np.sqrt(3), 60)
        over = (np.abs(np.append(flow.res_line.p_from_mw, flow.res_trafo.p_hv_mw)) - limits).clip(0).sum()
        assert row.overload_mw == pytest.approx(over, abs=1e-5) and (penalty or over < 1e-5)
        fuel = sum(
            (cost.cp1_eur_per_mw + cost.cp2_eur_per_mw2 * (mw := power.loc[step, (cost.et, cost.element)]))
            * mw
            for cost in net.poly_cost.itertuples()
        )
        penalties = VOLL * (row.shed_mw + row.spilled_mw) + (penalty or 0) * over
        assert row.cost - row.startup_cost == pytest.approx(fuel + penalties, abs=1e-2)
    switching = 0.0
    for gen in net.gen.itertuples():
        spell, before = gen.initial_hours, np.nan
        for mw, runs, available in zip(
            power.gen[gen.Index], on.gen[gen.Index], actual["gen", "in_service"][gen.Index]
        ):
            assert gen.min_p_mw * runs - 1e-6 <= mw <= gen.max_p_mw * runs * available + 1e-6
            level, ramp = mw - gen.min_p_mw * runs, 60 * gen.ramp_mw_per_min + 1e-6
            if runs and spell < 0:
                assert -spell >= gen.min_down_hours and mw <= gen.startup_p_mw + 1e-6
            if not runs and spell > 0 and available:
                assert spell >= gen.min_up_hours and not before + gen.min_p_mw > gen.shutdown_p_mw + 1e-6
            assert not (available and abs(level - before) > ramp)
            switching += (runs != (spell > 0)) * (gen.startup_cost_eur if runs else gen.shutdown_cost_eur)
            spell, before = max(spell, 0) + 1 if runs else min(spell, 0) - 1, level
    assert found.summary.startup_cost == pytest.approx(switching)
