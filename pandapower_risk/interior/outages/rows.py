"""The joint master as the estimate sees it, in MW and money, over the LP's own columns.

The LP's tail cuts and its tangents of the fuel cost are left out. Each nominal limit is a row with an exact margin.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import scipy.sparse as sp

from ...arrays import Bools, Floats, Ints
from ...model.margins.after_outages import OutageMargins
from ...recourse.states import INTACT
from .tangents import Tangents


class Kind(IntEnum):
    """What a row holds. A working unit's limits are of the kind of its column's bounds, whose place they take."""

    LP_ROW, CUT, COLUMN, BRANCH, KINK = range(5)


@dataclass(frozen=True)
class Rows:
    """`matrix @ x <= bound`. A row is known across rounds by its kind, its index in that kind, and its side."""

    matrix: sp.csr_matrix
    bound: Floats
    kind: Ints
    index: Ints
    side: Ints

    @classmethod
    def of(cls, kind: Kind, index: Ints, side: Ints, matrix: sp.csr_matrix, bound: Floats) -> Rows:
        """Side 1 makes it a lower bound."""
        sign = 1.0 - 2 * side
        return cls(sp.diags(sign) @ matrix, sign * bound, np.full(len(index), kind), index, side)

    @classmethod
    def stack(cls, *parts: Rows) -> Rows:
        arrays = map(np.concatenate, zip(*((part.bound, part.kind, part.index, part.side) for part in parts)))
        return cls(sp.vstack([part.matrix for part in parts], format="csr"), *arrays)

    def __getitem__(self, some: Bools | Ints | slice) -> Rows:
        return Rows(self.matrix[some], self.bound[some], self.kind[some], self.index[some], self.side[some])

    @property
    def keys(self) -> Ints:
        return (2 * self.index + self.side) * len(Kind) + self.kind


class Statement:
    """`x` has first what each unit's kinks add to its cost, where it has any, and then the LP's columns.

    `branches` has a row for each side, and marks the nominal limits that are held. `resting` has the output of
    each unit that is not to move, and NaN for the others.
    """

    def __init__(self, part: OutageMargins, tangents: Tangents, branches: Bools, resting: Floats) -> None:
        margins, wind, lp = part.margins, part.wind, part.lp
        self.part, self.tangents, self.wind, units = part, tangents, wind, wind.grid.units
        self.resting = resting
        held = np.hstack([np.zeros((2, len(units)), dtype=bool), branches])
        held[:, margins.working] = True
        self.sides, self.limits = np.nonzero(held & np.isfinite([wind.upper, wind.lower]))
        self.risky = wind.levels[self.limits] > 0
        keys = zip(self.limits[self.risky].tolist(), self.sides[self.risky].tolist())
        self.nominal_margins = part.columns([(INTACT, limit, side) for limit, side in keys])
        tangents.make_exact(np.array([*self.nominal_margins, *part.wanted_exact], dtype=np.int64))
        self.linear = {name: tangents.linear(cut) for name, cut in tangents.cuts.items()}

        self.kinked = np.flatnonzero(units.costs.jumps.any(axis=1))
        self.first = len(self.kinked)
        """The position in `x` of the LP's first column."""
        self.size = self.first + len(lp.cost)
        self.output, self.fuel = (
            self.first + margins.dispatch.output,
            self.first + margins.dispatch.fuel.column,
        )
        self.responses = self.first + margins.response[margins.working].ravel()
        self.exact = self.first + np.array(list(tangents.exact), dtype=np.int64)
        self.cost = np.append(np.zeros(self.first), lp.cost)
        self.lower = np.append(np.zeros(self.first), lp.lower)
        self.upper = np.append(np.full(self.first, np.inf), lp.upper)
        self.lower[self.exact] = -np.inf

        limits, of_lp = self._nominal_limits(), self._lp_rows()
        self.priced = Rows.stack(limits, of_lp)
        """The nominal limits, and then the LP's inequalities."""
        used = (self.priced.matrix.getnnz(axis=0) > 0) | (self.equations.getnnz(axis=0) > 0)
        used[: self.first] = used[self.output] = used[self.fuel] = used[self.exact] = True
        self.cost *= used
        used[self.responses] = used[self.output[~np.isnan(resting)]] = False
        self.moving = np.append(self.responses, np.flatnonzero(used & (self.lower < self.upper)))
        self.rows = Rows.stack(self.priced, self._bounds(), self._kinks())

    def _at(self, columns: Ints, values: Floats | float = 1.0) -> sp.csr_matrix:
        """A row for each row of columns."""
        count, width = columns.shape
        entries = (
            np.broadcast_to(values, columns.shape).ravel(),
            columns.ravel(),
            np.arange(count + 1) * width,
        )
        return sp.csr_matrix(entries, (count, self.size))

    def _nominal_limits(self) -> Rows:
        """In the order of `sides` and `limits`."""
        wind, grid, limits, count = self.wind, self.wind.grid, self.limits, len(self.output)
        is_branch, weights = limits >= count, (limits[:, None] == np.arange(count)).astype(float)
        weights[is_branch] = grid.unit_factors(limits[is_branch] - count)
        bound = np.where(self.sides, wind.lower[limits], wind.upper[limits])
        bound[is_branch] -= grid.idle_flows[limits[is_branch] - count]
        margin, sign = np.zeros((len(limits), 1), dtype=np.int64), 1.0 - 2 * self.sides
        margin[self.risky, 0] = self.first + self.nominal_margins
        matrix = self._at(np.tile(self.output, (len(limits), 1)), sign[:, None] * weights)
        kind = np.where(is_branch, Kind.BRANCH, Kind.COLUMN)
        index = np.where(is_branch, limits, self.output[np.minimum(limits, count - 1)])
        return Rows(
            matrix + self._at(margin, 1.0 * self.risky[:, None]), sign * bound, kind, index, self.sides
        )

    def _lp_rows(self) -> Rows:
        """The inequalities, the cuts last, each from one of `lp_rows`. The equations are kept apart."""
        part, lp = self.part, self.part.lp
        matrix, bounds = lp.matrix(), np.array([lp.row_upper, lp.row_lower])
        bounds[
            :, np.concatenate([part.margins.limit_rows, part.share_rows, part.margins.dispatch.fuel.rows])
        ] = np.inf
        matrix = sp.hstack([sp.csr_matrix((matrix.shape[0], self.first)), matrix], format="csr")
        equal = np.isfinite(bounds[0]) & (bounds[0] == bounds[1])
        self.equation_rows = np.flatnonzero(equal)
        self.equations, self.demand = matrix[equal], bounds[0, equal]

        bounds[:, list(part.resting)] = np.inf
        sides, rows = np.nonzero(np.isfinite(bounds) & ~equal)
        self.lp_rows = np.array([*rows, *(cut.row for cut in self.tangents.cuts.values())], dtype=np.int64)
        plain = Rows.of(Kind.LP_ROW, rows, sides, matrix[rows], bounds[sides, rows])
        return Rows.stack(plain, self._cuts(matrix, self.lp_rows[len(rows) :]))

    def _cuts(self, matrix: sp.csr_matrix, rows: Ints) -> Rows:
        """With their linear margins written in the responses. A row that rests on margins has a lower bound."""
        part, names, kept = self.part, np.array(list(self.linear), dtype=np.int64), np.ones(self.size)
        kept[self.first + np.array(list(part.margin_of), dtype=np.int64)] = 0.0
        kept[self.exact] = 1.0
        slopes = part.response_slopes(list(self.linear.values()), part.margins.working)
        matrix = matrix[rows] @ sp.diags(kept) - self._at(np.tile(self.responses, (len(rows), 1)), slopes)
        bound = part.lp.row_lower[rows] + [deviation.direct.sum() for deviation in self.linear.values()]
        return Rows.of(Kind.CUT, names, np.ones(len(rows), dtype=np.int64), matrix, bound)

    def _bounds(self) -> Rows:
        bounds = np.array([self.upper, self.lower])[:, self.moving]
        bounds[:, np.isin(self.moving, self.output[self.part.margins.working])] = np.inf
        sides, at = np.nonzero(np.isfinite(bounds))
        return Rows.of(
            Kind.COLUMN, self.moving[at], sides, self._at(self.moving[at, None]), bounds[sides, at]
        )

    def _kinks(self) -> Rows:
        """What a unit's kinks add is at least what the first few add, for any number of them."""
        costs = self.wind.grid.units.costs.of_units(self.kinked)
        real = costs.jumps > 0
        units = np.nonzero(real)[0]
        slopes = np.cumsum(costs.jumps, axis=1)[real]
        offsets = np.cumsum(costs.jumps * np.where(real, costs.kinks, 0.0), axis=1)[real]
        columns = np.column_stack([self.output[self.kinked[units]], units])
        matrix = self._at(columns, np.column_stack([slopes, -np.ones(len(units))]))
        return Rows.of(
            Kind.KINK, np.arange(len(units)), np.zeros(len(units), dtype=np.int64), matrix, offsets
        )
