"""Each variable's marginal cost curve: a rising chain of segments.

A segment is flat (a linear cost), upright (a bound or a kink) or sloped (a quadratic cost).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...grid.compiled import compiled_helper
from .basis import LOST, combine_rows

FLAT = np.inf
POINTS_OF_A_ROW = 8
_PRICE_NOISE = 1e-14


class Supply(NamedTuple):
    """The pieces of each resource's cost that lie within its reach, from the lowest move to the highest."""

    first: Ints
    """Each resource's first piece."""
    table: Floats
    """For each piece: its two ends; the marginal costs there; those that the simplex sees; and a trace of a premium."""
    drop_price: Floats
    """For each resource, the price above which it is dropped. Infinite for a unit."""
    most_points: int


class Curves(NamedTuple):
    """Segment k runs from point k to point k + 1. Each curve starts and ends upright, at an infinite price."""

    first: Ints
    """Each variable's first point."""
    value: Floats
    price: Floats
    give: Floats
    """For each segment, the rise in value for each unit of price: zero if upright, and infinite if flat."""
    trace: Floats
    """The part of each price that only serves to pick the least action among equals."""


class Point(NamedTuple):
    """Where each variable stands: the moves first, then the rows' values."""

    segment: Ints
    value: Floats
    price: Floats


@compiled_helper
def response(curves: Curves, segment: int, price: float) -> float:
    """The value on a segment that is not flat."""
    if curves.give[segment] == 0:
        return curves.value[segment]
    value = curves.value[segment] + curves.give[segment] * (price - curves.price[segment])
    return min(max(value, curves.value[segment]), curves.value[segment + 1])


@compiled_helper
def lay_out(
    supply: Supply, resources: Ints, limit: Floats, penalty: Floats, reach: float, curves: Curves
) -> None:
    """Write the curves of some resources, and of rows that pay `penalty` from `limit` up to `reach`."""
    (first, value, price, give, trace), owned, table, at = curves, supply.first, supply.table, 0
    for variable in range(len(first) - 1):
        first[variable], row = at, variable - len(resources)
        if row < 0:
            for piece in range(owned[resources[variable]], owned[resources[variable] + 1]):
                for end in range(2):
                    at += 1
                    value[at], trace[at] = table[piece, end], table[piece, 6]
                    price[at] = table[piece, 4 + end] + trace[at]
                give[at - 1] = (value[at] - value[at - 1]) / (price[at] - price[at - 1])
        else:
            value[at + 1], value[at + 6] = -reach, reach
            for end in range(2):
                value[at + 2 + end], value[at + 4 + end] = -limit[row], limit[row]
                price[at + 1 + end], price[at + 5 + end] = -penalty[row], penalty[row]
            give[at + 1] = give[at + 3] = give[at + 5] = FLAT
            at += 6
        value[first[variable]], value[at + 1] = value[first[variable] + 1], value[at]
        price[first[variable]], price[at + 1] = -np.inf, np.inf
        at += 2
    first[-1] = at


@compiled_helper
def place(matrix: Floats, curves: Curves, basis: Ints, inverse: Floats, point: Point, work: Floats) -> None:
    """Put each basic variable on the segment nearest to its price, and every other where its price then calls for."""
    (rows, moves), own, duals, prices = matrix.shape, work[0], work[1], work[2]
    for variable in range(moves + rows):
        point.segment[variable] = LOST
    for at in range(rows):
        variable, nearest = basis[at], np.inf
        price = own[at] = point.price[variable]
        point.segment[variable] = curves.first[variable]
        for segment in range(curves.first[variable] + 1, curves.first[variable + 1] - 1, 2):
            on_it = min(max(price, curves.price[segment]), curves.price[segment + 1])
            if abs(on_it - price) < nearest:
                point.segment[variable], own[at], nearest = segment, on_it, abs(on_it - price)
        point.price[variable] = own[at]
    combine_rows(inverse, own, duals)
    combine_rows(matrix, duals, prices)
    for row in range(rows):
        prices[moves + row] = -duals[row]
    for variable in range(moves + rows):
        if point.segment[variable] == LOST:
            segment, price = curves.first[variable], prices[variable]
            # In a tie, the variable stays on the side nearer to zero.
            noise = _PRICE_NOISE * abs(price)
            while curves.give[segment] == FLAT or price > curves.price[segment + 1] + (
                noise if curves.value[segment + 1] >= 0 else -noise
            ):
                segment += 1
            point.segment[variable], point.price[variable] = segment, price
            point.value[variable] = response(curves, segment, price)


@compiled_helper
def appraise(supply: Supply, move: Floats, price: Floats) -> tuple[float, float]:
    """What a move costs; and the least that any move costs, net of its revenue at these prices."""
    owned, table = supply.first, supply.table
    cost = least = 0.0
    for resource in range(len(move)):
        for piece in range(owned[resource], owned[resource + 1]):
            left, right, low, high = table[piece, 0], table[piece, 1], table[piece, 2], table[piece, 3]
            # Each piece is entered at its end nearer to no move.
            near, slope = (left, low) if right > 0 else (right, high)
            bend, best = 0.0, right if price[resource] > low else left
            if high > low:
                bend = (high - low) / (right - left)
                best = min(max(left + (price[resource] - low) / bend, left), right)
            step = min(max(move[resource], left), right) - near
            cost += step * (slope + bend * step / 2)
            least += (best - near) * (slope + bend * (best - near) / 2 - price[resource])
    return cost, least
