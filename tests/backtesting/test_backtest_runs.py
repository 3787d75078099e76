"""Checkpoints, batches, the command, and what shows a backtest."""

import copy
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pandapower_risk as ppr
from pandapower_risk.cli import main

WIND = "sgen", "max_p_mw"
SHORT = {"time_steps": range(14, 18), "window": 2, "contingencies": []}
KILLED_IN_THE_LAST_WINDOW = f"""
import os, signal, sys
import pandapower_risk as ppr

def replace(draft, target, whole=os.replace):
    if str(target).endswith("2.json"):
        os.kill(os.getpid(), signal.SIGKILL)
    whole(draft, target)

os.replace = replace
net, options = ppr.cases.five_bus_backtest(1)
ppr.backtest(net, **options, **{SHORT}, checkpoint=sys.argv[1])
"""


@cache
def case():
    return ppr.cases.five_bus_backtest(1)


def short(**more):
    net, options = copy.deepcopy(case())
    return {"net": net, **options, **SHORT, **more}


@pytest.fixture(scope="module")
def found():
    return ppr.backtest(**short())


def assert_same(first, second):
    for name, table in first.tables.items():
        tables = (
            one.drop(columns=["plan_seconds", "live_seconds"], errors="ignore")
            for one in (table, second.tables[name])
        )
        pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_after_a_kill_it_resumes_to_the_same_result(found, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_THE_LAST_WINDOW, tmp_path], timeout=600)
    kept = {path: path.read_bytes() for path in tmp_path.glob("window*")}
    assert killed.returncode == -signal.SIGKILL and len(kept) == 1
    assert_same(found, ppr.backtest(**short(checkpoint=tmp_path)))
    assert all(path.read_bytes() == content for path, content in kept.items())
    # No window could be planned in no time.
    assert_same(found, ppr.backtest(**short(checkpoint=str(tmp_path), time_limit=0)))


def test_a_checkpoint_is_one_studys(tmp_path):
    call = short(checkpoint=tmp_path / "new", time_steps=2, window=1)
    first, dearer = ppr.backtest(**call), copy.deepcopy(call["net"])
    dearer.poly_cost.loc[1, "cp1_eur_per_mw"] += 1
    for change, name in (
        ({"net": dearer}, "net.poly_cost"),
        ({"actual": {WIND: call["actual"][WIND] + 1e-9}}, "actual"),
        ({"time_steps": range(1, 3)}, "actual, forecast"),
        ({"alpha": 0.5}, "alpha"),
        ({"reserve_mw": 5}, "reserve_mw"),
        ({"contingencies": None}, "contingencies"),
        ({"samples": pd.DataFrame({"wind": [-1.0, 1.0]})}, "samples"),
    ):
        with pytest.raises(ppr.InputError, match=f"another study, which differs in {name}\\."):
            ppr.backtest(**call | change)
    pp.rundcpp(call["net"])
    assert_same(first, ppr.backtest(**call | {"voll": 1000, "progress": False}))
    damaged = tmp_path / "new" / "window-00001.json"
    damaged.write_text(damaged.read_text().replace('"steps": [1]', '"steps": [2]'))
    with pytest.raises(ppr.InputError, match=r"window-00001\.json is damaged"):
        ppr.backtest(**call)
    damaged.unlink()
    assert_same(first, ppr.backtest(**call))
    with pytest.raises(ppr.InputError, match="must be a folder"):
        ppr.backtest(**call | {"checkpoint": damaged})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda wind: {"actual": {WIND: wind[:16]}}, "In actual: .*sgen.max_p_mw has no row for step"),
        (lambda wind: {"actual": {WIND: wind * np.nan}}, r"In actual: .*sgen 0 \(wind\), step 2025.*finite"),
        (lambda wind: {"actual": {WIND: wind.resample("30min").ffill()}}, "14:30:00, within a step of 1 h"),
        (lambda wind: {"actual": wind}, "In actual: profiles must be a dict"),
        (lambda wind: {"alpah": 0.5}, "backtest has no argument 'alpah'. Did you mean 'alpha'"),
        (lambda wind: {"overlap": 2}, "overlap must be less than window"),
        (lambda wind: {"on_no_plan": "skip"}, "on_no_plan must be one of"),
        (lambda wind: {"checkpoint": True}, "checkpoint must be the path"),
    ],
)
def test_bad_input(change, message):
    call = short()
    with pytest.raises(ppr.InputError, match=message):
        ppr.backtest(**call | change(call["actual"][WIND]))


def test_a_limit_names_its_window():
    with pytest.raises(ppr.NotConvergedError, match=r"In window 1 of 2.*time_limit"):
        ppr.backtest(**short(time_limit=0))


def test_plans_with_outages_samples_and_ac_are_those_of_a_schedule():
    net, options = ppr.cases.five_bus_backtest(1, samples=10)
    options |= {"time_steps": range(8, 9), "overload_penalty": 1e3, "beta": 0.5, "gamma": 0.5}
    for more in ({}, {"ac": True, "samples": None, "contingencies": []}):
        given = options | more
        with pytest.warns(ppr.RiskWarning, match="lived on the DC model" if more else "Too few samples"):
            found = ppr.backtest(net, **given)
        del given["actual"]
        pp.runriskschedule(net, given.pop("forecast"), **given)
        np.testing.assert_allclose(found.units.planned_p_mw, net.res_schedule.p_mw, atol=1e-6)
        assert found.summary.planned_cost == pytest.approx(net.res_risk.nominal_cost[0])


def test_a_batch_of_periods_and_settings(found, tmp_path):
    call = short()
    members = {"same": {"checkpoint": tmp_path}, "other": {"time_steps": 1}, "wrong": {"alpha": 2}}
    with ThreadPoolExecutor(2) as executor:
        table = ppr.run_batch(
            call.pop("net"),
            members,
            "backtest",
            executor=executor,
            collect=lambda one: {"found": one},
            **call,
        )
    assert table.status.tolist() == ["solved", "solved", "failed"] and table.steps.tolist()[:2] == [4, 1]
    assert table.objective["same"] == found.summary.cost
    assert_same(found, table.found["same"])


def test_the_command(found, tmp_path, capsys):
    call = short()
    pp.to_json(call["net"], tmp_path / "grid.json")
    for name in ("forecast", "actual"):
        (tmp_path / name).mkdir()
        for (et, column), table in call[name].items():
            table[14:18].to_csv(tmp_path / name / f"{et}.{column}.csv")
    paths = {
        "forecast": "forecast",
        "actual": "actual",
        "checkpoint": "kept",
        "tables": "out",
        "report": "page.html",
    }
    flags = [text for flag, name in paths.items() for text in (f"--{flag}", str(tmp_path / name))]
    command = ["backtest", str(tmp_path / "grid.json"), "--window=2", "--contingencies=none", "--voll=1000"]
    assert main([*command, *flags, "--progress"]) == 0
    told = capsys.readouterr()
    assert f"{found.summary.cost:,.2f} as lived" in told.out and "backtest: 100%" in told.err
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out" / "res_backtest_steps.csv").cost, found.steps.cost
    )
    assert f"{found.summary.cost:,.0f}" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert main([*command, *flags[:2]]) == 2 and "needs --actual" in capsys.readouterr().err


def test_the_plots(found):
    lines = ppr.plotting.backtest(found).patches
    np.testing.assert_allclose(
        [one.get_data().values for one in lines[-2:]], found.steps[["cost", "planned_cost"]].T
    )
    perfect = ppr.backtest(**short(actual={}))
    ax = ppr.plotting.backtest({"perfect": perfect, "real": found})
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(found.summary.cost - perfect.summary.cost)
    with pytest.raises(ppr.InputError, match="result of backtest"):
        ppr.plotting.backtest(found.steps)


def test_rts_gives_the_real_wind(rts_folder):
    net, options = ppr.read_rts_gmlc_days(rts_folder, "2020-04-12", actual=True)
    real = pd.read_csv(rts_folder / "RTS_Data" / "timeseries_data_files" / "WIND" / "REAL_TIME_wind.csv")
    wind = options["actual"][WIND]
    real = real.query("Month == 4 and Day == 12")[net.sgen.name[wind.columns]]
    np.testing.assert_allclose(wind, real.to_numpy().reshape(24, 12, 4).mean(axis=1))
    units = pd.concat([net[et][["name", "fast_start"]] for et in ("ext_grid", "gen", "sgen")])
    assert units.fast_start.tolist() == units.name.str.contains("_CT_").tolist()
    assert set(options) == {"forecast", "actual", "reserve_mw"}
