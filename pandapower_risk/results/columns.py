"""Results as plain columns, which become a DataFrame only once they are finished."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, sum_by

Columns = dict[str, Any]
"""Arrays of one length, or the values of a single row."""
Rows = dict[str, Columns]
"""Of one period, by the name of their table without its prefix."""

# pandas 2 takes a table as one block for each type, as pyarrow hands it over. That skips the inspection of each
# column and their merging, which are a tenth of the time of a small study.
_TAKES_BLOCKS = pd.__version__.startswith("2.") and hasattr(pd.DataFrame, "_from_mgr")
if _TAKES_BLOCKS:
    from pandas.core.internals.api import make_block
    from pandas.core.internals.managers import BlockManager


def frame(columns: Mapping[str, np.ndarray], index: pd.Index | None = None) -> pd.DataFrame:
    """The columns are plain arrays of one length, and are copied."""
    arrays, places = list(columns.values()), dict[np.dtype, list[int]]()
    index = pd.RangeIndex(len(arrays[0])) if index is None else index
    if not _TAKES_BLOCKS or {array.shape for array in arrays} != {index.shape}:
        return pd.DataFrame(columns, index)
    for at, array in enumerate(arrays):
        places.setdefault(array.dtype, []).append(at)
    blocks = [
        make_block(np.array([arrays[at] for at in alike], dtype), np.array(alike, np.intp), ndim=2)
        for dtype, alike in places.items()
    ]
    axes = [pd.Index(np.array(list(columns), dtype=object), dtype=object), index]
    return pd.DataFrame._from_mgr(BlockManager(blocks, axes, verify_integrity=False), axes)


def one_row(values: Mapping[str, Any]) -> pd.DataFrame:
    numeric = int, float, np.number, np.bool_
    return frame(
        {
            name: np.array([value], None if isinstance(value, numeric) else object)
            for name, value in values.items()
        }
    )


def only_row(table: pd.DataFrame) -> dict[str, Any]:
    (values,) = table.to_numpy(dtype=object)
    return dict(zip(table.columns.tolist(), values))


def columns_of(table: pd.DataFrame) -> Columns:
    return {str(name): values.to_numpy() for name, values in table.items()}


def taken(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def in_order(columns: Columns, names: str) -> Columns:
    """Those of the names come first."""
    return {name: columns[name] for name in names.split() if name in columns} | columns


def summed(columns: Columns, *keys: str) -> Columns:
    """With one row for each key, in the order of their first rows."""
    found: dict[tuple[Any, ...], int] = {}
    group = [found.setdefault(key, len(found)) for key in zip(*(columns[key].tolist() for key in keys))]
    if len(found) == len(group):
        return columns
    groups = np.array(group)
    first = np.unique(groups, return_index=True)[1]
    return {
        name: values[first] if name in keys else sum_by(groups, values, 0) for name, values in columns.items()
    }


def or_nan(values: Floats, positions: np.ndarray) -> Floats:
    """Position -1 is none."""
    return np.append(values, np.nan)[positions]
