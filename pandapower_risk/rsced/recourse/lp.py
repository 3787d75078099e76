"""A recourse program on the LP back end, kept warm between trials."""

from __future__ import annotations

import numpy as np

from ...arrays import NO_INTS, Ints, largest
from ...errors import NotConvergedError
from ...lp.model import Lp, Solver
from .program import Program, Vertex

_COLUMNS_AT_ONCE = 60


class RecourseLp:
    """Most moves are never made, so a column enters the LP only once its reduced cost calls for it."""

    def __init__(self, solver: Solver, power_scale: float) -> None:
        self._lp = Lp(solver, power_scale)
        self._columns = self._branches = NO_INTS

    def fits(self, program: Program) -> bool:
        return np.array_equal(program.branches[: len(self._branches)], self._branches)

    def _add_columns(self, program: Program, new: Ints) -> None:
        columns, rows = program.columns, np.arange(len(program.rhs))
        entries = (rows, program.matrix[:, new].T)
        self._lp.add_columns(len(new), columns.lower[new], columns.upper[new], columns.nudged[new], entries)
        self._columns = np.append(self._columns, new)

    def solve(self, program: Program) -> Vertex:
        lp, columns, matrix = self._lp, program.columns, program.matrix
        held, known = np.arange(len(self._columns)), len(lp.row_lower)
        lp.set_bounds(held, columns.lower[self._columns], columns.upper[self._columns])
        lp.set_costs(held, columns.nudged[self._columns])
        lp.set_row_bounds(np.arange(known), program.rhs[:known], program.rhs[:known])
        if known < len(program.rhs):
            rhs = program.rhs[known:]
            lp.add_rows(len(rhs), [(held, matrix[known:, self._columns])] if len(held) else [], rhs, rhs)
            self._add_columns(program, np.arange(program.moves + 3 * known, matrix.shape[1]))
            self._branches = program.branches
        while True:
            if not lp.solve():
                raise NotConvergedError(
                    "The LP solver called a recourse LP infeasible, though its rows are elastic."
                )
            reduced = columns.nudged - lp.duals @ matrix
            gain = np.where(reduced < 0, -reduced * (columns.upper > 0), reduced * (columns.lower < 0))
            gain[self._columns] = 0.0
            entering = largest(gain, max(_COLUMNS_AT_ONCE, len(self._columns) // 2))
            if not len(entering):
                break
            self._add_columns(program, entering)
        x = np.zeros(matrix.shape[1])
        x[self._columns] = lp.x
        basic_columns, basic_rows = lp.basis()
        # A row's own slack stands for the column that holds its value.
        basis = np.append(self._columns[basic_columns], program.moves + 3 * np.flatnonzero(basic_rows))
        return Vertex(x, basis, np.linalg.inv(matrix[:, basis]))
