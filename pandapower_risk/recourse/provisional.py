"""Responses that hold but may not be the cheapest. They bound an outage's cost from above, and prove no cut."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Ints, sum_by
from ..lp.model import Solver
from .cuts import Response
from .engine import Recourse, Request
from .problem import Problem
from .screening import Pairs, Screen
from .states import ContingencyStates, Trial


def with_one_action(
    problem: Problem, screen: Screen, trial: Trial, drastic: Pairs, action: Response, outages: Ints
) -> dict[int, Response]:
    """Some outages all take the same action, and pay for what it leaves over the limits. Only simple ones can."""
    grid, (at_fault, _, excess) = problem.grid, drastic
    overload = sum_by(at_fault, excess, len(problem.outages))
    if problem.recourse != "none":
        flows = trial.flows + grid.network.flows(grid.resource_injection @ action.dense_move(grid))
        overload += screen.overloads_mw(replace(trial, flows=flows), problem.emergency_limit)
    charge = np.where(overload > 0, np.inf, 0.0) if problem.penalty is None else problem.penalty * overload
    costs = np.where(problem.simple, action.cost + charge, np.inf)
    return {
        outage: Response(cost, (), action.moved, action.move, mw, provisional=True)
        for outage, cost, mw in zip(outages.tolist(), costs[outages].tolist(), overload[outages].tolist())
    }


def with_least_action(
    problem: Problem, solver: Solver, outages: list[int], request: Request
) -> dict[int, Response]:
    """Each outage mends its overloads, and seeks no saving.

    The cheapest recourse also uses all the room that the emergency limits give. On a congested grid hundreds of
    them then bind, and it takes a hundred times as long to find. A feasibility cut owes nothing to costs, so an outage
    that cannot meet a hard limit keeps its cut.
    """
    grid, units = problem.grid, len(problem.grid.units)
    # No trade between two units gains as much as this on each.
    reluctant = replace(problem, reluctance=grid.price_scale)
    request = replace(request, with_regions=False)
    found = Recourse(ContingencyStates(reluctant), solver, use_regions=True).respond_to(outages, request)
    return {
        outage: replace(
            response,
            cost=response.cost - reluctant.reluctance * np.abs(response.move[response.moved < units]).sum(),
            cuts=(),
            provisional=True,
        )
        if np.isfinite(response.cost)
        else response
        for outage, response in zip(outages, found)
    }
