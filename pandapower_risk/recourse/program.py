"""The recourse problem of one outage, and its solution.

Resources move at a cost. Each row, a part's balance or a watched branch, must stay within its limit or pay a penalty.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import NO_INTS, Floats, Ints, clip, largest
from ..grid.costs import Costs
from .limits import FlowLimits
from .problem import MoveLimits, Problem, RecourseCosts
from .states import ContingencyState, Start

_BRANCHES_AT_ONCE = 6


@dataclass(frozen=True)
class Rows:
    """What a move adds to a row, less `rhs`, must lie within `limit` of zero, or pay `penalty` a MW beyond."""

    rhs: Floats
    limit: Floats
    penalty: Floats
    branches: Ints
    squeeze: Floats
    """For each branch, the MW by which its margins alone pass its limit, whatever the flow."""

    def worth(self, duals: Floats) -> float:
        """The rows' share of the Lagrangian."""
        return float(duals @ self.rhs - np.abs(duals) @ self.limit)


@dataclass(frozen=True)
class Task:
    """`accuracy` is how far, in money, a cut may lie below a cost that has a quadratic term."""

    state: ContingencyState
    start: Start
    move_limits: MoveLimits
    limits: FlowLimits
    accuracy: float
    hard_penalty: float
    """What stands in for a penalty where limits are hard."""

    def rows(self, branches: Ints) -> Rows:
        problem, parts = self.state.problem, self.state.part_count
        rhs, limit, penalty = np.zeros((3, parts + len(branches)))
        middle, reach = self.limits.band(branches)
        rhs[:parts], rhs[parts:] = self.start.shortfall, middle - self.start.flows[branches]
        limit[parts:] = clip(reach, 0.0, problem.largest_flow / 2)
        penalty[:parts], penalty[parts:] = penalties(problem, self.hard_penalty)
        return Rows(rhs, limit, penalty, branches, np.maximum(-reach, 0.0))

    def broken(self, excess: Floats, watched: Ints) -> Ints:
        """The branches to watch next. The worst few mend many others."""
        tolerance, known = self.state.grid.tolerance_mw, excess[watched]
        excess[watched] = 0.0
        over = excess.max(initial=0.0) > tolerance
        new = largest(excess, _BRANCHES_AT_ONCE + len(watched) // 2, tolerance) if over else NO_INTS
        excess[watched] = known
        return new

    def charge(self, beyond: Floats) -> float:
        """What the MW beyond the rows' limits cost. A hard limit has no price."""
        problem, parts = self.state.problem, self.state.part_count
        charge = (problem.penalty or 0.0) * beyond[parts:].sum()
        return float(
            charge + problem.imbalance_penalty * beyond[:parts].sum() if problem.imbalance_penalty else charge
        )


@dataclass(frozen=True)
class Basis:
    """A member is a resource, or the value of row r, written ~r. Its row of `inverse` has the same position."""

    members: Ints
    beyond: Floats
    """For a row's value, 1 if it is over its limit and -1 if under; else 0."""
    inverse: Floats


@dataclass(frozen=True)
class Solved:
    """An optimal recourse. `bound` is the Lagrangian at `duals`, and `slope` its tangent in the nominal output."""

    rows: Rows
    basis: Basis
    move: Floats
    excess: Floats
    """For each row, the MW beyond its limit."""
    cost: float
    duals: Floats
    price: Floats
    bound: float
    slope: Floats


def penalties(problem: Problem, hard_penalty: float) -> tuple[float, float]:
    """For one MW out of balance, and one over a branch's limit."""
    return float(problem.imbalance_penalty or 10 * hard_penalty), float(problem.penalty or hard_penalty)


def trace_premiums(problem: Problem) -> Floats:
    """For each resource, a trace of a premium on any move, which picks the least action among equals."""
    grid = problem.grid
    trace = 1e-9 * grid.price_scale if problem.recourse == "priced" else 1e-7 * (problem.penalty or 1.0)
    premiums = trace * np.random.default_rng(0).uniform(1, 1.1, len(grid.units) + len(grid.fixed))
    premiums[len(grid.units) :] *= 3
    return premiums


def cost_change(rates: RecourseCosts, output: Floats, move: Floats) -> float:
    """What a move of the resources costs."""
    costs, step = rates.fuel, move[: len(output)]
    fuel = (costs.each(output + step) - costs.each(output)).sum() if costs.bent else costs.linear @ step
    premiums = rates.up @ np.maximum(step, 0) - rates.down @ np.minimum(step, 0)
    return float(fuel + premiums + rates.drop @ move[len(output) :])


def range_prices(fuel: Costs, move_limits: MoveLimits, price: Floats) -> Floats:
    """What one more MW of each unit's upper limit, and of its lower one, is worth at a price."""
    beyond = [price - fuel.slope(move_limits.upper), fuel.slope(move_limits.lower, from_left=True) - price]
    return np.maximum(beyond, 0.0)


def best_reply(rates: RecourseCosts, move_limits: MoveLimits, output: Floats, price: Floats) -> Floats:
    """The most profitable move of each resource at the given prices."""
    costs, count = rates.fuel, len(output)
    price, drop_price = price[:count], price[count:]
    lowest, highest = move_limits.window(output)
    rise = clip(costs.response(price - rates.up), output, highest)
    fall = clip(costs.response(price + rates.down), lowest, output)
    return np.concatenate(
        [rise + fall - 2 * output, np.where(drop_price > rates.drop, move_limits.droppable, 0.0)]
    )


def slope_range(
    rates: RecourseCosts, move_limits: MoveLimits, output: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each unit's marginal cost where it is, and at each end of its ramp; infinite where its range ends first."""
    costs, (lowest, highest) = rates.fuel, move_limits.window(output)
    return (
        costs.slope(output),
        np.where(lowest > move_limits.lower, costs.slope(lowest, from_left=True), -np.inf),
        np.where(highest < move_limits.upper, costs.slope(highest), np.inf),
    )


def tangent(rates: RecourseCosts, slopes: tuple[Floats, Floats, Floats], price: Floats) -> Floats:
    """The slope in the nominal output of the best reply's cost, net of its revenue.

    Only a ramp limit or a premium ties a unit's recourse to its nominal output.
    """
    now, lowest, highest = slopes
    price = price[..., : len(now)]
    return clip(clip(now - price, -rates.up, rates.down), lowest - price, highest - price)
