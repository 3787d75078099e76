"""The search over outages, alternated with a search for the shares.

With the shares held, every margin is a constant and the study is plain R-SCED. Each plan comes from there.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..loop.search import EXACT, Settings
from ..rsced.evaluation import Evaluation, Evaluator
from ..rsced.methods.search import Optimum, SecuritySearch
from ..rsced.recourse.states import Trial
from ..rsced.security import Security
from ..wind.methods.shares import shares_by_range
from ..wind.problem import Policy
from .centre.centring import Centring
from .master import Held, JointMaster, Shares
from .outage_margins import OutageMargins
from .policy_margins import PolicyMargins
from .tails import shares_by_tails


class JointSearch(SecuritySearch):
    WIDEST_GAP = 1e-3
    """The gap is taken to be at most this, so that the first recourse is spent on a fair policy."""
    TAILS_SHARE, ESTIMATE_SHARE = 0.2, 0.03
    """The share of the gap that tail cuts, and that an estimate, may leave when recourse is next solved."""
    HELD_SHARE = 0.1
    """An estimate is dear, so its shares stay held while recourse cuts could close more than this of the gap."""
    SCOUTING_ROUNDS = 10
    """Before the first estimate, rough policies find most of the units, branches and recourse cuts that it needs."""

    def __init__(
        self, security: Security, after_outages: OutageMargins, evaluator: Evaluator, settings: Settings
    ):
        super().__init__(security, evaluator, settings)
        self.ends_exactly = self._exact = False
        self._master, self._of_policy = JointMaster(after_outages, settings), after_outages.of_policy
        self._centring = Centring(self._master, settings.solver)
        self._near: PolicyMargins | None = None

    def minimise(self, alpha: float, known: Evaluation | None = None) -> Optimum:
        self.master_bound = -np.inf
        optimum = super().minimise(alpha, known)
        # Shares move with alpha almost continuously, and a frontier would chase every gain below tol.
        if known is not None and self.gap(known.risk(alpha), optimum.lower_bound) <= self.tol:
            return replace(optimum, evaluation=known)
        return optimum

    def solve_master(self) -> None:
        shares = self._by_estimate() if self._centring.in_use else None
        if shares is None:
            shares, rounds = shares_by_tails(self._master, self._near, self._tails_suffice)
            self._centring.observe_tails(rounds)
        self._held, self._near, self.master_bound, self._exact = (
            shares.held,
            shares.held.margins,
            shares.bound,
            shares.exact,
        )

    def _working_gap(self, bound: float) -> float:
        return min(self.gap(self.upper, bound), self.WIDEST_GAP)

    def _tails_suffice(self, held: float, bound: float) -> bool:
        return self.gap(held, bound) <= max(self.TAILS_SHARE * self._working_gap(bound), EXACT)

    def _by_estimate(self) -> Shares | None:
        gap, self.polishing_rounds = self._working_gap(self.master_bound), 0
        held = None if self._near is None or self._sharp else self._master.solve_held(self._near)
        if held and self.gap(self.upper, held.objective) > max(self.HELD_SHARE * gap, self.tol / 2):
            return Shares(held, self.master_bound)
        if self._centring.has_stalled(self.gap(self.upper, self.master_bound)):
            return None
        self._near = self._near or self._scout()
        accuracy = (
            self.ESTIMATE_SHARE * max(gap, self.tol) * max(abs(self.security.lp.objective), self.least_size)
        )
        return self._centring.shares(self._near, self.security.alpha, accuracy)

    def _scout(self) -> PolicyMargins:
        """The master's own early shares are wild, so the recourse is solved with those in proportion to range."""
        master, before = self._master, -np.inf
        even = self._of_policy(shares_by_range(master.wind))
        margins, relaxed = even.on_branches_alone(), master.solve_freely()
        for _ in range(self.SCOUTING_ROUNDS):
            master.tighten_nominal(relaxed.policy, relaxed.entering)
            relaxed = master.solve_freely()
            if not len(relaxed.entering):
                break
        for _ in range(self.SCOUTING_ROUNDS):
            self.security.learn(self.evaluate(Trial.at(self.problem, relaxed.policy.output, margins), 1.0))
            master.tighten_nominal(relaxed.policy, relaxed.entering)
            if not len(relaxed.entering) and self.gap(relaxed.objective, before) < self.WIDEST_GAP:
                break
            before, relaxed = relaxed.objective, master.solve_roughly(margins)
        return even

    def proposal(self) -> Trial:
        return Trial.at(self.problem, self._held.output, self._held.margins)

    def between(self, best: Trial, proposal: Trial, step: float) -> Trial:
        policy = policy_of(best).toward(policy_of(proposal), step)
        if best.margins is proposal.margins:
            return Trial.at(self.problem, policy.output, best.margins)
        # An estimate needs no damping.
        return (
            proposal
            if self._centring.in_use
            else Trial.at(self.problem, policy.output, self._of_policy(policy.shares))
        )

    def same(self, first: Trial, second: Trial) -> bool:
        return first.margins is second.margins and super().same(first, second)

    def try_plan(self) -> float:
        gap = super().try_plan()
        # A plan that may be kept at any moment needs its bound at hand.
        if (
            self.settings.keep
            and self.tol < gap
            and (self.lower == -np.inf or self.gap(self.master_bound, self.lower) > gap)
        ):
            self._raise_bound()
        return gap

    def prove(self) -> bool:
        admitted = self._raise_bound()
        proved = not admitted and super().prove()
        if not (admitted or proved):
            self._master.weaken_bias()
            self.master_bound = min(self.master_bound, self.lower)
        return proved

    def _raise_bound(self) -> bool:
        """True if units had to be admitted."""
        self._centring.complete_cuts()
        bound, self.duals, admitted = self._master.proved_bound()
        self.lower = max(self.lower, bound)
        if admitted:
            self.master_bound, self._exact = -np.inf, False
        return admitted

    def cut(self) -> bool:
        return super().cut() or not self._exact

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
