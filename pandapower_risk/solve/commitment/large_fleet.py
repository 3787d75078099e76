"""A first bound and commitment where the fleet is too large for the simplex method to solve the relaxation.

The relaxation is solved unit by unit. That leaves all but a few units with a whole schedule, which they keep.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Floats, Ints
from ...lp.decomposition import Decomposition, Mixture, PriceBox
from ...model.horizon import Horizon
from ...model.statement import HorizonModel
from .step import MasterStep

# The share of tol to which the relaxation is solved.
_GAP_SHARE = 0.1
# How far the prices of energy and reserve may move in one round, as a share of the guess at the first.
_PRICE_STEP = 0.05
# Any other row may have this multiple of the highest marginal cost as its price.
_ANY_PRICE = 100.0


def relax_by_unit(
    horizon: Horizon, parts: HorizonModel[MasterStep], tol: float, on_bound: Callable[[float], None]
) -> Mixture | None:
    """The bounds are by the hour. They leave out the rows that are still held back."""
    lp, steps = parts.model.lp, parts.steps
    output = horizon.by_unit((step.dispatch.output for step in steps), -1)
    room = parts.room
    members = np.vstack([output, *np.dstack([room.up, room.down]).transpose(2, 0, 1), parts.commitment.on])
    scale = max(step.grid.price_scale for step in horizon.steps)
    box = PriceBox(np.zeros(len(lp.row_lower)), np.full(len(lp.row_lower), _ANY_PRICE * scale))
    prices = _merit_order_prices(horizon, room.needed.sum(axis=1))
    width = _PRICE_STEP * (np.abs(prices).mean() or scale)
    for step, price in zip(steps, prices):
        box.centre[step.dispatch.balance_rows], box.width[step.dispatch.balance_rows] = price, width
    box.width[room.rows[room.rows >= 0]] = width
    return Decomposition(lp, members[:, horizon.fleet.committable], box).solve(_GAP_SHARE * tol, on_bound)


def _merit_order_prices(horizon: Horizon, needed: Floats) -> Floats:
    """In each step, the average cost at full output of the last unit that demand and reserve call for."""
    prices = []
    for step, reserve in zip(horizon.steps, needed):
        units = step.grid.units
        average = units.costs.each(units.upper) / np.where(units.upper > 0, units.upper, np.inf)
        order = np.argsort(average)
        last = np.searchsorted(units.upper[order].cumsum(), step.grid.island_balance[1].sum() + reserve)
        prices.append(average[order[min(last, len(order) - 1)]] if len(order) else 0.0)
    return np.array(prices)


def settled_columns(horizon: Horizon, parts: HorizonModel[MasterStep], mixture: Mixture) -> Ints:
    """Those of the units that have one whole schedule."""
    on = parts.commitment.solution(mixture.x)[:, horizon.fleet.committable]
    settled = (on == on.round()).all(axis=0) & ~mixture.mixed
    return np.flatnonzero(np.append(settled, False)[mixture.block])
