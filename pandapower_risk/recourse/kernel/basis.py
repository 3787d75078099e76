"""The inverse of a basis. Variables are the moves, and then the rows' values, whose columns are minus one."""

from __future__ import annotations

from ...arrays import Floats, Ints
from ...grid.compiled import compiled_helper
from .site import Site

LOST = -1
# A stored basis that has become nearly singular is better mended than kept.
_SMALLEST_STORED_PIVOT = 1e-6
# Below this, an outage leaves the intact grid's basis too near singular for its inverse to be updated.
_LEAST_DETERMINANT = 1e-3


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
    for row in range(len(spare)):
        spare[row] = 0.0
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
def invert(matrix: Floats, wanted: Ints, basis: Ints, inverse: Floats, work: Floats) -> None:
    """Make a basis of the `wanted` variables. A row's own value stands in where they are dependent or too few."""
    (rows, moves), spare, column, stays = matrix.shape, work[0][: len(basis)], work[1], work[2]
    for row in range(rows):
        for at in range(rows):
            inverse[row, at] = 0.0
        basis[row], inverse[row, row] = moves + row, -1.0
    for variable in wanted:
        if variable >= moves:
            stays[variable - moves] = 1.0
    for variable in wanted:
        if variable < moves:
            in_basis(matrix, inverse, variable, spare, column)
            leaving, size = LOST, _SMALLEST_STORED_PIVOT
            for row in range(rows):
                if not stays[row] and abs(column[row]) > size:
                    leaving, size = row, abs(column[row])
            if leaving != LOST:
                pivot(inverse, column, leaving, spare)
                basis[leaving], stays[leaving] = variable, 1.0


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


@compiled_helper
def lose_branch(site: Site, branches: Ints, lost: Floats, basis: Ints, inverse: Floats, work: Floats) -> bool:
    """Turn the intact grid's inverse into the outage's, which differs by rank one. False where it does not."""
    rows, parts, through, left, right = len(basis), len(site.shortfall), work[0], work[1], work[3]
    if len(site.lost) != 1 or len(site.cancelled) != 1:
        return len(site.lost) == 0
    for row in range(rows):
        if row >= parts and branches[row - parts] == site.lost[0]:
            return False
        through[row] = site.distribution[0, branches[row - parts]] if row >= parts else 0.0
    multiply(inverse, through, left)
    determinant = 1.0
    for at in range(rows):
        through[at] = lost[0, basis[at]] if basis[at] < lost.shape[1] else 0.0
        determinant += through[at] * left[at]
    combine_rows(inverse, through, right)
    for at in range(rows):
        weight = left[at] / determinant
        for row in range(rows):
            inverse[at, row] -= weight * right[row]
    return abs(determinant) > _LEAST_DETERMINANT
