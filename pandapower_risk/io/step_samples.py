"""The samples of a schedule: one table for all steps, or rows for each step."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from ..grid.ppc import Net
from .blocks import open_table
from .sample_labels import with_steps
from .samples import sample_numbers
from .steps import as_labels, is_timed, rows_of
from .times import UNSTATED, Calendar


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
        return with_steps(sample_numbers(open_table(samples), net, labelled=True), calendar)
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
