"""A file's time and index columns as the labels of steps. A step is labelled by its start."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks.faults import Faults
from ..errors import InputError, listing, warn
from .columns import is_moment, role, words

Labels = list[tuple[Any, np.ndarray]]

_HOUR, _DAY, _EPOCH = pd.Timedelta(hours=1), pd.Timedelta(days=1), pd.Timestamp(0)
_PERIOD_MINUTES = (60, 30, 15, 10, 5, 1)
_NUMBER = r"[-+]?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]{1,2})?"
# Numbers are taken for times only in these ranges, which start in about 1980.
_SERIAL_DAYS, _UNIX_SECONDS = (30_000, 75_000), (3e8, 4e9)
_COMPACT_DATE = r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)([0-2]\d)?([0-5]\d)?([0-5]\d)?"
_NUMERIC_DATE = r"^(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)\b,?"
# Month names, and a clock with AM and PM. A date that starts with its year is never turned round.
_SPELT_OUT = r"(?i)[a-z]{3}.*\d{4}|\d-[a-z]{3}-\d|\d\s*[ap]m$|^\d{4}\D.* \d:"
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?(?:\s*([ap])\.?m\.?)?"
_INTERVAL_END = r"(?<=[\dmM)])\s+[-\u2013]\s+\d.*:\d\d.*$|(?<=^\d\d:\d\d)[-\u2013]\d\d:\d\d$"
# The mark on a repeated hour, which the rows' order makes needless; a spreadsheet's 24:00; and 13h30.
_RESPELT = {r"(?<=\d)\s*(DST|\*|X)$": "", r"^(1 day, 0|1900-01-01 00):00:00$": "24:00"}
_RESPELT |= {r"\b(\d\d?)h(\d\d)$": r"\1:\2"}
_ENDS = r"\b(end|ending|endtime|he|to|until|bis|ende)\b"
_STARTS = r"\b(start|starting|begin|beginning|from|von|beginn)\b"
_ZONE_HOURS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONE_HOURS |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONE = rf"\s*\(?\b({'|'.join(_ZONE_HOURS)})\)?$"
_OFFSET = r":\d\d(?:\.\d+)?\s*(Z|[-+]\d\d(?::?\d\d)?)$"
_COUNTERS = ("step", "time step", "timestep", "period", "hour", "t", "time", "snapshot")
_WHICH_END = "may mark the start of its step or the end. Pass time_label='start' or time_label='end'"
ASK_LENGTH = "not tell how long a step is. Pass step_hours, such as 0.25 for quarter-hours"
ASK_ZONE = " If summer time starts or ends here, pass the zone, as in timezone='Europe/Berlin'."


@dataclass(frozen=True)
class Calendar:
    """What labels may leave open. `read_profiles` explains each."""

    timezone: str | None = None
    dayfirst: bool | None = None
    step_hours: float | None = None
    time_label: str | None = None

    def __post_init__(self) -> None:
        faults = Faults()
        try:
            _EPOCH.tz_localize(self.timezone)
        except (KeyError, ValueError, TypeError):
            faults.add(f"timezone must be a name such as 'Europe/Berlin', and is {self.timezone!r}.")
        if self.dayfirst not in (None, True, False):
            faults.flag("dayfirst", self.dayfirst)
        if self.step_hours is not None:
            faults.number("step_hours", self.step_hours, ends="()")
        if self.time_label is not None:
            faults.choice("time_label", self.time_label, ("start", "end"))
        faults.raise_any()


UNSTATED = Calendar()


class _Column(NamedTuple):
    """`marks` is the end of a step that the heading or the labels name, if they name one."""

    heading: str
    text: pd.Series
    marks: str | None = None


def step_labels(labels: Labels, count: int, name: str, calendar: Calendar, blank: Any = False) -> pd.Index:
    """Times if any column tells them, else numbers, else text. With no column, 0, 1, 2 ...

    A row with no values is `blank`. It gets NaT if the clocks skip its time.
    """
    try:
        columns = [column for column in starmap(_column, labels) if (column.text != "").any()]
        index = _Times(calendar, blank).of(columns) if columns else pd.RangeIndex(count)
        return _counted(columns, calendar) if index is None else index
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name}: its time labels cannot be read: {error}") from error


def from_unix(numbers: Any) -> pd.DatetimeIndex | None:
    """The times in UTC, if these count seconds from 1970, or thousandths or smaller parts of them."""
    for power, unit in enumerate(("s", "ms", "us", "ns")):
        if pd.Series(numbers / 1000**power).between(*_UNIX_SECONDS).all():
            return pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit, utc=True)).round("s")
    return None


def _require(good: Any, values: pd.Series, problem: str) -> None:
    bad = np.flatnonzero(~np.asarray(good, dtype=bool))
    if len(bad):
        after = f", after {values.iloc[bad[0] - 1]!r}," if bad[0] else ""
        raise InputError(f"the label {values.iloc[bad[0]]!r} of row {bad[0] + 1}{after} {problem}.")


def _numbers(values: pd.Series) -> pd.Series:
    """NaN where a label is no number."""
    text = values.str.replace(",", ".")
    return text.where(text.str.fullmatch(_NUMBER), "nan").astype(float)


def _whole(values: pd.Series) -> pd.Series:
    found = _numbers(values)
    _require((found % 1 == 0) & (found.abs() < 2**53), values, "is no whole number")
    return found.astype(np.int64)


def _column(title: Any, cells: np.ndarray) -> _Column:
    """With numbers that stand for times written as times, and an interval as its start."""
    heading, text = words(title), pd.Series(cells, dtype=object).map(str).str.strip()
    is_date = bool(re.search("date|datum", heading))
    if (is_date or re.search("time|zeit|utc", heading)) and _numbers(text[:1]).notna().all():
        found = _numbers(text)
        if text.str.fullmatch(_COMPACT_DATE).all():
            text = pd.to_datetime(text.str.ljust(14, "0"), format="%Y%m%d%H%M%S", errors="coerce").astype(str)
        elif found.between(*_SERIAL_DAYS).all() and (is_date or (found % 1 > 0).any()):
            text = pd.to_datetime(found, unit="D", origin="1899-12-30").dt.round("s").astype(str)
        elif (unix := from_unix(found)) is not None:
            text = pd.Series(unix.astype(str))
    starts = text.str.replace(_INTERVAL_END, "", regex=True)
    is_start = re.search(_STARTS, heading) or not starts.equals(text)
    marks = "start" if is_start else "end" if re.search(_ENDS, heading) else None
    return _Column(heading, starts.replace(_RESPELT, regex=True), marks)


def _counted(columns: list[_Column], calendar: Calendar) -> pd.Index:
    """Of several counters, the one that tells the rows apart."""
    named = {role(heading): text for heading, text, _ in columns}
    for heading, text, _ in columns:
        is_part = role(heading) in ("minute", "period") and 1 < text.nunique() < len(text)
        if (is_part and text.nunique() != 24) or "settlement" in heading:
            _require(calendar.step_hours is not None, text, f"has no date, and does {ASK_LENGTH}")
    ranked = [named[name] for name in _COUNTERS if name in named] + [column.text for column in columns]
    values = next((text for text in ranked if text.is_unique), None)
    if values is None and len(columns) > 1:
        # Such as a day and an hour, which number the rows only together.
        together = pd.MultiIndex.from_arrays(ranked)
        _require(~together.duplicated(), columns[-1].text, f"repeats an earlier {listing(named)}")
        return pd.RangeIndex(len(together))
    values = ranked[0] if values is None else values
    _require(values != "", values, "is missing")
    found = _numbers(values)
    if found.isna().mean() >= 0.5:
        is_time = values.str.contains(r"\d:\d\d")
        _require(~is_time, values, "is no time that can be read. Write it as 2024-01-31 13:00")
        return pd.Index(values.to_numpy())
    if not (found % 1 > 0).any():
        return pd.Index(_whole(values).to_numpy())
    _require(found.notna(), values, "is no number")
    return _minutes((60 * found).round()) if values is named.get("hour") else pd.Index(found.to_numpy())


def _minutes(counts: Any) -> pd.TimedeltaIndex:
    return pd.TimedeltaIndex(pd.to_timedelta(counts, unit="min")).round("ms")


def _clock(values: pd.Series) -> pd.TimedeltaIndex:
    parts = values.str.extract(f"^{_CLOCK}$", flags=re.I)
    hours, minutes, seconds = (parts[at].astype(float) for at in range(3))
    _require((hours <= 24) & (minutes < 60), values, "is no time of day")
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
    return _minutes(60 * hours + minutes + seconds.fillna(0) / 60)


class _Times:
    """The starts of a file's steps, from a date and the clock, hour or period beside it."""

    def __init__(self, calendar: Calendar, blank: Any) -> None:
        self._calendar, self._zone, self._blank = calendar, calendar.timezone, blank

    def of(self, columns: list[_Column]) -> pd.Index | None:
        columns = sorted(columns, key=lambda column: column.marks == "end")
        named = {role(column.heading): column for column in reversed(columns)}
        timed = [column for column in columns if is_moment(column.text[column.text != ""].iloc[0])]
        clock = next((column for column in timed if re.fullmatch(_CLOCK, column.text[0], re.I)), None)
        if dated := [column for column in timed if not re.fullmatch(_CLOCK, column.text[0], re.I)]:
            # A column in UTC has no doubtful hour, and one that repeats holds only the dates.
            date = min(dated, key=lambda at: ("utc" not in at.heading, at.text.duplicated().mean() >= 0.5))
            days = _parsed(iso_dates(date.text, self._calendar.dayfirst))
            _require(days.notna(), date.text, "is no date and time like the others")
        elif {"year", "month", "day"} <= named.keys():
            parts = pd.DataFrame({part: _whole(named[part].text) for part in ("year", "month", "day")})
            date, days = named["day"], pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
            _require(days.notna(), date.text, "is no day of its month")
        elif clock:
            self._zone, times = None, _clock(clock.text)
            midnights = pd.to_timedelta(np.cumsum(times.diff() < -_DAY / 2), unit="D")
            return self._from_times(_EPOCH + midnights + times, clock) - _EPOCH
        else:
            return None
        part = None
        if (days == days.normalize()).all():
            time = named.get("time")
            if time and days.has_duplicates and 100 <= _numbers(time.text).max() <= 2400:
                clock = time._replace(text=time.text.str.zfill(4).str.replace(r"(?=\d\d$)", ":", regex=True))
            date, part = date._replace(marks=None), clock or named.get("hour") or named.get("period")
        column = part or date
        if self._zone and days.tz is None and "utc" in date.heading + column.heading:
            days = days.tz_localize("UTC")
        if part is None or part is clock:
            starts = self._from_times(days + _clock(part.text) if part else days, column)
        elif part is named.get("hour"):
            starts = self._from_hours(days, column, named.get("minute"))
        else:
            starts = self._from_periods(days, column, self._calendar.step_hours)
        skipped = f"is skipped by summer time in {self._zone}, and yet has values"
        _require(starts.notna() | self._blank, column.text, skipped)
        return starts

    def _from_times(self, times: pd.DatetimeIndex, column: _Column) -> pd.DatetimeIndex:
        """A time marks the start, unless the heading, the user or a day from 01:00 to 24:00 says the end."""
        marks, hours = column.marks or self._calendar.time_label, self._calendar.step_hours
        step, of_day = times.unique().sort_values().diff().min(), times - times.normalize()
        is_24 = column.text.str.contains(r"(?:^|[ T])24:00").to_numpy()
        is_midnight = (of_day == pd.Timedelta(0)) & ~is_24
        # A day's last row that reads 00:00, under that same date.
        closes = is_midnight & (times.diff() == step - _DAY) & (step < _DAY / 2)
        _require(~closes | (marks is not None), column.text, _WHICH_END)
        if marks is None and is_24.any() and (of_day == step).any() and not is_midnight.any():
            marks = "end"
        elif marks is None and is_24.any():
            warn("24:00 is taken for the start of a step. If times mark the ends, pass time_label='end'.")
        if marks != "end":
            return in_zone(times, self._zone)
        if pd.isna(step):
            _require(hours or "hour" in column.heading, column.text, f"does {ASK_LENGTH}")
            step = _HOUR * (hours or 1)
        return self._before(times + pd.to_timedelta(closes.astype(int), unit="D"), step)

    def _before(self, ends: pd.DatetimeIndex, step: pd.Timedelta) -> pd.DatetimeIndex:
        """A step that ends as the clocks change is written by the old clock or the new. Only one fits."""
        readings = in_zone(ends - step, self._zone), in_zone(ends, self._zone) - step
        return min(readings, key=lambda at: (at.isna() != self._blank).sum() + at.dropna().duplicated().sum())

    def _from_hours(self, days: pd.DatetimeIndex, hour: _Column, minute: _Column | None) -> pd.DatetimeIndex:
        hours, marks = _whole(hour.text), hour.marks or self._calendar.time_label
        from_1_to_24 = hours.min() >= 1 and hours.max() >= 24
        if minute:
            times = days + _minutes(60 * (hours - from_1_to_24) + _whole(minute.text))
            return self._from_times(times, hour._replace(marks="start") if from_1_to_24 else hour)
        # On a day of 23 or 25 hours, some count the hours as they pass, and others follow the clock.
        lengths, last = self._days(days)[1] / _HOUR, hours.mask(self._blank).groupby(days).transform("max")
        if marks != "start" and hours.min() >= 1 and ((last == lengths) & (lengths != 24)).any():
            in_turn = (hours != 25) | (hours.shift(1) == 24) | (hours.shift(-1) == 24)
            _require(in_turn, hour.text, "may be the last hour or the repeated one. Number them in order")
            return self._from_periods(days, hour, 1)
        marks, times = marks or ("end" if from_1_to_24 else None), days + _minutes(60 * hours)
        _require((hours != 1) | (hours.min() < 1) | (marks is not None), hour.text, _WHICH_END)
        return self._before(times, _HOUR) if marks == "end" else in_zone(times, self._zone)

    def _from_periods(self, days: pd.DatetimeIndex, period: _Column, hours: float | None) -> pd.DatetimeIndex:
        """Periods count the time since midnight. A day that they fill shows how long they are."""
        periods, (midnights, lengths) = _whole(period.text), self._days(days)
        _require(periods >= 0, period.text, "is no period of a day")
        periods += int(periods.min() == 0)
        hint = ASK_ZONE * (self._zone is None and periods.max() in (23, 25, 46, 50, 92, 100))
        if hours is None:
            each = pd.Series(lengths / _minutes(periods.mask(self._blank))).groupby(days).min()
            # The last of several days may be cut short, and 24 settlement periods are half a day.
            each = each[:-1] if len(each) > 1 else each[(each != 60) | ("settlement" not in period.heading)]
            hours = each[each.isin(_PERIOD_MINUTES)].min() / 60
        if pd.isna(hours):
            raise InputError(f"its periods end at {periods.max()} and fill no day, so do {ASK_LENGTH}.{hint}")
        # A step_hours such as 0.0833 stands for whole seconds.
        since = _minutes((periods - 1) * round(3600 * hours) / 60)
        late = f"lies past the end of its day, in periods of {hours:g} h.{hint}".removesuffix(".")
        _require((since < lengths) | self._blank, period.text, late)
        return in_zone((midnights + since).where(since < lengths), self._zone)

    def _days(self, days: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, pd.TimedeltaIndex]:
        """When each begins, and how long it is."""
        first, last, summer = days, days + _DAY, np.ones(len(days), dtype=bool)
        if self._zone and days.tz is None:
            first, last = (day.tz_localize(self._zone, summer, "shift_forward") for day in (first, last))
        return first, last - first


def iso_dates(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """With dates such as 01/02/2024 written year first."""
    parts = text.str.extract(_NUMERIC_DATE + "(.*)").dropna()
    if parts.empty:
        return text
    one, two, year = parts[0].str.zfill(2), parts[2].str.zfill(2), parts[3]
    year = year.where(year.str.len() == 4, np.where(year < "69", "20", "19") + year)
    written = {True: year + "-" + two + "-" + one, False: year + "-" + one + "-" + two}
    if dayfirst is None and parts[1].iloc[0] != ".":
        read = [pd.to_datetime(dates, format="%Y-%m-%d", errors="coerce") for dates in written.values()]
        faults = [dates.isna().sum() for dates in read]
        # Steps within a day run on into the next day. Dates alone may as well be the firsts of months.
        runs_on = [dates.duplicated().any() and (dates + _DAY).isin(dates).any() for dates in read]
        differ = np.flatnonzero(read[0] != read[1])
        if not any(faults) and len(differ) and runs_on[0] == runs_on[1]:
            at = differ[-1]
            raise InputError(
                f"{text[parts.index[at]]!r} may be {read[0].iloc[at]:%d %B %Y} or {read[1].iloc[at]:%d %B %Y}. "
                "Pass dayfirst=True for the first or dayfirst=False for the second, or write dates as 2024-01-31."
            )
        dayfirst = (faults[0], not runs_on[0]) <= (faults[1], not runs_on[1])
    return (written[dayfirst is None or bool(dayfirst)] + parts[4]).reindex(text.index).fillna(text)


def _parsed(text: pd.Series) -> pd.DatetimeIndex:
    """NaT where a label is no time. Labels with several offsets come out in UTC."""
    text = text.str.replace(_ZONE, lambda zone: f"{_ZONE_HOURS[zone[1]]:+03d}:00", regex=True)
    offsets, day_ends = text.str.extract(_OFFSET)[0], text.str.contains(r"[ T]24:00")
    zoned = offsets.notna()
    _require((zoned == zoned.iloc[0]) | (text == ""), text, "differs from the first in having a UTC offset")
    text = text.str.replace(r"(?<=[ T])24:00", "00:00", regex=True)
    times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    others = times.isna() & text.str.contains(_SPELT_OUT) & ~text.str.match(r"\d{4}\D(1[3-9]|[2-9]\d)")
    with warnings.catch_warnings():
        # pandas only warns when it drops a zone that it does not know.
        warnings.simplefilter("error", FutureWarning)
        try:
            times[others] = pd.to_datetime(text[others], format="mixed", errors="coerce", utc=True)
        except FutureWarning as error:
            raise InputError(f"{text[others].iloc[0]!r} has an unknown zone. Write it as +01:00.") from error
    index = pd.DatetimeIndex(times) + pd.to_timedelta(day_ends.to_numpy(dtype=int), unit="D")
    if offsets.nunique() == 1 and not index.hasnans:
        return index.tz_convert(pd.Timestamp(text.iloc[0]).tz)
    return index if zoned.iloc[0] else index.tz_localize(None)


def in_zone(times: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """NaT where the clocks skip a time. Of an hour that comes twice, the earlier showing is summer time."""
    if zone is None or times.tz is not None:
        return times if zone is None else times.tz_convert(zone)
    rises = np.diff(times.unique()) > np.timedelta64(0)
    rising = rises.mean() if len(rises) else 1
    summer = ~times.duplicated("first" if rising >= 0.5 else "last")
    local, other = (times.tz_localize(zone, first, "NaT") for first in (summer, ~summer))
    if 0.25 < rising < 0.75 and len(twice := times[(local > other) & ~summer]):
        raise InputError(f"{twice[0]} comes twice in {zone}, and the rows are in no order to tell them by.")
    return local
