"""Terms `weight * max(argument, 0)` under a primal-dual interior-point method. See docs/estimate.md.

Each is `weight * excess`, with `slack = excess - argument` and both at least zero. Their multipliers,
`price` for the slack and `rest` for the excess, add up to the weight. Newton's equations are solved for these
four in closed form:

    d price  = theta * d argument + kappa * d weight + a constant
    d excess = kappa * d argument - sigma * d weight + a constant

There is one for each limit and sample, so the loops over them are compiled.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats
from ..grid.compiled import compiled

Steps = tuple[float, float]
"""The lengths of the primal and of the dual step."""
_LEAST_KEPT = 0.3
"""The part of itself that a clipped variable keeps. Much less would leave it too near the boundary to recover."""
_LEAST_RATE = 1e-3
"""Where nothing falls, the longest step is 1 over this: any length beyond a full step will do."""

_compiled = partial(compiled, fastmath=True)


class Outer(NamedTuple):
    """The matrix `rows[:, None] * columns`, which is never formed."""

    rows: Floats
    columns: Floats

    def dense(self) -> Floats:
        return np.outer(self.rows, self.columns)


class PositiveParts:
    """A matrix of terms. `measure` scales each one's part of the barrier, so that many samples count no more than few.

    Those of samples are *clipped*: where a step would take one out of the interior, it alone stops short.
    A `penalty` on a limit never is.
    """

    def __init__(
        self, argument: Floats, weight: Outer, measure: Outer, barrier: float = 1.0, *, penalty: bool = False
    ) -> None:
        self._measure, self.clips = measure, not penalty
        target = Outer(barrier * measure.rows, measure.columns)
        start = _as_if_held(argument, weight) if penalty else _on_central_path(argument, weight, target)
        self.point, self._step = np.array(start), np.zeros((4, *argument.shape))
        self._slopes = np.empty((3, *argument.shape))
        self.excess, self.slack, self.price, self.rest = self.point
        self.d_excess, self.d_slack, self.d_price, _ = self._step
        self.theta, self.kappa, self.sigma = self._slopes
        self.total_measure = 2 * float(measure.rows.sum() * measure.columns.sum())
        self.longest_steps: Steps = (1.0, 1.0)
        self.resume(self.point)

    def resume(self, point: Floats) -> None:
        """`point` has excess, slack, price and rest."""
        self.point[:] = point
        self.complementarity = float(np.vdot(self.price, self.slack) + np.vdot(self.rest, self.excess))
        self.clipped = 0.0
        """How far clipping has left `excess - slack` from the argument, weighted by the measure."""

    def linearise(self, argument: Floats, weight: Outer) -> None:
        self._argument, self._weight = argument, weight
        _linearise(self.point, self._slopes)

    def aim(self, barrier: float | None) -> None:
        """Set the step to what it is if argument and weight stay as they are.

        With no barrier that is the affine step. With one, it has Mehrotra's correction for the last step found.
        """
        target, correction = self._measure.rows * (barrier or 0.0), float(barrier is not None)
        _aim(self.point, self._step, self._argument, *self._weight, target, self._measure.columns, correction)

    def follow(self, d_argument: Floats, d_weight: Outer | None = None) -> None:
        """Complete the step, now that these changes are known."""
        d_weight = d_weight or Outer(np.zeros(len(d_argument)), self._weight.columns)
        rates = np.zeros((2, d_argument.shape[1]))
        _follow(self.point, self._step, d_argument, *d_weight, rates)
        primal, dual = rates.max(axis=1, initial=_LEAST_RATE).tolist()
        self.longest_steps = 1 / primal, 1 / dual

    def binding(self) -> Bools:
        """Those whose slack fell faster in the last step than their price."""
        return self.d_slack / self.slack <= self.d_price / self.price

    def error_after(self, steps: Steps) -> float:
        return sum(self._move(steps, False))

    def advance(self, steps: Steps) -> None:
        self.complementarity, self.clipped = self._move(steps, True)

    def _move(self, steps: Steps, commit: bool) -> tuple[float, float]:
        kept = _LEAST_KEPT * self.clips
        complementarity, lifted = _move(self.point, self._step, *steps, kept, *self._measure, commit)
        return complementarity, (1 - steps[0]) * self.clipped + lifted


def _on_central_path(argument: Floats, weight: Outer, measure: Outer) -> tuple[Floats, ...]:
    target = measure.dense()
    width = target / weight.dense()
    small = width + 2 * width**2 / (np.sqrt(argument**2 + 4 * width**2) + np.abs(argument))
    excess, slack = small + np.maximum(argument, 0), small + np.maximum(-argument, 0)
    return excess, slack, target / slack, target / excess


def _as_if_held(argument: Floats, weight: Outer) -> tuple[Floats, ...]:
    """A broken limit would start at the penalty's price, which is far from any optimum."""
    slack = np.maximum(-argument, 1.0)
    rest = weight.dense() - 1 / slack
    return 1 / rest, slack, 1 / slack, rest


@_compiled
def _linearise(point: Floats, slopes: Floats) -> None:
    for i in range(point.shape[1]):
        for j in range(point.shape[2]):
            excess, slack, price, rest = point[0, i, j], point[1, i, j], point[2, i, j], point[3, i, j]
            scale = 1 / (slack * rest + excess * price)
            slopes[0, i, j] = price * rest * scale
            slopes[1, i, j] = excess * price * scale
            slopes[2, i, j] = excess * slack * scale


@_compiled
def _aim(
    point: Floats,
    step: Floats,
    argument: Floats,
    row_weight: Floats,
    column_weight: Floats,
    row_target: Floats,
    column_target: Floats,
    correction: float,
) -> None:
    for i in range(point.shape[1]):
        for j in range(point.shape[2]):
            excess, slack, price, rest = point[0, i, j], point[1, i, j], point[2, i, j], point[3, i, j]
            scale, target = 1 / (slack * rest + excess * price), row_target[i] * column_target[j]
            on_slack = target - correction * step[1, i, j] * step[2, i, j]
            on_excess = target - correction * step[0, i, j] * step[3, i, j]
            unpriced = row_weight[i] * column_weight[j] - price - rest
            primal = excess * on_slack + slack * on_excess - excess * slack * unpriced
            dual = rest * on_slack - price * on_excess + price * rest * argument[i, j]
            step[0, i, j] = (primal + excess * price * argument[i, j]) * scale - excess
            step[1, i, j] = (primal - slack * rest * argument[i, j]) * scale - slack
            step[2, i, j] = (excess * price * unpriced + dual) * scale
            step[3, i, j] = (slack * rest * unpriced - dual) * scale


@_compiled
def _follow(
    point: Floats,
    step: Floats,
    d_argument: Floats,
    d_row_weight: Floats,
    column_weight: Floats,
    rates: Floats,
) -> None:
    """`rates` gets the fastest relative fall of a primal and of a dual variable, by column so that it vectorises."""
    for i in range(point.shape[1]):
        for j in range(point.shape[2]):
            excess, slack, price, rest = point[0, i, j], point[1, i, j], point[2, i, j], point[3, i, j]
            scale = 1 / (slack * rest + excess * price)
            moved, weighted = scale * d_argument[i, j], scale * d_row_weight[i] * column_weight[j]
            d_excess = step[0, i, j] + excess * (price * moved - slack * weighted)
            d_slack = step[1, i, j] - slack * (rest * moved + excess * weighted)
            d_price = step[2, i, j] + price * (rest * moved + excess * weighted)
            d_rest = step[3, i, j] - rest * (price * moved - slack * weighted)
            step[0, i, j], step[1, i, j], step[2, i, j], step[3, i, j] = d_excess, d_slack, d_price, d_rest
            rates[0, j] = max(rates[0, j], max(-d_excess / excess, -d_slack / slack))
            rates[1, j] = max(rates[1, j], max(-d_price / price, -d_rest / rest))


@_compiled
def _move(
    point: Floats,
    step: Floats,
    primal: float,
    dual: float,
    kept: float,
    row_measure: Floats,
    column_measure: Floats,
    commit: bool,
) -> tuple[float, float]:
    """Returns the complementarity after the step, and the measure of what clipping added."""
    complementarity = lifted = 0.0
    for i in range(point.shape[1]):
        for j in range(point.shape[2]):
            excess, slack = point[0, i, j] + primal * step[0, i, j], point[1, i, j] + primal * step[1, i, j]
            lift = max(max(kept * point[0, i, j] - excess, kept * point[1, i, j] - slack), 0.0)
            excess = max(excess + lift, kept * point[0, i, j])
            slack = max(slack + lift, kept * point[1, i, j])
            price = max(point[2, i, j] + dual * step[2, i, j], kept * point[2, i, j])
            rest = max(point[3, i, j] + dual * step[3, i, j], kept * point[3, i, j])
            complementarity += price * slack + rest * excess
            lifted += row_measure[i] * column_measure[j] * lift
            if commit:
                point[0, i, j], point[1, i, j], point[2, i, j], point[3, i, j] = excess, slack, price, rest
    return complementarity, lifted
