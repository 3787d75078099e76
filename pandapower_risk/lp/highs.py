"""HiGHS as the back end for on/off decisions."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arrays import NO_INTS, Bools, Floats, Ints
from .highs_library import BASIC, INFEASIBLE, OPTIMAL, UNBOUNDED_OR_INFEASIBLE, Highs
from .interface import LpResult, MipRequest, MipResult

_DUAL, _PRIMAL = 1, 4
# Presolve is skipped by itself once there is a basis.
# The last is the interior-point method, which proves some LPs infeasible on which every simplex gives up.
_ATTEMPTS = (("choose", _DUAL), ("off", _DUAL), ("off", _PRIMAL), ("on", None))
# Steepest-edge weights must be computed anew after each change, which costs more than the few pivots that follow.
_ANY_WEIGHTS, _DEVEX = -1, 1
_LP_TOLERANCE = 1e-9


class HighsBackend:
    """See `MipBackend`."""

    def __init__(self) -> None:
        self._highs = Highs()
        self._highs.set_options(output_flag=False, threads=1, small_matrix_value=1e-12)
        # HiGHS renumbers its rows when one is deleted. These are the caller's numbers of those it has.
        self._rows: Ints = NO_INTS
        self._row_count = self._column_count = 0
        self._has_basis = False

    def _own(self, rows: Ints) -> Ints:
        return np.searchsorted(self._rows, rows)

    def add_columns(self, cost: Floats, lower: Floats, upper: Floats, entries: sp.csc_matrix | None) -> None:
        matrix = (np.zeros(len(cost), dtype=int), NO_INTS, cost[:0])
        if entries is not None:
            matrix = (entries.indptr, self._own(entries.indices), entries.data)
        self._highs.call("addCols", len(cost), cost, lower, upper, len(matrix[2]), *matrix)
        self._column_count += len(cost)

    def add_rows(self, entries: sp.csr_matrix, lower: Floats, upper: Floats) -> None:
        matrix = entries.indptr, entries.indices, entries.data
        self._highs.call("addRows", len(lower), lower, upper, entries.nnz, *matrix)
        self._rows = np.append(self._rows, self._row_count + np.arange(len(lower)))
        self._row_count += len(lower)

    def clear_rows(self, rows: Ints) -> None:
        own = np.sort(self._own(rows))
        self._change("deleteRowsBySet", own)
        self._rows = np.delete(self._rows, own)

    def _change(self, name: str, positions: Ints, *values: np.ndarray) -> None:
        if len(positions):
            self._highs.call(name, len(positions), positions, *values)

    def set_column_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._change("changeColsBoundsBySet", columns, lower, upper)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._change("changeRowsBoundsBySet", self._own(rows), lower, upper)

    def set_costs(self, columns: Ints, cost: Floats) -> None:
        self._change("changeColsCostBySet", columns, cost)

    def solve(self, seconds: float, attempt: int) -> LpResult:
        presolve, simplex = _ATTEMPTS[attempt]
        self._highs.set_options(
            presolve=presolve,
            solver="choose" if simplex else "ipm",
            simplex_strategy=simplex or _PRIMAL,
            simplex_dual_edge_weight_strategy=_DEVEX if self._has_basis else _ANY_WEIGHTS,
            primal_feasibility_tolerance=_LP_TOLERANCE,
            dual_feasibility_tolerance=_LP_TOLERANCE,
        )
        status, self._has_basis = self._highs.run(seconds), True
        if status != OPTIMAL:
            return LpResult("infeasible" if status == INFEASIBLE else "failed")
        x = np.zeros(self._column_count)
        own_duals = np.zeros(len(self._rows))
        duals = np.zeros(self._row_count)
        self._highs.call("getSolution", x, None, None, own_duals)
        duals[self._rows] = own_duals
        return LpResult("optimal", x, duals)

    def basis(self) -> tuple[Bools, Bools]:
        columns, own = np.zeros(self._column_count, dtype=np.int32), np.zeros(len(self._rows), dtype=np.int32)
        self._highs.call("getBasis", columns, own)
        rows = np.ones(self._row_count, dtype=bool)
        rows[self._rows] = own == BASIC
        return columns == BASIC, rows

    def solve_mip(self, request: MipRequest) -> MipResult:
        highs, integers = self._highs, request.integers
        highs.set_options(
            threads=int(request.threads),
            mip_rel_gap=float(request.gap),
            mip_abs_gap=0.0,
            time_limit=float(request.seconds),
        )
        if request.most_nodes is not None:
            highs.set_options(mip_max_nodes=int(request.most_nodes))
        self._change("changeColsIntegralityBySet", integers, np.ones(len(integers), dtype=int))
        if request.start is not None:
            self._change("setSparseSolution", integers, request.start)
        status = highs.run(request.seconds, request.watch)
        if status in (INFEASIBLE, UNBOUNDED_OR_INFEASIBLE):
            return MipResult(np.inf)
        if status != OPTIMAL:
            return MipResult(highs.heard.bound, highs.heard.x)
        x = np.zeros(self._column_count)
        highs.call("getSolution", x, None, None, None)
        return MipResult(highs.info("mip_dual_bound"), x)
