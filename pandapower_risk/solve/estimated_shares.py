"""The shares of a study with outages by an interior-point estimate, which pauses for each round of recourse cuts."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Ints
from ..interior.estimate import Estimate
from ..interior.estimator import Estimator
from ..interior.tangents import Tangents
from ..recourse.evaluation import Evaluation
from ..settings import Settings
from ..wind.duals import Duals
from ..wind.policy_margins import PolicyMargins
from .joint_master import JointMaster, Shares


class EstimatedShares:
    FEW_SHARES, TAIL_ROUNDS = 40, 25
    """With up to this many shares, tail cuts are used for as long as they need no more rounds than this."""
    ALL_SHARES = 400
    """With up to this many, all units are admitted at once: a larger estimate is cheaper than a longer one."""
    SCOUTING_ROUNDS = 10
    """A few rounds of tail cuts find most of the units that the nominal state needs."""
    MOST_CHANGE, PAUSE = 1e-2, 0.2
    """New cuts are worth what the last plan cost beyond its estimate, and at most this share of the objective.
    The descent pauses for the next ones once its error is this share of that."""
    LAST_PAUSE, LAST_SHARE = 2, 0.03
    """A pause within this many times tol is put off until this share of tol, where the bound can be proved."""
    PATIENCE = 10
    """So many rounds may fail to halve the gap. Tail cuts, which always end, then take a turn."""
    ATTEMPTS, SHARPER = 10, 10
    """A policy that is not feasible is sought again: with the limits that it broke, or else this much finer."""
    FALLEN_SHORT = 100
    """A descent that ends this many times above the error wanted has failed."""

    def __init__(self, master: JointMaster, settings: Settings) -> None:
        self._master, self._settings, wind, margins = master, settings, master.wind, master.margins
        # With one signal a margin has just two tails.
        self._possible = margins.is_cut_master and not wind.participation and len(wind.sources) > 1
        self._possible &= bool(wind.levels.any())
        shares = wind.responsive.sum() * len(wind.sources)
        self.in_use = bool(self._possible and shares > self.FEW_SHARES)
        if self.in_use and shares <= self.ALL_SHARES and len(margins.outsiders):
            margins.admit(margins.outsiders)
        self._found: Estimate | None = None

    @cached_property
    def _tangents(self) -> Tangents:
        return Tangents(self._master.after_outages)

    @cached_property
    def _estimator(self) -> Estimator:
        master = self._master
        relaxed = master.solve_freely()
        for _ in range(self.SCOUTING_ROUNDS if len(master.margins.outsiders) else 0):
            master.tighten_nominal(relaxed.policy, relaxed.entering)
            relaxed = master.solve_freely()
            if not len(relaxed.entering):
                break
        return Estimator(master.wind, relaxed.policy.output, self._settings, self._tangents)

    def begin(self, alpha: float) -> None:
        self._alpha, self._last_share, self._found = alpha, self.LAST_SHARE, None
        self._least_gap, self._idle = np.inf, 0

    @property
    def in_charge(self) -> bool:
        """Whether the last shares were an estimate's."""
        return self._found is not None

    def observe_tails(self, rounds: int) -> None:
        self.in_use |= self._possible and rounds > self.TAIL_ROUNDS

    def sharpen(self) -> None:
        self._last_share /= self.SHARPER if self.in_charge else 1

    def shares(self, gap: float, tried: Evaluation | None) -> Shares | None:
        """None where tail cuts should take the turn: the estimate is too large, has stalled, or finds no policy."""
        last, self._found = self._found, None
        if not self.in_use or self._has_stalled(gap):
            return None
        master, estimator, tangents, tol = self._master, self._estimator, self._tangents, self._settings.tol
        near = tried.trial.margins if tried else master.after_outages.at_solution()
        assert isinstance(near, PolicyMargins)
        tangents.add_cuts(near)
        size = max(abs(last.objective if last else master.lp.objective), master.wind.grid.least_cost)
        change = np.inf
        if last and tried:
            change = min(max(tried.risk(self._alpha) - last.objective, 0.0), self.MOST_CHANGE * size)
        pause = self.PAUSE * min(change / size, self.MOST_CHANGE)
        provable = pause <= self.LAST_PAUSE * tol
        due = self._last_share * tol if provable else pause
        for _ in range(self.ATTEMPTS):
            found, _ = next(estimator.estimates(master.margins.working, size, due, change), (None, False))
            if found is None:
                self._possible = self.in_use = False
                break
            if found.infeasible or not found.error < max(self.FALLEN_SHORT * due, tol) * size:
                if not (estimator.resumed or (found.infeasible and master.working_set.widen(master.margins))):
                    break
                change = np.inf
                continue
            margins, (units, grew) = (
                master.after_outages.of_policy(found.policy.shares),
                estimator.widen(found),
            )
            if len(units):
                master.margins.admit(units)
            assert found.outages is not None
            change = tangents.follow(margins, found.outages.cut_prices, due * size)
            if held := master.solve_held(margins):
                self._found = found
                tangents.drop_idle(
                    list(found.outages.rows.cuts), found.outages.cut_prices, found.objective - found.error
                )
                return Shares(held, found.objective - found.error, provable=provable and not len(units))
            if grew:
                change = np.inf
            elif change <= due * size:
                due /= self.SHARPER
        return None

    def _has_stalled(self, gap: float) -> bool:
        if gap == np.inf or gap < self._least_gap / 2 or self._idle > self.PATIENCE:
            self._least_gap, self._idle = gap, 0
        self._idle += 1
        return self._idle > self.PATIENCE

    def proved_bound(self) -> tuple[float, Duals, Ints]:
        """As `JointMaster.proved_bound`, from the last estimate's prices."""
        assert self._found is not None
        bound, unproved = self._estimator.prove(self._found)
        return bound, self._found.final_duals(), np.intersect1d(unproved, self._master.margins.outsiders)
