"""Which of a step's units are on, as a row of the LP sees it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..lp.model import Lp, Term
from .rows import snapped


@dataclass(frozen=True)
class Switches:
    """`columns` is -1 for a unit that has none, and so is on."""

    lp: Lp
    columns: Ints
    always_on: Bools

    @classmethod
    def none(cls, lp: Lp, count: int) -> Switches:
        return cls(lp, np.full(count, -1), np.ones(count, dtype=bool))

    @cached_property
    def decided(self) -> Bools:
        return self.columns >= 0

    def sum_while_on(self, amounts: Floats) -> tuple[Term, Floats]:
        """The sum of each unit's amount for as long as it is on: a term, and the part that is constant."""
        decided = self.decided
        return (self.columns[decided], amounts[..., decided] / self.lp.unit), amounts[..., ~decided].sum(
            axis=-1
        )

    def each_while_on(self, units: Ints, amounts: Floats) -> tuple[Term, Floats]:
        """The same for rows that are each about one unit."""
        decided = self.decided[units]
        term = np.maximum(self.columns[units, None], 0), (amounts * decided / self.lp.unit)[:, None]
        return term, amounts * ~decided

    def solution(self) -> Floats:
        """How far each unit is on."""
        on = np.ones(len(self.columns))
        if not self.decided.any():
            return on
        on[self.decided] = self.lp.x[self.columns[self.decided]] / self.lp.unit
        return snapped(on)
