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
from ...lp.model import Solver
from ..duals import Duals
from ..problem import CostCut, Policy, WindProblem
from .newton import descend
from .terms import PENALTY, Cost, PlainLimits, Tails, Term

_BLOCK_ENTRIES = 12_000
_ACCURACY, _CHEAP_STEPS = 1e-10, 45


@dataclass(frozen=True)
class Estimate:
    policy: Policy
    tidy: Policy
    """The same without the traces of shares that an interior point leaves with every unit."""
    limits: Ints
    means: Floats
    """The limits that bind, the objective counted last, and the mean error of each one's tail."""
    cost_cut: CostCut | None
    duals: Duals
    cost_tail: Floats | None
    strained: bool
    """It pays the penalty on a limit, so that these units can hardly meet them all."""


def _tail_weights(prices: Floats, caps: Floats) -> Floats:
    """The nearest weights that truly make a tail: within their caps, and adding up to 1."""
    weights = np.minimum(prices / prices.sum(axis=-1, keepdims=True), caps)
    room = caps - weights
    return weights + room * (1 - weights.sum(axis=-1, keepdims=True)) / np.maximum(
        room.sum(axis=-1, keepdims=True), 1e-300
    )


def estimates(
    problem: WindProblem, working: Ints, branches: Ints, start: Floats, tol: float, solver: Solver
) -> Iterator[tuple[Estimate, bool]]:
    """Ever finer estimates, each with whether it is worth trying to prove. None is taken on trust."""
    model = _Model(problem, working, branches, start)
    scale, milestone = max(abs(problem.grid.units.costs.total(start)) / model.money / model.power, 1e-2), 1e-3
    steps = descend(model.x, model.terms, len(working), model.balance, model.costs.curved)
    for count, (error, prices) in enumerate(steps):
        solver.seconds_left()
        # Digits beyond tol sharpen the prices, and are taken while they come cheap.
        ripe = error / scale < (min(tol / 10, _ACCURACY) if count < _CHEAP_STEPS else tol / 4)
        if error / scale < milestone:
            milestone = error / scale / 5
            yield model.read(prices), ripe
    yield model.read(prices), True


class _Model:
    """Power is measured from `start` in multiples of the errors' spread, and prices in typical ones."""

    def __init__(self, problem: WindProblem, working: Ints, branches: Ints, start: Floats) -> None:
        grid, self._problem, self._start = problem.grid, problem, start
        units = self._units = np.append(working, np.setdiff1d(np.flatnonzero(problem.flexible), working))
        costs = grid.units.costs.of_units(units)
        self.power = max(float(np.linalg.norm(problem.signal_mw)), 0.01 * grid.power_scale)
        self.money = float(np.abs(costs.slope(start[units])).max()) or grid.price_scale
        self.costs = costs.rescaled(start[units], self.power, self.money)
        self._states = np.column_stack([np.ones(len(problem.errors)), -problem.errors @ problem.to_signal])
        demand = np.column_stack([np.zeros(len(problem.supply)), problem.signal_demand / self.power])
        self.balance = problem.supply[:, units], demand
        self.x = np.zeros((len(units), demand.shape[1]))
        self.x[: len(working)] = np.linalg.pinv(problem.supply[:, working]) @ demand
        self._objective = self._objective_term()
        self.terms: list[Term] = [*self._limit_terms(working, branches), self._objective]

    def _objective_term(self) -> Cost | Tails:
        problem, x = self._problem, self.x
        caps = problem.weights / (1 - (problem.alpha or 0.0))
        if problem.curved_objective:
            return Cost(x, self._states, self.costs, caps)
        if problem.alpha:
            return Tails(x, self._states, self.costs.linear[None], np.zeros((1, 1)), caps[None], limits=False)
        return Cost(x, np.eye(x.shape[1])[:1], self.costs, np.ones(1))

    def _limit_terms(self, working: Ints, branches: Ints) -> list[Term]:
        """The rows are all upper bounds and then all lower ones. A side constraint has the limit -1."""
        problem, units, start, x = self._problem, self._units, self._start, self.x
        side, count = problem.grid.side, len(start)
        weights, up, down = problem.limit_rows(units, branches, start)
        limits, offset = np.append(units, count + branches), -np.append(up, down) / self.power
        limits = self._limits = np.tile(np.append(limits, np.full(len(side.names), -1)), 2)
        self._sign = np.repeat([1.0, -1.0], len(weights))
        weights, is_unit = np.vstack([weights, -weights]), (limits >= 0) & (limits < count)
        levels = np.where((limits >= count) | np.isin(limits, working), problem.levels[limits], 0.0)
        plain, self._risky = (
            np.isfinite(offset) & (levels == 0),
            np.flatnonzero(np.isfinite(offset) & (levels > 0)),
        )
        direct = problem.direct[limits] * self._sign[:, None] / self.power
        self._tails = []
        # Blocks that fit the processor's cache are faster than one large array.
        for rows in np.array_split(
            self._risky, 1 + len(self._risky) // max(_BLOCK_ENTRIES // len(self._states), 8)
        ):
            shifts = offset[rows, None] + direct[rows] @ problem.errors.T
            caps = problem.weights / (1 - levels[rows, None])
            self._tails.append(Tails(x, self._states, weights[rows], shifts, caps, limits=True))
        self._plain = plain & ~is_unit
        self._network = PlainLimits(x, weights[self._plain], offset[self._plain])
        return [
            *self._tails,
            self._network,
            PlainLimits(x, weights[plain & is_unit], offset[plain & is_unit]),
        ]

    def _tail_means(self, tails: Tails) -> Floats:
        return _tail_weights(tails.inner.price, tails.caps) @ self._problem.errors

    def read(self, prices: Floats) -> Estimate:
        problem, objective = self._problem, self._objective
        price = self.money * np.concatenate([block.price for block in self._tails])
        means = np.vstack([self._tail_means(block) for block in self._tails])
        binding = price > 1e-10 * self.money
        limits, tails = self._limits[self._risky][binding], means[binding]
        exposure, cost_tail, cost_cut = np.zeros((len(self._start), len(problem.sources))), None, None
        if isinstance(objective, Tails):
            cost_tail = self._tail_means(objective)[0]
            limits, tails = np.append(limits, len(problem.levels)), np.vstack([tails, cost_tail])
            exposure = -np.outer(problem.grid.units.costs.linear, cost_tail)
        elif problem.curved_objective:
            cost_cut = self._cost_cut(objective)
            exposure = cost_cut.exposure
        policy, tidy = (
            _policy(problem, self._units, self._start, self.power * self.x, least) for least in (0.0, 1e-6)
        )
        duals, strained = self._duals(prices, price, means, exposure), price > 0.999 * PENALTY * self.money
        return Estimate(policy, tidy, limits, tails, cost_cut, duals, cost_tail, bool(strained.any()))

    def _duals(self, balance: Floats, price: Floats, means: Floats, exposure: Floats) -> Duals:
        problem, own = self._problem, self._limits[: len(self._limits) // 2]
        by_row, pull = np.zeros(len(self._limits)), np.zeros(problem.direct.shape)
        by_row[self._risky], by_row[self._plain] = price, self.money * self._network.hinges[0].price
        np.add.at(pull, self._limits[self._risky], (self._sign[self._risky] * price)[:, None] * means)
        by_side, limit = by_row.reshape(2, -1), np.zeros((2, len(problem.levels)))
        limit[:, own[own >= 0]] = by_side[:, own >= 0]
        branch, side = (limit[1] - limit[0])[len(self._start) :], (by_side[1] - by_side[0])[own < 0]
        prices = Prices(self.money * balance[:, 0], branch, side, np.zeros(problem.grid.network.node_count))
        return Duals(problem, prices, limit, pull, exposure, self.money * balance[:, 1:] * problem.signal_mw)

    def _cost_cut(self, cost: Cost) -> CostCut:
        problem, start = self._problem, self._start
        (slopes, offsets), tail = cost.tangents(), _tail_weights(cost.price, cost.caps)
        slope, exposure = np.zeros(len(start)), np.zeros((len(start), len(problem.sources)))
        slope[self._units] = self.money * slopes @ tail
        exposure[self._units] = -self.money * (slopes * tail) @ problem.errors
        below_start = (
            self.money * self.power * (offsets @ tail - self.costs.total(np.zeros(len(self._units))))
        )
        return CostCut(
            float(problem.grid.units.costs.total(start) + below_start - slope @ start), slope, exposure
        )


def _policy(problem: WindProblem, units: Ints, start: Floats, x: Floats, least_share: float) -> Policy:
    """Smaller shares go to the other units."""
    output, response = start.copy(), np.zeros((len(start), x.shape[1] - 1))
    output[units] += x[:, 0]
    response[units] = x[:, 1:] * (
        np.abs(x[:, 1:] / problem.signal_mw).max(axis=1, keepdims=True) > least_share
    )
    weighted = problem.supply * np.abs(response).sum(axis=1)
    response += (
        weighted.T
        @ np.linalg.pinv(weighted @ problem.supply.T)
        @ (problem.signal_demand - problem.supply @ response)
    )
    return Policy(
        np.clip(output, problem.grid.units.lower, problem.grid.units.upper), response @ problem.to_signal.T
    )
