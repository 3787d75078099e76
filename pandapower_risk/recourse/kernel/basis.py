"""The inverse of a basis. Variables are the moves, and then the rows' values, whose columns are minus one."""

from __future__ import annotations

from ...arrays import Floats, Ints
from ...grid.compiled import compiled_helper

NONE = -1
# A stored basis that has become nearly singular is better mended than kept.
_SMALLEST_STORED_PIVOT = 1e-6


@compiled_helper
def fill(vector: Floats, value: float) -> None:
    for at in range(len(vector)):
        vector[at] = value


@compiled_helper
def multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    for row in range(matrix.shape[0]):
        total = 0.0
        for column in range(matrix.shape[1]):
            total += matrix[row, column] * vector[column]
        product[row] = total


@compiled_helper
def combine_rows(matrix: Floats, weights: Floats, total: Floats) -> None:
    for column in range(matrix.shape[1]):
        total[column] = 0.0
    for row in range(matrix.shape[0]):
        weight = weights[row]
        if weight != 0:
            for column in range(matrix.shape[1]):
                total[column] += weight * matrix[row, column]


@compiled_helper
def add_column(matrix: Floats, variable: int, weight: float, total: Floats) -> None:
    if variable >= matrix.shape[1]:
        total[variable - matrix.shape[1]] -= weight
    else:
        for row in range(matrix.shape[0]):
            total[row] += weight * matrix[row, variable]


@compiled_helper
def in_basis(matrix: Floats, inverse: Floats, variable: int, spare: Floats, column: Floats) -> None:
    """A variable's column in terms of the basic ones."""
    fill(spare, 0.0)
    add_column(matrix, variable, 1.0, spare)
    multiply(inverse, spare, column)


@compiled_helper
def pivot(inverse: Floats, column: Floats, leaving: int, spare: Floats) -> None:
    for at in range(len(spare)):
        spare[at] = inverse[leaving, at] / column[leaving]
    for row in range(len(spare)):
        weight = column[row]
        if weight != 0:
            for at in range(len(spare)):
                inverse[row, at] -= weight * spare[at]
    for at in range(len(spare)):
        inverse[leaving, at] = spare[at]


@compiled_helper
def invert(matrix: Floats, wanted: Ints, basis: Ints, inverse: Floats, spare: Floats, column: Floats) -> None:
    """Make a basis of the `wanted` variables. A row's own value stands in where they are dependent or too few.

    `inverse` is zero.
    """
    rows, moves = matrix.shape
    for row in range(rows):
        basis[row], inverse[row, row] = NONE, -1.0
    for variable in wanted:
        if variable >= moves:
            basis[variable - moves] = variable
    for variable in wanted:
        if variable < moves:
            in_basis(matrix, inverse, variable, spare, column)
            leaving, size = NONE, _SMALLEST_STORED_PIVOT
            for row in range(rows):
                if basis[row] == NONE and abs(column[row]) > size:
                    leaving, size = row, abs(column[row])
            if leaving != NONE:
                pivot(inverse, column, leaving, spare)
                basis[leaving] = variable
    for row in range(rows):
        if basis[row] == NONE:
            basis[row] = moves + row


@compiled_helper
def border(matrix: Floats, wanted: Ints, former: Floats, basis: Ints, inverse: Floats) -> None:
    """Widen the `former` inverse of the `wanted` variables by the values of any new rows. `inverse` is zero."""
    (rows, moves), known = matrix.shape, len(wanted)
    for at in range(known):
        basis[at] = wanted[at]
        for other in range(known):
            inverse[at, other] = former[at, other]
    for row in range(known, rows):
        basis[row], inverse[row, row] = moves + row, -1.0
        for at in range(known):
            weight = matrix[row, wanted[at]] if wanted[at] < moves else 0.0
            for other in range(known):
                inverse[row, other] += weight * former[at, other]
