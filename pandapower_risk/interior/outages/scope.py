"""Which branches, units and cuts an estimate takes in. Its time grows with the cube of their number."""

from __future__ import annotations

import numpy as np

from ...arrays import NO_INTS, Floats, Ints, largest
from ...solve.joint_master import JointMaster
from ...wind.problem import Policy
from .reading import Reading
from .rows import Statement
from .tangents import Tangents


class Scope:
    SCOUTING_ROUNDS = 10
    """A few rounds of tail cuts find most of the units that the nominal state needs."""
    BRANCHES_AT_ONCE, HEADROOM = 25, 0.01
    """A branch comes in once it has less than this share of its limit to spare."""
    UNITS_AT_ONCE, PRICE_NOISE = 15, 1e-6
    """In typical prices. A smaller gain is no reason for a unit to take shares."""
    NEAR_MARGIN = 0.05
    """In typical prices. A unit with no share rests on its limit until its price comes this near to its cost."""

    def __init__(self, master: JointMaster) -> None:
        self._master, self.tangents, grid = master, Tangents(master.after_outages), master.wind.grid
        self._branches = np.zeros((2, len(grid.branches.size)), dtype=bool)
        self._highest = -np.inf
        relaxed = master.solve_freely()
        for _ in range(self.SCOUTING_ROUNDS if len(master.margins.outsiders) else 0):
            master.tighten_nominal(relaxed.policy, relaxed.entering)
            relaxed = master.solve_freely()
            if not len(relaxed.entering):
                break
        self.watch_branches(relaxed.policy)
        self._resting = self._at_rest(master.unit_prices(), self.NEAR_MARGIN)

    def statement(self) -> Statement:
        self._resting[self._master.margins.working] = np.nan
        return Statement(self._master.after_outages, self.tangents, self._branches, self._resting.copy())

    def widen(self) -> bool:
        """For an estimate that is infeasible. False if it had every unit already."""
        rested, self._resting[:] = not np.isnan(self._resting).all(), np.nan
        return rested or self._master.working_set.widen(self._master.margins)

    def watch_branches(self, policy: Policy) -> float:
        """Hold the limits that are broken or nearly so. Returns the MW by which they are broken."""
        wind = self._master.wind
        excess = np.where(self._branches, -np.inf, wind.excess(policy)[:, len(policy.output) :])
        relative = np.nan_to_num(excess / wind.grid.branches.size, nan=-np.inf, neginf=-np.inf)
        self._branches.flat[largest(relative.ravel(), self.BRANCHES_AT_ONCE, -self.HEADROOM)] = True
        return float(excess[excess > wind.tolerance_mw].sum())

    def admit_units(self, reading: Reading) -> bool:
        """Let units move, or take shares. False if none would gain by it."""
        gaining = ~np.isnan(self._resting) & (self._resting != self._at_rest(reading.unit_prices, 0.0))
        self._resting[self._resting != self._at_rest(reading.unit_prices, self.NEAR_MARGIN)] = np.nan
        if len(entering := self._entering(reading)):
            self._master.margins.admit(entering)
        return bool(gaining.any() or len(entering))

    def _at_rest(self, prices: Floats, margin: float) -> Floats:
        """The limit to which each unit is driven by a price that far from its cost, or NaN."""
        grid = self._master.wind.grid
        units, margin = grid.units, margin * grid.price_scale
        low = prices < units.costs.slope(units.lower) - margin
        high = prices > units.costs.slope(units.upper, from_left=True) + margin
        return np.where(low | (units.lower == units.upper), units.lower, np.where(high, units.upper, np.nan))

    def _entering(self, reading: Reading) -> Ints:
        master, outsiders = self._master, self._master.margins.outsiders
        if not len(outsiders):
            return NO_INTS
        noise = self.PRICE_NOISE * master.wind.grid.price_scale
        return master.working_set.admission.promising(
            outsiders, reading.unit_prices, reading.duals.response_value, self.UNITS_AT_ONCE, noise
        )

    def drop_idle_cuts(self, reading: Reading) -> None:
        """Only while the estimate rises, since dropping could otherwise cycle."""
        least = reading.objective - reading.error
        self.tangents.drop_idle(reading.cuts, reading.cut_prices, dropping=least > self._highest)
        self._highest = max(self._highest, least)
