"""One horizon solved, a period or a window: with a diagnosis if it has no plan, and in AC if that is asked.

Searching over commitments is slow, so in AC it is done twice: roughly on the DC model, and to `tol` once the correction
has settled. Both leave out the curvature of the losses. In between and after that the commitment is held, for as long
as it stays feasible.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..ac.corrector import Corrector
from ..ac.loop import Corrected, settle
from ..ac.period import Outcome, Period, fees
from ..diagnosis.explain import diagnosing
from ..errors import InfeasibleError, NotConvergedError
from ..lp.model import TimeIsUp
from ..model.horizon import Horizon
from ..recourse.plan import make_plan
from ..results.solved import Source
from ..solve.commitment.search import dispatch_tol
from ..solve.engines import Engines
from ..solve.master import NoPlan
from ..solve.plan import Decisions, HorizonPlan
from ..solve.run import Solution, dispatch_horizon, has_decisions, solve_horizon
from .run import sharing_time

_ROUGH_GAP = 0.03
# Where a plan may be kept, a search leaves this share of the time to the correction.
_TIME_TO_SETTLE = 0.4
# A held commitment is given up where energy costs this many times any unit's marginal cost, and the curvature this
# share of the fuel. The next search then allows for twice the unforeseen losses, up to this multiple.
_SCARCITY_PRICE, _SCARCITY_FEE, _MOST_LOSS_MARGIN = 2.0, 1e-4, 8.0

Solve = Callable[[Horizon, Sequence[Source], Engines], tuple[Solution, Corrected | None]]


def solve_and_correct(
    horizon: Horizon, sources: Sequence[Source], engines: Engines, *, inherited: bool = False
) -> tuple[Solution, Corrected | None]:
    """Sources with an `ac_model` ask for the correction. An `inherited` state is one that an earlier window left."""
    correctors = correctors_for(horizon, sources)
    rounds = _Rounds(horizon, correctors, engines, inherited)
    if not correctors:
        return rounds.search(horizon, engines), None
    corrected = settle(correctors, rounds.solve, engines.settings, rounds.reconsider)
    plan = corrected.result.plan.unpriced() if corrected.unsettled else corrected.result.plan
    return replace(corrected.result, plan=plan, stopped=corrected.stopped or rounds.stopped), corrected


def correctors_for(
    horizon: Horizon, sources: Sequence[Source], kind: type[Corrector] = Corrector
) -> list[Corrector]:
    correctors = []
    for step, source in zip(horizon.steps, sources):
        if source.ac_model is not None:
            name = "" if step.label is None else f"In step {step.label}: "
            optional = step.own(horizon.fleet.committable, False).astype(bool)
            correctors.append(kind(source.ac_model, Period.of(step), name, optional))
            if source.given is not None:
                correctors[-1].start_at(source.given.output)
    return correctors


def with_periods(horizon: Horizon, periods: list[Period]) -> Horizon:
    steps = (replace(step, problem=own.security, wind=own.wind) for step, own in zip(horizon.steps, periods))
    return replace(horizon, steps=tuple(steps))


class _Rounds:
    """What the AC correction solves in each of its rounds."""

    def __init__(
        self, horizon: Horizon, correctors: list[Corrector], engines: Engines, inherited: bool
    ) -> None:
        self._horizon = horizon
        self._correctors = correctors
        self._engines = engines
        self._inherited = inherited
        self._rough = has_decisions(horizon) and engines.settings.tol < _ROUGH_GAP
        self._held: Decisions | None = None
        self._search_due, self._unproved = True, 0.0
        self._loss_margin = 1.0
        """The multiple of the unforeseen losses for which a search allows."""
        self.stopped: str | None = None
        """What ended the last search over commitments early."""

    def search(self, horizon: Horizon, engines: Engines) -> Solution:
        with diagnosing(horizon, engines, inherited=self._inherited):
            return solve_horizon(horizon, engines)

    def reconsider(self) -> bool:
        """The correction has settled. True if the commitment is still to be searched to `tol`."""
        self._search_due, self._rough = self._rough, False
        return self._search_due

    def solve(self, periods: list[Period]) -> tuple[Solution, list[Outcome]]:
        horizon = with_periods(self._horizon, periods)
        solution = self._commit(horizon) if has_decisions(horizon) else self.search(horizon, self._engines)
        stopped = "interrupt" if solution.interrupted else solution.stopped
        return solution, [outcome_of(solution.plan, at, stopped) for at in range(len(periods))]

    def _commit(self, horizon: Horizon) -> Solution:
        """Keep the commitment where it serves, and else search for another."""
        if not self._search_due and (solution := self._keep_commitment(horizon)):
            return solution
        # A search that only refines a good commitment may run out of time.
        optional = self._search_due and self._held is not None and self._engines.settings.keep
        try:
            if self._held is not None:
                with contextlib.suppress(NoPlan, InfeasibleError):
                    return self._search_anew(horizon, self._loss_margin, optional)
                self._loss_margin = _MOST_LOSS_MARGIN
            return self._search_anew(horizon, 0.0, optional)
        except NoPlan:
            raise NotConvergedError("The commitment has no room to spare at working precision.") from None
        except TimeIsUp:
            if not optional:
                raise
        self._search_due, self._loss_margin, self.stopped = False, _MOST_LOSS_MARGIN, "time_limit"
        return self._commit(horizon)

    def _keep_commitment(self, horizon: Horizon) -> Solution | None:
        """None where it is infeasible, or can hardly cover the losses."""
        with contextlib.suppress(NoPlan):
            solution = self._dispatch(horizon)
            if self._loss_margin >= _MOST_LOSS_MARGIN or not _lacks_capacity(solution.plan):
                return solution
            self._loss_margin *= 2
        return None

    def _search_anew(self, horizon: Horizon, loss_margin: float, has_plan: bool) -> Solution:
        flat = with_periods(
            self._horizon, [corrector.flat_period(loss_margin) for corrector in self._correctors]
        )
        found = self.search(flat, self._engines_to_search(has_plan))
        if found.interrupted:
            raise KeyboardInterrupt
        plan, self.stopped = found.plan, found.stopped
        self._held = Decisions(plan.on, plan.cycle.charge > plan.cycle.discharge)
        self._unproved = plan.cost - found.lower_bound
        solution, self._search_due = self._dispatch(horizon), False
        return solution

    def _engines_to_search(self, has_plan: bool) -> Engines:
        settings = sharing_time(self._engines.settings, 1 - _TIME_TO_SETTLE, has_plan)
        return replace(self._engines, settings=replace(settings, tol=_ROUGH_GAP) if self._rough else settings)

    def _dispatch(self, horizon: Horizon) -> Solution:
        """Its gap is that of the last search over commitments."""
        assert self._held is not None
        settings = self._engines.mixed
        tol = dispatch_tol(horizon, settings.tol)
        solution = dispatch_horizon(horizon, self._held, self._engines, replace(settings, tol=tol))
        return replace(solution, lower_bound=min(solution.lower_bound, solution.plan.cost - self._unproved))


def _lacks_capacity(plan: HorizonPlan) -> bool:
    """Whether the units that are on cover the losses only by moves that the curvature holds to be futile."""
    for step, evaluation, prices in zip(plan.steps, plan.evaluations, plan.prices.steps):
        grid = step.grid
        dear = np.abs(prices.nodal.island).max() > _SCARCITY_PRICE * grid.price_scale
        if dear and fees(grid).total(evaluation.trial.output) > _SCARCITY_FEE * abs(evaluation.trial.fuel):
            return True
    return False


def outcome_of(plan: HorizonPlan, at: int, stopped: str | None) -> Outcome:
    step, evaluation, prices = plan.steps[at], plan.evaluations[at], plan.prices.steps[at]
    margins = evaluation.trial.margins
    return Outcome(
        evaluation.trial.output,
        prices.nodal,
        stopped,
        make_plan(step.problem, evaluation, plan.horizon.alpha).actions,
        prices.binding,
        None if margins is None else margins.shares,
        off=tuple((step.own(plan.on[at], True) == 0).nonzero()[0].tolist()),
        committed=Period.of(step),
    )
