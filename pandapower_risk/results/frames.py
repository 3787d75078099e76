"""Result tables from finished columns. On a small grid, pandas takes longer to add columns than we take to solve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# It skips the inspection of each column, which is three quarters of the constructor's time.
_from_arrays = getattr(pd.DataFrame, "_from_arrays", None)


def frame(columns: Mapping[str, np.ndarray], index: pd.Index | None = None) -> pd.DataFrame:
    """The columns are plain arrays of one length, and are copied."""
    arrays = list(columns.values())
    index = pd.RangeIndex(len(arrays[0])) if index is None else index
    if _from_arrays is None or any(array.shape != index.shape for array in arrays):
        return pd.DataFrame(columns, index)
    return _from_arrays(arrays, pd.Index(list(columns), dtype=object), index, verify_integrity=False)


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
