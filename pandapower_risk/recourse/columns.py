"""The recourse LP of one outage, with every column boxed.

Columns are moves: pieces of each unit's way up and down, then drops of fixed elements. Each row, a
part's balance or a watched branch, then gets three more: its value within limits, over them, and under.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, clip
from .problem import MoveLimits, Problem
from .program import Rows, trace_premiums

CURVE_POINTS = 6
_CURVE_PIECES = CURVE_POINTS + 2


@dataclass(frozen=True)
class Columns:
    """`nudged` is the cost plus a trace of a premium, which picks the least action among equals."""

    cost: Floats
    nudged: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Program:
    """Minimise `nudged @ x` subject to `matrix @ x == rhs` and the columns' bounds."""

    columns: Columns
    matrix: Floats
    rhs: Floats
    moves: int
    """How many columns come before those of the rows."""


@dataclass(frozen=True)
class Vertex:
    x: Floats
    basis: Ints
    inverse: Floats


class Moves:
    """The layout of the move columns. It is the same for every outage."""

    def __init__(self, problem: Problem) -> None:
        grid, rates = problem.grid, problem.recourse_costs
        self._rates = rates
        movable = problem.movable
        self.curved = np.flatnonzero(movable & (rates.fuel.quadratic > 0))
        straight = np.flatnonzero(movable & (rates.fuel.quadratic == 0))
        costs = rates.fuel.of_units(straight)
        ends = np.full((len(straight), 1), np.inf)
        left, right = np.hstack([-ends, costs.kinks]), np.hstack([costs.kinks, ends])
        slope = np.cumsum(np.column_stack([costs.linear, costs.jumps]), axis=1)
        real = left < np.inf
        self._unit, self._left, self._right = straight[np.nonzero(real)[0]], left[real], right[real]
        self._droppable = np.flatnonzero(problem.may_strand | (problem.max_shed > 0))
        self.owner: Ints = np.concatenate(
            [self._unit, self._unit, len(grid.units) + self._droppable, np.repeat(self.curved, _CURVE_PIECES)]
        )
        self._trace = trace_premiums(problem)
        slope, units = slope[real], self._unit
        self._cost = np.concatenate(
            [
                slope + rates.up[units],
                slope - rates.down[units],
                rates.drop[self._droppable],
            ]
        )
        direction = np.repeat([1.0, -1.0, 1.0], [len(units), len(units), len(self._droppable)])
        self._nudged = self._cost + direction * self._trace[self.owner[: len(direction)]]

    def straight(self, move_limits: MoveLimits, output: Floats) -> Columns:
        """The columns of all but the quadratic units."""
        units = self._unit
        lowest, highest, now = clip(
            np.array([*move_limits.window(output), output])[:, units], self._left, self._right
        )
        none = np.zeros(len(units))
        lower = np.concatenate([none, lowest - now, np.zeros(len(self._droppable))])
        upper = np.concatenate([highest - now, none, move_limits.droppable[self._droppable]])
        return Columns(self._cost, self._nudged, lower, upper)

    def with_curves(
        self, straight: Columns, move_limits: MoveLimits, output: Floats, points: Floats
    ) -> Columns:
        """Add chords of each quadratic, between its ends, its present output and the given outputs."""
        units, rates = self.curved, self._rates
        lowest, highest = (end[units, None] for end in move_limits.window(output))
        now = output[units, None]
        edges = np.sort(np.hstack([lowest, now, highest, clip(points, lowest, highest)]), axis=1) - now
        left, right = edges[:, :-1], edges[:, 1:]
        rising = right > 0
        cost = rates.fuel.linear[units, None] + rates.fuel.quadratic[units, None] * (2 * now + left + right)
        cost += np.where(rising, rates.up[units, None], -rates.down[units, None])
        return Columns(
            np.append(straight.cost, cost),
            np.append(straight.nudged, cost + np.where(rising, 1, -1) * self._trace[units, None]),
            np.append(straight.lower, np.where(rising, 0.0, left - right)),
            np.append(straight.upper, np.where(rising, right - left, 0.0)),
        )

    def program(self, moves: Columns, rows: Rows, factors: Floats, reach: float) -> Program:
        count, width = len(rows.rhs), len(self.owner)
        matrix = np.zeros((count, width + 3 * count))
        matrix[:, :width] = factors[:, self.owner]
        own = np.arange(3 * count)
        matrix[own // 3, width + own] = -1.0
        cost, lower, upper = np.zeros((3, count, 3))
        cost[:, 1], cost[:, 2] = rows.penalty, -rows.penalty
        lower[:, 0], lower[:, 2] = -rows.limit, -reach
        upper[:, 0], upper[:, 1] = rows.limit, reach
        columns = Columns(
            np.concatenate([moves.cost, cost.ravel()]),
            np.concatenate([moves.nudged, cost.ravel()]),
            np.concatenate([moves.lower, lower.ravel()]),
            np.concatenate([moves.upper, upper.ravel()]),
        )
        return Program(columns, matrix, rows.rhs, width)
