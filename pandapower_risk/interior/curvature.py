"""The Hessian: block-diagonal by unit, plus a block for each branch and a row for each sample of a curved cost."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from .blocks import Blocks, in_use


class Curvature:
    """The terms add to it. The first `responding` units have wide blocks.

    A row of weights on a single unit joins that unit's `own` block. The others are *couplings*.
    """

    def __init__(self, count: int, responding: int, width: int) -> None:
        self.free, self.responding = in_use(count, responding, width), responding
        self.own = Blocks(np.zeros((responding, width, width)), np.zeros(count - responding))
        self._wide = [(np.zeros((0, count)), np.zeros((0, width, width)))]
        self._narrow = [(np.zeros((0, count)), np.zeros(0))]
        self.dense = np.zeros((0, self.free.sum()))
        """R in `R.T @ R`, over the free entries of x."""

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
