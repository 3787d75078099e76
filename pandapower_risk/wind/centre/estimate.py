"""The wind problem over some units and branches, solved from the interior.

Plain cuts close in slowly where many shares are nearly tied, or where costs are curved. The duals of
this estimate name, for each limit, the one tail that matters, and those cuts are enough to prove the optimum.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...dispatch.nominal import Prices
from ...grid.costs import Costs
from ...lp.model import Solver
from ..duals import Duals
from ..problem import CostCut, Policy, WindProblem
from .newton import descend
from .terms import Cost, PlainLimits, Tails, Term

_BLOCK_ENTRIES = 12_000
_ACCURACY, _CHEAP_STEPS = 1e-10, 70


@dataclass(frozen=True)
class Estimate:
    policy: Policy
    limits: Ints
    means: Floats
    """The limits that bind, the objective counted last, and the mean error of each one's tail."""
    cost_cut: CostCut | None
    duals: Duals
    cost_tail: Floats | None


def _tail_weights(prices: Floats, caps: Floats) -> Floats:
    """The nearest weights that truly make a tail: within their caps, and adding up to 1."""
    weights = np.minimum(prices / prices.sum(axis=-1, keepdims=True), caps)
    room = caps - weights
    return weights + room * (1 - weights.sum(axis=-1, keepdims=True)) / np.maximum(
        room.sum(axis=-1, keepdims=True), 1e-300
    )


def estimates(
    problem: WindProblem, working: Ints, branches: Ints, start: Floats, tol: float, solver: Solver
) -> Iterator[Estimate]:
    """Ever finer estimates. They only guide the cuts, and are never taken on trust.

    Power is measured from `start` in multiples of the errors' spread, and prices in typical ones.
    """
    grid, side, count = problem.grid, problem.grid.side, len(start)
    units = np.append(working, np.setdiff1d(np.flatnonzero(problem.flexible), working))
    power = max(float(np.linalg.norm(problem.signal_mw)), 0.01 * grid.power_scale)
    costs = grid.units.costs.of_units(units)
    money = float(np.abs(costs.slope(start[units])).max()) or grid.price_scale
    states = np.column_stack([np.ones(len(problem.errors)), -problem.errors @ problem.to_signal])
    supply, demand = (
        problem.supply[:, units],
        np.column_stack([np.zeros(len(problem.supply)), problem.signal_demand / power]),
    )
    x = np.zeros((len(units), states.shape[1]))
    x[: len(working)] = np.linalg.pinv(supply[:, : len(working)]) @ demand

    # Each limit gives two rows, of which those with no bound are left out.
    limits, values = np.append(units, count + branches), problem.values(start)
    weights = np.vstack(
        [np.eye(len(units)), grid.unit_factors(branches)[:, units], grid.side_factors[:, units]]
    )
    at_start = np.append(values[limits], side.on_units @ start + side.on_flows @ values[count:])
    offset = (
        np.concatenate(
            [
                at_start - np.append(problem.upper[limits], side.upper),
                np.append(problem.lower[limits], side.lower) - at_start,
            ]
        )
        / power
    )
    limits, sign = (
        np.tile(np.append(limits, np.full(len(side.names), -1)), 2),
        np.repeat([1.0, -1.0], len(weights)),
    )
    weights, is_unit = np.vstack([weights, -weights]), (limits >= 0) & (limits < count)
    levels = np.where((limits >= count) | np.isin(limits, working), problem.levels[limits], 0.0)
    plain, risky = np.isfinite(offset) & (levels == 0), np.isfinite(offset) & (levels > 0)
    # Blocks that fit the processor's cache are several times faster than one large array.
    blocks = np.array_split(np.flatnonzero(risky), 1 + risky.sum() // max(_BLOCK_ENTRIES // len(states), 8))
    shifts = problem.direct[limits] * sign[:, None] / power
    tails = [
        Tails(
            x,
            states,
            weights[rows],
            offset[rows, None] + shifts[rows] @ problem.errors.T,
            problem.weights / (1 - levels[rows, None]),
            limits=True,
        )
        for rows in blocks
    ]
    network, bounds = (
        PlainLimits(x, weights[plain & rows], offset[plain & rows]) for rows in (~is_unit, is_unit)
    )

    scaled = Costs(
        np.zeros(len(units)),
        (costs.linear + 2 * costs.quadratic * start[units]) / money,
        costs.quadratic * power / money,
        (costs.kinks - start[units, None]) / power,
        costs.jumps / money,
    )
    caps = problem.weights / (1 - (problem.alpha or 0.0))
    objective: Cost | Tails
    if problem.curved_objective:
        objective = Cost(x, states, scaled, caps)
    elif problem.alpha:
        objective = Tails(x, states, scaled.linear[None], np.zeros((1, 1)), caps[None], limits=False)
    else:
        objective = Cost(x, np.eye(x.shape[1])[:1], scaled, np.ones(1))
    terms: list[Term] = [*tails, network, bounds, objective]

    def read(prices: Floats) -> Estimate:
        price = money * np.concatenate([block.price for block in tails])
        means = np.vstack([_tail_weights(block.inner.price, block.caps) @ problem.errors for block in tails])
        by_row, pull = np.zeros(len(limits)), np.zeros(problem.direct.shape)
        by_row[risky], by_row[plain & ~is_unit] = price, money * network.hinges[0].price
        np.add.at(pull, limits[risky], (sign[risky] * price)[:, None] * means)
        by_row, own = by_row.reshape(2, -1), limits[: len(limits) // 2]
        limit = np.zeros((2, len(problem.levels)))
        limit[:, own[own >= 0]] = by_row[:, own >= 0]
        signed = (limit[1] - limit[0])[count:], (by_row[1] - by_row[0])[own < 0]
        nodal = Prices(money * prices[:, 0], *signed, np.zeros(grid.network.node_count))
        binding = price > 1e-10 * money
        found, means, exposure, cost_tail = (
            limits[risky][binding],
            means[binding],
            np.zeros((count, len(problem.sources))),
            None,
        )
        cost_cut = None
        if isinstance(objective, Tails):
            cost_tail = _tail_weights(objective.inner.price, objective.caps)[0] @ problem.errors
            found, means = np.append(found, len(problem.levels)), np.vstack([means, cost_tail])
            exposure = -np.outer(grid.units.costs.linear, cost_tail)
        elif problem.curved_objective:
            (slopes, offsets), tail = objective.tangents(), _tail_weights(objective.price, caps)
            slope = np.zeros(count)
            slope[units], exposure[units] = money * slopes @ tail, -money * (slopes * tail) @ problem.errors
            constant = grid.units.costs.total(start) + money * power * (
                offsets @ tail - scaled.total(np.zeros(len(units)))
            )
            cost_cut = CostCut(float(constant - slope @ start), slope, exposure)
        duals = Duals(problem, nodal, limit, pull, exposure, money * prices[:, 1:] * problem.signal_mw)
        return Estimate(_policy(problem, units, start, power * x), found, means, cost_cut, duals, cost_tail)

    scale, milestone = max(abs(grid.units.costs.total(start)) / money / power, 1e-2), 1e-3
    for steps, (error, prices) in enumerate(descend(x, terms, len(working), (supply, demand), scaled.curved)):
        solver.seconds_left()
        # Digits beyond tol sharpen the prices, and are taken while they come cheap.
        if error / scale < (min(tol / 10, _ACCURACY) if steps < _CHEAP_STEPS else tol / 2):
            break
        if error / scale < milestone:
            milestone = error / scale / 5
            yield read(prices)
    yield read(prices)


def _policy(problem: WindProblem, units: Ints, start: Floats, x: Floats) -> Policy:
    """An interior point leaves a trace of a share with every unit. Those go to the units with real shares."""
    output, response = start.copy(), np.zeros((len(start), x.shape[1] - 1))
    output[units] += x[:, 0]
    response[units] = x[:, 1:] * (np.abs(x[:, 1:] / problem.signal_mw).max(axis=1, keepdims=True) > 1e-6)
    weighted = problem.supply * np.abs(response).sum(axis=1)
    response += (
        weighted.T
        @ np.linalg.pinv(weighted @ problem.supply.T)
        @ (problem.signal_demand - problem.supply @ response)
    )
    return Policy(
        np.clip(output, problem.grid.units.lower, problem.grid.units.upper), response @ problem.to_signal.T
    )
