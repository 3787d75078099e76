"""An incremental LP that checks what its back end returns."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from ..arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, sum_by
from ..errors import InputError, NotConvergedError
from .interface import BackendFactory, LpBackend, LpResult, MipBackend, MipRequest, MipResult

_ATTEMPTS = 4
_NEGLIGIBLE = 1e-11
_SOLVER_TOLERANCE = 1e-9
_PRIMAL_RESIDUAL = 1e-7
_DUAL_RESIDUAL = 1e-6

Item = TypeVar("Item")
Term = tuple[Any, Any]
"""Columns and coefficients, broadcast to one row for each new row."""


class TimeIsUp(NotConvergedError):
    """The time limit has passed."""


@dataclass(frozen=True)
class Solver:
    """Where the LPs of one study come from, and when they must end."""

    backend: BackendFactory
    deadline: float = np.inf
    due: float = np.inf
    """An earlier end, which leaves time for what follows. It holds only once there is a plan."""
    has_plan: Callable[[], bool] = bool

    def seconds_left(self) -> float:
        left = min(self.deadline, self.due if self.has_plan() else np.inf) - time.monotonic()
        if left <= 0:
            raise TimeIsUp("time_limit was reached before optimality was proved. Raise time_limit or tol.")
        return left

    def in_time(self, items: Iterable[Item]) -> Iterator[Item]:
        """Look at the clock before each item."""
        for item in items:
            self.seconds_left()
            yield item


def _spread(value: Any, count: int) -> Floats:
    spread = np.empty(count)
    spread[:] = value
    return _numbers(spread)


def _width(term: Term) -> int:
    """How many entries a term gives each row."""
    of_columns, of_values = ((np.shape(part) or (1,))[-1] for part in term)
    return of_values if of_columns == 1 else of_columns


def _numbers(values: Floats) -> Floats:
    if np.count_nonzero(np.isnan(values)):
        raise InputError(
            "A value of the net came out as NaN in the model. Look for NaN in the rows that are in service."
        )
    return values


class Lp:
    """Minimises `cost @ x`. The back end sees every bound in multiples of `unit`.

    That makes its absolute tolerances mean the same in a kW feeder and a continental grid.
    """

    def __init__(self, solver: Solver, unit: float) -> None:
        self.solver, self._unit = solver, float(2.0 ** np.round(np.log2(unit)))
        self._backend = solver.backend()
        self.cost = self.lower = self.upper = self.row_lower = self.row_upper = NO_FLOATS
        self.x = self.duals = self.activity = self.reduced_cost = NO_FLOATS
        self._entries: list[tuple[Ints, Ints, Floats]] = [(NO_INTS, NO_INTS, NO_FLOATS)]
        # For each row, the calls for which it has been slack; -1 if it may not be dropped, -2 once it is.
        self._idle: Ints = NO_INTS
        self._slack: Bools = np.zeros(0, dtype=bool)
        self._last_objective = -np.inf

    @property
    def unit(self) -> float:
        """The value of a column that the back end sees as 1."""
        return self._unit

    @property
    def resolution(self) -> float:
        """A row that is broken by less may not move the solution."""
        return _SOLVER_TOLERANCE * self._unit

    @property
    def objective(self) -> float:
        return float(self.cost[: len(self.x)] @ self.x)

    def add_columns(
        self, count: int, lower: Any = 0.0, upper: Any = np.inf, cost: Any = 0.0, entries: Term | None = None
    ) -> Ints:
        """`entries` gives existing rows and coefficients, broadcast to one row for each new column."""
        columns = np.arange(len(self.cost), len(self.cost) + count)
        cost, lower, upper = _spread(cost, count), _spread(lower, count), _spread(upper, count)
        matrix = None
        if entries is not None and count:
            owner, rows, values, starts = self._compress(count, [entries])
            matrix = sp.csc_matrix((values, rows, starts), shape=(len(self.row_lower), count))
            self._entries.append((rows, columns[owner], values))
        self._backend.add_columns(cost, lower / self._unit, upper / self._unit, matrix)
        self.cost, self.lower = np.concatenate([self.cost, cost]), np.concatenate([self.lower, lower])
        self.upper = np.concatenate([self.upper, upper])
        return columns

    def add_rows(
        self,
        count: int,
        terms: list[Term],
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        droppable: bool = False,
    ) -> Ints:
        """Add rows, each the sum of the terms. No column may appear twice in a row."""
        rows = np.arange(len(self.row_lower), len(self.row_lower) + count)
        if count:
            lower, upper = _spread(lower, count), _spread(upper, count)
            owner, columns, values, starts = self._compress(count, terms)
            matrix = sp.csr_matrix((values, columns, starts), shape=(count, len(self.cost)))
            self._backend.add_rows(matrix, lower / self._unit, upper / self._unit)
            self._entries.append((rows[owner], columns, values))
            self.row_lower = np.concatenate([self.row_lower, lower])
            self.row_upper = np.concatenate([self.row_upper, upper])
            self._idle = np.concatenate([self._idle, np.full(count, 0 if droppable else -1)])
        return rows

    @staticmethod
    def _compress(count: int, terms: list[Term]) -> tuple[Ints, Ints, Floats, Ints]:
        edges = [0, *accumulate(map(_width, terms))]
        indices, values = np.empty((count, edges[-1]), dtype=np.int32), np.empty((count, edges[-1]))
        for (index, value), first, stop in zip(terms, edges, edges[1:]):
            indices[:, first:stop], values[:, first:stop] = index, value
        kept = np.abs(_numbers(values)) > _NEGLIGIBLE
        starts = np.zeros(count + 1, dtype=np.int32)
        kept.sum(axis=1).cumsum(out=starts[1:])
        return kept.nonzero()[0], indices[kept], values[kept], starts

    def set_bounds(self, columns: Ints, lower: Any, upper: Any) -> None:
        changed = self._store(columns, (self.lower, lower), (self.upper, upper))
        self._backend.set_column_bounds(
            changed, self.lower[changed] / self._unit, self.upper[changed] / self._unit
        )

    def set_row_bounds(self, rows: Ints, lower: Any, upper: Any) -> None:
        changed = self._store(rows, (self.row_lower, lower), (self.row_upper, upper))
        self._backend.set_row_bounds(
            changed, self.row_lower[changed] / self._unit, self.row_upper[changed] / self._unit
        )

    def set_costs(self, columns: Ints, cost: Any) -> None:
        changed = self._store(columns, (self.cost, cost))
        if len(changed):
            self._last_objective = -np.inf
        self._backend.set_costs(changed, self.cost[changed])

    @staticmethod
    def _store(positions: Ints, *updates: tuple[Floats, Any]) -> Ints:
        changed = np.zeros(len(positions), dtype=bool)
        for target, value in updates:
            changed |= target[positions] != value
            target[positions] = value
            _numbers(target[positions])
        return positions[changed]

    def _triplets(self) -> tuple[Ints, Ints, Floats]:
        if len(self._entries) > 1:
            rows, columns, values = (np.concatenate(part) for part in zip(*self._entries))
            self._entries = [(rows, columns, values)]
        return self._entries[0]

    def drop_idle_rows(self, patience: int) -> Ints:
        """Void the droppable rows that were slack at the last `patience` calls. Call it after a solve."""
        objective, before = self.objective, self._last_objective
        self._last_objective = objective
        # Dropping rows while the bound stands still could cycle.
        if objective <= before + 1e-10 * abs(objective):
            return NO_INTS
        idle = self._idle[: len(self.duals)]
        idle[idle >= 0] = np.where(self._slack, idle + 1, 0)[idle >= 0]
        dropped = np.flatnonzero(idle >= patience)
        self.drop_rows(dropped)
        return dropped

    def drop_rows(self, dropped: Ints) -> None:
        if len(dropped):
            self._backend.clear_rows(dropped)
            self.row_lower[dropped], self.row_upper[dropped], self._idle[dropped] = -np.inf, np.inf, -2
            rows, columns, values = self._triplets()
            kept = self._idle[rows] != -2
            self._entries = [(rows[kept], columns[kept], values[kept])]

    def keep_optimal(self) -> bool:
        """Fix every column and row that the last solution's duals price, which leaves just the optima.

        Returns False where that leaves a single point.
        """
        rows, columns, values = self._triplets()
        terms = values * self.duals[rows]
        reduced = self.cost - sum_by(columns, terms, len(self.cost))
        noise = 1e-9 * (sum_by(columns, np.abs(terms), len(self.cost)) + np.abs(self.cost).max())
        basic_columns, basic_rows = self.basis()
        fixed = np.flatnonzero((np.abs(reduced) > noise) & ~basic_columns)
        self.set_bounds(fixed, self.x[fixed], self.x[fixed])
        tight = np.flatnonzero(
            (np.abs(self.duals) > 1e-10 * np.abs(self.cost).max()) & (self.row_lower < self.row_upper)
        )
        bound = np.where(self.duals > 0, self.row_lower, self.row_upper)[tight]
        tight, bound = tight[np.isfinite(bound)], bound[np.isfinite(bound)]
        self.set_row_bounds(tight, bound, bound)
        self._idle[tight] = -1
        free_rows = ~basic_rows & (self.row_lower < self.row_upper)
        return bool((~basic_columns & (self.lower < self.upper)).any() or free_rows.any())

    def basis(self) -> tuple[Bools, Bools]:
        return self._backend.basis()

    def solve(self) -> bool:
        """True where optimal, False where infeasible. A warm verdict of infeasible is confirmed cold."""
        refused = False
        for attempt in range(_ATTEMPTS):
            if attempt:
                self.solver.seconds_left()
                self.start_cold()
            result = self._backend.solve(self.solver.seconds_left(), attempt)
            if result.status == "optimal" and self._holds(result):
                self.x, self.duals = result.x * self._unit, result.duals
                return True
            if result.status == "infeasible" and refused:
                return False
            refused |= result.status == "infeasible"
        self.solver.seconds_left()
        if refused:
            return False
        raise NotConvergedError(
            "The LP solver lost accuracy under every setting. This points to extreme data: look for "
            "reactances, costs, voll or overload_penalty that are many orders of magnitude from the rest."
        )

    def solve_mip(self, request: MipRequest) -> MipResult:
        """Hold some columns to whole multiples of `unit`, in a copy that leaves this LP and its basis as they are."""
        unit, due = self._unit, self.solver.due
        # Past due, any solution will do. It may not lead to a plan, so each further try gets longer.
        enough = due + 2 * max(time.monotonic() - due, 0.0)

        def watch(bound: float, best: float) -> bool:
            return request.watch(bound * unit, best * unit) or (best < np.inf and time.monotonic() > enough)

        start = None if request.start is None else request.start / unit
        result = cast(MipBackend, self._loaded()).solve_mip(replace(request, start=start, watch=watch))
        return MipResult(result.bound * unit, None if result.x is None else result.x * unit)

    def matrix(self) -> sp.csr_matrix:
        rows, columns, values = self._triplets()
        return sp.csr_matrix((values, (rows, columns)), shape=(len(self.row_lower), len(self.cost)))

    def block(self, some_rows: Ints, some_columns: Ints) -> Floats:
        """Part of the matrix, dense."""
        rows, columns, values = self._triplets()
        row_at, column_at = np.full(len(self.row_lower), -1), np.full(len(self.cost), -1)
        row_at[some_rows], column_at[some_columns] = np.arange(len(some_rows)), np.arange(len(some_columns))
        # All other entries land in a last row and column, which are cut off.
        block = np.zeros((len(some_rows) + 1, len(some_columns) + 1))
        block[row_at[rows], column_at[columns]] = values
        return block[:-1, :-1]

    def part(self, rows: Ints, columns: Ints, matrix: sp.csr_matrix) -> Lp:
        """These rows and columns as an LP of their own. `matrix` is this one's."""
        part, entries = Lp(self.solver, self._unit), matrix[rows][:, columns].tocoo()
        part.cost, part.lower, part.upper = self.cost[columns], self.lower[columns], self.upper[columns]
        part.row_lower = self.row_lower[rows]
        part.row_upper = self.row_upper[rows]
        part._idle = self._idle[rows]
        part._entries = [(entries.row, entries.col, entries.data)]
        part.start_cold()
        return part

    def start_cold(self) -> None:
        """Forget the basis, so that the next solve is presolved."""
        self._backend = self._loaded()

    def _loaded(self) -> LpBackend:
        backend = self.solver.backend()
        backend.add_columns(self.cost, self.lower / self._unit, self.upper / self._unit, None)
        backend.add_rows(self.matrix(), self.row_lower / self._unit, self.row_upper / self._unit)
        backend.clear_rows(np.flatnonzero(self._idle == -2))
        return backend

    def _holds(self, result: LpResult) -> bool:
        """Whether the solution is feasible and its duals prove it optimal."""
        rows, columns, values = self._triplets()
        x, duals, unit = result.x * self._unit, result.duals, self._unit
        terms = values * x[columns]
        activity = sum_by(rows, terms, len(duals))
        size = sum_by(rows, np.abs(terms), len(duals)) + unit
        self._slack = _within(activity, self.row_lower, self.row_upper, -1e-10 * size)
        if not _within(activity, self.row_lower, self.row_upper, _PRIMAL_RESIDUAL * size).all():
            return False
        if not _within(x, self.lower, self.upper, _PRIMAL_RESIDUAL * (np.abs(x) + unit)).all():
            return False
        terms = values * duals[rows]
        reduced = self.cost - sum_by(columns, terms, len(x))
        noise = _DUAL_RESIDUAL * (
            sum_by(columns, np.abs(terms), len(x)) + 1 + 1e-3 * np.abs(self.cost).max(initial=0)
        )
        room = np.where(reduced > 0, x - self.lower, self.upper - x)
        self.activity, self.reduced_cost = activity, reduced
        return not ((np.abs(reduced) > noise) & (room > 1e-6 * (np.abs(x) + unit))).any()


def _within(values: Floats, lower: Floats, upper: Floats, slack: Floats) -> Bools:
    return (values >= lower - slack) & (values <= upper + slack)
