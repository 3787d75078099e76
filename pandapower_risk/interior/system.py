"""Newton's equations: `hessian @ dx - supply.T @ d_prices == right` and `supply @ dx == missing`.

They are factorised over the units or over the couplings between them, whichever makes the smaller matrix.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.linalg import blas

from ..arrays import Floats
from ..lp.model import Solver
from .matrices import RIDGE, Blocks, Cholesky, add_gram, in_use

_MOST_PASSES = 10
"""Of iterative refinement, which undoes the ridge, the damping and most of the rounding. One or two are the rule."""
_TOO_ROUGH, _FINE_ENOUGH = 100, 1e-7
"""A residual this many times the one wanted begins to weaken the bound, unless it is this small."""
_AFFORDABLE = 5000
"""The order up to which a few steps may factorise the whole Hessian, at about a second each."""
_BALANCE_RIDGE = 1e-14
"""An island with no unit in the working set has a balance row of zeros."""
_OUTAGE_RIDGE = 1e-16
"""Far below the curvature of an outage's cost, whose price is its tiny probability."""

Step = tuple[Floats, Floats]
"""That of x, and that of the balance's prices."""


class Curvature:
    """The Hessian, to which the terms add. The first `responding` units have wide blocks.

    A row of weights on a single unit joins that unit's `own` block. The others are *couplings*.
    """

    def __init__(self, count: int, responding: int, width: int) -> None:
        self.free, self.responding = in_use(count, responding, width), responding
        self.own = Blocks(np.zeros((responding, width, width)), np.zeros(count - responding))
        self._wide = [(np.zeros((0, count)), np.zeros((0, width, width)))]
        self._narrow = [(np.zeros((0, count)), np.zeros(0))]
        self.dense = np.zeros((0, self.free.sum()))
        """R in `R.T @ R`, over the free entries of x."""
        self.full: Floats | None = None
        """The upper triangle of what has none of these shapes, likewise. Factorising overwrites it."""

    def add_to_outputs(self, curvature: Floats) -> None:
        self.own.wide[:, 0, 0] += curvature[: self.responding]
        self.own.narrow[:] += curvature[self.responding :]

    def add_narrow(self, weights: Floats, curvature: Floats) -> None:
        """Rows of weights on the units' outputs, each with its curvature."""
        coupling = np.count_nonzero(weights, axis=1) > 1
        self.add_to_outputs(curvature[~coupling] @ weights[~coupling] ** 2)
        self._narrow.append((weights[coupling], curvature[coupling]))

    def add_wide(self, weights: Floats, matrices: Floats) -> None:
        """Rows of weights on the units' outputs and responses, each with its block."""
        wide = weights[:, : self.responding].any(axis=1)
        coupling = np.count_nonzero(weights, axis=1) > 1
        if not wide.all():
            self.add_narrow(weights[~wide], matrices[~wide, 0, 0])
        if not coupling.all():
            squares = weights[:, : self.responding].T ** 2 * ~coupling
            self.own.wide[:] += (squares @ matrices.reshape(len(weights), -1)).reshape(self.own.wide.shape)
        self._wide.append((weights[wide & coupling], matrices[wide & coupling]))

    def couplings(self) -> tuple[Floats, Blocks]:
        weights, blocks = zip(*(map(np.concatenate, zip(*rows)) for rows in (self._wide, self._narrow)))
        return np.vstack(weights), Blocks(*blocks)


class System(ABC):
    """Raises FloatingPointError where precision has run out."""

    def __init__(self, curvature: Curvature, supply: Floats, solver: Solver) -> None:
        self._curvature, self._supply, self._solver = curvature, supply, solver
        self._weights, self._shared = curvature.couplings()
        self._factorise()

    @abstractmethod
    def _factorise(self) -> None: ...

    @abstractmethod
    def _passes(self, right: Floats, missing: Floats) -> Iterator[Step]:
        """Solutions without end, each refined from the one before."""

    def _residuals(self, right: Floats, missing: Floats, dx: Floats, d_prices: Floats) -> Step:
        curvature, weights, free = self._curvature, self._weights, self._curvature.free
        left = (
            right
            + self._supply.T @ d_prices
            - curvature.own @ dx
            - weights.T @ (self._shared @ (weights @ dx))
        )
        return left[free] - curvature.dense @ dx[free] @ curvature.dense, missing - self._supply @ dx

    def solve(self, right: Floats, missing: Floats, accuracy: float) -> Step:
        return self._refined(right, missing, accuracy)[0]

    def _refined(self, right: Floats, missing: Floats, accuracy: float) -> tuple[Step, float]:
        """Refines until the residuals are within `accuracy`, or no longer fall. Returns the largest too."""
        least, best = np.inf, None
        for step in islice(self._passes(right, missing), _MOST_PASSES):
            self._solver.seconds_left()
            error = np.abs(np.append(*self._residuals(right, missing, *step))).max()
            if not error < least:
                break
            least, best = error, step
            if error < accuracy:
                break
        if best is None:
            raise FloatingPointError
        return best, least


class OverUnits(System):
    """The Hessian itself is factorised."""

    def _factorise(self) -> None:
        curvature, free = self._curvature, self._curvature.free
        equations = self._equations = np.kron(self._supply, np.eye(free.shape[1]))[:, free.ravel()]
        matrix = np.zeros((equations.shape[1],) * 2) if curvature.full is None else curvature.full
        # No branch reaches the variables of the outages, which come last.
        reached = np.flatnonzero(self._weights.any(axis=0)).max(initial=curvature.responding - 1) + 1
        size = free[:reached].sum()
        self._shared.congruence(self._weights.T[:reached], curvature.responding, matrix[:size, :size])
        curvature.own.add_to(matrix)
        # The equations' own square makes the matrix definite, and leaves the step as it is.
        add_gram(matrix, equations, self._solver)
        add_gram(matrix, curvature.dense, self._solver)
        self._cholesky = Cholesky(matrix, RIDGE if curvature.full is None else _OUTAGE_RIDGE, self._solver)
        self._across = self._cholesky.solve(equations.T)
        self._to_prices = np.linalg.pinv(equations @ self._across, hermitian=True)

    def _residuals(self, right: Floats, missing: Floats, dx: Floats, d_prices: Floats) -> Step:
        """An unstructured part has become the whole matrix, the equations' square included."""
        full, free, supplied = self._curvature.full, self._curvature.free, self._supply @ dx
        if full is None:
            return super()._residuals(right, missing, dx, d_prices)
        pushed = blas.dsymv(1.0, full.T, dx[free], lower=True)
        return (right + self._supply.T @ (d_prices + supplied))[free] - pushed, missing - supplied

    def _passes(self, right: Floats, missing: Floats) -> Iterator[Step]:
        dx, d_prices = np.zeros(right.shape), np.zeros(missing.shape)
        left, short = right[self._curvature.free], missing
        while True:
            unbalanced = self._cholesky.solve(left + short.ravel() @ self._equations)
            change = self._to_prices @ (short.ravel() - self._equations @ unbalanced)
            dx, d_prices = dx.copy(), d_prices + change.reshape(missing.shape)
            dx[self._curvature.free] += unbalanced + self._across @ change
            yield dx, d_prices
            left, short = self._residuals(right, missing, dx, d_prices)


class OverCouplings(System):
    """The units are eliminated, which leaves the Schur complement over the balance, the branches and the dense rows.

    Its unknowns are `multipliers`: each coupling's block times its move, and for the balance minus its price.
    """

    def _factorise(self) -> None:
        curvature, islands, width = self._curvature, len(self._supply), self._curvature.free.shape[1]
        self._rows, self._wide = np.vstack([self._supply, self._weights]), islands + len(self._shared.wide)
        self._used = in_use(len(self._rows), self._wide, width)
        self._own_root, self._shared_root = curvature.own.inverse_root(), self._shared.inverse_root()
        size = self._size = int(self._used.sum())
        matrix = np.zeros((size + len(curvature.dense),) * 2)
        self._solver.seconds_left()
        self._own_root.gram().congruence(self._rows, self._wide, matrix[:size, :size])
        self._shared_root.gram().add_to(matrix, islands * width)
        if len(curvature.dense):
            self._fill_dense(matrix[:size, size:], matrix[size:, size:])
        self._cholesky = Cholesky(matrix, _BALANCE_RIDGE, self._solver)

    def _fill_dense(self, across: Floats, corner: Floats) -> None:
        root, dense, rows, wide = self._own_root, self._curvature.dense.T, self._rows, self._wide
        count, width = root.wide.shape[:2]
        on_wide = root.wide @ dense[: count * width].reshape(count, width, -1)
        on_narrow = root.narrow[:, None] * dense[count * width :]
        flat = on_wide.reshape(count * width, -1)
        corner[:] = add_gram(np.eye(len(corner)), flat, self._solver) + on_narrow.T @ on_narrow
        on_wide, on_narrow = root.transposed().wide @ on_wide, root.narrow[:, None] * on_narrow
        moved = np.tensordot(rows[:wide, :count], on_wide, 1)
        moved[:, 0] += rows[:wide, count:] @ on_narrow
        across[: wide * width] = moved.reshape(wide * width, -1)
        across[wide * width :] = rows[wide:, :count] @ on_wide[:, 0] + rows[wide:, count:] @ on_narrow

    @cached_property
    def _over_units(self) -> OverUnits:
        return OverUnits(self._curvature, self._supply, self._solver)

    def solve(self, right: Floats, missing: Floats, accuracy: float) -> Step:
        """The last steps can be too ill-conditioned for the complement. They are then solved over the units."""
        step, error = self._refined(right, missing, accuracy)
        if error > max(_TOO_ROUGH * accuracy, _FINE_ENOUGH) and self._curvature.free.sum() <= _AFFORDABLE:
            other, other_error = self._over_units._refined(right, missing, accuracy)
            return other if other_error < error else step
        return step

    def _spread(self, multipliers: Floats, of_dense: Floats) -> Floats:
        on_units = self._rows.T @ multipliers
        on_units[self._curvature.free] += of_dense @ self._curvature.dense
        return on_units

    def _passes(self, right: Floats, missing: Floats) -> Iterator[Step]:
        """The multipliers are refined as unknowns of their own. Taken from dx, they would magnify its rounding."""
        curvature, rows, islands = self._curvature, self._rows, len(self._supply)
        dx, multipliers, of_dense = (
            np.zeros(right.shape),
            np.zeros(self._used.shape),
            np.zeros(len(curvature.dense)),
        )
        left, change = right, np.zeros(multipliers.shape)
        while True:
            alone, moved = _divide(self._own_root, left), rows @ dx
            unmet = _divide(self._shared_root, self._shared @ moved[islands:] - multipliers[islands:])
            on_rows = rows @ alone + np.vstack([moved[:islands] - missing, unmet])
            on_dense = curvature.dense @ (alone + dx)[curvature.free] - of_dense
            solution = self._cholesky.solve(np.append(on_rows[self._used], on_dense))
            change[self._used], dense_change = solution[: self._size], solution[self._size :]
            dx = dx + _divide(self._own_root, left - self._spread(change, dense_change))
            multipliers, of_dense = multipliers + change, of_dense + dense_change
            yield dx, -multipliers[:islands]
            left = right - curvature.own @ dx - self._spread(multipliers, of_dense)


def _divide(root: Blocks, vector: Floats) -> Floats:
    return root.transposed() @ (root @ vector)


def factorise(curvature: Curvature, supply: Floats, solver: Solver) -> System:
    shared, width = curvature.couplings()[1], curvature.free.shape[1]
    couplings = (len(supply) + len(shared.wide)) * width + len(shared.narrow) + len(curvature.dense)
    smaller = curvature.full is None and couplings < curvature.free.sum()
    return (OverCouplings if smaller else OverUnits)(curvature, supply, solver)
