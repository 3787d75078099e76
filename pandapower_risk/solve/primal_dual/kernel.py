"""The inner loop of Algorithm 2, compiled."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numba import njit

from ...arrays import Floats
from ...grid.compiled import compiled


@njit(inline="always")
def _dot(first: Floats, row: int, second: Floats) -> float:
    total = 0.0
    for at in range(len(second)):
        total += first[row, at] * second[at]
    return total


@partial(compiled, fastmath=False)
def iterate(
    errors: Floats, signals: Floats, step: float, cost: Any, rows: Any, balance: Any, state: Any, sums: Any
) -> None:
    """Equations (3.8) to (3.11), with the multiplier that (3.10) lacks in print. Updates `state` and `sums`."""
    linear, quadratic, kinks, jumps, cost_steepness = cost
    weights, projected, direct, headroom, steepness = rows
    supply, to_balance, to_shares, responsive = balance
    all_respond = responsive.all()
    x, cost_threshold, thresholds, z = state
    units, limits = len(x), len(headroom)
    output, slope, gradient, imbalance = (
        np.empty(units),
        np.empty(units),
        np.empty(units),
        np.empty(len(supply)),
    )
    for sample in range(0, len(errors) - 1, 2):
        signal, error, total = signals[sample], errors[sample], 0.0
        for unit in range(units):
            shift = output[unit] = _dot(x, unit, signal)
            total += (linear[unit] + quadratic[unit] * shift) * shift
            slope[unit] = linear[unit] + 2 * quadratic[unit] * shift
            for piece in range(kinks.shape[1]):
                total += jumps[unit, piece] * (
                    max(shift - kinks[unit, piece], 0.0) - max(-kinks[unit, piece], 0.0)
                )
                slope[unit] += jumps[unit, piece] * (shift > kinks[unit, piece])
        # At level 0 the threshold lies below every outcome, so it need not be sought.
        in_tail = cost_steepness * (cost_steepness == 1 or total >= cost_threshold[0])
        cost_threshold[0] -= step * (1 - in_tail)
        for island in range(len(supply)):
            imbalance[island] = 0.0
            for unit in range(units):
                imbalance[island] += to_balance[unit, island] * slope[unit]
        for unit in range(units):
            gradient[unit] = slope[unit]
            for island in range(len(supply)):
                gradient[unit] -= supply[island, unit] * imbalance[island]
            gradient[unit] *= in_tail
            sums[2][unit] += in_tail * slope[unit]
        for limit in range(limits):
            if z[limit, 0] > 0 or z[limit, 1] > 0:
                value = _dot(weights, limit, output) + _dot(direct, limit, error)
                for side in range(2):
                    sign = 1.0 - 2 * side
                    beyond = (
                        steepness[limit] == 1
                        or sign * value - headroom[limit, side] >= thresholds[limit, side]
                    )
                    pull = z[limit, side] * steepness[limit] * beyond
                    thresholds[limit, side] -= step * (z[limit, side] - pull)
                    for unit in range(units if pull else 0):
                        gradient[unit] += sign * pull * projected[limit, unit]
        # Shares are balanced among the responsive units alone.
        for island in range(len(supply)):
            imbalance[island] = 0.0
            for unit in range(0 if all_respond else units):
                imbalance[island] += to_shares[unit, island] * gradient[unit]
        for unit in range(units):
            on_shares = gradient[unit]
            for island in range(len(supply)):
                on_shares -= supply[island, unit] * imbalance[island]
            for column in range(len(signal)):
                x[unit, column] -= (
                    step * (on_shares * responsive[unit] if column else gradient[unit]) * signal[column]
                )
                sums[0][unit, column] += x[unit, column]
            output[unit] = _dot(x, unit, signals[sample + 1])
        for limit in range(limits):
            value = _dot(weights, limit, output) + _dot(direct, limit, errors[sample + 1])
            for side in range(2):
                excess, threshold = (1.0 - 2 * side) * value - headroom[limit, side], thresholds[limit, side]
                if steepness[limit] > 1:
                    excess = threshold + steepness[limit] * max(excess - threshold, 0.0)
                z[limit, side] = max(z[limit, side] + step * excess, 0.0)
                sums[1][limit, side] += z[limit, side]
