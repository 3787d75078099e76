"""The units' total cost as one column of an LP."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, clip
from ..grid.costs import Costs
from ..lp.model import Lp

# Each pair of tangents meets at the output that the price calls for.
_AROUND = np.array([-1 / 3, -1 / 20, 1 / 20, 1 / 3])
# This pair meets at the guess, and is close enough to it to end the refinement.
_AROUND_GUESS = np.array([-1 / 3, 1 / 3])
_FIRST_TANGENTS = 7
# The guess solves a dense system, which beyond this size takes longer than the LPs that it saves.
_MOST_BINDING_ROWS = 200
# The solver's scaling leaves a column on its bound only to within rounding.
_ON_BOUND = 1e-11
# Each step settles which units end at a limit. A guess that needs more has the wrong rows anyway.
_MOST_STEPS = 5
# Keeps the system solvable where rows repeat each other.
_RIDGE = 1e-12
_LEAST_WEIGHT = 1e-7


class Fuel:
    """`column` equals F(output), with each quadratic replaced by tangents and so never overstated.

    A nonlinear unit's output is an anchor plus one bounded column for each linear piece. Unlike rows
    under an epigraph, columns stay well conditioned however fine the pieces get.
    """

    def __init__(self, lp: Lp, costs: Costs, output: Ints, lower: Floats, upper: Floats) -> None:
        self._lp, self._costs, self._output, self._lower, self._upper = lp, costs, output, lower, upper
        bent = costs.nonlinear & (upper > lower)
        self._anchor = clip(np.zeros(len(output)), lower, upper)
        slope = np.where(costs.nonlinear, 0.0, costs.linear)
        offset = costs.total(self._anchor) - slope @ self._anchor
        self.column = int(lp.add_columns(1, -np.inf)[0])
        self._sum = int(lp.add_rows(1, [(self.column, 1.0), (output, -slope)], offset, offset)[0])
        self._link = np.full(len(output), -1)
        anchor = self._anchor[bent]
        self._link[bent] = lp.add_rows(len(anchor), [(output[bent, None], 1.0)], anchor, anchor)
        self._add_exact_pieces(np.flatnonzero(bent & (costs.quadratic == 0)))
        units = self._curved = np.flatnonzero(bent & (costs.quadratic > 0))
        # A row for each curved unit: where its tangents touch, ascending and padded with NaN, and their columns.
        self._touch, self._pieces = np.zeros((len(units), 0)), np.zeros((len(units), 0), dtype=np.int64)
        self._refined = False
        if len(units):
            even, anchor = np.linspace(lower[units], upper[units], _FIRST_TANGENTS).T, self._anchor[units]
            anchor[(even == anchor[:, None]).any(axis=1)] = np.nan
            self._touch_at(np.column_stack([even, anchor]))

    def _add_exact_pieces(self, units: Ints) -> None:
        """For piecewise linear costs."""
        if len(units):
            costs, lower, upper = (
                self._costs.of_units(units),
                self._lower[units, None],
                self._upper[units, None],
            )
            edges = np.hstack([lower, clip(costs.kinks, lower, upper), upper])
            slopes = np.cumsum(np.column_stack([costs.linear, costs.jumps]), axis=1)
            real = edges[:, 1:] > edges[:, :-1]
            self._add_columns(units[real.nonzero()[0]], slopes[real], self._bounds(units, edges)[:, real])

    def _touch_at(self, points: Floats) -> None:
        """`points` has a row for each curved unit, with NaN for none. Two tangents meet halfway between theirs."""
        units, touch = self._curved, np.hstack([self._touch, points])
        order = (
            np.arange(len(units))[:, None],
            np.argsort(touch, axis=1)[:, : (touch == touch).sum(axis=1).max()],
        )
        touch, pieces = touch[order], np.hstack([self._pieces, np.full(points.shape, -1)])[order]
        lower, upper = self._lower[units, None], self._upper[units, None]
        edges = np.hstack([lower, np.fmin((touch[:, 1:] + touch[:, :-1]) / 2, upper), upper])
        bounds, old = self._bounds(units, edges), pieces >= 0
        new = ~old & ~np.isnan(touch)
        owner = units[new.nonzero()[0]]
        slopes = self._costs.linear[owner] + 2 * self._costs.quadratic[owner] * touch[new]
        self._lp.set_bounds(pieces[old], *bounds[:, old])
        pieces[new] = self._add_columns(owner, slopes, bounds[:, new])
        self._touch, self._pieces = touch, pieces

    def _bounds(self, units: Ints, edges: Floats) -> Floats:
        """Of the pieces between these edges. Each is measured from its point that is nearest to the anchor."""
        ends = np.array([edges[:, :-1], edges[:, 1:]])
        return ends - clip(self._anchor[units, None], *ends)

    def _add_columns(self, owner: Ints, slopes: Floats, bounds: Floats) -> Ints:
        rows, entries = np.full((len(owner), 2), self._sum), np.full((len(owner), 2), -1.0)
        rows[:, 0], entries[:, 1] = self._link[owner], -slopes
        return self._lp.add_columns(len(owner), bounds[0], bounds[1], entries=(rows, entries))

    def offered_prices(self, output: Floats) -> Floats:
        """For each unit, the price at which `output` would be its own choice, by all rows of the last solution."""
        lp, costs = self._lp, self._costs
        weight, bent = lp.duals[self._sum], self._link >= 0
        own = np.where(bent, -lp.duals[self._link], weight * costs.linear * ~costs.nonlinear)
        slope = np.where(output < self._upper, costs.slope(output), costs.slope(output, from_left=True))
        return own - lp.reduced_cost[self._output] + (1 - weight) * slope

    def refine(self, width: float) -> bool:
        """Add tangents where the last solution is over `width` MW from the true curve's. False if none."""
        units, lp = self._curved, self._lp
        weight = lp.duals[self._sum]
        # A cost that has no weight in the objective needs no precision.
        if not len(units) or weight < _LEAST_WEIGHT:
            return False
        linear, quadratic = self._costs.linear[units], self._costs.quadratic[units]
        lower, upper, output = self._lower[units], self._upper[units], lp.x[self._output[units]]
        wanted = clip((-lp.duals[self._link[units]] / weight - linear) / (2 * quadratic), lower, upper)
        nearest = self._to_nearest(output[:, None])[:, 0]
        # Slopes closer than this are one slope to the solver.
        finest = np.maximum(width, 2e-9 * (1 + np.abs(linear + 2 * quadratic * output)) / quadratic)
        distance = np.maximum(nearest, np.abs(wanted - output))
        missed, self._refined = self._refined, bool((distance > finest).any())
        if not self._refined:
            return False

        def unless_known(points: Floats, near: Floats) -> Floats:
            points = clip(points, lower[:, None], upper[:, None])
            return np.where(self._to_nearest(points) > near[:, None], points, np.nan)

        points = unless_known(self._guess()[:, None] + finest[:, None] * _AROUND_GUESS, finest / 50)
        # A guess is mostly right. Where it is not, these tangents make sure of progress.
        if missed or np.isnan(points).all():
            around = wanted[:, None] + distance[:, None] * _AROUND
            sure = np.column_stack([around, np.where(nearest > finest, output, np.nan)])
            sure = unless_known(sure, np.where(distance > finest, distance / 50, np.inf))
            if np.isnan(sure).all():
                return False
            points = np.hstack([points, sure])
        self._touch_at(points)
        return True

    def refine_unweighted(self, output: Floats, width: float) -> bool:
        """Add tangents at an output, if `refine` would not since the cost has no weight. False if none."""
        if not len(self._curved) or self._lp.duals[self._sum] >= _LEAST_WEIGHT:
            return False
        points = output[self._curved, None]
        if (new := self._to_nearest(points) > width).any():
            self._touch_at(np.where(new, points, np.nan))
        return bool(new.any())

    def _to_nearest(self, points: Floats) -> Floats:
        """The MW from each of a curved unit's points to its nearest tangent."""
        gaps: Floats = np.fmin.reduce(np.abs(points[:, :, None] - self._touch[:, None, :]), axis=2)
        return gaps

    def _guess(self) -> Floats:
        """The curved units' outputs at the true optimum, or NaN. If it is right, the next solution is that optimum."""
        units, lp = self._curved, self._lp
        columns, links, solved = self._output[units], self._link[units], len(lp.x)
        binding = (lp.duals != 0) | (lp.row_lower == lp.row_upper)[: len(lp.duals)]
        free = np.minimum(lp.x - lp.lower[:solved], lp.upper[:solved] - lp.x) > _ON_BOUND * lp.unit
        binding[links] = free[columns] = free[self._pieces[self._pieces >= 0]] = False
        rows, others = np.flatnonzero(binding), np.flatnonzero(free)
        if len(rows) > _MOST_BINDING_ROWS:
            return np.full(len(units), np.nan)
        entries = lp.block(rows, np.append(columns, others))
        linear, curvature = self._costs.linear[units], 2 * self._costs.quadratic[units]
        weight, output = lp.duals[self._sum], lp.x[columns]
        entries[rows == self._sum, : len(units)] = -(linear + curvature * output)
        price = -(lp.duals[links] + lp.reduced_cost[columns]) / weight
        return _curved_optimum(
            entries[:, : len(units)],
            entries[:, len(units) :],
            output,
            (price - linear) / curvature,
            1 / (weight * curvature),
            np.array([lp.lower[columns], lp.upper[columns]]),
        )


def _curved_optimum(
    on_units: Floats, on_others: Floats, output: Floats, wanted: Floats, give: Floats, limits: Floats
) -> Floats:
    """The outputs at which each unit is content with its price, and the binding rows keep their values.

    It is Newton's method on the optimality conditions, with true quadratic costs in place of their tangents.
    The rows' entries are `on_units`, and `on_others` for the columns of linear cost that are free to move. At the
    present prices the units would choose `wanted`, were it not for their `limits`, and each gives `give` MW more for
    each unit of price.
    """
    rows, others = on_others.shape
    system, right = np.zeros((rows + others, rows + others)), np.zeros(rows + others)
    system[:rows, rows:], system[rows:, :rows] = on_others, on_others.T
    ridge, response = _RIDGE * np.eye(len(system)), give[:, None] * on_units.T
    target, free = output, np.minimum(output - limits[0], limits[1] - output) > 1e-12 * np.abs(output).max()
    for _ in range(_MOST_STEPS):
        system[:rows, :rows] = on_units[:, free] @ response[free]
        right[:rows] = on_units @ (output - np.where(free, wanted, target))
        try:
            dual_change = np.linalg.solve(system + ridge, right)[:rows]
        except np.linalg.LinAlgError:
            break
        before, target = target, clip(wanted + response @ dual_change, *limits)
        was_free, free = free, (target > limits[0]) & (target < limits[1])
        if (free == was_free).all() and (free | (target == before)).all():
            break
    return target
