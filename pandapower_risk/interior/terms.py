"""The limits of the wind problem, as Newton's method sees them. docs/estimate.md derives each.

The variable `x` has a row for each unit: its output, then its response to each signal. So
`x @ states.T` is each unit's output in each sample.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, or_default
from ..cvar import value_at_risk
from .positive_parts import Outer, PositiveParts, Steps
from .system import Curvature

PENALTY = 1e4
"""The price of breaking a limit, in multiples of the largest marginal cost. It keeps every estimate feasible."""
ONE = np.ones(1)
_MOST_PRODUCTS = 1_000_000
"""The samples' outer products are stored while they fit the processor's cache."""
_NEW_SLACK = 30
"""In barriers. A limit that joins a descent under way starts at a price of at most 1 over this."""


class Term(ABC):
    """A part of the objective. Each step takes it through these stages, the second and third twice."""

    parts: tuple[PositiveParts, ...] = ()

    @abstractmethod
    def gradient(self) -> Floats:
        """The slope in x at the present prices."""

    def linearise(self, x: Floats, curvature: Curvature) -> None:  # noqa: B027
        """Add the term's curvature."""

    def aim(self, barrier: float | None) -> Floats:
        """The slope in x at the prices that a step toward this barrier gives if x stays."""
        return self.gradient()

    def follow(self, dx: Floats) -> None:  # noqa: B027
        """Find the step of the term's own variables."""

    def advance(self, steps: Steps) -> None:  # noqa: B027
        """Move the variables that are not among the `parts`."""


class Samples:
    """`states` has a row for each sample: a one, and then its signals."""

    def __init__(self, signals: Floats, probability: Floats) -> None:
        self.states, self.probability = np.column_stack([np.ones(len(signals)), signals]), probability
        self._products = None
        if self.states.size * self.states.shape[1] <= _MOST_PRODUCTS:
            self._products = (self.states[:, :, None] * self.states[:, None]).reshape(len(signals), -1)

    def moments(self, weights: Floats) -> Floats:
        """For each row of weights, the weighted sum of the states' outer products."""
        width = self.states.shape[1]
        if self._products is not None:
            return (weights @ self._products).reshape(-1, width, width)
        moments = np.empty((len(weights), width, width))
        for root, moment in zip(np.sqrt(weights), moments):
            scaled = self.states * root[:, None]
            np.dot(scaled.T, scaled, out=moment)
        return moments


def nearest_tail(prices: Floats, caps: Floats) -> Floats:
    """The nearest weights that truly make a tail: within their caps, and adding up to 1."""
    weights = np.minimum(prices / prices.sum(axis=-1, keepdims=True), caps)
    unused = caps - weights
    lacking = 1 - weights.sum(axis=-1, keepdims=True)
    return weights + unused * lacking / np.maximum(unused.sum(axis=-1, keepdims=True), 1e-300)


class Linear(Term):
    """`slope * x`, summed."""

    def __init__(self, slope: Floats) -> None:
        self._slope = slope

    def gradient(self) -> Floats:
        return self._slope


class Penalties(PositiveParts):
    """A row of limits `argument <= 0`."""

    def __init__(self, argument: Floats, penalty: float = PENALTY) -> None:
        self.weight = Outer(penalty * ONE, np.ones(len(argument)))
        super().__init__(argument[None], self.weight, Outer(ONE, self.weight.columns), penalty=True)

    def take_up(self, point: Floats, barrier: float, argument: Floats, price: Floats | None = None) -> None:
        """Resume from an earlier point. Limits that are NaN there start on the central path.

        Unless its price is given, a new limit is as far inside as it is from its bound, on whichever side.
        """
        if price is None:
            price = barrier / np.maximum(np.abs(argument), _NEW_SLACK * barrier)
        price = np.minimum(price, PENALTY / 2)
        new = [barrier / (PENALTY - price), barrier / price, price, PENALTY - price]
        self.resume(np.where(np.isnan(point), new, point)[:, None])


@dataclass(frozen=True)
class Resumed:
    """Where a term takes up an earlier descent. It is NaN for a limit or a tail that is new."""

    barrier: float
    limits: Floats
    """As in `PositiveParts.point`, like the samples."""
    thresholds: Floats
    samples: list[Floats]
    """Only of the tails that are not new."""
    prices: Floats | None = None
    """For the new limits to start at."""


class PlainLimits(Term):
    """`weights @ output <= headroom[0]` and `-weights @ output <= headroom[1]`."""

    def __init__(self, x: Floats, weights: Floats, headroom: Floats, resumed: Resumed | None) -> None:
        self._weights, self._headroom, self._first = weights, headroom.ravel(), np.eye(x.shape[1])[0]
        self.limits = Penalties(self._moved(x) - self._headroom)
        self.parts = (self.limits,)
        if resumed:
            self.limits.take_up(resumed.limits, resumed.barrier, self._moved(x) - self._headroom)

    @property
    def price(self) -> Floats:
        return self.limits.price.reshape(2, -1)

    def _moved(self, x: Floats) -> Floats:
        moved = self._weights @ x[:, 0]
        return np.append(moved, -moved)

    def _slope(self, price: Floats) -> Floats:
        return np.outer((price[0] - price[1]) @ self._weights, self._first)

    def gradient(self) -> Floats:
        return self._slope(self.price)

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        self.limits.linearise((self._moved(x) - self._headroom)[None], self.limits.weight)
        curvature.add_narrow(self._weights, self.limits.theta.reshape(2, -1).sum(axis=0))

    def aim(self, barrier: float | None) -> Floats:
        self.limits.aim(barrier)
        return self._slope(self.price + self.limits.d_price.reshape(2, -1))

    def follow(self, dx: Floats) -> None:
        self.limits.follow(self._moved(dx)[None])


@dataclass(frozen=True)
class Quantities:
    """In each sample they are `weights @ x @ state + direct`, a row each, and have a CVaR at their `levels`."""

    weights: Floats
    levels: Floats
    direct: Floats | None = None
    penalty: float = PENALTY


class Cvars(Term):
    """With `headroom`, the quantities' CVaRs up and down must be within its two rows, or up within its one.

    Without, their upward CVaRs are added to the objective. A *tail* is one quantity in one direction, upward
    ones first. Each has Rockafellar and Uryasev's threshold, and a positive part for each sample beyond it.
    """

    def __init__(
        self,
        x: Floats,
        samples: Samples,
        of: Quantities,
        headroom: Floats | None = None,
        resumed: Resumed | None = None,
    ) -> None:
        self._samples, self._weights, self._sides = (
            samples,
            of.weights,
            1 if headroom is None else len(headroom),
        )
        self._signed = np.vstack([of.weights, -of.weights][: self._sides])
        self._direct = None if of.direct is None else np.vstack([of.direct, -of.direct][: self._sides])
        self._headroom = 0.0 if headroom is None else headroom.ravel()
        self.steepness = np.tile(1 / (1 - of.levels), self._sides)
        outcomes, probability = self._beyond(x, np.zeros(len(self._signed))), samples.probability
        self.threshold = outcomes.mean(axis=1) + outcomes.std(axis=1)
        self.limits = None if headroom is None else Penalties(self.threshold, of.penalty)
        barrier = resumed.barrier if resumed else 1.0
        if resumed and self.limits:
            new = np.flatnonzero(np.isnan(resumed.thresholds))
            levels, cvar = 1 - 1 / self.steepness, np.zeros(len(outcomes))
            self.threshold[new] = [value_at_risk(outcomes[at], probability, levels[at]) for at in new]
            beyond = np.maximum(outcomes[new] - self.threshold[new, None], 0) @ probability
            cvar[new] = self.threshold[new] + self.steepness[new] * beyond
            self.limits.take_up(resumed.limits, barrier, cvar, resumed.prices)
        # Each threshold starts where the samples' prices add up to their tail's.
        self.threshold += barrier * np.maximum(1 - 2 / self.steepness, 0) / self.price
        if resumed:
            self.threshold = or_default(resumed.thresholds, self.threshold)
        measure = Outer(np.ones(len(outcomes)), probability)
        self.of_samples = PositiveParts(
            outcomes - self.threshold[:, None], self._scaled(self.price), measure, barrier
        )
        if resumed:
            for at, point in zip(np.flatnonzero(~np.isnan(resumed.thresholds)), resumed.samples):
                self.of_samples.point[:, at] = point
            self.of_samples.resume(self.of_samples.point)
        self.parts = (self.of_samples, self.limits) if self.limits else (self.of_samples,)

    @property
    def price(self) -> Floats:
        return self.limits.price[0] if self.limits else np.ones(len(self._signed))

    def tail_weights(self) -> Floats:
        """For each tail, the weight of each sample in it."""
        return nearest_tail(self.of_samples.price, self._scaled(np.ones(len(self.steepness))).dense())

    def _scaled(self, price: Floats) -> Outer:
        return Outer(price * self.steepness, self._samples.probability)

    def _in_samples(self, x: Floats, less: Floats) -> Floats:
        moved = self._signed @ x
        moved[:, 0] -= less
        return moved @ self._samples.states.T

    def _beyond(self, x: Floats, threshold: Floats) -> Floats:
        beyond = self._in_samples(x, threshold + self._headroom)
        if self._direct is not None:
            beyond += self._direct
        return beyond

    def gradient(self) -> Floats:
        return self._signed.T @ self._priced

    def linearise(self, x: Floats, curvature: Curvature) -> None:
        curvature.add_wide(self._weights, self.blocks(x))

    def blocks(self, x: Floats) -> Floats:
        """Linearise, and return each quantity's curvature.

        The threshold is eliminated. It lowers every sample alike, so its column is minus that of the output.
        """
        parts, states, probability = self.of_samples, self._samples.states, self._samples.probability
        parts.linearise(self._beyond(x, self.threshold), self._scaled(self.price))
        self._priced, column = parts.price @ states, -parts.theta @ states
        self._pivot, vectors, factors = -column[:, 0], [], []
        if limits := self.limits:
            cvar = self.threshold + self.steepness * (parts.excess @ probability)
            limits.linearise(cvar[None], limits.weight)
            self._slope = self.steepness[:, None] * (parts.kappa @ (states * probability[:, None]))
            self._threshold_slope = 1 - self._slope[:, 0]
            self._compliance = self.steepness**2 * (parts.sigma @ probability**2)
            self._damping = 1 / (1 + limits.theta[0] * self._compliance)
            theta = limits.theta[0] * self._damping
            column += (theta * self._threshold_slope)[:, None] * self._slope
            self._pivot += theta * self._threshold_slope**2
            vectors, factors = [self._slope], [theta]
        self._coupling = column / self._pivot[:, None]
        # Both directions of a quantity share one block.
        count = len(self._weights)
        rank_one = np.reshape([*vectors, self._coupling], (-1, count, x.shape[1])).transpose(1, 0, 2)
        scaled = rank_one * np.reshape([*factors, -self._pivot], (-1, count)).T[:, :, None]
        blocks = self._samples.moments(parts.theta.reshape(self._sides, count, -1).sum(axis=0))
        blocks += rank_one.transpose(0, 2, 1) @ scaled
        return blocks

    def aim(self, barrier: float | None) -> Floats:
        parts = self.of_samples
        parts.aim(barrier)
        slope = self._priced + parts.d_price @ self._samples.states
        self._on_threshold = self.price - slope[:, 0]
        if limits := self.limits:
            limits.aim(barrier)
            self._drift = self.steepness * (parts.d_excess @ self._samples.probability)
            d_price = self._damping * (limits.theta[0] * self._drift + limits.d_price[0])
            slope += self._slope * d_price[:, None]
            self._on_threshold += self._threshold_slope * d_price
        return self._signed.T @ (slope - self._coupling * self._on_threshold[:, None])

    def follow(self, dx: Floats) -> None:
        moved, d_weight = self._signed @ dx, None
        self._d_threshold = -self._on_threshold / self._pivot - (self._coupling * moved).sum(axis=1)
        if limits := self.limits:
            rise = (self._slope * moved).sum(axis=1) + self._threshold_slope * self._d_threshold + self._drift
            limits.follow(self._damping * (rise - self._compliance * limits.d_price))
            d_weight = self._scaled(limits.d_price[0])
        self.of_samples.follow(self._in_samples(dx, self._d_threshold), d_weight)

    def advance(self, steps: Steps) -> None:
        self.threshold += steps[0] * self._d_threshold
