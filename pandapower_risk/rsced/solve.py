"""One R-SCED problem, solved by the chosen method."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..arrays import Floats, Ints
from ..dispatch.nominal import Prices, require_bounded
from ..lp.model import Solver
from ..progress import Progress
from .classic import Classic
from .diagnosis import explain
from .evaluation import Evaluator
from .extensive import Extensive
from .master import Binding, Master
from .plan import Plan, make_plan
from .problem import Problem
from .search import NoSecureDispatch, Search

METHODS = ("cre", "benders", "extensive", "cre_classic")


@dataclass(frozen=True)
class Settings:
    method: str
    solver: Solver
    progress: Progress
    tol: float
    most_rounds: int
    n_jobs: int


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


@contextmanager
def evaluating(problem: Problem, settings: Settings) -> Iterator[Evaluator]:
    """An evaluator whose workers end with the block. An infeasible master leaves it as a diagnosis."""
    evaluator = Evaluator(
        problem, settings.solver, use_regions=settings.method != "benders", n_jobs=settings.n_jobs
    )
    try:
        yield evaluator
    except NoSecureDispatch:
        raise explain(problem, settings.solver) from None
    finally:
        evaluator.workers.close()


def new_search(evaluator: Evaluator, settings: Settings) -> Search:
    master = (Extensive if settings.method == "extensive" else Master)(evaluator.aftermaths, settings.solver)
    return Search(
        master,
        evaluator,
        settings.progress,
        settings.tol,
        settings.most_rounds,
        explore=settings.method == "cre",
    )


def solve(problem: Problem, alpha: float, settings: Settings) -> Solution:
    with evaluating(problem, settings) as evaluator:
        if settings.method == "cre_classic":
            classic = Classic(
                evaluator, settings.solver, settings.progress, settings.tol, settings.most_rounds
            )
            optimum = classic.minimise(alpha)
            evaluation, rounds, region_lps = optimum.evaluation, classic.rounds, classic.rounds
        else:
            search = new_search(evaluator, settings)
            optimum = search.minimise(alpha)
            evaluation = search.least_expected(optimum.evaluation, alpha, optimum.lower_bound)
            rounds, region_lps = search.rounds, search.region_lps
    require_bounded(problem.grid, evaluation.probe.output)
    plan = make_plan(problem, evaluation, alpha)
    moves = {
        outage: action.dense_move(problem.grid)
        for outage, action in plan.actions.items()
        if len(action.moved)
    }
    counts = evaluator.workers.counts + Counter(iterations=rounds, region_lps=region_lps)
    worst = evaluator.screen.worst_flows(evaluation.probe, moves)
    return Solution(plan, optimum.lower_bound, optimum.prices, optimum.binding, *worst, counts)
