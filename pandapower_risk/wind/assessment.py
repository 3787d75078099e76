"""How a policy fares on samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .problem import Policy, WindProblem


@dataclass(frozen=True)
class Assessment:
    """For each limit, the units and then the branches. An excess is negative where there is room to spare."""

    violation_probability: Floats
    cvar_high: Floats
    cvar_low: Floats
    """The mean of the highest values, and of the lowest."""
    cvar_excess: Floats
    worst_excess: Floats


def assess(problem: WindProblem, policy: Policy) -> Assessment:
    value, sensitivity = problem.values(policy.output), problem.sensitivity(policy.shares)
    high, low, highest, lowest, frequency = (
        value.copy(),
        value.copy(),
        value.copy(),
        value.copy(),
        np.zeros(len(value)),
    )
    upper, lower = problem.upper + 10 * problem.tolerance_mw, problem.lower - 10 * problem.tolerance_mw
    moving = np.abs(sensitivity).max(axis=1) > 1e-13
    frequency[~moving] = ((value > upper) | (value < lower))[~moving]
    for level in np.unique(problem.levels).tolist():
        for rows in problem.blocks(np.flatnonzero(moving & (problem.levels == level))):
            outcomes = value[rows, None] + sensitivity[rows] @ problem.errors.T
            high[rows], low[rows] = problem.tail(level).mean(outcomes), -problem.tail(level).mean(-outcomes)
            highest[rows], lowest[rows] = outcomes.max(axis=1), outcomes.min(axis=1)
            frequency[rows] = (
                (outcomes > upper[rows, None]) | (outcomes < lower[rows, None])
            ) @ problem.weights
    excess = (
        np.maximum(top - problem.upper, problem.lower - bottom)
        for top, bottom in ((high, low), (highest, lowest))
    )
    return Assessment(frequency, high, low, *excess)
