"""What reads a schedule: its tables, single steps, the summary, the pictures and the command."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.toolbox
import pandas as pd
import pytest
from days import most_day, random_day
from grids import every_element
from releases.record import with_shifter

import pandapower_risk as ppr
from pandapower_risk.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_risk.RiskWarning")
# Summer time begins within these.
TIMES = pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Berlin")


@pytest.fixture(scope="module")
def solved():
    net, options = random_day(0)
    options["profiles"] = {target: table.set_axis(TIMES) for target, table in options["profiles"].items()}
    ppr.runriskschedule(net, **options)
    return net


def test_results_survive_json_with_their_time_labels(solved):
    again = pp.from_json_string(pp.to_json(solved))
    for column in ("p_mw", "on", "lam_p", "loading_percent"):
        pd.testing.assert_frame_equal(ppr.schedule_table(again, column), ppr.schedule_table(solved, column))
    assert ppr.schedule_table(again).index.tolist() == TIMES.tolist()
    assert ppr.summary(again) == ppr.summary(solved)
    assert ppr.summary(again, TIMES[2]) == ppr.summary(solved, 2)


def five_buses(angles=False, shifter=False):
    net = ppr.cases.five_bus_wind().net
    if angles:
        net.line.loc[1, ["min_angle_degree", "max_angle_degree"]] = -2.0, 2.0
    return with_shifter(net) if shifter else net


ERRORS = pd.DataFrame({"wind 1": np.linspace(-40, 40, 101) + 3, "wind 4": 20 * np.cos(np.arange(101))})
STEP_STUDIES = {
    "outages": lambda: (five_buses(), {}),
    "every element": lambda: (every_element(), {}),
    "angle limits": lambda: (five_buses(angles=True), {"contingencies": {}}),
    "shifter in AC": lambda: (five_buses(shifter=True), {"ac": True}),
    "samples": lambda: (
        five_buses(),
        {"samples": ERRORS, "errors": True, "contingencies": {"line": {"index": [0]}}},
    ),
}


@pytest.mark.parametrize("name", STEP_STUDIES)
def test_a_step_that_nothing_joins_has_the_tables_of_runrsced(name):
    net, options = STEP_STUDIES[name]()
    alone, options = copy.deepcopy(net), options | {"overload_penalty": 500.0, "tol": 1e-8}
    net["storage"] = alone["storage"] = net.storage.assign(controllable=False)
    scaling = pd.DataFrame(dict.fromkeys(net.load.index, (0.9, 1.0)))
    ppr.runriskschedule(net, {("load", "scaling"): scaling * net.load.scaling}, **options)
    ppr.runrsced(alone, **options)
    one = ppr.step_net(pp.from_json_string(pp.to_json(net)), 1)
    for table in (table for table in alone if table.startswith("res_") and table != "res_cost"):
        assert set(alone[table]) <= set(one[table]), table
        if table not in ("res_risk", "res_settlement"):
            assert list(one[table].dtypes.items()) == list(alone[table].dtypes.items()), table
    compared = {
        "res_bus": ["lam_p", "va_degree"],
        "res_contingency": ["probability", "cost"],
        "res_settlement": ["total_eur"] + ["lost_opportunity_eur"] * ("samples" not in options),
        **dict.fromkeys(
            ("res_line", "res_trafo", "res_trafo3w"), ("mu", "mu_angle", "worst_drastic_loading_percent")
        ),
        "res_cost_quantile": ["cost"],
    }
    for table in compared.keys() & alone.keys():
        found, expected = (each[table].filter(compared[table]) for each in (one, alone))
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=0.05, err_msg=table)
    assert name != "angle limits" or one.res_line.mu_angle[1] > 0
    for line in one.res_line.query("worst_contingency >= 0").itertuples():
        assert [line.worst_et, line.worst_element] == one.res_contingency.loc[
            line.worst_contingency, ["et", "element"]
        ].tolist()


def test_a_unit_held_back_by_its_ramp_loses_an_opportunity():
    net, options = ppr.cases.two_bus()
    net.line["max_loading_percent"], net.ext_grid["initial_p_mw"] = 1000.0, 0.0
    ppr.runriskschedule(net, time_steps=1, step_hours=0.25, contingencies={}, **options)
    # In 15 minutes it reaches 7.5 of its 30 MW, which cost 1 where the price is 2.
    assert ppr.step_net(net, 0).res_settlement.lost_opportunity_eur[0] == pytest.approx(0.25 * 22.5)


def test_a_wide_table_is_like_a_profile(solved):
    wide, rows = ppr.schedule_table(solved, "p_mw", "gen"), solved.res_schedule.query("et == 'gen'")
    assert wide.columns.tolist() == solved.gen.index.tolist()
    assert [wide.at[row.step, row.element] for row in rows.itertuples()] == rows.p_mw.tolist()
    with pytest.raises(ppr.InputError, match="Did you mean 'lam_p'"):
        ppr.schedule_table(solved, "lam_P")


def test_tools_for_one_period_ask_for_a_step(solved):
    with pytest.raises(ppr.InputError, match="Name a step"):
        ppr.check_ac(solved)
    with pytest.raises(ppr.InputError, match="no step 9"):
        ppr.step_net(solved, 9)
    pd.testing.assert_frame_equal(ppr.check_ac(solved, step=2), ppr.check_ac(ppr.step_net(solved, 2)))
    changed = copy.deepcopy(solved)
    pp.toolbox.reindex_elements(changed, "gen", [7, 8, 9])
    with pytest.raises(ppr.InputError, match="has changed"):
        ppr.step_net(changed, 0)


def test_another_study_removes_the_schedule(solved):
    net = copy.deepcopy(solved)
    net.load["p_mw"] = 30.0
    ppr.runrsced(net, contingencies={})
    assert [name for name in net if name.startswith("res_schedule")] == []


def test_the_pictures_show_the_tables(solved):
    stack = ppr.plotting.dispatch_stack(solved)
    bands = [patch.get_data() for patch in stack.patches if patch.get_fill()]
    supplied = sum(band.values - band.baseline for band in bands)
    assert supplied == pytest.approx(solved.res_schedule_risk.fixed_demand_mw.to_numpy())
    on = ppr.schedule_table(solved, "on", "gen")
    assert ppr.plotting.commitment(solved).collections[0].get_array().count() == on.sum().sum()
    level = ppr.plotting.stored_energy(solved).lines[0].get_ydata()[1:]
    assert level == pytest.approx(ppr.schedule_table(solved, "e_mwh", "storage")[0].to_numpy())
    highest = ppr.plotting.step_prices(solved).patches[0].get_data().values
    assert highest == pytest.approx(ppr.schedule_table(solved, "lam_p").max(axis=1).to_numpy())
    steps = solved.res_schedule_risk
    worst = ppr.plotting.step_risk(solved).patches[0].get_data().values
    assert worst == pytest.approx((steps.worst_cost - steps.nominal_cost).to_numpy())
    for draw in (ppr.plotting.settlement, ppr.plotting.convergence):
        assert draw(solved).has_data()
    for draw in (ppr.plotting.price_map, ppr.plotting.policy, ppr.plotting.cost_distribution):
        assert draw(ppr.step_net(solved, 2)).has_data()
    plt.close("all")


def test_the_command_reads_profiles_and_writes_tables(tmp_path, capsys):
    net, options = most_day(5)
    pp.to_json(net, tmp_path / "net.json")
    (tmp_path / "day").mkdir()
    times = pd.date_range("2024-01-01", periods=12, freq="h", name="time")
    for (et, column), table in options["profiles"].items():
        table.set_axis(times).to_csv(tmp_path / "day" / f"{et}.{column}.csv")
    arguments = ["riskschedule", tmp_path / "net.json", "--profiles", tmp_path / "day", "--tol", "1e-6"]
    arguments += ["--contingencies", "none", "--timezone", "UTC", "--tables", tmp_path / "out.xlsx"]
    assert main([str(argument) for argument in arguments]) == 0
    assert "the objective: 119,577.50" in capsys.readouterr().out
    written = pd.read_excel(tmp_path / "out.xlsx", "res_schedule_risk")
    assert np.array_equal(pd.to_datetime(written.step), times.tz_localize("UTC"))


def test_each_step_in_turn_can_be_applied_and_gives_its_flows(solved):
    net, flows = copy.deepcopy(solved), ppr.schedule_table(solved, "p_mw", "line")
    for step in TIMES[[0, 3, 1]]:
        ppr.apply_dispatch(net, step=step)
        pp.rundcpp(net)
        assert net.res_line.p_from_mw.to_numpy() == pytest.approx(flows.loc[step].to_numpy(), abs=1e-6)
        assert net.gen.in_service.tolist() == ppr.schedule_table(net, "on", "gen").loc[step].tolist()


def test_a_net_with_a_step_applied_gives_the_same_schedule():
    net, options = most_day(3)
    ppr.runriskschedule(net, tol=1e-6, **options)
    cost, on = net.res_cost, ppr.schedule_table(net, "on", "gen")
    ppr.apply_dispatch(net, step=on.index[~on.all(axis=1)][0])
    ppr.runriskschedule(net, tol=1e-6, **options)
    assert net.res_cost == pytest.approx(cost)
