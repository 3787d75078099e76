"""The parts of the wind problem, as Newton's method sees them.

The variable `x` has a row for each unit: its output, then its response to each signal. So
`x @ states.T` is each unit's output in each sample. Every term goes through the same four stages:
`linearise` adds its curvature, `aim` returns its gradient, `follow` takes the step of `x`, and `advance`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ...arrays import Floats, clip
from ...grid.costs import Costs
from .hinge import Hinges, Steps

PENALTY = 1e4


@dataclass
class Curvature:
    """The Hessian, in the three forms that the terms have."""

    own: Floats
    """For each unit, a matrix over its own row of x."""
    shared: list[tuple[Floats, Floats]] = field(default_factory=list)
    """Rows of weights on the units, each with such a matrix."""
    dense: Floats | None = None
    """R in R.T @ R, over all of x, column by column."""

    def add(self, weights: Floats, matrices: Floats) -> None:
        single = np.count_nonzero(weights, axis=1) == 1
        units = np.abs(weights[single]).argmax(axis=1)
        np.add.at(self.own, units, matrices[single] * (weights[single] ** 2).sum(axis=1)[:, None, None])
        self.shared.append((weights[~single], matrices[~single]))


class Term(Protocol):
    hinges: list[Hinges]

    def linearise(self, x: Floats, curvature: Curvature) -> None: ...
    def aim(self, barrier: float | None) -> Floats: ...
    def follow(self, dx: Floats) -> None: ...
    def advance(self, steps: Steps) -> None: ...
    def gradient(self) -> Floats: ...


def _moments(weights: Floats, states: Floats) -> Floats:
    """For each row of weights, the weighted sum of the states' outer products."""
    columns = np.ascontiguousarray(states.T)
    moments = np.empty((len(weights), len(columns), len(columns)))
    for row, moment in zip(weights, moments):
        np.dot(columns * row, states, out=moment)
    return moments


class Linear:
    """`slope * x`, summed."""

    def __init__(self, slope: Floats) -> None:
        self._slope = slope
        self.hinges: list[Hinges] = []

    def gradient(self) -> Floats:
        return self._slope

    def aim(self, barrier: float | None) -> Floats:
        return self._slope

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        """It has no curvature."""

    def follow(self, dx: Floats) -> None:
        """It has no state."""

    def advance(self, steps: Steps) -> None:
        """It has no state."""


class PlainLimits:
    """`weights @ output + offset <= 0`."""

    def __init__(self, x: Floats, weights: Floats, offset: Floats) -> None:
        self._weights, self._offset, self._first = weights, offset, np.eye(x.shape[1])[0]
        self.hinges = [Hinges(weights @ x[:, 0] + offset, PENALTY, 1.0, penalty=True)]

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        self.hinges[0].linearise(self._weights @ x[:, 0] + self._offset, PENALTY)
        curvature.add(self._weights, self.hinges[0].theta[:, None, None] * np.diag(self._first))

    def gradient(self) -> Floats:
        return np.outer(self.hinges[0].price @ self._weights, self._first)

    def aim(self, barrier: float | None) -> Floats:
        self.hinges[0].aim(barrier)
        return self.gradient() + np.outer(self.hinges[0].price_shift @ self._weights, self._first)

    def follow(self, dx: Floats) -> None:
        self.hinges[0].follow(self._weights @ dx[:, 0])

    def advance(self, steps: Steps) -> None:
        """Its hinge is all the state it has."""


class Tails:
    """CVaRs of `weights @ output + offset`, a row each, with `caps` the most that a sample may weigh in one.

    As `limits`, each must be at most zero. Otherwise they are added to the objective.
    """

    def __init__(
        self, x: Floats, states: Floats, weights: Floats, offset: Floats, caps: Floats, *, limits: bool
    ) -> None:
        self._weights, self._offset, self.caps = weights, offset, caps
        self._states = np.column_stack([states, -np.ones(len(states))])
        outcomes = weights @ x @ states.T + offset
        self._threshold = outcomes.mean(axis=1) + outcomes.std(axis=1)
        self._outer = Hinges(self._threshold, PENALTY, 1.0, penalty=True) if limits else None
        # Each threshold starts where the samples' prices add up to their row's.
        mass = caps.sum(axis=1)
        self._threshold += np.maximum(mass - 2, 0) / mass / self.price
        self.inner = Hinges(
            self._arguments(x, self._threshold) + offset, self.price[:, None] * caps, caps / mass[:, None]
        )
        self.hinges = [hinges for hinges in (self.inner, self._outer) if hinges]

    @property
    def price(self) -> Floats:
        return self._outer.price if self._outer else np.ones(len(self._weights))

    def _arguments(self, x: Floats, threshold: Floats) -> Floats:
        return np.column_stack([self._weights @ x, threshold]) @ self._states.T

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        inner, caps = self.inner, self.caps
        inner.linearise(self._arguments(x, self._threshold) + self._offset, self.price[:, None] * caps)
        matrix = _moments(inner.theta, self._states)
        if self._outer:
            self._outer.linearise(self._threshold + np.einsum("kn,kn->k", caps, inner.value), PENALTY)
            self._slope = (caps * inner.kappa) @ self._states
            self._slope[:, -1] += 1
            self._give = np.einsum("kn,kn,kn->k", caps, caps, inner.sigma)
            self._damping = 1 / (1 + self._outer.theta * self._give)
            matrix += (
                (self._outer.theta * self._damping)[:, None, None]
                * self._slope[:, :, None]
                * self._slope[:, None]
            )
        self._pivot = matrix[:, -1, -1]
        self._coupling = matrix[:, :-1, -1] / self._pivot[:, None]
        curvature.add(
            self._weights, matrix[:, :-1, :-1] - self._coupling[:, :, None] * matrix[:, None, -1, :-1]
        )

    def gradient(self) -> Floats:
        return self._weights.T @ (self.inner.price @ self._states[:, :-1])

    def aim(self, barrier: float | None) -> Floats:
        self.inner.aim(barrier)
        pull = (self.inner.price + self.inner.price_shift) @ self._states
        pull[:, -1] += self.price
        if self._outer:
            self._outer.aim(barrier)
            self._drift = np.einsum("kn,kn->k", self.caps, self.inner.value_shift)
            pull += (
                self._slope
                * (self._damping * (self._outer.theta * self._drift + self._outer.price_shift))[:, None]
            )
        self._threshold_pull = pull[:, -1]
        return self._weights.T @ (pull[:, :-1] - self._coupling * pull[:, -1:])

    def follow(self, dx: Floats) -> None:
        moved = self._weights @ dx
        self._d_threshold = -self._threshold_pull / self._pivot - (self._coupling * moved).sum(axis=1)
        d_weight: Floats | float = 0.0
        if self._outer:
            rise = (self._slope * np.column_stack([moved, self._d_threshold])).sum(axis=1) + self._drift
            self._outer.follow(self._damping * (rise - self._give * self._outer.price_shift))
            d_weight = self._outer.d_price[:, None] * self.caps
        self.inner.follow(self._arguments(dx, self._d_threshold), d_weight)

    def advance(self, steps: Steps) -> None:
        self._threshold += steps[0] * self._d_threshold


class Cost:
    """The CVaR of the units' total cost over the states, or its mean where the `caps` add up to 1."""

    def __init__(self, x: Floats, states: Floats, costs: Costs, caps: Floats) -> None:
        self._states, self._costs, self.caps = states, costs, caps
        self._owner, piece = np.nonzero(costs.jumps)
        self._kinks, self._jumps = (part[self._owner, piece, None] for part in (costs.kinks, costs.jumps))
        self._of_unit = (np.arange(len(x))[:, None] == self._owner).astype(float)
        self._output = x @ states.T
        self._outer: Hinges | None = None
        if caps.sum() > 1 + 1e-9:
            totals = costs.each(self._output.T).sum(axis=1)
            self._threshold = totals.mean() + totals.std() + 1
            self._outer = Hinges(totals - self._threshold, caps, caps / caps.sum())
        self._inner = Hinges(
            self._output[self._owner] - self._kinks, self._jumps * self.price, self._jumps * caps / caps.sum()
        )
        self.hinges = [hinges for hinges in (self._inner, self._outer) if hinges]

    @property
    def price(self) -> Floats:
        return self._outer.price if self._outer else self.caps

    def _smooth_slope(self) -> Floats:
        return self._costs.linear[:, None] + 2 * self._costs.quadratic[:, None] * self._output

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        inner, costs, jumps = self._inner, self._costs, self._jumps[:, 0]
        output = self._output = x @ self._states.T
        inner.linearise(output[self._owner] - self._kinks, self._jumps * self.price)
        curvature.own += _moments(
            2 * costs.quadratic[:, None] * self.price + self._of_unit @ inner.theta, self._states
        )
        if self._outer:
            totals = (
                costs.constant.sum()
                + costs.linear @ output
                + costs.quadratic @ output**2
                + jumps @ inner.value
            )
            self._outer.linearise(totals - self._threshold, self.caps)
            self._slope = self._smooth_slope() + (self._of_unit * jumps) @ inner.kappa
            self._give = jumps**2 @ inner.sigma
            self._damping = 1 / (1 + self._outer.theta * self._give)
            self._theta = self._outer.theta * self._damping
            self._coupling = (self._slope * self._theta) @ self._states / self._theta.sum()
            # Samples far from the edge of the tail add nothing that counts.
            near = np.flatnonzero(self._theta > 1e-9 * np.median(self._theta))
            rows = self._states[near, :, None] * self._slope.T[near, None] - self._coupling.T
            curvature.dense = rows.reshape(len(near), -1) * np.sqrt(self._theta[near, None])

    def _weighted_slope(self) -> Floats:
        return self._smooth_slope() * self.price + self._of_unit @ self._inner.price

    def gradient(self) -> Floats:
        return self._weighted_slope() @ self._states

    def aim(self, barrier: float | None) -> Floats:
        self._inner.aim(barrier)
        pull = self._weighted_slope() + self._of_unit @ self._inner.price_shift
        if not self._outer:
            return pull @ self._states
        self._outer.aim(barrier)
        self._drift = self._jumps[:, 0] @ self._inner.value_shift
        shift = self._theta * self._drift + self._damping * self._outer.price_shift
        self._surplus = self.price.sum() + shift.sum() - 1
        return (pull + self._slope * shift) @ self._states - self._coupling * self._surplus

    def follow(self, dx: Floats) -> None:
        moved = dx @ self._states.T
        d_weight: Floats | float = 0.0
        if self._outer:
            self._d_threshold = np.vdot(self._coupling, dx) + self._surplus / self._theta.sum()
            rise = np.einsum("un,un->n", self._slope, moved) - self._d_threshold + self._drift
            self._outer.follow(self._damping * (rise - self._give * self._outer.price_shift))
            d_weight = self._jumps * self._outer.d_price
        self._inner.follow(moved[self._owner], d_weight)

    def advance(self, steps: Steps) -> None:
        if self._outer:
            self._threshold += steps[0] * self._d_threshold

    def tangents(self) -> tuple[Floats, Floats]:
        """For each unit and sample, the slope of a line under its cost; and the lines' offsets, summed over units."""
        taken = clip(self._inner.price / self.price, 0.0, self._jumps)
        offset = (
            self._costs.constant.sum() - self._costs.quadratic @ self._output**2 - self._kinks[:, 0] @ taken
        )
        return self._smooth_slope() + self._of_unit @ taken, offset
