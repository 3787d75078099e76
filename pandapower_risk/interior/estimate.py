"""The wind problem over some units and branches, solved from the interior. docs/estimate.md derives it.

Plain cuts close in slowly where many shares are nearly tied, or where costs are curved. The duals of
this estimate name, for each limit, the one tail that matters, and those cuts are enough to prove the optimum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..grid.prices import Prices
from ..wind.duals import Duals
from ..wind.problem import CostCut, Policy
from .cost import Cost
from .model import Model
from .terms import PENALTY, Cvars, nearest_tail

_PENALISED = 0.999
"""A price only nears the penalty from the interior. From this part on, its limit counts as broken."""
_LEAST_PRICE, _LEAST_SHARE = 1e-10, 1e-6
"""Smaller ones are the traces that an interior point leaves everywhere."""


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
    infeasible: bool
    """It pays the penalty on a limit, so that these units can hardly meet them all."""


def read(model: Model, balance: Floats) -> Estimate:
    """The model's present point, with the prices of its balance."""
    problem, objective, count = model.problem, model.objective, len(model.start)
    price, means = np.zeros(model.bounded.shape), np.zeros((*model.bounded.shape, len(problem.sources)))
    risky = np.zeros(price.shape, dtype=bool)
    for rows, term in model.priced:
        problem.check_time()
        price[:, rows] = term.price.reshape(2, -1) * model.bounded[:, rows]
        if isinstance(term, Cvars):
            means[:, rows], risky[:, rows] = (
                (term.tail_weights() @ problem.errors).reshape(2, len(rows), -1),
                True,
            )
    binding = risky & (price > _LEAST_PRICE)
    limits, tails = model.limits[np.nonzero(binding)[1]], means[binding]
    exposure, cost_tail, cost_cut = np.zeros((count, len(problem.sources))), None, None
    if isinstance(objective, Cvars):
        cost_tail = objective.tail_weights()[0] @ problem.errors
        limits, tails = np.append(limits, len(problem.levels)), np.vstack([tails, cost_tail])
        exposure = -np.outer(problem.grid.units.costs.linear, cost_tail)
    elif problem.curved_objective:
        cost_cut = _cost_cut(model, objective)
        exposure = cost_cut.exposure
    duals = _duals(model, model.money * balance, model.money * price, means, exposure)
    penalised = bool((price[risky] > _PENALISED * PENALTY).any())
    policy, tidy = _policy(model, 0.0), _policy(model, _LEAST_SHARE)
    return Estimate(policy, tidy, limits, tails, cost_cut, duals, cost_tail, penalised)


def _duals(model: Model, balance: Floats, price: Floats, means: Floats, exposure: Floats) -> Duals:
    problem, own, side = model.problem, model.limits[model.limits >= 0], model.limits < 0
    limit, pull = np.zeros((2, len(problem.levels))), np.zeros(problem.direct.shape)
    limit[:, own] = price[:, ~side]
    pull[own] = (price[0, :, None] * means[0] - price[1, :, None] * means[1])[~side]
    branch, nowhere = (limit[1] - limit[0])[len(model.start) :], np.zeros(problem.grid.network.node_count)
    prices = Prices(balance[:, 0], branch, (price[1] - price[0])[side], nowhere)
    return Duals(problem, prices, limit, pull, exposure, balance[:, 1:] * problem.signal_mw)


def _cost_cut(model: Model, cost: Cost) -> CostCut:
    problem, start, (slopes, offsets) = model.problem, model.start, cost.tangents()
    tail = nearest_tail(cost.price, problem.weights / (1 - (problem.alpha or 0.0)))
    slope, exposure = np.zeros(len(start)), np.zeros((len(start), len(problem.sources)))
    slope[model.units] = model.money * slopes @ tail
    exposure[model.units] = -model.money * (slopes * tail) @ problem.errors
    change = model.money * model.power * (offsets @ tail - model.costs.total(np.zeros(len(model.units))))
    return CostCut(float(problem.grid.units.costs.total(start) + change - slope @ start), slope, exposure)


def _policy(model: Model, least_share: float) -> Policy:
    """Smaller shares go to the other units."""
    problem, x, units = model.problem, model.power * model.x, model.problem.grid.units
    output, response = model.start.copy(), np.zeros((len(units), x.shape[1] - 1))
    output[model.units] += x[:, 0]
    kept = np.abs(x[:, 1:] / problem.signal_mw).max(axis=1) > least_share
    response[model.units[kept]] = x[kept, 1:]
    weighted = problem.supply * np.abs(response).sum(axis=1)
    missing = problem.signal_demand - problem.supply @ response
    response += weighted.T @ np.linalg.pinv(weighted @ problem.supply.T) @ missing
    return Policy(np.clip(output, units.lower, units.upper), response @ problem.to_signal.T)
