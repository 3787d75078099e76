"""The same search where there are forecast errors. Tail cuts bound the cost, and held shares give plans."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property

import numpy as np

from ...errors import InfeasibleError, NotConvergedError
from ...joint.search import policy_of
from ...loop.search import EXACT
from ...wind.problem import Policy
from ..commitment import Commitment
from ..plan import DayPlan
from .dispatch import DispatchSearch, NoSchedule
from .step import SecureStep, WindStep


class WindDispatchSearch(DispatchSearch):
    CUT_PATIENCE = 12
    """Counted in rounds of tails, of which a cut sees many."""
    STEP = 0.4
    """Shares are held this far from the best ones toward the master's, which keeps them from zigzagging."""
    TAILS_SHARE, WIDEST_GAP = 0.2, 1e-2
    """The share of the gap, taken to be at most the second, that the tails may hide when recourse is next solved."""
    MOST_TAIL_ROUNDS, HOPELESS = 30, 2000
    """After the first, new recourse cuts tell more than finer tails. After the second, no policy will be found."""

    _centre: list[Policy] | None = None
    _growing = False

    def _state_step(self, commitment: Commitment, at: int) -> SecureStep:
        wind = self._committed[at].wind
        if wind is None:
            return super()._state_step(commitment, at)
        try:
            return WindStep(
                commitment.model, self.evaluators[at], wind, self.day.alpha, self._forms, self.settings
            )
        except InfeasibleError:
            raise NoSchedule from None

    @cached_property
    def _windy(self) -> list[WindStep]:
        return [step for step in self.steps if isinstance(step, WindStep)]

    def solve_master(self) -> None:
        best, self._growing = np.inf, False
        for count in range(self.HOPELESS):
            points, objective, admitted, exact = self._solve_freely()
            if exact:
                self._centre, self.proposal, self._growing = points, self._read(), False
                return
            self._growing = True
            held = [old.toward(new, self.STEP) for old, new in zip(self._centre or points, points)]
            with self._holding(held):
                if self._solve_held() and self.objective < best:
                    best, self._centre, self.proposal = self.objective, held, self._read()
            allowed = self.TAILS_SHARE * min(self.gap(self.upper, objective), self.WIDEST_GAP)
            if np.isfinite(best) and (
                count >= self.MOST_TAIL_ROUNDS
                or (not admitted and self.gap(best, objective) <= max(allowed, EXACT))
            ):
                return
        raise NotConvergedError(
            "The risk levels leave no room to spare at working precision. Lower beta or gamma slightly."
        )

    def _solve_freely(self) -> tuple[list[Policy], float, bool, bool]:
        """The master's policies and objective, whether units were then admitted, and whether nothing was amiss."""
        while not self.solve_lp():
            if not sum(step.working_set.widen(step.margins) for step in self._windy):
                raise NoSchedule
        self.model.prune(self.CUT_PATIENCE)
        objective, points = self.objective, [step.margins.policy() for step in self._windy]
        entering = [(step, units) for step in self._windy if len(units := step.promising())]
        bias = sum(step.bias.cost(step.wind, point) for step, point in zip(self._windy, points))
        self.master_bound = -np.inf if entering else objective - self.day.hours * bias
        added = sum(step.separate() for step in self._windy)
        for step, units in entering:
            step.margins.admit(units)
        return points, objective, bool(entering), not (added or entering)

    @contextmanager
    def _holding(self, policies: list[Policy]) -> Iterator[None]:
        with ExitStack() as stack:
            for step, policy in zip(self._windy, policies):
                stack.enter_context(step.holding(policy))
            yield

    def _solve_held(self) -> bool:
        while self.solve_lp():
            if not sum(step.separate() for step in self._windy):
                return True
        return False

    def solve_for_dispatch(self) -> bool:
        solved = self._solve_held()
        if solved:
            self.proposal = self._read()
        return solved

    @contextmanager
    def choosing_dispatch_alone(self, plan: DayPlan) -> Iterator[None]:
        trials = [found.trial for found in plan.evaluations if found.trial.margins is not None]
        with self._holding([policy_of(trial) for trial in trials]):
            yield

    def try_plan(self) -> float:
        gap = super().try_plan()
        # A plan that may be kept at any moment needs its bound at hand.
        if self.settings.keep and gap > self.tol and np.isfinite(self.master_bound):
            self._bound()
        return gap

    def _bound(self) -> bool:
        """The master without bias, less what the outsiders could gain. True if some had to be admitted."""
        for step in self._windy:
            step.margins.price_size(0.0)
        if not self.solve_lp():
            raise NoSchedule
        objective = self.objective
        self._note_prices()
        gains, admitted = zip(*(step.outsiders_gain() for step in self._windy))
        self.lower = max(self.lower, objective - self.day.hours * sum(gains))
        self._growing |= any(admitted)
        for step in self._windy:
            step.margins.price_size(step.bias.on_size)
        return any(admitted)

    def prove(self) -> bool:
        if self._bound():
            return False
        if not (proved := self._is_proved()):
            for step in self._windy:
                step.bias = step.bias.weaker()
                step.margins.price_size(step.bias.on_size)
        return proved

    def cut(self) -> bool:
        return super().cut() or self._growing

    def sharpen(self) -> bool:
        return super().sharpen() or not all(step.bias.spent(step.wind) for step in self._windy)
