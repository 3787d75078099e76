"""An LP in which some columns must be at least a CVaR, solved by the interior-point method of `wind.centre`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from ...arrays import Floats, Ints
from ...lp.model import Solver
from ...wind.centre.curvature import Curvature
from ...wind.centre.dense import Cholesky
from ...wind.centre.newton import descend
from ...wind.centre.positive_parts import Steps
from ...wind.centre.terms import Cvars, Linear, Penalties, Quantities, Samples, Term

# A row with more entries than this is handled as dense.
_SPARSE_ENTRIES = 12
# Far below the curvature of an outage's cost, whose price is its tiny probability.
_RIDGE = 1e-16
# Of iterative refinement, which undoes the ridge and most of the rounding.
_PASSES = 3


@dataclass(frozen=True)
class MarginRows:
    """In each row, `signs * z[margins] + headroom` is at least the CVaR of a linear function of the signals.

    Its slopes are `direct`, plus the sum over units of `slopes` times the responses.
    The responses are the first entries of z, unit by unit. `slopes` has a matrix of units by signals for each row.
    """

    margins: Ints
    signs: Floats
    headroom: Floats
    direct: Floats
    slopes: Floats
    levels: Floats


@dataclass(frozen=True)
class LinearProgram:
    """Minimise `cost @ z` with `equations @ z == 0` and `rows @ z <= room`. All should be of a size near 1."""

    cost: Floats
    equations: Floats
    rows: sp.csr_matrix
    room: Floats


@dataclass(frozen=True)
class Iterate:
    z: Floats
    error: float
    cvars: Cvars


def iterates(program: LinearProgram, of: MarginRows, samples: Samples, solver: Solver) -> Iterator[Iterate]:
    """Ever better ones, until precision runs out."""
    z, system = np.zeros((len(program.cost), 1)), _System(program.equations)
    rows, margins = _Rows(program, system), _Margins(of, samples, system)
    terms = [Linear(program.cost[:, None]), rows, margins]
    for error, _ in descend(z, terms, 0, program.equations, False, solver, factorise=system.factorise):
        yield Iterate(z[:, 0], error, margins.cvars)


class _System:
    """Newton's equations, dense. The terms add to `hessian`, of which the upper triangle counts."""

    def __init__(self, equations: Floats) -> None:
        self._equations = equations
        self._square = equations.T @ equations
        self.hessian = np.zeros(self._square.shape)

    def factorise(self, curvature: Curvature, supply: Floats, solver: Solver) -> _System:
        # The equations' own square makes the matrix definite, and leaves the step as it is.
        self._cholesky = Cholesky(self.hessian + self._square, _RIDGE, solver)
        self._across = self._cholesky.solve(self._equations.T)
        self._to_prices = Cholesky(self._equations @ self._across, 0.0, solver)
        return self

    def solve(self, right: Floats, missing: Floats, accuracy: float) -> tuple[Floats, Floats]:
        equations, dz, d_prices = self._equations, np.zeros(right.shape), np.zeros(missing.shape)
        left, short = right, missing
        for _ in range(_PASSES):
            unbalanced = self._cholesky.solve(left + equations.T @ short)
            change = self._to_prices.solve(short - equations @ unbalanced)
            dz, d_prices = dz + unbalanced + self._across @ change, d_prices + change
            pushed = blas.dsymv(1.0, self.hessian.T, dz[:, 0], lower=True)[:, None]
            left, short = right + equations.T @ d_prices - pushed, missing - equations @ dz
            if max(np.abs(left).max(), np.abs(short).max()) < accuracy:
                break
        if not np.isfinite(dz).all():
            raise FloatingPointError
        return dz, d_prices


class _Rows(Term):
    def __init__(self, program: LinearProgram, system: _System) -> None:
        self._rows, self._room, self._system = program.rows, program.room, system
        self._is_dense = np.diff(program.rows.indptr) > _SPARSE_ENTRIES
        self._dense, self._sparse = program.rows[self._is_dense].toarray(), program.rows[~self._is_dense]
        self._columns = program.rows.T.tocsr()
        self.limits = Penalties(-program.room)
        self.parts = (self.limits,)

    def gradient(self) -> Floats:
        return self._columns @ self.limits.price.T

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        self.limits.linearise((self._rows @ x).T - self._room, self.limits.weight)
        theta = self.limits.theta[0]
        scaled = self._dense * np.sqrt(theta[self._is_dense, None])
        hessian = self._system.hessian = scaled.T @ scaled
        few = (self._sparse.T @ sp.diags(theta[~self._is_dense]) @ self._sparse).tocoo()
        hessian[few.row, few.col] += few.data

    def aim(self, barrier: float | None) -> Floats:
        self.limits.aim(barrier)
        return self._columns @ (self.limits.price + self.limits.d_price).T

    def follow(self, dx: Floats) -> None:
        self.limits.follow((self._rows @ dx).T)


class _Margins(Term):
    """`Cvars` over quantities of their own, each a row of minus its margin and then its slope in each signal."""

    def __init__(self, of: MarginRows, samples: Samples, system: _System) -> None:
        self._of = of
        self._system, self._size, self._responses = system, len(system.hessian), of.slopes[0].size
        self._to_z = sp.csr_matrix(
            (of.signs, (of.margins, np.arange(len(of.signs)))), (self._size, len(of.signs))
        )
        self._start = np.column_stack([np.zeros(len(of.direct)), of.direct])
        quantities = Quantities(np.eye(len(of.direct)), of.levels)
        self.cvars = Cvars(self._start, samples, quantities, of.headroom[None])
        self.parts = self.cvars.parts

    def _change(self, dz: Floats) -> Floats:
        of = self._of
        responses = dz[: self._responses].reshape(of.slopes.shape[1:])
        return np.column_stack([-of.signs * dz[of.margins, 0], np.einsum("kus,us->ks", of.slopes, responses)])

    def _slope(self, slope: Floats) -> Floats:
        in_z = np.zeros((self._size, 1))
        in_z[: self._responses, 0] = np.einsum("kus,ks->us", self._of.slopes, slope[:, 1:]).ravel()
        in_z -= self._to_z @ slope[:, :1]
        return in_z

    def gradient(self) -> Floats:
        return self._slope(self.cvars.gradient())

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        self.cvars.linearise(self._start + self._change(x), self)  # type: ignore[arg-type]

    def add_wide(self, weights: Floats, blocks: Floats) -> None:
        """Takes the curvature of the quantities."""
        of, hessian, size, signals = self._of, self._system.hessian, self._responses, blocks.shape[1] - 1
        for signal in range(signals):
            weighted = (of.slopes * blocks[:, None, 1 + signal, 1:]).reshape(len(blocks), size)
            hessian[signal:size:signals, :size] += of.slopes[:, :, signal].T @ weighted
        across = (of.slopes * blocks[:, None, 0, 1:]).reshape(len(blocks), size)
        hessian[:size] -= (self._to_z @ across).T
        np.add.at(hessian, (of.margins, of.margins), blocks[:, 0, 0])

    def aim(self, barrier: float | None) -> Floats:
        return self._slope(self.cvars.aim(barrier))

    def follow(self, dx: Floats) -> None:
        self.cvars.follow(self._change(dx))

    def advance(self, steps: Steps) -> None:
        self.cvars.advance(steps)
