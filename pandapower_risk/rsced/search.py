"""Critical region exploration with memory: probe, evaluate, cut, until the bounds meet."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..dispatch.nominal import Prices, relative_gap
from ..errors import NotConvergedError
from ..grid.model import Grid
from ..lp.model import TimeIsUp
from ..progress import Progress, bounds_text
from .evaluation import Evaluation, Evaluator
from .master import Binding, Master
from .region_lp import RegionLp

# Prices are exact only once the bounds truly meet, which takes a few rounds more than a tight tol.
_POLISH_BELOW, _POLISH_ROUNDS, _EXACT = 1e-5, 6, 1e-11
_HIT_SHARE_FOR_REGION_LP = 0.8
_BOLD_ROUNDS, _TOWARD_SOLUTION = 8, 0.3


class NoSecureDispatch(Exception):
    """The master is infeasible. The caller finds out why."""


@dataclass(frozen=True)
class Optimum:
    evaluation: Evaluation
    lower_bound: float
    prices: Prices
    binding: Binding


class Search:
    """Cuts and regions do not depend on alpha, so one search serves any number of levels."""

    def __init__(
        self,
        master: Master,
        evaluator: Evaluator,
        progress: Progress,
        tol: float,
        most_rounds: int,
        *,
        explore: bool,
    ) -> None:
        self.master, self.evaluator, self._progress = master, evaluator, progress
        self._problem, self.tol, self._most_rounds = master.problem, tol, most_rounds
        self._curved = self._problem.grid.units.costs.curved
        # Within a region a quadratic cost is not affine.
        self._explore = explore and not self._curved
        self.rounds = self.region_lps = 0
        self.incumbent: Evaluation | None = None
        self.lower, self.upper = -np.inf, np.inf
        self._last: tuple[Evaluation, float, bool] | None = None

    def _gap(self, upper: float, lower: float) -> float:
        return relative_gap(self._problem.grid, upper, lower)

    def _evaluate(
        self, alpha: float, gap: float, *, with_regions: bool = False, centre: Evaluation | None = None
    ) -> Evaluation:
        """Evaluate the master's solution, with the quadratics refined no further than the gap needs.

        With a `centre`, go only part of the way from there, which keeps the probes from zigzagging.
        """
        grid, output = self._problem.grid, self.master.nominal.dispatch()
        if centre is not None:
            output = centre.probe.output + _TOWARD_SOLUTION * (output - centre.probe.output)
        size = max(abs(self.master.lp.objective), 1e-4 * grid.price_scale * grid.power_scale)
        outage_weight = min(self._problem.probability.sum() / (1 - alpha), 1.0) or 1.0
        accuracy = size * max(min(gap, 1e-3) / 30, self.tol / 300) / outage_weight if self._curved else 0.0
        everything = self._problem.savings_count(alpha)
        if self._last is not None and not with_regions:
            last, last_accuracy, had_everything = self._last
            if (
                last_accuracy <= 2 * accuracy
                and had_everything == everything
                and same_dispatch(grid, last.probe.output, output)
            ):
                return last
        evaluation = self.evaluator.evaluate(output, alpha, accuracy, with_regions=with_regions)
        self._last = evaluation, accuracy, everything
        return evaluation

    def _set_width(self, gap: float, size: float) -> None:
        nominal = self.master.nominal
        if self._curved and self._problem.outages:
            curvature = self._problem.grid.units.costs.quadratic.sum()
            needed = np.sqrt(min(gap, 1e-3) * abs(size) / 100 / curvature) if gap > self.tol else 0.0
            nominal.width = max(nominal.finest_width, needed)

    def minimise(self, alpha: float, known: Evaluation | None = None) -> Optimum:
        """The least CVaR. A `known` dispatch is returned if it proves to be optimal."""
        grid = self._problem.grid
        self.incumbent, self.lower, self.upper = known, -np.inf, known.risk(alpha) if known else np.inf
        self.master.aim_at_risk(alpha)
        self._set_width(0.0 if known else 1.0, grid.price_scale * grid.power_scale)
        try:
            self._close_gap(alpha, known)
        except TimeIsUp as error:
            raise TimeIsUp(f"{error} {bounds_text(self.lower, self.upper)}") from None
        assert self.incumbent is not None
        return Optimum(self.incumbent, min(self.lower, self.upper), *self.master.prices())

    def _consider(self, evaluation: Evaluation, alpha: float) -> None:
        # Of two dispatches that differ by rounding, the later one goes with the prices.
        risk = evaluation.risk(alpha)
        if risk < self.upper + self._curved * _EXACT * abs(self.lower):
            self.incumbent, self.upper = evaluation, risk

    def _close_gap(self, alpha: float, known: Evaluation | None) -> None:
        """Returns with the master just solved, so that its duals are the prices."""
        master, nominal, explorer = self.master, self.master.nominal, _Explorer(self._explore)
        polish, learnt = _POLISH_ROUNDS * (self.tol <= _POLISH_BELOW), True
        for left in reversed(range(self._most_rounds)):
            if not master.solve():
                raise NoSecureDispatch
            self.rounds += 1
            self.lower, finest = master.lp.objective, nominal.width == nominal.finest_width
            gap, before, evaluation = self._gap(self.upper, self.lower), self.evaluator.workers.counts, None
            if gap > _EXACT or (self._curved and self.incumbent is not known):
                damped = (
                    learnt and gap > self.tol and self._most_rounds - left > _BOLD_ROUNDS and left % 5 != 0
                )
                centre = self.incumbent if damped else None
                evaluation = self._evaluate(
                    alpha, gap if learnt else 0.0, with_regions=explorer.due, centre=centre
                )
                self._consider(evaluation, alpha)
                gap = self._gap(self.upper, self.lower)
            self._progress.record(self.lower, self.upper, gap, self.tol)
            polish -= gap <= self.tol
            if gap <= self.tol and (polish < 0 or (gap <= _EXACT and finest) or not learnt or not left):
                return
            self._set_width(gap, self.lower)
            if evaluation is None:
                continue
            if explorer.due and evaluation is self.incumbent:
                upper = self.upper
                self._consider(self._solve_regions(evaluation, alpha), alpha)
                explorer.judge((upper - self.upper) / (upper - self.lower))
                continue
            stuck, learnt = not learnt and finest, master.learn(evaluation) > 0
            if stuck and not learnt:
                raise NotConvergedError(
                    f"The gap stalled at {gap:.3g}, the limit of working precision here. Raise tol."
                )
            if not learnt:
                nominal.width = nominal.finest_width
            explorer.observe(self.evaluator.workers.counts - before)
        raise NotConvergedError(
            f"max_iterations was reached. {bounds_text(self.lower, self.upper)} Raise max_iterations or tol."
        )

    def _solve_regions(self, evaluation: Evaluation, alpha: float) -> Evaluation:
        self.region_lps += 1
        self.master.learn(evaluation, everything=True)
        regions = RegionLp(self.master, self.evaluator.screen, evaluation)
        with regions.confined():
            if not regions.solve():
                return evaluation
            found = self._evaluate(alpha, 0.0)
            if found is not evaluation:
                self.master.learn(found)
        return found

    def least_expected(self, optimum: Evaluation, alpha: float, lower_bound: float) -> Evaluation:
        """Where outages alone can fill the tail, many dispatches tie. Pick the one of least expected cost."""
        if 1 - alpha > self._problem.probability.sum() + 1e-12 or self._problem.savings_count(alpha):
            return optimum
        master, best, risk = self.master, optimum, optimum.risk(alpha)
        # What is left of tol may be spent; of a linear problem's, no more than rounding.
        spare = (
            max(self.tol - self._gap(risk, lower_bound), 0.0) * abs(risk) * (0.9 if self._curved else 1e-3)
        )
        master.aim_at_expected_cost(risk + spare * (0.1 if self._curved else 1e-3))
        for _ in range(self._most_rounds):
            if not master.solve() or self._gap(best.expected_burden, master.lp.objective) <= self.tol:
                return best
            self.rounds += 1
            evaluation = self._evaluate(alpha, 0.0)
            if evaluation.risk(alpha) <= risk + spare and evaluation.expected_burden < best.expected_burden:
                best = evaluation
            if not master.learn(evaluation):
                return best
        raise NotConvergedError(
            "max_iterations was reached while choosing among the dispatches of least CVaR."
        )


class _Explorer:
    """Decides when the region LP is worth its cost: when probes stay in their regions, and while it pays."""

    def __init__(self, enabled: bool) -> None:
        self.due, self._enabled, self._wait, self._rest = False, enabled, 0, 2

    def observe(self, counts: Counter[str]) -> None:
        self._wait -= 1
        settled = counts["region_hits"] >= _HIT_SHARE_FOR_REGION_LP * counts.total() > 0
        self.due = self._enabled and self._wait <= 0 and settled

    def judge(self, share_of_gap_closed: float) -> None:
        self._rest = 2 if share_of_gap_closed > 0.5 else 4 * self._rest
        self.due, self._wait = False, self._rest


def same_dispatch(grid: Grid, first: Floats, second: Floats) -> bool:
    return bool(np.abs(first - second).max() <= 1e-3 * grid.tolerance_mw)
