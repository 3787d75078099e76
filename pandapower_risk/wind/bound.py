"""The Lagrangian's minimum: a lower bound that holds for any multipliers, however they were found."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Ints
from ..grid.costs import Costs
from .admission import Admission
from .duals import Duals
from .problem import CostCut, Policy


def lagrangian_bound(
    duals: Duals, near: Policy, cost_cut: CostCut | None, idle: Ints, admission: Admission
) -> float:
    """It is the Lagrangian at `near`, less what each unit could gain by moving. `idle` units gain by no share."""
    problem, grid, side = duals.problem, duals.problem.grid, duals.problem.grid.side
    units, count, value = grid.units, len(grid.units), problem.values(near.output)
    costs, offset = units.costs, 0.0
    if cost_cut is not None:
        costs, offset = replace(Costs.zero(count), linear=cost_cut.slope), cost_cut.offset
    total = offset + costs.total(near.output) + (duals.exposure * near.shares).sum()
    total += (duals.pull * problem.sensitivity(near.shares)).sum()
    side_value = side.values(near.output, value[count:])
    on_side = np.maximum([-duals.prices.side, duals.prices.side], 0.0)
    for prices, beyond in (
        (duals.limit, np.array([value - problem.upper, problem.lower - value])),
        (on_side, np.array([side_value - side.upper, side.lower - side_value])),
    ):
        total += prices[prices > 0] @ beyond[prices > 0]
    response = problem.responses(near.shares)
    total -= duals.prices.island @ (problem.supply @ near.output - grid.island_balance[1])
    total -= (duals.reserve / problem.signal_mw * (problem.supply @ response - problem.signal_demand)).sum()

    price = duals.unit_price - duals.limit[0, :count] + duals.limit[1, :count]
    total -= (
        costs.best_profit(price, units.lower, units.upper) - price * near.output + costs.each(near.output)
    ).sum()
    residual = (duals.response_value + duals.pull[:count] @ problem.to_signal) * problem.responsive[:, None]
    gain = admission.largest_gain(residual) - (residual * response).sum(axis=1)
    gain[idle] = admission.conceded(idle)
    return float(total - gain.sum())
