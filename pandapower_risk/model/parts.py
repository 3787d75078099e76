"""An LP, and the parts that are attached to it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..grid.violations import Violation
from ..lp.model import Lp

Values = dict[str, Floats]
"""Arrays by name, with a row for each step."""
Naming = Callable[..., Violation]
"""Takes the excess, its side (0 above the upper bound, 1 below the lower), and the row's position in its array."""


class Part:
    """Adds columns and rows to a model when it is made. Most of its rows are held back until they are broken."""

    def __init__(self, model: Model) -> None:
        self.model, self.lp = model, model.lp
        model.parts.append(self)

    def tighten(self) -> bool:
        """Add what the last solution breaks and is cheap to find. False if there is nothing."""
        return False

    def forget(self, rows: Ints) -> None:
        """These rows were dropped from the LP."""


class HorizonPart(Part):
    """A part that spans the steps. The searches need to know no more of it than this."""

    def values(self) -> Values:
        """What it has decided in the last solution."""
        return {}

    def prices(self) -> Values:
        """What its rows are worth in the last solution."""
        return {}

    def cost(self) -> Floats | float:
        """What its columns cost in each step of the last solution, by the hour. That is paid in every outcome."""
        return 0.0


@dataclass(frozen=True)
class Room:
    """What parts keep free of the units' ranges and ramps: columns by step and unit, with a last axis to sum over."""

    up: Ints
    down: Ints
    rows: Ints
    needed: Floats
    """By step: the rows that call for it, and the MW that each needs upward."""

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Room:
        columns, rows = np.zeros((*shape, 0), dtype=np.int64), np.zeros((shape[0], 0), dtype=np.int64)
        return cls(columns, columns, rows, 1.0 * rows)

    def joined(self, others: Sequence[Room]) -> Room:
        return Room(
            *(np.concatenate(alike, -1) for alike in zip(*(vars(one).values() for one in (self, *others))))
        )


class Model:
    def __init__(self, lp: Lp) -> None:
        self.lp = lp
        self.parts: list[Part] = []
        self._limits: list[tuple[Ints, Naming, float]] = []
        self._slacks: list[tuple[Ints, Naming]] | None = None

    def limit(self, rows: Ints, name: Naming, weight: float = 1.0) -> None:
        """Mark rows, in any shape, as limits that a diagnosis may break. Those of least `weight` break first."""
        self._limits.append((rows, name, weight))
        if self._slacks is not None:
            self.relax()

    def relax(self) -> None:
        """From now on every limit may be broken, at its weight, and nothing else has a cost."""
        if self._slacks is None:
            self._slacks = []
            self.lp.set_costs(np.flatnonzero(self.lp.cost), 0.0)
        for rows, name, weight in self._limits:
            lp, columns = self.lp, np.full((2, *rows.shape), -1)
            for of_side, sign, bounds in zip(columns, (-1.0, 1.0), (lp.row_upper, lp.row_lower)):
                bound = (rows >= 0) & np.isfinite(bounds[rows])
                of_side[bound] = lp.add_columns(bound.sum(), cost=weight, entries=(rows[bound, None], sign))
            self._slacks.append((columns, name))
        self._limits = []

    def violations(self, tolerance: float) -> list[Violation]:
        """The limits that the last solution of a relaxed model breaks."""
        x = np.append(self.lp.x, 0.0)
        return [
            name(x[columns[at]], *at)
            for columns, name in self._slacks or ()
            for at in zip(*np.nonzero(x[columns] > tolerance))
        ]

    def solve(self) -> bool:
        """Solve until no part tightens. False where the LP is infeasible."""
        while self.lp.solve():
            if not sum(part.tighten() for part in self.parts):
                return True
        return False

    def prune(self, patience: int) -> None:
        """Drop the cuts that were slack at the last `patience` calls. Call it after a solve."""
        self._forget(self.lp.drop_idle_rows(patience))

    def drop(self, rows: Ints) -> None:
        self.lp.drop_rows(rows)
        self._forget(rows)

    def _forget(self, dropped: Ints) -> None:
        if len(dropped):
            for part in self.parts:
                part.forget(dropped)
