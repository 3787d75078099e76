"""One horizon, solved: as an LP where that is all it is, and else by the search over commitments."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

from ..errors import NotConvergedError, warn
from ..model.dispatch import require_bounded
from ..model.horizon import Horizon
from ..settings import Settings
from .classic import Classic
from .commitment.search import CommitmentSearch
from .engines import Engines
from .loop import STOPS, Search, close_gap, stating, stop_of
from .master import NeedsDirections, NoPlan, Proposal
from .plan import Decisions, HorizonPlan
from .search import DispatchSearch
from .ties import better_ties


@dataclass(frozen=True)
class Solution:
    plan: HorizonPlan
    lower_bound: float
    rounds: int
    stopped: str | None
    first: Proposal | None
    """The first solution of the search that found the plan, which knew of no outage yet."""
    region_lps: int
    late_stop: str | None = None
    unfinished: str = ""
    """What ended the work that follows the proof, and what of it is left."""

    @property
    def interrupted(self) -> bool:
        return "interrupt" in (self.stopped, self.late_stop)

    def report_late_stop(self, proved: str, keep: bool) -> None:
        """The cost and its prices are proved whatever happens after, so the plan is not marked as stopped."""
        if self.late_stop:
            message = f"{proved} But {self.late_stop} ended {self.unfinished}"
            if not keep:
                raise NotConvergedError(
                    f"{message} Raise {self.late_stop}. on_limit='keep' writes the best plan so far."
                )
            warn(message)


def has_decisions(horizon: Horizon) -> bool:
    """A forced stop counts, since only the commitment part holds the least time off after it."""
    must, may = horizon.on_bounds
    return bool((must != may).any() or horizon.switches(must)[1].any())


def solve_horizon(horizon: Horizon, engines: Engines) -> Solution:
    """Raises `NoPlan` where there is none."""
    must, may = horizon.on_bounds
    if (must & ~may).any():
        raise NoPlan
    if not has_decisions(horizon):
        with contextlib.suppress(NeedsDirections):
            return dispatch_horizon(horizon, Decisions(must), engines, engines.settings)
    with stating():
        search = CommitmentSearch(horizon, engines)
    close_gap(search)
    assert search.incumbent is not None and search.dispatched is not None
    return _finish(search, search.dispatched, search.incumbent)


def dispatch_horizon(
    horizon: Horizon, decisions: Decisions, engines: Engines, settings: Settings
) -> Solution:
    """For a given commitment."""
    kind = Classic if engines.method.name == "cre_classic" else DispatchSearch
    with stating():
        search = kind(horizon, engines.method, settings, decisions, engines.settings)
    with contextlib.closing(search):
        close_gap(search)
        assert search.incumbent is not None
        return _finish(
            search, search, search.incumbent if search.stopped else search.priced(search.incumbent)
        )


def _finish(proof: Search, dispatched: DispatchSearch, plan: HorizonPlan) -> Solution:
    solution = Solution(
        plan,
        min(proof.lower, plan.cost),
        proof.rounds,
        proof.stopped,
        dispatched.first,
        dispatched.region_lps,
    )
    if not proof.stopped:
        solution = _break_ties(solution, dispatched, max(proof.tol - proof.gap(plan.cost, proof.lower), 0.0))
    if not (proof.stopped or solution.late_stop):
        solution = _complete_recourse(solution, dispatched)
    if solution.late_stop == "interrupt" and not proof.settings.keep:
        raise KeyboardInterrupt
    for step, trial in zip(plan.steps, solution.plan.trials):
        require_bounded(step.grid, trial.output)
    return replace(solution, lower_bound=min(solution.lower_bound, solution.plan.cost), rounds=proof.rounds)


def _break_ties(solution: Solution, search: DispatchSearch, spare_gap: float) -> Solution:
    try:
        for plan in better_ties(search, solution.plan, spare_gap):
            solution = replace(solution, plan=plan)
    except tuple(STOPS) as error:
        unfinished = (
            "the choice among the plans that reach it, so another of them may have a lower expected cost."
        )
        return replace(solution, late_stop=stop_of(error), unfinished=unfinished)
    return solution


def _complete_recourse(solution: Solution, search: DispatchSearch) -> Solution:
    """An outage that was spared adds nothing to the CVaR, but the plan should still name its cheapest recourse."""
    evaluations, stop = list(solution.plan.evaluations), "time_limit"
    try:
        for at, (step, found) in enumerate(zip(search.steps, evaluations)):
            if found.provisional:
                accuracy = step.precision.of_recourse(search.horizon.alpha, 0.0, found.trial.fuel)
                evaluations[at] = step.evaluator.completed(found, accuracy)
    except KeyboardInterrupt:
        stop = "interrupt"
    solution = replace(solution, plan=replace(solution.plan, evaluations=evaluations))
    if count := sum(len(found.provisional) for found in evaluations):
        unfinished = (
            f"the search for the cheapest recourse to {count} outages. The one that they have holds, and costs "
            "no more than the nominal state."
        )
        return replace(solution, late_stop=stop, unfinished=unfinished)
    return solution
