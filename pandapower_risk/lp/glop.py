"""GLOP, the simplex solver of OR-Tools, as an LP back end."""

from __future__ import annotations

from collections import deque
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np
import scipy.sparse as sp
from ortools.linear_solver import linear_solver_pb2, pywraplp

from ..arrays import Bools, Floats, Ints, owners
from .interface import LpResult

_ALWAYS = (
    "primal_feasibility_tolerance:1e-9 dual_feasibility_tolerance:1e-9 "
    # The caller checks residuals itself, so an "imprecise" optimum is handed over too.
    "change_status_to_imprecise:false "
    # GLOP's crude bound on the condition number would reject any warm basis with a few hundred dense rows.
    "initial_condition_number_threshold:inf "
)
_LEAST_SPARE_COLUMNS = 100
# From this many rows on, this share more is kept in stock. Only a schedule's LP is that large as a rule.
_MANY_ROWS, _SPARE_ROWS_SHARE = 8000, 0.4
# The limit on iterations moves in such steps, since new settings take a tenth as long to parse as a small LP to solve.
_ITERATIONS_STEP = 1000
# Presolve would throw the warm start away.
_SETTINGS = (
    "use_preprocessing:false use_dual_simplex:true",
    "use_preprocessing:false use_dual_simplex:true perturb_costs_in_dual_simplex:true",
    "use_preprocessing:false use_dual_simplex:false use_scaling:false",
    "use_preprocessing:true use_dual_simplex:false",
)


@cache
def _method(owner: str, name: str) -> Any:
    """The C++ function behind a method, which saves a Python frame; the method itself where that is gone."""
    wrapped = getattr(getattr(pywraplp, "_pywraplp", None), f"{owner}_{name}", None)
    return wrapped or getattr(getattr(pywraplp, owner), name)


def _call(function: Any, *arguments: Any) -> None:
    """Apply a setter along its arguments, with no loop in Python."""
    deque(map(function, *arguments), maxlen=0)


class GlopBackend:
    """See `LpBackend`. GLOP loses its basis when the number of columns changes, so empty ones are kept in stock."""

    def __init__(self) -> None:
        self._solver = pywraplp.Solver.CreateSolver("GLOP")
        self._objective = self._solver.Objective()
        self._columns: list[Any] = []
        self._rows: list[Any] = []
        self._used, self._has_basis, self._outgrown = 0, False, False
        # GLOP cannot delete a row, so a cleared one is reused. This maps each row to its place; -1 if cleared.
        self._slot: Ints = np.zeros(0, dtype=np.int64)
        self._cleared: list[int] = []
        self._settings = ""

    def add_columns(self, cost: Floats, lower: Floats, upper: Floats, entries: sp.csc_matrix | None) -> None:
        first, self._used = self._used, self._used + len(cost)
        if self._used > len(self._columns):
            self._has_basis = False
        stocked = min(len(cost), len(self._columns) - first)
        self.set_column_bounds(np.arange(first, first + stocked), lower[:stocked], upper[:stocked])
        self._new_columns(lower[stocked:].tolist(), upper[stocked:].tolist())
        (priced,) = cost.nonzero()
        self.set_costs(first + priced, cost[priced])
        if entries is not None:
            self._set_entries(entries.indices, first + owners(entries.indptr), entries.data)

    def _new_columns(self, lower: list[float], upper: list[float]) -> None:
        self._columns.extend(map(_method("Solver", "NumVar"), repeat(self._solver), lower, upper, repeat("")))

    def _stock_up(self) -> None:
        """Empty columns slow every solve, so an LP gets many only once it has outgrown its first few."""
        spare = self._used if self._outgrown else self._used // 4
        self._new_columns(*[[0.0] * max(spare, _LEAST_SPARE_COLUMNS)] * 2)
        self._has_basis = self._outgrown = True

    def _stock_rows(self, needed: int) -> None:
        """A large LP that has been solved takes thousands of pivots to recover from a change in its number of rows."""
        if self._has_basis and len(self._rows) >= _MANY_ROWS and needed > len(self._cleared):
            first, count = len(self._rows), needed + int(_SPARE_ROWS_SHARE * len(self._rows))
            make = _method("Solver", "Constraint")
            self._rows.extend(map(make, repeat(self._solver, count), repeat(-np.inf), repeat(np.inf)))
            self._cleared += range(first, first + count)

    def add_rows(self, entries: sp.csr_matrix, lower: Floats, upper: Floats) -> None:
        self._stock_rows(len(lower))
        first, reused = len(self._slot), min(len(lower), len(self._cleared))
        slots = [self._cleared.pop() for _ in range(reused)] + list(
            range(len(self._rows), len(self._rows) + len(lower) - reused)
        )
        self._slot = np.concatenate([self._slot, np.array(slots, dtype=np.int64)])
        self._rows.extend(
            map(
                _method("Solver", "Constraint"),
                repeat(self._solver),
                lower[reused:].tolist(),
                upper[reused:].tolist(),
            )
        )
        if reused:
            self.set_row_bounds(np.arange(first, first + reused), lower[:reused], upper[:reused])
        self._set_entries(first + owners(entries.indptr), entries.indices, entries.data)

    def _set_entries(self, rows: Ints, columns: Ints, values: Floats) -> None:
        _call(
            _method("Constraint", "SetCoefficient"),
            self._some_rows(rows),
            self._some_columns(columns),
            values.tolist(),
        )

    def _some_rows(self, rows: Ints) -> Any:
        return map(self._rows.__getitem__, self._slot[rows].tolist())

    def _some_columns(self, columns: Ints) -> Any:
        return map(self._columns.__getitem__, columns.tolist())

    def clear_rows(self, rows: Ints) -> None:
        _call(_method("Constraint", "Clear"), self._some_rows(rows))
        self.set_row_bounds(rows, np.full(len(rows), -np.inf), np.full(len(rows), np.inf))
        self._cleared += self._slot[rows].tolist()
        self._slot[rows] = -1

    def set_column_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        _call(_method("Variable", "SetBounds"), self._some_columns(columns), lower.tolist(), upper.tolist())

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        _call(_method("Constraint", "SetBounds"), self._some_rows(rows), lower.tolist(), upper.tolist())

    def set_costs(self, columns: Ints, cost: Floats) -> None:
        _call(
            _method("Objective", "SetCoefficient"),
            repeat(self._objective),
            self._some_columns(columns),
            cost.tolist(),
        )

    def solve(self, seconds: float, attempt: int) -> LpResult:
        if not self._has_basis:
            self._stock_up()
        # A cycling simplex must end, so that the next attempt gets its turn.
        most = _ITERATIONS_STEP * (3 + 2 * (len(self._rows) + self._used) // _ITERATIONS_STEP)
        settings = f"{_ALWAYS}{_SETTINGS[attempt]} max_number_of_iterations:{most * (10 if attempt else 1)}"
        if np.isfinite(seconds):
            settings += f" max_time_in_seconds:{max(seconds, 1e-3)}"
        if settings != self._settings:
            self._solver.SetSolverSpecificParametersAsString(settings)
            self._settings = settings
        status = self._solver.Solve()
        if status != pywraplp.Solver.OPTIMAL:
            return LpResult("infeasible" if status == pywraplp.Solver.INFEASIBLE else "failed")
        response = linear_solver_pb2.MPSolutionResponse()
        self._solver.FillSolutionResponseProto(response)
        return LpResult(
            "optimal",
            np.array(response.variable_value[: self._used]),
            np.append(response.dual_value[:], 0.0)[self._slot],
        )

    def basis(self) -> tuple[Bools, Bools]:
        columns = np.array(list(map(_method("Variable", "basis_status"), self._columns[: self._used])))
        rows = np.array(list(map(_method("Constraint", "basis_status"), self._rows)))
        return columns == pywraplp.Solver.BASIC, np.append(rows == pywraplp.Solver.BASIC, True)[self._slot]
