"""What reads a schedule: its tables, single steps, the summary, the pictures and the command."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.toolbox
import pandas as pd
import pytest
from days import most_day, random_day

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
