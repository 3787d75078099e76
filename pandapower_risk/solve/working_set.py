"""Few units take shares at the optimum, so the master holds a working set, and the rest must be proved idle."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints
from ..model.dispatch import Dispatch
from ..model.margins.nominal import Margins
from ..wind.admission import Admission, admit_in_time
from ..wind.duals import Duals
from ..wind.problem import WindProblem


class WorkingSet:
    UNITS_AT_ONCE = 8
    """Each brings a column for every signal, and changes the prices by which the next ones are judged."""
    FIRST_RANGE = 6
    """The first units' ranges add up to this many standard deviations of the errors, which is as a rule enough."""

    def __init__(self, problem: WindProblem, forecast: Dispatch) -> None:
        """`forecast` is the solved economic dispatch. Its marginal units come first."""
        grid, units = problem.grid, problem.grid.units
        self._problem, self.admission = problem, Admission(problem)
        price = grid.node_to_unit @ forecast.prices().nodal(grid)
        margin = np.maximum(
            units.costs.slope(units.lower) - price, price - units.costs.slope(units.upper, from_left=True)
        )
        self._order = np.argsort(np.maximum(margin, 0), kind="stable")

    def _waiting(self, margins: Margins) -> Ints:
        return self._order[np.isin(self._order, margins.outsiders)]

    def first(self, margins: Margins) -> Ints:
        problem, waiting = self._problem, self._waiting(margins)
        ranges = np.cumsum((problem.upper - problem.lower)[waiting])
        enough = max(
            np.searchsorted(ranges, self.FIRST_RANGE * problem.signal_mw.sum()) + 1, self.UNITS_AT_ONCE
        )
        return waiting if problem.curved_objective else waiting[:enough]

    def open(self, margins: Margins) -> None:
        admit_in_time(margins, self.first(margins))

    def widen(self, margins: Margins) -> bool:
        """For an infeasible master. False if every unit is in it already."""
        waiting = self._waiting(margins)
        admit_in_time(margins, waiting[: 2 * len(margins.working)])
        return bool(len(waiting))

    def promising(self, margins: Margins, duals: Duals, price: Floats, noise: float) -> Ints:
        return self.admission.promising(
            margins.outsiders, price, duals.response_value, self.UNITS_AT_ONCE, noise
        )

    def gain(self, margins: Margins, duals: Duals, price: Floats) -> tuple[float, Ints]:
        """What outsiders could gain on an unbiased master, and those that stand most in the way of a proof."""
        outsiders, value = margins.outsiders, duals.response_value
        unproved = self.admission.unproved(outsiders, price, value, margins.cost_tail())
        gain = self.admission.conceded(outsiders).sum()
        if len(unproved):
            gain += self.admission.largest_gain(value)[unproved].sum()
        return float(gain), unproved[: 4 * self.UNITS_AT_ONCE]

    def prove(self, margins: Margins, duals: Duals, price: Floats) -> tuple[float, bool]:
        """The same gain, and whether any were admitted."""
        gain, wanted = self.gain(margins, duals, price)
        if len(wanted):
            margins.admit(wanted)
        return gain, bool(len(wanted))
