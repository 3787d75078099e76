"""What an LP back end, and a mixed-integer one, must provide."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class LpResult:
    """The outcome of one solve.

    Attributes
    ----------
    status : {"optimal", "infeasible", "failed"}
        "failed" covers everything unproved: numerical trouble, a time limit, an unbounded LP.
    x : numpy.ndarray
        The value of each column, where optimal.
    duals : numpy.ndarray
        For each row, the change of the objective per unit that its active bound rises.
    """

    status: Literal["optimal", "infeasible", "failed"]
    x: Floats = field(default_factory=lambda: np.zeros(0))
    duals: Floats = field(default_factory=lambda: np.zeros(0))


class LpBackend(Protocol):
    """An incremental LP: minimise ``cost @ x`` within column bounds and row bounds.

    Bounds may be infinite. Columns and rows are numbered in the order added, and never renumbered.
    Each solve should start from the previous basis.
    """

    def add_columns(self, cost: Floats, lower: Floats, upper: Floats, entries: sp.csc_matrix | None) -> None:
        """Append columns. `entries` holds their coefficients in the existing rows, if any."""

    def add_rows(self, entries: sp.csr_matrix, lower: Floats, upper: Floats) -> None:
        """Append rows over the existing columns."""

    def clear_rows(self, rows: Ints) -> None:
        """Make rows void for good. They keep their numbers, with a dual of zero."""

    def set_column_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        """Change the bounds of some columns."""

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        """Change the bounds of some rows."""

    def set_costs(self, columns: Ints, cost: Floats) -> None:
        """Change the cost of some columns."""

    def solve(self, seconds: float, attempt: int) -> LpResult:
        """Solve within a time limit, which may be infinite.

        `attempt` is 0 as a rule. After a failure the LP is loaded into a new back end and solved
        with attempt 1, 2, then 3, each of which should try other settings.
        """

    def basis(self) -> tuple[Bools, Bools]:
        """Which columns, and which rows' slacks, are basic in the last optimal solution."""


BackendFactory = Callable[[], LpBackend]


@dataclass(frozen=True)
class MipRequest:
    """What one mixed-integer solve is asked for.

    Attributes
    ----------
    integers : numpy.ndarray
        The columns that must take whole values.
    gap : float
        The relative gap at which to stop.
    seconds : float
        The time limit, which may be infinite.
    start : numpy.ndarray or None
        Good values of the integer columns. They need not be feasible.
    threads : int
    watch : callable
        Call it now and then with the proved bound and the best objective. It returns True to end the solve.
    most_nodes : int or None
        The solve may end once it has branched so often. What it has found by then is its result.
    """

    integers: Ints
    gap: float
    seconds: float
    start: Floats | None
    threads: int
    watch: Callable[[float, float], bool]
    most_nodes: int | None = None


@dataclass(frozen=True)
class MipResult:
    """The outcome of one mixed-integer solve, finished or not.

    Attributes
    ----------
    bound : float
        No solution has a lower objective. Infinite where there is none, and minus infinity where nothing is proved.
    x : numpy.ndarray or None
        The best solution found.
    """

    bound: float
    x: Floats | None = None


class MipBackend(LpBackend, Protocol):
    """An LP back end that can also hold columns to whole values."""

    def solve_mip(self, request: MipRequest) -> MipResult:
        """The last call that this object gets. Ctrl-C should end it, as a `KeyboardInterrupt`."""


MipBackendFactory = Callable[[], MipBackend]
