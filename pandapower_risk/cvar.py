"""Conditional value at risk of discrete distributions."""

from __future__ import annotations

import numpy as np

from .arrays import Floats, clip
from .grid.compiled import compiled

_ROUNDING = 1e-12
MANY_SAMPLES, _PILOT = 8000, 2048
"""Among that many samples, a pilot draw of this many first brackets the edge of the tail."""
_STANDARD_ERRORS = 3
"""The bracket's half-width. It misses once in 400 tails, which then take a second pass."""
_CHUNK = 512
"""Samples at once, so that they stay in the processor's first cache."""
_BISECTIONS = 60
"""Enough to part any two outcomes that differ by more than rounding."""


def tail_weights(values: Floats, probability: Floats, level: float) -> Floats:
    """The distribution of the worst `1 - level` of outcomes. Equal outcomes at its edge share alike."""
    distinct, group = np.unique(-values, return_inverse=True)
    mass = np.bincount(group, probability, minlength=len(distinct))
    taken = clip((1 - level) - (np.cumsum(mass) - mass), 0.0, mass)
    share = np.divide(taken, mass, out=np.zeros_like(mass), where=mass > 0)
    return share[group] * probability / taken.sum()


def cvar(values: Floats, probability: Floats, level: float) -> float:
    """The mean of the worst `1 - level` of outcomes."""
    order = values.argsort()[::-1]
    mass = probability[order]
    taken = clip((1 - level) - (mass.cumsum() - mass), 0.0, mass)
    return float(taken / taken.sum() @ values[order])


def value_at_risk(values: Floats, probability: Floats, level: float) -> float:
    """The least outcome that is not exceeded with probability `level` or more."""
    possible = np.flatnonzero(probability > 0)
    order = possible[np.argsort(values[possible])]
    position = np.searchsorted(np.cumsum(probability[order]), level - _ROUNDING)
    return float(values[order[min(int(position), len(order) - 1)]])


class SampleTail:
    """The worst `1 - level` of weighted samples, for many outcomes at once and in linear time."""

    def __init__(self, weights: Floats, level: float) -> None:
        self._weights = np.ascontiguousarray(weights)
        self._mass = 1 - level
        self._pilot, self._lightest = None, float(weights.min())
        if len(weights) >= MANY_SAMPLES:
            self._pilot = np.sort(
                np.random.default_rng(0).choice(len(weights), _PILOT, p=weights / weights.sum())
            )

    def mean(self, outcomes: Floats) -> Floats:
        """The CVaR of each row."""
        if self._pilot is not None:
            return np.array([self.means_along(np.ones((1, 1)), row[None])[0, 0] for row in outcomes])
        return np.einsum("ij,ij->i", outcomes, self._weigh(np.array(outcomes, dtype=float, order="C")))

    def means_along(self, directions: Floats, points: Floats) -> Floats:
        """For each direction, the mean of the points that go furthest along it. Each sample is a column of points."""
        if self._pilot is None:
            return self._weigh(directions @ points) @ points.T
        points, means = np.ascontiguousarray(points), np.empty(directions.shape)
        half_width = _STANDARD_ERRORS * np.sqrt(self._mass * (1 - self._mass) / _PILOT)
        equal = np.full(_PILOT, 1 / _PILOT)
        for direction, mean, drawn in zip(
            np.ascontiguousarray(directions), means, directions @ points[:, self._pilot]
        ):
            low = _edge(drawn, equal, self._mass + half_width, half_width / 8)[0]
            high = _edge(drawn, equal, self._mass - half_width, half_width / 8)[1]
            for bracket in ((low, high), (-np.inf, np.inf)):
                if _tail_mean(points, self._weights, self._lightest, self._mass, direction, *bracket, mean):
                    break
        return means

    def _weigh(self, outcomes: Floats) -> Floats:
        """For each row of outcomes, which is overwritten, the weight of each sample in its tail."""
        _to_tail_weights(outcomes, self._weights, self._lightest, min(self._mass, 1 - _ROUNDING))
        return outcomes


@compiled
def _to_tail_weights(outcomes: Floats, weights: Floats, lightest: float, mass: float) -> None:
    for at in range(len(outcomes)):
        row = outcomes[at]
        low, high, over_low, over_high = _edge(row, weights, mass, 1.5 * lightest)
        within, at_edge = 1 / mass, (mass - over_high) / (over_low - over_high) / mass
        for sample in range(len(row)):
            part = within if row[sample] > high else at_edge
            row[sample] = weights[sample] * (part if row[sample] > low else 0.0)


@compiled
def _edge(
    outcomes: Floats, weights: Floats, mass: float, between: float
) -> tuple[float, float, float, float]:
    """Bisects for a low and a high outcome with at least and at most `mass` above them. Returns them and those masses.

    It stops once they have no more weight than `between` between them.
    """
    low, high, over_low, over_high = np.inf, -np.inf, 0.0, 0.0
    for at in range(len(outcomes)):
        low, high, over_low = min(low, outcomes[at]), max(high, outcomes[at]), over_low + weights[at]
    low -= 1e-9 * max(abs(low), high - low) + 1e-300
    for _ in range(_BISECTIONS):
        if over_low - over_high <= between:
            break
        middle, over = (low + high) / 2, 0.0
        for at in range(len(outcomes)):
            over += weights[at] if outcomes[at] > middle else 0.0
        if over >= mass:
            low, over_low = middle, over
        else:
            high, over_high = middle, over
    return low, high, over_low, over_high


@compiled
def _tail_mean(
    points: Floats,
    weights: Floats,
    lightest: float,
    mass: float,
    direction: Floats,
    low: float,
    high: float,
    mean: Floats,
) -> bool:
    """Writes `mean`, or returns False if the tail's edge is not in the bracket. Only the samples in it are ranked."""
    count, taken, held = len(weights), 0.0, 0
    near, near_outcome, near_weight = np.empty(count, np.int64), np.empty(count), np.empty(count)
    outcome, share, listed = np.empty(_CHUNK), np.empty(_CHUNK), np.empty(_CHUNK, np.int64)
    mean[:] = 0.0
    for first in range(0, count, _CHUNK):
        weight = weights[first : first + _CHUNK]
        outcome[:] = 0.0
        for axis in range(len(points)):
            values, along = points[axis, first : first + _CHUNK], direction[axis]
            for at in range(len(weight)):
                outcome[at] += along * values[at]
        for at in range(len(weight)):
            share[at] = weight[at] * (outcome[at] > high)
            taken += share[at]
        for axis in range(len(points)):
            values, total = points[axis, first : first + _CHUNK], 0.0
            for at in range(len(weight)):
                total += share[at] * values[at]
            mean[axis] += total
        # Listing every sample and moving on past the chosen ones is faster than a branch that is hard to predict.
        found = np.uint64(0)
        for at in range(len(weight)):
            listed[found] = at
            found += np.uint64((outcome[at] > low) & (outcome[at] <= high))
        for at in listed[:found]:
            near[held], near_outcome[held], near_weight[held] = first + at, outcome[at], weight[at]
            held += 1
    low, high, over_low, over_high = _edge(
        near_outcome[:held], near_weight[:held], mass - taken, 1.5 * lightest
    )
    if not (held and taken < mass <= taken + over_low * (1 + 1e-9)):
        return False
    at_edge = (mass - taken - over_high) / (over_low - over_high)
    for at in range(held):
        if near_outcome[at] > low:
            part = near_weight[at] * (1.0 if near_outcome[at] > high else at_edge)
            for axis in range(len(points)):
                mean[axis] += part * points[axis, near[at]]
    for axis in range(len(points)):
        mean[axis] /= mass
    return True
