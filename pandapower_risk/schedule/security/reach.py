"""Columns for how far each unit can move after an outage: the lesser of its ramp and its room.

A cut in the outputs alone must pick one of the two for each unit, and it takes very many to cover all the picks.
A cut in these columns covers them at once.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...lp.model import Term
from ...rsced.problem import Problem
from .switches import Switches


class Reach:
    """Arrays have a row for the way up, and one for the way down. A column is added when a cut first needs it."""

    def __init__(self, problem: Problem, output: Ints, switches: Switches) -> None:
        self._problem, self._output, self._switches = problem, output, switches
        self._columns = np.full((2, len(output)), -1)

    def at(self, output: Floats, on: Floats) -> Floats:
        units = self._problem.grid.units
        ramp = np.minimum(self._problem.ramp, units.upper - units.lower) * on
        return np.minimum(ramp, [units.upper * on - output, output - units.lower * on])

    def term(self, slopes: Floats) -> Term:
        """`slopes` has such an array for each new row."""
        used = slopes.any(axis=0)
        self._add(*np.nonzero(used & (self._columns < 0)))
        return self._columns[used], slopes[:, used]

    def _add(self, ways: Ints, units: Ints) -> None:
        if not len(units):
            return
        switches, ranges, ramp = self._switches, self._problem.grid.units, self._problem.ramp[units]
        lp, sign, decided = switches.lp, 1.0 - 2 * ways, switches.decided[units]
        columns = self._columns[ways, units] = lp.add_columns(len(units), upper=ramp)
        on, constant = switches.each_while_on(
            units, -sign * np.array([ranges.upper, ranges.lower])[ways, units]
        )
        lp.add_rows(
            len(units),
            [(columns[:, None], 1.0), (self._output[units, None], sign[:, None]), on],
            upper=-constant,
        )
        on, _ = switches.each_while_on(units[decided], -ramp[decided])
        lp.add_rows(int(decided.sum()), [(columns[decided, None], 1.0), on], upper=0.0)
