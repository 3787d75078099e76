"""Stored rows of the intact grid's shift factors, for the compiled recourse."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import NO_FLOATS, Floats, Ints, RowCache
from .compiled import compiled
from .flow_map import LANES
from .model import Grid

_ROUNDING = 1e-12


class Factors:
    """Rows are read where they lie, since copying them would take longer than the recourse itself."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._resources = grid, grid.resource_injection.shape[1]
        self._rows = RowCache(self._resources, len(grid.branches))
        self._last_pickup = b"", NO_FLOATS

    @cached_property
    def _of_angles(self) -> sp.csr_matrix:
        return self._grid.network.flow_map.weighing(self._grid.node_to_resource)

    def _compute(self, branches: Ints) -> Floats:
        if len(branches) < LANES // 4:
            return self._grid.factors(branches)
        network, factors = self._grid.network, np.empty((len(branches), self._resources))
        # By reciprocity, a branch's shift factors are the angles of a transfer across it.
        ends = network.start[branches], network.end[branches]
        for block, angles in network.flow_map.transfer_angles(*ends):
            susceptance = network.susceptance[branches[block], None]
            factors[block] = (self._of_angles @ angles).T[: len(susceptance)] * susceptance
        factors[np.abs(factors) < _ROUNDING] = 0.0
        return factors

    def holding(self, branches: Ints) -> tuple[Floats, Ints]:
        """A matrix, and each branch's row in it or -1. These branches have one until the next call."""
        return self._rows.holding(branches, self._compute)

    def pickup_flows(self, shares: Floats) -> Floats:
        """The flows of 1 MW from the units. The last are kept, since outages that strand only load share them."""
        if (key := shares.tobytes()) != self._last_pickup[0]:
            self._last_pickup = key, self._grid.network.flow_map.flows(self._grid.unit_injection @ shares)
        return self._last_pickup[1]

    def weighted(self, branches: Ints, weights: Floats) -> Floats:
        """How a weighted sum of the intact grid's flows changes with each resource."""
        total = np.zeros(self._resources)
        _add_rows(*self._rows.locate(branches, self._compute), weights, total)
        return total


@compiled
def _add_rows(stored: Floats, slots: Ints, weights: Floats, total: Floats) -> None:
    for at in range(len(slots)):
        slot, weight = slots[at], weights[at]
        if weight != 0:
            for column in range(len(total)):
                total[column] += weight * stored[slot, column]
