"""Reserve by risk: a unit's recourse and margins must stay within what is bought of it ahead.

What is bought takes the place of the unit's range after an outage. Each end of that range is a column, so a recourse
cut is linear in it. Arrays have a row for upward reserve and one for downward, and -1 where there is no column.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Bools, Floats, Ints, clip
from ...lp.model import Term
from ...recourse.problem import Problem
from ...recourse.samples import SampleProblem
from ...recourse.states import INTACT, Trial
from ..dispatch import Dispatch
from ..margins.columns import MarginColumns
from ..parts import Part
from ..rows import add_columns, add_rows, values_of

_SIGNS = np.array([[1.0], [-1.0]])


class BoughtReserve(Part):
    """`amounts` are the MW bought. `ends` are the highest output that they allow, and minus the lowest."""

    def __init__(self, dispatch: Dispatch, problem: Problem) -> None:
        super().__init__(dispatch.model)
        lp, units, switches = self.lp, problem.grid.units, dispatch.switches
        self._dispatch, self._prices, self._priced = dispatch, units.reserve_prices, units.sells_reserve
        self._limits = np.array([units.upper, -units.lower])
        self._margins: MarginColumns | None = None
        self._covered = np.zeros(len(units), dtype=bool)
        ramp, moves = problem.ramp, self._priced & (problem.recourse != "none" and bool(problem.outages))
        if problem.samples is not None:
            longer = SampleProblem.of(problem).ramp
            longer[problem.samples.farms] = 0.0
            ramp, moves = np.maximum(ramp, longer) if moves.any() else longer, self._priced
        ramp, decided = np.minimum(ramp, units.upper - units.lower), moves & switches.decided
        widest = np.where(switches.decided, np.maximum(self._limits, 0.0), self._limits)
        self._most = np.where(moves, ramp, np.nan)
        self.amounts = add_columns(lp, self._priced, 0.0, ramp, self._prices)
        self.ends = add_columns(lp, moves, -widest[::-1], widest)
        output, on = (np.tile(columns, (2, 1)) for columns in (dispatch.output, switches.columns))
        self._end_rows = add_rows(
            lp, moves, [(self.ends, 1.0), (output, -_SIGNS), (self.amounts, -1.0)], 0.0, 0.0
        )
        add_rows(lp, decided, [(self.ends, 1.0), (on, -self._limits / lp.unit)], upper=0.0)
        self._ramp_rows = add_rows(lp, decided, [(self.amounts, 1.0), (on, -ramp / lp.unit)], upper=0.0)

    @property
    def cost_term(self) -> Term:
        return self.amounts[self._priced], self._prices[self._priced]

    def within(self, ramp: Floats) -> Bools:
        """Where no more can be bought than a ramp reaches, so that the ramp itself never binds."""
        return self._most <= ramp

    def rest_on(self, margins: MarginColumns | None) -> None:
        """From now on it covers these margins too. They are not limited by the ramp."""
        self._margins, self._covered = margins, np.zeros_like(self._covered)
        if margins is not None and self._priced.any():
            follows = self._priced & margins.wind.responsive
            self._most[follows] = np.nan
            self.lp.set_bounds(self.amounts[follows], 0.0, np.inf)
            # No cut gains from a nearer end, and the interior-point estimate takes only inequalities.
            self.lp.set_row_bounds(self._end_rows[self._end_rows >= 0], -np.inf, 0.0)
            self.lp.set_row_bounds(self._ramp_rows[follows & (self._ramp_rows >= 0)], -np.inf, np.inf)
            self.tighten()

    def tighten(self) -> bool:
        """Cover the margins in the intact grid of the units that have been given shares."""
        if self._margins is None or not self._priced.any():
            return False
        new = self._priced & self._margins.holders(INTACT) & ~self._covered
        if not new.any():
            return False
        self._covered |= new.any(axis=0)
        sides, units = np.nonzero(new)
        self._margins.cover(self.amounts[new], sides, units)
        return True

    def solution(self) -> Floats:
        return values_of(self.amounts, self.lp.x)

    def at(self, trial: Trial) -> Trial:
        """The trial with the last solution's reserve for recourse, and with any more that its margins call for."""
        if not self._priced.any():
            return trial
        least = 0.0 if trial.margins is None else np.maximum(trial.margins.of_units, 0.0)
        room = np.maximum(self._limits * self._dispatch.switches.solution() - _SIGNS * trial.output, 0.0)
        amounts = self.solution() * (self.ends >= 0)
        amounts[amounts < 1e-4 * self._dispatch.grid.tolerance_mw] = 0.0
        amounts = clip(np.maximum(amounts, least), 0.0, room)
        cost = float(amounts[self._priced] @ self._prices[self._priced])
        return replace(trial, reserve=np.where(self._priced, amounts, np.inf), reserve_cost=cost)

    def end_term(self, sides: Ints, units: Ints) -> Term:
        """For rows that are each about one end: minus its column, if it has one."""
        columns = self.ends[sides, units, None]
        return np.maximum(columns, 0), -1.0 * (columns >= 0)
