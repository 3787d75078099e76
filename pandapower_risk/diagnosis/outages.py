"""Why no dispatch survives the outages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import Cause, InfeasibleError, NotConvergedError, RiskError, largest_first, listing
from ..labels import named, named_outage
from ..recourse.evaluation import Evaluation, Evaluator
from ..recourse.problem import Problem
from .nominal import Violation, violation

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
    lines = [
        f"  after the outage of {named_outage(item['outage'])}: "
        + (
            f"the part of the grid with {named('bus', item['element'])} is out of balance by {item['excess_mw']:.6g} MW"
            if item["limit"] == "balance"
            else f"{named(item['et'], item['element'])} is {item['excess_mw']:.6g} MW over its {item['limit']} limit"
        )
        for item in found[:8]
    ]
    kinds = {item["limit"] for item in found}
    remedies = ["set overload_penalty (such as 1e4) to price the overloads"] * (kinds != {"balance"})
    remedies += [remedy for kind, remedy in _REMEDIES.items() if kind in kinds] + list(more_remedies)
    return InfeasibleError(
        f"{headline} The best one found fails in {len(outages)} of them, by "
        f"{sum(item['excess_mw'] for item in found):.6g} MW in total:\n"
        + "\n".join(
            lines + [f"  and {len(found) - 8} more, listed in this error's `violations`"] * (len(found) > 8)
        )
        + f"\nTo go on: {'; '.join(remedies)}; or leave {listing(map(named_outage, outages))} out of contingencies.",
        found,
        cause,
    )


def violations_of(evaluator: Evaluator, evaluation: Evaluation) -> list[Violation]:
    problem, grid, found = evaluator.problem, evaluator.problem.grid, []
    at_fault = [outage for outage, response in evaluation.responses.items() if response.cost > 0]
    for state in evaluator.states.in_turn(at_fault):
        response, label = evaluation.responses[state.position], problem.outages[state.position].label
        start = state.start(evaluation.trial)
        stages = {"post-outage": (state.drastic_flows(start), state.drastic_limits(start))}
        if problem.recourse != "none":
            move = response.dense_move(grid)
            stages = {
                "drastic": stages["post-outage"],
                "emergency": (state.flows_after(start, move), state.emergency_limits(start)),
            }
            imbalance = np.abs(start.shortfall - state.balance() @ move)
            for part in np.flatnonzero(imbalance > problem.tolerance_mw):
                bus = int(grid.node_bus[state.part == part].max())
                found.append(violation("balance", ("bus", bus), imbalance[part], label))
        for kind, (flows, limits) in stages.items():
            excess = limits.excess(flows)
            over = np.flatnonzero(excess > problem.tolerance_mw)
            found += [violation(kind, grid.branches.key(branch), excess[branch], label) for branch in over]
    return found
