"""Dantzig-Wolfe decomposition, for an LP of many small blocks that few rows join.

A master mixes known solutions of each block, and its duals price the joining rows for the blocks' next ones. Any
prices give a Lagrangian bound. They are kept in a box about the best so far, since otherwise they leap about.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, Ints, sum_by
from .model import Lp

# So many blocks share an LP. More make each pivot dearer, and fewer add calls.
_BLOCKS_AT_ONCE = 8
# About twice what the largest fleets of PGLib-UC take.
_MOST_ROUNDS = 100
# The prices of an LP with no solution would grow until the master loses its accuracy.
_MOST_DOUBLINGS = 12
# A block's solution that has less weight than this is not in use.
_TRACE = 1e-7
# Each pass hands a block the columns that are one row further from its given ones.
_CLAIMING_PASSES = 2


@dataclass(frozen=True)
class PriceBox:
    """For each row of the LP: a guess at its dual, and how far from that to look at first."""

    centre: Floats
    width: Floats


@dataclass(frozen=True)
class Mixture:
    """A feasible point of the LP."""

    x: Floats
    block: Ints
    """Each column's, or -1."""
    mixed: Bools
    """For each block, whether it takes more than one of its own solutions."""


def _sole_owner(entries: sp.coo_matrix, owner: Ints, nobody: int) -> Ints:
    """For each row, the one owner of all its columns but those of `nobody`, or else -1."""
    counted = owner[entries.col] != nobody
    rows, owners = entries.row[counted], owner[entries.col[counted]]
    least, most = np.full(entries.shape[0], len(owner)), np.full(entries.shape[0], -1)
    np.minimum.at(least, rows, owners)
    np.maximum.at(most, rows, owners)
    return np.where(least == most, most, -1)


class Decomposition:
    """`members` has a column for each block, with some of its LP columns or -1. The rest are found from those."""

    def __init__(self, lp: Lp, members: Ints, box: PriceBox) -> None:
        self._lp, self._count, matrix = lp, members.shape[1], lp.matrix()
        entries, block = matrix.tocoo(), np.full(len(lp.cost), -1)
        block[members[members >= 0]] = np.nonzero(members >= 0)[1]
        for _ in range(_CLAIMING_PASSES):
            claims = np.where(block[entries.col] < 0, _sole_owner(entries, block, -1)[entries.row], -1)
            np.maximum.at(block, entries.col, claims)
        self._block, row_block = block, _sole_owner(entries, block, -2)
        self._groups = []
        for first in range(0, self._count, _BLOCKS_AT_ONCE):
            rows, columns = (
                np.flatnonzero((of >= first) & (of < first + _BLOCKS_AT_ONCE)) for of in (row_block, block)
            )
            self._groups.append((columns, lp.part(rows, columns, matrix)))
        joining, self._shared = np.flatnonzero(row_block < 0), np.flatnonzero(block < 0)
        self._joining, self._centre, self._width = matrix[joining], box.centre[joining], box.width[joining]
        self._master = master = lp.part(joining, self._shared, matrix)
        self._slack = np.array(
            [master.add_columns(len(joining), entries=(np.c_[: len(joining)], sign)) for sign in (1.0, -1.0)]
        )
        self._whole = master.add_rows(self._count, [(0, 0.0)])
        self._solutions: list[tuple[Floats, Ints, Ints]] = []

    def solve(self, gap: float, on_bound: Callable[[float], None]) -> Mixture | None:
        """To this relative gap. None where no feasible point was found, though the bounds hold."""
        master, best, doublings = self._master, -np.inf, 0
        for _ in range(_MOST_ROUNDS):
            master.set_costs(self._slack[0], self._width + self._centre)
            master.set_costs(self._slack[1], self._width - self._centre)
            if not master.solve():
                return None
            prices, cost = master.duals[: len(self._centre)], master.objective
            feasible = bool(self._solutions) and master.x[self._slack].max() <= master.resolution
            if feasible and cost - best <= gap * abs(cost):
                return self._mixture()
            gain = self._add_solutions(prices)
            if gain is None:
                return None
            if cost - gain > best:
                best, self._centre = cost - gain, prices
                on_bound(best)
            # The box is now all that keeps the bound from rising.
            if not feasible and cost - best <= gap * abs(cost):
                self._width, doublings = 2 * self._width, doublings + 1
            if doublings > _MOST_DOUBLINGS:
                break
        return None

    def _add_solutions(self, prices: Floats) -> float | None:
        """Returns how much the blocks gain at these prices over the master's mixture. None if one has no solution."""
        lp, master, owned = self._lp, self._master, np.flatnonzero(self._block >= 0)
        cost, x = lp.cost - prices @ self._joining, np.zeros(len(lp.cost))
        for columns, own in self._groups:
            own.set_costs(np.arange(len(columns)), cost[columns])
            if not own.solve():
                return None
            x[columns] = own.x
        by_block = (
            sp.csr_matrix((x[owned], (owned, self._block[owned])), shape=(len(x), self._count)) / lp.unit
        )
        gains = lp.unit * (master.duals[self._whole] - cost @ by_block)
        new = np.flatnonzero(gains > 0) if self._solutions else np.arange(self._count)
        rows = np.column_stack([np.tile(np.arange(len(prices)), (len(new), 1)), self._whole[new]])
        entries = np.column_stack([(self._joining @ by_block).T[new].toarray(), np.ones(len(new))])
        weights = master.add_columns(len(new), cost=(lp.cost @ by_block)[new], entries=(rows, entries))
        master.set_row_bounds(self._whole, lp.unit, lp.unit)
        self._solutions.append((x, new, weights))
        return float(gains.sum())

    def _mixture(self) -> Mixture:
        found, x, used = self._master.x, np.zeros(len(self._block)), np.zeros(self._count)
        for solution, blocks, weights in self._solutions:
            shares = sum_by(blocks, found[weights] / self._lp.unit, self._count)
            x += solution * shares[self._block]
            used += shares > _TRACE
        x[self._shared] = found[: len(self._shared)]
        return Mixture(x, self._block, used > 1)
