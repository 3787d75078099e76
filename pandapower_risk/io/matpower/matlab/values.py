"""MATLAB's values, and how they are copied and joined."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .limits import Budget, Refusal

Value = np.ndarray | str | dict[str, Any]
"""A matrix of floats or truths, a cell array (a matrix of objects), a text, or a struct. Matrices have two axes."""


def scalar(number: float) -> np.ndarray:
    return np.array(number, dtype=bool if isinstance(number, bool | np.bool_) else float, ndmin=2)


def is_cell(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def cell_of(value: Value) -> np.ndarray:
    cell = np.empty((1, 1), dtype=object)
    cell[0, 0] = value
    return cell


def numeric(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray) or is_cell(value):
        kind = (
            "a text" if isinstance(value, str) else "a struct" if isinstance(value, dict) else "a cell array"
        )
        raise Refusal(f"numbers are needed, and this is {kind}")
    return value.astype(float, copy=False)


def one_number(value: Value) -> float:
    matrix = numeric(value)
    if matrix.size != 1:
        raise Refusal(f"one number is needed, and this is {size_text(matrix)}")
    return float(matrix[0, 0])


def truths(value: Value) -> np.ndarray:
    matrix = numeric(value)
    if np.isnan(matrix).any():
        raise Refusal("NaN is neither true nor false")
    return matrix != 0


def shape_of(value: Value) -> tuple[int, ...]:
    if isinstance(value, str):
        return (1, len(value)) if value else (0, 0)
    return (1, 1) if isinstance(value, dict) else value.shape


def size_text(matrix: np.ndarray) -> str:
    return f"{matrix.shape[0]} by {matrix.shape[1]}"


def copied(value: Value, budget: Budget) -> Value:
    """A variable shares nothing with another, so that a change in place touches it alone."""
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        budget.step(len(value))
        return {name: copied(field, budget) for name, field in value.items()}
    budget.spend(*value.shape)
    copy = value.copy()
    if is_cell(value):
        budget.step(value.size)
        for at in np.ndindex(value.shape):
            copy[at] = copied(value[at], budget)
    return copy


def side_by_side(parts: Sequence[Value], budget: Budget) -> Value:
    if len(parts) == 1:
        return parts[0]
    texts = [part for part in parts if isinstance(part, str)]
    if len(texts) == len(parts):
        budget.spend(sum(map(len, texts)))
        return "".join(texts)
    matrices = [matrix for matrix in _alike(parts) if matrix.size]
    if len({len(matrix) for matrix in matrices}) > 1:
        raise Refusal("the parts of this row differ in height")
    budget.spend(sum(matrix.size for matrix in matrices))
    return np.concatenate(matrices, axis=1) if matrices else np.zeros((0, 0))


def stacked(parts: Sequence[Value], lines: Sequence[int], budget: Budget, ragged: bool) -> Value:
    """Rows one above the other. With `ragged`, short rows are filled with NaN."""
    if len(parts) == 1:
        return parts[0]
    if parts and all(isinstance(part, str) for part in parts):
        # A matrix of characters is only ever a list of names.
        parts = [cell_of(part) for part in parts]
    rows = [(matrix, line) for matrix, line in zip(_alike(parts), lines) if matrix.size]
    if not rows:
        return np.zeros((0, 0))
    widths = Counter[int]()
    for matrix, _ in rows:
        widths[matrix.shape[1]] += len(matrix)
    height = widths.total()
    budget.spend(height, max(widths))
    if len(widths) == 1:
        return np.concatenate([matrix for matrix, _ in rows])
    if not ragged:
        usual = widths.most_common(1)[0][0]
        odd, line = next(row for row in rows if row[0].shape[1] != usual)
        raise Refusal(f"this row has {odd.shape[1]} entries, and another has {usual}", line)
    filled, top = np.full((height, max(widths)), np.nan), 0
    for matrix, _ in rows:
        filled[top : top + len(matrix), : matrix.shape[1]] = numeric(matrix)
        top += len(matrix)
    return filled


def _alike(parts: Sequence[Value]) -> list[np.ndarray]:
    """All as cell arrays, if one is; else all as matrices."""
    if any(map(is_cell, parts)):
        return [
            part if isinstance(part, np.ndarray) and (is_cell(part) or not part.size) else cell_of(part)
            for part in parts
        ]
    return [part if isinstance(part, np.ndarray) else numeric(part) for part in parts]
