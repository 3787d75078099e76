"""The matrix of a recourse program, gathered from stored rows of the intact grid's shift factors."""

from __future__ import annotations

import numpy as np

from ...arrays import NO_FLOATS, Floats, Ints, RowCache
from ...grid.compiled import compiled
from ...grid.outages import OutageFlows
from ..problem import Problem
from .program import Task

_ONE = np.ones(1)
_ROUNDING = 1e-12


class Factors:
    """Only watched branches are stored. They are few and shared, while each outage loses other ones."""

    def __init__(self, problem: Problem) -> None:
        self._flow_map, self._resources = problem.flow_map, problem.grid.resource_injection.shape[1]
        self._watched = RowCache(self._resources, len(problem.grid.branches))
        self._lost: tuple[OutageFlows | None, Floats] = None, NO_FLOATS

    def _compute(self, branches: Ints) -> Floats:
        factors = np.empty((len(branches), self._resources))
        for at in range(len(branches)):
            factors[at] = self._flow_map.weighted_factors(branches[at : at + 1], _ONE)
        factors[np.abs(factors) < _ROUNDING] = 0.0
        return factors

    def of_lost(self, outage: OutageFlows) -> Floats:
        """The rows of the branches whose flow the outage cancels."""
        if self._lost[0] is not outage:
            self._lost = outage, self._compute(outage.cancelled)
        return self._lost[1]

    def matrix(self, task: Task, branches: Ints, resources: Ints) -> Floats:
        """The parts' balance, then the branches' shift factors after the outage."""
        state = task.state
        outage, parts = state.network, state.part_count
        matrix = np.empty((parts + len(branches), len(resources)))
        matrix[:parts] = state.balance().take(resources, axis=1)
        if len(branches):
            stored, slots = self._watched.locate(branches, self._compute)
            through, lost = (
                task.start.distribution.take(branches, axis=1),
                self.of_lost(outage).take(resources, axis=1),
            )
            _gather(stored, slots, resources.view(np.uint64), through, lost, matrix[parts:])
            if (branches == outage.lost[:, None]).any():
                matrix[parts:] *= outage.left_of(branches)[:, None]
        return matrix


@compiled
def _gather(
    stored: Floats, slots: Ints, columns: Ints, through: Floats, lost: Floats, matrix: Floats
) -> None:
    for row in range(len(matrix)):
        slot = slots[row]
        for column in range(len(columns)):
            matrix[row, column] = stored[slot, columns[column]]
        for at in range(len(lost)):
            factor = through[at, row]
            for column in range(len(columns)):
                matrix[row, column] += factor * lost[at, column]
