"""From a stored critical region to the one that holds the trial.

A basis is optimal wherever its basic variables stay on their segments: that set is its critical region. One that
runs off names the facet that the trial lies beyond, and a dual simplex step gives the basis on the other side.
Few branches bind and few loads are shed, so both enter the program only once the solution calls for them.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...grid.compiled import compiled, compiled_helper
from .basis import LOST, border, combine_rows, invert, lose_branch
from .curves import POINTS_OF_A_ROW, Curves, Point, Supply, appraise, lay_out, place
from .rows import (
    RowTable,
    admit_least,
    flows_after,
    gather,
    price_resources,
    read_rows,
    state_rows,
    trim_drops,
    trim_rows,
)
from .simplex import ascend
from .site import Footing, Site, Wiring

NEEDS_ROWS = -2
# The worst few mend many others. Each time, half as many again may join as are there already.
_BRANCHES_AT_ONCE, _DROPS_AT_ONCE = 6, 30
# Newton's method converges so fast that a far better answer than was asked for costs about one step.
_ACCURACY_SHARE = 1e-3
# Where no error was allowed, a miss may cost this share of the tolerance at the grid's prices.
_LEAST_MONEY_SHARE = 1e-4
# A walk that takes more steps than this, and so many for each row, is cycling.
_MOST_STEPS, _MOST_STEPS_A_ROW = 200, 30
# Rounding: in a dual and in a load's price, as shares of the grid's prices; and in a cost, as a share of itself.
_DUAL_NOISE, _PRICE_NOISE, _COST_NOISE = 1e-11, 1e-10, 1e-9


@compiled_helper
def _read_basis(
    curves: Curves,
    point: Point,
    basis: Ints,
    columns: Ints,
    members: Ints,
    prices: Floats,
    true_prices: Floats,
) -> None:
    """Name the basic variables as a footing does, and put them exactly within their segments."""
    for at in range(len(basis)):
        variable, segment = basis[at], point.segment[basis[at]]
        value = min(max(point.value[variable], curves.value[segment]), curves.value[segment + 1])
        point.value[variable], prices[at] = value, point.price[variable]
        members[at] = columns[variable] if variable < len(columns) else ~(variable - len(columns))
        true_prices[at] = prices[at] - curves.trace[segment]


@compiled
def walk(
    wiring: Wiring, stored: Floats, slot: Ints, supply: Supply, site: Site, footing: Footing
) -> tuple[int, Ints, Ints, Ints, Floats, Floats, Floats, Floats, Floats, float, float]:
    """`stored[slot[branch]]` are the intact grid's shift factors. See `Arrival` for what is returned.

    The first number is the steps taken; or `LOST`; or `NEEDS_ROWS`, if some of the branches have no slot yet.
    """
    resources, parts, units = len(supply.first) - 1, len(site.shortfall), len(wiring.movable)
    tolerance, scale, everything = wiring.tolerance_mw, wiring.price_scale, len(site.flows) + resources
    lists = np.empty((5, everything + parts), np.int64)
    branches, columns, column_of, owners, members = lists[0], lists[1], lists[2], lists[3], lists[4]
    vectors = np.empty((3, everything + parts))
    prices, room, flows = vectors[0], vectors[1], vectors[2][: len(site.flows)]
    watched, moves, known = len(footing.branches), units + len(footing.drops), len(footing.members)
    for at in range(watched):
        branches[at] = footing.branches[at]
    for at in range(moves):
        columns[at] = wiring.movable[at] if at < units else footing.drops[at - units]
    for at in range(known):
        members[at], prices[at] = footing.members[at], footing.prices[at]
    inverse, steps, passes = footing.inverse, 0, 0
    of_rows, of_resources, cost, bound, rows = vectors, vectors, 0.0, 0.0, known
    while True:
        missing = False
        for at in range(watched):
            missing |= slot[branches[at]] < 0
        if missing:
            steps = NEEDS_ROWS
            break
        rows, variables = parts + watched, parts + watched + moves
        matrix, lost = np.empty((rows, moves)), np.empty((len(site.cancelled), moves))
        gather(site, stored, slot, branches, columns[:moves].view(np.uint64), lost, matrix)
        of_rows, of_resources = np.zeros((6, rows)), np.zeros((2, resources))
        table = RowTable(of_rows[0], of_rows[1], of_rows[2], of_rows[3], of_rows[4], of_rows[5])
        state_rows(site, branches, wiring.largest_flow / 2, table)
        points = np.zeros((4, moves * supply.most_points + rows * POINTS_OF_A_ROW))
        work, marks = np.zeros((7, variables)), np.empty((6, variables + 1), np.int64)
        curves = Curves(marks[2][: variables + 1], points[0], points[1], points[2], points[3])
        point, basis, wanted = Point(marks[3], work[5], work[6]), marks[4][:rows], marks[5][:known]
        lay_out(supply, columns[:moves], table.limit, table.penalty, wiring.largest_flow, curves)

        for at in range(moves):
            column_of[columns[at]] = at
        for at in range(known):
            wanted[at] = column_of[members[at]] if members[at] >= 0 else moves + ~members[at]
            point.price[wanted[at]] = prices[at]
        former, inverse = inverse, np.zeros((rows, rows))
        usable = len(former) > 0
        if usable:
            border(matrix, wanted, former, basis, inverse)
            usable = passes > 0 or lose_branch(site, branches, lost, basis, inverse, work)
        if not usable:
            invert(matrix, wanted, basis, inverse, work)
        place(matrix, curves, basis, inverse, point, work)
        money = max(_ACCURACY_SHARE * site.accuracy, _LEAST_MONEY_SHARE * scale * tolerance) / rows
        limits = tolerance / 100, money, _MOST_STEPS + _MOST_STEPS_A_ROW * rows
        taken = ascend(
            matrix, table.rhs, curves, basis, inverse, point, limits, work, marks, np.empty((rows, rows))
        )
        if taken == LOST:
            steps = LOST
            break
        steps, passes, known = steps + taken, passes + 1, rows

        _read_basis(curves, point, basis, columns[:moves], members, prices, room)
        combine_rows(inverse, room, table.dual)
        charge, bound, size = read_rows(point.value[moves:], members, prices, _DUAL_NOISE * scale, table)
        move, price = of_resources[0], of_resources[1]
        for at in range(moves):
            move[columns[at]] = point.value[at]
        flows_after(wiring, site, move, np.zeros((1, wiring.nodes + len(flows)))[0], flows)
        price_resources(site, stored, slot, branches, table.dual, price)

        before = watched + moves
        for branch in range(len(flows)):
            room[branch] = site.reach[branch] - abs(flows[branch])
        most = _BRANCHES_AT_ONCE + watched // 2
        watched = admit_least(room[: len(flows)], -tolerance, branches, watched, most, owners)
        for resource in range(resources):
            room[resource] = supply.drop_price[resource] - price[resource]
        most = _DROPS_AT_ONCE + moves - units
        moves = admit_least(room[:resources], -_PRICE_NOISE * scale, columns, moves, most, owners)
        if watched + moves == before:
            cost, least = appraise(supply, move, price)
            bound += least
            # The Lagrangian must bear the answer out, whatever rounding has done on the way.
            allowed = site.accuracy + (size + scale) * tolerance + _COST_NOISE * abs(cost)
            if not cost + charge - bound <= allowed:
                steps = LOST
            break
    if steps < 0:
        rows = known
    else:
        rows = trim_rows(parts, branches, members, prices, inverse, of_rows, owners)
        watched, moves = (
            rows - parts,
            trim_drops(columns[:moves], units, members[:rows], of_resources[0], column_of),
        )
    # Copies, since views would keep the long lists alive for as long as the footing is stored.
    kept, kept_prices = np.empty((1, watched + moves - units + rows), np.int64)[0], np.empty((1, rows))[0]
    for at in range(watched):
        kept[at] = branches[at]
    for at in range(units, moves):
        kept[watched + at - units] = columns[at]
    ends = watched + moves - units
    for at in range(rows):
        kept[ends + at], kept_prices[at] = members[at], prices[at]
    return (
        steps,
        kept[:watched],
        kept[watched:ends],
        kept[ends:],
        kept_prices,
        inverse,
        of_rows,
        of_resources,
        flows,
        cost,
        bound,
    )
