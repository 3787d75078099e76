"""Result tables from finished columns. On a small grid, pandas takes longer to add columns than we take to solve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# pandas 2 takes a table as one block for each type, as pyarrow hands it over. That skips the inspection of each
# column and their merging, which are nearly all of the constructor's time.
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
