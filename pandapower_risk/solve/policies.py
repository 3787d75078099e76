"""The tuning of the search over outages. None of it can change the optimum, only the time to reach it."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..model.dispatch import Dispatch
from ..recourse.problem import Problem


class Exploration:
    """The region LP is worth its cost when trials stay in their regions, and for as long as it pays."""

    SETTLED = 0.8
    """The share of recourse problems that a stored region must answer."""
    PAYS = 0.5
    """The share of the gap that it must close. If it does not, it rests, and each time for longer."""
    LEAST_REST, LONGER_REST = 2, 4
    FEW_REGIONS, FIRST_ROUNDS = 3, 3
    """So few regions are wide, and cheap to try on a search that its first rounds have not ended."""
    MOST_REGIONS = 40
    """The intersection of more regions is too small to reach far, and costs more than a round of cuts."""

    def __init__(self, enabled: bool) -> None:
        self.due, self._enabled, self._wait, self._rest = False, enabled, 0, self.LEAST_REST
        self._rounds = 0

    def observe(self, counts: Counter[str]) -> None:
        self._wait, self._rounds, regions = self._wait - 1, self._rounds + 1, counts.total()
        settled = counts["region_hits"] >= self.SETTLED * regions
        few = regions <= self.FEW_REGIONS and self._rounds >= self.FIRST_ROUNDS
        self.due = self._enabled and self._wait <= 0 and 0 < regions <= self.MOST_REGIONS and (settled or few)

    def judge(self, share_of_gap_closed: float) -> None:
        self._rest = self.LEAST_REST if share_of_gap_closed > self.PAYS else self.LONGER_REST * self._rest
        self.due, self._wait = False, self._rest


class Precision:
    """Quadratic costs are refined no further than the present gap needs."""

    WIDEST_GAP = 1e-3
    """Coarser pieces than this gap calls for would mislead the first cuts."""
    NOMINAL_SHARE, RECOURSE_SHARE, FINAL_SHARE = 1 / 100, 1 / 30, 1 / 300
    """The shares of the gap that the nominal tangents and the recourse may cost; and of tol, at the end."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self._problem, self._tol = problem, tol
        self._curvature = float(problem.grid.units.costs.quadratic.sum())

    def set_tangents(self, dispatch: Dispatch, gap: float, size: float) -> None:
        if self._curvature and self._problem.outages:
            error = self.NOMINAL_SHARE * min(gap, self.WIDEST_GAP) * abs(size) * (gap > self._tol)
            dispatch.width = max(dispatch.finest_width, np.sqrt(error / self._curvature))

    def of_recourse(self, alpha: float, gap: float, size: float) -> float:
        """How far, in money, an outage's cut may lie below its cost."""
        if not self._curvature:
            return 0.0
        outage_weight = min(self._problem.distribution[1:].sum() / (1 - alpha), 1.0) or 1.0
        share = max(self.RECOURSE_SHARE * min(gap, self.WIDEST_GAP), self.FINAL_SHARE * self._tol)
        return float(share * max(abs(size), self._problem.grid.least_cost) / outage_weight)
