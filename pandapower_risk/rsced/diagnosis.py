"""Why no dispatch survives the outages."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from ..dispatch.diagnosis import Violation, largest_first, require_nominal_dispatch, violation
from ..errors import InfeasibleError, NotConvergedError, RiskError, listing
from ..grid.costs import Costs
from ..lp.model import Solver
from ..progress import Progress
from .evaluation import Evaluation, Evaluator
from .master import Master
from .problem import Problem
from .search import Search

_MOST_ROUNDS, _MOST_RECOURSES = 20, 12_000
_REMEDIES = {
    "drastic": "raise da_factor or max_loading_percent_drastic",
    "emergency": "raise se_factor, max_loading_percent_nminus1 or the ramps",
    "post-outage": "raise max_loading_percent_nminus1, or allow recourse with mode='corrective' or 'risk'",
    "balance": "raise the ramps, or allow shedding (mode='risk', max_shed_percent)",
}


def explain(problem: Problem, solver: Solver) -> RiskError:
    """Find the dispatch that breaks the hard limits least, and name what it still breaks."""
    grid = problem.grid
    require_nominal_dispatch(grid, solver)
    hard = problem.penalty is None
    unlimited = np.full(len(grid.branches), np.inf)
    elastic = replace(
        problem,
        grid=replace(grid, units=replace(grid.units, costs=Costs.zero(len(grid.units)))),
        probability=np.full(len(problem.outages), 1 / (1 + len(problem.outages))),
        recourse="none" if problem.recourse == "none" else "free",
        drastic_limit=problem.drastic_limit if hard else unlimited,
        emergency_limit=problem.emergency_limit if hard else unlimited,
        # This makes the objective the total excess in MW.
        penalty=1.0 + len(problem.outages),
        imbalance_penalty=10.0 * (1 + len(problem.outages)),
    )
    evaluator = Evaluator(elastic, solver, use_regions=True)
    rounds = min(_MOST_ROUNDS, 2 + _MOST_RECOURSES // max(len(problem.outages), 1))
    search = Search(
        Master(evaluator.aftermaths, solver),
        evaluator,
        Progress("", False),
        1e-4,
        rounds,
        explore=False,
    )
    # Infeasibility is proved already, and any good dispatch shows where the trouble lies.
    with contextlib.suppress(NotConvergedError):
        search.minimise(0.0)
    if search.incumbent is None:
        return InfeasibleError(
            "No dispatch survives every outage. Set overload_penalty to see which are at fault."
        )
    found = largest_first(_violations(evaluator, search.incumbent))
    if not found:
        return NotConvergedError(
            "The post-outage limits can be met, but with no room to spare at working precision. "
            "Raise se_factor or da_factor slightly, or set overload_penalty."
        )
    outages = list(dict.fromkeys(item["outage"] for item in found))
    lines = [
        f"  after the outage of {item['outage']}: "
        + (
            f"the part of the grid with bus {item['element']} is out of balance by {item['excess_mw']:.6g} MW"
            if item["limit"] == "balance"
            else f"{item['et']} {item['element']} is {item['excess_mw']:.6g} MW over its {item['limit']} limit"
        )
        for item in found[:8]
    ]
    kinds = {item["limit"] for item in found}
    remedies = ["set overload_penalty (such as 1e4) to price the overloads"] * (kinds != {"balance"})
    remedies += [remedy for kind, remedy in _REMEDIES.items() if kind in kinds]
    return InfeasibleError(
        f"No dispatch survives every outage. The best one found fails in {len(outages)} of them, by "
        f"{sum(item['excess_mw'] for item in found):.6g} MW in total:\n"
        + "\n".join(
            lines + [f"  and {len(found) - 8} more, listed in this error's `violations`"] * (len(found) > 8)
        )
        + f"\nTo go on: {'; '.join(remedies)}; or leave {listing(outages)} out of contingencies.",
        found,
    )


def _violations(evaluator: Evaluator, evaluation: Evaluation) -> list[Violation]:
    problem, grid, found = evaluator.problem, evaluator.problem.grid, []
    for outage, response in evaluation.responses.items():
        aftermath, label = evaluator.aftermaths[outage], problem.outages[outage].label
        start = aftermath.start(evaluation.probe)
        stages = {"post-outage": (aftermath.drastic_flows(start), problem.drastic_limit)}
        if problem.recourse != "none":
            move = response.dense_move(grid)
            stages = {
                "drastic": stages["post-outage"],
                "emergency": (aftermath.flows_after(start, move), problem.emergency_limit),
            }
            imbalance = np.abs(start.shortfall - aftermath.balance() @ move)
            for part in np.flatnonzero(imbalance > problem.tolerance_mw):
                bus = int(grid.node_bus[aftermath.part == part].max())
                found.append(violation("balance", ("bus", bus), imbalance[part], label))
        for kind, (flows, limit) in stages.items():
            excess = np.abs(flows) - aftermath.network.limits(limit)
            over = np.flatnonzero(excess > problem.tolerance_mw)
            found += [violation(kind, grid.branches.key(branch), excess[branch], label) for branch in over]
    return found
