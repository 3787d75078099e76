"""What each unit forgoes by following the policy, when it could choose its own output and shares at the prices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, clip
from ..interior.cost import Cost
from ..interior.newton import descend
from ..interior.terms import Cvars, Linear, Quantities, Samples, Term
from ..lp.model import Solver
from ..wind.admission import Admission
from ..wind.duals import Duals
from ..wind.problem import Policy, WindProblem

_ACCURACY = 1e-8
"""In a unit's range times the largest price: well under a cent."""
_UNITS_AT_ONCE = 8
"""They share a descent's overhead, and also its step lengths, which the slowest sets."""
_MOST_SAMPLES = 5000
"""A best response is sought on this many. It is then fitted to the limits on all of them."""
_PRICE_NOISE = 1e-7
"""In typical prices. A smaller payment or mispricing is rounding."""
_MOST_GROWTH = 2.0
"""A response that fits more than twice is a trace, whose direction means nothing."""


def lost_opportunity(
    problem: WindProblem,
    policy: Policy,
    duals: Duals,
    paid: Floats,
    solver: Solver,
    *,
    own_limits_priced: bool = True,
) -> Floats:
    """`paid` is what each unit earns for a whole share of each signal.

    Without `own_limits_priced`, the duals of a unit's own limits do not tell its best profit, as after outages.
    """
    grid, units = problem.grid, problem.grid.units
    price = duals.unit_price
    profit = price * policy.output - units.costs.each(policy.output) + reserve_payments(problem, policy, paid)
    # Where a unit is paid what its shares are worth, the duals of its own limits give its best profit.
    upper, lower = duals.limit[:, : len(units)] * own_limits_priced
    best = (
        units.costs.best_profit(price - upper + lower, units.lower, units.upper)
        + upper * units.upper
        - lower * units.lower
    )
    noise = _PRICE_NOISE * grid.price_scale * problem.signal_mw
    mispriced = problem.responsive.copy()
    if own_limits_priced:
        mispriced &= (np.abs(paid - duals.paid(True)) > noise).any(axis=1)
    value, tempted = np.where(np.abs(paid) > noise, paid, 0.0) / problem.signal_mw, np.flatnonzero(mispriced)
    best[tempted] = units.costs.best_profit(price, units.lower, units.upper)[tempted]
    tempted = Admission(problem).unproved(tempted, price, value)
    # With no limit on its shares, a unit that is paid for them would offer any amount.
    best[tempted[problem.levels[tempted] == 0]] = np.inf
    tempted = tempted[problem.levels[tempted] > 0]
    for first in range(0, len(tempted), _UNITS_AT_ONCE):
        group = tempted[first : first + _UNITS_AT_ONCE]
        best[group] = np.maximum(
            best[group], _best_with_reserve(problem, group, price[group], value[group], solver)
        )
    lost: Floats = best - profit
    return lost


def reserve_payments(problem: WindProblem, policy: Policy, paid: Floats) -> Floats:
    payments: Floats = (problem.responses(policy.shares) * paid / problem.signal_mw).sum(axis=1)
    return payments


def _best_with_reserve(
    problem: WindProblem, members: Ints, price: Floats, value: Floats, solver: Solver
) -> Floats:
    """The profit of the best output and shares that each unit can find within its own CVaR limits.

    Its margins cost it the prices of its reserve.
    """
    units, count = problem.grid.units, len(members)
    charges = np.nan_to_num(units.reserve_prices[:, members])
    costs = units.costs.of_units(members)
    lower = units.lower[members]
    span = (units.upper - units.lower)[members]
    # Each unit is measured in its own range, and all in the largest price.
    money = np.abs(value).max() + np.abs(costs.slope(lower) - price).max()
    scaled = replace(costs, linear=costs.linear - price).rescaled(lower, span, money)
    chosen = np.random.default_rng(0).permutation(len(problem.errors))[:_MOST_SAMPLES]
    weights = problem.weights[chosen] / problem.weights[chosen].sum()
    samples = Samples(-problem.errors[chosen] @ problem.to_signal, weights)
    x = np.column_stack([np.full(count, 0.5), np.zeros(value.shape)])
    terms: list[Term] = [
        Cvars(
            x, samples, Quantities(np.eye(count), problem.levels[members]), np.outer([1, 0], np.ones(count))
        ),
        Cost.at_forecast(x, scaled),
        Linear(np.column_stack([np.zeros(count), -value / money])),
    ]
    sides, sellers = charges.nonzero()
    if len(sellers):
        # A margin is a CVaR of its unit's output, less that output.
        rates = np.eye(count)[sellers] * (charges[sides, sellers] * (1 - 2 * sides) / money)[:, None]
        terms += [
            Cvars(x, samples, Quantities(rates, problem.levels[members[sellers]])),
            Linear(-np.outer(rates.sum(axis=0), np.eye(x.shape[1])[0])),
        ]
    with np.errstate(all="ignore"):
        for error in descend(x, terms, count, np.zeros((0, count)), scaled.curved, solver, x[:0].copy()):
            if error < _ACCURACY:
                break
    # Shrinking the response until it fits makes the profit one that the unit can truly have.
    position, sensitivity = clip(x[:, 0], 0.0, 1.0), np.zeros((len(units), len(problem.sources)))
    sensitivity[members] = -x[:, 1:] @ problem.to_signal.T
    margins = problem.margins(sensitivity, members)
    fit = (np.array([1 - position, position]) / np.maximum(margins, 1e-300)).min(axis=0)
    output = lower + position * span
    profit: Floats = (
        price * output
        - costs.each(output)
        + np.minimum(fit, _MOST_GROWTH)
        * span
        * np.maximum((value * x[:, 1:]).sum(axis=1) - (charges * margins).sum(axis=0), 0.0)
    )
    return profit
