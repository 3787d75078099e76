"""Block-diagonal matrices, with a block for each unit or limit, and dense ones, worked on in panels.

A *wide* block covers an output and its responses, and a *narrow* one an output alone. The wide ones come first.
A vector is an array with a row for each block, in which a narrow one uses the first column.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from ..arrays import Bools, Floats
from ..grid.compiled import compiled
from ..lp.model import Solver

RIDGE = 1e-8
"""Added to every diagonal: a share that no limit holds, or a signal that never varies, has no curvature."""
DAMPINGS = (4e-16, 1e-14, 1e-12, 1e-10, 1e-7, 1e-3)
"""Rounding can make a matrix indefinite. Its diagonal is raised by the first of these parts that cures it."""
_PANEL = 512
"""The time limit is checked between panels. This is wide enough for BLAS to reach its speed."""
_WHOLE = 3 * _PANEL
"""Up to this order a factorisation is no longer than one such panel, and is faster in one call."""


def in_use(count: int, wide: int, width: int) -> Bools:
    """Which entries of a vector are variables."""
    return (np.arange(count)[:, None] < wide) | (np.arange(width) == 0)


@dataclass(frozen=True)
class Blocks:
    wide: Floats
    narrow: Floats

    def __matmul__(self, vector: Floats) -> Floats:
        count, product = len(self.wide), np.zeros(vector.shape)
        product[:count] = (self.wide @ vector[:count, :, None])[:, :, 0]
        product[count:, 0] = self.narrow * vector[count:, 0]
        return product

    def transposed(self) -> Blocks:
        return Blocks(self.wide.transpose(0, 2, 1), self.narrow)

    def inverse_root(self) -> Blocks:
        """W such that `W.T @ W` is the inverse. Applying it twice loses half the digits that the inverse would."""
        roots = np.zeros(self.wide.shape)
        if not _invert_factors(np.ascontiguousarray(self.wide), np.array(DAMPINGS), roots):
            raise FloatingPointError
        return Blocks(roots, 1 / np.sqrt(self.narrow + RIDGE))

    def gram(self) -> Blocks:
        return Blocks(self.wide.transpose(0, 2, 1) @ self.wide, self.narrow**2)

    def add_to(self, matrix: Floats, first: int = 0) -> None:
        """Add the blocks along the diagonal of a dense matrix, from the row `first` on."""
        count, width = self.wide.shape[:2]
        rows = first + np.arange(count * width).reshape(count, width)
        matrix[rows[:, :, None], rows[:, None]] += self.wide
        rows = first + count * width + np.arange(len(self.narrow))
        matrix[rows, rows] += self.narrow

    def congruence(self, weights: Floats, wide: int, out: Floats) -> None:
        """Add the upper triangle of A @ self @ A.T, where A weights whole blocks and has `wide` wide rows."""
        count, width = self.wide.shape[:2]
        edge, on_wide, on_narrow = wide * width, weights[:, :count], weights[:, count:]
        entries = self.wide.reshape(count, width * width)
        for row in range(wide):
            rows = slice(row * width, (row + 1) * width)
            products = ((on_wide[row:wide] * on_wide[row]) @ entries).reshape(-1, width, width)
            out[rows, rows.start : edge] += products.transpose(1, 0, 2).reshape(width, -1)
        across = (on_wide[:wide, None] * self.wide[:, :, 0].T).reshape(edge, count)
        out[:edge, edge:] += across @ on_wide[wide:].T
        out[edge:, edge:] += (on_wide[wide:] * self.wide[:, 0, 0]) @ on_wide[wide:].T
        if len(self.narrow):
            outputs = np.append(np.arange(0, edge, width), np.arange(edge, len(out)))
            out[np.ix_(outputs, outputs)] += (on_narrow * self.narrow) @ on_narrow.T


@compiled
def _invert_factors(matrices: Floats, dampings: Floats, inverses: Floats) -> bool:
    """The inverse of each matrix's lower Cholesky factor. LAPACK's call overhead would dwarf the small ones."""
    width = matrices.shape[1]
    factor = np.zeros((width, width))
    for at in range(len(matrices)):
        matrix, inverse, definite = matrices[at], inverses[at], False
        for damping in dampings:
            for i in range(width):
                for j in range(i + 1):
                    left = matrix[i, j]
                    for k in range(j):
                        left -= factor[i, k] * factor[j, k]
                    if j < i:
                        factor[i, j] = left / factor[j, j]
                    else:
                        factor[i, i] = np.sqrt(left + damping * abs(matrix[i, i]) + RIDGE)
                definite = factor[i, i] > 0
                if not definite:
                    break
            if definite:
                break
        if not definite:
            return False
        for i in range(width):
            inverse[i, i] = 1 / factor[i, i]
            for k in range(i):
                multiple = factor[i, k] / factor[i, i]
                for j in range(k + 1):
                    inverse[i, j] -= multiple * inverse[k, j]
    return True


def add_gram(matrix: Floats, rows: Floats, solver: Solver) -> Floats:
    """Add `rows.T @ rows` to the upper triangle of a contiguous matrix, and return that."""
    for first in range(0, len(rows), _PANEL):
        solver.seconds_left()
        blas.dsyrk(1.0, rows[first : first + _PANEL].T, 1.0, matrix.T, lower=True, overwrite_c=True)
    return matrix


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
