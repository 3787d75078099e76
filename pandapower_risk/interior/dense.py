"""Dense linear algebra in panels, between which the time limit is checked."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from ..arrays import Floats
from ..lp.model import Solver
from .blocks import DAMPINGS

_PANEL = 512
"""Wide enough for BLAS to reach its speed, and a fraction of a second on the largest matrix allowed."""
_WHOLE = 3 * _PANEL
"""Up to this order a factorisation is no longer than one such panel, and is faster in one call."""


def gram(rows: Floats, solver: Solver) -> Floats:
    """The upper triangle of `rows.T @ rows`."""
    product = np.zeros((rows.shape[1],) * 2, order="F")
    for first in range(0, len(rows), _PANEL):
        solver.seconds_left()
        blas.dsyrk(1.0, rows[first : first + _PANEL].T, 1.0, product, overwrite_c=True)
    return product


class Cholesky:
    """Of a matrix given by its upper triangle. Raises FloatingPointError if no damping makes it definite."""

    def __init__(self, matrix: Floats, ridge: float, solver: Solver) -> None:
        for damping in DAMPINGS:
            self._factor = matrix.T.copy(order="F")
            np.fill_diagonal(self._factor, matrix.diagonal() * (1 + damping) + ridge)
            if self._factorise(solver):
                return
        raise FloatingPointError

    def _factorise(self, solver: Solver) -> bool:
        factor = self._factor
        if 0 < len(factor) <= _WHOLE:
            solver.seconds_left()
            return not lapack.dpotrf(factor, lower=True, clean=False, overwrite_a=True)[1]
        for first in range(0, len(factor), _PANEL):
            solver.seconds_left()
            panel = factor[first:, first : first + _PANEL]
            if first:
                panel -= (factor[first : first + _PANEL, :first] @ factor[first:, :first].T).T
            panel[:_PANEL], failed = lapack.dpotrf(panel[:_PANEL], lower=True)
            if failed:
                return False
            if len(panel) > _PANEL:
                panel[_PANEL:] = blas.dtrsm(
                    1.0, panel[:_PANEL], panel[_PANEL:], side=1, lower=True, trans_a=1
                )
        return True

    def solve(self, right: Floats) -> Floats:
        if not right.size:
            return right
        half = lapack.dtrtrs(self._factor, right, lower=True)[0]
        solution: Floats = lapack.dtrtrs(self._factor, half, lower=True, trans=1)[0]
        return solution
