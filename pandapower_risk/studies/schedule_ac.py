"""`ac=True` for one window of a schedule.

Searching over commitments is slow, so it is done twice: roughly on the DC model, and to `tol` once the correction
has settled. In between and after that the commitment is held, for as long as it stays feasible.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..correction.corrector import Corrector
from ..correction.loop import Corrected, settle
from ..correction.period import Outcome, Period
from ..lp.model import TimeIsUp
from ..results.schedule import StepSource
from ..rsced.plan import make_plan
from ..schedule.methods.commitment import CommitmentSearch
from ..schedule.methods.dispatch import NoSchedule
from ..schedule.methods.engines import Engines
from ..schedule.methods.solve import DaySolution, dispatch_day, has_decisions
from ..schedule.plan import DayPlan, Decisions, unknown_prices
from ..schedule.problem import Day

_ROUGH_GAP = 0.03
# Where a plan may be kept, a search leaves this share of the time to the correction.
_TIME_TO_SETTLE = 0.4

Search = Callable[[Day, Engines], DaySolution]
"""It raises with the cause where there is no schedule."""


def corrected_day(
    day: Day, sources: Sequence[StepSource], engines: Engines, search: Search
) -> Corrected[DaySolution]:
    correctors = []
    for step, source in zip(day.steps, sources):
        assert source.physics.model is not None
        period, optional = Period(step.grid, step.problem, step.wind), step.own(day.fleet.committable, False)
        correctors.append(
            Corrector(source.physics.model, period, f"In step {step.label}: ", optional.astype(bool))
        )
    rounds = _Rounds(day, engines, search)
    corrected = settle(correctors, rounds.solve, engines.settings, rounds.reconsider)
    solution, plan = corrected.result, corrected.result.plan
    if corrected.unsettled:
        plan = replace(plan, prices=unknown_prices(plan.day, plan.steps))
    return replace(
        corrected, result=replace(solution, plan=plan, stopped=corrected.stopped or rounds.stopped)
    )


class _Rounds:
    def __init__(self, day: Day, engines: Engines, search: Search) -> None:
        self._day, self._engines, self._search = day, engines, search
        self._rough = has_decisions(day) and engines.settings.tol < _ROUGH_GAP
        self._held: Decisions | None = None
        self._due, self._unproved = True, 0.0
        self.stopped: str | None = None
        """What ended the last search over commitments early."""

    def reconsider(self) -> bool:
        """The correction has settled. True if the commitment is still to be searched to `tol`."""
        self._due, self._rough = self._rough, False
        return self._due

    def solve(self, periods: list[Period]) -> tuple[DaySolution, list[Outcome]]:
        steps = []
        for step, period in zip(self._day.steps, periods):
            assert period.security is not None
            steps.append(replace(step, problem=period.security, wind=period.wind))
        day = replace(self._day, steps=tuple(steps))
        solution = self._commit(day) if has_decisions(day) else self._search(day, self._engines)
        return solution, [_outcome(solution.plan, at, solution.stopped) for at in range(len(steps))]

    def _commit(self, day: Day) -> DaySolution:
        if not self._due:
            with contextlib.suppress(NoSchedule):
                return self._dispatch(day)
        fallback, self._due = self._held if self._due else None, True
        try:
            solution = self._search(day, self._engines_to_search())
        except TimeIsUp:
            if fallback is None or not self._engines.settings.keep:
                raise
            self._due, self.stopped = False, "time_limit"
            return self._commit(day)
        plan, self._due, self.stopped = solution.plan, False, solution.stopped
        self._held = Decisions(plan.on, plan.cycle.charge > plan.cycle.discharge)
        self._unproved = plan.cost - solution.lower_bound
        return self._dispatch(day) if solution.stopped in ("time_limit", "max_iterations") else solution

    def _engines_to_search(self) -> Engines:
        settings = self._engines.settings
        if settings.keep:
            deadline = time.monotonic() + (1 - _TIME_TO_SETTLE) * settings.solver.seconds_left()
            settings = replace(settings, solver=replace(settings.solver, deadline=deadline))
        return replace(self._engines, settings=replace(settings, tol=_ROUGH_GAP) if self._rough else settings)

    def _dispatch(self, day: Day) -> DaySolution:
        """Its gap is that of the last search over commitments."""
        assert self._held is not None
        settings = self._engines.mixed
        tol = CommitmentSearch.WIND_SHARE * settings.tol
        tol = tol if any(step.wind for step in day.steps) else min(tol, CommitmentSearch.PRICES_TOL)
        solution = dispatch_day(day, self._held, self._engines, replace(settings, tol=tol))
        return replace(solution, lower_bound=min(solution.lower_bound, solution.plan.cost - self._unproved))


def _outcome(plan: DayPlan, at: int, stopped: str | None) -> Outcome:
    step, evaluation, prices = plan.steps[at], plan.evaluations[at], plan.prices.steps[at]
    margins = evaluation.trial.margins
    return Outcome(
        evaluation.trial.output,
        prices.nodal,
        stopped,
        make_plan(step.problem, evaluation, plan.day.alpha).actions,
        prices.binding,
        None if margins is None else margins.shares,
        off=tuple((step.own(plan.on[at], True) == 0).nonzero()[0].tolist()),
        committed=Period(step.grid, step.problem, step.wind),
    )
