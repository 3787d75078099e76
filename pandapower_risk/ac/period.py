"""The linear model of one period, whatever the study, and what a solver makes of it.

The correction appends auxiliary units to it. Their costs, the *fees*, steer the solver, and no result includes them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats, or_default
from ..grid.auxiliary import padded
from ..grid.costs import Costs
from ..grid.meters import metered, with_meters
from ..grid.model import Grid
from ..grid.prices import Prices
from ..model.horizon import Step
from ..model.security.part import Binding
from ..recourse.cuts import Response
from ..recourse.plan import Plan
from ..recourse.problem import Problem
from ..wind.problem import WindProblem


@dataclass(frozen=True)
class Period:
    """Both problems are on the same grid."""

    security: Problem
    wind: WindProblem | None = None

    @classmethod
    def of(cls, step: Step) -> Period:
        return cls(step.problem, step.wind)

    @property
    def grid(self) -> Grid:
        return self.security.grid

    def on(self, grid: Grid, ramp_minutes: float = 0.0) -> Period:
        """The same problems on a grid to which auxiliary elements were appended."""
        security, wind, old = self.security, self.wind, len(self.grid.units)
        # Zero times infinity is no movement.
        with np.errstate(invalid="ignore"):
            ramp = or_default(grid.units.ramp_per_minute[old:] * ramp_minutes, 0.0)
        security = replace(
            security,
            grid=grid,
            drastic_limit=padded(security.drastic_limit, len(grid.branches), np.inf),
            emergency_limit=padded(security.emergency_limit, len(grid.branches), np.inf),
            ramp=np.append(security.ramp, ramp),
            voll=padded(security.voll, len(grid.fixed)),
            max_shed=padded(security.max_shed, len(grid.fixed)),
            pickup=padded(security.pickup, len(grid.units)),
        )
        if wind is not None:
            branches, levels = self.grid.branches, wind.levels[old:]
            # A branch that is added for an element has that element's level.
            added = [
                branches.positions.get(grid.branches.key(at)) for at in range(len(levels), len(grid.branches))
            ]
            levels = np.append(levels, [levels[same[0]] if same else 0.0 for same in added])
            wind = replace(
                wind, grid=grid, levels=np.append(padded(wind.levels[:old], len(grid.units)), levels)
            )
        return Period(security, wind)

    def metered(self) -> Period:
        """With a branch for each side constraint that holds after the recourse to an outage or a sample."""
        if not len(metered(self.grid)):
            return self
        grid, limits = with_meters(self.grid)
        period = self.on(grid)
        period.security.emergency_limit[-len(limits) :] = limits
        if self.security.recourse == "none":
            period.security.drastic_limit[-len(limits) :] = limits
        return period


@dataclass(frozen=True)
class Outcome:
    output: Floats
    prices: Prices
    stopped: str | None = None
    """What ended the solver before it was done."""
    actions: Mapping[int, Response] = field(default_factory=dict)
    binding: Binding = field(default_factory=dict)
    shares: Floats | None = None
    off: tuple[int, ...] = ()
    committed: Period | None = None
    """The units that are off, and the model with no range or pickup for them."""


def only(costs: Costs, kept: np.ndarray) -> Costs:
    """The other units cost nothing."""
    return Costs(
        costs.constant * kept,
        costs.linear * kept,
        costs.quadratic * kept,
        costs.kinks,
        costs.jumps * kept[:, None],
    )


def fees(grid: Grid) -> Costs:
    return only(grid.units.costs, grid.units.auxiliary)


def without_fees(period: Period) -> Period:
    units = period.grid.units
    if not units.auxiliary.any():
        return period
    return period.on(replace(period.grid, units=replace(units, costs=only(units.costs, ~units.auxiliary))))


def plan_without_fees(problem: Problem, plan: Plan) -> Plan:
    units = problem.grid.units
    if not units.auxiliary.any():
        return plan
    rates = fees(problem.grid)
    charged = np.full(len(plan.costs), rates.total(plan.output))
    actions = plan.actions.items() if problem.recourse == "priced" else ()
    moves = {outage: action.dense_move(problem.grid)[: len(units)] for outage, action in actions}
    if plan.samples is not None:
        moves.update(enumerate(plan.samples.outputs - plan.output, len(problem.outages)))
    for outcome, whole in moves.items():
        move = whole * units.auxiliary
        premiums = units.up_premium @ np.maximum(move, 0.0) - units.down_premium @ np.minimum(move, 0.0)
        charged[1 + outcome] = rates.total(plan.output + move) + premiums
    return replace(plan, costs=plan.costs - charged)
