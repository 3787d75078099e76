"""Margins for errors that are somewhat larger than the true ones.

Tail cuts understate a margin, so a master's solution breaks its limits until the very last cut. With the errors
inflated, it meets the true limits as soon as the cuts are right to within that share, and is then a plan.
Every cut is linear in the errors, so the share is one column that the same rows hold for any value of.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, Ints
from ...lp.model import Term
from ...wind.problem import Policy, WindProblem
from ..dispatch import Dispatch
from .after_outages import Deviation, OutageMargins
from .nominal import Margins


class InflatedMargins(Margins):
    def __init__(self, dispatch: Dispatch, problem: WindProblem) -> None:
        super().__init__(dispatch, problem)
        entries = self._functional_rows.reshape(1, -1), -problem.signal_demand.ravel() / self.lp.unit
        self._columns, self._share = self.lp.add_columns(1, upper=0.0, entries=entries), 0.0

    def inflate(self, share: float) -> None:
        self._share = share
        self.lp.set_bounds(self._columns, share * self.lp.unit, share * self.lp.unit)

    def add_to(self, rows: Ints, mw: Floats) -> None:
        """Let some rows gain these amounts times the share."""
        if mw.any():
            value = self._share * self.lp.unit
            column = self.lp.add_columns(1, value, value, entries=(rows[None], mw / self.lp.unit))
            self._columns = np.append(self._columns, column)

    def add_cuts(
        self, limits: Ints, means: Floats, side: int | None = None, more: Sequence[Term] = ()
    ) -> None:
        direct = (self._direct[limits] * means).sum(axis=1, keepdims=True)
        super().add_cuts(limits, means, side, [*more, (self._columns[0], direct / self.lp.unit)])

    def policy(self) -> Policy:
        """For the true errors."""
        policy = super().policy()
        return Policy(policy.output, policy.shares / (1 + self.lp.x[self._columns[0]] / self.lp.unit))


class InflatedOutageMargins(OutageMargins):
    margins: InflatedMargins

    def bound_by(self, columns: Ints, deviations: list[Deviation], *, exactly: bool) -> None:
        first = len(self.lp.row_lower)
        super().bound_by(columns, deviations, exactly=exactly)
        direct = np.array([deviation.direct.sum() for deviation in deviations])
        self.margins.add_to(first + np.arange(len(columns)), -direct)
