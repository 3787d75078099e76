"""Columns and rows over arrays by step and unit. A column numbered -1 does not exist, and counts as zero."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..lp.model import Lp, Term

# A decision this near to yes or no is that, within the back end's tolerance.
_WHOLE = 1e-6


def _at(values: Any, where: Bools) -> np.ndarray:
    return np.broadcast_to(values, where.shape)[where]


def add_columns(lp: Lp, where: Bools, lower: Any = 0.0, upper: Any = np.inf, cost: Any = 0.0) -> Ints:
    columns = np.full(where.shape, -1)
    if count := int(np.count_nonzero(where)):
        columns[where] = lp.add_columns(count, _at(lower, where), _at(upper, where), _at(cost, where))
    return columns


def add_rows(lp: Lp, where: Bools, terms: list[Term], lower: Any = -np.inf, upper: Any = np.inf) -> Ints:
    """A term's columns have the shape of `where`, or one more axis to sum over. Returns the rows, in that shape."""
    rows = np.full(where.shape, -1)
    if not np.count_nonzero(where):
        return rows
    chosen: list[Term] = []
    for columns, coefficients in terms:
        values = np.where(columns >= 0, coefficients, 0.0)[where]
        shape = len(values), columns.shape[-1] if columns.ndim > where.ndim else 1
        chosen.append((np.maximum(columns[where], 0).reshape(shape), values.reshape(shape)))
    rows[where] = lp.add_rows(int(where.sum()), chosen, _at(lower, where), _at(upper, where))
    return rows


def earlier(values: np.ndarray, first: Any = -1) -> np.ndarray:
    """Each step's predecessor."""
    return np.concatenate([np.broadcast_to(first, values[:1].shape), values[:-1]])


def later(values: np.ndarray, last: Any = -1) -> np.ndarray:
    """Each step's successor."""
    return earlier(values[::-1], last)[::-1]


def recent(columns: Ints, least: Any, most: Any) -> Ints:
    """Along a new axis, the columns of `least` steps ago up to those of `most` steps ago, which is left out."""
    ago = np.arange(min(np.max(most, initial=0), len(columns)))
    step = np.arange(len(columns))[:, None, None] - ago
    inside = (step >= 0) & (ago >= np.asarray(least)[..., None]) & (ago < np.asarray(most)[..., None])
    return np.where(inside, columns[step, np.arange(columns.shape[1])[:, None]], -1)


def snapped(shares: Floats) -> Floats:
    return np.where(np.abs(shares - shares.round()) < _WHOLE, np.abs(shares.round()), shares)


def values_of(columns: Ints, x: Floats) -> Floats:
    """Zero for a column that is not in the solution."""
    return np.append(x, 0.0)[np.where(columns < len(x), columns, -1)]
