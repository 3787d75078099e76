"""Profiles and samples by step, from tables, files and controllers."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData
from pandapower.timeseries.data_source import DataSource

import pandapower_risk as ppr
from pandapower_risk.io import profiles as profiles_module
from pandapower_risk.io.profile_files import read_profiles
from pandapower_risk.io.profiles import check_profiles, per_step
from pandapower_risk.io.samples import samples_by_step
from pandapower_risk.io.times import Calendar

LOAD = ("load", "p_mw")
HOURS = pd.date_range("2024-02-01 22:00", periods=3, freq="h")
VALUES = [[1.5, 4.0], [2.0, 5.25], [3.0, 6.0]]
_NET = ppr.cases.five_bus_wind(10).net
_NET.load["name"], _NET.load.index = ["Nord", "Süd", "West"], [7, 3, 5]


@pytest.fixture
def net():
    return copy.deepcopy(_NET)


def loads(index=None):
    return pd.DataFrame(np.resize(VALUES, (3 if index is None else len(index), 2)), index, [3, 7])


def labelled(tmp_path, heading, labels, name="load.p_mw.csv"):
    rows = [f"{label};{at},5;2" for at, label in enumerate(labels)]
    (tmp_path / name).write_text("\n".join([f"{heading};süd;Nord", *rows]), encoding="utf-8")
    return tmp_path / name


def test_a_profile_reaches_its_elements_and_leaves_the_rest(net):
    given = {LOAD: loads(HOURS).iloc[::-1], "line.in_service": pd.DataFrame({2: [True, False, True]}, HOURS)}
    given |= {
        ("load", "q_mvar"): pd.Series(1.0, HOURS, name="west"),
        ("storage", "p_mw"): pd.DataFrame(index=HOURS),
    }
    profiles = check_profiles(net, given, None, Calendar(step_hours=1.0))
    assert profiles.steps.equals(HOURS) and list(profiles.ac_columns) == [("load", "q_mvar")]
    assert profiles.table(net, *LOAD)[1].tolist() == [5.25, 2, 1074.88]
    assert pp.toolbox.nets_equal(net, _NET)
    profiles.write(net, 1)
    assert (net.load.p_mw.tolist(), net.load.q_mvar[5]) == ([5.25, 2, 1074.88], 1)
    assert net.line.in_service.tolist() == [True, True, False, True, True, True]


@pytest.mark.parametrize(
    "time_steps",
    [[1, 2], range(1, 3), iter([1, 2]), HOURS[1:], HOURS[1:].astype(str), slice("2024-02-01 23:00", None)],
)
def test_time_steps_choose_rows(net, time_steps):
    profiles = check_profiles(net, {LOAD: loads(HOURS)}, time_steps)
    assert profiles.steps.equals(HOURS[1:]) and profiles.columns[LOAD].values.tolist() == VALUES[1:]


def test_steps_without_profiles_and_their_length(net):
    assert [len(check_profiles(net, None, steps).steps) for steps in (None, 5, ["ab"])] == [1, 5, 1]
    assert (
        check_profiles(net, {LOAD: loads(pd.date_range("2024", periods=3, freq="15min"))}).step_hours == 0.25
    )
    assert check_profiles(net, {LOAD: loads([0, 1, 1, 5])}, [0, 5]).steps.tolist() == [0, 5]


@pytest.mark.parametrize(
    ("profiles", "more", "message"),
    [
        (
            {LOAD: loads(HOURS).replace(5.25, np.nan)},
            {},
            r"load.p_mw, load 7 \(Nord\), step 2024-02-01 23:00:00: must be a fin",
        ),
        ({LOAD: loads().replace(2.0, "two")}, {}, r"load 3 \(Süd\), step 1: .* is two"),
        ({LOAD: loads() > 2}, {}, "must be a finite number, and is False"),
        ({LOAD: loads().rename(columns={3: "Sud"})}, {}, "column 'Sud': no load .* 'Süd'"),
        ({LOAD: loads().rename(columns={3: "Nord"})}, {}, "more than one profile for load 7"),
        ({("load", "p_kw"): loads()}, {}, "Did you mean 'load.p_mw'"),
        ({("line", "x_ohm_per_km"): loads()}, {}, "cannot vary .* max_i_ka"),
        ({("line", "in_service"): {0: [1, 0.5]}}, {}, "line 0, step 1: must be True or False"),
        ({("line", "max_i_ka"): {0: [1, -1]}}, {}, "zero or more"),
        (
            {("gen", "min_p_mw"): {0: [0, 300]}},
            {},
            r"gen 0, step 1: min_p_mw \(300\) is above max_p_mw \(222\)",
        ),
        ({LOAD: loads([0, 1, 3])}, {}, "gap between steps 1 and 3"),
        ({LOAD: loads([0, 1, 1])}, {}, "more than one row for step 1"),
        ({LOAD: loads(HOURS.append(HOURS + pd.Timedelta("5h")))}, {}, "gap: steps 2024-02-02 00:00:00 and"),
        ({LOAD: loads(HOURS)}, {"step_hours": 0.5}, "Pass step_hours=1"),
        ({LOAD: loads(HOURS)}, {"time_steps": [2, 1]}, "must rise"),
        ({LOAD: loads()}, {"time_steps": [2, 3]}, "no row for step 3"),
        ({LOAD: loads(), ("load", "scaling"): loads(range(4))}, {}, "load.p_mw has no row for step 3"),
        ({LOAD: loads(), ("load", "scaling"): loads(HOURS)}, {}, "labelled by times with no zone"),
        ({LOAD: loads().iloc[:0]}, {}, "this has 0"),
        ({LOAD: np.ones((3, 3))}, {}, "must be a DataFrame or a file"),
        (loads(), {}, "profiles must be a dict"),
        (None, {"time_steps": range(10**12)}, "1 to 105,408 steps"),
        (None, {"step_hours": 0}, "step_hours must be"),
    ],
)
def test_faults_are_named(net, profiles, more, message):
    with pytest.raises(ppr.InputError, match=message):
        ppr.runriskschedule(net, profiles, **more)


def test_too_many_values_are_refused(net, monkeypatch):
    monkeypatch.setattr(profiles_module, "MOST_VALUES", 5)
    with pytest.raises(ppr.InputError, match="3 steps of 2 columns"):
        check_profiles(net, {LOAD: loads()})


def test_a_gen_whose_controllable_is_none_is_bound_by_its_p_mw_and_not_by_its_limits(net):
    net.gen["controllable"] = None
    table = pd.DataFrame({3: [1.0, 2.0]})
    with warnings.catch_warnings():
        warnings.simplefilter("error", ppr.RiskWarning)
        check_profiles(net, {("gen", "p_mw"): table})
    with pytest.warns(ppr.RiskWarning, match="does not bind gen 3.*which is fixed"):
        check_profiles(net, {("gen", "max_p_mw"): table})


@pytest.mark.parametrize("target", [("gen", "p_mw"), ("load", "max_p_mw")])
def test_a_profile_that_binds_nothing_draws_a_warning(net, target):
    with pytest.warns(ppr.RiskWarning, match=f"does not bind {target[0]} 3"):
        check_profiles(net, {target: {3: [1.0, 2.0]}})


class Rising(DataSource):
    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        return (10.0 + time_step) * scale_factor


def test_controllers_give_what_they_write_in_a_time_series(net):
    source = DFData(pd.DataFrame({"a": [1.0, 2, 3], "b": [4, 5, 6]}))
    ConstControl(net, *LOAD, [3, 7], ["b", "a"], source, scale_factor=2.0)
    ConstControl(net, *LOAD, 5, None, Rising(), scale_factor=3.0)
    ConstControl(net, "sgen", "scaling", net.sgen.index, "a", source)
    ConstControl(
        net,
        "line",
        "in_service",
        1,
        "on",
        DFData(pd.DataFrame({"on": [True, False, True]})),
        scale_factor=2.0,
    )
    ConstControl(net, "sgen", "p_mw", 0, "a", source, in_service=False)
    ConstControl(net, "sgen", "p_mw", 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        profiles = check_profiles(net, None, range(3))
    ours = copy.deepcopy(net)
    for step in range(3):
        profiles.write(ours, step)
        for controller in net.controller.object[net.controller.in_service]:
            controller.time_step(net, step)
        for et in ("load", "sgen", "line"):
            pd.testing.assert_frame_equal(ours[et], net[et], check_dtype=False)
    with pytest.raises(ppr.InputError, match=r"net.controller 1 \(load.p_mw\).*Pass time_steps"):
        check_profiles(net, None)
    with pytest.warns(ppr.RiskWarning, match="not run, since profiles are given"):
        check_profiles(net, {LOAD: loads()})


def test_other_controllers_draw_a_warning(net):
    pp.create_transformer(net, 1, 2, "100 MVA 220/110 kV")
    DiscreteTapControl(net, 0, 0.99, 1.01)
    with pytest.warns(ppr.RiskWarning, match=r"0 \(DiscreteTapControl\) is not run"):
        check_profiles(net, None)


@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("time", "2024-02-01 22:00|2024-02-01 23:00|2024-02-02 00:00"),
        ("", "2024-02-01T22:00:00|2024-02-01T23:00:00|2024-02-02"),
        ("when", "2024/02/01 22:00|2024/02/01 23:00|2024/02/02 0:00"),
        ("Zeit", "01.02.2024 22:00|01.02.2024 23:00|01.02.2024 24:00"),
        ("time", "1/2/24 22:00|1/2/24 23:00|2/2/24 0:00"),
        ("time", "2/1/2024 10:00 PM|2/1/2024 11:00 PM|2/2/2024 12:00 AM"),
        ("time", "1 Feb 2024 22:00|1 Feb 2024 23:00|2 Feb 2024 00:00"),
        (
            "MTU",
            "01.02.2024 22:00 - 01.02.2024 23:00|01.02.2024 23:00 - 02.02.2024 00:00|02.02.2024 00:00 - 1:00",
        ),
        ("Datum;von;bis", "01.02.2024;22:00;23:00|01.02.2024;23:00;00:00|02.02.2024;00:00;01:00"),
        (";date;hour", "0;2024-02-01;22|1;2024-02-01;23|2;2024-02-02;0"),
        ("Date;Hour", "2024-02-01;23|2024-02-01;24|2024-02-02;1"),
        ("date;time", "20240201;2200|20240201;2300|20240202;0"),
        ("date;time", "2024-02-01;22h00|2024-02-01;23h00|2024-02-02;0h00"),
        ("time", "202402012200|202402012300|202402020000"),
        ("time", "45323,9166666667|45323,9583333333|45324"),
        ("Year;Month;Day;Period", "2024;2;1;23|2024;2;1;24|2024;2;2;1"),
    ],
)
def test_time_labels(net, tmp_path, heading, labels):
    profiles = check_profiles(net, labelled(tmp_path, heading, labels.split("|")))
    assert profiles.steps.tolist() == HOURS.tolist()
    assert profiles.columns[LOAD].elements.tolist() == [3, 7]
    assert profiles.columns[LOAD].values[:, 0].tolist() == [0.5, 1.5, 2.5]


def test_other_labels(net, tmp_path):
    assert check_profiles(net, labelled(tmp_path, "hour", ["0", "0,33", "0,67"])).step_hours == 1 / 3
    assert check_profiles(net, labelled(tmp_path, "timestamp", [1706824800, 1706825700])).step_hours == 0.25
    assert check_profiles(net, labelled(tmp_path, "hour", [1, 2, 3])).steps.tolist() == [1, 2, 3]
    assert check_profiles(net, labelled(tmp_path, "day;hour", ["1;23", "2;0", "2;23"])).steps.tolist() == [
        0,
        1,
        2,
    ]
    assert check_profiles(net, labelled(tmp_path, "time", ["23:30", "0:00", "0:30"])).step_hours == 0.5


@pytest.mark.parametrize(
    ("day", "count", "fault"), [("03-31", 23, "have a gap"), ("10-27", 25, "more than one row")]
)
@pytest.mark.parametrize("minutes", [60, 15])
def test_summer_time_is_handled_or_named(net, tmp_path, day, count, fault, minutes):
    times = pd.date_range(
        f"2024-{day}", periods=count * 60 // minutes, freq=f"{minutes}min", tz="Europe/Berlin"
    )
    for form in ("%Y-%m-%d %H:%M%z", "%d.%m.%Y %H:%M %Z"):
        assert (
            check_profiles(net, labelled(tmp_path, "time", times.strftime(form))).steps.tolist()
            == times.tolist()
        )
    local = labelled(tmp_path, "time", times.strftime("%d.%m.%Y %H:%M"))
    with pytest.raises(ppr.InputError, match=f"{fault}.*2024-{day} 0.*summer time.*timezone="):
        check_profiles(net, local)
    for given in (read_profiles(local, timezone="Europe/Berlin"), {LOAD: loads(times)}):
        profiles = check_profiles(net, given)
        assert profiles.steps.tolist() == times.tolist() and profiles.step_hours == minutes / 60


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ("01/02/2024 00:00|01/02/2024 01:00", {}, "dayfirst="),
        ("2024-02-28 00:00|2024-02-30 00:00", {}, "'2024-02-30 00:00' of row 2"),
        ("2024-02-28 00:00||2024-02-28 02:00", {}, "'' of row 2"),
        ("2024-02-28 00:00Z|2024-02-28 01:00", {}, "UTC offset"),
        ("2024-03-31 01:00|2024-03-31 02:00", {"timezone": "Europe/Berlin"}, "skipped by summer time"),
        ("Mo 22:00|Mo 23:00", {}, "no time that can be read"),
        ("1|2|x", {}, "'x' of row 3"),
        ("1|2|Total", {}, "line 4.*summary row"),
    ],
)
def test_doubtful_labels(tmp_path, labels, options, message):
    with pytest.raises(ppr.InputError, match=f"load.p_mw.csv.*{message}"):
        read_profiles(labelled(tmp_path, "time", labels.split("|")), **options)


def test_dayfirst_settles_a_doubt(tmp_path):
    path = labelled(tmp_path, "time", ["01/02/2024 00:00"])
    assert [read_profiles(path, dayfirst=first)[LOAD].index[0].month for first in (True, False)] == [2, 1]


def test_a_folder_and_a_workbook(net, tmp_path):
    tables = {
        "load.p_mw": loads(HOURS),
        "line.in_service": pd.DataFrame({1: [True, False, True], 2: False}, HOURS),
        "line.max_loading_percent_nminus1": pd.DataFrame({1: [110, 120, 130]}, HOURS),
    }
    folder = tmp_path / "day"
    folder.mkdir()
    with pd.ExcelWriter(tmp_path / "day.xlsx") as book:
        pd.DataFrame({"About": ["synthetic"]}).to_excel(book, sheet_name="About", index=False)
        for (name, table), suffix in zip(tables.items(), ("parquet", "csv", "csv.gz")):
            table.to_excel(book, sheet_name=name[:31])
            (table.to_parquet if suffix == "parquet" else table.to_csv)(folder / f"{name}.{suffix}")
    for source in (folder, tmp_path / "day.xlsx", dict.fromkeys(tables, tmp_path / "day.xlsx")):
        profiles = check_profiles(net, source)
        assert profiles.steps.tolist() == HOURS.tolist()
        found = {".".join(key): profile.values.tolist() for key, profile in profiles.columns.items()}
        assert found == {name: table.to_numpy().tolist() for name, table in tables.items()}
    (folder / "wind.csv").touch()
    with pytest.warns(ppr.RiskWarning, match="wind.csv is skipped"):
        read_profiles(folder)
    for name, message in {"load.pmw.csv": "Did you mean 'load.p_mw'", "Load_p_mw.csv": "both"}.items():
        (folder / name).touch()
        with pytest.raises(ppr.InputError, match=message):
            read_profiles(folder)
        (folder / name).unlink()


def test_an_amount_for_each_step():
    for given in ([1, 2, 3], pd.Series([1, 2, 3]), pd.Series([3, 2, 1], HOURS[::-1])):
        assert per_step("reserve_mw", given, HOURS).tolist() == [1, 2, 3]
    assert per_step("reserve_mw", 5, HOURS).tolist() == [5, 5, 5]
    for given, message in (
        ([1, 2], "2 values for 3 steps"),
        ([1, -2, 3], "step 2024-02-01 23"),
        ("5", "is '5'"),
    ):
        with pytest.raises(ppr.InputError, match=message):
            per_step("reserve_mw", given, HOURS)


@pytest.mark.parametrize("names", [["step", "sample"], ["time", "scenario"], [None, None]])
@pytest.mark.parametrize("steps", [HOURS, pd.Index([4, 5, 6])])
@pytest.mark.parametrize("form", ["table", "csv", "parquet"])
def test_samples_by_step(net, tmp_path, names, steps, form):
    table = pd.DataFrame({"wind 1": np.arange(6.0)}, pd.MultiIndex.from_product([steps, [0, 1]], names=names))
    table = samples = table.iloc[[0, 2, 4, 1, 3, 5]]
    if form != "table":
        getattr(table, f"to_{form}")(samples := tmp_path / "errors")
    found = samples_by_step(net, samples, table["wind 1"].to_numpy() + 1, steps[1:])
    assert [step.samples["wind 1"].tolist() for step in found] == [[2, 3], [4, 5]]
    assert [list(step.weights) for step in found] == [[3, 4], [5, 6]]
    with pytest.raises(ppr.InputError, match="samples has no row for step"):
        samples_by_step(net, samples, None, steps + (steps[1] - steps[0]))


def test_a_history_of_errors_serves_all_steps(net, tmp_path):
    pd.DataFrame({"wind 1": [1.0, 2, 3]}, HOURS).to_csv(tmp_path / "errors.csv")
    first, *others = samples_by_step(net, tmp_path / "errors.csv", None, HOURS)
    assert first.samples["wind 1"].tolist() == [1, 2, 3] and all(step is first for step in others)
