"""Shift factors after an outage, put together from stored rows of the intact grid's."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, RowCache
from .compiled import compiled
from .model import Grid
from .outages import OutageFlows

_ROUNDING = 1e-12


class Factors:
    """Rows are read where they lie, since copying them would take longer than the recourse itself."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._resources = grid, grid.resource_injection.shape[1]
        self._rows = RowCache(self._resources, len(grid.branches))

    def _compute(self, branches: Ints) -> Floats:
        grid, factors = self._grid, np.empty((len(branches), self._resources))
        for row, branch in zip(factors, branches.tolist()):
            row[:] = grid.node_to_resource @ grid.network.flow_map.shift_factors(branch)
        factors[np.abs(factors) < _ROUNDING] = 0.0
        return factors

    def intact(self, branch: int, resources: Ints) -> Floats:
        stored, slots = self._rows.locate(np.array([branch]), self._compute)
        return stored[slots[0]].take(resources)

    def weighted(self, branches: Ints, weights: Floats) -> Floats:
        """How a weighted sum of the intact grid's flows changes with each resource."""
        total = np.zeros(self._resources)
        _add_rows(*self._rows.locate(branches, self._compute), weights, total)
        return total

    def fill(
        self, matrix: Floats, outage: OutageFlows, branches: Ints, resources: Ints, distribution: Floats
    ) -> None:
        """Write some branches' factors after an outage, over some resources."""
        stored, slots = self._rows.locate(np.concatenate([branches, outage.cancelled]), self._compute)
        through, lost = distribution.take(branches, axis=1), np.empty((len(distribution), len(resources)))
        _gather(stored, slots, resources.view(np.uint64), through, lost, matrix)
        if outage.touches(branches):
            matrix *= outage.left_of(branches)[:, None]


@compiled
def _add_rows(stored: Floats, slots: Ints, weights: Floats, total: Floats) -> None:
    for at in range(len(slots)):
        slot, weight = slots[at], weights[at]
        if weight != 0:
            for column in range(len(total)):
                total[column] += weight * stored[slot, column]


@compiled
def _gather(
    stored: Floats, slots: Ints, columns: Ints, through: Floats, lost: Floats, matrix: Floats
) -> None:
    for at in range(len(lost)):
        slot = slots[len(matrix) + at]
        for column in range(len(columns)):
            lost[at, column] = stored[slot, columns[column]]
    for row in range(len(matrix)):
        slot = slots[row]
        for column in range(len(columns)):
            matrix[row, column] = stored[slot, columns[column]]
        for at in range(len(lost)):
            factor = through[at, row]
            for column in range(len(columns)):
                matrix[row, column] += factor * lost[at, column]
