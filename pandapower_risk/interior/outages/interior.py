"""An LP in which some columns must be at least a CVaR, solved by the interior-point method of `wind.centre`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from ...arrays import Bools, Floats, Ints
from ...grid.compiled import compiled
from ...lp.model import Solver
from ..curvature import Curvature
from ..dense import Cholesky
from ..newton import descend
from ..positive_parts import Steps
from ..terms import PENALTY, Cvars, Linear, Penalties, Quantities, Resumed, Samples, Term

# A row with more entries than this is handled as dense.
_SPARSE_ENTRIES = 60
# Far below the curvature of an outage's cost, whose price is its tiny probability.
_RIDGE = 1e-16
# Of iterative refinement, which undoes the ridge and most of the rounding.
_PASSES = 3
# In barriers. A new row starts at a price of at most 1 over this.
_NEW_SLACK = 30


@dataclass(frozen=True)
class MarginRows:
    """In each row, `z[margins] + headroom` is at least the CVaR of a linear function of the signals.

    Its slopes are `direct`, plus the sum over units of `slopes` times the responses.
    The responses are the first entries of z, unit by unit. `slopes` has a matrix of units by signals for each row.
    """

    margins: Ints
    headroom: Floats
    direct: Floats
    slopes: Floats
    levels: Floats


@dataclass(frozen=True)
class FuelRow:
    """`over + slope @ z + curvature @ z**2 <= 0`."""

    over: float
    slope: Floats
    curvature: Floats


@dataclass(frozen=True)
class Program:
    """Minimise `cost @ z` with `equations @ z == demand` and `rows @ z <= room`. All should be of a size near 1."""

    cost: Floats
    equations: Floats
    demand: Floats
    rows: sp.csr_matrix
    room: Floats
    fuel: FuelRow
    margins: MarginRows


@dataclass(frozen=True)
class Point:
    """All of an iterate but z. Limits and samples are as in `PositiveParts.point`, and NaN where new."""

    error: float
    full_error: float
    """It is also at least the largest residual of the prices, which a bound magnifies."""
    barrier: float
    rows: Floats
    binding: Bools
    """The rows whose slack fell faster in the last step than their price."""
    fuel: Floats
    margins: Floats
    samples: Floats
    """The descent's own array, which its next step changes."""
    thresholds: Floats
    balance: Floats

    @property
    def prices(self) -> Floats:
        return self.rows[2]

    def among(self, rows: Ints, margins: Ints, equations: Ints) -> Point:
        """For another program, given where its rows, margins and equations are in this one. -1 is nowhere."""
        return replace(
            self,
            rows=np.where(rows < 0, np.nan, self.rows[:, rows]),
            margins=np.where(margins < 0, np.nan, self.margins[:, margins]),
            samples=self.samples[:, margins],
            thresholds=np.where(margins < 0, np.nan, self.thresholds[margins]),
            balance=np.where(equations < 0, 0.0, self.balance[equations]),
        )


class Descent:
    """From z = 0 and an earlier point, if there is one. What is new in the program may be worth `upset`."""

    def __init__(self, program: Program, samples: Samples, start: Point | None, upset: float) -> None:
        self._program, self._system = program, _System(program.equations)
        self._rows, self._fuel = _Rows(program, self._system), _Fuel(program.fuel, self._system)
        self._balance, resumed = np.zeros((len(program.demand), 1)), None
        if start is not None:
            # A new row is as far inside as it is from its limit, on whichever side.
            slack = np.maximum(np.abs(program.room), _NEW_SLACK * start.barrier)
            rows = _completed(start.rows, start.barrier / slack, start.barrier)
            self._rows.limits.resume(rows[:, None], upset)
            self._fuel.limit.resume(start.fuel[:, None])
            worth = (program.rows.T @ rows[2])[program.margins.margins]
            limits = _completed(start.margins, np.maximum(worth, start.barrier), start.barrier)
            self._balance[:, 0], resumed = (
                start.balance,
                Resumed(limits, start.samples, start.thresholds, start.barrier),
            )
        self._margins = _Margins(program.margins, samples, self._system, resumed)

    def iterates(self, solver: Solver) -> Iterator[tuple[Floats, Point]]:
        """Ever better ones, until precision runs out."""
        program, z, rows, cvars = (
            self._program,
            np.zeros((len(self._program.cost), 1)),
            self._rows.limits,
            self._margins.cvars,
        )
        terms = [Linear(program.cost[:, None]), self._rows, self._fuel, self._margins]
        parts = [part for term in terms for part in term.parts]
        curved, balance = bool(program.fuel.curvature.any()), (program.demand[:, None], self._balance)
        for error, _ in descend(
            z, terms, 0, program.equations, curved, solver, self._system.factorise, balance
        ):
            gap = sum(part.complementarity for part in parts)
            yield (
                z[:, 0],
                Point(
                    error=gap + sum(part.clipped for part in parts),
                    full_error=error,
                    barrier=gap / sum(part.total_measure for part in parts),
                    rows=rows.point[:, 0].copy(),
                    binding=(rows.d_slack / rows.slack <= rows.d_price / rows.price)[0],
                    fuel=self._fuel.limit.point[:, 0].copy(),
                    margins=cvars.parts[1].point[:, 0].copy(),
                    samples=cvars.of_samples.point,
                    thresholds=cvars.threshold.copy(),
                    balance=self._balance[:, 0].copy(),
                ),
            )


def _completed(point: Floats, price: Floats, barrier: float) -> Floats:
    """Put the limits that are new on the central path, at these prices."""
    price = np.minimum(price, PENALTY / 2)
    new = [barrier / (PENALTY - price), barrier / price, price, PENALTY - price]
    return np.where(np.isnan(point), new, point)


class _System:
    """Newton's equations, dense. The terms add to `hessian`, of which the upper triangle counts.

    It includes the equations' own square, which makes it definite and leaves the step as it is.
    """

    def __init__(self, equations: Floats) -> None:
        self.equations = equations
        self.hessian = np.zeros((equations.shape[1],) * 2)

    def factorise(self, curvature: Curvature, supply: Floats, solver: Solver) -> _System:
        self._cholesky = Cholesky(self.hessian, _RIDGE, solver)
        self._across = self._cholesky.solve(self.equations.T)
        self._to_prices = Cholesky(self.equations @ self._across, _RIDGE, solver)
        return self

    def solve(self, right: Floats, missing: Floats, accuracy: float) -> tuple[Floats, Floats]:
        equations, dz, d_prices = self.equations, np.zeros(right.shape), np.zeros(missing.shape)
        left = right = right + equations.T @ missing
        short = missing
        for _ in range(_PASSES):
            unbalanced = self._cholesky.solve(left)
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
    def __init__(self, program: Program, system: _System) -> None:
        self._rows, self._room, self._system = program.rows, program.room, system
        self._is_dense = np.diff(program.rows.indptr) > _SPARSE_ENTRIES
        self._dense, self._sparse = program.rows[self._is_dense].toarray(), program.rows[~self._is_dense]
        self._columns, self._scaled = program.rows.T, np.vstack([self._dense, system.equations])
        self.limits = Penalties(-program.room)
        self.parts = (self.limits,)

    def gradient(self) -> Floats:
        return self._columns @ self.limits.price.T

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        self.limits.linearise((self._rows @ x).T - self._room, self.limits.weight)
        theta, hessian, sparse = self.limits.theta[0], self._system.hessian, self._sparse
        np.multiply(self._dense, np.sqrt(theta[self._is_dense, None]), out=self._scaled[: len(self._dense)])
        blas.dsyrk(1.0, self._scaled.T, 0.0, hessian.T, lower=True, overwrite_c=True)
        _add_gram(hessian, sparse.indptr, sparse.indices, sparse.data, theta[~self._is_dense])

    def aim(self, barrier: float | None) -> Floats:
        self.limits.aim(barrier)
        return self._columns @ (self.limits.price + self.limits.d_price).T

    def follow(self, dx: Floats) -> None:
        self.limits.follow((self._rows @ dx).T)


@compiled
def _add_gram(total: Floats, starts: Ints, columns: Ints, values: Floats, weights: Floats) -> None:
    """Add the outer product of each sparse row with itself, times its weight."""
    for row in range(len(weights)):
        for i in range(starts[row], starts[row + 1]):
            for j in range(starts[row], starts[row + 1]):
                total[columns[i], columns[j]] += weights[row] * values[i] * values[j]


class _Fuel(Term):
    def __init__(self, row: FuelRow, system: _System) -> None:
        self._row, self._system, self._slope = row, system, row.slope[:, None]
        self.limit = Penalties(np.array([row.over]))
        self.parts = (self.limit,)

    def gradient(self) -> Floats:
        return self._slope * self.limit.price

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        row, z, limit, hessian = self._row, x[:, 0], self.limit, self._system.hessian
        limit.linearise(np.array([[row.over + (row.slope + row.curvature * z) @ z]]), limit.weight)
        self._slope = (row.slope + 2 * row.curvature * z)[:, None]
        blas.dsyr(limit.theta[0, 0], self._slope[:, 0], lower=True, a=hessian.T, overwrite_a=True)
        hessian[np.diag_indices(len(z))] += 2 * limit.price[0, 0] * row.curvature

    def aim(self, barrier: float | None) -> Floats:
        self.limit.aim(barrier)
        return self._slope * (self.limit.price + self.limit.d_price)

    def follow(self, dx: Floats) -> None:
        self.limit.follow(self._slope.T @ dx)


class _Margins(Term):
    """`Cvars` over quantities of their own, each a row of minus its margin and then its slope in each signal."""

    def __init__(self, of: MarginRows, samples: Samples, system: _System, resumed: Resumed | None) -> None:
        self._of = of
        self._system, self._size, self._responses = system, len(system.hessian), of.slopes[0].size
        self._start = np.column_stack([np.zeros(len(of.direct)), of.direct])
        quantities = Quantities(np.eye(len(of.direct)), of.levels)
        self.cvars = Cvars(self._start, samples, quantities, of.headroom[None], resumed)
        self.parts = self.cvars.parts

    def _change(self, dz: Floats) -> Floats:
        of = self._of
        responses = dz[: self._responses].reshape(of.slopes.shape[1:])
        return np.column_stack([-dz[of.margins, 0], np.einsum("kus,us->ks", of.slopes, responses)])

    def _slope(self, slope: Floats) -> Floats:
        in_z = np.zeros((self._size, 1))
        in_z[: self._responses, 0] = np.einsum("kus,ks->us", self._of.slopes, slope[:, 1:]).ravel()
        in_z[self._of.margins] = -slope[:, :1]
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
        hessian[:size, of.margins] -= across.T
        hessian[of.margins, of.margins] += blocks[:, 0, 0]

    def aim(self, barrier: float | None) -> Floats:
        return self._slope(self.cvars.aim(barrier))

    def follow(self, dx: Floats) -> None:
        self.cvars.follow(self._change(dx))

    def advance(self, steps: Steps) -> None:
        self.cvars.advance(steps)
