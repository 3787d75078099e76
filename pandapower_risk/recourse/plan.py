"""The plan to report for a dispatch: the action that each outage really needs, and what it costs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..cvar import value_at_risk
from .cuts import Response
from .evaluation import Evaluation
from .problem import Problem
from .samples import SampleResponses


@dataclass(frozen=True)
class Plan:
    """`costs` and `shed_mw` hold the nominal state first, then each outcome. `actions` are those after outages."""

    output: Floats
    costs: Floats
    shed_mw: Floats
    actions: dict[int, Response]
    samples: SampleResponses | None = None


def with_blackout(problem: Problem, outage: int, action: Response) -> Floats:
    """The move of every resource, with the demand on a lost busbar as shed."""
    grid, lost = problem.grid, np.array(problem.outages[outage].blacked_out, dtype=np.int64)
    move = action.dense_move(grid)
    move[len(grid.units) + lost] = -grid.fixed.injection[lost]
    return move


def make_plan(problem: Problem, evaluation: Evaluation, alpha: float) -> Plan:
    """An outage that breaks no limit takes no action, unless its fuel saving counts in the objective."""
    fuel, costs, units = evaluation.trial.fuel, evaluation.costs.copy(), len(problem.grid.units)
    savings_count = problem.savings_count(alpha) and value_at_risk(costs, problem.distribution, alpha) < fuel
    actions, shed, is_shed = {}, np.zeros(len(costs)), np.append(np.zeros(units), problem.is_demand)
    for outage, response in evaluation.responses.items():
        saves = savings_count and problem.probability[outage] > 0 and response.cost < fuel - 1e-12 * abs(fuel)
        if evaluation.insecure[outage] or saves:
            actions[outage] = response
            shed[1 + outage] = response.move @ is_shed[response.moved]
            if lost := list(problem.outages[outage].blacked_out):
                shed[1 + outage] -= problem.grid.fixed.injection[lost] @ problem.is_demand[lost]
        else:
            costs[1 + outage] = fuel
    if evaluation.samples is not None:
        shed[1 + len(problem.outages) :] = evaluation.samples.shed_mw
    return Plan(evaluation.trial.output, costs, shed, actions, evaluation.samples)
