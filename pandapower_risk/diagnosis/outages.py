"""Why no dispatch survives the outages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import Cause, InfeasibleError, NotConvergedError, RiskError, largest_first, listing
from ..grid.violations import Violation, itemised, total, violation
from ..labels import named, named_outage
from ..recourse.cuts import Response
from ..recourse.evaluation import Evaluation, Evaluator
from ..recourse.problem import Problem
from ..recourse.states import ContingencyState, Trial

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
    grid, samples = grid.without_costs(), problem.samples
    if samples is not None:
        # Their recourse is always priced.
        none = np.zeros(len(grid.units))
        grid = replace(grid, units=replace(grid.units, up_premium=none, down_premium=none))
        samples = replace(
            samples, spill_price=0.0, fast_price=0 * samples.fast_price, limited=samples.limited and hard
        )
    return replace(
        problem,
        grid=grid,
        voll=0 * problem.voll,
        samples=samples,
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
    outages = list(dict.fromkeys(item["outage"] for item in found if item["outage"]))
    samples = {item["sample"] for item in found if "sample" in item}
    kinds = {item["limit"] for item in found}
    remedies = ["set overload_penalty (such as 1e4) to price the overloads"] * (kinds != {"balance"})
    remedies += [remedy for kind, remedy in _REMEDIES.items() if kind in kinds] + list(more_remedies)
    remedies += ["raise error_minutes"] * bool(samples)
    remedies += [f"or leave {listing(map(named_outage, outages))} out of contingencies"] * bool(outages)
    return InfeasibleError(
        f"{headline} The best one found fails in {len(outages) + len(samples)} of them, by {total(found)} in total:"
        f"{itemised(found)}\nTo go on: {'; '.join(remedies)}.",
        found,
        cause,
    )


def violations_of(evaluator: Evaluator, evaluation: Evaluation, step: object) -> list[Violation]:
    problem, trial, found = evaluator.problem, evaluation.trial, []
    at_fault = [outage for outage, response in evaluation.responses.items() if response.cost > 0]
    for state in evaluator.states.in_turn(at_fault):
        where = {"step": step, "outage": problem.outages[state.position].label}
        found += _broken(state, trial, evaluation.responses[state.position], "emergency", where)
    if (samples := evaluation.samples) is not None:
        for at in np.flatnonzero(samples.costs > 0).tolist():
            where = {"step": step, "sample": int(samples.states.samples.rows[at])}
            found += _broken(samples.states[at], trial, samples.responses[at], "normal", where)
    return found


def _broken(
    state: ContingencyState, trial: Trial, response: Response, last: str, where: dict[str, Any]
) -> list[Violation]:
    """`last` names the limits that hold after the recourse."""
    problem, grid, start, found = state.problem, state.grid, state.start(trial), []
    stages = {"post-outage": (state.drastic_flows(start), state.drastic_limits(start))}
    if problem.recourse != "none":
        move = response.dense_move(grid)
        stages = {
            "drastic": stages["post-outage"],
            last: (state.flows_after(start, move), state.emergency_limits(start)),
        }
        imbalance = np.abs(start.shortfall - state.balance() @ move)
        for part in np.flatnonzero(imbalance > problem.tolerance_mw):
            bus = int(grid.node_bus[state.part == part].max())
            text = (
                f"the part of the grid with {named('bus', bus)} is out of balance by {imbalance[part]:.6g} MW"
            )
            found.append(violation("balance", ("bus", bus), imbalance[part], text, **where))
    for kind, (flows, limits) in stages.items():
        excess = limits.excess(flows)
        over = np.flatnonzero(excess > problem.tolerance_mw)
        found += [violation(kind, grid.branches.key(at), excess[at], **where) for at in over]
    return found
