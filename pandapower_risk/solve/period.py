"""One R-SCED problem, solved by the chosen method."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from ..arrays import Floats, Ints
from ..grid.prices import Prices
from ..model.dispatch import new_model, require_bounded
from ..model.rsced_statement import state_rsced
from ..model.security.part import Binding, Security
from ..recourse.deadline import with_reserve
from ..recourse.evaluation import Evaluation, Evaluator
from ..recourse.plan import Plan, make_plan
from ..recourse.problem import Problem
from ..recourse.screening import Screen
from ..reference.classic import Classic
from ..reference.extensive import Extensive
from ..settings import Settings
from .period_ties import least_expected
from .security_search import Optimum, SecuritySearch

METHODS = ("cre", "benders", "extensive", "cre_classic")


@dataclass(frozen=True)
class Method:
    name: str = "cre"
    n_jobs: int = 1

    @property
    def form(self) -> type[Security]:
        return Extensive if self.name == "extensive" else Security

    def evaluator(self, problem: Problem, settings: Settings) -> Evaluator:
        return Evaluator(problem, settings.solver, use_regions=self.name != "benders", n_jobs=self.n_jobs)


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


@contextmanager
def searching(problem: Problem, alpha: float, method: Method, settings: Settings) -> Iterator[SecuritySearch]:
    """A search whose workers end with the block."""
    with method.evaluator(problem, settings) as evaluator:
        security = state_rsced(new_model(problem.grid, settings.solver), evaluator.states, alpha, method.form)
        yield SecuritySearch(security, evaluator, settings, explore=method.name == "cre")


def solve(problem: Problem, alpha: float, method: Method, settings: Settings) -> Solution:
    settings = with_reserve(settings)
    if method.name != "cre_classic":
        with searching(problem, alpha, method, settings) as search:
            search.spares = True
            return solution_of(search, search.minimise(alpha))[0]
    with method.evaluator(problem, settings) as evaluator:
        classic = Classic(evaluator, settings)
        optimum = classic.minimise(alpha)
    counts = Counter(iterations=classic.rounds, region_lps=classic.rounds)
    return _solution(evaluator, optimum, optimum.evaluation, alpha, counts, classic.stopped)


def solution_of(search: SecuritySearch, optimum: Optimum) -> tuple[Solution, Evaluation]:
    chosen = search.completed(least_expected(search, optimum))
    counts = Counter(iterations=search.rounds, region_lps=search.region_lps)
    solution = _solution(search.evaluator, optimum, chosen, search.security.alpha, counts, search.stopped)
    return replace(solution, first_output=search.first_output), chosen


def _solution(
    evaluator: Evaluator,
    optimum: Optimum,
    chosen: Evaluation,
    alpha: float,
    counts: Counter[str],
    stopped: str | None,
) -> Solution:
    grid = evaluator.problem.grid
    require_bounded(grid, chosen.trial.output)
    plan = make_plan(evaluator.problem, chosen, alpha)
    worst = evaluator.screen.worst_flows(chosen.trial, plan.actions)
    counts += evaluator.workers.counts
    return Solution(
        plan, optimum.lower_bound, optimum.prices, optimum.binding, *worst, counts, stopped, evaluator.screen
    )
