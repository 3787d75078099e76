"""Whether some tail of the samples has a given mean. docs/estimate.md says why that proves a unit idle."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats

_NEWTON_STEPS, _HALVINGS = 30, 12
"""A target that needs more lies on the very edge. Its unit is admitted, which is always safe."""
_RIDGE, _MISS = 1e-13, 1e-9
"""Relative to the Hessian, and in standard deviations: both are rounding."""


class LogisticTails:
    """Seeks weights `cap * logistic(states @ tilt)`, which keep within the CVaR's caps whatever the tilt.

    They have the wanted mean where `potential(tilt) - wanted @ tilt` is least. If any weights have it, that
    convex function is never negative. `states` has a column of ones, and then the whitened signals.
    """

    def __init__(self, states: Floats, probability: Floats, level: float) -> None:
        self._states, self._caps = np.ascontiguousarray(states.T), probability / (1 - level)
        self._longest = level / (1 - level)
        even = np.log((1 - level) / level) * np.eye(states.shape[1])[0]
        # Units' targets lie close together, so each search starts from the best end of an earlier one.
        self._tilts, self._potentials = [even], [self._evaluate(even)[0]]

    def _evaluate(self, tilt: Floats) -> tuple[float, Floats]:
        """The potential, and the part of its cap that each sample takes."""
        argument = tilt @ self._states
        small = np.exp(-np.abs(argument))
        potential = self._caps @ (np.maximum(argument, 0) + np.log1p(small))
        return float(potential), np.where(argument > 0, 1.0, small) / (1 + small)

    def has_mean(self, target: Floats) -> bool:
        """True is a proof. False may also mean that none was found."""
        if target @ target >= self._longest:
            return False
        states, wanted = self._states, np.append(1.0, target)
        tilt = self._tilts[int(np.argmin(self._potentials - np.array(self._tilts) @ wanted))]
        (potential, taken), found = self._evaluate(tilt), False
        for _ in range(_NEWTON_STEPS):
            if potential < wanted @ tilt:
                break
            miss, slope = wanted - states @ (self._caps * taken), self._caps * taken * (1 - taken)
            scaled = states * np.sqrt(slope)
            hessian = scaled @ scaled.T
            _, step, failed = lapack.dposv(hessian + _RIDGE * hessian[0, 0] * np.eye(len(miss)), miss)
            if failed:
                break
            # The linearised step meets the mean exactly, and this keeps each of its weights within bounds.
            change = step @ states
            if (change * taken < 1).all() and (change * (taken - 1) < 1).all():
                found = bool(np.abs(states @ (slope * change) - miss).max() < _MISS)
                break
            for _ in range(_HALVINGS):
                after, taken = self._evaluate(tilt + step)
                if after < potential + (wanted - miss / 4) @ step:
                    break
                step = step / 2
            else:
                break
            tilt, potential = tilt + step, after
        if found:
            self._tilts.append(tilt)
            self._potentials.append(potential)
        return found
