"""Steps that cannot be infeasible: shedding, spilling and overloading enter the usual model as further units."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import NO_INTS, Bools, Floats, Ints
from ..grid.auxiliary import auxiliary_units, padded, with_side, with_units
from ..grid.costs import Costs
from ..grid.model import CORRECTION, Grid, SideConstraints, Units
from ..model.horizon import Horizon, Step
from ..recourse.problem import Problem
from ..solve.engines import Engines
from ..solve.master import NoPlan
from ..solve.run import Solution, solve_horizon

# What must not be done at all is steered by this multiple of the highest price, and charged at its own.
_LAST_RESORT = 10.0


@dataclass(frozen=True)
class Relief:
    """How one step may give way. The prices are for a MWh."""

    step: Step
    voll: float
    overload_penalty: float | None
    """With None, a limit is passed only where no shedding or spilling can hold it."""
    unit_prices: Floats
    """For taking back what each unit's range forces on it. NaN where that cannot be done."""

    @property
    def prices(self) -> Floats:
        """By resource: the units, then the fixed elements."""
        demand = self.step.grid.fixed.injection < 0
        return np.append(self.unit_prices, np.where(demand, self.step.problem.voll, self.voll))

    @property
    def _last_resort(self) -> float:
        prices = self.voll, self.overload_penalty or 0.0, self.step.grid.price_scale
        return _LAST_RESORT * max(*prices, self.step.problem.voll.max(initial=0.0))

    def without_parts(self) -> Relief:
        problem = replace(self.step.problem, grid=replace(self.step.grid, further={}))
        return replace(self, step=replace(self.step, problem=problem))

    def _yielding(self) -> tuple[Ints, Floats]:
        """The resources that may give way, and by how much each would have to change to inject nothing."""
        units, fixed = self.step.grid.units, self.step.grid.fixed
        whole = np.append(-np.clip(0.0, units.lower, units.upper), np.abs(fixed.injection))
        chosen = np.flatnonzero((whole != 0) & ~np.isnan(self.prices))
        return chosen, whole[chosen]

    def stated(self, soft: Ints | None) -> Step:
        """With hard limits, or else with those of the `soft` branches and of the side constraints at a price."""
        grid, (chosen, whole) = self.step.grid, self._yielding()
        fixed, count = grid.fixed, len(grid.units)
        allowed = np.append(np.full(count, np.inf), np.where(fixed.injection < 0, fixed.max_shed, np.inf))[
            chosen
        ]
        kinks = np.where(allowed < np.abs(whole), allowed, np.inf)
        more = _priced_units(np.abs(whole), self.prices[chosen], kinks, self._last_resort)
        on_units = padded(grid.side.on_units, count + len(fixed))[:, chosen] * np.sign(whole)
        grid = with_units(grid, more, grid.resource_injection[:, chosen].multiply(np.sign(whole)))
        side = replace(grid.side, on_units=np.hstack([grid.side.on_units[:, :count], on_units]))
        grid = replace(grid, side=side)
        if soft is not None:
            price = self._last_resort if self.overload_penalty is None else self.overload_penalty
            grid = _with_soft_limits(grid, soft, price, self.step.problem.largest_flow)
        return replace(self.step, problem=Problem.without_outages(grid), wind=None)

    def outcome(self, stated: Grid, output: Floats) -> Outcome:
        grid, chosen = self.step.grid, self._yielding()[0]
        count, side, flows = len(grid.units), grid.side, stated.flows(output)
        given_up = np.zeros(count + len(grid.fixed))
        given_up[chosen] = output[count : count + len(chosen)]
        through = (
            side.on_flows @ flows
            + stated.side.on_units[: len(side.names), : count + len(chosen)] @ (output[: count + len(chosen)])
        )
        values = np.append(flows, through)
        over = values - np.append(grid.branches.most_flow, side.upper)
        under = np.append(grid.branches.least_flow, side.lower) - values
        given_up, excess = (
            mw * (mw > 100 * grid.tolerance_mw) for mw in (given_up, np.maximum(over, under).clip(0))
        )
        penalty = self.voll if self.overload_penalty is None else self.overload_penalty
        return Outcome(
            output[:count], given_up, excess, given_up * np.nan_to_num(self.prices), penalty * excess
        )


@dataclass(frozen=True)
class Outcome:
    """`given_up` is by resource, and `excess` by branch and then side constraint. Their costs are by the hour."""

    output: Floats
    given_up: Floats
    excess: Floats
    given_up_cost: Floats
    excess_cost: Floats

    @property
    def cost(self) -> float:
        return float(self.given_up_cost.sum() + self.excess_cost.sum())


def _priced_units(most: Floats, price: Floats, kinks: Floats, surcharge: float = 0.0) -> Units:
    count, zero = len(most), np.zeros(len(most))
    costs = Costs(zero, price, zero, kinks[:, None], surcharge * np.isfinite(kinks)[:, None])
    units = auxiliary_units(CORRECTION, np.arange(count), np.zeros(count, dtype=np.int64), zero, most)
    return replace(units, costs=costs)


def _with_soft_limits(grid: Grid, soft: Ints, price: float, most: float) -> Grid:
    """The `soft` branches' limits become side constraints, and the others have none."""
    branches = grid.branches
    on_flows = 1.0 * (soft[:, None] == np.arange(len(branches)))
    limits = branches.least_flow[soft], branches.most_flow[soft]
    names = tuple(map(branches.label, soft))
    grid = with_side(grid, SideConstraints(names, np.zeros((len(soft), 0)), on_flows, *limits))
    side, count = grid.side, 2 * len(grid.side.names)
    most += np.nan_to_num(np.abs([side.lower, side.upper]), posinf=0.0).max(initial=0.0)
    grid = with_units(
        grid, _priced_units(np.full(count, most), np.full(count, price), np.full(count, np.inf))
    )
    slack = np.eye(len(side.names))
    return replace(
        grid,
        branches=replace(branches, limit=np.full(len(branches), np.inf), angle_flows=None),
        side=replace(side, on_units=np.hstack([side.on_units, slack, -slack])),
    )


def solve_with_relief(
    horizon: Horizon, reliefs: Sequence[Relief], engines: Engines, likely: Bools | None = None
) -> tuple[Solution, list[Outcome]]:
    """`reliefs` stand for the horizon's steps. Priced limits join as they are broken, or at once if `likely` to be."""

    def solve(soft: Sequence[Ints | None]) -> tuple[Solution, list[Outcome]]:
        steps = tuple(relief.stated(own) for relief, own in zip(reliefs, soft))
        solution = solve_horizon(replace(horizon, steps=steps), engines)
        found = zip(reliefs, steps, solution.plan.trials)
        return solution, [relief.outcome(step.grid, trial.output) for relief, step, trial in found]

    if reliefs[0].overload_penalty is None:
        with contextlib.suppress(NoPlan):
            return solve([None] * len(reliefs))
    soft = [NO_INTS if likely is None else np.flatnonzero(likely)] * len(reliefs)
    while True:
        solution, outcomes = solve(soft)
        wider = [
            np.union1d(own, np.flatnonzero(outcome.excess_cost[: len(relief.step.grid.branches)]))
            for own, outcome, relief in zip(soft, outcomes, reliefs)
        ]
        if sum(map(len, wider)) == sum(map(len, soft)):
            return solution, outcomes
        soft = wider
