"""After the loss of a unit the rest must still have room for the CVaR of the total error, or load is shed to make it.

That holds whatever the shares are, and covers the part of the upward margins that the swing does not see.
"""

from __future__ import annotations

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS
from ...recourse.cuts import Multipliers
from ...recourse.states import Trial
from ..security.step_part import StepSecurity
from .responses import Responses


def cut_shortages(security: StepSecurity, responses: Responses, trial: Trial) -> tuple[int, float]:
    """The trial must be the last solution. Returns how many cuts were added, and the most that they may add to it."""
    problem, wind, heirs = security.problem, responses.wind, responses.heirs
    if problem.recourse == "none" or problem.imbalance_penalty is not None:
        return 0, 0.0
    if not heirs.any() or wind.supply[0, wind.responsive & ~heirs].any():
        return 0, 0.0
    units, on = wind.grid.units, security.switches.solution()
    needed = float(wind.tail(responses.swing.level).mean(-wind.errors.sum(axis=1)[None])[0])
    spare = (units.upper * on - trial.output) @ heirs - needed
    hard = problem.recourse == "free" or not problem.max_shed.any()
    worth, marginal = 1.0, 0.0
    if not hard:
        worth = float(problem.voll[problem.max_shed > 0].min())
        slopes = units.costs.slope(
            np.clip(trial.output / np.where(on > 0, on, 1.0), units.lower, units.upper)
        )
        marginal = min(slopes[heirs & (on > 0)].max(initial=0.0), worth)
    sources, expected_mw = [], 0.0
    for position, outage in enumerate(problem.outages):
        lost = list(outage.units)
        short = units.upper[lost] @ on[lost] - spare
        if (
            lost
            and short > 0
            and not (outage.branches or outage.fixed)
            and responses.has_heir(security.states[position])
        ):
            ranges = np.outer([worth - marginal, 0.0], heirs & security.states[position].alive)
            sources.append(Multipliers(position, np.array([worth]), NO_INTS, NO_FLOATS, 0, ranges))
            expected_mw += problem.probability[position] * short
    if not sources:
        return 0, 0.0
    added = security.add_with_known_margins(sources, (worth - marginal) * needed, trial, feasibility=hard)
    return added, bool(added) * (np.inf if hard else worth * expected_mw / (1 - security.alpha))
