"""Convex unit costs: constant, linear, quadratic and piecewise linear, mixed freely."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, clip


@dataclass(frozen=True)
class Costs:
    """F(p) = constant + linear p + quadratic p² + the sum of jump · max(0, p - kink).

    One row a unit. `kinks` ascend and are padded with infinity; a unit has kinks or a quadratic
    term, never both. Outputs may carry leading axes, such as one for samples.
    """

    constant: Floats
    linear: Floats
    quadratic: Floats
    kinks: Floats
    jumps: Floats

    @classmethod
    def zero(cls, count: int) -> Costs:
        return cls(np.zeros(count), np.zeros(count), np.zeros(count), *np.zeros((2, count, 0)))

    def of_units(self, units: np.ndarray) -> Costs:
        return Costs(
            *(part[units] for part in (self.constant, self.linear, self.quadratic, self.kinks, self.jumps))
        )

    def times(self, weight: float) -> Costs:
        constant, linear, quadratic = (weight * part for part in (self.constant, self.linear, self.quadratic))
        return Costs(constant, linear, quadratic, self.kinks, weight * self.jumps)

    def rescaled(self, origin: Floats, power: Floats | float, price: float) -> Costs:
        """The cost of `origin + power * x`, up to a constant, in multiples of `power * price`."""
        linear = (self.linear + 2 * self.quadratic * origin) / price
        kinks = (self.kinks - origin[:, None]) / np.reshape(power, (-1, 1))
        return Costs(np.zeros(len(origin)), linear, self.quadratic * power / price, kinks, self.jumps / price)

    @cached_property
    def curved(self) -> bool:
        return bool(self.quadratic.any())

    @cached_property
    def bent(self) -> bool:
        return bool(self.nonlinear.any())

    @cached_property
    def nonlinear(self) -> Bools:
        return (self.quadratic > 0) | self.jumps.any(axis=1)

    def each(self, output: Floats) -> Floats:
        cost = self.constant + (self.linear + self.quadratic * output) * output
        for kink, jump in zip(self.kinks.T, self.jumps.T):
            cost = cost + jump * np.maximum(output - kink, 0.0)
        return cost

    def total(self, output: Floats) -> float:
        return float(self.each(output).sum())

    def slope(self, output: Floats, *, from_left: bool = False) -> Floats:
        """The marginal cost; at a kink the one above it, or the one below with `from_left`."""
        slope = self.linear + 2 * self.quadratic * output
        for kink, jump in zip(self.kinks.T, self.jumps.T):
            slope = slope + jump * (output > kink if from_left else output >= kink)
        return slope

    def response(self, price: Floats) -> Floats:
        """The most profitable output at a price, were there no limits."""
        margin = price - self.linear
        output = np.where(margin > 0, np.inf, -np.inf)
        for kink, jump in zip(self.kinks.T, self.jumps.T):
            output = np.where((margin > 0) & (margin <= jump), kink, output)
            margin = margin - jump
        if self.curved:
            np.divide(margin, 2 * self.quadratic, out=output, where=self.quadratic > 0)
        return output

    def best_profit(self, price: Floats, lower: Floats, upper: Floats) -> Floats:
        output = clip(self.response(price), lower, upper)
        return price * output - self.each(output)
