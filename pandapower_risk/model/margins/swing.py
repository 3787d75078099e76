"""Two errors along one line, at which every limit must hold: a relaxation of the margins.

A margin is at least its limit's deviation at the mean error of any tail. The swing is the mean of the worse tail of
the total error, and its rebound is the furthest such mean in the opposite direction. A unit's deviations at the two are
in proportion, so one number stands for all its shares.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...lp.model import Lp, Solver
from ...wind.problem import WindProblem

# Any mix of tails gives a true rebound, and these many come within a few percent of the furthest.
_MOST_TAILS = 30
_NEAR_ENOUGH = 0.01


@dataclass(frozen=True)
class Swing:
    errors: Floats
    """Of each source."""
    rebound: float
    """The other error is minus this times the first."""
    level: float
    """Only limits at this level or above need to hold at them."""

    @classmethod
    def of(cls, wind: WindProblem, solver: Solver) -> Swing | None:
        """At the lowest level of any unit. None where that asks nothing of them."""
        level = (
            float(wind.levels[: len(wind.responsive)][wind.responsive].min(initial=1.0))
            * wind.responsive.any()
        )
        means = wind.tail_means(np.outer([-1.0, 1.0], np.ones(len(wind.sources))), np.full(2, level))
        errors = means[np.abs(means.sum(axis=1)).argmax()]
        if abs(errors.sum()) <= wind.tolerance_mw:
            return None
        return cls(errors, _furthest_along(wind, level, -errors, solver), level)


def _furthest_along(wind: WindProblem, level: float, direction: Floats, solver: Solver) -> float:
    """The largest multiple of a direction that is a mix of tails' means and of zero, by column generation."""
    size = float(np.abs(direction).max())
    lp = Lp(solver, 1.0)
    multiple = lp.add_columns(1, cost=-1.0)
    rows = lp.add_rows(len(direction), [(multiple, -direction[:, None] / size)], 0.0, 0.0)
    rows = np.append(rows, lp.add_rows(1, [], upper=1.0))
    toward, reached = direction, 0.0
    for _ in range(_MOST_TAILS):
        mean = wind.tail_means(toward[None], np.array([level]))[0]
        if toward @ mean <= (1 + _NEAR_ENOUGH) * reached * (toward @ direction):
            break
        lp.add_columns(1, entries=(rows, np.append(mean / size, 1.0)))
        lp.solve()
        toward, reached = lp.duals[:-1], float(lp.x[multiple[0]])
    return reached
