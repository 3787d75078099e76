"""Which units outside the working set could lower the cost by taking shares.

A unit that rests on a bound loses `margin` for each MW that it steps away to hold a response,
and the response earns `value`. No response pays exactly if value / margin is the mean signal of some
tail: a point of the set whose support function is the CVaR.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, largest
from .logistic import LogisticTails
from .problem import LARGEST_FREE_SHARE, WindProblem

_SEARCHES_AT_ONCE = 8
"""Between two looks at the time limit."""
_LEAST_ALLOWANCE = 1e-10
"""In typical prices: the rounding of a margin."""
_LEAST_VARIANCE = 1e-12
"""Of the largest. Less is rounding, as where two farms have the same errors."""
_SHORTLIST = 3
"""Times as many targets as are wanted get the exact test. They are picked by their length, which only hints."""


class Admission:
    """`concession` is how much of the bound may be given up, in all, so that near ties count as proved."""

    def __init__(self, problem: WindProblem, concession: float = 0.0) -> None:
        self._problem, units = problem, problem.grid.units
        self._range = problem.usable(units.upper - units.lower)
        self.allowance = max(
            _LEAST_ALLOWANCE * problem.grid.price_scale, concession / max(self._range.sum(), 1e-300)
        )

    @cached_property
    def _whitening(self) -> Floats:
        problem = self._problem
        variance, axes = np.linalg.eigh(problem.to_signal.T @ problem.covariance @ problem.to_signal)
        kept = variance > _LEAST_VARIANCE * max(variance.max(), 1e-18)
        return axes[:, kept] / np.sqrt(variance[kept])

    @cached_property
    def _white(self) -> Floats:
        """The samples' signals, uncorrelated and of unit variance, after a column of ones."""
        signals = self._problem.errors @ (self._problem.to_signal @ self._whitening)
        return np.column_stack([np.ones(len(signals)), signals])

    def _tilt(self, units: Ints, targets: Floats) -> Floats:
        """Weights in proportion to `1 + signal @ target` have the target as their mean.

        Returns how much of what its unit's tail allows each such tilt takes, either way. Up to 1 it is a tail.
        """
        problem, reach = self._problem, np.zeros(len(units))
        for rows in problem.blocks(np.flatnonzero(targets.any(axis=1))):
            reach[rows] = np.abs(targets[rows] @ self._white[:, 1:].T).max(axis=1)
        allowed = np.minimum(1, problem.levels[units] / (1 - problem.levels[units]))
        return np.divide(reach, allowed, out=np.full(len(units), np.inf), where=allowed > 0)

    def conceded(self, outsiders: Ints) -> Floats:
        """What proved outsiders may still gain, since their margins are given an allowance."""
        return self.allowance * self._range[outsiders]

    def largest_gain(self, value: Floats) -> Floats:
        """For each unit, a bound on what any response within its limits earns at these values."""
        problem, units = self._problem, self._problem.grid.units
        half_range = (units.upper - units.lower)[:, None] / 2
        limited = self._tilt(np.arange(len(units)), half_range * value @ self._whitening)
        return np.minimum(limited, LARGEST_FREE_SHARE * np.abs(value) @ problem.signal_mw)

    def _targets(self, units: Ints, price: Floats, value: Floats, allowance: float) -> Floats:
        all_units = self._problem.grid.units
        on_lower = (all_units.costs.slope(all_units.lower) - price)[units]
        on_upper = (price - all_units.costs.slope(all_units.upper, from_left=True))[units]
        margin = np.maximum(np.maximum(on_lower, on_upper), 0.0) + allowance
        return value[units] @ self._whitening / np.where(on_upper > on_lower, -margin, margin)[:, None]

    def promising(self, outsiders: Ints, price: Floats, value: Floats, most: int, noise: float) -> Ints:
        """Those that gain even from a response that merely follows its value, best first."""
        problem, targets = self._problem, self._targets(outsiders, price, value, noise + self.allowance)
        length, levels = np.linalg.norm(targets, axis=1), problem.levels[outsiders]
        close = largest(length, _SHORTLIST * most)
        directions = targets[close] @ self._whitening.T @ problem.to_signal.T
        support = (directions * problem.tail_means(directions, levels[close])).sum(axis=1)
        return outsiders[close[length[close] ** 2 > support][:most]]

    def unproved(
        self, outsiders: Ints, price: Floats, value: Floats, cost_tail: Floats | None = None
    ) -> Ints:
        """Those for which no tail proves that they cannot gain."""
        targets, levels = (
            self._targets(outsiders, price, value, self.allowance),
            self._problem.levels[outsiders],
        )
        proved = ~targets.any(axis=1) | (self._tilt(outsiders, targets) <= 1)
        if cost_tail is not None:
            # At alpha = gamma, most targets are a mix of a short one and the cost's own tail.
            known = cost_tail @ self._problem.to_signal @ self._whitening
            part = np.clip(targets @ known / max(float(known @ known), 1e-300), 0.0, 1.0)
            mixed = self._tilt(outsiders, targets - np.outer(part, known)) <= 1 - part
            proved |= mixed & (levels >= (self._problem.alpha or 0.0))
        for level in np.unique(levels[~proved & (levels > 0)]).tolist():
            tails, far = LogisticTails(self._white, self._problem.weights, level), ~proved & (levels == level)
            order = np.flatnonzero(far)[np.argsort(np.linalg.norm(targets[far], axis=1))]
            for rows in self._problem.blocks(order, _SEARCHES_AT_ONCE):
                proved[rows] = [tails.has_mean(target) for target in targets[rows]]
        return outsiders[~proved]
