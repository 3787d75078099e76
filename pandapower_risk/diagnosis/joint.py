"""Whether the outages, the forecast errors, or only both together leave no plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import InfeasibleError, RiskError
from ..model.dispatch import new_model
from ..model.joint_statement import Forms, state_joint
from ..recourse.evaluation import Evaluator
from ..recourse.problem import Problem
from ..settings import Settings
from ..solve.joint_search import JointSearch
from ..solve.period import Method, searching
from ..solve.wind_search import solve_wind
from ..wind.problem import WindProblem
from .nominal import require_nominal_dispatch
from .outages import elastic_problem, least_violations, outage_error, rough_settings

# With no costs, any feasible plan is optimal.
_ANY_GAP = 0.5
_TOGETHER = "Only outages and wind together are at fault: either alone can be met."


def explain(problem: Problem, wind: WindProblem, settings: Settings) -> RiskError:
    require_nominal_dispatch(problem.grid, settings.solver)
    elastic, alone = elastic_problem(problem), settings.aside(_ANY_GAP)
    wind = replace(wind, grid=elastic.grid)

    def outages_alone() -> None:
        hard = replace(elastic, penalty=None, imbalance_penalty=None)
        with searching(hard, 0.0, Method(), alone) as search:
            search.minimise(0.0)

    by_outages, by_wind = _failure(outages_alone), _failure(lambda: solve_wind(wind, "cuts", alone))
    if by_outages and by_wind:
        message = (
            f"The outages and the wind are each at fault, even without the other.\n{by_outages}\n{by_wind}"
        )
        return InfeasibleError(message, by_outages.violations + by_wind.violations, "each")
    if by_outages:
        message = f"The outages are at fault, even with no forecast error. {by_outages}"
        return InfeasibleError(message, by_outages.violations, "outages")
    if by_wind:
        return InfeasibleError(
            f"The wind is at fault, even with no outage. {by_wind}", by_wind.violations, "wind"
        )
    return _together(elastic, wind, rough_settings(problem, settings))


def _failure(study: Callable[[], object]) -> InfeasibleError | None:
    try:
        study()
    except InfeasibleError as error:
        return error
    return None


def _together(elastic: Problem, wind: WindProblem, settings: Settings) -> RiskError:
    evaluator = Evaluator(elastic, settings.solver, use_regions=True)
    parts = state_joint(new_model(elastic.grid, settings.solver), evaluator.states, wind, 0.0, Forms())
    found = least_violations(JointSearch(*parts, evaluator, settings))
    if found is None:
        return InfeasibleError(
            f"{_TOGETHER} After an outage, the units that take over the lost shares lack the range or the ramp for "
            "them. Lower gamma, raise the ramps, or leave the outages of units and those that part the grid out.",
            cause="together",
        )
    remedies = ["lower beta"] * any(np.isin([item["limit"] for item in found], ["balance"], invert=True))
    error = outage_error(f"{_TOGETHER} Flows below include their margins.", found, [*remedies, "lower gamma"])
    return InfeasibleError(str(error), found, "together") if found else error
