"""The recourse problem of one outage, and its solution.

Controls move at a cost: units, shifters among them, and the fixed elements that may be dropped. Each row, a part's
balance or a watched branch, must stay within its limit or pay a penalty.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import NO_FLOATS, Bools, Floats, Ints, clip
from .kernel.walk import Offers
from .problem import MoveLimits, Problem, RecourseCosts
from .states import ContingencyState, FlowLimits, Start


@lru_cache(maxsize=4)
def _unequal(count: int) -> Floats:
    return np.random.default_rng(0).uniform(1, 1.1, count)


class Pieces(NamedTuple):
    """The pieces of each control's cost, in order: those of its way down, then those of its way up.

    From `left` to `right`, the marginal cost is `slope + curvature * position`, with the premium in it.
    """

    control: Ints
    rises: Bools
    left: Floats
    right: Floats
    slope: Floats
    curvature: Floats
    trace: Floats
    """A trace of a premium on any move, which picks the least action among equals."""

    @classmethod
    def of(cls, problem: Problem) -> Pieces:
        grid, rates = problem.grid, problem.recourse_costs
        costs, ends = rates.fuel, np.full((len(grid.units), 1), np.inf)
        left, right = np.tile(np.hstack([-ends, costs.kinks]), 2), np.tile(np.hstack([costs.kinks, ends]), 2)
        slope = np.tile(np.cumsum(np.column_stack([costs.linear, costs.jumps]), axis=1), 2)
        real = (left < np.inf) & problem.movable[:, None]
        unit, piece = np.nonzero(real)
        rises, fixed = (
            piece >= left.shape[1] // 2,
            np.flatnonzero(problem.may_strand | (problem.max_shed > 0)),
        )
        slope, none = slope[real] + np.where(rises, rates.up[unit], -rates.down[unit]), np.zeros(len(fixed))
        of_units = unit, rises, left[real], right[real], slope, 2 * costs.quadratic[unit]
        of_fixed = len(ends) + fixed, none == 0, none, none + np.inf, rates.drop[fixed], none
        control, rises, left, right, slope, curvature = map(np.append, of_units, of_fixed)
        size = 1e-9 * grid.price_scale if problem.recourse == "priced" else 1e-7 * (problem.penalty or 1.0)
        trace = size * _unequal(len(grid.units) + len(grid.fixed))
        trace[len(grid.units) :] *= 3
        return cls(
            control, rises, left, right, slope, curvature, np.where(rises, 1, -1) * trace[control.astype(int)]
        )


class Controls:
    """Where the controls stand, and how far they can move. Most outages of a trial share one."""

    def __init__(self, pieces: Pieces, limits: MoveLimits, output: Floats) -> None:
        self._pieces, self.limits = pieces, limits
        lowest, highest = limits.window(output)
        none = np.zeros(len(limits.droppable))
        self.span = np.concatenate([lowest, none, output, none, highest, limits.droppable]).reshape(3, -1)
        """Each control's lowest position, its present one and its highest."""

    def within_reach(self, pieces: Pieces) -> Offers:
        span = self.span.take(pieces.control, axis=1)
        ends = clip(np.where(pieces.rises, span[1:], span[:2]), pieces.left, pieces.right)
        first = np.bincount(pieces.control + 1, minlength=self.span.shape[1] + 1).cumsum()
        return Offers(first, ends - span[1], pieces.slope + pieces.curvature * ends, pieces.trace)

    @cached_property
    def offers(self) -> Offers:
        return self.within_reach(self._pieces)


class Rows(NamedTuple):
    """What a move adds to a row, less `rhs`, must lie within `limit` of zero, or pay `penalty` a MW beyond."""

    branches: Ints
    rhs: Floats
    limit: Floats
    penalty: Floats
    margin_excess: Floats


class Task(NamedTuple):
    """`accuracy` is how far, in money, a cut may lie below a cost that has a quadratic term."""

    state: ContingencyState
    start: Start
    controls: Controls
    limits: FlowLimits
    accuracy: float
    hard_penalty: float
    """What stands in for a penalty where limits are hard."""

    @property
    def penalties(self) -> tuple[float, float]:
        """For one MW out of balance, and one over a branch's limit."""
        problem, hard = self.state.problem, self.hard_penalty
        return float(problem.imbalance_penalty or 10 * hard), float(problem.penalty or hard)

    def rows(self, branches: Ints) -> Rows:
        problem, parts = self.state.problem, self.state.part_count
        rhs, limit, penalty = np.zeros((3, parts + len(branches)))
        middle, reach = self.limits.band(branches)
        rhs[:parts], rhs[parts:] = self.start.shortfall, middle - self.start.flows[branches]
        limit[parts:] = clip(reach, 0.0, problem.largest_flow / 2)
        penalty[:parts], penalty[parts:] = self.penalties
        return Rows(branches, rhs, limit, penalty, np.maximum(-reach, 0.0))

    def lagrangian(self, rates: RecourseCosts, rows: Rows, duals: Floats) -> tuple[Floats, Floats, float]:
        """The controls' prices, their best reply to those, and the bound that this puts on the recourse cost."""
        output, price = self.start.output, self.state.prices(self.start, rows.branches, duals)
        reply = best_reply(rates, self.controls.limits, output, price)
        worth = duals @ rows.rhs - np.abs(duals) @ rows.limit
        return price, reply, float(cost_change(rates, output, reply) - price @ reply + worth)


class Solved(NamedTuple):
    """An optimal recourse. Its rows are the parts' balances, and then the watched `branches`."""

    branches: Ints
    members: Ints
    """Of the basis. Each is a control, or the value of row r, written ~r."""
    duals: Floats
    excess: Floats
    """For each row, the MW beyond its limit."""
    move: Floats
    price: Floats
    cost: float
    """Without the penalties."""
    bound: float
    """The Lagrangian at the duals, which has them."""
    margin_excess: Floats = NO_FLOATS
    """For each watched branch, the MW by which any margins alone pass its limit, whatever the flow."""

    def sides(self) -> Floats:
        """For a member that is a row's value, 1 if it is over its limit and -1 if under; else 0."""
        return np.where(self.members < 0, -np.sign(self.duals[np.maximum(~self.members, 0)]), 0.0)


def basis_inverse(factors: Floats, members: Ints) -> Floats:
    """It has a row for each member."""
    return np.linalg.inv(np.hstack([factors, -np.eye(len(factors))[::-1]])[:, members])


def cost_change(rates: RecourseCosts, output: Floats, move: Floats) -> float:
    """What a move of the controls costs."""
    costs, step = rates.fuel, move[: len(output)]
    fuel = (costs.each(output + step) - costs.each(output)).sum() if costs.bent else costs.linear @ step
    premiums = rates.up @ np.maximum(step, 0) - rates.down @ np.minimum(step, 0)
    return float(fuel + premiums + rates.drop @ move[len(output) :])


def best_reply(rates: RecourseCosts, move_limits: MoveLimits, output: Floats, price: Floats) -> Floats:
    """The most profitable move of each control at the given prices."""
    costs, count = rates.fuel, len(output)
    price, drop_price = price[:count], price[count:]
    lowest, highest = move_limits.window(output)
    rise = clip(costs.response(price - rates.up), output, highest)
    fall = clip(costs.response(price + rates.down), lowest, output)
    return np.concatenate(
        [rise + fall - 2 * output, np.where(drop_price > rates.drop, move_limits.droppable, 0.0)]
    )
