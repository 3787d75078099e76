"""The search over outages, alternated with a search for the shares.

With the shares held, every margin is a constant and the study is plain R-SCED. Each plan comes from there.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..arrays import Ints
from ..model.margins.after_outages import OutageMargins
from ..model.security.part import Security
from ..recourse.evaluation import Evaluation, Evaluator
from ..recourse.states import Trial
from ..settings import Settings
from ..wind.policy_margins import PolicyMargins
from ..wind.problem import Policy
from .estimated_shares import EstimatedShares
from .joint_master import Held, JointMaster, Shares
from .loop import EXACT
from .security_search import Optimum, SecuritySearch
from .tails import shares_by_tails


class JointSearch(SecuritySearch):
    WIDEST_GAP = 1e-3
    """The gap is taken to be at most this, so that the first recourse is spent on a fair policy."""
    TAILS_SHARE = 0.2
    """The share of the gap that tail cuts may leave when recourse is next solved."""

    def __init__(
        self, security: Security, after_outages: OutageMargins, evaluator: Evaluator, settings: Settings
    ):
        super().__init__(security, evaluator, settings)
        self.ends_exactly, self.polishing_rounds = False, 0
        self._master, self._of_policy = JointMaster(after_outages, settings), after_outages.of_policy
        self._estimated = EstimatedShares(self._master, settings)
        self._shares: Shares | None = None
        """The last that were found."""
        self._held: Held
        """The proposal: the best outputs for those shares, or for the shares of the plan being finished."""

    def minimise(self, alpha: float, known: Evaluation | None = None) -> Optimum:
        self.master_bound, self._tried = -np.inf, None
        self._estimated.begin(alpha)
        optimum = super().minimise(alpha, known)
        # Shares move with alpha almost continuously, and a frontier would chase every gain below tol.
        if known is not None and self.gap(known.risk(alpha), optimum.lower_bound) <= self.tol:
            return replace(optimum, evaluation=known)
        return optimum

    def solve_master(self) -> None:
        shares = self._estimated.shares(self.gap(self.upper, self.master_bound), self._tried)
        if shares is None:
            near = self._held.margins if self._shares else None
            shares, rounds = shares_by_tails(self._master, near, self._tails_suffice)
            self._estimated.observe_tails(rounds)
        self.polishing_rounds = SecuritySearch.polishing_rounds * (not self._estimated.in_use)
        self._shares, self._held, self.master_bound = shares, shares.held, shares.bound

    def _tails_suffice(self, held: float, bound: float) -> bool:
        gap = min(self.gap(self.upper, bound), self.WIDEST_GAP)
        return self.gap(held, bound) <= max(self.TAILS_SHARE * gap, EXACT)

    def proposal(self) -> Trial:
        return Trial.at(self.problem, self._held.output, self._held.margins)

    def between(self, best: Trial, proposal: Trial, step: float) -> Trial:
        policy = policy_of(best).toward(policy_of(proposal), step)
        if best.margins is proposal.margins:
            return Trial.at(self.problem, policy.output, best.margins)
        # An estimate needs no damping.
        return (
            proposal
            if self._estimated.in_use
            else Trial.at(self.problem, policy.output, self._of_policy(policy.shares))
        )

    def same(self, first: Trial, second: Trial) -> bool:
        return first.margins is second.margins and super().same(first, second)

    def try_plan(self) -> float:
        assert self._shares is not None
        gap = super().try_plan()
        # A plan that may be kept at any moment needs its bound at hand.
        if self.settings.keep and (self.lower == -np.inf or self.gap(self.master_bound, self.lower) > gap):
            self._raise_bound()
        return gap if self._shares.provable else max(gap, 2 * self.tol)

    def prove(self) -> bool:
        wanted = self._raise_bound()
        if len(wanted):
            self._master.margins.admit(wanted)
        elif self.gap(self.upper, self.lower) <= self.tol and (self._estimated.in_charge or super().prove()):
            return True
        else:
            self._master.weaken_bias()
            self._estimated.sharpen()
        self.master_bound = -np.inf if len(wanted) else min(self.master_bound, self.lower)
        self._shares = self._shares and replace(self._shares, exact=self._shares.exact and not len(wanted))
        return False

    def _raise_bound(self) -> Ints:
        """Returns the outsiders that stand in the way of a better one."""
        source = self._estimated if self._estimated.in_charge else self._master
        bound, self.duals, wanted = source.proved_bound()
        self.lower = max(self.lower, bound)
        return wanted

    def cut(self) -> bool:
        return super().cut() or not (self._shares and self._shares.exact)

    def sharpen(self) -> bool:
        return super().sharpen() or not self._master.bias.spent(self._master.wind)

    @contextmanager
    def choosing_dispatch_alone(self, trial: Trial) -> Iterator[None]:
        assert isinstance(trial.margins, PolicyMargins)
        self._held = Held(trial.output, trial.margins, np.inf)
        with self._master.holding(trial.margins):
            yield

    def solve_for_dispatch(self) -> bool:
        held = self._master.solve_while_held(self._held.margins)
        self._held = held or self._held
        return held is not None


def policy_of(trial: Trial) -> Policy:
    assert trial.margins is not None
    return Policy(trial.output, trial.margins.shares)
