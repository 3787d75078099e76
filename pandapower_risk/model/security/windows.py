"""Cuts that bend where a unit's ramp meets its range.

An outage's cost depends on a unit's output mostly through the ends of its window: `max(lower, output - ramp)` and
`min(upper, output + ramp)`. The cost is convex in those ends too. So a cut that rests on columns for them is valid, and
knows both kinks of every unit, which tangents in the output alone would have to find one round at a time.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints, clip
from ...recourse.cuts import Cut
from ...recourse.problem import Problem
from ..dispatch import Dispatch


class Windows:
    """The columns that cuts rest on: the outputs, then the lowest and the highest ends of some units' windows."""

    def __init__(self, dispatch: Dispatch, problem: Problem) -> None:
        self._problem, self._dispatch, limits = problem, dispatch, problem.move_limits
        self._kinked = (problem.ramp > 0) & (problem.ramp < limits.upper - limits.lower)
        self._units = np.zeros(0, dtype=np.int64)
        self._ends = np.zeros((2, 0), dtype=np.int64)
        self._seen = np.zeros((2, 2, len(problem.ramp)), dtype=bool)

    @property
    def columns(self) -> Ints:
        return np.concatenate([self._dispatch.output, *self._ends])

    def observe(self, output: Floats) -> None:
        """A unit gets its columns once it has been seen on both sides of a kink. Most never leave one limit."""
        limited = self._ramp_limited(output)
        self._seen |= np.array([limited, ~limited])
        crossed = self._seen.all(axis=0).any(axis=0) & self._kinked
        crossed[self._units] = False
        if crossed.any():
            self._add(np.flatnonzero(crossed))

    def _add(self, units: Ints) -> None:
        lp, limits, count = self._dispatch.lp, self._problem.move_limits, len(units)
        ends = np.array([lp.add_columns(count, limits.lower[units], limits.upper[units]) for _ in range(2)])
        output, ramp = self._dispatch.output[units, None], self._problem.ramp[units]
        for end, sign in zip(ends, (-1.0, 1.0)):
            lp.add_rows(count, [(end[:, None], sign), (output, -sign)], upper=ramp)
        self._units, self._ends = np.append(self._units, units), np.hstack([self._ends, ends])

    def _ramp_limited(self, output: Floats) -> Floats:
        limits = self._problem.move_limits
        lowest, highest = limits.window(output)
        return np.array([lowest > limits.lower, highest < limits.upper])

    def at(self, output: Floats) -> Floats:
        """The columns' values."""
        return np.concatenate(
            [output, *(end[self._units] for end in self._problem.move_limits.window(output))]
        )

    def slopes(self, cuts: list[Cut], output: Floats) -> Floats:
        """A row for each cut, made at this output, over the columns."""
        units, count, rates = self._units, len(output), self._problem.recourse_costs
        slopes = np.zeros((len(cuts), count + 2 * len(units)))
        slopes[:, :count] = [cut.slope for cut in cuts]
        bent = np.flatnonzero([cut.unit_prices is not None for cut in cuts])
        if len(units) and len(bent):
            price, costs = (
                np.array([cuts[at].unit_prices for at in bent])[:, units],
                rates.fuel.of_units(units),
            )
            now, lowest, highest = output[units], *self.at(output)[count:].reshape(2, -1)
            price += clip(costs.slope(now) - price, -rates.up[units], rates.down[units])
            # A lost unit has no price, and so no slope.
            on_lowest = np.fmax(costs.slope(lowest, from_left=True) - price, 0.0)
            on_highest = np.fmin(costs.slope(highest) - price, 0.0)
            limited = self._ramp_limited(output)[:, units]
            slopes[np.ix_(bent, units)] -= on_lowest * limited[0] + on_highest * limited[1]
            slopes[bent, count:] = np.hstack([on_lowest, on_highest])
        return slopes
