"""An LP, and the parts that are attached to it."""

from __future__ import annotations

from ..arrays import Floats, Ints
from ..lp.model import Lp

Values = dict[str, Floats]
"""Arrays by name, with a row for each step."""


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


class DayPart(Part):
    """A part that spans the steps. The searches need to know no more of it than this."""

    def values(self) -> Values:
        """What it has decided in the last solution. A mix of two such must be feasible too."""
        return {}

    def prices(self) -> Values:
        """What its rows are worth in the last solution."""
        return {}


def mix(first: Values, second: Values, share: float) -> Values:
    """This share of the way from the first to the second."""
    return {name: values + share * (second[name] - values) for name, values in first.items()}


class Model:
    def __init__(self, lp: Lp) -> None:
        self.lp = lp
        self.parts: list[Part] = []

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
