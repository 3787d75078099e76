"""Reading, setting and deleting parts of a matrix: counted from 1, and down the columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....arrays import Ints
from .limits import Budget, Refusal
from .values import Value, cell_of, is_cell, numeric, size_text

Subscripts = Sequence[Value | None]
"""One or two. None is the colon."""

# Past any budget, and still exact as a whole number.
_LARGEST_SUBSCRIPT = 2**40


def extents(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """How far each of `count` subscripts reaches."""
    if count not in (1, 2):
        raise Refusal("a matrix takes one or two subscripts")
    return shape if count == 2 else (shape[0] * shape[1],)


def _positions(subscript: Value | None, extent: int, budget: Budget) -> Ints:
    if subscript is None:
        budget.spend(extent)
        return np.arange(extent)
    flat = numeric(subscript).ravel(order="F")
    budget.spend(len(flat))
    if np.asarray(subscript).dtype == bool:
        return np.flatnonzero(flat)
    if not ((flat >= 1) & (flat <= _LARGEST_SUBSCRIPT) & (flat == np.floor(flat))).all():
        raise Refusal("a subscript must be a whole number, from 1")
    return flat.astype(np.int64) - 1


def _existing(matrix: np.ndarray, subscripts: Subscripts, budget: Budget) -> list[Ints]:
    found = []
    for subscript, extent in zip(subscripts, extents(matrix.shape, len(subscripts))):
        found.append(_positions(subscript, extent, budget))
        if found[-1].max(initial=-1) >= extent:
            raise Refusal(f"the subscript {found[-1].max() + 1} is outside a matrix of {size_text(matrix)}")
    return found


def part_of(matrix: np.ndarray, subscripts: Subscripts, budget: Budget) -> np.ndarray:
    positions = _existing(matrix, subscripts, budget)
    budget.spend(*map(len, positions))
    if len(positions) == 2:
        return matrix[np.ix_(*positions)]
    picked = matrix.T.flat[positions[0]]
    if subscripts[0] is None:
        return picked.reshape(-1, 1)
    subscript = np.asarray(subscripts[0])
    shape = subscript.shape
    if subscript.dtype == bool:
        shape = (1, len(picked)) if len(subscript) == 1 else (len(picked), 1)
    # A vector keeps its direction; anything else takes the subscript's shape.
    if 1 in shape and 1 in matrix.shape and matrix.size != 1:
        shape = (1, len(picked)) if len(matrix) == 1 else (len(picked), 1)
    return picked.reshape(shape, order="F")


def without_part(matrix: np.ndarray, subscripts: Subscripts, budget: Budget) -> np.ndarray:
    positions = _existing(matrix, subscripts, budget)
    budget.spend(*matrix.shape)
    if len(positions) == 1:
        if not len(positions[0]):
            return matrix
        if subscripts[0] is None:
            return matrix[:0, :0]
        if 1 in matrix.shape:
            return np.delete(matrix, positions[0], axis=int(len(matrix) == 1))
    elif subscripts[1] is None:
        return np.delete(matrix, positions[0], axis=0)
    elif subscripts[0] is None:
        return np.delete(matrix, positions[1], axis=1)
    raise Refusal("only whole rows or columns can be deleted")


def with_part(matrix: np.ndarray, subscripts: Subscripts, value: Value, budget: Budget) -> np.ndarray:
    """Set a part, in place unless the matrix must grow or change its type."""
    if is_cell(matrix) or (is_cell(value) and not matrix.size):
        new, kind = np.asarray(value) if is_cell(value) else cell_of(value), np.dtype(object)
    else:
        new = numeric(value)
        stays_logical = np.asarray(value).dtype == bool and (matrix.dtype == bool or not matrix.size)
        kind = np.dtype(bool if stays_logical else float)
    reach = extents(matrix.shape, len(subscripts))
    if matrix.shape == (0, 0) and len(subscripts) == 2:
        # In a new matrix, a colon takes its length from the value.
        reach = (new.size, new.size) if 1 in new.shape and _colons(subscripts) == 1 else new.shape
    positions = [_positions(subscript, extent, budget) for subscript, extent in zip(subscripts, reach)]
    counts = [len(along) for along in positions]
    budget.spend(*counts)
    if new.size != 1:
        new = _fitted(new, counts)
    needed = [int(along.max(initial=-1)) + 1 for along in positions]
    matrix = _grown(matrix, _shape_for(matrix, needed), kind, budget)
    if len(positions) == 2:
        matrix[np.ix_(*positions)] = new
    elif counts[0]:
        columns, rows = np.divmod(positions[0], len(matrix))
        matrix[rows, columns] = new.ravel()
    return matrix


def _colons(subscripts: Subscripts) -> int:
    return sum(subscript is None for subscript in subscripts)


def _fitted(new: np.ndarray, counts: list[int]) -> np.ndarray:
    if len(counts) == 1:
        fits = new.size == counts[0]
    else:
        alike = [length for length in new.shape if length != 1] == [count for count in counts if count != 1]
        fits = alike or (not new.size and 0 in counts)
    if not fits:
        raise Refusal(f"a value of {size_text(new)} does not fit {' by '.join(map(str, counts))} places")
    return new.reshape(counts, order="F")


def _shape_for(matrix: np.ndarray, needed: list[int]) -> tuple[int, ...]:
    height, width = matrix.shape
    if len(needed) == 2:
        return max(height, needed[0]), max(width, needed[1])
    if needed[0] <= matrix.size:
        return matrix.shape
    if height > 1 and width != 1:
        raise Refusal(f"one subscript cannot grow a matrix of {size_text(matrix)}")
    return (needed[0], 1) if height > 1 else (1, needed[0])


def _grown(matrix: np.ndarray, shape: tuple[int, ...], kind: np.dtype, budget: Budget) -> np.ndarray:
    if shape == matrix.shape and kind == matrix.dtype:
        return matrix
    budget.spend(*shape)
    grown = np.zeros(shape, dtype=kind)
    if is_cell(grown):
        grown.fill("")
    if matrix.size:
        grown[: matrix.shape[0], : matrix.shape[1]] = matrix
    return grown
