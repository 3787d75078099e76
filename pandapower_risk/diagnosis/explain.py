"""The diagnosis of every study: add its parts in turn, and let the first that leaves no plan give way.

Each step comes first on its own: its normal limits, then its outages and its forecast errors. What joins the steps
comes last, in the same order, and with it any further part. One period is a horizon of one step.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..errors import InfeasibleError, NotConvergedError, RiskError, listing, reworded
from ..grid.violations import Violation, island_key, violation
from ..lp.model import TimeIsUp
from ..model.horizon import Horizon, Step
from ..recourse.problem import Problem
from ..solve.engines import Engines, Method
from ..solve.master import NoPlan
from ..solve.run import solve_horizon
from ..solve.shares.feasibility import margin_error
from . import nominal
from .outages import elastic_problem, outage_error, violations_of

# Infeasibility is proved already, and any good plan shows where the trouble lies.
_STEP_GAP, _HORIZON_GAP, _MOST_ROUNDS, _MOST_RECOURSES = 1e-4, 0.02, 20, 12_000
# With no costs, the first plan ends a search.
_ANY_GAP = 0.99
_OTHER_POLICY = (
    "This policy cannot curtail a surplus, shed load or start a unit. In runrsced and runriskschedule, "
    "policy='recourse' can."
)


@contextlib.contextmanager
def diagnosing(horizon: Horizon, engines: Engines, *, inherited: bool = False) -> Iterator[None]:
    """Where a search finds no plan, raise an error that says why."""
    try:
        yield
    except NoPlan:
        error = _explain(horizon, engines, inherited)
    except InfeasibleError as found:
        error = found
    else:
        return
    if (
        isinstance(error, InfeasibleError)
        and error.cause in ("wind", "each", "together")
        and any(step.wind for step in horizon.steps)
    ):
        error = reworded(error, f"{error}\n{_OTHER_POLICY}")
    raise error from None


def _explain(horizon: Horizon, engines: Engines, inherited: bool) -> RiskError:
    """For a horizon that has no plan. An `inherited` state is one that an earlier window has left."""
    engines, horizon = replace(engines.aside(_ANY_GAP), method=Method()), _without_costs(horizon)
    is_period = horizon.steps[0].label is None
    try:
        alone = [_alone(horizon, at) for at in range(len(horizon.steps))]
        # These are LPs, and far quicker than the searches over commitments that follow.
        for find in (_nominal_error, _risk_error if is_period and horizon.is_one_period else _any_risk_error):
            for step in alone:
                if error := find(step, engines):
                    if is_period or not isinstance(error, InfeasibleError):
                        return error
                    return reworded(error, f"In step {step.label}, even on its own: {error}", step=step.label)
        error = nominal.coupling_error(horizon, engines) or _coupled_risk_error(horizon, engines)
    except TimeIsUp:
        return InfeasibleError(
            f"No {horizon.noun} meets the limits, and time_limit was reached before the "
            "cause was found. Raise time_limit to learn which are at fault."
        )
    return (
        nominal.with_initial_state(error, horizon, inherited) if isinstance(error, InfeasibleError) else error
    )


def _with(step: Step, problem: Problem, *, wind: bool = True) -> Step:
    own = replace(step.wind, grid=problem.grid, alpha=None) if wind and step.wind else None
    return replace(step, problem=problem, wind=own)


def _without_costs(horizon: Horizon) -> Horizon:
    """Only the hard limits are left."""
    fleet = replace(
        horizon.fleet, start_costs=0 * horizon.fleet.start_costs, stop_cost=0 * horizon.fleet.stop_cost
    )
    hard = (
        replace(elastic_problem(step.problem), penalty=None, imbalance_penalty=None) for step in horizon.steps
    )
    return replace(horizon, steps=tuple(map(_with, horizon.steps, hard)), fleet=fleet, alpha=0.0)


def _alone(horizon: Horizon, at: int) -> Step:
    """Each unit that may be on or off in any schedule is free to run anywhere between."""
    step = horizon.steps[at]
    units, free = step.grid.units, step.own(horizon.fleet.committable & ~horizon.fleet.must_run, False) > 0
    lower, upper = np.sort([units.lower, units.upper, np.where(free, 0.0, units.lower)], axis=0)[::2]
    grid = replace(step.grid, units=replace(units, lower=lower, upper=upper), further={})
    return _with(step, replace(step.problem, grid=grid))


def _period(step: Step) -> Horizon:
    return Horizon.of_period(step.problem, step.wind, 0.0)


def _has_plan(horizon: Horizon, engines: Engines) -> bool:
    try:
        solve_horizon(horizon, engines)
    except NoPlan:
        return False
    return True


def _nominal_error(step: Step, engines: Engines) -> RiskError | None:
    return nominal.period_error(_period(step), engines.settings.solver)


def _any_risk_error(step: Step, engines: Engines) -> RiskError | None:
    secure = not (step.wind or step.problem.has_outcomes) or _has_plan(_period(step), engines)
    return None if secure else _risk_error(step, engines)


def _risk_error(step: Step, engines: Engines) -> RiskError:
    """For a step that has no plan, though its normal limits can be met."""
    calm, wind, solver = replace(step, wind=None), step.wind, engines.settings.solver
    if wind is None:
        return _outage_error(calm, engines)
    if not step.problem.outages:
        return margin_error(wind, solver)
    whole = _with(step, Problem.without_outages(step.grid))
    by_outages = None if _has_plan(_period(calm), engines) else _outage_error(calm, engines)
    by_wind = None if _has_plan(_period(whole), engines) else margin_error(wind, solver)
    if isinstance(by_outages, InfeasibleError) and isinstance(by_wind, InfeasibleError):
        headline = "The outages and the wind are each at fault, even without the other."
        found = by_outages.violations + by_wind.violations
        return InfeasibleError(f"{headline}\n{by_outages}\n{by_wind}", found, "each")
    if isinstance(by_outages, InfeasibleError):
        return reworded(by_outages, f"The outages are at fault, even with no forecast error. {by_outages}")
    if isinstance(by_wind, InfeasibleError):
        return reworded(by_wind, f"The wind is at fault, even with no outage. {by_wind}")
    return by_outages or by_wind or _joint_error(step, engines)


def _least_violations(horizon: Horizon, engines: Engines, gap: float) -> list[Violation] | None:
    """What the plan breaks after outages that breaks least there. None if even so none is found."""
    steps = tuple(_with(step, elastic_problem(step.problem)) for step in horizon.steps)
    rounds = min(_MOST_ROUNDS, 2 + _MOST_RECOURSES // len(steps[0].problem.distribution))
    rough = replace(engines, settings=replace(engines.settings.aside(gap, rounds), keep=True))
    try:
        solution = solve_horizon(replace(horizon, steps=steps), rough)
    except (NoPlan, NotConvergedError):
        return None
    if solution.interrupted:
        raise KeyboardInterrupt
    return [
        found
        for step, evaluator, evaluation in zip(steps, solution.plan.evaluators, solution.plan.evaluations)
        for found in violations_of(evaluator, evaluation, step.label)
    ]


def _outcome(step: Step) -> str:
    return (
        "outage"
        if step.problem.samples is None
        else "outage and sample"
        if step.problem.outages
        else "sample"
    )


def _outage_error(step: Step, engines: Engines) -> RiskError:
    found = _least_violations(_period(step), engines, _STEP_GAP)
    headline = f"No dispatch survives every {_outcome(step)}."
    if found is not None:
        return outage_error(headline, found, "outages")
    hurried = " A longer time_limit may show them too." * bool(np.isfinite(engines.settings.solver.deadline))
    return InfeasibleError(
        f"{headline} Set overload_penalty to see which are at fault.{hurried}", cause="outages"
    )


def _joint_error(step: Step, engines: Engines) -> RiskError:
    headline = "Only outages and wind together are at fault: either alone can be met."
    found = _least_violations(_period(step), engines, _STEP_GAP)
    if found is None:
        engines.settings.solver.seconds_left()
        return InfeasibleError(
            f"{headline} After an outage, the units that take over the lost shares lack the range or the ramp for "
            "them. Lower gamma, raise the ramps, or leave the outages of units and those that part the grid out.",
            cause="together",
        )
    remedies = ["lower beta"] * any(item["limit"] != "balance" for item in found) + ["lower gamma"]
    return outage_error(f"{headline} Flows below include their margins.", found, "together", remedies)


def _coupled_risk_error(horizon: Horizon, engines: Engines) -> RiskError:
    """Each step can be secured, and the steps can be joined, but not both."""
    given = nominal.rules(horizon)
    if (found := _least_violations(horizon, engines, _HORIZON_GAP)) is not None:
        labels = listing(dict.fromkeys(item["step"] for item in found if "step" in item))
        where = f" in step {labels}" if labels else ""
        return outage_error(
            f"No {horizon.noun} survives every {_outcome(horizon.steps[0])}{where}, given {given}.",
            found,
            "together",
        )
    # Bisect for the first step whose margins cannot be met along with those of the steps before it.
    good, bad = 0, len(horizon.steps)
    while bad - good > 1:
        middle = (good + bad) // 2
        steps = (
            _with(step, elastic_problem(step.problem), wind=at < middle)
            for at, step in enumerate(horizon.steps)
        )
        good, bad = (
            (middle, bad) if _has_plan(replace(horizon, steps=tuple(steps)), engines) else (good, middle)
        )
    engines.settings.solver.seconds_left()
    step = horizon.steps[bad - 1]
    if step.wind is None:
        return NotConvergedError("The limits can be met, but with no room to spare at working precision.")
    total, level = step.wind.errors.sum(axis=1), step.wind.levels[: len(step.grid.units)].max()
    down, up = step.wind.tail(level).mean(np.array([total, -total]))
    size = f"{up:.6g} MW upward and {down:.6g} MW downward"
    text = f"{horizon.noun} has room for the forecast errors, whose CVaR is {size}"
    opening = "No" if step.label is None else f"In step {step.label}, no"
    return InfeasibleError(
        f"{opening} {text}, given {given}. Lower gamma or beta, or loosen those.",
        [violation("margin", island_key(step.grid, 0), max(up, down), f"no {text}", step=step.label)],
        "together",
    )
