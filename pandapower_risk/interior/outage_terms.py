"""The master's rows and the margins after outages, as Newton's method sees them. They couple all variables."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, Ints
from ..grid.compiled import compiled
from .positive_parts import Steps
from .system import Curvature
from .terms import Cvars, Penalties, Quantities, Resumed, Samples, Term

_SPARSE_ENTRIES = 60
"""A row with more is handled as dense."""


class Rows(Term):
    """`matrix @ z <= room`, with z the free entries of x. The last row also has `curve[0] @ z + curve[1] @ z**2`."""

    def __init__(
        self,
        x: Floats,
        free: Bools,
        matrix: sp.csr_matrix,
        room: Floats,
        curve: Floats,
        resumed: Resumed | None,
    ) -> None:
        self._free, self._matrix, self._columns, self._room, self._curve = free, matrix, matrix.T, room, curve
        self._is_dense = np.diff(matrix.indptr) > _SPARSE_ENTRIES
        self._is_dense[-1] = True
        self._dense, self._sparse = matrix[self._is_dense].toarray(), matrix[~self._is_dense]
        self._full = np.empty((len(curve[0]),) * 2)
        """Kept from step to step, since fresh memory of this size is slow."""
        self.limits = Penalties(beyond := self._beyond(x))
        self.parts = (self.limits,)
        if resumed:
            self.limits.take_up(resumed.limits, resumed.barrier, beyond)

    def _beyond(self, x: Floats) -> Floats:
        z, (linear, quadratic) = x[self._free], self._curve
        beyond, self._bend = self._matrix @ z - self._room, linear + 2 * quadratic * z
        beyond[-1] += (linear + quadratic * z) @ z
        return beyond

    def _slope(self, price: Floats) -> Floats:
        slope = np.zeros(self._free.shape)
        slope[self._free] = self._columns @ price + price[-1] * self._bend
        return slope

    def gradient(self) -> Floats:
        return self._slope(self.limits.price[0])

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        self.limits.linearise(self._beyond(x)[None], self.limits.weight)
        theta, full, sparse = self.limits.theta[0], self._full, self._sparse
        full[:], curvature.full = 0.0, full
        curvature.dense = self._dense * np.sqrt(theta[self._is_dense, None])
        curvature.dense[-1] += self._bend * np.sqrt(theta[-1])
        _add_gram(full, sparse.indptr, sparse.indices, sparse.data, theta[~self._is_dense])
        full[np.diag_indices(len(full))] += 2 * self.limits.price[0, -1] * self._curve[1]

    def aim(self, barrier: float | None) -> Floats:
        self.limits.aim(barrier)
        return self._slope(self.limits.price[0] + self.limits.d_price[0])

    def follow(self, dx: Floats) -> None:
        moved = self._matrix @ dx[self._free]
        moved[-1] += self._bend @ dx[self._free]
        self.limits.follow(moved[None])


@compiled
def _add_gram(total: Floats, starts: Ints, columns: Ints, values: Floats, weights: Floats) -> None:
    """Add the outer product of each sparse row with itself, times its weight."""
    for row in range(len(weights)):
        for i in range(starts[row], starts[row + 1]):
            for j in range(starts[row], starts[row + 1]):
                total[columns[i], columns[j]] += weights[row] * values[i] * values[j]


class ExactMargins(Term):
    """Each of `x[rows, 0]` is at least the CVaR of a linear function of the errors, in standard deviations.

    Its slopes are `direct`, plus the sum over units of `slopes` times the responses. An outage can hand over a unit's
    share of some sources only, so `slopes` has a matrix of units by signals for each margin.
    """

    def __init__(
        self,
        x: Floats,
        rows: Ints,
        direct: Floats,
        slopes: Floats,
        levels: Floats,
        samples: Samples,
        resumed: Resumed | None,
    ) -> None:
        # The samples' signals are minus the errors. The first column is for the outputs.
        self._direct, self._slopes = (
            -np.pad(direct, ((0, 0), (1, 0))),
            -np.pad(slopes, ((0, 0), (0, 0), (1, 0))),
        )
        self._rows, self._count, self._shape = rows, slopes.shape[1], x.shape
        on_units = slopes.any(axis=2)
        self._unit = np.where(on_units.sum(axis=1) == 1, on_units.argmax(axis=1), -1)
        """Most margins are those of a single unit."""
        of, headroom = Quantities(np.eye(len(rows)), levels), np.zeros((1, len(rows)))
        self.cvars = Cvars(self._direct + self._change(x), samples, of, headroom, resumed)
        self.parts = self.cvars.parts

    def _change(self, dx: Floats) -> Floats:
        """Of the quantities, which each have a row like a unit's: minus the margin, then its slope in each signal."""
        change = np.einsum("kus,us->ks", self._slopes, dx[: self._count])
        change[:, 0] = -dx[self._rows, 0]
        return change

    def _slope(self, slope: Floats) -> Floats:
        in_x = np.zeros(self._shape)
        in_x[: self._count] = np.einsum("kus,ks->us", self._slopes, slope)
        in_x[self._rows, 0] = -slope[:, 0]
        return in_x

    def gradient(self) -> Floats:
        return self._slope(self.cvars.gradient())

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        blocks = self.cvars.blocks(self._direct + self._change(x))
        full, slopes, width = curvature.full, self._slopes, x.shape[1]
        assert full is not None, "The rows come first."
        size, one = self._count * width, self._unit >= 0
        of_one, of_many, shared = slopes[one, self._unit[one]], slopes[~one], blocks[~one]
        np.add.at(curvature.own.wide, self._unit[one], of_one[:, :, None] * blocks[one] * of_one[:, None])
        for signal in range(1, width):
            weighted = (of_many * shared[:, None, signal]).reshape(len(shared), size)
            full[signal:size:width, :size] += of_many[:, :, signal].T @ weighted
        own = size + self._rows - self._count
        full[:size, own] -= (slopes * blocks[:, None, 0]).reshape(len(blocks), size).T
        full[own, own] += blocks[:, 0, 0]

    def aim(self, barrier: float | None) -> Floats:
        return self._slope(self.cvars.aim(barrier))

    def follow(self, dx: Floats) -> None:
        self.cvars.follow(self._change(dx))

    def advance(self, steps: Steps) -> None:
        self.cvars.advance(steps)
