"""Margins relaxed to one sum: whatever their shares, the units' margins add up to at least the CVaR of the total error.

That needs no columns for shares, and so keeps a mixed-integer master small. It knows nothing of the branches' margins.
"""

from __future__ import annotations

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS
from ...rsced.evaluation import Evaluation
from ...rsced.recourse.cuts import Multipliers
from ...wind.problem import WindProblem
from ..security.part import StepSecurity


class Headroom:
    def __init__(self, security: StepSecurity, wind: WindProblem) -> None:
        self._security, self._wind, dispatch = security, wind, security.dispatch
        units, supply = wind.grid.units, wind.supply * wind.responsive
        level = wind.levels[: len(units)][wind.responsive].min(initial=1 - 1e-9)
        totals = (wind.source_island == np.arange(len(supply))[:, None]) @ wind.errors.T
        self._shortfall = wind.tail(level).mean(-totals)
        for toward, needed in ((supply, self._shortfall), (-supply, wind.tail(level).mean(totals))):
            on, always = security.switches.sum_while_on(
                np.maximum(toward * units.upper, toward * units.lower)
            )
            dispatch.lp.add_rows(len(supply), [on, (dispatch.output, -toward)], needed - always)

    def learn(self, evaluation: Evaluation) -> int:
        """After the loss of a unit the rest must still have that room, or load is shed to make it."""
        security, wind, trial = self._security, self._wind, evaluation.trial
        problem, units, added = security.problem, wind.grid.units, 0
        if problem.recourse == "none" or len(wind.supply) > 1:
            return 0
        on, responsive = security.switches.solution(), wind.responsive & (units.et != "dcline")
        if (wind.supply[0, wind.responsive & ~responsive] != 0).any():
            return 0
        spare = (units.upper * on - trial.output) @ responsive - self._shortfall[0]
        hard = problem.recourse == "free" or not problem.max_shed.any()
        worth = 1.0 if hard else float(problem.voll[problem.max_shed > 0].min())
        running = (trial.output > units.lower * on + wind.tolerance_mw) & responsive
        marginal = (
            0.0
            if hard
            else min(units.costs.slope(trial.output / np.maximum(on, 1e-9))[running].max(initial=0), worth)
        )
        for position, outage in enumerate(problem.outages):
            lost = list(outage.units)
            if lost and not (outage.branches or outage.fixed) and units.upper[lost] @ on[lost] > spare:
                ranges = np.outer([worth - marginal, 0.0], responsive & security.states[position].alive)
                source = Multipliers(position, np.array([worth]), NO_INTS, NO_FLOATS, 0, ranges)
                beyond = (worth - marginal) * self._shortfall[0]
                added += security.add(
                    [[(1.0, source)]], trial, feasibility=hard, if_broken=True, margins_worth=beyond
                )
        return added
