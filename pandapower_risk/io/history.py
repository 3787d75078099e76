"""Samples of forecast errors, drawn from a record of past forecasts and of what came."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..arrays import Floats, Ints
from ..checks.faults import Faults
from ..errors import InputError, listing, warn
from ..grid.tables import numbers
from .profiles import MOST_VALUES
from .steps import as_labels
from .varying import as_target

# Errors come from one in this many past steps, and from no more than the second: about 2 % of a year's hours.
_ONE_IN, _MOST_ALIKE = 40, 200
_POWERS = ("sgen", "max_p_mw"), ("sgen", "p_mw"), ("load", "p_mw")


def errors_from_history(
    forecast: Any,
    past_forecast: Any,
    past_actual: Any,
    samples: int = 100,
    *,
    seed: int = 0,
    max_p_mw: Any = None,
    gap_hours: float = 24.0,
) -> pd.DataFrame:
    """Draw each step's forecast errors from the past steps whose forecasts were most like it.

    A sample is the errors of all elements at one past moment, so it keeps how they err together.

    Parameters
    ----------
    forecast : DataFrame, Series or dict
        In MW, with a row for each step and a column for each uncertain element, labelled as in `samples`. Or
        profiles of sgens and loads, such as ``{("sgen", "max_p_mw"): table}``.
    past_forecast, past_actual : DataFrame, Series or dict
        The record, with those columns. With time labels `past_actual` may be finer, as every five minutes for hourly
        forecasts. A past step with any value missing is left out.
    samples : int
        The number for each step.
    seed : int
        Chooses among the errors. A step's samples do not depend on the other steps.
    max_p_mw : float, Series or sequence, optional
        Each element's rating, by default the most that the record shows. Forecasts are compared as shares of it, and
        errors are cut so that the output stays between zero and it.
    gap_hours : float
        With time labels, the past steps within this many hours of a step are left out, before and after it. So its
        samples never see its own day, even if the record holds that.

    Returns
    -------
    DataFrame
        Actual less forecast in MW, by step and sample: the `samples` of `runriskschedule` and `backtest`.
    """
    faults = Faults()
    faults.whole("samples", samples)
    faults.whole("seed", seed, 0)
    faults.number("gap_hours", gap_hours)
    faults.raise_any()
    wanted = _table("forecast", forecast)
    for row, column in np.argwhere(~np.isfinite(wanted.to_numpy()))[:1]:
        where = f"column {wanted.columns[column]!r}, step {wanted.index[row]}"
        raise InputError(f"forecast, {where}: must be a finite number.")
    if wanted.size * samples > MOST_VALUES:
        raise InputError(f"samples may be up to {MOST_VALUES // wanted.size:,} here, and is {samples:,}.")
    times, past, came = _record(
        _table("past_forecast", past_forecast, wanted), _table("past_actual", past_actual, wanted)
    )
    errors, peaks = came - past[:, None], np.maximum(past, came.max(axis=1))
    ratings = None if max_p_mw is None else _ratings(max_p_mw, wanted.columns)
    scale = np.abs(past).max(axis=0).clip(min=1e-9) if ratings is None else ratings
    moments, hidden = errors.shape[1], _hidden(wanted, times, past, gap_hours)
    alike = max(min(math.ceil(len(past) / _ONE_IN), _MOST_ALIKE), math.ceil(samples / moments))
    tree, drawn, fewest = KDTree(past / scale), [], samples
    searched = range(1, min(alike + _most_hidden(times, gap_hours), len(past)) + 1)
    for step, ahead, at, (first, stop) in zip(
        wanted.index, wanted.to_numpy(), times.get_indexer(wanted.index), hidden
    ):
        nearest = tree.query(ahead / scale, searched)[1]
        nearest = nearest[(nearest < first) | (nearest >= stop)][:alike]
        if not len(nearest):
            raise InputError(
                f"The whole record lies within gap_hours={gap_hours:g} of step {step}. Give a longer one."
            )
        random = np.random.default_rng([seed, at if at >= 0 else zlib.crc32(str(step).encode())])
        # Every step gives one error before any gives two, since errors within a step are much alike.
        order = random.permuted(np.tile(np.arange(moments), (len(nearest), 1)), axis=1)
        found = errors[random.permutation(nearest), order.T].reshape(-1, len(scale))
        fewest, found = min(fewest, len(found)), found[np.arange(samples) % len(found)]
        least = came[nearest].min(axis=(0, 1), initial=0.0)
        most = np.delete(peaks, slice(first, stop), axis=0).max(axis=0) if ratings is None else ratings
        drawn.append(np.clip(found, np.minimum(least - ahead, 0.0), np.maximum(most - ahead, 0.0)))
    if fewest < samples:
        warn(
            f"The record has only {fewest:,} errors for a step's {samples:,} samples, so all are used and some "
            "repeat, however unlike their forecasts were. Give a longer record, or ask for fewer samples."
        )
    index = pd.MultiIndex.from_product([wanted.index, range(samples)], names=["step", "sample"])
    return pd.DataFrame(np.concatenate(drawn), index, wanted.columns)


def _table(name: str, given: Any, like: pd.DataFrame | None = None) -> pd.DataFrame:
    """As floats, with the columns and the kind of labels of `like`."""
    if isinstance(given, Mapping) and given and all(isinstance(one, pd.DataFrame) for one in given.values()):
        targets = [as_target(key) for key in given]
        if others := [".".join(target) for target in targets if target not in _POWERS]:
            raise InputError(
                f"{name} has profiles of {listing(others)}, and errors are in MW. Give only those of "
                f"{listing(map('.'.join, _POWERS))}."
            )
        given = pd.concat(given.values(), axis=1, keys=[et for et, _ in targets])
        given.columns = given.columns.to_flat_index()
    table = given.to_frame() if isinstance(given, pd.Series) else given
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError(
            f"{name} must be a DataFrame with a row for each step and a column for each element."
        )
    labels, columns = as_labels(table.index, name), table.columns if like is None else like.columns
    for kind, found in (("row for step", labels), ("column", table.columns)):
        if not found.is_unique:
            raise InputError(f"{name} has more than one {kind} {listing(found[found.duplicated()], 3)}.")
    if missing := [repr(column) for column in columns if column not in table.columns]:
        raise InputError(f"{name} has no column {listing(missing)}, which forecast has.")
    values = np.column_stack([numbers(table[column].to_frame("value"), "value") for column in columns])
    for row, at in np.argwhere(~np.isfinite(values) & table[columns].notna().to_numpy())[:1]:
        raise InputError(f"{name}, column {columns[at]!r}, step {labels[row]}: must be a finite number.")
    if like is not None and isinstance(labels, pd.DatetimeIndex) and isinstance(like.index, pd.DatetimeIndex):
        if (labels.tz is None) != (like.index.tz is None):
            raise InputError(f"Of forecast and {name}, only one has times with a zone.")
        labels = labels if labels.tz is None else labels.tz_convert(like.index.tz)
    return pd.DataFrame(values, labels, columns)


def _record(forecast: pd.DataFrame, actual: pd.DataFrame) -> tuple[pd.Index, Floats, Floats]:
    """The past steps that are whole: their labels, their forecasts, and what came, by step, moment and element."""
    forecast, actual = forecast.sort_index(), actual.dropna().sort_index()
    times = forecast.index
    owner = times.get_indexer(actual.index)
    if isinstance(times, pd.DatetimeIndex) and times.dtype.kind == actual.index.dtype.kind and len(times) > 1:
        if (times.tz is None) != (actual.index.tz is None):
            raise InputError("Of past_forecast and past_actual, only one has times with a zone.")
        owner = times.get_indexer(actual.index, method="pad")
        owner[actual.index - times[owner] >= times.diff().min()] = -1
    counts = np.bincount(owner[owner >= 0], minlength=len(times)) * forecast.notna().all(axis=1).to_numpy()
    if not counts.any():
        raise InputError(
            "past_forecast and past_actual have no step in common for which both have all values."
        )
    moments = np.bincount(counts[counts > 0]).argmax()
    whole = counts == moments
    came = actual.to_numpy()[np.append(whole, False)[owner]]
    return times[whole], forecast.to_numpy()[whole], came.reshape(-1, moments, actual.shape[1])


def _ratings(given: Any, columns: pd.Index) -> Floats:
    try:
        named = isinstance(given, Mapping | pd.Series)
        listed = np.array([given[column] for column in columns] if named else given, dtype=float)
        ratings = np.broadcast_to(listed, len(columns))
    except (KeyError, TypeError, ValueError):
        ratings = np.array([np.nan])
    if not (np.isfinite(ratings) & (ratings > 0)).all():
        raise InputError(f"max_p_mw must be a number above zero, or one for each of {listing(columns)}.")
    return ratings


def _hidden(wanted: pd.DataFrame, times: pd.Index, past: Floats, hours: float) -> Ints:
    """For each step, the first past step that it must not see, and the first after those."""
    steps, gap = wanted.index, pd.Timedelta(hours=hours)
    if isinstance(steps, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        return np.column_stack([times.searchsorted(steps - gap), times.searchsorted(steps + gap, "right")])
    at, values = times.get_indexer(steps), wanted.to_numpy()
    if (at >= 0).all() and (past[at] == values).all() and np.ptp(values, axis=0).any():
        warn(
            "The record seems to hold the steps of forecast themselves, so their samples may know what came. Label "
            "the rows by times, or take those steps out of the record."
        )
    return np.zeros((len(steps), 2), dtype=np.int64)


def _most_hidden(times: pd.Index, hours: float) -> int:
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return 0
    return 2 * math.ceil(pd.Timedelta(hours=hours) / times.diff().min()) + 1
