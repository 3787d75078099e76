"""What the resources can do after an outage, and at what marginal cost."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints, clip
from ...grid.compiled import compiled
from ..problem import MoveLimits, Problem
from .program import Rows, slope_range, trace_premiums
from .simplex import FLAT, Curves

# A quadratic cost whose slope changes by less than this share of the prices is taken by its chord.
_LEAST_RISE = 1e-8
_POINTS_OF_A_ROW = 8


class Pieces:
    """The linear or quadratic pieces of each resource's cost: for a unit its way down, then its way up."""

    def __init__(self, problem: Problem) -> None:
        grid, rates = problem.grid, problem.recourse_costs
        self.problem, costs, count = problem, rates.fuel, len(grid.units)
        self.movable: Ints = np.flatnonzero(problem.movable)
        ends = np.full((count, 1), np.inf)
        left, right = np.tile(np.hstack([-ends, costs.kinks]), 2), np.tile(np.hstack([costs.kinks, ends]), 2)
        slope = np.tile(np.cumsum(np.column_stack([costs.linear, costs.jumps]), axis=1), 2)
        real = (left < np.inf) & problem.movable[:, None]
        self.unit, piece = np.nonzero(real)
        self.left, self.right, self.rises = left[real], right[real], piece >= left.shape[1] // 2
        self.slope = slope[real] + np.where(self.rises, rates.up[self.unit], -rates.down[self.unit])
        self.resource = np.append(self.unit, count + np.arange(len(grid.fixed)))
        sign = np.append(2.0 * self.rises - 1, np.ones(len(grid.fixed)))
        self.trace = sign * trace_premiums(problem)[self.resource]


class Offers:
    """The pieces that lie within reach of one output. Outages that take out branches alone share them."""

    def __init__(self, pieces: Pieces, move_limits: MoveLimits, output: Floats) -> None:
        problem, unit = pieces.problem, pieces.unit
        rates, now = problem.recourse_costs, output[unit]
        lowest, highest = move_limits.window(output)
        ends = np.where(pieces.rises, [now, highest[unit]], [lowest[unit], now])
        ends = clip(ends, pieces.left, pieces.right)
        value = np.hstack([ends - now, np.outer([0.0, 1.0], move_limits.droppable)])
        price = np.hstack([pieces.slope + 2 * rates.fuel.quadratic[unit] * ends, [rates.drop, rates.drop]])
        flat = price[1] - price[0] < _LEAST_RISE * problem.grid.price_scale
        real = value[1] > value[0]
        self._table = np.vstack([value, price, np.where(flat, price.mean(axis=0), price), pieces.trace])
        self._table = np.ascontiguousarray(self._table.T[real])
        self._first = np.searchsorted(pieces.resource[real], np.arange(len(output) + len(rates.drop) + 1))
        self._longest, self._reach = int(np.diff(self._first).max(initial=0)), problem.largest_flow
        self.drop_price = np.where(move_limits.droppable > 0, rates.drop, np.inf)
        self.slopes = slope_range(rates, move_limits, output)

    def curves(self, resources: Ints, rows: Rows) -> tuple[Curves, Floats]:
        """The curves of some resources and of the rows, and the trace of a premium in each point's price."""
        room = len(resources) * (2 * self._longest + 2) + len(rows.rhs) * _POINTS_OF_A_ROW
        first, points = np.empty(len(resources) + len(rows.rhs) + 1, dtype=np.int64), np.zeros((4, room))
        _lay_out(self._first, self._table, resources, rows.limit, rows.penalty, self._reach, first, points)
        return Curves(first, points[0], points[1], points[2]), points[3]

    def appraise(self, move: Floats, price: Floats) -> tuple[float, float]:
        """What a move costs; and the least that any move costs, net of its revenue at these prices."""
        return _appraise(self._first, self._table, move, price)


@compiled
def _lay_out(
    owned: Ints,
    table: Floats,
    resources: Ints,
    limit: Floats,
    penalty: Floats,
    reach: float,
    first: Ints,
    points: Floats,
) -> None:
    value, price, give, trace, at = points[0], points[1], points[2], points[3], 0
    for variable in range(len(first) - 1):
        first[variable], row = at, variable - len(resources)
        if row < 0:
            for piece in range(owned[resources[variable]], owned[resources[variable] + 1]):
                for end in range(2):
                    at += 1
                    value[at], trace[at] = table[piece, end], table[piece, 6]
                    price[at] = table[piece, 4 + end] + trace[at]
                give[at - 1] = (value[at] - value[at - 1]) / (price[at] - price[at - 1])
        else:
            value[at + 1], value[at + 6] = -reach, reach
            for end in range(2):
                value[at + 2 + end], value[at + 4 + end] = -limit[row], limit[row]
                price[at + 1 + end], price[at + 5 + end] = -penalty[row], penalty[row]
            give[at + 1] = give[at + 3] = give[at + 5] = FLAT
            at += 6
        value[first[variable]], value[at + 1] = value[first[variable] + 1], value[at]
        price[first[variable]], price[at + 1] = -np.inf, np.inf
        at += 2
    first[-1] = at


@compiled
def _appraise(owned: Ints, table: Floats, move: Floats, price: Floats) -> tuple[float, float]:
    cost = least = 0.0
    for resource in range(len(move)):
        for piece in range(owned[resource], owned[resource + 1]):
            left, right, low, high = table[piece, 0], table[piece, 1], table[piece, 2], table[piece, 3]
            # Each piece is entered at its end nearer to no move.
            near, slope = (left, low) if right > 0 else (right, high)
            bend, best = 0.0, right if price[resource] > low else left
            if high > low:
                bend = (high - low) / (right - left)
                best = min(max(left + (price[resource] - low) / bend, left), right)
            step = min(max(move[resource], left), right) - near
            cost += step * (slope + bend * step / 2)
            least += (best - near) * (slope + bend * (best - near) / 2 - price[resource])
    return cost, least
