"""The search for a day whose commitment is given. It is an LP, whose duals are the prices."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace

import numpy as np

from ..arrays import Floats
from ..model.commitment import Commitment
from ..model.dispatch import Dispatch
from ..model.horizon import Day
from ..model.joint_statement import Forms
from ..model.margins.inflation import InflatedMargins, InflatedOutageMargins
from ..model.security.part import MarginColumns, Security
from ..model.security.step_part import StepSecurity
from ..model.statement import state_schedule
from ..model.storage import Cycle
from ..recourse.evaluation import Evaluator
from ..recourse.states import ContingencyStates, Trial
from ..reference.extensive import Extensive
from ..reference.extensive_margins import ExtensiveMargins
from ..reference.extensive_outage_margins import ExtensiveOutageMargins
from ..settings import Settings
from .loop import EXACT, Search
from .period import Method
from .plan import DayPlan, DayPrices, Decisions, unknown_prices
from .policies import Damping
from .step import SecureStep

_CUTS = Forms(InflatedMargins, InflatedOutageMargins, StepSecurity)
_EXTENSIVE = Forms(ExtensiveMargins, ExtensiveOutageMargins, Extensive)


class _LeanSecurity(Security):
    """Where no unit is committable and there are no margins, few units ever need columns for their reach."""

    # The cuts of all steps share one LP, whose time grows with their entries.
    rows_share = 0.25

    def __init__(
        self, dispatch: Dispatch, states: ContingencyStates, margins: MarginColumns | None = None
    ) -> None:
        super().__init__(dispatch, states, margins)
        self.bend_cuts = True


def _forms(day: Day, method: Method) -> Forms:
    if method.name == "extensive":
        return _EXTENSIVE
    lean = not (day.fleet.committable.any() or any(step.wind for step in day.steps))
    return replace(_CUTS, security=_LeanSecurity) if lean else _CUTS


class NoSchedule(Exception):
    """The master is infeasible. The caller finds out why."""


class NeedsDirections(Exception):
    """A store would charge and discharge at once, so its direction is a decision."""


@dataclass(frozen=True)
class Proposal:
    trials: list[Trial]
    reserve: Floats
    cycle: Cycle


class DispatchSearch(Search):
    polishing_rounds = 6
    CUT_PATIENCE = 5
    """A cut that stays slack for this many rounds is dropped."""

    def __init__(
        self, day: Day, decisions: Decisions, method: Method, settings: Settings, recourse: Settings
    ) -> None:
        """`recourse` has the back end for the outages' own LPs."""
        super().__init__(settings, day.least_cost)
        self.day, self.decisions, self._committed = day, decisions, day.committed(decisions.on)
        self._forms = _forms(day, method)
        self.evaluators = [
            method.evaluator(step.problem, recourse) for step in recourse.solver.in_time(self._committed)
        ]
        self.parts = state_schedule(day, settings.solver, self._state_step, decisions.on)
        self.model, self.steps = self.parts.model, self.parts.steps
        self._switching = float(np.sum(day.switching_costs(decisions.on)))
        self.directed = np.zeros(self.parts.storage.charge.shape, dtype=bool)
        self.incumbent: DayPlan | None = None
        self._damping, self._sharp = Damping(), False
        self._ends_exactly = not any(step.grid.units.costs.curved or step.wind for step in day.steps)

    def _state_step(self, commitment: Commitment, at: int) -> SecureStep:
        evaluator: Evaluator = self.evaluators[at]
        return SecureStep.stated(commitment.model, evaluator, self.day.alpha, self._forms, self.tol)

    @property
    def objective(self) -> float:
        """The last solution's, for the whole day."""
        return self.day.hours * self.model.lp.objective + self._switching

    def solve_lp(self) -> bool:
        storage = self.parts.storage
        while self.model.solve():
            wasting = storage.wasting(storage.solution())
            if not wasting.any():
                return True
            if self.decisions.charging is None:
                raise NeedsDirections
            storage.direct(wasting, self.decisions.charging)
            self.directed |= wasting
        return False

    def solve_for_dispatch(self) -> bool:
        """Solve, and note the solution as the next proposal."""
        solved = self.solve_lp()
        if solved:
            self.proposal = self._read()
        return solved

    def _read(self) -> Proposal:
        trials = [step.proposal() for step in self.steps]
        return Proposal(trials, self.parts.reserve.solution(), self.parts.storage.solution())

    @contextmanager
    def choosing_dispatch_alone(self, plan: DayPlan) -> Iterator[None]:
        """Within this block, any other decision stays as it is in the plan."""
        yield

    def solve_master(self) -> None:
        if not self.solve_for_dispatch():
            raise NoSchedule
        self.model.prune(self.CUT_PATIENCE)
        self.lower = self.master_bound = self.objective

    def try_plan(self) -> float:
        gap, share, proposal = self.gap(self.upper, self.master_bound), self._damping.step(), self.proposal
        self._tried: DayPlan | None = None
        if gap > EXACT or not self._ends_exactly:
            if self.incumbent is not None and share < 1 and gap > self.tol and not self._sharp:
                proposal = self._between(self.incumbent, proposal, share)
            self._tried = self.evaluate(proposal, 0.0 if self._sharp else gap)
            cost = self._tried.cost
            # With curved costs, a later plan goes better with the prices than an equally good earlier one.
            if np.isfinite(cost) and cost < self.upper + (not self._ends_exactly) * EXACT * abs(cost):
                self.incumbent, self.upper = self._tried, cost
            self._damping.observe(improved=self.incumbent is None or self.incumbent is self._tried)
        return self.gap(self.upper, self.master_bound)

    def _between(self, best: DayPlan, proposal: Proposal, share: float) -> Proposal:
        """A mix of two schedules is one too, unless it mixes a lossy store's two directions."""
        cycle = Cycle(
            *(old + share * (new - old) for old, new in zip(astuple(best.cycle), astuple(proposal.cycle)))
        )
        if self.parts.storage.wasting(cycle).any():
            return proposal
        trials = [
            step.between(evaluation.trial, trial, share)
            for step, evaluation, trial in zip(self.steps, best.evaluations, proposal.trials)
        ]
        return Proposal(trials, best.reserve + share * (proposal.reserve - best.reserve), cycle)

    def evaluate(self, proposal: Proposal, gap: float) -> DayPlan:
        day, steps = self.day, self._committed
        trials = self.settings.solver.in_time(proposal.trials)
        evaluations = [step.evaluate(trial, gap) for step, trial in zip(self.steps, trials)]
        return DayPlan(
            day, self.decisions.on, steps, self.evaluators, evaluations, proposal.reserve, proposal.cycle,
            unknown_prices(day, steps),
        )  # fmt: skip

    def learn(self, plan: DayPlan) -> bool:
        return sum(step.security.learn(found) for step, found in zip(self.steps, plan.evaluations)) > 0

    def _note_prices(self) -> None:
        parts = self.parts
        self._prices = DayPrices(
            [step.prices() for step in self.steps], parts.reserve.prices(), parts.storage.prices()
        )

    def prove(self) -> bool:
        self._note_prices()
        return self._is_proved()

    def _is_proved(self) -> bool:
        finest = all(step.dispatch.width == step.dispatch.finest_width for step in self.steps)
        return self.gap(self.upper, self.lower) <= self.tol and (finest or not self.polishes)

    def _set_tangents(self, gap: float) -> None:
        size = self.objective / self.day.hours / len(self.steps)
        for step in self.steps:
            step.precision.set_tangents(step.dispatch, gap, size)

    def cut(self) -> bool:
        self._set_tangents(self.gap(self.upper, self.master_bound))
        learnt = self._tried is not None and self.learn(self._tried)
        self._sharp &= not learnt
        return learnt

    def sharpen(self) -> bool:
        """The next trial is the master's own solution, at full precision."""
        self._set_tangents(0.0)
        self._sharp, was_sharp = True, self._sharp
        return not was_sharp

    def priced(self, plan: DayPlan) -> DayPlan:
        """For a search that has ended with its proof."""
        return replace(plan, prices=self._prices)
