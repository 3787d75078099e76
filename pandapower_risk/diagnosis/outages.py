"""Why no dispatch survives the outages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import Cause, InfeasibleError, NotConvergedError, RiskError, largest_first, listing
from ..grid.violations import Violation, itemised, total, violation
from ..labels import named, named_outage
from ..recourse.evaluation import Evaluation, Evaluator
from ..recourse.problem import Problem

_REMEDIES = {
    "drastic": "raise da_factor or max_loading_percent_drastic",
    "emergency": "raise se_factor, max_loading_percent_nminus1 or the ramps",
    "post-outage": "raise max_loading_percent_nminus1, or allow recourse with mode='corrective' or 'risk'",
    "balance": "raise the ramps, or allow shedding (mode='risk', max_shed_percent)",
}


def elastic_problem(problem: Problem) -> Problem:
    """The problem whose objective at alpha 0 is the total MW by which hard limits break."""
    grid, count, hard = problem.grid, len(problem.outages), problem.penalty is None
    unlimited = np.full(len(grid.branches), np.inf)
    return replace(
        problem,
        grid=grid.without_costs(),
        probability=np.full(count, 1 / (1 + count)),
        recourse="none" if problem.recourse == "none" else "free",
        drastic_limit=problem.drastic_limit if hard else unlimited,
        emergency_limit=problem.emergency_limit if hard else unlimited,
        own_limits=problem.own_limits if hard else {},
        penalty=1.0 + count,
        imbalance_penalty=10.0 * (1 + count),
    )


def outage_error(
    headline: str, found: list[Violation], cause: Cause, more_remedies: Sequence[str] = ()
) -> RiskError:
    if not found:
        return NotConvergedError(
            "The post-outage limits can be met, but with no room to spare at working precision. "
            "Raise se_factor or da_factor slightly, or set overload_penalty."
        )
    found = largest_first(found)
    outages = list(dict.fromkeys(item["outage"] for item in found))
    kinds = {item["limit"] for item in found}
    remedies = ["set overload_penalty (such as 1e4) to price the overloads"] * (kinds != {"balance"})
    remedies += [remedy for kind, remedy in _REMEDIES.items() if kind in kinds] + list(more_remedies)
    return InfeasibleError(
        f"{headline} The best one found fails in {len(outages)} of them, by {total(found)} in total:{itemised(found)}\n"
        f"To go on: {'; '.join(remedies)}; or leave {listing(map(named_outage, outages))} out of contingencies.",
        found,
        cause,
    )


def violations_of(evaluator: Evaluator, evaluation: Evaluation, step: object) -> list[Violation]:
    problem, grid, found = evaluator.problem, evaluator.problem.grid, []
    at_fault = [outage for outage, response in evaluation.responses.items() if response.cost > 0]
    for state in evaluator.states.in_turn(at_fault):
        where: dict[str, Any] = {"step": step, "outage": problem.outages[state.position].label}
        start = state.start(evaluation.trial)
        stages = {"post-outage": (state.drastic_flows(start), state.drastic_limits(start))}
        if problem.recourse != "none":
            move = evaluation.responses[state.position].dense_move(grid)
            stages = {
                "drastic": stages["post-outage"],
                "emergency": (state.flows_after(start, move), state.emergency_limits(start)),
            }
            imbalance = np.abs(start.shortfall - state.balance() @ move)
            for part in np.flatnonzero(imbalance > problem.tolerance_mw):
                bus = int(grid.node_bus[state.part == part].max())
                text = f"the part of the grid with {named('bus', bus)} is out of balance by {imbalance[part]:.6g} MW"
                found.append(violation("balance", ("bus", bus), imbalance[part], text, **where))
        for kind, (flows, limits) in stages.items():
            excess = limits.excess(flows)
            over = np.flatnonzero(excess > problem.tolerance_mw)
            found += [violation(kind, grid.branches.key(at), excess[at], **where) for at in over]
    return found
