"""One joint problem, solved by the chosen method."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ..model.dispatch import new_model
from ..model.joint_statement import Forms, state_joint
from ..recourse.deadline import with_reserve
from ..recourse.problem import Problem
from ..reference.extensive import Extensive
from ..reference.extensive_margins import ExtensiveMargins
from ..reference.extensive_outage_margins import ExtensiveOutageMargins
from ..settings import Settings
from ..wind.duals import Duals
from ..wind.problem import WindProblem
from .joint_search import JointSearch, policy_of
from .period import Method, Solution, solution_of
from .wind_search import WindSolution

_EXTENSIVE = Forms(ExtensiveMargins, ExtensiveOutageMargins, Extensive)


@contextmanager
def searching(
    problem: Problem, wind: WindProblem, alpha: float, method: Method, settings: Settings
) -> Iterator[JointSearch]:
    """A search whose workers end with the block."""
    forms = _EXTENSIVE if method.name == "extensive" else Forms()
    wind = replace(wind, check_time=settings.solver.seconds_left)
    with method.evaluator(problem, settings) as evaluator:
        parts = state_joint(new_model(problem.grid, settings.solver), evaluator.states, wind, alpha, forms)
        yield JointSearch(*parts, evaluator, settings)


def solve(
    problem: Problem, wind: WindProblem, alpha: float, method: Method, settings: Settings
) -> tuple[Solution, WindSolution]:
    settings = with_reserve(settings)
    with searching(problem, wind, alpha, method, settings) as search:
        optimum = search.minimise(alpha)
        duals = Duals.unknown(wind)
        if not search.stopped:
            duals = replace(
                search.duals, prices=replace(search.duals.prices, security=optimum.prices.security)
            )
        solution, chosen = solution_of(search, replace(optimum, prices=duals.prices))
    return solution, WindSolution(
        policy_of(chosen.trial), solution.lower_bound, duals, search.rounds, search.stopped
    )
