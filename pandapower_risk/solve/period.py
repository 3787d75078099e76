"""One period, solved as a day of one step."""

from __future__ import annotations

from collections import Counter
from contextlib import closing
from dataclasses import dataclass

from ..arrays import Floats, Ints
from ..grid.prices import Prices
from ..model.horizon import Day
from ..model.security.part import Binding
from ..recourse.deadline import with_reserve
from ..recourse.plan import Plan, make_plan
from ..recourse.problem import Problem
from ..recourse.screening import Screen
from ..reference.classic import Classic
from ..settings import Settings
from ..wind.duals import Duals
from ..wind.policy_margins import policy_of
from ..wind.problem import Policy, WindProblem
from ..wind.shares import shares_by_headroom
from .engines import Method
from .loop import EXACT, stating
from .run import DaySolution, solve_dispatch
from .search import DispatchSearch


@dataclass(frozen=True)
class Solution:
    plan: Plan
    lower_bound: float
    prices: Prices
    binding: Binding
    worst_flows: Floats
    worst_causes: Ints
    """Both have one row for the state before recourse, and one for the state after it."""
    counts: Counter[str]
    stopped: str | None
    screen: Screen | None = None
    """The search's, which is quick to ask about another dispatch."""
    first_output: Floats | None = None
    """The first master's dispatch."""


@dataclass(frozen=True)
class WindSolution:
    policy: Policy
    lower_bound: float
    duals: Duals
    iterations: int
    stopped: str | None = None


def searching(
    problem: Problem | None, wind: WindProblem | None, alpha: float, method: Method, settings: Settings
) -> closing[DispatchSearch]:
    """A search whose workers end with the block."""
    kind = Classic if method.name == "cre_classic" else DispatchSearch
    with stating():
        return closing(kind(Day.of_period(problem, wind, alpha), method, settings))


def solve_period(
    problem: Problem | None, wind: WindProblem | None, alpha: float, method: Method, settings: Settings
) -> tuple[Solution | None, WindSolution | None]:
    """A solution for each of the two problems that is given. Raises `NoSchedule` where there is none."""
    with searching(problem, wind, alpha, method, with_reserve(settings)) as search:
        solved = solve_dispatch(search)
    solved.report_late_stop(f"The least CVaR, {search.upper:.10g}, is proved.", settings.keep)
    of_outages = _of_outages(solved, search) if problem else None
    return of_outages, _of_wind(solved, wind, evenly=problem is None) if wind else None


def _of_outages(solved: DaySolution, search: DispatchSearch) -> Solution:
    (evaluation,), (evaluator,), (prices,) = (
        solved.plan.evaluations,
        solved.plan.evaluators,
        solved.plan.prices.steps,
    )
    plan = make_plan(evaluator.problem, evaluation, search.day.alpha)
    counts = Counter(iterations=solved.rounds, region_lps=search.region_lps) + search.recourse_counts()
    return Solution(
        plan,
        solved.lower_bound,
        prices.nodal,
        prices.binding,
        *evaluator.screen.worst_flows(evaluation.trial, plan.actions),
        counts,
        solved.stopped,
        evaluator.screen,
        search.first.trials[0].output if search.first else None,
    )


def _of_wind(solved: DaySolution, wind: WindProblem, *, evenly: bool) -> WindSolution:
    """With `evenly`, shares go by the units' headroom where that costs no more."""
    policy, duals, cost = (
        policy_of(solved.plan.trials[0]),
        solved.plan.prices.steps[0].of_wind,
        solved.plan.cost,
    )
    assert duals is not None
    if evenly:
        even = Policy(policy.output, shares_by_headroom(wind, policy.output))
        if wind.allows(even) and wind.objective(even) <= cost + EXACT * max(abs(cost), wind.grid.least_cost):
            policy = even
    return WindSolution(policy, solved.lower_bound, duals, solved.rounds, solved.stopped)
