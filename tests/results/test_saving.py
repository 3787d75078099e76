"""Solved nets through pandapower's files, tables as files, and our columns beside pandapower's functions."""

import copy
import csv
import lzma
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandapower as pp
import pandapower.toolbox
import pandas as pd
import pytest
from distributed import Client

import pandapower_risk as ppr
from pandapower_risk.cli import main

RELEASE = Path(__file__).parents[1] / "releases" / "335c4ff"
FIVE_MINUTES = pd.date_range("2020-07-06 05:00", periods=4, freq="5min")
LABELS = {
    "five minutes": FIVE_MINUTES,
    "in seconds": FIVE_MINUTES.as_unit("s"),
    "from 1970": pd.date_range("1970-01-01", periods=4, freq="min"),
    "before 1970": pd.date_range("1955-11-05", periods=4, freq="h"),
    "periods": FIVE_MINUTES.to_period("5min"),
    "dates": pd.Index(pd.date_range("2020-07-06", periods=4).date),
    "clock": pd.timedelta_range("5h", periods=4, freq="15min"),
    "zoned": FIVE_MINUTES.tz_localize("Asia/Kolkata"),
    "names": pd.Index(["night", "dawn", "noon", "dusk"]),
}
SCHEDULE_PICTURES = (
    "dispatch_stack",
    "commitment",
    "stored_energy",
    "step_prices",
    "step_risk",
    "settlement",
)


def solved_day(labels, **more):
    net, options = ppr.cases.five_bus_day()
    profiles = {
        key: table.iloc[5 : 5 + len(labels)].set_axis(labels) for key, table in options["profiles"].items()
    }
    ppr.runriskschedule(net, profiles, voll=1000.0, **more)
    return net


def step_tables(net):
    return {
        name: table
        for name, table in net.items()
        if name.startswith("res_") and "step" in getattr(table, "columns", ())
    }


def through_json(net):
    return pp.from_json_string(pp.to_json(net))


def through_excel(net, folder):
    pp.to_excel(net, str(folder / "net.xlsx"))
    return pp.from_excel(str(folder / "net.xlsx"))


def released(name):
    return pp.from_json_string(lzma.decompress((RELEASE / f"{name}.json.xz").read_bytes()).decode())


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_steps_come_back_from_json(labels):
    net = solved_day(labels)
    again = through_json(through_json(net))
    assert str(again.res_schedule_risk.step.iloc[-1]).startswith(str(labels[-1]))
    for name, table in step_tables(net).items():
        pd.testing.assert_series_equal(again[name].step, table.step, check_index=False, obj=name)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ppr.RiskWarning)
        assert ppr.summary(again) == ppr.summary(net)
        assert ppr.summary(through_json(ppr.step_net(again, 2))) == ppr.summary(net, 2)


def test_the_command_saves_its_times(tmp_path):
    net, options = ppr.cases.five_bus_day()
    pp.to_json(net, tmp_path / "net.json")
    options["profiles"]["load", "p_mw"].iloc[:4].set_axis(FIVE_MINUTES).to_csv(tmp_path / "load.p_mw.csv")
    given = [
        tmp_path / "net.json",
        "--profiles",
        tmp_path / "load.p_mw.csv",
        "--output",
        tmp_path / "out.json",
    ]
    assert main(["riskschedule", *map(str, given)]) == 0
    saved = pp.from_json(tmp_path / "out.json")
    assert saved.res_schedule_risk.step.tolist() == FIVE_MINUTES.tolist()
    ppr.write_report(saved, tmp_path / "report.html")
    assert "2020-07-06 05:15" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["day_five_minutes", "day_samples"])
def test_every_tool_warns_of_times_that_a_release_lost(name, tmp_path):
    net = released(name)
    before = copy.deepcopy(step_tables(net))
    tools = [
        ppr.summary,
        ppr.schedule_table,
        lambda net: ppr.step_net(net, 1),
        lambda net: ppr.check_ac(net, step=1),
    ]
    tools += [
        lambda net: ppr.write_report(net, tmp_path / "a.html"),
        lambda net: ppr.write_tables(net, tmp_path),
    ]
    for tool in tools + [getattr(ppr.plotting, picture) for picture in SCHEDULE_PICTURES]:
        with pytest.warns(ppr.RiskWarning, match="times of this schedule were lost") as caught:
            tool(net)
        assert sum("were lost" in str(found.message) for found in caught) == 1
    plt.close("all")
    for table, then in before.items():
        pd.testing.assert_frame_equal(net[table], then)


def assert_steps_found(lost, whole, folder):
    """The tables of `lost` are read with each row at the position that its step has in `whole`."""
    ppr.write_tables(lost, folder)
    steps = pd.Index(whole.res_schedule_risk.step)
    for name, table in step_tables(whole).items():
        if len(table):
            found = pd.read_csv(folder / f"{name}.csv").step
            assert found.tolist() == steps.get_indexer(table.step).tolist(), name


@pytest.mark.parametrize("name", ["day_five_minutes", "day_samples"])
def test_a_release_has_its_rows_at_the_steps_of_its_pickle(name, tmp_path):
    (tmp_path / "net.p").write_bytes(lzma.decompress((RELEASE / f"{name}.p.xz").read_bytes()))
    assert_steps_found(released(name), pp.from_pickle(str(tmp_path / "net.p")), tmp_path / "tables")


@pytest.mark.parametrize(
    ("frequency", "samples", "more"),
    [("5min", 0, {"window": 5}), ("min", 0, {}), ("5min", 20, {}), ("2min", 0, {"mode": "corrective"})],
)
def test_merged_steps_are_told_apart_where_only_some_have_rows(frequency, samples, more, tmp_path):
    net, options = ppr.cases.five_bus_day(samples)
    hours = [2, 18, 3, 3, 17, 9, 2, 12, 18, 18, 4, 7]
    times = pd.date_range("2020-07-06", periods=len(hours), freq=frequency)
    profiles = {key: table.iloc[hours].set_axis(times) for key, table in options["profiles"].items()}
    profiles["load", "p_mw"] *= np.where(np.array(hours) < 5, 0.4, 1.0)[:, None]
    profiles["line", "in_service"] = pd.DataFrame({0: ~np.isin(range(len(hours)), [1, 6, 7])}, times)
    net.gen["ramp_mw_per_min"], net.gen["committable"] = 400.0, False
    net.gen["min_p_mw"] = 0.0
    errors = {"samples": options["samples"].loc[12]} if samples else {}
    ppr.runriskschedule(
        net, profiles, voll=1000.0, ramp_minutes=0.2, overload_penalty=300.0, **errors, **more
    )
    lost = copy.deepcopy(net)
    for table in step_tables(lost).values():
        table["step"] = (table.step.astype(np.int64) // 10**6).astype("datetime64[ms]")
    assert not lost.res_schedule_risk.step.is_unique
    assert 0 < net.res_schedule_recourse.step.nunique() < len(hours)
    assert_steps_found(lost, net, tmp_path)


@pytest.mark.parametrize("outages", [{}, None], ids=["no outages", "outages"])
def test_a_schedule_opens_from_a_workbook(outages, tmp_path):
    net = solved_day(FIVE_MINUTES, contingencies=outages, window=2)
    again = through_excel(net, tmp_path)
    one, expected = ppr.step_net(again, FIVE_MINUTES[2]), ppr.step_net(net, 2)
    for name in ("res_gen", "res_line", "res_bus", "res_contingency", "res_recourse", "res_constraint"):
        pd.testing.assert_frame_equal(one[name], expected[name], check_index_type=False, obj=name)
    assert ppr.summary(again) == ppr.summary(net)
    ppr.write_report(again, tmp_path / "report.html")


def test_a_schedule_opens_from_a_database(tmp_path):
    net = solved_day(FIVE_MINUTES, contingencies={})
    pp.to_sqlite(net, str(tmp_path / "net.db"), include_results=True)
    again = pp.from_sqlite(str(tmp_path / "net.db"))
    assert ppr.summary(again, FIVE_MINUTES[1]) == ppr.summary(net, 1)


def test_a_workbook_refuses_times_with_a_zone(tmp_path):
    with pytest.raises(ValueError, match="Excel does not support datetimes with timezones"):
        through_excel(solved_day(LABELS["zoned"], contingencies={}), tmp_path)


@pytest.mark.parametrize("study", ["plain", "outages", "wind", "one bus"])
def test_one_period_opens_from_a_workbook(study, tmp_path):
    net, options = ppr.cases.two_bus_wind(100)
    if study == "one bus":
        pandapower.toolbox.drop_buses(net, [2])
    if study == "wind":
        ppr.runrisklmp(net, **options)
    else:
        ppr.runrsced(net, contingencies=None if study == "outages" else {}, islanding="skip")
    again = through_excel(net, tmp_path)
    assert ppr.summary(again) == ppr.summary(net)
    ppr.write_report(again, tmp_path / "report.html")
    pd.testing.assert_frame_equal(ppr.check_ac(again), ppr.check_ac(net))


def test_a_table_that_was_removed_is_not_taken_for_empty():
    net = solved_day(FIVE_MINUTES)
    del net["res_schedule_recourse"]
    with pytest.raises(ppr.InputError, match="lacks res_schedule_recourse"):
        ppr.step_net(net, 0)


NAMES = [
    "a\r=1+1",
    "a\n=1+1",
    "a\r\n @x",
    "a;=1+1",
    "a\t-1",
    "\r=1",
    " =1",
    "a\rb",
    "\ufffe\uffff\x00x",
    "\ud800x",
    "Łódź 北京",
]


@pytest.fixture(scope="module")
def named():
    net = ppr.cases.thirty_bus().net
    net.line.loc[: len(NAMES) - 1, "name"] = NAMES
    ppr.runrsced(net, contingencies={})
    net["res_own"] = pd.DataFrame({"=1\ufffe": [1.0]}, pd.Index(["=2\ufffe"], name="=3\ufffe"))
    return net


def test_names_stay_text_in_their_own_row_of_a_csv_file(named, tmp_path):
    ppr.write_tables(named, tmp_path)
    for name in ("res_line", "res_own"):
        data = (tmp_path / f"{name}.csv").read_bytes()
        assert data.startswith(b"\xef\xbb\xbf")
        # However a spreadsheet cuts it up, nothing but a number begins like a formula.
        for cell in re.split(r"[\r\n\t;,]", data.decode("utf-8-sig")):
            assert not re.match(r'[ "]*[=+\-@]', cell) or np.isfinite(float(cell))
    with open(tmp_path / "res_line.csv", newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["p_from_mw"]) for row in rows] == named.res_line.p_from_mw.tolist()
    assert [row["name"].replace("'", "") for row in rows[: len(NAMES)]] == [
        name.replace("\ud800", "?") for name in NAMES
    ]


def test_a_workbook_opens_whatever_the_names(named, tmp_path):
    ppr.write_tables(named, tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    cells = [row[1] for row in book["res_line"].iter_rows(min_row=2, max_row=len(NAMES) + 1)]
    assert {cell.data_type for cell in cells} == {"s"}
    assert [cell.value for cell in cells[-3:]] == ["x", "x", "Łódź 北京"]
    assert list(book["res_own"].values) == [("=3", "=1"), ("=2", 1)]
    assert book["res_own"]["A1"].data_type == "s"


def add_one_of_each(net):
    bus, other = net.bus.index[0], pp.create_buses(net, 1, net.bus.vn_kv.iloc[0])[0]
    for create in (pp.create_gens, pp.create_sgens, pp.create_loads):
        create(net, [other], 0.0)
    pp.create_storages(net, [other], 0.0, 1.0)
    for create in (pp.create_gen, pp.create_sgen, pp.create_load):
        create(net, other, 0.0)
    pp.create_ext_grid(net, other, in_service=False)
    pp.create_lines_from_parameters(net, [bus], [other], 1.0, 0.1, 0.1, 0.0, 1.0)
    pp.create_transformers_from_parameters(
        net, [bus], [other], 1.0, 1.0, 1.0, 0.1, 5.0, 0.0, 0.0, in_service=False
    )
    pp.create_poly_costs(net, net.sgen.index[-1:], "sgen", 1.0)
    pp.create_pwl_costs(net, net.sgen.index[-2:-1], "sgen", [[[0.0, 1.0, 1.0]]])


@pytest.mark.parametrize(
    "name", [*(name for name in ppr.cases.__all__ if name != "Case"), "pglib", "rts", "rts days"]
)
def test_our_columns_do_not_block_pandapower(name, request):
    if name.startswith("rts"):
        folder = request.getfixturevalue("rts_folder")
        net = (ppr.read_rts_gmlc(folder) if name == "rts" else ppr.read_rts_gmlc_days(folder, "2020-07-06"))[
            0
        ]
    else:
        net = (
            ppr.read_pglib_uc("rts_gmlc/2020-07-06") if name == "pglib" else getattr(ppr.cases, name)()
        ).net
    add_one_of_each(through_json(net))
    add_one_of_each(net)


def test_units_can_be_added_to_a_step_and_scheduled():
    net = solved_day(FIVE_MINUTES, contingencies={})
    add_one_of_each(ppr.step_net(net, 0))
    cost, options = net.res_cost, ppr.cases.five_bus_day().options
    ppr.apply_dispatch(net, step=0)
    assert net.gen.switched_off.any()
    pp.create_gens(net, [1], 0.0, controllable=True, min_p_mw=0.0, max_p_mw=0.0)
    profiles = {key: table.iloc[5:9].set_axis(FIVE_MINUTES) for key, table in options["profiles"].items()}
    ppr.runriskschedule(net, profiles, contingencies={})
    assert net.res_cost == pytest.approx(cost, rel=1e-3)
    assert ppr.schedule_table(net, "on", "gen").iloc[:, -1].all()
    assert "Step" in ppr.summary(through_json(net), 1)


def test_each_optional_package_does_its_part(tmp_path):
    net, options = ppr.cases.two_bus_wind(200)
    samples = options["samples"]
    for suffix, write in {
        "csv": samples.to_csv,
        "parquet": samples.to_parquet,
        "xlsx": samples.to_excel,
    }.items():
        write(tmp_path / f"samples.{suffix}", index=False)
        np.testing.assert_allclose(ppr.read_samples(tmp_path / f"samples.{suffix}"), samples)
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        found = ppr.run_batch(net, [{"beta": 0.8}], "runrisklmp", executor=client, **options)
    ppr.runrisklmp(net, beta=0.8, **options)
    assert found.objective[0] == pytest.approx(net.res_cost)
    ppr.write_tables(net, tmp_path / "out.xlsx")
    np.testing.assert_allclose(pd.read_excel(tmp_path / "out.xlsx", "res_bus").lam_p, net.res_bus.lam_p)
