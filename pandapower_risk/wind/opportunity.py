"""What each unit forgoes by following the policy, when it could choose its own output and shares at the prices."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, clip
from ..lp.model import Lp, Solver
from .master import Multipliers
from .problem import Policy, WindProblem

_ACCURACY, _MOST_POINTS, _MOST_ROUNDS = 1e-7, 60, 2000


def lost_opportunity(
    problem: WindProblem, policy: Policy, multipliers: Multipliers, paid: Floats, solver: Solver
) -> Floats:
    """`paid` is what each unit earns for a whole share of each signal."""
    grid, units = problem.grid, problem.grid.units
    price = grid.node_to_unit @ multipliers.prices.nodal(grid)
    profit = price * policy.output - units.costs.each(policy.output) + reserve_payments(problem, policy, paid)
    # Where a unit is paid what its shares are worth, the duals of its own limits give its best profit.
    upper, lower = multipliers.limit[:, : len(units)]
    best = (
        units.costs.best_profit(price - upper + lower, units.lower, units.upper)
        + upper * units.upper
        - lower * units.lower
    )
    noise = 1e-9 * grid.price_scale * problem.signal_mw
    mispriced = problem.flexible & (np.abs(paid - multipliers.reserve - multipliers.locational) > noise).any(
        axis=1
    )
    terms = np.column_stack(
        [problem.levels[: len(units)], np.where(np.abs(paid) > noise, paid, 0.0) / problem.signal_mw]
    )
    for level, *value in np.unique(terms[mispriced], axis=0):
        members = np.flatnonzero(mispriced & (terms == [level, *value]).all(axis=1))
        curve = _reserve_curve(problem, level, np.array(value), solver)
        best[members] = np.inf if curve is None else _best_on_curve(problem, members, price[members], *curve)
    lost: Floats = best - profit
    return lost


def reserve_payments(problem: WindProblem, policy: Policy, paid: Floats) -> Floats:
    payments: Floats = (policy.shares * (paid / np.bincount(problem.signal_of))[:, problem.signal_of]).sum(
        axis=1
    )
    return payments


def _best_on_curve(
    problem: WindProblem, members: Ints, price: Floats, position: Floats, earning: Floats
) -> Floats:
    units = problem.grid.units
    costs, lower, span = (
        units.costs.of_units(members),
        units.lower[members],
        (units.upper - units.lower)[members],
    )
    slope, start, stop = (
        (np.diff(earning) / np.diff(position))[:, None],
        position[:-1, None],
        position[1:, None],
    )
    output = clip(costs.response(price + slope), lower + start * span, lower + stop * span)
    reserve = earning[:-1, None] * span + slope * (output - lower - start * span)
    best: Floats = (price * output - costs.each(output) + reserve).max(axis=0)
    return best


def _reserve_curve(
    problem: WindProblem, level: float, value: Floats, solver: Solver
) -> tuple[Floats, Floats] | None:
    """The most that a unit with a range of 1 earns for reserve, against its position in that range.

    The curve is concave and piecewise linear. It is None where there is no end to the earnings.
    """
    if not value.any():
        return np.array([0.0, 1.0]), np.zeros(2)
    if level == 0:
        return None
    lp, scale = Lp(solver, 1.0), np.abs(value).max()
    response, position = lp.add_columns(len(value), -1e4, 1e4, -value / scale), lp.add_columns(1)
    anchor = lp.add_rows(1, [(position, 1.0)], 0.0, 0.0)

    def solve_at(place: float) -> tuple[float, float, float]:
        lp.set_row_bounds(anchor, place, place)
        for _ in range(_MOST_ROUNDS):
            lp.solve()
            directions = np.outer([1.0, -1.0], problem.to_signal @ lp.x[response])
            means = problem.tail_means(directions, np.full(2, level))
            broken = (directions * means).sum(axis=1) > np.array([place, 1 - place]) * (1 + _ACCURACY)
            if not broken.any():
                break
            lp.drop_idle_rows(20 + 5 * len(value))
            lp.add_rows(
                int(broken.sum()),
                [(position, 1.0), (response, -means[broken] @ problem.to_signal)],
                0.0,
                1.0,
                droppable=True,
            )
        return place, -lp.objective, -lp.duals[anchor[0]]

    # Each new point lies where the tangents of two neighbours meet, which is a corner if only one is left.
    first, last = solve_at(1e-2), solve_at(1 - 1e-2)
    points, waiting = [first, last], [(first, last)]
    while waiting and len(points) < _MOST_POINTS:
        (a, height_a, slope_a), (b, height_b, slope_b) = left, right = waiting.pop(0)
        chord = (height_b - height_a) / (b - a)
        if min(slope_a - chord, chord - slope_b) * (b - a) > 10 * _ACCURACY * max(height_a, height_b):
            middle = solve_at(a + (b - a) * (chord - slope_b) / (slope_a - slope_b))
            points.append(middle)
            waiting += [(left, middle), (middle, right)]
    places, heights, _ = np.array([(0.0, 0.0, 0.0), *sorted(points), (1.0, 0.0, 0.0)]).T
    return places, heights * scale
