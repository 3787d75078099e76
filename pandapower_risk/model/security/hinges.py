"""What a cut knows of a cost with one kink, such as bids about a set point.

Within its ramp of the kink a unit can be brought back there, so its term in a cut is flat, and a tangent would let the
master move it any distance for free. Beyond that the term rises. A *hinge* is a column for the MW beyond.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...recourse.problem import Problem
from ..dispatch import Dispatch

_WAYS = np.array([[1.0], [-1.0]])


class Hinges:
    """Arrays have a row for the way above the kink, and one for the way below. A hinge is made once a trial uses it."""

    def __init__(self, dispatch: Dispatch, problem: Problem) -> None:
        units, self._dispatch = problem.grid.units, dispatch
        costs = units.costs
        kink, jump = np.zeros((2, len(units)))
        if costs.kinks.shape[1] == 1:
            kink, jump = costs.kinks[:, 0], costs.jumps[:, 0]
        kinked = (jump > 0) & (units.lower < kink) & (kink < units.upper) & ~units.auxiliary
        self._kink: Floats = np.where(kinked, kink, 0.0)
        self._slopes = costs.linear, costs.linear + jump
        self._start = np.where(
            kinked & (problem.recourse == "priced"), _WAYS * self._kink + problem.ramp, np.inf
        )
        self._columns = np.full(self._start.shape, -1)
        self._seen = np.zeros(self._start.shape, dtype=bool)

    def of_cuts(
        self, prices: Floats, ends: Floats, usual: Bools, output: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """The columns, each cut's slopes in them, and what these add to it at an output.

        Arrays are by cut and unit, and `ends` has those of the windows, the upper first. A unit whose window lies
        beyond the kink has that slope in its tangent already.
        """
        beyond = np.array([ends[1] > self._kink, ends[0] < self._kink])
        self._seen |= (beyond & usual).any(axis=1) & (self._start < np.inf)
        within = ~beyond & usual
        ways, units = np.nonzero(self._seen & within.any(axis=1))
        if (new := self._columns[ways, units] < 0).any():
            lp, at = self._dispatch.lp, (ways[new], units[new])
            self._columns[at] = lp.add_columns(len(at[0]))
            terms = [(self._columns[at][:, None], 1.0), (self._dispatch.output[at[1], None], -_WAYS[at[0]])]
            lp.add_rows(len(at[0]), terms, -self._start[at])
        below, above = (slope[units] for slope in self._slopes)
        price = np.clip(prices[:, units], below, above)
        slopes = np.where(ways == 0, above - price, price - below) * within[ways, :, units].T
        return (
            self._columns[ways, units],
            slopes,
            slopes @ np.maximum(_WAYS * output - self._start, 0.0)[ways, units],
        )
