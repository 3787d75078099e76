"""From a stored critical region to the one that holds the trial.

A basis is optimal wherever its basic variables stay on their segments: that set is its critical region. One that
runs off names the facet that the trial lies beyond, and a dual simplex step gives the basis on the other side.
Few branches bind and few loads are shed, so both enter the program only once the solution calls for them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS, Floats, Ints
from ...grid.compiled import compiled, compiled_helper
from ...grid.flow_map import Steps
from .basis import NONE, border, combine_rows, invert
from .simplex import FAILED, FLAT, Curves, Scratch, Simplex, ascend, heapify, sift

NEEDS_FACTORS = -2
# So many branches or controls join at a time, and more as the program grows. The worst few mend many others.
AT_ONCE = 6
# A branch that carries less than this share of its limit is no longer watched.
_BUSY_SHARE = 0.97
# Newton's method converges so fast that a far better answer than was asked for costs about one step.
_ACCURACY_SHARE = 1e-3
# Where no error was allowed, a miss may cost this share of the tolerance at the grid's prices.
_LEAST_MONEY_SHARE = 1e-4
# A walk that takes more steps than this, and so many for each row, is cycling.
_MOST_STEPS, _MOST_STEPS_A_ROW = 200, 30
# Rounding: in a dual and in a control's price, as shares of the grid's prices; and in a cost, as a share of itself.
DUAL_NOISE, _PRICE_NOISE, _COST_NOISE = 1e-11, 1e-10, 1e-9
# A quadratic cost whose slope changes by less than this share of the prices is taken by its chord.
_LEAST_RISE = 1e-8
_POINTS_OF_A_ROW = 8


class Shared(NamedTuple):
    """What all states share. The steps lead from a move of the controls to the intact grid's flows."""

    injecting: Steps
    solving: Steps
    nodes: int
    movable: Ints
    """The controls that always have a column."""
    tolerance_mw: float
    price_scale: float
    largest_flow: float


class Offers(NamedTuple):
    """The pieces of each control's cost, from its lowest move to its highest. Those out of reach have no width."""

    first: Ints
    """Each control's first piece."""
    ends: Floats
    prices: Floats
    """The marginal costs at those ends. Both have a row for the lower end and one for the upper."""
    trace: Floats
    """A trace of a premium, which picks the least action among equals."""


class State(NamedTuple):
    """One outage at one trial, as in `Start` and `OutageFlows`."""

    balance: Floats
    shortfall: Floats
    flows: Floats
    """Measured from the middle of what is allowed."""
    limit: Floats
    distribution: Floats
    cancelled: Ints
    lost: Ints
    remaining: Floats
    imbalance_penalty: float
    overload_penalty: float
    accuracy: float


class WarmStart(NamedTuple):
    """Where a walk starts or ends: the watched branches, the controls beside the movable ones, and a basis."""

    branches: Ints
    controls: Ints
    members: Ints
    """A control, or the value of row r, written ~r."""
    prices: Floats


COLD = WarmStart(NO_INTS, NO_INTS, NO_INTS, NO_FLOATS)


@compiled
def walk(
    shared: Shared, factors: Floats, slot: Ints, offers: Offers, state: State, start: WarmStart
) -> tuple[int, Ints, Ints, Ints, Floats, Floats, Floats, Floats, Floats, float, float]:
    """`factors[slot[branch]]` are the intact grid's shift factors.

    Returns the steps taken, the fields of the next `WarmStart`, and those of `Solved` from `duals` to `bound`.
    In place of the steps comes `FAILED`, or `NEEDS_FACTORS` if some of the branches have no slot yet.
    """
    controls, parts, units = len(offers.first) - 1, len(state.shortfall), len(shared.movable)
    tolerance, scale, size = shared.tolerance_mw, shared.price_scale, len(state.flows) + parts + controls
    lists, vectors = np.empty((4, size), np.int64), np.empty((2, size))
    branches, columns, members, marks, prices, room = (
        lists[0],
        lists[1],
        lists[2],
        lists[3],
        vectors[0],
        vectors[1],
    )
    watched, moves, known = _load(start, shared.movable, branches, columns, members, prices)
    move, price = np.zeros(controls), np.zeros(controls)
    duals, beyond, inverse, steps, cost, bound = room, room, np.zeros((0, 0)), 0, 0.0, 0.0
    while True:
        if _lacks_factors(slot, branches[:watched]) or _lacks_factors(slot, state.cancelled):
            steps = NEEDS_FACTORS
            break
        rows, variables = parts + watched, parts + watched + moves
        by_row, by_variable = np.zeros((9, rows)), np.zeros((4, variables))
        indices = np.empty((5, variables + 1), np.int64)
        former, inverse, matrix = inverse, np.zeros((rows, rows)), np.empty((rows, moves))
        rhs, limit, penalty, duals, beyond = by_row[0], by_row[1], by_row[2], by_row[3], by_row[4]
        lp = Simplex(matrix, rhs, indices[0][:rows], inverse, indices[1], by_variable[0], by_variable[1])
        hessian = np.empty((rows, rows))
        work = Scratch(
            by_row[5], by_row[6], by_row[7], by_row[8], by_variable[2], by_variable[3], indices[2], hessian
        )
        points = np.zeros((4, _count_points(offers.first, columns[:moves]) + rows * _POINTS_OF_A_ROW))
        curves, trace, wanted = (
            Curves(indices[3], points[0], points[1], points[2]),
            points[3],
            indices[4][:known],
        )

        _write_matrix(state, factors, slot, branches, columns[:moves].view(np.uint64), room, matrix)
        _write_rows(state, branches, shared.largest_flow / 2, rhs, limit, penalty)
        _write_curves(offers, columns[:moves], limit, penalty, shared.largest_flow, scale, curves, trace)
        _find_members(columns[:moves], members, prices, marks, wanted, lp.price)
        if len(former):
            border(matrix, wanted, former, lp.basis, inverse)
        else:
            invert(matrix, wanted, lp.basis, inverse, work.spare, work.column)
        money = max(_ACCURACY_SHARE * state.accuracy, _LEAST_MONEY_SHARE * scale * tolerance) / rows
        taken = ascend(lp, curves, work, tolerance / 100, money, _MOST_STEPS + _MOST_STEPS_A_ROW * rows)
        if taken == FAILED:
            steps = FAILED
            break
        steps, known, before = steps + taken, rows, watched + moves

        _read_basis(lp, curves, trace, columns[:moves], members, prices, move, work.spare, duals)
        values = lp.value[moves:]
        charge, bound, weight = _read_rows(values, rhs, limit, penalty, DUAL_NOISE * scale, duals, beyond)
        _price_controls(state, factors, slot, branches, duals, price)
        _room_after(shared, state, move, np.zeros(shared.nodes + len(state.flows)), room)
        most = AT_ONCE + watched // 2
        watched = _admit(room[: len(state.flows)], -tolerance, branches, watched, most, marks)
        cost, least = _appraise(offers, move, price, room)
        most = AT_ONCE + moves - units
        moves = _admit(room[:controls], -_PRICE_NOISE * scale, columns, moves, most, marks)
        if watched + moves == before:
            bound += least
            # The Lagrangian must bear the answer out, whatever rounding has done on the way.
            if not cost + charge - bound <= state.accuracy + (weight + scale) * tolerance + _COST_NOISE * abs(
                cost
            ):
                steps = FAILED
            known = _release_rows(values, limit, branches[:watched], members, prices, duals, beyond, marks)
            watched, moves = (
                known - parts,
                _release_columns(columns[:moves], units, members[:known], move, marks),
            )
            break
    # Copies, since views would keep the long lists alive for as long as the warm start is stored.
    return (
        steps, branches[:watched].copy(), columns[units:moves].copy(), members[:known].copy(), prices[:known].copy(),
        duals[:known], beyond[:known], move, price, cost, bound,
    )  # fmt: skip


@compiled_helper
def _load(
    start: WarmStart, movable: Ints, branches: Ints, columns: Ints, members: Ints, prices: Floats
) -> tuple[int, int, int]:
    """Copy a warm start into lists that have room to grow. Returns their lengths."""
    for at in range(len(start.branches)):
        branches[at] = start.branches[at]
    for at in range(len(movable)):
        columns[at] = movable[at]
    for at in range(len(start.controls)):
        columns[len(movable) + at] = start.controls[at]
    for at in range(len(start.members)):
        members[at], prices[at] = start.members[at], start.prices[at]
    return len(start.branches), len(movable) + len(start.controls), len(start.members)


@compiled_helper
def _lacks_factors(slot: Ints, branches: Ints) -> bool:
    lacks = False
    for at in range(len(branches)):
        lacks |= slot[branches[at]] < 0
    return lacks


@compiled_helper
def _left_of(lost: Ints, remaining: Floats, branch: int) -> float:
    """The share of a branch that remains in service."""
    for at in range(len(lost)):
        if lost[at] == branch:
            return remaining[at]
    return 1.0


@compiled_helper
def _write_matrix(
    state: State, factors: Floats, slot: Ints, branches: Ints, columns: Ints, spare: Floats, matrix: Floats
) -> None:
    """The parts' balance, then the shift factors after the outage: the intact grid's, plus the lost branches' share."""
    parts = len(state.shortfall)
    for part in range(parts):
        for column in range(len(columns)):
            matrix[part, column] = state.balance[part, columns[column]]
    for row in range(parts, len(matrix)):
        source, left = (
            slot[branches[row - parts]],
            _left_of(state.lost, state.remaining, branches[row - parts]),
        )
        for column in range(len(columns)):
            matrix[row, column] = left * factors[source, columns[column]]
    for at in range(len(state.cancelled)):
        for column in range(len(columns)):
            spare[column] = factors[slot[state.cancelled[at]], columns[column]]
        for row in range(parts, len(matrix)):
            branch = branches[row - parts]
            share = _left_of(state.lost, state.remaining, branch) * state.distribution[at, branch]
            for column in range(len(columns)):
                matrix[row, column] += share * spare[column]


@compiled_helper
def _write_rows(
    state: State, branches: Ints, widest: float, rhs: Floats, limit: Floats, penalty: Floats
) -> None:
    """As in `Task.rows`. `limit` is zero."""
    parts = len(state.shortfall)
    for part in range(parts):
        rhs[part], penalty[part] = state.shortfall[part], state.imbalance_penalty
    for row in range(parts, len(rhs)):
        rhs[row], penalty[row] = -state.flows[branches[row - parts]], state.overload_penalty
        limit[row] = min(max(state.limit[branches[row - parts]], 0.0), widest)


@compiled_helper
def _count_points(first: Ints, columns: Ints) -> int:
    count = 0
    for at in range(len(columns)):
        count += 2 + 2 * (first[columns[at] + 1] - first[columns[at]])
    return count


@compiled_helper
def _write_curves(
    offers: Offers,
    columns: Ints,
    limit: Floats,
    penalty: Floats,
    furthest: float,
    scale: float,
    curves: Curves,
    trace: Floats,
) -> None:
    """The curves of some controls, and of rows that pay `penalty` from `limit` up to `furthest`. They are zero."""
    (first, value, price, elasticity), at = curves, 0
    for variable in range(len(first) - 1):
        first[variable], row = at, variable - len(columns)
        if row < 0:
            for piece in range(offers.first[columns[variable]], offers.first[columns[variable] + 1]):
                left, right = offers.ends[0, piece], offers.ends[1, piece]
                if right > left:
                    low, high, own = offers.prices[0, piece], offers.prices[1, piece], offers.trace[piece]
                    if high - low < _LEAST_RISE * scale:
                        low = high = (low + high) / 2
                    value[at + 1], value[at + 2], price[at + 1], price[at + 2] = (
                        left,
                        right,
                        low + own,
                        high + own,
                    )
                    elasticity[at + 1] = (right - left) / (high - low) if high > low else FLAT
                    trace[at + 1] = trace[at + 2] = own
                    at += 2
        else:
            value[at + 1], value[at + 6] = -furthest, furthest
            for end in range(2):
                value[at + 2 + end], value[at + 4 + end] = -limit[row], limit[row]
                price[at + 1 + end], price[at + 5 + end] = -penalty[row], penalty[row]
            elasticity[at + 1] = elasticity[at + 3] = elasticity[at + 5] = FLAT
            at += 6
        value[first[variable]], value[at + 1] = value[first[variable] + 1], value[at]
        price[first[variable]], price[at + 1] = -np.inf, np.inf
        at += 2
    first[-1] = at


@compiled_helper
def _find_members(
    columns: Ints, members: Ints, prices: Floats, column_of: Ints, wanted: Ints, price: Floats
) -> None:
    """The variables that the members of a basis are, each with its price."""
    for at in range(len(columns)):
        column_of[columns[at]] = at
    for at in range(len(wanted)):
        wanted[at] = column_of[members[at]] if members[at] >= 0 else len(columns) + ~members[at]
        price[wanted[at]] = prices[at]


@compiled_helper
def _read_basis(
    lp: Simplex,
    curves: Curves,
    trace: Floats,
    columns: Ints,
    members: Ints,
    prices: Floats,
    move: Floats,
    true_prices: Floats,
    duals: Floats,
) -> None:
    """Name the basic variables, and put them exactly within their segments. The duals leave out the traces."""
    for at in range(len(lp.basis)):
        variable, segment = lp.basis[at], lp.segment[lp.basis[at]]
        lp.value[variable] = min(max(lp.value[variable], curves.value[segment]), curves.value[segment + 1])
        members[at] = columns[variable] if variable < len(columns) else ~(variable - len(columns))
        prices[at], true_prices[at] = lp.price[variable], lp.price[variable] - trace[segment]
    combine_rows(lp.inverse, true_prices, duals)
    for at in range(len(lp.basis)):
        if members[at] < 0:
            duals[~members[at]] = -prices[at]
    for at in range(len(columns)):
        move[columns[at]] = lp.value[at]


@compiled_helper
def _read_rows(
    values: Floats, rhs: Floats, limit: Floats, penalty: Floats, noise: float, duals: Floats, beyond: Floats
) -> tuple[float, float, float]:
    """Clean the duals of rounding. Returns the penalties, the rows' share of the Lagrangian, and the duals' size."""
    charge = worth = size = 0.0
    for row in range(len(duals)):
        duals[row] = min(max(duals[row], -penalty[row]), penalty[row]) * (abs(duals[row]) > noise)
        beyond[row] = max(abs(values[row]) - limit[row], 0.0)
        charge, size = charge + penalty[row] * beyond[row], size + abs(duals[row])
        worth += duals[row] * rhs[row] - abs(duals[row]) * limit[row]
    return charge, worth, size


@compiled_helper
def _room_after(shared: Shared, state: State, move: Floats, work: Floats, room: Floats) -> None:
    """The MW by which each branch is within its limit. `work` is zero, with an entry for each node and each branch."""
    target, source, factor = shared.injecting
    for step in range(len(factor)):
        work[target[step]] += factor[step] * move[source[step]]
    target, source, factor = shared.solving
    for step in range(len(factor)):
        work[target[step]] += factor[step] * work[source[step]]
    intact, change = work[shared.nodes :], room[: len(state.flows)]
    for branch in range(len(change)):
        change[branch] = intact[branch]
    for at in range(len(state.cancelled)):
        _add_row(state.distribution, at, intact[state.cancelled[at]], change)
    for at in range(len(state.lost)):
        change[state.lost[at]] *= state.remaining[at]
    for branch in range(len(change)):
        room[branch] = state.limit[branch] - abs(state.flows[branch] + change[branch])


@compiled_helper
def _price_controls(
    state: State, factors: Floats, slot: Ints, branches: Ints, duals: Floats, price: Floats
) -> None:
    """What the rows' duals offer for one MW of each control."""
    parts, watched = len(state.shortfall), len(duals) - len(state.shortfall)
    combine_rows(state.balance, duals, price)
    for at in range(watched):
        weight = duals[parts + at] * _left_of(state.lost, state.remaining, branches[at])
        _add_row(factors, slot[branches[at]], weight, price)
    for lost in range(len(state.cancelled)):
        weight = 0.0
        for at in range(watched):
            left = _left_of(state.lost, state.remaining, branches[at])
            weight += duals[parts + at] * left * state.distribution[lost, branches[at]]
        _add_row(factors, slot[state.cancelled[lost]], weight, price)


@compiled_helper
def _add_row(matrix: Floats, row: int, weight: float, total: Floats) -> None:
    if weight != 0:
        for column in range(len(total)):
            total[column] += weight * matrix[row, column]


@compiled_helper
def _appraise(offers: Offers, move: Floats, price: Floats, reduced: Floats) -> tuple[float, float]:
    """What a move costs; and the least that any move costs, net of its revenue at these prices.

    Fills in each control's `reduced` cost, which is negative where a first MW in some direction would pay.
    """
    cost = least = 0.0
    for control in range(len(move)):
        reduced[control] = 0.0
        for piece in range(offers.first[control], offers.first[control + 1]):
            left, right = offers.ends[0, piece], offers.ends[1, piece]
            low, high = offers.prices[0, piece], offers.prices[1, piece]
            # Each piece is entered at its end nearer to no move.
            near, slope, sign = (left, low, 1.0) if right > 0 else (right, high, -1.0)
            margin = sign * (slope - price[control])
            if right <= left or (margin >= 0 and move[control] == 0):
                continue
            reduced[control] = min(reduced[control], margin)
            bend, best = (high - low) / (right - left), right if price[control] > low else left
            if bend > 0:
                best = min(max(left + (price[control] - low) / bend, left), right)
            step = min(max(move[control], left), right) - near
            cost += step * (slope + bend * step / 2)
            least += (best - near) * (slope + bend * (best - near) / 2 - price[control])
    return cost, least


@compiled_helper
def _admit(room: Floats, below: float, listed: Ints, count: int, most: int, owners: Ints) -> int:
    """Append to `listed` at most `most` others whose `room` is least, and `below`. Returns the new count."""
    size = 0
    for at in range(count):
        room[listed[at]] = 0.0
    for at in range(len(room)):
        if room[at] < below:
            room[size], owners[size] = room[at], at
            size += 1
    heapify(room, owners, size)
    for last in range(size - 1, max(size - most, 0) - 1, -1):
        listed[count], room[0], owners[0] = owners[0], room[last], owners[last]
        count += 1
        sift(room, owners, last * 0, last)
    return count


@compiled_helper
def _release_rows(
    values: Floats,
    limit: Floats,
    branches: Ints,
    members: Ints,
    prices: Floats,
    duals: Floats,
    beyond: Floats,
    new_row: Ints,
) -> int:
    """Stop watching the branches that are far from their limits, and count the rows that are left."""
    rows, parts = len(values), len(values) - len(branches)
    for row in range(rows):
        new_row[row] = 0
    for at in range(rows):
        if members[at] < 0 and abs(values[~members[at]]) < _BUSY_SHARE * limit[~members[at]]:
            new_row[~members[at]] = NONE
    count = 0
    for row in range(rows):
        if new_row[row] != NONE:
            new_row[row], duals[count], beyond[count] = count, duals[row], beyond[row]
            if row >= parts:
                branches[count - parts] = branches[row - parts]
            count += 1
    place = 0
    for at in range(rows):
        if members[at] >= 0 or new_row[~members[at]] != NONE:
            members[place] = members[at] if members[at] >= 0 else ~new_row[~members[at]]
            prices[place] = prices[at]
            place += 1
    return count


@compiled_helper
def _release_columns(columns: Ints, kept: int, members: Ints, move: Floats, is_basic: Ints) -> int:
    """After the first `kept`, drop the controls that neither move nor are basic. Counts those that are left."""
    for at in range(kept, len(columns)):
        is_basic[columns[at]] = 0
    for at in range(len(members)):
        if members[at] >= 0:
            is_basic[members[at]] = 1
    for at in range(kept, len(columns)):
        columns[kept] = columns[at]
        kept += is_basic[columns[at]] > 0 or move[columns[at]] != 0
    return kept
