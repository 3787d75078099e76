"""Columns for how far each unit can move after an outage: the lesser of its ramp and its room.

A cut in the outputs alone must pick one of the two for each unit, and it takes very many to cover all the picks.
A cut in these columns covers them at once.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...lp.model import Term
from ...recourse.problem import Problem
from ...recourse.states import Trial
from ..switches import Switches


class UnitMargins(Protocol):
    """The units' margins after some outages, which take from their room. Arrays have a row for each way."""

    held: Bools
    """The units that have them."""
    may_pass_room: bool
    """Whether they can force a unit to move."""

    def columns(self, ways: Ints, units: Ints) -> tuple[Ints, Floats]:
        """For each margin a column, and the MW of margin that one of that column stands for."""

    def watch(self, rows: Ints, columns: Ints) -> None:
        """Each of these rows rests on its column."""

    def at(self, trial: Trial) -> Floats: ...


class Reach:
    """Arrays have a row for the way up, and one for the way down. A column is added when a cut first needs it."""

    def __init__(
        self, problem: Problem, output: Ints, switches: Switches, margins: UnitMargins | None = None
    ) -> None:
        self._units, self._output, self._switches, self.margins = (
            problem.grid.units,
            output,
            switches,
            margins,
        )
        self._ramp = np.minimum(problem.ramp, self._units.upper - self._units.lower)
        self._columns = np.full((2, len(output)), -1)

    def at(self, output: Floats, on: Floats, margins: Floats | float = 0.0) -> Floats:
        room = np.array([self._units.upper * on - output, output - self._units.lower * on])
        return np.minimum(self._ramp * on, room - margins)

    def term(self, slopes: Floats) -> Term:
        """`slopes` has such an array for each new row."""
        used = slopes.any(axis=0)
        self._add(*np.nonzero(used & (self._columns < 0)))
        return self._columns[used], slopes[:, used]

    def _add(self, ways: Ints, units: Ints) -> None:
        if not len(units):
            return
        switches, ramp, ends = (
            self._switches,
            self._ramp[units],
            np.array([self._units.upper, self._units.lower]),
        )
        lp, sign, decided = switches.lp, 1.0 - 2 * ways, switches.decided[units]
        least = -ramp * bool(self.margins and self.margins.may_pass_room)
        columns = self._columns[ways, units] = lp.add_columns(len(units), least, ramp)
        on, constant = switches.each_while_on(units, sign * ends[ways, units])
        room = [on, (self._output[units, None], -sign[:, None]), (columns[:, None], -1.0)]
        if self.margins is None:
            lp.add_rows(len(units), room, -constant)
        else:
            held, (taken, per_mw) = self.margins.held[units], np.zeros((2, len(units)))
            taken = taken.astype(np.int64)
            taken[held], per_mw[held] = self.margins.columns(ways[held], units[held])
            rows = lp.add_rows(len(units), [*room, (taken[:, None], -per_mw[:, None])], -constant)
            self.margins.watch(rows[held], taken[held])
        on, _ = switches.each_while_on(units[decided], -ramp[decided])
        lp.add_rows(int(decided.sum()), [(columns[decided, None], 1.0), on], upper=0.0)
