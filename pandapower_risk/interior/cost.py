"""The units' quadratic or piecewise linear cost, as Newton's method sees it. docs/estimate.md derives it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, clip
from ..grid.costs import Costs
from ..wind.problem import no_limit
from .positive_parts import Outer, PositiveParts, Steps
from .system import Curvature
from .terms import ONE, Samples, Term


class Cost(Term):
    """The CVaR of the units' total cost over the samples. Each kink has a positive part in each sample."""

    def __init__(
        self,
        x: Floats,
        samples: Samples,
        costs: Costs,
        level: float = 0.0,
        check_time: Callable[[], object] = no_limit,
    ) -> None:
        self._check_time = check_time
        self._samples, self._states, self._costs = samples, samples.states, costs
        self._owner, piece = np.nonzero(costs.jumps)
        self._kinks, self._jumps = costs.kinks[self._owner, piece], costs.jumps[self._owner, piece]
        self._of_unit = (np.arange(len(x))[:, None] == self._owner).astype(float)
        self._output = x @ self._states.T
        self._tail_weight, self._tail = Outer(ONE / (1 - level), samples.probability), None
        if level:
            totals = costs.each(self._output.T).sum(axis=1)
            self._threshold = totals.mean() + totals.std() + 1
            measure = Outer(ONE, samples.probability)
            self._tail = PositiveParts((totals - self._threshold)[None], self._tail_weight, measure)
        measure = Outer(self._jumps, samples.probability)
        self._pieces = PositiveParts(self._beyond_kinks(), Outer(self._jumps, self.price), measure)
        self.parts = (self._pieces, self._tail) if self._tail else (self._pieces,)

    @classmethod
    def at_forecast(cls, x: Floats, costs: Costs) -> Cost:
        return cls(x, Samples(np.zeros((1, x.shape[1] - 1)), ONE), costs)

    @property
    def price(self) -> Floats:
        """Each sample's weight in the objective."""
        return self._tail.price[0] if self._tail else self._samples.probability

    def _beyond_kinks(self) -> Floats:
        return self._output[self._owner] - self._kinks[:, None]

    def _smooth_slope(self) -> Floats:
        return self._costs.linear[:, None] + 2 * self._costs.quadratic[:, None] * self._output

    def gradient(self) -> Floats:
        return self._gradient

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        pieces, costs, responding = self._pieces, self._costs, curvature.responding
        self._output = x @ self._states.T
        pieces.linearise(self._beyond_kinks(), Outer(self._jumps, self.price))
        self._gradient = (self._smooth_slope() * self.price + self._of_unit @ pieces.price) @ self._states
        second = 2 * costs.quadratic[:, None] * self.price + self._of_unit @ pieces.theta
        self._check_time()
        if len(self._states) == 1:
            curvature.add_to_outputs(second[:, 0])
        else:
            curvature.own.wide[:] += self._samples.moments(second[:responding])
            curvature.own.narrow[:] += second[responding:].sum(axis=1)
        if self._tail:
            self._linearise_tail(self._tail, curvature)

    def _linearise_tail(self, tail: PositiveParts, curvature: Curvature) -> None:
        """Each sample's total cost depends on all of x, and so gives the Hessian a dense row."""
        pieces, costs, output, jumps = self._pieces, self._costs, self._output, self._jumps
        totals = costs.constant.sum() + costs.linear @ output + costs.quadratic @ output**2
        tail.linearise((totals + jumps @ pieces.excess - self._threshold)[None], self._tail_weight)
        self._slope = self._smooth_slope() + (self._of_unit * jumps) @ pieces.kappa
        self._compliance = jumps**2 @ pieces.sigma
        self._damping = 1 / (1 + tail.theta[0] * self._compliance)
        self._theta = tail.theta[0] * self._damping
        self._coupling = (self._slope * self._theta) @ self._states / self._theta.sum()
        root = np.sqrt(self._theta)
        states, columns, first = root * self._states.T.copy(), np.empty((curvature.free.sum(), len(root))), 0
        for slope, coupling, width in zip(self._slope, self._coupling, curvature.free.sum(axis=1)):
            self._check_time()
            columns[first : first + width] = slope * states[:width] - coupling[:width, None] * root
            first += width
        curvature.dense = columns.T

    def aim(self, barrier: float | None) -> Floats:
        self._pieces.aim(barrier)
        slope = self._gradient + self._of_unit @ (self._pieces.d_price @ self._states)
        if not self._tail:
            return slope
        self._tail.aim(barrier)
        self._drift = self._jumps @ self._pieces.d_excess
        d_price = self._theta * self._drift + self._damping * self._tail.d_price[0]
        self._surplus = self.price.sum() + d_price.sum() - 1
        return slope + (self._slope * d_price) @ self._states - self._coupling * self._surplus

    def follow(self, dx: Floats) -> None:
        moved, d_weight = dx @ self._states.T, None
        if tail := self._tail:
            self._d_threshold = np.vdot(self._coupling, dx) + self._surplus / self._theta.sum()
            rise = np.einsum("un,un->n", self._slope, moved) - self._d_threshold + self._drift
            tail.follow(self._damping * (rise - self._compliance * tail.d_price))
            d_weight = Outer(self._jumps, tail.d_price[0])
        self._pieces.follow(moved[self._owner], d_weight)

    def advance(self, steps: Steps) -> None:
        if self._tail:
            self._threshold += steps[0] * self._d_threshold

    def tangents(self) -> tuple[Floats, Floats]:
        """For each unit and sample, the slope of a line under its cost; and the lines' offsets, summed over units."""
        taken = clip(self._pieces.price / self.price, 0.0, self._jumps[:, None])
        offset = self._costs.constant.sum() - self._costs.quadratic @ self._output**2 - self._kinks @ taken
        return self._smooth_slope() + self._of_unit @ taken, offset
