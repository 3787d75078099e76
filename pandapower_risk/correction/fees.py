"""The costs of auxiliary units steer the solver. No result includes them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..cvar import cvar
from ..grid.costs import Costs
from ..grid.model import Grid
from ..recourse.plan import Plan
from ..recourse.problem import Problem
from ..solve.period import Solution
from ..solve.wind_search import WindSolution
from .period import Period


def only(costs: Costs, kept: np.ndarray) -> Costs:
    """The other units cost nothing."""
    return Costs(
        costs.constant * kept,
        costs.linear * kept,
        costs.quadratic * kept,
        costs.kinks,
        costs.jumps * kept[:, None],
    )


def fees(grid: Grid) -> Costs:
    return only(grid.units.costs, grid.units.auxiliary)


def without_fees(period: Period) -> Period:
    units = period.grid.units
    return period.on(replace(period.grid, units=replace(units, costs=only(units.costs, ~units.auxiliary))))


def plan_without_fees(problem: Problem, plan: Plan) -> Plan:
    units = problem.grid.units
    if not units.auxiliary.any():
        return plan
    rates = fees(problem.grid)
    charged = np.full(len(plan.costs), rates.total(plan.output))
    for outage, action in plan.actions.items() if problem.recourse == "priced" else ():
        move = action.dense_move(problem.grid)[: len(units)] * units.auxiliary
        premiums = units.up_premium @ np.maximum(move, 0.0) - units.down_premium @ np.minimum(move, 0.0)
        charged[1 + outage] = rates.total(plan.output + move) + premiums
    return replace(plan, costs=plan.costs - charged)


def security_without_fees(problem: Problem, solution: Solution, alpha: float) -> Solution:
    """The lower bound falls with the objective, so that the gap stays the model's."""
    plan = plan_without_fees(problem, solution.plan)
    before, after = (cvar(one.costs, problem.distribution, alpha) for one in (solution.plan, plan))
    return replace(solution, plan=plan, lower_bound=solution.lower_bound - before + after)


def wind_without_fees(grid: Grid, solution: WindSolution) -> WindSolution:
    return replace(solution, lower_bound=solution.lower_bound - fees(grid).total(solution.policy.output))
