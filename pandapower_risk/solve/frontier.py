"""The optimal dispatch at every level alpha, with exact breakpoints.

W(alpha) = (1 - alpha) * CVaR is concave and piecewise linear for any one dispatch, and so is its
minimum over all dispatches (the report's Proposition 1). The envelope of the dispatches found so far
lies on or above that minimum. Where the two agree at each corner of the envelope, they agree everywhere.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..arrays import Floats
from ..model.dispatch import require_bounded
from ..recourse.evaluation import Evaluation
from ..recourse.plan import Plan, make_plan
from .loop import close_gap
from .plan import HorizonPlan
from .search import DispatchSearch
from .ties import better_ties

_SAME_LEVEL = 1e-9


@dataclass(frozen=True)
class Interval:
    alpha_from: float
    alpha_to: float
    plan: Plan
    costs: Floats
    """Of each outcome, with every saving that counts in the interval."""

    @classmethod
    def of(cls, start: float, stop: float, found: HorizonPlan, evaluation: Evaluation) -> Interval:
        """The plan is the one for the interval's middle, as a single solve there would report it."""
        plan, of_parts = (
            make_plan(found.steps[0].problem, evaluation, (start + stop) / 2),
            found.values["cost"] + evaluation.trial.reserve_cost,
        )
        return cls(start, stop, replace(plan, costs=plan.costs + of_parts), evaluation.costs + of_parts)


class _Curve:
    """W of one dispatch."""

    def __init__(self, plan: HorizonPlan) -> None:
        (evaluation,) = plan.evaluations
        self.plan, self.evaluation, self.burden = plan, evaluation, plan.expected
        ahead = plan.values["cost"] + evaluation.trial.reserve_cost
        costs, group = np.unique(evaluation.costs + ahead, return_inverse=True)
        mass = np.bincount(group, evaluation.distribution)
        self.corners = np.append(0.0, np.cumsum(mass))
        self._heights = np.append(np.cumsum((costs * mass)[::-1])[::-1], 0.0)

    def at(self, alphas: Floats) -> Floats:
        return np.interp(alphas, self.corners, self._heights)


def at_levels(search: DispatchSearch, alphas: list[float]) -> list[Interval]:
    plans, known = {}, None
    # From the top down, the master stays small until fuel savings begin to count.
    for alpha in sorted(set(alphas), reverse=True):
        known = _optimum(search, alpha, known)
        plans[alpha] = Interval.of(alpha, alpha, known, known.evaluations[0])
    return [plans[alpha] for alpha in alphas]


def _least_cvar(search: DispatchSearch, alpha: float, known: HorizonPlan | None) -> HorizonPlan:
    # A plan serves at other levels too, where every outage's cost may count.
    search.spares = False
    search.restart(alpha, known)
    known = search.incumbent
    close_gap(search)
    assert search.incumbent is not None
    # Shares move with alpha almost continuously, and a frontier would chase every gain below tol.
    if known and known.steps[0].wind and search.gap(known.cost, search.lower) <= search.tol:
        return known
    return search.incumbent


def _optimum(search: DispatchSearch, alpha: float, known: HorizonPlan | None) -> HorizonPlan:
    """Of least expected cost among those of least CVaR."""
    best = _least_cvar(search, alpha, known)
    require_bounded(best.steps[0].grid, best.trials[0].output)
    return [best, *better_ties(search, best, max(search.tol - search.gap(best.cost, search.lower), 0.0))][-1]


class Frontier:
    def __init__(self, search: DispatchSearch) -> None:
        self._search, self._problem = search, search.steps[0].problem
        grid, distribution = self._problem.grid, self._problem.distribution
        # Above this level the CVaR of every dispatch is its worst cost.
        self._top = 1 - float(distribution[distribution > 0].min())
        self._curves: list[_Curve] = []
        self._proved: list[float] = []
        self._tie = 1e-10 if search.ends_exactly else search.tol / 2
        self._floor = grid.least_cost

    def intervals(self) -> list[Interval]:
        total = min(float(self._problem.probability.sum()), self._top)
        self._add(_optimum(self._search, total, None))
        self._prove(total, self._top)
        for start, stop, curve in self._segments(total, self._top):
            if stop > 1 - total:
                self._add(_optimum(self._search, (start + stop) / 2, curve.plan))
        self._prove(0.0, total)
        merged: list[tuple[float, float, _Curve]] = []
        for start, stop, curve in self._segments(0.0, self._top):
            if merged and self._same_dispatch(merged[-1][2], curve):
                start, _, first = merged.pop()
                curve = first if start == 0 else curve
            merged.append((start, stop, curve))
        merged[-1] = (merged[-1][0], 1.0, merged[-1][2])
        return [self._interval(start, stop, curve) for start, stop, curve in merged]

    def _interval(self, start: float, stop: float, curve: _Curve) -> Interval:
        evaluation = curve.evaluation
        if self._problem.savings_count(start) and len(evaluation.responses) < len(self._problem.outages):
            evaluation = self._search.steps[0].evaluator.evaluate(
                evaluation.trial, start, self._search.tol * self._floor
            )
        return Interval.of(start, stop, curve.plan, evaluation)

    def _same_dispatch(self, first: _Curve, second: _Curve) -> bool:
        difference = first.evaluation.trial.decided - second.evaluation.trial.decided
        return bool(np.abs(difference).max() <= 100 * self._problem.grid.tolerance_mw)

    def _add(self, plan: HorizonPlan) -> bool:
        new = all(curve.evaluation is not plan.evaluations[0] for curve in self._curves)
        if new:
            self._curves.append(_Curve(plan))
        return new

    def _prove(self, start: float, stop: float) -> None:
        """Solve at each corner of the envelope, until none yields a better dispatch."""
        while True:
            segments = self._segments(start, stop)
            corners = [(segments[0][0], segments[0][2]), *((end, curve) for _, end, curve in segments)]
            proved = np.array(self._proved)
            waiting = [
                (alpha, curve)
                for alpha, curve in corners
                if not (np.abs(proved - alpha) < _SAME_LEVEL / 10).any()
            ]
            if not waiting:
                return
            # The middle one first: a better dispatch there sweeps the most corners away.
            self._visit([waiting.pop(len(waiting) // 2), *waiting])

    def _visit(self, corners: list[tuple[float, _Curve]]) -> None:
        """Solve at each corner that is still one when its turn comes. The envelope is dear to find after each."""
        alphas, swept = np.array([alpha for alpha, _ in corners]), np.zeros(len(corners), dtype=bool)
        heights = np.array([curve.at(np.array(alpha)) for alpha, curve in corners])
        for at, (alpha, curve) in enumerate(corners):
            if not swept[at]:
                self._proved.append(alpha)
                if self._add(_least_cvar(self._search, alpha, curve.plan)):
                    swept |= self._curves[-1].at(alphas) < heights

    def _segments(self, start: float, stop: float) -> list[tuple[float, float, _Curve]]:
        """The envelope's linear pieces. A tie goes to the least expected cost, then to the dispatch in place."""
        levels = np.concatenate([curve.corners for curve in self._curves])
        levels = np.unique(
            np.append(
                levels[(levels > start + _SAME_LEVEL) & (levels < stop - _SAME_LEVEL)].round(13),
                [start, stop],
            )
        )
        levels = levels if len(levels) > 1 else np.repeat(levels, 2)
        heights = np.array([curve.at(levels) for curve in self._curves])
        burden = np.array([curve.burden for curve in self._curves])
        segments: list[tuple[float, float, _Curve]] = []
        chosen, sole = -1, self._sole_lowest(heights)
        for at, (left, right) in enumerate(pairwise(levels.tolist())):
            done = 0.0
            while done < 1:
                if sole[at] == sole[at + 1] >= 0:
                    chosen, until = sole[at], 1.0
                else:
                    chosen, until = self._lowest(heights[:, at : at + 2], right, done, burden, chosen)
                begin, end = (
                    left + done * (right - left),
                    left + until * (right - left) if until < 1 else right,
                )
                curve = self._curves[chosen]
                if (
                    segments
                    and segments[-1][2] is curve
                    and np.abs(curve.corners - begin).min() > _SAME_LEVEL
                ):
                    begin = segments.pop()[0]
                segments.append((begin, end, curve))
                done = until
        return segments

    def _sole_lowest(self, heights: Floats) -> list[int]:
        """At each level, the curve that is clearly below all others, or -1."""
        least = heights.min(axis=0)
        near = heights <= least + 4 * self._tie * max(np.abs(least).max(), self._floor)
        return list(np.where(near.sum(axis=0) == 1, heights.argmin(axis=0), -1).tolist())

    def _lowest(
        self, ends: Floats, right: float, done: float, burden: Floats, chosen: int
    ) -> tuple[int, float]:
        """The lowest curve at a share `done` of the way between two levels, and the share up to which it holds."""
        first, last = ends.T
        noise = self._tie * max(np.abs(last).min(), self._floor * (1 - right))
        now = first + done * (last - first)
        lowest = np.flatnonzero(now <= now.min() + noise)
        lowest = lowest[last[lowest] <= last[lowest].min() + noise]
        lowest = lowest[burden[lowest] <= burden[lowest].min() + self._search.tol * np.abs(burden).max()]
        chosen = chosen if chosen in lowest else int(lowest[0])
        # It holds until the first of the dispatches that end lower crosses it.
        below = np.flatnonzero(last < last[chosen] - 2 * noise)
        lead = first[below] - first[chosen]
        crossing = lead / (lead + last[chosen] - last[below] + 1e-300)
        return chosen, float(np.min(crossing[crossing > done + 1e-12], initial=1.0))
