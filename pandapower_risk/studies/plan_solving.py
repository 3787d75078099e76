"""A horizon that has a plan already: assessed, or moved and then set beside its assessment."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np

from ..ac.held import HeldCorrector
from ..ac.loop import Corrected, settle
from ..ac.period import Outcome, Period
from ..arrays import Floats
from ..errors import NotConvergedError, warn
from ..grid.prices import Prices
from ..grid.set_points import GivenPlan
from ..model.horizon import Horizon
from ..progress import Progress
from ..recourse.evaluation import Evaluation
from ..results.columns import Columns
from ..results.given import findings, risk_before
from ..results.solved import Source
from ..solve.engines import Engines
from ..solve.held import hold_horizon
from ..solve.run import Solution
from .solving import correctors_for, outcome_of, solve_and_correct, with_periods


def _given(sources: Sequence[Source]) -> list[GivenPlan]:
    return [source.given for source in sources if source.given is not None]


def _with_columns(solution: Solution, columns: list[Columns]) -> Solution:
    """For each step's row of the risk."""
    notes = [{**known, "risk": own} for known, own in zip(solution.plan.notes or repeat({}), columns)]
    return replace(solution, plan=replace(solution.plan, notes=notes))


def assess(
    horizon: Horizon, sources: Sequence[Source], engines: Engines
) -> tuple[Solution, Corrected | None]:
    outputs, corrected = [given.output for given in _given(sources)], None

    def solve(periods: list[Period]) -> tuple[Solution, list[Outcome]]:
        found = hold_horizon(with_periods(horizon, periods), outputs, engines)
        outcomes = (outcome_of(found.plan, at, found.stopped) for at in range(len(periods)))
        return found, [replace(one, prices=Prices.zero(own.grid)) for one, own in zip(outcomes, periods)]

    if correctors := correctors_for(horizon, sources, HeldCorrector):
        corrected = settle(correctors, solve, engines.settings, bool)
        solution = replace(corrected.result, stopped=corrected.stopped)
    else:
        solution = hold_horizon(horizon, outputs, engines)
    columns = [
        findings(source, found.trial, corrected.replays[at].state if corrected else None)
        for at, (source, found) in enumerate(zip(sources, solution.plan.evaluations))
    ]
    return _with_columns(solution, columns), corrected


def redispatch(
    horizon: Horizon, sources: Sequence[Source], engines: Engines, inherited: bool
) -> tuple[Solution, Corrected | None]:
    plans = _given(sources)
    solution, corrected = solve_and_correct(horizon, sources, engines, inherited=inherited)
    plan = solution.plan
    evaluations = [
        _on_set_points(found, given.output, step.grid.units.costs.total, step.problem.hard_tolerance_mw)
        for step, found, given in zip(plan.steps, plan.evaluations, plans)
    ]
    solution = replace(solution, plan=replace(plan, evaluations=evaluations))
    columns: list[Columns] = [risk_before(None, at) for at in range(len(plans))]
    if not solution.interrupted:
        try:
            columns = _before(horizon, sources, engines)
        except NotConvergedError as error:
            warn(f"The risk of the plan before it was moved is not known: {error}")
    return _with_columns(solution, columns), corrected


def _before(horizon: Horizon, sources: Sequence[Source], engines: Engines) -> list[Columns]:
    """The plan as it came has bought no reserve, and pays for the overloads that the study may forbid."""
    steps = tuple(
        replace(step, problem=replace(step.problem, penalty=step.problem.penalty or given.voll or 1.0))
        for step, given in zip(horizon.steps, _given(sources))
    )
    aside = replace(engines.settings, progress=Progress("", False), keep=False)
    plan = assess(replace(horizon, steps=steps), sources, replace(engines, settings=aside))[0].plan
    return [risk_before(plan, at) for at in range(len(steps))]


def _on_set_points(
    found: Evaluation, planned: Floats, cost: Callable[[Floats], float], tolerance: float
) -> Evaluation:
    """A move within the solver's tolerance is rounding, and a unit that stays must stay exactly."""
    trial = found.trial
    planned = np.append(planned, trial.output[len(planned) :])
    output = np.where(np.abs(trial.output - planned) <= tolerance, planned, trial.output)
    fuel = cost(output)
    costs = np.where(found.costs == trial.fuel, fuel, found.costs)
    return replace(found, trial=replace(trial, output=output, fuel=fuel), costs=costs)
