"""The same search where there are forecast errors. Inflated errors give the plans, and the true ones the bound."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property

import numpy as np

from ..errors import InfeasibleError, NotConvergedError
from ..model.commitment import Commitment
from .joint_search import policy_of
from .plan import DayPlan
from .search import DispatchSearch, NoSchedule
from .step import SecureStep, WindStep


class WindDispatchSearch(DispatchSearch):
    polishing_rounds = 0
    CUT_PATIENCE = 12
    """Counted in rounds of tails, of which a cut sees many."""
    FIRST_INFLATION, LEAST_INFLATION = 0.1, 1e-7
    """Below the second there is none."""
    INFLATION_SHARE = 0.5
    """The share of tol that the inflation may cost at the end."""
    MOST_OUTAGE_ROUNDS, HOPELESS = 3, 2000
    """A policy that meets the nominal limits waits so many rounds for its margins after outages. After the second
    number of rounds, none will be found."""
    INFEASIBLE_FACTOR, STALLED_FACTOR, COSTLY_FACTORS = 0.25, 0.1, (0.01, 0.5)
    """The inflation shrinks by these where it leaves no plan, where the cuts run out, and where it costs too much.
    Each shrinking calls for more tails, so it goes in steps."""
    DIRECT_INFLATION = 4.0
    """The first inflation of a direct search, in multiples of tol."""

    _growing = False

    @cached_property
    def _is_direct(self) -> bool:
        """With one signal few tails make a margin exact, so a rough search does best at the master's own solutions."""
        return not self.polishes and all(len(step.wind.signal_mw) == 1 for step in self._windy)

    @cached_property
    def _inflation(self) -> float:
        return min(self.DIRECT_INFLATION * self.tol if self._is_direct else np.inf, self.FIRST_INFLATION)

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

    def _inflate(self, share: float) -> None:
        for step in self._windy:
            step.inflate(share)

    def _deflate(self, factor: float) -> None:
        self._inflation *= factor * (self._inflation * factor >= self.LEAST_INFLATION)

    def solve_master(self) -> None:
        self._growing, waited = False, 0
        for _ in range(self.HOPELESS):
            self._solve_inflated()
            self.model.prune(self.CUT_PATIENCE)
            self.proposal, self.master_bound = self._read(), self.objective
            entering = [(step, units) for step in self._windy if len(units := step.promising())]
            nominal, after_outages = np.sum([step.separate() for step in self._windy], axis=0)
            for step, units in entering:
                step.margins.admit(units)
            self._growing = bool(after_outages or entering)
            waited += not nominal
            if not nominal and (not self._growing or waited > self.MOST_OUTAGE_ROUNDS):
                return
        raise NotConvergedError(
            "The risk levels leave no room to spare at working precision. Lower beta or gamma slightly."
        )

    def _solve_inflated(self) -> None:
        self._inflate(self._inflation)
        while not self.solve_lp():
            if not sum(step.working_set.widen(step.margins) for step in self._windy):
                self._inflate(0.0)
                if not self._inflation or not self.solve_lp():
                    raise NoSchedule
                self._deflate(self.INFEASIBLE_FACTOR)
                self._inflate(self._inflation)

    def try_plan(self) -> float:
        self._sharp |= self._is_direct
        gap = super().try_plan()
        # A plan that may be kept at any moment needs its bound at hand.
        self._bounds_next = self.settings.keep and np.isfinite(self.upper) and self.lower == -np.inf
        return gap

    def _bound(self) -> bool:
        """The master without inflation or bias, less what the outsiders could gain. True if some were admitted."""
        self._inflate(0.0)
        for step in self._windy:
            step.margins.price_size(0.0)
        if not self.solve_lp():
            raise NoSchedule
        objective = self._true_bound = self.objective
        self._note_prices()
        gains, admitted = zip(*(step.outsiders_gain() for step in self._windy))
        self.lower = max(self.lower, objective - self.day.hours * sum(gains))
        for step in self._windy:
            step.margins.price_size(step.bias.on_size)
        return any(admitted)

    def prove(self) -> bool:
        # The proof moves the solution, so the plan's cuts come first.
        self._growing |= super().cut()
        self._tried = None
        admitted = self._bound()
        self._growing |= admitted
        if not admitted and self._is_proved():
            return True
        cost, allowed = self.gap(self.master_bound, self._true_bound), self.INFLATION_SHARE * self.tol
        if cost > allowed and self._inflation:
            self._deflate(float(np.clip(allowed / cost, *self.COSTLY_FACTORS)))
            self._growing = True
        if not admitted:
            for step in self._windy:
                step.bias = step.bias.weaker()
                step.margins.price_size(step.bias.on_size)
        return False

    def cut(self) -> bool:
        learnt = super().cut()
        if self._bounds_next:
            self._bound()
        return learnt or self._growing

    def sharpen(self) -> bool:
        inflated = self._inflation > 0
        self._deflate(self.STALLED_FACTOR)
        return super().sharpen() or inflated or not all(step.bias.spent(step.wind) for step in self._windy)

    @contextmanager
    def choosing_dispatch_alone(self, plan: DayPlan) -> Iterator[None]:
        trials = [found.trial for found in plan.evaluations if found.trial.margins is not None]
        self._inflate(0.0)
        with ExitStack() as stack:
            for step, trial in zip(self._windy, trials):
                stack.enter_context(step.holding(policy_of(trial)))
            yield

    def solve_for_dispatch(self) -> bool:
        while self.solve_lp():
            if not np.sum([step.separate() for step in self._windy]):
                self.proposal = self._read()
                return True
        return False
