"""Time labels give a step's start and length, or a question. At 1 EUR/MWh, a schedule's cost is its energy."""

import copy
import datetime

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pandapower_risk as ppr
from pandapower_risk import cli

LOAD = ("load", "p_mw")
DAY = range(1, 25)
BUS = pp.create_empty_network()
pp.create_load(BUS, pp.create_bus(BUS, 110), 0, name="demand")
pp.create_poly_cost(BUS, pp.create_ext_grid(BUS, 0), "ext_grid", 1)


def solved(profiles, net=BUS, **options):
    net = copy.deepcopy(net)
    ppr.runriskschedule(net, profiles, contingencies={}, **options)
    return net


def energy(profiles, net=BUS, **options):
    return pytest.approx(solved(profiles, net, **options).res_cost)


def starts(path, **options):
    return ppr.read_profiles(path, **options)[LOAD].index.tolist()


def times(first, count, step="h", zone=None):
    return pd.date_range(first, periods=count, freq=step, tz=zone).tolist()


@pytest.fixture
def saved(tmp_path):
    def save(heading, labels, values=10):
        labels = list(labels)
        rows = [f"{label},{value}" for label, value in zip(labels, np.broadcast_to(values, len(labels)))]
        (tmp_path / "load.p_mw.csv").write_text("\n".join([f"{heading},demand", *rows]), encoding="utf-8")
        return tmp_path / "load.p_mw.csv"

    return save


def controlled(index):
    net = copy.deepcopy(BUS)
    ConstControl(net, *LOAD, 0, "a", DFData(pd.DataFrame({"a": [27.0, 28, 29, 30]}, index)))
    return pp.from_json_string(pp.to_json(net))


QUARTERS = pd.date_range("2024-01-01", periods=4, freq="15min")


@pytest.mark.parametrize(
    "index",
    [
        QUARTERS,
        QUARTERS.tz_localize("Europe/Berlin"),
        QUARTERS - QUARTERS[0],
        QUARTERS - pd.DateOffset(years=53),
        QUARTERS.to_period(),
        QUARTERS.time,
        QUARTERS.asi8 // 10**9,
        QUARTERS.asi8,
    ],
)
def test_a_controller_keeps_its_times_through_json(index):
    assert energy(None, controlled(index)) == 28.5


def test_milliseconds_are_in_utc():
    net = controlled(QUARTERS.tz_localize("Europe/Berlin"))
    assert energy(None, net, timezone="Europe/Berlin", time_steps=slice("2024-01-01 00:30", None)) == 59 / 4
    with pytest.warns(ppr.RiskWarning, match="UTC.*timezone="):
        assert energy(None, net, time_steps=slice("2023-12-31 23:30", None)) == 59 / 4
    labels = net.controller.object[0].data_source.df.index
    assert energy(None, net, time_steps=labels[:2]) == 55 / 4
    assert energy(None, net, time_steps=slice(labels[1], labels[2])) == 57 / 4


def test_a_table_is_read_and_studied_with_one_length(saved):
    with pytest.raises(ppr.InputError, match="step_hours is given as"):
        solved(ppr.read_profiles(saved("step", [0, 1]), step_hours=0.25), step_hours=0.5)


def test_one_step_is_as_long_as_its_neighbours():
    assert energy({LOAD: pd.DataFrame({0: 10.0}, QUARTERS)}, time_steps=1) == 2.5


@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("date,period", [f"2024-01-15,{at}" for at in range(1, 17)]),
        ("date,interval", [f"20240115,{at}" for at in range(16)]),
        ("date,period", [f"2024-01-15,{at}" for at in range(1, 31)]),
        ("date,period", ["2024-01-15,1"]),
        ("Year,Month,Day,Period", [f"2024,1,15,{at}" for at in range(1, 17)]),
        ("SETTLEMENT_DATE,SETTLEMENT_PERIOD", [f"15-JAN-2024,{at}" for at in DAY]),
        ("Settlement Period", DAY),
        ("day,period", [f"{day},{at}" for day in (1, 2) for at in range(1, 5)]),
        ("hour,minute", [f"{hour},{minute}" for hour in (0, 1) for minute in (0, 15, 30, 45)]),
        ("minute", [0, 15, 30, 45]),
        ("t", [0, 0.25, 0.5]),
        ("Interval End", ["2024-01-15 00:15"]),
    ],
)
def test_a_length_that_labels_do_not_prove_is_asked_for(saved, heading, labels):
    path = saved(heading, labels)
    with pytest.raises(ppr.InputError, match="Pass step_hours"):
        solved(path)
    assert energy(path, step_hours=0.25) == 2.5 * len(labels)
    assert energy(ppr.read_profiles(path, step_hours=0.25)) == 2.5 * len(labels)


@pytest.mark.parametrize(
    "heading", ["date,period", "SETTLEMENT_DATE,SETTLEMENT_PERIOD", "settlementDate,settlementPeriod"]
)
@pytest.mark.parametrize(
    ("zone", "day", "count", "minutes"),
    [
        ("Europe/London", "2024-03-31", 46, 30),
        ("Europe/London", "2024-10-27", 50, 30),
        ("Europe/London", "2024-07-15", 48, 30),
        ("Europe/Madrid", "2024-03-31", 23, 60),
        ("Europe/Madrid", "2024-10-27", 25, 60),
        ("Europe/Madrid", "2024-10-27", 100, 15),
        ("America/Havana", "2024-11-03", 50, 30),
    ],
)
def test_periods_count_the_time_since_midnight(saved, heading, zone, day, count, minutes):
    labels = [f"{day},{at + 1}" for at in range(count)]
    if minutes < 60 or heading == "date,period":
        assert energy(saved(heading, labels), timezone=zone) == count * minutes / 6
    after = pd.Timestamp(day) + pd.Timedelta(days=1)
    found = starts(saved(heading, [*labels, f"{after.date()},1"]), timezone=zone)
    assert found == pd.date_range(end=after, periods=count + 1, freq=f"{minutes}min", tz=zone).tolist()


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (46, {}, "step_hours.*timezone="),
        (25, {}, "step_hours.*timezone="),
        (50, {"step_hours": 0.5}, "'49' of row 49.*past the end of its day.*timezone="),
        (48, {"step_hours": 0.5, "timezone": "Europe/London"}, "'47' of row 47.*past the end of its day"),
    ],
)
def test_periods_that_do_not_fit_their_day(saved, count, options, message):
    with pytest.raises(ppr.InputError, match=message):
        solved(saved("date,period", [f"2024-03-31,{at + 1}" for at in range(count)]), **options)


def test_a_day_keeps_an_empty_row_for_the_hour_of_autumn(saved):
    path = saved("date,period", [f"2024-10-26,{at}" for at in range(1, 26)], [10] * 24 + [""])
    assert energy(path, timezone="Europe/Madrid") == 240


@pytest.mark.parametrize(
    ("heading", "label"),
    [
        ("Hour Ending", lambda day, hour: f"01/{day:02}/2024 {hour:02}:00"),
        ("Date,Hour Ending", lambda day, hour: f"2024-01-{day:02},{hour:02}:00"),
        ("Date,Hour Ending", lambda day, hour: f"2024-01-{day:02},{hour % 24}:00"),
        ("Date,Hour Ending", lambda day, hour: f"2024-01-{day:02},{hour}"),
        ("DeliveryDate,HourEnding", lambda day, hour: f"1/{day}/2024,{hour}"),
        ("Date,HE", lambda day, hour: f"2024-01-{day:02},{hour}"),
        ("date,hour", lambda day, hour: f"202401{day:02},{hour}"),
        ("date,time", lambda day, hour: f"2024-01-{day:02},{hour:02}:00"),
        ("time", lambda day, hour: f"2024-01-{day:02} {hour:02}:00"),
        ("interval_end", lambda day, hour: f"2024-01-{day + hour // 24:02} {hour % 24:02}:00"),
        ("Datum,bis,von", lambda day, hour: f"{day}.1.2024,{hour}:00,{hour - 1}:00"),
        ("Date,Hour Beginning", lambda day, hour: f"2024-01-{day:02},{hour - 1}"),
        ("Date,Period", lambda day, hour: f"2024-01-{day:02},{hour - 1:02}:00-{hour:02}:00"),
    ],
)
def test_labels_that_mark_the_end_of_a_step(saved, heading, label):
    rows = [(day, hour) for day in (1, 2, 3) for hour in DAY]
    path = saved(heading, [label(*row) for row in rows], [hour + 100 * (day - 1) for day, hour in rows])
    assert starts(path) == times("2024-01-01", 72)
    assert energy(path, time_steps=slice("2024-01-02", "2024-01-02")) == 2700


@pytest.mark.parametrize("form", ["{day} {hour:02}:00{mark}", "{day},{hour}:00{mark}", "{day},{hour}"])
@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2024-03-10", [1, 2, *DAY[3:]]),
        ("2024-03-10", [1, *DAY[2:]]),
        ("2024-11-03", [1, 2, *DAY[1:]]),
        ("2024-11-03", [1, *DAY]),
    ],
)
def test_ends_of_hours_when_the_clocks_change(saved, form, day, hours):
    marks = [" DST" * (hour == before) for before, hour in zip([0, *hours], hours)]
    labels = [form.format(day=day, hour=hour, mark=mark) for hour, mark in zip(hours, marks)]
    path = saved("Date," * ("," in form) + "Hour Ending", labels)
    assert starts(path, timezone="America/Chicago") == times(day, len(hours), zone="America/Chicago")
    with pytest.raises(ppr.InputError, match="timezone="):
        solved(path)


@pytest.mark.parametrize(("day", "count"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_hours_that_are_counted_as_they_pass(saved, day, count):
    path = saved("date,hour", [f"{day},{at + 1}" for at in range(count)])
    assert starts(path, timezone="Europe/Madrid") == times(day, count, zone="Europe/Madrid")


@pytest.mark.parametrize(
    ("hours", "message"), [([1, 2, 25, *DAY[2:]], "'25' of row 3.*in order"), (DAY, "gap: steps")]
)
def test_hours_that_do_not_fit_the_day_of_autumn(saved, hours, message):
    with pytest.raises(ppr.InputError, match=message):
        solved(saved("date,hour", [f"2024-10-27,{hour}" for hour in hours]), timezone="Europe/Madrid")


@pytest.mark.parametrize(
    ("heading", "labels", "first_as_start"),
    [
        ("date,hour", [f"2024-01-15,{hour}" for hour in range(1, 17)], "01:00"),
        ("date,time", [f"2024-01-15,{hour % 24}:00" for hour in DAY], "00:00"),
    ],
)
def test_an_end_that_labels_do_not_prove_is_asked_for(saved, heading, labels, first_as_start):
    path = saved(heading, labels)
    with pytest.raises(ppr.InputError, match="time_label='start' or time_label='end'"):
        solved(path)
    assert starts(path, time_label="end") == times("2024-01-15", len(labels))
    assert sorted(starts(path, time_label="start")) == times(f"2024-01-15 {first_as_start}", len(labels))


def test_plain_times_mark_ends_if_the_user_says_so(saved):
    path = saved("time", ["2024-01-15 23:30", "2024-01-15 23:45", "2024-01-15 24:00"], [4, 8, 16])
    last = slice("2024-01-15 23:45", "2024-01-15 23:45")
    assert energy(path, time_label="end", time_steps=last) == 4
    with pytest.warns(ppr.RiskWarning, match="24:00 is taken for the start"):
        assert energy(path, time_steps=last) == 2
    with pytest.raises(ppr.InputError, match="time_label='end' is for files"):
        solved(ppr.read_profiles(path, time_label="end"), time_label="end")


@pytest.mark.parametrize("form", ["h:mm", "[h]:mm"])
def test_a_workbook_s_24_00(tmp_path, form):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Hour Ending", "demand"])
    for hour in DAY:
        book.active.append([datetime.date(2024, 1, 15), hour / 24, 10])
        book.active.cell(hour + 1, 2).number_format = form
    book.save(tmp_path / "load.p_mw.xlsx")
    assert starts(tmp_path) == times("2024-01-15", 24)


def test_steps_are_counted_in_time_and_not_down_the_file(saved):
    labels = [f"2024-10-{day} {hour:02}:00" for day in (28, 27, 26) for hour in range(24)]
    labels.insert(26, "2024-10-27 02:00")
    path = saved("time", labels, [int(label[8:10]) for label in labels])
    assert energy(path, time_steps=3) == 78
    assert energy(path, time_steps=[0, 1]) == 52
    assert energy(path, time_steps=slice("2024-10-28", None)) == 28 * 24
    assert energy(path, timezone="Europe/Berlin") == 26 * 24 + 27 * 25 + 28 * 24


@pytest.mark.parametrize("step", ["h", "15min"])
def test_a_repeated_hour_is_told_apart_by_the_order_of_the_rows(saved, step):
    true = pd.date_range("2024-10-27", "2024-10-28", freq=step, tz="Europe/Berlin")[::-1]
    labels = true.strftime("%Y-%m-%d %H:%M")
    assert starts(saved("time", labels), timezone="Europe/Berlin") == true.tolist()
    with pytest.raises(ppr.InputError, match=r"comes twice in Europe/Berlin.*no order"):
        starts(saved("time", np.random.default_rng(0).permutation(labels)), timezone="Europe/Berlin")


@pytest.mark.parametrize("empty", ["", "-", "N/A", "n/e"])
def test_an_empty_row_for_the_hour_that_does_not_exist(saved, empty):
    labels = [f"29.03.2020 {hour:02}:00 - 29.03.2020 {hour + 1:02}:00" for hour in range(5)]
    path = saved("MTU", labels, [10, 11, empty, 13, 14])
    assert energy(path, timezone="Europe/Berlin") == 48
    with pytest.raises(ppr.InputError, match=r"line 4, column 'demand'.*timezone="):
        solved(path)
    with pytest.raises(ppr.InputError, match="line 5, column 'demand'"):
        solved(saved("MTU", labels, [10, 11, empty, empty, 14]), timezone="Europe/Berlin")
    with pytest.raises(ppr.InputError, match=r"row 3.*skipped by summer time.*has values"):
        solved(saved("MTU", labels), timezone="Europe/Berlin")


@pytest.mark.parametrize("form", ["01/{:02}/2024", "1-{}-24", "01/{:02}/2024 00:00"])
def test_a_date_with_two_readings_is_asked_about(saved, form):
    path = saved("date", [form.format(at) for at in range(1, 13)])
    with pytest.raises(ppr.InputError, match=r"01 December 2024 or 12 January 2024.*dayfirst="):
        solved(path)
    assert energy(path, dayfirst=False) == 12 * 240
    assert starts(path, dayfirst=True) == times("2024-01-01", 12, "MS")
    assert starts(saved("date", [form.format(at) for at in range(1, 14)])) == times("2024-01-01", 13, "D")


def test_dates_in_time_steps_and_in_tables_follow_the_same_rules():
    days = pd.date_range("2024-01-01", "2024-02-05")
    profiles = {LOAD: pd.DataFrame({0: days.month}, days)}
    for asked in (slice("01/02/2024", "01/02/2024"), ["01/02/2024"]):
        with pytest.raises(ppr.InputError, match="dayfirst="):
            solved(profiles, time_steps=asked)
        assert energy(profiles, time_steps=asked, dayfirst=True) == 48
    assert energy(profiles, time_steps=slice("01.02.2024", "02.02.2024")) == 96
    assert energy({LOAD: pd.DataFrame({0: 1}, ["01/02/2024", "02/02/2024"])}, dayfirst=True) == 48


def test_a_table_s_local_times_take_the_zone():
    index = pd.date_range("2024-10-27", periods=25, freq="h", tz="Europe/Berlin").tz_localize(None)
    assert energy({LOAD: pd.DataFrame({0: 10}, index)}, timezone="Europe/Berlin") == 250


def test_a_clock_in_utc_beside_a_date(saved):
    path = saved("Date,Time (UTC)", ["2024-01-15,00:00", "2024-01-15,01:00"])
    assert starts(path, timezone="Europe/Berlin") == times("2024-01-15 01:00", 2, zone="Europe/Berlin")


@pytest.mark.parametrize(
    "wrong", [{"timezone": "Berlin"}, {"dayfirst": "no"}, {"time_label": "ending"}, {"step_hours": -1}]
)
def test_a_wrong_answer_is_refused(saved, wrong):
    for read in (solved, ppr.read_profiles):
        with pytest.raises(ppr.InputError, match=f"{next(iter(wrong))} must be"):
            read(saved("step", [0, 1]), **wrong)


def test_the_answers_reach_a_file_of_samples(saved, tmp_path):
    net = copy.deepcopy(BUS)
    pp.create_sgen(net, 0, 5, name="wind")
    rows = [f"01/02/2024,{period},{sign * period}" for period in (1, 2) for sign in (1, -1)]
    (samples := tmp_path / "errors.csv").write_text("\n".join(["date,period,wind", *rows]))
    answers = {"dayfirst": True, "step_hours": 0.25}
    found = ppr.read_samples(samples, by_step=True, **answers)
    assert found.index.unique("step").tolist() == times("2024-02-01", 2, "15min")
    assert (
        energy(saved("date,period", ["01/02/2024,1", "01/02/2024,2"]), net, samples=samples, **answers) == 2.5
    )


@pytest.mark.parametrize(
    ("heading", "labels", "flags", "first", "cost"),
    [
        ("date,period", ["01/02/2024,1", "01/02/2024,2"], "--dayfirst --step-hours 0.25", "2024-02-01", 5),
        ("date", ["01/02/2024", "01/03/2024"], "--dayfirst false", "2024-01-02", 480),
        (
            "time",
            ["2024-01-15 01:00"],
            "--time-label end --step-hours 1 --timezone UTC",
            "2024-01-15T00:00Z",
            10,
        ),
    ],
)
def test_the_answers_reach_the_command(saved, tmp_path, capsys, heading, labels, flags, first, cost):
    pp.to_json(BUS, case := str(tmp_path / "bus.json"))
    files = ["--profiles", str(saved(heading, labels)), "--output", output := str(tmp_path / "out.json")]
    assert cli.main(["riskschedule", case, "--contingencies", "none", *files, *flags.split()]) == 0
    assert f"from {pd.Timestamp(first)} to" in capsys.readouterr().out
    assert pp.from_json(output).res_cost == pytest.approx(cost)


@pytest.mark.parametrize(
    ("encoding", "separator", "date"),
    [
        ("utf-8-sig", ",", "%m/%d/%Y %I:%M %p"),
        ("utf-16", "\t", "%d-%b-%Y %H:%M"),
        ("cp1252", ";", "%d.%m.%y %H:%M"),
        ("utf-32", "|", "%Y/%m/%d %H:%M:%S"),
    ],
)
def test_a_long_profile_as_people_save_it(tmp_path, encoding, separator, date):
    clock = pd.date_range("2024-03-01", "2024-04-05", freq="15min")
    true = clock.tz_localize("Europe/Berlin", nonexistent="NaT")
    values = pd.DataFrame({"Süd": np.arange(len(clock)) / 4}, clock.strftime(date).rename("Zeit"))
    values[true.isna()] = np.nan
    text = values.to_csv(sep=separator, decimal="," if separator == ";" else ".", lineterminator="\r\n")
    (tmp_path / "load.p_mw.csv").write_bytes(f"Last im März\r\n\r\n{text}".encode(encoding))
    found = ppr.read_profiles(tmp_path, timezone="Europe/Berlin")[LOAD]
    assert found["Süd"].to_dict() == dict(zip(true.dropna(), values["Süd"].dropna()))
