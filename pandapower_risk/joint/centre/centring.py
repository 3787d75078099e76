"""The shares by estimates from the interior, for where tail cuts close in slowly."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...arrays import NO_INTS, Floats, Ints, largest
from ...lp.model import Solver
from ..master import JointMaster, Shares
from ..policy_margins import PolicyMargins
from .estimate import Estimate


class Centring:
    FEW_SHARES, TAIL_ROUNDS = 40, 25
    """With up to this many shares, tail cuts are used for as long as they need no more rounds than this."""
    ALL_SHARES = 400
    """With up to this many, all units are admitted at once: a larger estimate is cheaper than another."""
    LEAST_EXACT, MOST_EXACT, LINEAR_STAKES = 50, 200, 10
    """So many margins after outages are exact: enough that the rest could cost this many times the accuracy."""
    PATIENCE = 5
    """So many estimates may fail to halve the gap."""
    ATTEMPTS, SHARPER = 5, 100
    """A policy that is not feasible is sought again: with the branches that it broke, or else this much finer."""

    def __init__(self, master: JointMaster, solver: Solver) -> None:
        self._master, self._solver, wind, margins = master, solver, master.wind, master.margins
        # With one signal a margin has just two tails.
        self._possible = margins.is_cut_master and not wind.participation and len(wind.sources) > 1
        shares = wind.responsive.sum() * len(wind.sources)
        self.in_use = bool(self._possible and shares > self.FEW_SHARES)
        if self.in_use and shares <= self.ALL_SHARES and len(margins.outsiders):
            margins.admit(margins.outsiders)
        self._dearest, self._widest = defaultdict[int, float](float), defaultdict[int, float](float)
        self._least_gap, self._idle, self._admitting = np.inf, 0, len(margins.outsiders) > 0
        self._uncut: tuple[Ints, PolicyMargins] | None = None

    def observe_tails(self, rounds: int) -> None:
        self.in_use |= self._possible and rounds > self.TAIL_ROUNDS

    def has_stalled(self, gap: float) -> bool:
        """Call it before each estimate. Tail cuts, which always end, then take the next turn."""
        if gap == np.inf or gap < self._least_gap / 2 or self._idle > self.PATIENCE:
            self._least_gap, self._idle = gap, 0
        self._idle += 1
        return self._idle > self.PATIENCE

    def shares(self, near: PolicyMargins, alpha: float, accuracy: float) -> Shares | None:
        """None where the estimate is too large, or gives no feasible policy."""
        master, lp, after_outages = self._master, self._master.lp, self._master.after_outages
        for _ in range(self.ATTEMPTS):
            if (len(lp.x), len(lp.duals)) != (len(lp.cost), len(lp.row_lower)):
                master.solve_roughly(near)
            exact, linear = self._choose(near, alpha, accuracy)
            estimate, branches = Estimate(after_outages, exact, linear, near), len(master.margins.branches)
            if not estimate.fits:
                self._possible = self.in_use = False
                return None
            policy, bound = estimate.solve(accuracy, self._solver)
            self._uncut, near = (linear, near), after_outages.of_policy(policy.shares)
            entering = master.solve_roughly(near, exact).entering if self._admitting else NO_INTS
            # Once no unit enters, any that a later estimate would want is left for the proof to find.
            self._admitting = len(entering) > 0
            master.tighten_nominal(policy, entering)
            if held := master.solve_held(near):
                return Shares(held, -np.inf if len(entering) else bound)
            accuracy /= 1 if len(master.margins.branches) > branches or len(entering) else self.SHARPER
        return None

    def complete_cuts(self) -> None:
        """Add those of the last estimate's linear margins, which are many and matter to a proof alone."""
        if self._uncut is not None:
            after_outages, (columns, near), self._uncut = self._master.after_outages, self._uncut, None
            after_outages.add_cuts(columns, after_outages.measure(columns, near)[1])

    def _choose(self, near: PolicyMargins, alpha: float, accuracy: float) -> tuple[Ints, Ints]:
        """The exact margins after outages, and the linear ones."""
        after_outages, working = self._master.after_outages, self._master.margins.working.tolist()
        columns, stakes = self._stakes(near, alpha)
        stakes *= [len(after_outages.margin_of[column].limits) == 1 for column in columns.tolist()]
        order = largest(stakes, self.MOST_EXACT)
        enough = np.searchsorted(np.cumsum(stakes[order]), stakes.sum() - self.LINEAR_STAKES * accuracy) + 1
        # A unit's nominal margin is in the estimate anyway.
        exact = np.isin(columns, [after_outages.of_unit(unit, side) for unit in working for side in (0, 1)])
        exact[order[: max(enough, self.LEAST_EXACT)]] = True
        return columns[exact], columns[~exact]

    def _stakes(self, near: PolicyMargins, alpha: float) -> tuple[Ints, Floats]:
        """What each margin could cost: its widest so far, at its dearest or with its outage in the tail.

        Its present cost would mislead, since a good policy is good for hedging the dearest margins.
        """
        after_outages = self._master.after_outages
        columns, prices = after_outages.prices()
        for column, price, value in zip(columns.tolist(), prices, after_outages.measure(columns, near)[0]):
            self._dearest[column] = max(
                self._dearest[column], price, after_outages.steepest[column] / (1 - alpha)
            )
            self._widest[column] = max(self._widest[column], value)
        return columns, np.array(
            [self._dearest[column] * self._widest[column] for column in columns.tolist()]
        )
