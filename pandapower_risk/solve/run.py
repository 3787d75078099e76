"""One day, solved: as an LP where that is all it is, and else by the search over commitments."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

from ..model.dispatch import require_bounded
from ..model.horizon import Day
from ..settings import Settings
from .commitment.search import CommitmentSearch
from .engines import Engines
from .loop import close_gap
from .plan import DayPlan, Decisions
from .search import DispatchSearch, NeedsDirections, NoSchedule
from .ties import least_expected


@dataclass(frozen=True)
class DaySolution:
    plan: DayPlan
    lower_bound: float
    rounds: int
    stopped: str | None
    late_stop: str | None = None
    """What ended the choice among plans of equal cost, once that cost was proved."""

    @property
    def interrupted(self) -> bool:
        return "interrupt" in (self.stopped, self.late_stop)


def has_decisions(day: Day) -> bool:
    """A forced stop counts, since only the commitment part holds the least time off after it."""
    must, may = day.on_bounds
    return bool((must != may).any() or day.switches(must)[1].any())


def solve_day(day: Day, engines: Engines) -> DaySolution:
    """Raises `NoSchedule` where there is none."""
    must, may = day.on_bounds
    if (must & ~may).any():
        raise NoSchedule
    if not has_decisions(day):
        with contextlib.suppress(NeedsDirections):
            return dispatch_day(day, Decisions(must), engines, engines.settings)
    search = CommitmentSearch(day, engines)
    close_gap(search)
    assert search.incumbent is not None and search.dispatched is not None
    return _finish(search, search.dispatched, search.incumbent)


def dispatch_day(day: Day, decisions: Decisions, engines: Engines, settings: Settings) -> DaySolution:
    """For a given commitment."""
    lp = engines.dispatch_search(day, decisions, settings)
    close_gap(lp)
    assert lp.incumbent is not None
    return _finish(lp, lp, lp.incumbent if lp.stopped else lp.priced(lp.incumbent))


def _finish(
    search: CommitmentSearch | DispatchSearch, dispatched: DispatchSearch, plan: DayPlan
) -> DaySolution:
    late_stop = None
    if not search.stopped:
        plan, late_stop = least_expected(dispatched, plan, search)
    for step, evaluation in zip(plan.steps, plan.evaluations):
        require_bounded(step.grid, evaluation.trial.output)
    return DaySolution(plan, min(search.lower, plan.cost), search.rounds, search.stopped, late_stop)
