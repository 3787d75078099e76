"""A model's point as a policy, prices and a bound; and when a descent's point is worth reading.

Nothing rests on the point's accuracy. The policy is checked on every sample, and the bound holds for any prices.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..grid.costs import Costs
from ..grid.prices import Prices
from ..wind.admission import Admission
from ..wind.duals import Duals
from ..wind.problem import CostCut, Policy
from .cost import Cost
from .model import Model
from .terms import PENALTY, Cvars, nearest_tail

_PENALISED = 0.9
"""A price only nears the penalty from the interior. From this part on, its limit counts as broken."""
_LEAST_PRICE, _LEAST_SHARE = 1e-10, 1e-6
"""Smaller ones are the traces that an interior point leaves everywhere."""
_BETWEEN_READINGS = 5
"""The error falls by this factor from one reading to the next."""
_SHARP, _SLOW_STEPS = 1e-10, 4
"""Digits beyond tol sharpen the prices. They are taken down to this error, or until a fall takes more steps."""
_WITHIN_REACH = 4
"""From this many times tol on, a slow descent is read at every step: its gap then jumps about tenfold."""
_PART_OF_TOL = 0.5
"""The descent's share of the gap. The rest is for the repair of its policy, and for near ties."""
_PATIENCE, _RECOVERING = 30, 0.9
"""A descent ends after so many steps with no gain. One that recovers from a setback by this factor does not count."""


class Estimate:
    """`error` is the descent's own, in money."""

    def __init__(self, model: Model, error: float) -> None:
        problem, objective, count = model.problem, model.objective, len(model.start)
        self._problem, self._limits, self.error = problem, model.limits, error * model.money * model.power
        self.outsiders = np.setdiff1d(np.flatnonzero(problem.responsive), model.working)
        self.policy = _policy(model)
        self.infeasible = any((limits.price > _PENALISED * PENALTY).any() for _, limits, _ in model.named)
        """It pays the penalty on a limit, so that these units can hardly meet them all."""
        price, self._binding = np.zeros(model.bounded.shape), np.zeros(model.bounded.shape, dtype=bool)
        self._means, risky = np.zeros((*price.shape, len(problem.sources))), np.zeros(price.shape, dtype=bool)
        for rows, term in model.priced:
            problem.check_time()
            price[:, rows] = term.price.reshape(2, -1) * model.bounded[:, rows]
            self._binding[:, rows] = term.parts[-1].binding().reshape(2, -1)
            if isinstance(term, Cvars):
                self._means[:, rows] = (term.tail_weights() @ problem.errors).reshape(2, len(rows), -1)
                risky[:, rows] = True
        self._price, self._balance = model.money * price, model.money * model.balance
        cut = risky & (price > _LEAST_PRICE)
        self.limits, self.means = model.limits[np.nonzero(cut)[1]], self._means[cut]
        """The limits that bind, the objective counted last, and the mean error of each one's tail."""

        # The objective is at least the offset, plus these costs of the outputs, plus the exposure times the shares.
        self._offset, self._costs = 0.0, problem.grid.units.costs
        self._exposure = np.zeros((count, len(problem.sources)))
        self.cost_tail: Floats | None = None
        self.cost_cut: CostCut | None = None
        self.outages = model.outages.read() if model.outages else None
        if self.outages:
            self._offset, self._costs = self.outages.offset, self.outages.costs
        elif isinstance(objective, Cvars):
            self.cost_tail = tail = objective.tail_weights()[0] @ problem.errors
            self.limits, self.means = (
                np.append(self.limits, len(problem.levels)),
                np.vstack([self.means, tail]),
            )
            self._exposure = -np.outer(self._costs.linear, tail)
        elif problem.curved_objective:
            assert isinstance(objective, Cost)
            self.cost_cut = line = _cost_cut(model, objective)
            self._offset, self._exposure = line.offset, line.exposure
            self._costs = replace(Costs.zero(count), linear=line.slope)
        self._bought = 0.0
        if model.bought:
            sellers, prices, cvars = model.bought
            slopes, self._exposure = (
                -prices[:, None] * (cvars.tail_weights() @ problem.errors),
                self._exposure.copy(),
            )
            np.add.at(self._exposure, sellers, slopes)
            moves = -prices[:, None] * self.policy.shares[sellers]
            self._bought = float((moves * problem.tail_means(moves, problem.levels[sellers])).sum())

    @cached_property
    def objective(self) -> float:
        return self.outages.objective if self.outages else self._problem.objective(self.policy) + self._bought

    @cached_property
    def duals(self) -> Duals:
        duals = self._nominal_duals(self._price)
        return self.outages.added_to(duals, self.outages.prices) if self.outages else duals

    def final_duals(self) -> Duals:
        """A descent with outages pauses early, so the traces of prices on its idle limits are taken off."""
        if not self.outages:
            return self.duals
        prices = self.outages.binding_prices
        self.outages.rows.set_duals(prices)
        return self.outages.added_to(self._nominal_duals(self._price * self._binding), prices)

    def _nominal_duals(self, price: Floats) -> Duals:
        problem, balance, means, side = self._problem, self._balance, self._means, self._limits < 0
        limit, priced_error = np.zeros((2, len(problem.levels))), np.zeros(problem.direct.shape)
        limit[:, self._limits[~side]] = price[:, ~side]
        priced_error[self._limits[~side]] = (price[0, :, None] * means[0] - price[1, :, None] * means[1])[
            ~side
        ]
        branch, nowhere = (
            (limit[1] - limit[0])[len(self._exposure) :],
            np.zeros(problem.grid.network.node_count),
        )
        prices = Prices(balance[:, 0], branch, (price[1] - price[0])[side], nowhere)
        return Duals(problem, prices, limit, priced_error, self._exposure, balance[:, 1:] * problem.signal_mw)

    @cached_property
    def _paid(self) -> Floats:
        """For a MW of each unit: its node's price, and those of the side constraints that name it."""
        return self.duals.unit_price + self.duals.prices.side @ self._problem.grid.side.on_units

    @cached_property
    def unit_prices(self) -> Floats:
        """For each unit, the price at which its output would be its own choice."""
        output = self.policy.output
        return self._paid + (self._problem.grid.units.costs.slope(output) - self._costs.slope(output))

    def bound(self, idle: Ints, admission: Admission) -> float:
        """The Lagrangian at the policy, less what each unit could gain by moving. `idle` units gain by no share."""
        problem, duals, near, costs = self._problem, self.duals, self.policy, self._costs
        grid, side, units = problem.grid, problem.grid.side, problem.grid.units
        count, value = len(units), problem.values(near.output)
        total = self._offset + ((duals.exposure - duals.through_outages) * near.shares).sum()
        total += (duals.priced_error * problem.sensitivity(near.shares)).sum()
        side_value = side.values(near.output, value[count:])
        on_side = np.maximum([-duals.prices.side, duals.prices.side], 0.0)
        for prices, beyond in (
            (duals.limit, np.array([value - problem.upper, problem.lower - value])),
            (on_side, np.array([side_value - side.upper, side.lower - side_value])),
        ):
            total += prices[prices > 0] @ beyond[prices > 0]
        response = problem.responses(near.shares)
        total -= duals.prices.island @ (problem.supply @ near.output - grid.island_balance[1])
        total -= (
            duals.reserve / problem.signal_mw * (problem.supply @ response - problem.signal_demand)
        ).sum()

        price = self._paid - duals.limit[0, :count] + duals.limit[1, :count]
        total += price @ near.output - costs.best_profit(price, units.lower, units.upper).sum()
        residual = (
            duals.response_value + duals.priced_error[:count] @ problem.to_signal
        ) * problem.responsive[:, None]
        gain = admission.largest_gain(residual) - (residual * response).sum(axis=1)
        gain[idle] = admission.conceded(idle)
        return float(total - gain.sum())


def _cost_cut(model: Model, cost: Cost) -> CostCut:
    problem, start, (slopes, offsets) = model.problem, model.start, cost.tangents()
    tail = nearest_tail(cost.price, problem.weights / (1 - (problem.alpha or 0.0)))
    slope, exposure = np.zeros(len(start)), np.zeros((len(start), len(problem.sources)))
    slope[model.units] = model.money * slopes @ tail
    exposure[model.units] = -model.money * (slopes * tail) @ problem.errors
    change = model.money * model.power * (offsets @ tail - model.costs.total(np.zeros(len(model.units))))
    return CostCut(float(problem.grid.units.costs.total(start) + change - slope @ start), slope, exposure)


def _policy(model: Model) -> Policy:
    """Its shares have no traces, they balance, and their margins fit each unit's range to the last digit."""
    problem, x, units = model.problem, model.power * model.x[: len(model.units)], model.problem.grid.units
    output, response = model.start.copy(), np.zeros((len(units), x.shape[1] - 1))
    output[model.units] += x[:, 0]
    kept = np.abs(x[:, 1:] / problem.signal_mw).max(axis=1) > _LEAST_SHARE
    response[model.units[kept]] = x[kept, 1:]
    span = units.upper - units.lower
    used = problem.margins_along(response @ problem.to_signal.T, np.arange(len(span))).sum(axis=0)
    response *= np.minimum(span / np.maximum(used, 1e-300), 1.0)[:, None]
    # What is missing goes to units that have both a share and range to spare.
    spare = np.maximum(span - used, 0.0) ** 2 / np.maximum(span, 1e-300)
    weighted = problem.supply * np.minimum(spare, np.abs(response).sum(axis=1))
    missing = problem.signal_demand - problem.supply @ response
    response += weighted.T @ np.linalg.pinv(weighted @ problem.supply.T) @ missing
    return Policy(np.clip(output, units.lower, units.upper), response @ problem.to_signal.T)


def readings(
    model: Model, errors: Iterable[float], size: float, tol: float, due: float
) -> Iterator[tuple[Estimate, bool]]:
    """Ever finer estimates from the error `due` on, each with whether it is worth trying to prove.

    `errors` are the model's steps. Both `tol` and `due` are relative to `size`, the objective's.
    """
    admission, enough = Admission(model.problem), min(_PART_OF_TOL * tol, due)

    def gap(found: Estimate) -> float:
        """The gap that it will prove, if the outsiders turn out idle."""
        return abs(found.objective - found.bound(found.outsiders, admission)) / size

    due_since, best, least_gap, offered_gap, least_error, idle = 0, None, np.inf, np.inf, np.inf, 0
    before = np.inf
    for count, absolute in enumerate(errors):
        error = absolute / (size / model.money / model.power + model.penalties())
        idle = 0 if absolute < least_error else idle + (absolute > _RECOVERING * before)
        least_error, before = min(least_error, absolute), absolute
        near, slow = error < _WITHIN_REACH * tol, count - due_since > _SLOW_STEPS
        if idle > _PATIENCE:
            break
        if not (error < due or (near and slow)):
            continue
        found = Estimate(model, absolute)
        if near and (found_gap := gap(found)) < least_gap:
            best, least_gap = found, found_gap
        if error < min(_SHARP, _PART_OF_TOL * tol, due):
            yield found, True
        elif best and slow and least_gap < min(enough, offered_gap / 2):
            offered_gap = least_gap
            yield best, True
        elif error < due:
            yield found, False
        if error < due:
            due, due_since = error / _BETWEEN_READINGS, count
    last = Estimate(model, absolute)
    yield (best if best and not gap(last) < least_gap else last), True
