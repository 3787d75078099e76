"""A critical region as a polyhedron of nominal dispatches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, clip, largest
from .program import Solved, Task, basis_inverse
from .states import ContingencyState, Trial

Facets = tuple[Floats, Floats, Floats]
"""`lower <= matrix @ (g - origin) <= upper`, as matrix, lower and upper."""


@dataclass(frozen=True)
class Region:
    """The dispatches at which one basis stays optimal, so that the recourse and its cost are affine.

    As g leaves `origin`, each unit's recourse output either `follows` it or stays put, and the `basic`
    controls make up the difference at the rates `response`.
    """

    outage: int
    origin: Floats
    move: Floats
    follows: Bools
    basic: Ints
    response: Floats
    lowest: Floats
    highest: Floats
    facets: Facets
    overloaded: tuple[tuple[Ints, Floats], tuple[Ints, Floats]]
    """Before recourse and after it: the branches that stay over their limit, and their signed excess."""

    def crossed(self, state: ContingencyState, trial: Trial) -> Facets:
        """The facets that a dispatch lies beyond. Those of the branch limits are too many to store."""
        problem, step = state.problem, trial.output - self.origin
        start, count = state.start(trial), len(step)
        move = self.move.copy()
        move[:count] -= (state.alive & ~self.follows) * step
        move[self.basic] += self.response @ step
        matrix, lower, upper = self.facets
        beyond = np.maximum(matrix @ step - upper, lower - matrix @ step) > problem.tolerance_mw
        found = [(matrix[beyond], lower[beyond], upper[beyond])]
        stages = [(state.drastic_flows(start), state.drastic_limits(start).limit)]
        if problem.recourse != "none":
            stages.append((state.flows_after(start, move), state.emergency_limits(start).limit))
        for stage, ((flows, limit), (over, direction)) in enumerate(zip(stages, self.overloaded)):
            lower, upper = -limit, limit.copy()
            # A hard limit that the basis would exceed is met exactly, and must stay so.
            furthest = limit[over] if problem.penalty is None else np.inf
            lower[over] = np.where(direction > 0, limit[over], -furthest)
            upper[over] = np.where(direction > 0, furthest, -limit[over])
            branches = largest(np.maximum(flows - upper, lower - flows), 3, problem.tolerance_mw)
            if stage == 0:
                matrix = state.drastic_factors(branches, start.distribution)[0]
            else:
                factors = state.network.factors(branches, start.distribution)
                matrix = factors[:, :count] * self.follows + factors[:, self.basic] @ self.response
            at_origin = flows[branches] - matrix @ step
            found.append((matrix, lower[branches] - at_origin, upper[branches] - at_origin))
        matrix, lower, upper = map(np.concatenate, zip(*found))
        return matrix, lower, upper


def idle_region(state: ContingencyState, origin: Floats, drastic: tuple[Ints, Floats]) -> Region:
    """Where the outage takes no recourse."""
    count, overloaded = len(origin), (drastic, (NO_INTS, NO_FLOATS))
    none, far = np.zeros((0, count)), np.full(count, np.inf)
    held = none
    if not state.plain and state.problem.recourse != "none":
        # Each part must stay in balance, and each lost unit where it is.
        held = np.vstack([state.balance()[:, :count], np.eye(count)[state.lost_units]])
    facets, move = (
        (held, np.zeros(len(held)), np.zeros(len(held))),
        np.zeros(count + len(state.grid.fixed)),
    )
    return Region(state.position, origin, move, state.alive, NO_INTS, none, -far, far, facets, overloaded)


def basis_region(task: Task, origin: Floats, solved: Solved, drastic: tuple[Ints, Floats]) -> Region:
    """The region of an optimal basis, for linear and piecewise linear costs."""
    state, members, sides = task.state, solved.members, solved.sides()
    move_limits, costs = state.move_limits(), state.problem.recourse_costs
    count, move = len(origin), solved.move
    step, alive, slope = move[:count], state.alive, _tie_to_nominal(task, solved.price[:count])
    output, same = origin * alive + step, 1e-7 * state.grid.price_scale

    # A unit either stays put while its nominal output moves, or follows it along one piece of its cost.
    may_rise, may_fall = np.abs(slope + costs.up) < same, np.abs(slope - costs.down) < same
    follows = ~(may_rise | may_fall) | (move_limits.ramp_up + move_limits.ramp_down == 0)
    marginal = slope + solved.price[:count]
    floor, ceiling = (
        clip(costs.fuel.response(marginal + by), move_limits.lower, move_limits.upper) - output
        for by in (-same, same)
    )
    least, most = (
        np.where(may_fall, -move_limits.ramp_down, 0.0) - step,
        np.where(may_rise, move_limits.ramp_up, 0.0) - step,
    )
    lowest, highest = np.where(follows, floor, -most), np.where(follows, ceiling, -least)

    is_move = members >= 0
    basic = members[is_move]
    is_unit = basic < count
    units, dropped = basic[is_unit], basic[~is_unit]
    unbound = ~alive
    unbound[units] = True
    follows &= ~unbound
    lowest[unbound], highest[unbound] = -np.inf, np.inf
    factors = state.factors(task.start, solved.branches)
    rates = -basis_inverse(factors, members) @ (factors[:, :count] * follows)
    response = rates[is_move]

    own = ~members
    is_balance = ~is_move & (own < state.part_count)
    balanced = np.zeros(is_balance.sum())
    matrix, lower, upper = map(
        np.concatenate,
        zip(
            (response[is_unit], floor[units], ceiling[units]),
            (response[is_unit] - (units[:, None] == np.arange(count)) * alive, least[units], most[units]),
            (response[~is_unit], -move[dropped], move_limits.droppable[dropped - count] - move[dropped]),
            (rates[is_balance], balanced, balanced),
        ),
    )
    beyond = ~is_balance & (sides != 0)
    overloaded = solved.branches[own[beyond] - state.part_count], sides[beyond]
    # Rounding must not put the origin outside its own region.
    facets = matrix, np.minimum(lower, 0), np.maximum(upper, 0)
    box = np.minimum(lowest, 0), np.maximum(highest, 0)
    return Region(state.position, origin, move, follows, basic, response, *box, facets, (drastic, overloaded))


def _tie_to_nominal(task: Task, price: Floats) -> Floats:
    """Each unit's marginal cost after its move, less its price. Only a premium or a ramp keeps those apart."""
    rates, limits, output = task.state.problem.recourse_costs, task.controls.limits, task.start.output
    lowest, highest = limits.window(output)
    return clip(
        clip(rates.fuel.slope(output) - price, -rates.up, rates.down),
        np.where(lowest > limits.lower, rates.fuel.slope(lowest, from_left=True) - price, -np.inf),
        np.where(highest < limits.upper, rates.fuel.slope(highest) - price, np.inf),
    )
