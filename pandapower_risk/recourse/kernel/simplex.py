"""The dual simplex of the recourse: `matrix @ moves - values == rhs`, at the least convex cost.

Each variable has a marginal cost curve, a rising chain of segments. A segment is flat (a linear cost), upright (a bound
or a kink) or sloped (a quadratic cost).

The basic variables' prices fix all others. Each other variable takes the value that its curve gives for its price,
and the basic ones make up the difference. A step changes basic prices for as long as the dual objective rises: one
price where a variable has run off its segment, or by Newton's method all those that stand on slopes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...grid.compiled import compiled_helper
from .basis import NONE, add_column, combine_rows, fill, in_basis, multiply, pivot

FLAT = np.inf
FAILED = -1
_SMALLEST_PIVOT, _PRICE_NOISE = 1e-9, 1e-14


class Curves(NamedTuple):
    """Segment k runs from point k to point k + 1. Each curve starts and ends upright, at an infinite price."""

    first: Ints
    """Each variable's first point."""
    value: Floats
    price: Floats
    elasticity: Floats
    """For each segment, the rise in value for each unit of price: zero if upright, and infinite if flat."""


class Simplex(NamedTuple):
    """The equations, a basis, and where each variable stands."""

    matrix: Floats
    rhs: Floats
    basis: Ints
    inverse: Floats
    segment: Ints
    value: Floats
    price: Floats


class Scratch(NamedTuple):
    """Room for one step. The first four have an entry for each row, and the next three one for each variable."""

    miss: Floats
    """How far each basic value lies from its curve."""
    change: Floats
    """The direction of the basic prices."""
    spare: Floats
    column: Floats
    rate: Floats
    """The direction of all prices."""
    times: Floats
    owners: Ints
    hessian: Floats


@compiled_helper
def ascend(lp: Simplex, curves: Curves, work: Scratch, mw: float, money: float, most_steps: int) -> int:
    """Step to the optimum from the basic variables' prices. Returns the number of steps, or `FAILED`.

    A value may miss its segment by `mw`, and a miss on a slope may cost `money`.
    """
    _place(lp, curves, work)
    _find_residual(lp, work.spare)
    _take_up(lp, work.spare, work.column)
    steps = 0
    for _ in range(most_steps):
        leaving = _furthest_off(lp, curves, work.miss, mw, money)
        if leaving == NONE:
            # Only the equations themselves can tell whether the updates have drifted.
            if _find_residual(lp, work.spare) <= mw:
                return steps
            _take_up(lp, work.spare, work.column)
            continue
        steps += 1
        newton = 0 < curves.elasticity[lp.segment[lp.basis[leaving]]] < FLAT
        if newton:
            _newton_direction(lp, curves, work)
        else:
            _simplex_direction(lp, curves, work, leaving)
        gain = _set_rates(lp, work) - (0.0 if newton else mw / 2)
        length, entering = _line_search(lp, curves, work, gain)
        if not length < np.inf:
            return FAILED
        most_elastic = _move_prices(lp, curves, work.rate, length)
        if entering == NONE and not newton:
            # The step has ended on slopes, and one of them takes the place of the variable that cannot give way.
            entering = most_elastic
        if entering != NONE:
            _exchange(lp, work, entering, leaving)
        _move_values(lp, curves, work)
    return FAILED


@compiled_helper
def _response(curves: Curves, segment: int, price: float) -> float:
    """The value on a segment that is not flat."""
    if curves.elasticity[segment] == 0:
        return curves.value[segment]
    value = curves.value[segment] + curves.elasticity[segment] * (price - curves.price[segment])
    return min(max(value, curves.value[segment]), curves.value[segment + 1])


@compiled_helper
def _price_all(matrix: Floats, inverse: Floats, of_basics: Floats, duals: Floats, prices: Floats) -> None:
    """The rows' duals and all variables' prices, from those of the basic ones."""
    combine_rows(inverse, of_basics, duals)
    combine_rows(matrix, duals, prices)
    for row in range(len(duals)):
        prices[matrix.shape[1] + row] = -duals[row]


@compiled_helper
def _place(lp: Simplex, curves: Curves, work: Scratch) -> None:
    """Put each basic variable on the segment nearest to its price, and every other where its price then calls for."""
    own, prices = work.change, work.rate
    for variable in range(len(prices)):
        lp.segment[variable] = NONE
    for at in range(len(own)):
        variable, nearest = lp.basis[at], np.inf
        price = own[at] = lp.price[variable]
        lp.segment[variable] = curves.first[variable]
        for segment in range(curves.first[variable] + 1, curves.first[variable + 1] - 1, 2):
            on_it = min(max(price, curves.price[segment]), curves.price[segment + 1])
            if abs(on_it - price) < nearest:
                lp.segment[variable], own[at], nearest = segment, on_it, abs(on_it - price)
        lp.price[variable] = own[at]
    _price_all(lp.matrix, lp.inverse, own, work.spare, prices)
    for variable in range(len(prices)):
        if lp.segment[variable] == NONE:
            segment, price = curves.first[variable], prices[variable]
            # In a tie, the variable stays on the side nearer to zero.
            noise = _PRICE_NOISE * abs(price)
            while curves.elasticity[segment] == FLAT or price > curves.price[segment + 1] + (
                noise if curves.value[segment + 1] >= 0 else -noise
            ):
                segment += 1
            lp.segment[variable], lp.price[variable] = segment, price
            lp.value[variable] = _response(curves, segment, price)


@compiled_helper
def _find_residual(lp: Simplex, residual: Floats) -> float:
    """What each equation is off by. Returns their total."""
    moves, total = lp.matrix.shape[1], 0.0
    multiply(lp.matrix, lp.value, residual)
    for row in range(len(residual)):
        residual[row] -= lp.value[moves + row] + lp.rhs[row]
        total += abs(residual[row])
    return total


@compiled_helper
def _take_up(lp: Simplex, residual: Floats, column: Floats) -> None:
    """The basic variables make up a residual."""
    multiply(lp.inverse, residual, column)
    for at in range(len(column)):
        lp.value[lp.basis[at]] -= column[at]


@compiled_helper
def _furthest_off(lp: Simplex, curves: Curves, miss: Floats, mw: float, money: float) -> int:
    """The place in the basis whose value is furthest from its curve, by steepest edge. Fills in each `miss`."""
    worst, most = NONE, 0.0
    for at in range(len(miss)):
        variable = lp.basis[at]
        segment, value = lp.segment[variable], lp.value[variable]
        miss[at] = value - min(max(value, curves.value[segment]), curves.value[segment + 1])
        counts = abs(miss[at]) > mw
        if 0 < curves.elasticity[segment] < FLAT:
            miss[at] = value - _response(curves, segment, lp.price[variable])
            counts |= abs(miss[at]) > mw and miss[at] * miss[at] > money * curves.elasticity[segment]
        if counts:
            length = 0.0
            for row in range(len(miss)):
                length += lp.inverse[at, row] * lp.inverse[at, row]
            if miss[at] * miss[at] > most * length:
                worst, most = at, miss[at] * miss[at] / length
    return worst


@compiled_helper
def _simplex_direction(lp: Simplex, curves: Curves, work: Scratch, leaving: int) -> None:
    """Only the leaving variable's price changes. That takes it off a flat segment, at the end that it ran past."""
    fill(work.change, 0.0)
    work.change[leaving], variable = work.miss[leaving], lp.basis[leaving]
    if curves.elasticity[lp.segment[variable]] == FLAT:
        lp.segment[variable] += 1 if work.miss[leaving] > 0 else -1


@compiled_helper
def _newton_direction(lp: Simplex, curves: Curves, work: Scratch) -> None:
    """The changes in the prices of the basic variables on slopes that would end all their misses."""
    change, elasticity, sloped, hessian, count = work.change, work.rate, work.owners, work.hessian, 0
    for variable in range(len(elasticity)):
        own = curves.elasticity[lp.segment[variable]]
        elasticity[variable] = own if own < FLAT else 0.0
    for at in range(len(change)):
        variable, change[at] = lp.basis[at], 0.0
        if elasticity[variable] > 0:
            for other in range(count):
                hessian[count, other] = 0.0
            sloped[count], hessian[count, count], change[at] = at, elasticity[variable], work.miss[at]
            elasticity[variable] = 0.0
            count += 1
    for variable in range(lp.matrix.shape[1]):
        if elasticity[variable] > 0:
            for row in range(len(change)):
                work.spare[row] = lp.matrix[row, variable]
            for one in range(count):
                at, total = sloped[one], 0.0
                for row in range(len(change)):
                    total += lp.inverse[at, row] * work.spare[row]
                work.column[one], weight = total, elasticity[variable] * total
                for other in range(one + 1):
                    hessian[one, other] += weight * work.column[other]
    # Elimination from the last row up needs only the lower triangle.
    for last in range(count - 1, -1, -1):
        for one in range(last):
            weight = hessian[last, one] / hessian[last, last]
            change[sloped[one]] -= weight * change[sloped[last]]
            for other in range(one + 1):
                hessian[one, other] -= weight * hessian[last, other]
    for one in range(count):
        for other in range(one):
            change[sloped[one]] -= hessian[one, other] * change[sloped[other]]
        change[sloped[one]] /= hessian[one, one]


@compiled_helper
def _set_rates(lp: Simplex, work: Scratch) -> float:
    """Scale the direction, and carry it to all prices. Returns the dual objective's slope along it."""
    change, rate, size, gain = work.change, work.rate, 0.0, 0.0
    for at in range(len(change)):
        size = max(size, abs(change[at]))
    for at in range(len(change)):
        change[at] /= size
        gain += change[at] * work.miss[at]
    _price_all(lp.matrix, lp.inverse, change, work.spare, rate)
    for variable in range(len(rate)):
        rate[variable] = rate[variable] if abs(rate[variable]) > _SMALLEST_PIVOT else 0.0
    for at in range(len(change)):
        rate[lp.basis[at]] = change[at]
    return gain


@compiled_helper
def _line_search(lp: Simplex, curves: Curves, work: Scratch, gain: float) -> tuple[float, int]:
    """Let prices change at their rates until the dual objective's slope, `gain`, is spent. Variables change segments.

    Returns the step's length, and the variable on whose flat segment it ends, if it does.
    """
    rate, times, owners, size, bend, now = work.rate, work.times, work.owners, 0, 0.0, 0.0
    for variable in range(len(rate)):
        speed, segment = rate[variable], lp.segment[variable]
        if speed != 0:
            bend += curves.elasticity[segment] * speed * speed
            time = (curves.price[segment + (speed > 0)] - lp.price[variable]) / speed
            times[size], owners[size] = time, variable
            size += time < np.inf
    heapify(times, owners, size)
    while size and times[0] < np.inf and gain > bend * (times[0] - now):
        variable, time = owners[0], max(times[0], now)
        gain, now, speed = gain - bend * (time - now), time, rate[variable]
        segment, onward = lp.segment[variable], 1 if speed > 0 else -1
        bend = max(bend - curves.elasticity[segment] * speed * speed, 0.0)
        segment += onward
        if curves.elasticity[segment] == FLAT:
            gain -= abs(speed) * (curves.value[segment + 1] - curves.value[segment])
            if gain <= 0:
                lp.segment[variable] = segment
                return now, variable
            segment += onward
        lp.segment[variable] = segment
        bend += curves.elasticity[segment] * speed * speed
        times[0] = (curves.price[segment + (speed > 0)] - lp.price[variable]) / speed
        sift(times, owners, size * 0, size)
    return now + gain / bend if bend > 0 else np.inf, NONE


@compiled_helper
def _move_prices(lp: Simplex, curves: Curves, rate: Floats, length: float) -> int:
    """Returns the variable on a slope that gives way most along the step, if there is one."""
    found, most = NONE, 0.0
    for variable in range(len(rate)):
        speed, segment = rate[variable], lp.segment[variable]
        if speed == 0:
            continue
        if curves.elasticity[segment] == FLAT:
            lp.price[variable] = curves.price[segment]
        else:
            lp.price[variable] += length * speed
            if curves.elasticity[segment] * speed * speed > most:
                found, most = variable, curves.elasticity[segment] * speed * speed
    return found


@compiled_helper
def _exchange(lp: Simplex, work: Scratch, entering: int, leaving: int) -> None:
    """Make a variable basic, in place of the one with the largest pivot among those whose prices have changed."""
    for at in range(len(lp.basis)):
        if lp.basis[at] == entering:
            return
    column, change = work.column, work.change
    in_basis(lp.matrix, lp.inverse, entering, work.spare, column)
    for at in range(len(column)):
        if abs(column[at] * change[at]) > abs(column[leaving] * change[leaving]):
            leaving = at
    pivot(lp.inverse, column, leaving, work.spare)
    lp.basis[leaving] = entering


@compiled_helper
def _move_values(lp: Simplex, curves: Curves, work: Scratch) -> None:
    """Each variable outside the basis answers its new price, and the basic ones make up the difference."""
    rate, residual = work.rate, work.spare
    for at in range(len(residual)):
        rate[lp.basis[at]], residual[at] = 0.0, 0.0
    for variable in range(len(rate)):
        if rate[variable] != 0:
            value = _response(curves, lp.segment[variable], lp.price[variable])
            if value != lp.value[variable]:
                add_column(lp.matrix, variable, value - lp.value[variable], residual)
                lp.value[variable] = value
    _take_up(lp, residual, work.column)


@compiled_helper
def heapify(keys: Floats, owners: Ints, size: int) -> None:
    for at in range(size // 2 - 1, -1, -1):
        sift(keys, owners, at, size)


@compiled_helper
def sift(keys: Floats, owners: Ints, at: int, size: int) -> None:
    """Restore a heap whose entry `at` may be too large. Callers write 0 as `size * 0`, or it compiles twice."""
    key, owner = keys[at], owners[at]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        keys[at], owners[at], at = keys[child], owners[child], child
    keys[at], owners[at] = key, owner
