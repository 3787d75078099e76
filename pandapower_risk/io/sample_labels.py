"""Tells from a sample file's row labels whether its rows belong to steps."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .columns import Numbers
from .names import plain
from .times import Calendar, Labels, step_labels

_SAMPLE_COUNTERS = ("sample", "scenario")
_ROW_COUNTERS = ("index", "row", "id", "no", "no.", "nr", "nr.", "#")


def with_steps(found: Numbers, calendar: Calendar) -> pd.DataFrame:
    """A file's samples, indexed by step and sample if its labels tell the step of each."""
    columns = _step_columns(found.labels)
    if not columns:
        return found.values
    codes, distinct = pd.MultiIndex.from_arrays([values for _, values in columns]).factorize()
    headings = [plain(heading).removeprefix("index ") for heading, _ in found.labels]
    # Times that hardly ever repeat are a history, in which each row is a sample for all steps.
    repeat = (np.bincount(codes) > 1).mean() > 0.5
    if not repeat and not ("step" in headings and set(headings) & set(_SAMPLE_COUNTERS)):
        return found.values
    once = [(heading, distinct.get_level_values(at).to_numpy()) for at, (heading, _) in enumerate(columns)]
    labels = step_labels(once, len(distinct), found.name, calendar)
    counts = pd.Series(codes).groupby(codes).cumcount()
    return found.values.set_axis(pd.MultiIndex.from_arrays([labels[codes], counts], names=["step", "sample"]))


def _step_columns(labels: Labels) -> Labels:
    headings = [plain(heading).removeprefix("index ") for heading, _ in labels]
    if "step" in headings:
        return [labels[headings.index("step")]]
    counters = (*_SAMPLE_COUNTERS, *_ROW_COUNTERS, "")
    named = [label for label, heading in zip(labels, headings) if heading not in counters]
    # pandas writes the levels of an index that has no names as columns with no headings.
    unnamed = [label for label, heading in zip(labels, headings) if heading in ("", "index")]
    return named or (unnamed[:1] if len(labels) > 1 and headings[0] in ("", "index") else [])
