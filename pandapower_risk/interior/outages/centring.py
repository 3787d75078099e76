"""The shares by an estimate from the interior, for where tail cuts close in slowly. This policy steers it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...arrays import Ints
from ...recourse.evaluation import Evaluation
from ...settings import Settings
from ...solve.joint_master import JointMaster, Shares
from ...wind.admission import Admission
from ...wind.duals import Duals
from ...wind.policy_margins import PolicyMargins
from .estimate import Estimate, fits
from .reading import Reading
from .scope import Scope


class Centring:
    FEW_SHARES, TAIL_ROUNDS = 40, 25
    """With up to this many shares, tail cuts are used for as long as they need no more rounds than this."""
    ALL_SHARES = 400
    """With up to this many, all units are admitted at once: a larger estimate is cheaper than a longer one."""
    FIRST_UPSET, UPSET_SHARE = 1e-2, 0.2
    """The *upset* is what the last plan cost beyond its estimate, and at most this share of the objective.
    The descent pauses for new recourse cuts once its error is this share of that."""
    LAST_PAUSE, LAST_SHARE = 2, 0.03
    """A pause within this many times tol is put off until this share of tol, where the bound can be proved."""
    CONCESSION = 0.1
    """The part of tol that is given up so that nearly tied outsiders count as proved."""
    PATIENCE = 10
    """So many rounds may fail to halve the gap. Tail cuts, which always end, then take a turn."""
    ATTEMPTS, SHARPER = 10, 10
    """A policy that is not feasible is sought again: with the limits that it broke, or else this much finer."""

    def __init__(self, master: JointMaster, settings: Settings) -> None:
        self._master, self._settings, wind, margins = master, settings, master.wind, master.margins
        # With one signal a margin has just two tails.
        self._possible = margins.is_cut_master and not wind.participation and len(wind.sources) > 1
        shares = wind.responsive.sum() * len(wind.sources)
        self.in_use = bool(self._possible and shares > self.FEW_SHARES)
        if self.in_use and shares <= self.ALL_SHARES and len(margins.outsiders):
            margins.admit(margins.outsiders)
        self._reading: Reading | None = None

    @cached_property
    def _scope(self) -> Scope:
        return Scope(self._master)

    def begin(self, alpha: float) -> None:
        self._alpha, self._last_share, self._reading = alpha, self.LAST_SHARE, None
        self._least_gap, self._idle = np.inf, 0

    @property
    def in_charge(self) -> bool:
        """Whether the last shares were an estimate's."""
        return self._reading is not None

    def observe_tails(self, rounds: int) -> None:
        self.in_use |= self._possible and rounds > self.TAIL_ROUNDS

    def sharpen(self) -> None:
        self._last_share /= self.SHARPER if self.in_charge else 1

    def shares(self, gap: float, tried: Evaluation | None) -> Shares | None:
        """None where tail cuts should take the turn: the estimate is too large, has stalled, or finds no policy."""
        last, self._reading = self._reading, None
        if not self.in_use or self._has_stalled(gap):
            return None
        master, scope = self._master, self._scope
        if last is None:
            self._estimate = Estimate(master.wind, self._settings.solver)
        near = tried.trial.margins if tried else master.after_outages.at_solution()
        assert isinstance(near, PolicyMargins)
        scope.tangents.add_cuts(near)
        size = max(abs(last.objective if last else master.lp.objective), master.wind.grid.least_cost)
        upset = tried.risk(self._alpha) - last.objective if last and tried else np.inf
        upset = min(max(upset, 0.0), self.FIRST_UPSET * size)
        pause, self._within_tol = self.UPSET_SHARE * upset, self._settings.tol * size
        provable = pause <= self.LAST_PAUSE * self._within_tol
        return self._descend(self._last_share * self._within_tol if provable else pause, upset, provable)

    def _descend(self, accuracy: float, upset: float, provable: bool) -> Shares | None:
        master, scope = self._master, self._scope
        for _ in range(self.ATTEMPTS):
            statement = scope.statement()
            if not fits(statement):
                self._possible = self.in_use = False
                return None
            reading = self._estimate.solve(statement, accuracy, upset, provable=provable)
            if reading.penalised and scope.widen():
                continue
            if reading.penalised or not reading.error < max(
                Estimate.FALLEN_SHORT * accuracy, self._within_tol
            ):
                return None
            margins = master.after_outages.of_policy(reading.policy.shares)
            broken_mw, grew = scope.watch_branches(reading.policy), scope.admit_units(reading)
            upset = scope.tangents.follow(margins, reading.cut_prices, accuracy)
            upset += broken_mw * master.wind.grid.price_scale
            if held := master.solve_held(margins):
                self._reading = reading
                scope.drop_idle_cuts(reading)
                return Shares(held, reading.objective - reading.error, provable=provable and not grew)
            accuracy /= 1 if broken_mw or upset > accuracy else self.SHARPER
        return None

    def _has_stalled(self, gap: float) -> bool:
        if gap == np.inf or gap < self._least_gap / 2 or self._idle > self.PATIENCE:
            self._least_gap, self._idle = gap, 0
        self._idle += 1
        return self._idle > self.PATIENCE

    def proved_bound(self) -> tuple[float, Duals, Ints]:
        """As `JointMaster.proved_bound`, from the last estimate's prices."""
        reading, wind = self._reading, self._master.wind
        assert reading is not None
        admission = Admission(wind, self.CONCESSION * self._settings.tol * abs(reading.objective))
        outsiders = np.setdiff1d(np.flatnonzero(wind.responsive), reading.working)
        unproved = admission.unproved(outsiders, reading.unit_prices, reading.duals.response_value)
        bound = reading.bound(np.setdiff1d(outsiders, unproved), admission)
        return bound, reading.final_duals(), np.intersect1d(unproved, self._master.margins.outsiders)
