"""Array types and the few helpers that every layer shares."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The names are for the reader: numpy's stubs infer dtypes too loosely, and differently in each release.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
Position = int | np.integer[Any]

NO_INTS: Ints = np.zeros(0, dtype=np.int64)
NO_FLOATS: Floats = np.zeros(0)


def clip(values: Floats, lower: Floats | float, upper: Floats | float) -> Floats:
    """`numpy.clip` without its call overhead, which dominates on short arrays."""
    return np.minimum(np.maximum(values, lower), upper)


def or_default(values: Floats, default: Floats | float) -> Floats:
    """Replace NaN, which means not set."""
    return np.where(np.isnan(values), default, values)


def largest(values: Floats, most: int, above: float = 0.0) -> Ints:
    """Positions of at most `most` values over `above`, largest first."""
    (found,) = (values > above).nonzero()
    return found[(-values[found]).argsort(kind="stable")[:most]]


def sum_by(group: Ints, values: Floats, size: int) -> Floats:
    """Sum the values of each group."""
    return np.bincount(group, values, minlength=size).astype(float, copy=False)


def owners(starts: Ints) -> Ints:
    """The row of each entry of a CSR matrix, or the column of each of a CSC one, from its `indptr`."""
    return np.arange(len(starts) - 1).repeat(starts[1:] - starts[:-1])


class RowCache:
    """Rows of a matrix too large to hold, computed on demand and kept within a memory budget."""

    BUDGET_BYTES = 300e6

    def __init__(self, width: int, count: int) -> None:
        self._slot = np.full(count, -1)
        self._capacity = min(count, max(1, int(self.BUDGET_BYTES / 8 / max(width, 1))))
        # Pages that are never written cost no memory.
        self._rows: Floats = np.empty((self._capacity, width))
        self._used = 0

    def __reduce__(self) -> tuple[type[RowCache], tuple[int, int]]:
        """A copy for another process starts empty."""
        return RowCache, (self._rows.shape[1], len(self._slot))

    def get(self, keys: Ints | Iterable[int], compute: Callable[[Ints], Floats]) -> Floats:
        rows, slots = self.locate(np.asarray(keys, dtype=np.int64), compute)
        return rows[slots]

    def locate(self, keys: Ints, compute: Callable[[Ints], Floats]) -> tuple[Floats, Ints]:
        """A matrix and the keys' rows in it, with no copy made. They hold until the next call."""
        slots = self._slot[keys]
        if np.count_nonzero(slots < 0):
            missing = np.unique(keys[slots < 0])
            if self._used + len(missing) > self._capacity:
                self._slot[:], self._used, missing = -1, 0, np.unique(keys)
                if len(missing) > self._capacity:
                    return np.ascontiguousarray(compute(keys)), np.arange(len(keys))
            new = np.arange(self._used, self._used + len(missing))
            self._rows[new] = compute(missing)
            self._slot[missing] = new
            self._used += len(missing)
            slots = self._slot[keys]
        return self._rows, slots

    def holding(self, keys: Ints, compute: Callable[[Ints], Floats]) -> tuple[Floats, Ints]:
        """As `locate`, but with the row of every key that there could be, or -1 where it is not held."""
        rows, slots = self.locate(keys, compute)
        if rows is self._rows:
            return rows, self._slot
        slot = np.full(len(self._slot), -1)
        slot[keys] = slots
        return rows, slot
