"""HiGHS as an LP back end for pandapower-risk: pass `solver="highs"` to any study."""

from __future__ import annotations

from collections.abc import Callable

import highspy
import numpy as np
import scipy.sparse as sp

import pandapower_risk as ppr

_ALWAYS: dict[str, object] = {
    "output_flag": False,
    "parallel": "off",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_ATTEMPTS: tuple[dict[str, object], ...] = (
    {"presolve": "off", "simplex_strategy": 1},
    {"presolve": "off", "simplex_strategy": 1, "simplex_scale_strategy": 0},
    {"presolve": "off", "simplex_strategy": 4},
    {"presolve": "on", "simplex_strategy": 1},
)


def _indices(positions: np.ndarray) -> np.ndarray:
    return positions.astype(np.int32)


class HighsBackend:
    """See `pandapower_risk.LpBackend`."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._set_options(_ALWAYS)
        # HiGHS renumbers its rows when one is deleted. These are the caller's numbers of those it has.
        self._rows = np.zeros(0, dtype=np.int64)
        self._row_count = 0

    def _set_options(self, options: dict[str, object]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _own(self, rows: np.ndarray) -> np.ndarray:
        return _indices(np.searchsorted(self._rows, rows))

    def add_columns(
        self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray, entries: sp.csc_matrix | None
    ) -> None:
        matrix = sp.csc_matrix((self._row_count, len(cost))) if entries is None else entries
        self._highs.addCols(
            len(cost),
            cost,
            lower,
            upper,
            matrix.nnz,
            _indices(matrix.indptr[:-1]),
            self._own(matrix.indices),
            matrix.data,
        )

    def add_rows(self, entries: sp.csr_matrix, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.addRows(
            len(lower),
            lower,
            upper,
            entries.nnz,
            _indices(entries.indptr[:-1]),
            _indices(entries.indices),
            entries.data,
        )
        self._rows = np.append(self._rows, self._row_count + np.arange(len(lower)))
        self._row_count += len(lower)

    def clear_rows(self, rows: np.ndarray) -> None:
        own = np.sort(self._own(rows))
        self._highs.deleteRows(len(own), own)
        self._rows = np.delete(self._rows, own)

    def set_column_bounds(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.changeColsBounds(len(columns), _indices(columns), lower, upper)

    def set_row_bounds(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        for row, least, most in zip(self._own(rows).tolist(), lower.tolist(), upper.tolist()):
            self._highs.changeRowBounds(row, least, most)

    def set_costs(self, columns: np.ndarray, cost: np.ndarray) -> None:
        self._highs.changeColsCost(len(columns), _indices(columns), cost)

    def solve(self, seconds: float, attempt: int) -> ppr.LpResult:
        # HiGHS counts its time limit over all runs.
        self._set_options({**_ATTEMPTS[attempt], "time_limit": self._highs.getRunTime() + seconds})
        self._run()
        status = self._highs.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            return ppr.LpResult("infeasible" if status == highspy.HighsModelStatus.kInfeasible else "failed")
        solution, duals = self._highs.getSolution(), np.zeros(self._row_count)
        duals[self._rows] = solution.row_dual
        return ppr.LpResult("optimal", np.array(solution.col_value), duals)

    def _run(self) -> None:
        """HiGHS sizes its pool of threads at the first solve, and refuses any later one that asks for another."""
        self._set_options({"threads": 1})
        if self._highs.run() == highspy.HighsStatus.kError:
            # Zero accepts the pool that the user's own solves have made.
            self._set_options({"threads": 0})
            self._highs.run()
        else:
            highspy.Highs.resetGlobalScheduler(True)

    def basis(self) -> tuple[np.ndarray, np.ndarray]:
        basis, basic = self._highs.getBasis(), highspy.HighsBasisStatus.kBasic
        rows = np.ones(self._row_count, dtype=bool)
        rows[self._rows] = [status == basic for status in basis.row_status]
        return np.array([status == basic for status in basis.col_status]), rows


@ppr.hookimpl
def risk_lp_backends() -> dict[str, Callable[[], ppr.LpBackend]]:
    return {"highs": HighsBackend}
