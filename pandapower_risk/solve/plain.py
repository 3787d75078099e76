"""The plain economic dispatch of a schedule's commitment, which shows what security cost once the units were chosen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..errors import NotConvergedError
from ..model.commitment import Commitment
from ..model.dispatch import Dispatch
from ..model.horizon import Day
from ..model.statement import state_schedule
from ..settings import Settings
from .plan import DayPlan


@dataclass(frozen=True)
class _PlainStep:
    dispatch: Dispatch


def plain_cost(day: Day, plan: DayPlan, count: int, settings: Settings) -> float:
    """Of the first `count` steps with the plan's starts and stops, but with no outage and no forecast error.

    NaN where time runs out, or where only the AC correction makes the commitment feasible.
    """
    day, on = _first_steps(day, plan, count), plan.on[:count]
    grids = [step.grid for step in day.committed(on)]

    def state_step(commitment: Commitment, at: int) -> _PlainStep:
        dispatch = Dispatch(commitment.model, grids[at])
        dispatch.minimise_fuel()
        return _PlainStep(dispatch)

    try:
        parts = state_schedule(day, settings.solver, state_step, on)
        while parts.model.solve():
            wasting = parts.storage.wasting(parts.storage.solution())
            if not wasting.any():
                outputs = (step.dispatch.solution() for step in parts.steps)
                fuel = sum(
                    grid.units.costs.each(mw) @ ~grid.units.auxiliary for grid, mw in zip(grids, outputs)
                )
                return float(day.hours * fuel + np.sum(day.switching_costs(on)))
            parts.storage.direct(wasting, (plan.cycle.charge > plan.cycle.discharge)[:count])
    except NotConvergedError:
        pass
    return np.nan


def _first_steps(day: Day, plan: DayPlan, count: int) -> Day:
    """They must leave the stores as full as the plan does."""
    if count == len(day.steps):
        return day
    energy, first = plan.cycle.energy, day.initial.energy
    return replace(
        day,
        steps=day.steps[:count],
        reserve=day.reserve[:count],
        initial=replace(day.initial, energy=np.where(np.isnan(first), energy[-1], first)),
        stores=replace(day.stores, least_end=energy[count - 1], most_end=np.full(len(first), np.inf)),
    )
