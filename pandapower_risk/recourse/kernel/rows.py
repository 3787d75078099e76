"""The rows of a recourse program: gathering them, finding those that are broken, and letting idle ones go."""

from __future__ import annotations

from typing import NamedTuple

from ...arrays import Floats, Ints
from ...grid.compiled import compiled_helper
from .basis import LOST
from .simplex import sift
from .site import Site, Wiring

# A branch that carries less than this share of its limit is no longer watched.
_BUSY_SHARE = 0.97


class RowTable(NamedTuple):
    """The rows as in `Rows`, and their solution."""

    dual: Floats
    beyond: Floats
    rhs: Floats
    limit: Floats
    penalty: Floats
    idle: Floats


@compiled_helper
def state_rows(site: Site, branches: Ints, widest: float, table: RowTable) -> None:
    parts = len(site.shortfall)
    for row in range(len(table.rhs)):
        if row < parts:
            table.rhs[row], table.penalty[row] = site.shortfall[row], site.imbalance_penalty
        else:
            table.rhs[row], table.penalty[row] = -site.flows[branches[row - parts]], site.overload_penalty
            table.limit[row] = min(max(site.reach[branches[row - parts]], 0.0), widest)


@compiled_helper
def read_rows(
    values: Floats, members: Ints, prices: Floats, noise: float, table: RowTable
) -> tuple[float, float, float]:
    """Clean the duals of rounding. Returns the penalties, the rows' share of the Lagrangian, and the duals' size."""
    dual, beyond, rhs, limit, penalty, idle = table
    charge = worth = size = 0.0
    for at in range(len(dual)):
        if members[at] < 0:
            dual[~members[at]] = -prices[at]
    for row in range(len(dual)):
        dual[row] = min(max(dual[row], -penalty[row]), penalty[row]) * (abs(dual[row]) > noise)
        beyond[row] = max(abs(values[row]) - limit[row], 0.0)
        idle[row] = abs(values[row]) < _BUSY_SHARE * limit[row]
        charge, size = charge + penalty[row] * beyond[row], size + abs(dual[row])
        worth += dual[row] * rhs[row] - abs(dual[row]) * limit[row]
    return charge, worth, size


@compiled_helper
def gather(
    site: Site, stored: Floats, slot: Ints, branches: Ints, columns: Ints, lost: Floats, matrix: Floats
) -> None:
    """The parts' balance, then the branches' shift factors after the outage. `lost` gets the cancelled branches'."""
    parts = len(site.shortfall)
    for column in range(len(columns)):
        for part in range(parts):
            matrix[part, column] = site.balance[part, columns[column]]
        for at in range(len(lost)):
            lost[at, column] = stored[slot[site.cancelled[at]], columns[column]]
    for row in range(parts, len(matrix)):
        branch, left = branches[row - parts], 1.0
        for at in range(len(site.lost)):
            left = site.remaining[at] if site.lost[at] == branch else left
        source = slot[branch]
        for column in range(len(columns)):
            matrix[row, column] = left * stored[source, columns[column]]
        for at in range(len(lost)):
            factor = left * site.distribution[at, branch]
            for column in range(len(columns)):
                matrix[row, column] += factor * lost[at, column]


@compiled_helper
def flows_after(wiring: Wiring, site: Site, move: Floats, work: Floats, flows: Floats) -> None:
    """`work` is zero, with an entry for each node and each branch."""
    target, source, factor = wiring.injecting
    for step in range(len(factor)):
        work[target[step]] += factor[step] * move[source[step]]
    target, source, factor = wiring.solving
    for step in range(len(factor)):
        work[target[step]] += factor[step] * work[source[step]]
    change = work[wiring.nodes :]
    for branch in range(len(flows)):
        flows[branch] = site.flows[branch] + change[branch]
    for at in range(len(site.cancelled)):
        sent = change[site.cancelled[at]]
        for branch in range(len(flows)):
            flows[branch] += sent * site.distribution[at, branch]
    for at in range(len(site.lost)):
        before = site.flows[site.lost[at]]
        flows[site.lost[at]] = before + site.remaining[at] * (flows[site.lost[at]] - before)


@compiled_helper
def price_resources(
    site: Site, stored: Floats, slot: Ints, branches: Ints, duals: Floats, price: Floats
) -> None:
    """What the rows' duals offer for one MW of each resource. `price` is zero."""
    parts, watched = len(site.shortfall), len(duals) - len(site.shortfall)
    for part in range(parts):
        for resource in range(len(price)):
            price[resource] += duals[part] * site.balance[part, resource]
    # A flow after the outage is one of the intact grid, plus a share of each cancelled branch's.
    for term in range(watched + len(site.cancelled)):
        weight, own = 0.0, term < watched
        for row in range(term if own else 0, term + 1 if own else watched):
            share = duals[parts + row] * (1.0 if own else site.distribution[term - watched, branches[row]])
            for at in range(len(site.lost)):
                share *= site.remaining[at] if site.lost[at] == branches[row] else 1.0
            weight += share
        source = slot[branches[term] if own else site.cancelled[term - watched]]
        for resource in range(len(price) if weight != 0 else 0):
            price[resource] += weight * stored[source, resource]


@compiled_helper
def admit_least(room: Floats, below: float, listed: Ints, count: int, most: int, owners: Ints) -> int:
    """Append to `listed` at most `most` others whose `room` is least, and `below`. Returns the new count."""
    size = 0
    for at in range(count):
        room[listed[at]] = 0.0
    for at in range(len(room)):
        if room[at] < below:
            room[size], owners[size] = room[at], at
            size += 1
    for at in range(size // 2 - 1, -1, -1):
        sift(room, owners, at, size)
    for last in range(size - 1, max(size - most, 0) - 1, -1):
        listed[count], room[0], owners[0] = owners[0], room[last], owners[last]
        count += 1
        sift(room, owners, last * 0, last)
    return count


@compiled_helper
def trim_rows(
    parts: int, branches: Ints, members: Ints, prices: Floats, inverse: Floats, of_rows: Floats, new_row: Ints
) -> int:
    """Close up the idle rows, and count the rest. `of_rows` holds the fields of a `RowTable`."""
    rows, idle = len(inverse), of_rows[-1]
    for row in range(rows):
        new_row[row] = 0
    for at in range(rows):
        if members[at] < 0 and idle[~members[at]]:
            new_row[~members[at]] = LOST
    count = 0
    for row in range(rows):
        if new_row[row] != LOST:
            new_row[row], of_rows[0, count], of_rows[1, count] = count, of_rows[0, row], of_rows[1, row]
            if row >= parts:
                branches[count - parts] = branches[row - parts]
            count += 1
    place = 0
    for at in range(rows):
        if members[at] >= 0 or new_row[~members[at]] != LOST:
            members[place], prices[place] = (
                members[at] if members[at] >= 0 else ~new_row[~members[at]],
                prices[at],
            )
            for row in range(rows):
                if new_row[row] != LOST:
                    inverse[place, new_row[row]] = inverse[at, row]
            place += 1
    return count


@compiled_helper
def trim_drops(columns: Ints, units: int, members: Ints, move: Floats, is_basic: Ints) -> int:
    """Close up the loads that are neither shed nor basic, and count the columns that are left."""
    for at in range(units, len(columns)):
        is_basic[columns[at]] = 0
    for at in range(len(members)):
        if members[at] >= 0:
            is_basic[members[at]] = 1
    count = units
    for at in range(units, len(columns)):
        columns[count] = columns[at]
        count += is_basic[columns[at]] > 0 or move[columns[at]] != 0
    return count
