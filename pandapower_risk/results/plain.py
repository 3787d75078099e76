"""The plain economic dispatch, beside which `res_risk` shows what security cost and what it avoided."""

from __future__ import annotations

import contextlib

import numpy as np

from ..errors import NotConvergedError
from ..recourse.problem import Problem
from ..recourse.states import Trial
from ..settings import Settings
from ..solve.master import NoPlan
from ..solve.plain import plain_period
from ..solve.run import Solution

PLAIN_COLUMNS = ("plain_cost", "plain_cvar", "plain_insecure_outages", "plain_drastic_outages")
_SAME_COST = 1e-9


def plain_columns(
    problem: Problem,
    solution: Solution,
    settings: Settings,
    *,
    corrected: bool,
    own_rounds: bool,
) -> dict[str, float]:
    """NaN where time has run out, or where a figure would take another search.

    `problem` is without the AC correction, so a solution that was `corrected` screens another model. With
    `own_rounds`, the search's first round tried the first master's solution on this very problem.
    """
    columns, grid = dict.fromkeys(PLAIN_COLUMNS, np.nan), problem.grid
    if solution.interrupted:
        return columns
    with contextlib.suppress(NotConvergedError, NoPlan):
        if solution.first and own_rounds and not corrected:
            output, values = solution.first.trials[0].output, solution.first.values
        else:
            parts = plain_period(grid, settings.solver)
            output, values = parts.steps[0].dispatch.solution(), parts.values()
        fuel = grid.units.costs.each(output)[~grid.units.auxiliary].sum()
        cost = columns["plain_cost"] = float(fuel + values["cost"][0])
        if corrected:
            return columns
        (outages, _, _), insecure = solution.plan.evaluators[0].screen.overloads(Trial.at(problem, output))
        columns["plain_insecure_outages"] = float(insecure.sum())
        columns["plain_drastic_outages"] = float(len(np.unique(outages)))
        exact = not (
            grid.units.costs.curved
            or grid.units.auxiliary.any()
            or problem.savings_count(solution.plan.horizon.alpha)
        )
        if own_rounds and exact and settings.progress.history:
            # A first master that costs no more than the plain dispatch has proposed one.
            lower, upper, _ = settings.progress.history[0]
            if abs(lower - cost) <= _SAME_COST * max(abs(cost), grid.least_cost) and np.isfinite(upper):
                columns["plain_cvar"] = upper
    return columns
