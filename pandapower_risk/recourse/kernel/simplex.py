"""The dual simplex of the recourse: `matrix @ moves - values == rhs`, at the least convex cost.

The basic variables' prices fix all others. Each other variable takes the value that its curve gives for its price,
and the basic ones make up the difference. A step changes basic prices for as long as the dual objective rises: one
price where a variable has run off its segment, or by Newton's method all those that stand on slopes.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...grid.compiled import compiled_helper
from .basis import LOST, add_column, combine_rows, in_basis, multiply, pivot
from .curves import FLAT, Curves, Point, response

_SMALLEST_PIVOT = 1e-9


@compiled_helper
def _worst(
    curves: Curves, basis: Ints, inverse: Floats, point: Point, miss: Floats, mw: float, money: float
) -> int:
    """The place in the basis whose value is furthest from its curve, by steepest edge. Fills in each `miss`."""
    worst, most = LOST, 0.0
    for at in range(len(basis)):
        variable = basis[at]
        segment, value = point.segment[variable], point.value[variable]
        miss[at] = value - min(max(value, curves.value[segment]), curves.value[segment + 1])
        counts = abs(miss[at]) > mw
        if 0 < curves.give[segment] < FLAT:
            miss[at] = value - response(curves, segment, point.price[variable])
            counts |= abs(miss[at]) > mw and miss[at] * miss[at] > money * curves.give[segment]
        if counts:
            length = 0.0
            for row in range(len(basis)):
                length += inverse[at, row] * inverse[at, row]
            if miss[at] * miss[at] > most * length:
                worst, most = at, miss[at] * miss[at] / length
    return worst


@compiled_helper
def _newton(
    matrix: Floats, inverse: Floats, give: Floats, basis: Ints, sloped: Ints, hessian: Floats, work: Floats
) -> None:
    """Turn the misses in `work[0]` into price changes of the basic variables on slopes. `give` is zero for others."""
    rows, change, spare, column, count = len(basis), work[0], work[1], work[2], 0
    for at in range(rows):
        if give[basis[at]] > 0:
            for other in range(count):
                hessian[count, other] = 0.0
            sloped[count], hessian[count, count], give[basis[at]] = at, give[basis[at]], 0.0
            count += 1
        else:
            change[at] = 0.0
    for variable in range(matrix.shape[1]):
        if give[variable] > 0:
            for row in range(rows):
                spare[row] = matrix[row, variable]
            for one in range(count):
                at, total = sloped[one], 0.0
                for row in range(rows):
                    total += inverse[at, row] * spare[row]
                column[one], weight = total, give[variable] * total
                for other in range(one + 1):
                    hessian[one, other] += weight * column[other]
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
def sift(times: Floats, owners: Ints, at: int, size: int) -> None:
    """Restore a heap whose entry `at` may be too late."""
    time, owner = times[at], owners[at]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and times[child + 1] < times[child]
        if times[child] >= time:
            break
        times[at], owners[at], at = times[child], owners[child], child
    times[at], owners[at] = time, owner


@compiled_helper
def _search(
    curves: Curves, point: Point, rate: Floats, gain: float, times: Floats, owners: Ints
) -> tuple[float, int]:
    """Let prices change at `rate` until the dual objective's slope, `gain`, is spent. Variables change segments.

    Returns the step's length, and the variable on whose flat segment it ends, if it does.
    """
    size, bend, now = 0, 0.0, 0.0
    for variable in range(len(rate)):
        speed, segment = rate[variable], point.segment[variable]
        if speed != 0:
            bend += curves.give[segment] * speed * speed
            time = (curves.price[segment + (speed > 0)] - point.price[variable]) / speed
            times[size], owners[size] = time, variable
            size += time < np.inf
    for at in range(size // 2 - 1, -1, -1):
        sift(times, owners, at, size)
    while size and times[0] < np.inf and gain > bend * (times[0] - now):
        variable, time = owners[0], max(times[0], now)
        gain, now, speed = gain - bend * (time - now), time, rate[variable]
        segment, onward = point.segment[variable], 1 if speed > 0 else -1
        bend = max(bend - curves.give[segment] * speed * speed, 0.0)
        segment += onward
        if curves.give[segment] == FLAT:
            gain -= abs(speed) * (curves.value[segment + 1] - curves.value[segment])
            if gain <= 0:
                point.segment[variable] = segment
                return now, variable
            segment += onward
        point.segment[variable] = segment
        bend += curves.give[segment] * speed * speed
        times[0] = (curves.price[segment + (speed > 0)] - point.price[variable]) / speed
        sift(times, owners, size * 0, size)
    return now + gain / bend, LOST


@compiled_helper
def ascend(
    matrix: Floats,
    rhs: Floats,
    curves: Curves,
    basis: Ints,
    inverse: Floats,
    point: Point,
    limits: tuple[float, float, int],
    work: Floats,
    marks: Ints,
    hessian: Floats,
) -> int:
    """Step to the optimum. Returns the number of steps, or `LOST`.

    `limits` are the MW by which a value may miss its segment, the money that a miss on a slope may cost, and
    the most steps.
    """
    (rows, moves), (mw, money, most_steps) = matrix.shape, limits
    change, spare, column, rate, times = work[0], work[1][:rows], work[2], work[3], work[4]
    owners, is_basic, steps, settled = marks[0], marks[1], 0, False
    for variable in range(moves + rows):
        is_basic[variable] = 0
    for at in range(rows):
        is_basic[basis[at]] = 1
    for _ in range(most_steps):
        leaving = _worst(curves, basis, inverse, point, change, mw, money) if settled else LOST
        if leaving == LOST:
            # Only the equations themselves can tell whether the updates have drifted.
            multiply(matrix, point.value, spare)
            drift = 0.0
            for row in range(rows):
                spare[row] += -point.value[moves + row] - rhs[row]
                drift += abs(spare[row])
            if settled and drift <= mw:
                return steps
            settled = True
        else:
            steps += 1
            variable = basis[leaving]
            newton = 0 < curves.give[point.segment[variable]] < FLAT
            for at in range(rows):
                times[at], change[at] = change[at], change[at] * (newton or at == leaving)
            if newton:
                for other in range(moves + rows):
                    give = curves.give[point.segment[other]]
                    rate[other] = give if give < FLAT else 0.0
                _newton(matrix, inverse, rate, basis, owners, hessian, work)
            elif curves.give[point.segment[variable]] == FLAT:
                point.segment[variable] += 1 if change[leaving] > 0 else -1
            size, gain = 0.0, -mw / 2 * (not newton)
            for at in range(rows):
                size = max(size, abs(change[at]))
            for at in range(rows):
                change[at] /= size
                gain += change[at] * times[at]

            combine_rows(inverse, change, spare)
            combine_rows(matrix, spare, rate)
            for row in range(rows):
                rate[moves + row] = -spare[row]
            for other in range(moves + rows):
                rate[other] = rate[other] if abs(rate[other]) > _SMALLEST_PIVOT else 0.0
            for at in range(rows):
                rate[basis[at]], spare[at] = change[at], 0.0
            length, entering = _search(curves, point, rate, gain, times, owners)
            if not length < np.inf:
                return LOST

            # If the step ends on slopes, the variable that gives most takes the place of one that cannot give.
            seeks, most = entering == LOST and not newton, 0.0
            for other in range(moves + rows):
                if rate[other] != 0:
                    segment = point.segment[other]
                    if curves.give[segment] == FLAT:
                        point.price[other] = curves.price[segment]
                        continue
                    point.price[other] += length * rate[other]
                    if seeks and curves.give[segment] * rate[other] * rate[other] > most:
                        entering, most = other, curves.give[segment] * rate[other] * rate[other]
            if entering != LOST and not is_basic[entering]:
                in_basis(matrix, inverse, entering, spare, column)
                for at in range(rows):
                    if abs(column[at] * change[at]) > abs(column[leaving] * change[leaving]):
                        leaving = at
                pivot(inverse, column, leaving, spare)
                is_basic[basis[leaving]], is_basic[entering], basis[leaving] = 0, 1, entering
            for row in range(rows):
                spare[row] = 0.0
            for other in range(moves + rows):
                if rate[other] != 0 and not is_basic[other]:
                    value = response(curves, point.segment[other], point.price[other])
                    if value != point.value[other]:
                        add_column(matrix, other, value - point.value[other], spare)
                        point.value[other] = value
        multiply(inverse, spare, column)
        for at in range(rows):
            point.value[basis[at]] -= column[at]
    return LOST
