"""The cuts that multipliers prove. Each is the tangent of a Lagrangian, and so holds however they were found."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, clip
from .cuts import Cut, Multipliers, Response
from .problem import MoveLimits, RecourseCosts
from .program import Rows, Solved, Task, best_reply, cost_change, range_prices, slope_range, tangent
from .states import ContingencyState, Start


def lagrangian(
    rates: RecourseCosts, task: Task, rows: Rows, duals: Floats
) -> tuple[Floats, Floats, float, Floats]:
    """The resources' prices and best reply to them, and the bound on the recourse cost with its slope."""
    output, price = task.start.output, task.state.prices(task.start, rows.branches, duals)
    reply = best_reply(rates, task.move_limits, output, price)
    bound = cost_change(rates, output, reply) - price @ reply + rows.worth(duals)
    return price, reply, float(bound), tangent(rates, slope_range(rates, task.move_limits, output), price)


def drastic_cut(state: ContingencyState, start: Start, branches: Ints, weights: Floats, value: float) -> Cut:
    """The tangent of a weighted sum of flows before recourse, whose value at the trial is given."""
    if state.plain:
        intact = state.network.intact_weights(branches, weights, start.distribution)
        slope, parts = (
            state.problem.factors.weighted(*intact)[: len(start.output)].copy(),
            np.zeros(state.part_count),
        )
    else:
        slope, parts = (weights @ part for part in state.drastic_factors(branches, start.distribution))
    return Cut(value, slope, Multipliers(state.position, parts, branches, -weights, len(branches)))


def with_drastic_charge(
    response: Response, state: ContingencyState, start: Start, over: Ints, excess: Floats
) -> Response:
    """Add the penalty on some branches before recourse. `excess` is negative where they are over backward."""
    penalty, total, cut = state.problem.penalty, float(np.abs(excess).sum()), response.cuts[0]
    assert penalty is not None, "hard drastic limits are met before any recourse is asked for"
    charge = drastic_cut(state, start, over, penalty * np.sign(excess), penalty * total)
    multipliers = cut.multipliers.plus_drastic(charge.multipliers)
    cut = Cut(cut.value + charge.value, cut.slope + charge.slope, multipliers, unit_prices=cut.unit_prices)
    cost, overload = response.cost + charge.value, response.overload_mw + total
    return Response(cost, (cut,), response.moved, response.move, overload, response.region)


def optimality_cut(task: Task, solved: Solved, forced: Floats | None, fuel: float) -> Cut:
    """`fuel` is the cost at the task's start, which the units have reached by their `forced` moves."""
    state, start, move_limits = task.state, task.start, task.move_limits
    problem, slope, rows = state.problem, solved.slope, solved.rows
    costs, value = problem.recourse_costs, solved.bound + fuel * (problem.recourse == "priced")
    if forced is not None:
        step = forced[: len(slope)]
        slope = clip(slope, np.where(step < 0, costs.down, -np.inf), np.where(step > 0, -costs.up, np.inf))
    multipliers = _multipliers(state, rows, solved.duals)
    if start.margins is not None:
        ranges = range_prices(costs.fuel, move_limits, solved.price[: len(slope)] + slope)
        ramps = (
            None if state.plain else np.maximum([-slope - costs.up, slope - costs.down], 0.0) * state.alive
        )
        multipliers = replace(multipliers, ranges=ranges * state.alive, ramps=ramps)
    if problem.penalty is not None and rows.squeeze.any():
        # Such a branch pays the whole penalty, and what its flow does not bear falls on both margins alike.
        squeezed = np.flatnonzero(rows.squeeze)
        half = (problem.penalty - np.abs(solved.duals[state.part_count + squeezed])) / 2
        branches = np.append(multipliers.branches, np.tile(rows.branches[squeezed], 2))
        multipliers = replace(
            multipliers, branches=branches, weights=np.append(multipliers.weights, [half, -half])
        )
        value += problem.penalty * rows.squeeze.sum()
    return Cut(value, slope * state.alive, multipliers)


def feasibility_cut(task: Task, solved: Solved, is_hard: Bools) -> Cut | None:
    """The same basis, priced by hard excess alone. None unless that proves the excess unavoidable."""
    state, start, move_limits = task.state, task.start, task.move_limits
    problem, rows, basis = state.problem, solved.rows, solved.basis
    duals = (basis.beyond * is_hard[np.maximum(~basis.members, 0)]) @ basis.inverse
    # Only the hard rows can prove anything; a soft one gives way at no cost.
    duals = np.where(is_hard & (np.abs(duals) > 1e-11), duals, 0.0)
    price, _, bound, slope = lagrangian(problem.no_costs, task, rows, duals)
    if bound < 10 * problem.grid.tolerance_mw:
        return None
    multipliers = _multipliers(state, rows, duals)
    if start.margins is not None:
        ranges = range_prices(problem.no_costs.fuel, move_limits, price[: len(slope)] + slope)
        multipliers = replace(multipliers, ranges=ranges * state.alive)
    return Cut(bound, slope * state.alive, multipliers, feasibility=True)


def squeeze_cut(state: ContingencyState, rows: Rows) -> Cut:
    """A branch's two margins together cannot exceed the span of its hard limit."""
    worst = rows.squeeze.argmax()
    multipliers = Multipliers(
        state.position, np.zeros(state.part_count), rows.branches[[worst, worst]], np.array([0.5, -0.5])
    )
    return Cut(rows.squeeze[worst], np.zeros(len(state.alive)), multipliers, feasibility=True)


def range_cut(state: ContingencyState, move_limits: MoveLimits, output: Floats) -> Cut | None:
    """Where margins leave a unit no output within its ramp, the cut that says so."""
    lowest, highest = output - move_limits.ramp_down, output + move_limits.ramp_up
    overlap = np.maximum(lowest, move_limits.lower) - np.minimum(highest, move_limits.upper)
    stuck = overlap > state.problem.margin_tolerance
    if not stuck.any():
        return None
    ranges = stuck * np.array([move_limits.upper <= highest, move_limits.lower >= lowest], dtype=float)
    multipliers = Multipliers(state.position, np.zeros(state.part_count), NO_INTS, NO_FLOATS, 0, ranges)
    return Cut(
        overlap[stuck].sum(), ranges[0] - ranges[1], multipliers, feasibility=True, overlaps=overlap * stuck
    )


def _multipliers(state: ContingencyState, rows: Rows, duals: Floats) -> Multipliers:
    parts, weights = duals[: state.part_count], duals[state.part_count :]
    if not state.plain:
        # Where all load is shed, any price from VoLL up is a dual. Demand there is worth no more than VoLL.
        worth = np.zeros(len(parts))
        np.maximum.at(worth, state.part[state.grid.fixed.node], state.problem.recourse_costs.drop)
        parts = np.where(state.dead, clip(parts, 0.0, worth), parts)
    used = weights != 0
    return Multipliers(state.position, parts, rows.branches[used], weights[used])
