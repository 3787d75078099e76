"""A file's time and index columns as the labels of steps."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .header import is_moment
from .names import plain

Labels = list[tuple[Any, np.ndarray]]

_DAY = pd.Timedelta(days=1)
_NUMBER = r"[-+]?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]{1,2})?"
_LARGEST_COUNT = 1e15
# Numbers are taken for times only in these ranges, which start in about 1980.
_SERIAL_DAYS, _UNIX_SECONDS = (30_000, 75_000), (3e8, 2e9)
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?(?:\s*([ap])\.?m\.?)?"
_INTERVAL_END = r"(?<=[\dmM)])\s+[-\u2013]\s+\d.*:\d\d.*$"
_NUMERIC_DATE = r"^(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)\b,?"
_ZONE_HOURS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONE_HOURS |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONE = rf"\s*\(?\b({'|'.join(_ZONE_HOURS)})\)?$"
_OFFSET = r":\d\d(?:\.\d+)?\s*(?:Z|[-+]\d\d(?::?\d\d)?)$"
_COUNTERS = (
    "step",
    "time step",
    "time_step",
    "timestep",
    "period",
    "interval",
    "hour",
    "t",
    "time",
    "snapshot",
)


@dataclass(frozen=True)
class Calendar:
    """What a file's labels may leave open."""

    timezone: str | None = None
    dayfirst: bool | None = None
    step_hours: float | None = None
    time_label: str | None = None


UNSTATED = Calendar()


def step_labels(labels: Labels, count: int, name: str, calendar: Calendar) -> pd.Index:
    """Moments if any column tells the time, else whole numbers, else text. With no column, 0, 1, 2 ..."""
    columns = [(plain(heading).removeprefix("index "), _stripped(values)) for heading, values in labels]
    columns = [(heading, values) for heading, values in columns if (values != "").any()]
    try:
        index = _moments(columns, calendar) if columns else pd.RangeIndex(count)
        return _counted(columns) if index is None else index
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name}: its time labels cannot be read: {error}") from error


def _stripped(values: np.ndarray) -> pd.Series:
    return pd.Series([str(cell).strip() for cell in values], dtype=object)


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
    _require((found % 1 == 0) & (found.abs() < _LARGEST_COUNT), values, "is no whole number")
    return found.astype(np.int64)


def _counted(columns: list[tuple[str, pd.Series]]) -> pd.Index:
    """Of several counters, the one that tells the rows apart."""
    named = dict(columns)
    ranked = [named[name] for name in _COUNTERS if name in named] + [values for _, values in columns]
    values = next((values for values in ranked if values.is_unique), None)
    if values is None and len(columns) > 1:
        # Such as a day and an hour, which number the rows only together.
        together = pd.MultiIndex.from_arrays([values for _, values in columns])
        _require(~together.duplicated(), columns[-1][1], f"repeats an earlier {listing(named)}")
        return pd.RangeIndex(len(together))
    values = ranked[0] if values is None else values
    _require(values != "", values, "is missing")
    found = _numbers(values)
    if found.isna().mean() >= 0.5:
        _require(
            ~values.str.contains(r"\d:\d\d"),
            values,
            "is no time that can be read. Write it as 2024-01-31 13:00",
        )
        return pd.Index(values.to_numpy())
    if (found % 1 > 0).any() and values is named.get("hour"):
        _require(found.notna(), values, "is no number")
        return pd.TimedeltaIndex(pd.to_timedelta((60 * found).round(), unit="min"))
    if (found % 1 > 0).any():
        _require(found.notna(), values, "is no number")
        return pd.Index(found.to_numpy())
    return pd.Index(_whole(values).to_numpy())


def _serial_as_text(heading: str, values: pd.Series) -> pd.Series:
    """Spreadsheets count days from 1899-12-30, and Unix counts seconds from 1970."""
    is_date = bool(re.search("date|datum", heading))
    if not (is_date or re.search("time|zeit|utc", heading)) or not re.fullmatch(
        _NUMBER, values[0].replace(",", ".")
    ):
        return values
    found = _numbers(values)
    if found.between(*_SERIAL_DAYS).all() and (is_date or (found % 1 > 0).any()):
        return pd.to_datetime(found, unit="D", origin="1899-12-30").dt.round("s").astype(str)
    if found.between(*_UNIX_SECONDS).all():
        return pd.to_datetime(found, unit="s", utc=True).astype(str)
    return values


def _moments(columns: list[tuple[str, pd.Series]], calendar: Calendar) -> pd.Index | None:
    named = dict(columns)
    columns = [(heading, _serial_as_text(heading, values)) for heading, values in columns]
    timed = [(heading, values) for heading, values in columns if is_moment(values[values != ""].iloc[0])]
    timed = [(heading, values.str.replace(_INTERVAL_END, "", regex=True)) for heading, values in timed]
    clocks = [values for _, values in timed if re.fullmatch(_CLOCK, values.iloc[0], re.I)]
    dated = [item for item in timed if not re.fullmatch(_CLOCK, item[1].iloc[0], re.I)]
    heading = ""
    if dated:
        # Of a local and a UTC column, the second has no doubtful hour.
        heading, text = next((item for item in dated if "utc" in item[0]), dated[0])
        moments = _dates(text, calendar.dayfirst)
    elif {"year", "month", "day"} <= named.keys():
        parts = pd.DataFrame({part: _whole(named[part]) for part in ("year", "month", "day")})
        moments = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
        _require(moments.notna(), named["day"], "is no day of its month")
    elif clocks:
        clock = _clock(clocks[0])
        midnights = np.cumsum(np.append(False, clock[1:] - clock[:-1] < -_DAY / 2))
        return clock + pd.to_timedelta(midnights, unit="D")
    else:
        return None
    if (moments == moments.normalize()).all():
        moments = moments + (_clock(clocks[0]) if clocks else _time_of_day(named))
    if "utc" in heading and moments.tz is None and calendar.timezone:
        moments = moments.tz_localize("UTC")
    return _in_zone(moments, calendar.timezone)


def _clock(values: pd.Series) -> pd.TimedeltaIndex:
    parts = values.str.extract(f"^{_CLOCK}$", flags=re.I)
    hours, minutes, seconds = (parts[at].astype(float) for at in range(3))
    _require((hours <= 24) & (minutes < 60), values, "is no time of day")
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
    return pd.TimedeltaIndex(pd.to_timedelta(3600 * hours + 60 * minutes + seconds.fillna(0), unit="s"))


def _time_of_day(named: dict[str, pd.Series]) -> pd.TimedeltaIndex | pd.Timedelta:
    """From columns of hours and minutes, or of periods. Hours 1 to 24 start at 0:00, as periods do."""
    if "hour" in named:
        hours = _whole(named["hour"])
        ending = hours.min() >= 1 and hours.max() >= 24
        minutes = 60 * (hours - ending) + (_whole(named["minute"]) if "minute" in named else 0)
    elif counter := next((name for name in ("period", "interval") if name in named), None):
        periods = _whole(named[counter])
        periods -= min(periods.min(), 1)
        # The day has as many periods as the last one shows, give or take summer time.
        a_day = next((count for count in (24, 48, 96, 288) if periods.max() < count * 25 / 24), 1440)
        minutes = periods * (1440 // a_day)
    else:
        return pd.Timedelta(0)
    return pd.TimedeltaIndex(pd.to_timedelta(minutes, unit="min"))


def _dates(values: pd.Series, dayfirst: bool | None) -> pd.DatetimeIndex:
    text = values.str.replace(_ZONE, lambda zone: f"{_ZONE_HOURS[zone[1]]:+03d}:00", regex=True)
    numeric = re.match(_NUMERIC_DATE, text.iloc[0])
    if not numeric:
        moments = _parsed(text)
        _require(moments.notna(), values, "is no date and time like the others")
        return moments
    if dayfirst is None and numeric[2] == ".":
        dayfirst = True
    orders = (True, False) if dayfirst is None else (dayfirst,)
    readings = [_parsed(text.str.replace(_NUMERIC_DATE, _to_iso(order), regex=True)) for order in orders]
    readings.sort(key=lambda moments: moments.isna().sum())
    _require(readings[0].notna(), values, "is no date and time like the others")
    readings = [moments for moments in readings if not moments.hasnans]
    # Read the wrong way round, consecutive days lie months apart.
    readings.sort(key=lambda moments: moments.max() - moments.min())
    first, last = readings[0], readings[-1]
    if not first.equals(last) and first.max() - first.min() == last.max() - last.min():
        raise InputError(
            f"in {values.iloc[0]!r}, the day may come before or after the month. Write dates as 2024-01-31, "
            "or pass dayfirst= to the reader."
        )
    return first


def _to_iso(dayfirst: bool) -> Any:
    def rewrite(date: re.Match[str]) -> str:
        day, month = (date[1], date[3]) if dayfirst else (date[3], date[1])
        year = date[4] if len(date[4]) == 4 else ("20" if date[4] < "69" else "19") + date[4]
        return f"{year}-{month:0>2}-{day:0>2}"

    return rewrite


def _parsed(text: pd.Series) -> pd.DatetimeIndex:
    """NaT where a label is no moment. Labels with several offsets come out in UTC."""
    day_ends = text.str.contains(r"[ T]24:00")
    text = text.str.replace(r"(?<=[ T])24:00", "00:00", regex=True)
    offsets = text.str.contains(_OFFSET)
    _require(
        (offsets == offsets.iloc[0]) | (text == ""), text, "differs from the first in having a UTC offset"
    )
    zoned = bool(offsets.iloc[0])
    moments = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    # Month names and a clock with AM and PM. A date that starts with its year is never turned round.
    others = moments.isna() & text.str.contains(
        r"(?i)[a-z]{3}.*\d{4}|\d-[a-z]{3}-\d|\d\s*[ap]m$|^\d{4}\D.* \d:"
    )
    others &= ~text.str.match(r"\d{4}\D(1[3-9]|[2-9]\d)")
    if others.any():
        with warnings.catch_warnings():
            # pandas only warns when it drops a zone that it does not know.
            warnings.simplefilter("error", FutureWarning)
            try:
                moments[others] = pd.to_datetime(text[others], format="mixed", errors="coerce", utc=True)
            except FutureWarning as error:
                raise InputError(
                    f"{text[others].iloc[0]!r} has an unknown zone. Write it as +01:00."
                ) from error
    index = pd.DatetimeIndex(moments) + pd.to_timedelta(day_ends.to_numpy(dtype=int), unit="D")
    if not zoned:
        return index.tz_localize(None)
    one_offset = text.str.extract(r"(Z|[-+]\d\d(?::?\d\d)?)$")[0].nunique() == 1
    return index.tz_convert(pd.Timestamp(text.iloc[0]).tz) if one_offset and not index.hasnans else index


def _in_zone(moments: pd.DatetimeIndex, timezone: str | None) -> pd.DatetimeIndex:
    if timezone is None:
        return moments
    try:
        pd.Timestamp(0, tz=timezone)
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"timezone must be a name such as 'Europe/Berlin', and is {timezone!r}.") from error
    if moments.tz is not None:
        return moments.tz_convert(timezone)
    # When the clocks go back, an hour's first showing is summer time.
    local = moments.tz_localize(timezone, ambiguous=~moments.duplicated(), nonexistent="NaT")
    _require(local.notna(), pd.Series(moments.astype(str)), f"is skipped by summer time in {timezone}")
    return local
