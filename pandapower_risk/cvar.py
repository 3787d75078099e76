"""Conditional value at risk of discrete distributions."""

from __future__ import annotations

import numpy as np

from .arrays import Floats, Ints, clip

_ROUNDING = 1e-12


def tail_weights(values: Floats, probability: Floats, level: float) -> Floats:
    """The distribution of the worst `1 - level` of outcomes. Equal outcomes at its edge share alike."""
    distinct, group = np.unique(-values, return_inverse=True)
    mass = np.bincount(group, probability, minlength=len(distinct))
    taken = clip((1 - level) - (np.cumsum(mass) - mass), 0.0, mass)
    share = np.divide(taken, mass, out=np.zeros_like(mass), where=mass > 0)
    return share[group] * probability / taken.sum()


def cvar(values: Floats, probability: Floats, level: float) -> float:
    """The mean of the worst `1 - level` of outcomes."""
    return float(tail_weights(values, probability, level) @ values)


def value_at_risk(values: Floats, probability: Floats, level: float) -> float:
    """The least outcome that is not exceeded with probability `level` or more."""
    possible = np.flatnonzero(probability > 0)
    order = possible[np.argsort(values[possible])]
    position = np.searchsorted(np.cumsum(probability[order]), level - _ROUNDING)
    return float(values[order[min(int(position), len(order) - 1)]])


class SampleTail:
    """The worst `1 - level` of weighted samples, for many outcomes at once and in linear time."""

    def __init__(self, weights: Floats, level: float) -> None:
        self._weights = weights
        self._mass = 1 - level
        self._uniform = bool(weights.min() == weights.max())
        # Enough samples to fill the tail even if they are the lightest ones.
        filled = np.searchsorted(np.cumsum(np.sort(weights)), self._mass - _ROUNDING)
        self.count = min(int(filled) + 1, len(weights))

    def select(self, outcomes: Floats) -> tuple[Ints, Floats]:
        """For each row of outcomes: its tail's samples, and their weights, which sum to 1."""
        losses = -outcomes
        samples = np.argpartition(losses, self.count - 1, axis=1)[:, : self.count]
        if self._uniform:
            weights = self._weights[None, : self.count]
        else:
            order = np.argsort(np.take_along_axis(losses, samples, axis=1), axis=1)
            samples = np.take_along_axis(samples, order, axis=1)
            weights = self._weights[samples]
        taken = clip(self._mass - (np.cumsum(weights, axis=1) - weights), 0.0, weights)
        return samples, np.broadcast_to(taken / taken.sum(axis=1, keepdims=True), samples.shape)

    def mean(self, outcomes: Floats) -> Floats:
        """The CVaR of each row."""
        samples, weights = self.select(outcomes)
        return np.einsum("ij,ij->i", np.take_along_axis(outcomes, samples, axis=1), weights)
