"""Samples from files, and those of a schedule: one table for all steps, or rows for each step."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, or_default
from ..errors import InputError, listing, warn
from ..grid.ppc import Net
from ..grid.tables import numbers
from ..labels import label
from .blocks import open_table
from .columns import Content, Numbers, read_numbers
from .names import ElementNames, Key, plain
from .steps import as_labels, is_timed, rows_of
from .text import Source
from .times import UNSTATED, Calendar, step_labels

_UNCERTAIN_TABLES = ("sgen", "load")
# Values look like kW beyond these multiples of an element's rating, or where it has none, of its p_mw.
_KW_OVER_RATING, _KW_OVER_SET_POINT = 2, 100
# They look like per unit if none passes this, on an element of so many MW that it would hardly stay there.
_MOST_PER_UNIT, _LEAST_TELLING_MW = 1.05, 5
_COUNTERS = ("sample", "scenario", "index", "row", "id", "no", "no.", "nr", "nr.", "#", "")


def read_samples(
    path: Source,
    net: Net | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    by_step: bool = False,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    step_hours: float | None = None,
    time_label: str | None = None,
) -> pd.DataFrame:
    """Read samples in MW from a CSV, xlsx or Parquet file.

    The encoding, separator and decimal mark are detected. Titles, empty rows, remarks, and time or index
    columns are left out. Where the file could mean two things, the error names the cell and the option.

    Parameters
    ----------
    path : path
        One column for each uncertain element, under its name or its sgen index.
    net : pandapowerNet, optional
        With it, columns are matched to elements and spelt as the net does, and values far from a farm's
        rating draw a warning.
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str or int, optional
        Needed only where the file leaves them in doubt.
    by_step : bool
        For `runriskschedule`: keep the step of each sample, from a column `step` or from times that repeat.
    timezone, dayfirst, step_hours, time_label
        For those times, as in `read_profiles`.

    Returns
    -------
    DataFrame
        A row a sample. With `by_step`, its index has the levels step and sample.
    """
    calendar = Calendar(timezone, dayfirst, step_hours, time_label) if by_step else None
    table = load_samples(path, net, calendar, decimal, encoding=encoding, sheet=sheet)
    if by_step and table.index.nlevels == 1:
        raise InputError(f"{path} does not tell each sample's step. Give it the columns step and sample.")
    if net is not None:
        names = ElementNames(net, _UNCERTAIN_TABLES)
        warn_of_odd_sizes(net, [names.find(label) for label in table.columns], table.to_numpy())
    return table


def load_samples(
    path: Source, net: Net | None, calendar: Calendar | None = None, decimal: str | None = None, **where: Any
) -> pd.DataFrame:
    """For a study, which warns of odd sizes itself. With a `calendar`, by step if the file tells the steps."""
    names = None if net is None else ElementNames(net, _UNCERTAIN_TABLES)
    content = Content("samples", "MW", names)
    found = read_numbers(open_table(path, **where), content, decimal, labelled=bool(calendar))
    return _with_steps(found, calendar) if calendar else found.values


def warn_of_odd_sizes(net: Net, keys: list[Key], values: Floats) -> None:
    """Samples in kW, or per unit, are far from what the element can do."""
    large, small = [], []
    for (et, index), most, least in zip(keys, values.max(axis=0), values.min(axis=0)):
        peak, row = max(most, -least), net[et].loc[[index]]
        rating = or_default(numbers(row, "max_p_mw"), numbers(row, "sn_mva"))[0]
        size, most_times = rating, _KW_OVER_RATING
        against = f"a rating of {size:.6g} MW"
        if not rating > 0:
            size, most_times = abs(numbers(row, "p_mw")[0]), _KW_OVER_SET_POINT
            against = f"a p_mw of {size:.6g}"
        seen = f"{label(net, et, index)} (up to {peak:.6g}, against {against})"
        if peak > most_times * size > 0:
            large.append(seen)
        elif least >= 0 and 0 < peak <= _MOST_PER_UNIT and size >= _LEAST_TELLING_MW:
            small.append(seen)
    for found, guess in ((large, "in kW"), (small, "per unit")):
        if found:
            warn(f"Samples must be in MW. Are those of {listing(found, 3)} {guess}?")


def _with_steps(found: Numbers, calendar: Calendar) -> pd.DataFrame:
    """A file's samples, indexed by step and sample if its labels tell the step of each."""
    headings = [plain(heading).removeprefix("index ") for heading, _ in found.labels]
    columns = [label for label, heading in zip(found.labels, headings) if heading not in _COUNTERS]
    if "step" in headings:
        columns = [found.labels[headings.index("step")]]
    elif not columns and len(headings) > 1 and headings[0] in ("", "index"):
        # pandas writes the levels of an index that has no names as columns with no headings.
        columns = found.labels[:1]
    if not columns:
        return found.values
    codes, distinct = pd.MultiIndex.from_arrays([values for _, values in columns]).factorize()
    # Times that hardly ever repeat are a history, in which each row is a sample for all steps.
    repeat = (np.bincount(codes) > 1).mean() > 0.5
    if not repeat and not ("step" in headings and {"sample", "scenario"} & set(headings)):
        return found.values
    once = [(heading, distinct.get_level_values(at).to_numpy()) for at, (heading, _) in enumerate(columns)]
    labels = step_labels(once, len(distinct), found.name, calendar)
    counts = pd.Series(codes).groupby(codes).cumcount()
    return found.values.set_axis(pd.MultiIndex.from_arrays([labels[codes], counts], names=["step", "sample"]))


@dataclass(frozen=True)
class StepSamples:
    """The `samples` and `weights` arguments of one step, as a one-period study takes them."""

    samples: Any
    weights: Any


def samples_by_step(
    net: Net, samples: Any, weights: Any, steps: pd.Index, calendar: Calendar = UNSTATED
) -> list[StepSamples]:
    """One for each step. Where a table serves all steps, each entry is the same object."""
    table = _as_table(net, samples, replace(calendar, timezone=getattr(steps, "tz", None)))
    if not isinstance(table, pd.DataFrame) or not _is_by_step(table):
        return [StepSamples(table, weights)] * len(steps)
    codes, found = table.index.get_level_values(0).factorize(use_na_sentinel=False)
    labels = as_labels(found, "samples", calendar)
    if is_timed(steps) and labels.dtype.kind == "i" and sorted(labels) == list(range(len(steps))):
        labels = steps[labels]
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    advice = " The first index level of samples is taken for the step."
    return [
        StepSamples(table.iloc[groups[at]], _weights_of(weights, table, groups[at]))
        for at in rows_of(labels, steps, "samples", advice)
    ]


def _is_by_step(table: pd.DataFrame) -> bool:
    if table.index.nlevels > 1 or table.index.name == "step":
        return True
    if len(table) and table.index.duplicated(keep=False).all():
        warn(
            "Every row label of samples repeats, yet all rows serve all steps. If the labels are steps, name "
            "the index 'step'."
        )
    return False


def _as_table(net: Net, samples: Any, calendar: Calendar) -> Any:
    if isinstance(samples, str | os.PathLike):
        return load_samples(samples, net, calendar)
    if isinstance(samples, Mapping) and {type(table) for table in samples.values()} == {pd.DataFrame}:
        return pd.concat(samples)
    return samples if isinstance(samples, pd.DataFrame | pd.Series) else getattr(samples, "df", samples)


def _weights_of(weights: Any, table: pd.DataFrame, rows: np.ndarray) -> Any:
    """Weights are given for every row of the table, or for the samples of any one step."""
    if weights is None:
        return None
    if isinstance(weights, pd.Series) and weights.index.nlevels == table.index.nlevels > 1:
        if not weights.index.is_unique or not table.index[rows].isin(weights.index).all():
            raise InputError("weights must have one entry for each row of samples, under the same labels.")
        return weights.loc[table.index[rows]].to_numpy()
    if isinstance(weights, pd.Series) and weights.index.is_unique:
        own = table.index[rows].get_level_values(-1)
        if set(own) == set(weights.index):
            return weights.loc[own].to_numpy()
    listed = np.asarray(weights, dtype=object)
    if listed.shape not in ((len(table),), (len(rows),)):
        raise InputError(
            f"weights must hold one number for each of the {len(table)} rows of samples, or for each of a "
            f"step's {len(rows)}."
        )
    return listed[rows] if len(listed) == len(table) else listed
