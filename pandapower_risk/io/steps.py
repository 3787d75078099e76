"""The steps of a schedule: which they are, that they follow one another, and where a table has them."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping, Sized
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import InputError, listing, warn
from .columns import is_moment
from .times import ASK_LENGTH, ASK_ZONE, UNSTATED, Calendar, from_unix, in_zone, iso_dates, step_labels

# A leap year in steps of five minutes.
MOST_STEPS = 366 * 24 * 12
_HOUR = pd.Timedelta(hours=1)
# Spreadsheets keep times as fractions of a day, which can be off by a rounding.
_RESOLUTION = "s"
# Fractions of an hour are often written with two digits, so a gap may be this many times the least.
_WIDEST_GAP = 1.25
_MINUTE_IN_MS = 60_000


def is_timed(labels: pd.Index) -> bool:
    return isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex)


def as_labels(index: pd.Index, name: str, calendar: Calendar = UNSTATED) -> pd.Index:
    """A table's index, with times as times and whole numbers as integers however they were given."""
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"{name} must have one label for each row, and has {index.nlevels} index levels.")
    if index.hasnans:
        raise InputError(f"{name}: row {np.flatnonzero(index.isna())[0] + 1} has no label.")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind == "O":
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    if len(index) and index.dtype.kind == "O" and (is_moment(index[0]) or str(index[0]).isdigit()):
        column = (index.name or "", index.to_numpy())
        index = step_labels([column], len(index), name, replace(calendar, time_label=None))
    if len(index) and index.dtype.kind in "iuf" and (index.to_numpy(float) % 1 == 0).all():
        index = _from_json(index.astype(np.int64), calendar.timezone)
    if not isinstance(index, pd.DatetimeIndex):
        return index.round(_RESOLUTION) if is_timed(index) else index
    # Rounded by the clock, an hour that comes twice would be in doubt.
    times = index.tz_convert("UTC") if index.tz else index
    times = in_zone(times.round(_RESOLUTION), calendar.timezone or index.tz)
    for skipped in index[times.isna()][:1]:
        raise InputError(f"{name}: {skipped} is skipped by summer time in {calendar.timezone}.")
    return times


def _from_json(numbers: pd.Index, zone: str | None) -> pd.Index:
    """pandapower's JSON leaves a controller's times as milliseconds: since 1970 in UTC, or since midnight."""
    times = from_unix(numbers)
    if times is not None and (times.second == 0).all():
        if zone is None:
            warn("Labels that count from 1970 are read as times in UTC. If they had a zone, pass timezone=.")
        return times if zone else times.tz_localize(None)
    are_minutes = len(numbers) > 1 and (numbers % _MINUTE_IN_MS == 0).all() and 0 < numbers.max() < 1e12
    return pd.to_timedelta(numbers, unit="ms") if are_minutes else numbers


def choose_steps(
    tables: Mapping[str, pd.Index], time_steps: Any, calendar: Calendar = UNSTATED
) -> tuple[pd.Index, float]:
    """The steps, and their length in hours. `tables` are the profiles' labels by their names."""
    name, labels = next(iter(tables.items()), ("", None))
    if labels is not None and labels.dtype.kind != "O":
        labels = labels.sort_values()
    if time_steps is not None:
        zone = getattr(labels, "tz", calendar.timezone)
        steps = _asked_steps(time_steps, labels, name, replace(calendar, timezone=zone))
    elif labels is None:
        steps = pd.RangeIndex(1)
    else:
        steps = labels
        for other, more in tables.items():
            if len(more) > len(steps):
                rows_of(more, steps, other)
                rows_of(steps, more.unique(), name, " Pass time_steps to study only some.")
    _check_count(len(steps))
    are_listed = isinstance(time_steps, Iterable)
    _check_unique(steps, "time_steps" if are_listed else name)
    hours = calendar.step_hours
    if is_timed(steps) and len(steps) > 1:
        hours = _spacing(steps, hours)
    elif labels is not None and is_timed(labels) and labels.nunique() > 1:
        hours = hours or labels.unique().diff().min() / _HOUR
    elif labels is not None and labels.dtype.kind in "if" and not are_listed:
        _check_numbered(steps, labels.unique(), name, hours)
    return steps.rename("step"), float(hours or 1)


def _check_count(count: int) -> None:
    if not 0 < count <= MOST_STEPS:
        raise InputError(f"A schedule has 1 to {MOST_STEPS:,} steps, and this has {count:,}. Set time_steps.")


def _asked_steps(time_steps: Any, labels: pd.Index | None, name: str, calendar: Calendar) -> pd.Index:
    if isinstance(time_steps, Integral) and not isinstance(time_steps, bool):
        count = int(time_steps)
        _check_count(count)
        if labels is not None and count > len(labels):
            raise InputError(f"time_steps asks for {count} steps, and {name} has {len(labels)}.")
        return pd.RangeIndex(count) if labels is None else labels[:count]
    if isinstance(time_steps, slice) and labels is not None:
        try:
            start, stop = (_bound(end, calendar) for end in (time_steps.start, time_steps.stop))
            return labels[labels.slice_indexer(start, stop, time_steps.step)]
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"time_steps={time_steps} does not fit the labels of {name}: {error}") from error
    if not pd.api.types.is_list_like(time_steps) or getattr(time_steps, "ndim", 1) != 1:
        raise InputError(f"time_steps must be a list of labels, a slice or a count, and is {time_steps!r}.")
    if isinstance(time_steps, Sized):
        _check_count(len(time_steps))
    if not isinstance(time_steps, pd.Index):
        time_steps = pd.Index(list(islice(time_steps, MOST_STEPS + 1)))
    steps = as_labels(time_steps, "time_steps", calendar)
    if labels is None or not is_timed(labels) or steps.dtype.kind != "i":
        return steps
    for row in steps[(steps < 0) | (steps >= len(labels))][:1]:
        raise InputError(f"time_steps asks for row {row}, and {name} has rows 0 to {len(labels) - 1}.")
    return labels[steps]


def _bound(end: Any, calendar: Calendar) -> Any:
    """pandas would read 01/02/2024 month first, and knows nothing of milliseconds for times."""
    if isinstance(end, str):
        return iso_dates(pd.Series([end]), calendar.dayfirst)[0]
    return _from_json(pd.Index([end]), calendar.timezone)[0] if isinstance(end, Integral) else end


def _check_unique(labels: pd.Index, name: str) -> None:
    if len(twice := labels[labels.duplicated()].unique()):
        raise InputError(f"{name} has more than one row for step {listing(twice, 3)}.{zone_hint(twice[0])}")


def zone_hint(label: Any) -> str:
    """Clocks change at night, in spring and autumn."""
    is_local = isinstance(label, datetime.datetime) and not label.tzinfo
    return ASK_ZONE * (is_local and not 3 < label.hour < 22 and label.month in (3, 4, 9, 10, 11))


def _check_numbered(steps: pd.Index, labels: pd.Index, name: str, hours: float | None) -> None:
    gaps, least = np.diff(steps), np.diff(labels).min() if len(labels) > 1 else 1
    if hours is None and least != 1:
        raise InputError(f"{name} has the labels {listing(labels, 3)}, which do {ASK_LENGTH}.")
    for at in np.flatnonzero(gaps > _WIDEST_GAP * gaps.min(initial=np.iinfo(np.int64).max))[:1]:
        raise InputError(
            f"{name} has a gap between steps {steps[at]} and {steps[at + 1]}. Add the rows, or list the steps "
            "in time_steps if they do follow one another."
        )


def _spacing(steps: pd.Index, step_hours: float | None) -> float:
    """In hours. Times must be evenly spaced, by `step_hours` where that is given."""
    gaps = np.asarray((steps[1:] - steps[:-1]) / _HOUR)
    for at in np.flatnonzero(gaps <= 0)[:1]:
        raise InputError(f"The steps must rise in time, and {steps[at + 1]} comes after {steps[at]}.")
    lengths, counts = np.unique(gaps, return_counts=True)
    usual = float(lengths[counts.argmax()])
    for at in np.flatnonzero(gaps != usual)[:1]:
        hint = zone_hint(steps[at]) if gaps[at] - usual == 1 else ""
        raise InputError(
            f"The profiles have a gap: steps {steps[at]} and {steps[at + 1]} are {gaps[at]:g} h apart, and "
            f"most are {usual:g} h.{hint}"
        )
    if step_hours is not None and not np.isclose(step_hours, usual, rtol=1e-3):
        raise InputError(
            f"The steps are {usual:g} h apart by their labels, and step_hours is {step_hours:g}. Pass "
            f"step_hours={usual:g}, or resample the profiles."
        )
    return usual


def rows_of(labels: pd.Index, steps: pd.Index, name: str, advice: str = "") -> Ints:
    """Where a table has each step. Rows for other steps may be missing or repeated."""
    if _kind(labels) != _kind(steps):
        raise InputError(f"{name} has rows labelled by {_kind(labels)}, and the steps are by {_kind(steps)}.")
    if isinstance(steps, pd.DatetimeIndex) and steps.tz is not None:
        labels = labels.tz_convert(steps.tz)
    used = np.flatnonzero(labels.isin(steps))
    _check_unique(labels[used], name)
    rows = labels[used].get_indexer(steps)
    if (rows < 0).any():
        span = f" Its labels run from {labels[0]} to {labels[-1]}." if len(labels) else ""
        raise InputError(f"{name} has no row for step {listing(steps[rows < 0], 3)}.{span}{advice}")
    return used[rows]


def _kind(labels: pd.Index) -> str:
    if isinstance(labels, pd.DatetimeIndex):
        return "times with no zone" if labels.tz is None else "times with a zone"
    return "times of day" if is_timed(labels) else "numbers" if labels.dtype.kind in "iuf" else "text"
