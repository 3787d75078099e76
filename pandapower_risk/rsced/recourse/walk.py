"""From a stored critical region to the one that holds the trial.

A basis is optimal wherever its basic columns stay within their bounds: that set is its critical
region. A basic column out of bounds names the facet that the trial lies beyond, and one dual simplex
pivot gives the basis of the region on the other side.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri

from ...arrays import Floats, Ints, clip
from .program import Program, Vertex

_SMALLEST_PIVOT = 1e-9


def invert(matrix: Floats) -> Floats | None:
    factors, pivots, singular = dgetrf(matrix)
    if singular:
        return None
    inverse: Floats = dgetri(factors, pivots)[0]
    return inverse if np.abs(inverse).max() < 1e9 else None


def walk(program: Program, basis: Ints, tolerance: float, most_steps: int) -> tuple[Vertex | None, int]:
    """The optimal vertex and the facets crossed; no vertex if it lies further than `most_steps`."""
    matrix, columns = program.matrix, program.columns
    lower, upper, span = columns.lower, columns.upper, columns.upper - columns.lower
    basis, side = basis.copy(), None
    for step in range(most_steps + 1):
        inverse = invert(matrix[:, basis])
        if inverse is None:
            break
        reduced = columns.nudged - (columns.nudged[basis] @ inverse) @ matrix
        if side is None:
            # Every column is boxed, so any basis is dual feasible with the others on the right bounds.
            side = np.where(reduced < 0, -1.0, 1.0)
        side[basis] = 0.0
        x = np.where(side < 0, upper, lower)
        x[basis] = 0.0
        value = inverse @ (program.rhs - matrix @ x)
        above = value - upper[basis]
        excess = np.maximum(above, lower[basis] - value)
        if excess.max() <= tolerance:
            x[basis] = clip(value, lower[basis], upper[basis])
            return Vertex(x, basis, inverse), step
        leaving = int((np.where(excess > tolerance, excess, 0.0) ** 2 / (inverse**2).sum(axis=1)).argmax())
        direction = 1.0 if above[leaving] > 0 else -1.0
        relief = (direction * inverse[leaving]) @ matrix * side
        helpful = np.flatnonzero(relief > _SMALLEST_PIVOT)
        relief = relief[helpful]
        order = (reduced[helpful] * side[helpful] / relief).argsort()
        helpful = helpful[order]
        # Columns that run out before the excess is gone swap bounds; the next one enters.
        spent = int((relief[order] * span[helpful]).cumsum().searchsorted(excess[leaving] - tolerance / 2))
        if spent == len(helpful):
            break
        side[helpful[:spent]] *= -1.0
        side[basis[leaving]] = -direction
        basis[leaving] = helpful[spent]
    return None, most_steps
