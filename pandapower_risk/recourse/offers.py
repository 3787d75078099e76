"""What the resources can do after an outage, and at what marginal cost."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, clip
from .kernel.curves import Supply
from .problem import MoveLimits, Problem
from .program import slope_range, trace_premiums

# A quadratic cost whose slope changes by less than this share of the prices is taken by its chord.
_LEAST_RISE = 1e-8


class Pieces:
    """The linear or quadratic pieces of each resource's cost: for a unit its way down, then its way up."""

    def __init__(self, problem: Problem) -> None:
        grid, rates = problem.grid, problem.recourse_costs
        self.problem, costs, count = problem, rates.fuel, len(grid.units)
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
        table = np.vstack([value, price, np.where(flat, price.mean(axis=0), price), pieces.trace]).T[real]
        first = np.searchsorted(pieces.resource[real], np.arange(len(output) + len(rates.drop) + 1))
        drop_price = np.append(
            np.full(len(output), np.inf), np.where(move_limits.droppable > 0, rates.drop, np.inf)
        )
        self.supply = Supply(
            first, np.ascontiguousarray(table), drop_price, 2 + 2 * int(np.diff(first).max(initial=0))
        )
        self.slopes = slope_range(rates, move_limits, output)
