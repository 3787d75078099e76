"""The search over outages, on a master that is itself a wind study.

Recourse is dear and tails are cheap. So each round first refines the tails, until what they still hide is a
small part of the gap. Its plan comes from holding the shares, which makes every margin exact at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..arrays import Floats, Ints
from ..dispatch.diagnosis import economic_dispatch
from ..errors import NotConvergedError
from ..loop.search import EXACT, Settings
from ..rsced.evaluation import Evaluator
from ..rsced.methods.search import NoSecureDispatch, SecuritySearch
from ..rsced.recourse.states import Trial
from ..rsced.security import Security
from ..wind.methods.bias import Bias
from ..wind.methods.working_set import WorkingSet
from ..wind.problem import Policy
from .outage_margins import OutageMargins
from .policy_margins import PolicyMargins


class JointSearch(SecuritySearch):
    CUT_PATIENCE = 12
    """Counted in rounds of tails, of which a cut sees many."""
    STEP = 0.4
    """Shares are held this far from the best ones toward the master's, which keeps them from zigzagging."""
    TAILS_SHARE = 0.2
    """The share of the gap that the tails may hide when recourse is next solved."""
    WIDEST_GAP = 1e-2
    """The gap is taken to be at most this, so that the first recourse is spent on a fair policy."""
    MOST_TAIL_ROUNDS = 30
    """After this many, new recourse cuts tell more than finer tails."""
    HOPELESS = 2000
    """This many with no feasible policy at all means that the limits leave next to no room."""

    def __init__(
        self, security: Security, after_outages: OutageMargins, evaluator: Evaluator, settings: Settings
    ):
        super().__init__(security, evaluator, settings)
        self.after_outages, self._margins, self._wind = (
            after_outages,
            after_outages.margins,
            after_outages.wind,
        )
        self.ends_exactly = False
        grid = self._wind.grid
        forecast = economic_dispatch(grid, settings.solver)
        self._working_set = WorkingSet(self._wind, forecast)
        self._bias = Bias.within(
            self.tol, self._wind, max(abs(forecast.lp.objective), grid.price_scale * grid.power_scale)
        )
        self._margins.price_size(self._bias.on_size)
        self._working_set.open(self._margins)
        self._centre: Policy | None = None
        self._held: PolicyMargins | None = None
        self._growing = False

    def solve_master(self) -> None:
        best, self._growing = np.inf, False
        for count in range(self.HOPELESS):
            point, objective, entering = self._solve_freely()
            if not self._refine(point, entering):
                self._centre, self._proposal, self._growing = point, self._trial(point), False
                return
            self._growing = True
            self._held = self.after_outages.of_policy((self._centre or point).toward(point, self.STEP).shares)
            with self._margins.holding(self._held.shares):
                if self._solve_held() and self.security.lp.objective < best:
                    best, self._centre = (
                        self.security.lp.objective,
                        Policy(self._margins.dispatch.solution(), self._held.shares),
                    )
                    self._proposal = Trial.at(self.problem, self._centre.output, self._held)
            allowed = self.TAILS_SHARE * min(self.gap(self.upper, objective), self.WIDEST_GAP)
            if np.isfinite(best) and (
                count >= self.MOST_TAIL_ROUNDS
                or (not len(entering) and self.gap(best, objective) <= max(allowed, EXACT))
            ):
                return
        raise NotConvergedError(
            "The risk levels leave no room to spare at working precision. Lower beta or gamma slightly."
        )

    def _solve_freely(self) -> tuple[Policy, float, Ints]:
        """The master's policy and objective, and the outsiders that could lower it."""
        model, margins = self.security.model, self._margins
        while not model.solve():
            if not self._working_set.widen(margins):
                raise NoSecureDispatch
        model.prune(self.CUT_PATIENCE)
        point, noise = margins.policy(), self._bias.noise(self._wind)
        entering = self._working_set.promising(
            margins, self.after_outages.duals(), self._unit_prices(), noise
        )
        self.master_bound = (
            -np.inf if len(entering) else model.lp.objective - self._bias.cost(self._wind, point)
        )
        return point, model.lp.objective, entering

    def _unit_prices(self) -> Floats:
        dispatch = self._margins.dispatch
        return dispatch.fuel.offered_prices(dispatch.solution())

    def _refine(self, point: Policy, entering: Ints) -> bool:
        added = self._separate(point, self.after_outages.of_policy(point.shares))
        if len(entering):
            self._margins.admit(entering)
        return bool(added or len(entering))

    def _separate(self, point: Policy, margins: PolicyMargins) -> int:
        return self.after_outages.separate(margins) + self._margins.separate(
            point, self._wind.excess(point), point
        )

    def _solve_held(self) -> bool:
        assert self._held is not None
        while self.security.model.solve():
            if not self._separate(Policy(self._margins.dispatch.solution(), self._held.shares), self._held):
                return True
        return False

    def _trial(self, policy: Policy) -> Trial:
        return Trial.at(self.problem, policy.output, self.after_outages.of_policy(policy.shares))

    def proposal(self) -> Trial:
        return self._proposal

    def between(self, best: Trial, proposal: Trial, step: float) -> Trial:
        return self._trial(policy_of(best).toward(policy_of(proposal), step))

    def same(self, first: Trial, second: Trial) -> bool:
        return super().same(first, second) and np.array_equal(
            policy_of(first).shares, policy_of(second).shares
        )

    def try_plan(self) -> float:
        gap = super().try_plan()
        # A plan that may be kept at any moment needs its bound at hand.
        if self.settings.keep and gap > self.tol:
            self._bound()
        return gap

    def prove(self) -> bool:
        admitted = self._bound()
        proved = not admitted and super().prove()
        if not (admitted or proved):
            self._bias = self._bias.weaker()
            self._margins.price_size(self._bias.on_size)
        return proved

    def _bound(self) -> bool:
        """The master without bias, less what the outsiders could gain. True if any were admitted."""
        margins, lp = self._margins, self.security.lp
        margins.price_size(0.0)
        if not self.security.model.solve():
            raise NoSecureDispatch
        objective, self.duals = lp.objective, self.after_outages.duals()
        gain, admitted = self._working_set.prove(margins, self.duals, self._unit_prices())
        self.lower = max(self.lower, objective - gain)
        self._growing |= admitted
        margins.price_size(self._bias.on_size)
        return admitted

    def cut(self) -> bool:
        return super().cut() or self._growing

    def sharpen(self) -> bool:
        return super().sharpen() or not self._bias.spent(self._wind)

    @contextmanager
    def choosing_dispatch_alone(self, trial: Trial) -> Iterator[None]:
        self._held = self.after_outages.of_policy(policy_of(trial).shares)
        with self._margins.holding(self._held.shares):
            yield

    def solve_for_dispatch(self) -> bool:
        solved = self._solve_held()
        self._proposal = Trial.at(self.problem, self._margins.dispatch.solution(), self._held)
        return solved


def policy_of(trial: Trial) -> Policy:
    assert trial.margins is not None
    return Policy(trial.output, trial.margins.shares)
