"""Plain economic dispatch, with no outage and no forecast error. It shows what security costs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import NotConvergedError
from ..grid.model import Grid
from ..lp.model import Solver
from ..model.dispatch import Dispatch
from ..model.horizon import Horizon
from ..model.statement import HorizonModel, PlainStep, state_plain
from ..recourse.problem import Problem
from ..settings import Settings
from .master import NoPlan
from .plan import HorizonPlan


def plain_period(grid: Grid, solver: Solver) -> HorizonModel[PlainStep]:
    """Solved."""
    horizon = Horizon.of_period(Problem.without_outages(grid), None, 0.0)
    parts = state_plain(horizon, solver, horizon.live)
    if not parts.model.solve():
        raise NoPlan
    return parts


def economic_dispatch(grid: Grid, solver: Solver) -> Dispatch:
    return plain_period(grid, solver).steps[0].dispatch


def plain_cost(horizon: Horizon, plan: HorizonPlan, count: int, settings: Settings) -> float:
    """Of the first `count` steps with the plan's starts and stops, but with no outage and no forecast error.

    NaN where time runs out, or where only the AC correction makes the commitment feasible.
    """
    horizon, on = _first_steps(horizon, plan, count), plan.on[:count]
    try:
        parts = state_plain(horizon, settings.solver, on)
        while parts.model.solve():
            wasting = parts.storage.wasting(parts.storage.values())
            if not wasting.any():
                dispatched = ((step.dispatch.grid.units, step.dispatch.solution()) for step in parts.steps)
                fuel = sum(units.costs.each(output) @ ~units.auxiliary for units, output in dispatched)
                hourly = fuel + parts.values()["cost"].sum()
                return float(horizon.hours * hourly + np.sum(horizon.switching_costs(on)))
            parts.storage.direct(wasting, (plan.cycle.charge > plan.cycle.discharge)[:count])
    except NotConvergedError:
        pass
    return np.nan


def _first_steps(horizon: Horizon, plan: HorizonPlan, count: int) -> Horizon:
    """They must leave the stores as full as the plan does."""
    if count == len(horizon.steps):
        return horizon
    energy, first = plan.cycle.energy, horizon.initial.energy
    return replace(
        horizon,
        steps=horizon.steps[:count],
        initial=replace(horizon.initial, energy=np.where(np.isnan(first), energy[-1], first)),
        stores=replace(horizon.stores, least_end=energy[count - 1], most_end=np.full(len(first), np.inf)),
    )
