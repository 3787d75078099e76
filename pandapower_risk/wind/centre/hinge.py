"""Terms `weight * max(argument, 0)` under a primal-dual interior-point method.

Each is `weight * value`, with `slack = value - argument` and both at least zero. Their multipliers
`price` and `rest` add up to the weight. Newton's equations are solved for these four in closed form:

    d price = theta * d argument + kappa * d weight + price_shift
    d value = kappa * d argument - sigma * d weight + value_shift
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats

Steps = tuple[float, float]
"""The lengths of the primal and of the dual step."""
_LEAST_KEPT = 0.3


def _centred(
    argument: Floats, weight: Floats | float, target: Floats | float
) -> tuple[Floats, Floats, Floats, Floats]:
    """The value, slack, price and rest on the central path."""
    width = target / weight
    small = width + 2 * width**2 / (np.sqrt(argument**2 + 4 * width**2) + np.abs(argument))
    value, slack = small + np.maximum(argument, 0), small + np.maximum(-argument, 0)
    return value, slack, target / slack, target / value


class Hinges:
    """`share` scales each one's part of the barrier, so that many samples count no more than few.

    Those of samples yield: where a step would take one out of the interior, it alone stops short.
    """

    value: Floats
    slack: Floats
    price: Floats
    rest: Floats
    d_value: Floats
    d_slack: Floats
    d_price: Floats
    d_rest: Floats

    def __init__(
        self, argument: Floats, weight: Floats | float, share: Floats | float, *, penalty: bool = False
    ) -> None:
        self._share, self.yields = share, not penalty
        self.yielded = 0.0
        """How far `value - slack` is from the argument for having yielded, weighted by the shares."""
        if penalty:
            # A limit starts as if it held, whether or not it does.
            self.slack = np.maximum(-argument, 1.0)
            self.price = 1 / self.slack
            self.rest = weight - self.price
            self.value = 1 / self.rest
        else:
            self.value, self.slack, self.price, self.rest = _centred(argument, weight, share)
        self.mass = 2 * float(np.broadcast_to(share, argument.shape).sum())

    def complementarity(self) -> float:
        return float(np.vdot(self.price, self.slack) + np.vdot(self.rest, self.value))

    def linearise(self, argument: Floats, weight: Floats | float) -> None:
        self._slack_ratio, self._value_ratio = self.slack / self.price, self.value / self.rest
        self.theta = 1 / (self._slack_ratio + self._value_ratio)
        self.kappa = self._value_ratio * self.theta
        self.sigma = self._slack_ratio * self.kappa
        self._argument, self._unshared = argument, weight - self.price - self.rest

    def aim(self, barrier: float | None) -> None:
        """With no barrier, the affine step. With one, Mehrotra's correction of the last step found."""
        self._slack_aim: Floats | float = 0.0
        self._value_aim: Floats | float = 0.0
        if barrier is not None:
            target = barrier * self._share
            self._slack_aim = (target - self.d_price * self.d_slack) / self.price
            self._value_aim = (target - self.d_rest * self.d_value) / self.rest
        drift = self._value_aim - self._value_ratio * self._unshared
        self.price_shift = self.theta * (self._slack_aim - drift + self._argument)
        self.value_shift = drift - self.value + self._value_ratio * self.price_shift

    def follow(self, d_argument: Floats, d_weight: Floats | float = 0.0) -> None:
        self.d_price = self.theta * d_argument + self.kappa * d_weight + self.price_shift
        self.d_rest = d_weight + self._unshared - self.d_price
        self.d_slack = self._slack_aim - self.slack - self._slack_ratio * self.d_price
        self.d_value = self._value_aim - self.value - self._value_ratio * self.d_rest

    def longest_steps(self) -> Steps:
        pairs = (
            (self.d_slack, self.slack),
            (self.d_value, self.value),
            (self.d_price, self.price),
            (self.d_rest, self.rest),
        )
        rates = [(change / level).min(initial=-1e-3) for change, level in pairs]
        return -1 / min(rates[:2]), -1 / min(rates[2:])

    def attempt(self, steps: Steps) -> float:
        """The complementarity and `yielded` after these steps. `advance` takes the last ones attempted."""
        primal, dual = steps
        value, slack = self.value + primal * self.d_value, self.slack + primal * self.d_slack
        price, rest = self.price + dual * self.d_price, self.rest + dual * self.d_rest
        yielded = (1 - primal) * self.yielded
        if self.yields:
            lift = np.maximum(_LEAST_KEPT * self.slack - slack, _LEAST_KEPT * self.value - value).clip(0)
            value, slack = value + lift, slack + lift
            yielded += float((self._share * lift).sum())
            price, rest = (
                np.maximum(price, _LEAST_KEPT * self.price),
                np.maximum(rest, _LEAST_KEPT * self.rest),
            )
        self._attempted = value, slack, price, rest, yielded
        return float(np.vdot(price, slack) + np.vdot(rest, value)) + yielded

    def advance(self) -> None:
        self.value, self.slack, self.price, self.rest, self.yielded = self._attempted
