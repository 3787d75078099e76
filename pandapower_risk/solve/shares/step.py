"""One step's shares. Few units take any at the optimum, so the master has a working set, and proves the rest idle."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...model.dispatch import Dispatch
from ...model.margins.after_outages import OutageMargins
from ...recourse.states import Trial
from ...wind.admission import Admission
from ...wind.policy_margins import margins_of, policy_of


class StepShares:
    UNITS_AT_ONCE = 8
    """Each brings a column for every signal, and changes the prices by which the next ones are judged."""
    FIRST_RANGE = 6
    """The first units' ranges add up to this many standard deviations of the errors, which is as a rule enough."""
    TIE_BREAK, LARGEST_TOL = 1 / 20, 1e-6
    """A trace of a cost steers the master to a small policy among equals: this share of tol, or of the second."""
    COST_SHARE = 0.05
    """The cuts of a curved cost may miss it by this share of tol."""

    def __init__(self, after_outages: OutageMargins, forecast: Dispatch, tol: float) -> None:
        """`forecast` is the solved economic dispatch. Its marginal units come first."""
        self.after_outages, self.margins, self.wind = after_outages, after_outages.margins, after_outages.wind
        wind, grid, units = self.wind, self.wind.grid, self.wind.grid.units
        self.forecast, self._admission = forecast.solution(), Admission(wind)
        price = grid.node_to_unit @ forecast.prices().nodal(grid)
        loss = np.maximum(
            units.costs.slope(units.lower) - price, price - units.costs.slope(units.upper, from_left=True)
        )
        self._order = np.argsort(np.maximum(loss, 0), kind="stable")
        fuel = abs(units.costs.total(self.forecast))
        self._accuracy = self.COST_SHARE * tol * max(fuel, grid.least_cost)
        self._size = max(fuel, grid.price_scale * grid.power_scale) / wind.signal_mw.sum()
        self._tie_break = self.TIE_BREAK * min(tol, self.LARGEST_TOL)
        self.set_tie_break(True)

    def set_tie_break(self, on: bool) -> None:
        """It is taken off for every proof. Among equal CVaRs of the cost, it also picks the least nominal cost."""
        self.margins.price_size(on * self._tie_break * self._size)
        if self.wind.alpha:
            self.margins.dispatch.minimise_fuel(1 + on * self._tie_break)

    def tie_break_cost(self) -> float:
        """What the tie-break adds to the last solution's objective."""
        margins = self.margins
        return (
            margins.size_cost
            + bool(self.wind.alpha) * self._tie_break * margins.lp.x[margins.dispatch.fuel.column]
        )

    def weaken_tie_break(self) -> bool:
        """False once it is far too weak for any LP to notice."""
        self._tie_break /= 10
        self.set_tie_break(True)
        return bool(self._tie_break * self._size > 1e-19 * self.wind.grid.price_scale)

    def next_units(self) -> Ints:
        """The first working set, or one three times as large."""
        wind, count = self.wind, len(self.margins.working)
        waiting = self._order[np.isin(self._order, self.margins.outsiders)]
        ranges = np.cumsum((wind.upper - wind.lower)[waiting])
        enough = max(np.searchsorted(ranges, self.FIRST_RANGE * wind.signal_mw.sum()) + 1, self.UNITS_AT_ONCE)
        return waiting if wind.curved_objective else waiting[: 2 * count or enough]

    def widen(self) -> bool:
        """False if every unit is in the working set already."""
        self.margins.admit(units := self.next_units())
        return bool(len(units))

    def _unit_prices(self) -> Floats:
        dispatch = self.margins.dispatch
        return dispatch.fuel.offered_prices(dispatch.solution())

    def entering(self) -> Ints:
        """The outsiders that could lower the last solution's objective by more than the tie-break distorts it."""
        outsiders, scale = self.margins.outsiders, self.wind.grid.price_scale
        if not len(outsiders):
            return outsiders
        noise = self._tie_break * (30 * self._size + 2 * bool(self.wind.alpha) * scale)
        value = self.after_outages.duals().response_value
        return self._admission.promising(outsiders, self._unit_prices(), value, self.UNITS_AT_ONCE, noise)

    def separate(self, free: Trial) -> tuple[int, bool]:
        """Cut off the last solution where it understates a margin or the cost.

        Returns how many cuts that takes, and whether the solution keeps every limit even so.
        """
        wind, policy = self.wind, policy_of(free)
        added, excess = self.after_outages.separate(margins_of(free)), wind.excess(policy)
        is_plan = not added and excess.max() <= wind.tolerance_mw
        added += self.margins.separate(policy, excess)
        if wind.curved_objective:
            added += self.margins.refine_costs(policy, self._accuracy)
        return added, bool(is_plan)

    def outsiders_gain(self) -> tuple[float, Ints]:
        """What they could gain on a master with no tie-break, and those that stand most in the way of a proof."""
        outsiders, value, admission = (
            self.margins.outsiders,
            self.after_outages.duals().response_value,
            self._admission,
        )
        unproved = admission.unproved(outsiders, self._unit_prices(), value, self.margins.cost_tail())
        gain = admission.conceded(outsiders).sum()
        if len(unproved):
            gain += admission.largest_gain(value)[unproved].sum()
        return float(gain), unproved[: 4 * self.UNITS_AT_ONCE]
