"""Critical region exploration with memory. Without the regions, it is Benders decomposition."""

from __future__ import annotations

from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import NotConvergedError, warn
from ..grid.prices import Prices
from ..model.security.part import Binding, Security
from ..recourse.evaluation import Evaluation, Evaluator
from ..recourse.states import Trial
from ..settings import Settings
from .loop import EXACT, Search, close_gap
from .policies import Damping, Exploration, Precision
from .regions import RegionLp


class NoSecureDispatch(Exception):
    """The master is infeasible. The caller finds out why."""


@dataclass(frozen=True)
class Optimum:
    evaluation: Evaluation
    lower_bound: float
    prices: Prices
    binding: Binding


class SecuritySearch(Search):
    """Cuts and regions do not depend on alpha, so one search serves any number of levels."""

    polishing_rounds = 6
    finds_prices = True
    """A frontier shows none, and would spend a twentieth of its time on them."""
    CUT_PATIENCE = 5
    """A cut that stays slack for this many rounds is dropped."""
    UNSEEN_SHARE = 1e-3
    """A gap that the master cannot resolve counts as closed only within this share of tol."""

    def __init__(
        self, security: Security, evaluator: Evaluator, settings: Settings, *, explore: bool = False
    ) -> None:
        super().__init__(settings, security.problem.grid.least_cost)
        self.security, self.evaluator, self.problem = security, evaluator, security.problem
        security.bend_cuts = True
        self.ends_exactly = not self.problem.grid.units.costs.curved
        """Whether the bounds can meet to within rounding. Only then is the cost affine within a region."""
        self.incumbent: Evaluation | None = None
        self.first_output: Floats | None = None
        """The master's dispatch before it knew of any outage."""
        self.spares = False
        """Whether evaluations may hold provisional responses, which the caller must then complete."""
        self.region_lps, self._explore = 0, explore
        self._precision = Precision(self.problem, self.tol)
        self._last: tuple[Evaluation, float, bool] | None = None

    def minimise(self, alpha: float, known: Evaluation | None = None) -> Optimum:
        """The least CVaR. A `known` plan is returned if it proves to be optimal."""
        grid = self.problem.grid
        self.incumbent = self._known = known
        self.lower, self.upper = -np.inf, known.risk(alpha) if known else np.inf
        # From a known plan the cuts are nearly complete, and end the search sooner than regions do.
        self._exploration = Exploration(self._explore and self.ends_exactly and known is None)
        self._damping = Damping()
        self._sharp = False
        self.security.minimise_cvar(alpha)
        # With no margins the first master is the plain dispatch, which the results show, so it is solved exactly.
        coarse = known is None and self.security.margins is not None
        self._precision.set_tangents(self.security.dispatch, coarse, grid.price_scale * grid.power_scale)
        close_gap(self)
        assert self.incumbent is not None
        priced = self.finds_prices and not self.stopped
        prices = self.security.prices() if priced else (Prices.unknown(grid), {})
        return Optimum(self.incumbent, min(self.lower, self.upper), *prices)

    def solve_master(self) -> None:
        if not self.solve_for_dispatch():
            raise NoSecureDispatch
        self.security.model.prune(self.CUT_PATIENCE)
        self.lower = self.master_bound = self.security.lp.objective
        if self.first_output is None:
            self.first_output = self.security.dispatch.solution()

    def solve_for_dispatch(self) -> bool:
        return self.security.model.solve()

    def choosing_dispatch_alone(self, trial: Trial) -> AbstractContextManager[None]:
        """Within this block, any other decision stays as it is in the trial."""
        return nullcontext()

    def proposal(self) -> Trial:
        """The master's solution."""
        return Trial.at(self.problem, self.security.dispatch.solution())

    def between(self, best: Trial, proposal: Trial, step: float) -> Trial:
        return Trial.at(self.problem, best.output + step * (proposal.output - best.output))

    def try_plan(self) -> float:
        gap, step = self.gap(self.upper, self.master_bound), self._damping.step()
        self._tried: Evaluation | None = None
        self._work, self._damped = Counter[str](), False
        # With curved costs, a later plan goes better with the prices than an equally good earlier one.
        if gap > EXACT or not (self.ends_exactly or self.incumbent is self._known):
            trial, before = self.proposal(), self.evaluator.workers.counts
            if self.incumbent is not None and step < 1 and gap > self.tol and not self._sharp:
                trial, self._damped = self.between(self.incumbent.trial, trial, step), True
            self._tried = self.evaluate(
                trial, 0.0 if self._sharp else gap, with_regions=self._exploration.due
            )
            self._work = self.evaluator.workers.counts - before
            self._work["spared"] = len(self._tried.provisional)
            self._keep_if_best(self._tried)
            self._damping.observe(improved=self.incumbent is None or self.incumbent is self._tried)
        # Curved costs would go on giving cuts that are too shallow for the master to notice.
        unseen = not self.ends_exactly and self.upper - self.master_bound <= self.security.lp.resolution
        gap = self.gap(self.upper, self.master_bound)
        return 0.0 if unseen and gap <= self.UNSEEN_SHARE * self.tol else gap

    def evaluate(self, trial: Trial, gap: float, *, with_regions: bool = False) -> Evaluation:
        alpha = self.security.alpha
        accuracy = self._precision.of_recourse(alpha, gap, self.security.lp.objective)
        everything = self.problem.savings_count(alpha)
        if self._last is not None and not with_regions:
            last, last_accuracy, had_everything = self._last
            if (
                last_accuracy <= 2 * accuracy
                and had_everything == everything
                and self.same(last.trial, trial)
            ):
                return last
        keep = self._keep_if_best if self.settings.keep and self.incumbent is None else None
        evaluation = self.evaluator.evaluate(
            trial, alpha, accuracy, with_regions=with_regions, spare=self.spares, keep=keep
        )
        self._last = evaluation, accuracy, everything
        return evaluation

    def completed(self, evaluation: Evaluation) -> Evaluation:
        """An outage that was spared adds nothing to the CVaR, but the plan should still name its cheapest recourse."""
        if self.stopped or not evaluation.provisional:
            return evaluation
        stop = "time_limit"
        try:
            accuracy = self._precision.of_recourse(self.security.alpha, 0.0, self.upper)
            evaluation = self.evaluator.completed(evaluation, accuracy)
        except KeyboardInterrupt:
            stop = "interrupt"
        if count := len(evaluation.provisional):
            unfinished = (
                f"the search for the cheapest recourse to {count} outages. The one that they have holds, and costs "
                "no more than the nominal state."
            )
            self.report_late_stop(stop, unfinished)
        return evaluation

    def report_late_stop(self, stop: str, unfinished: str) -> None:
        """The CVaR and its prices are proved whatever happens after, so the plan is not marked as stopped."""
        message = f"The least CVaR, {self.upper:.10g}, is proved. But {stop} ended {unfinished}"
        if self.settings.keep:
            warn(message)
        elif stop == "interrupt":
            raise KeyboardInterrupt
        else:
            raise NotConvergedError(f"{message} Raise {stop}. on_limit='keep' writes the best plan so far.")

    def same(self, first: Trial, second: Trial) -> bool:
        return bool(np.abs(first.output - second.output).max() <= self.problem.least_move_mw)

    def _keep_if_best(self, evaluation: Evaluation) -> None:
        risk = evaluation.risk(self.security.alpha)
        if evaluation.feasible and risk < self.upper + (not self.ends_exactly) * EXACT * abs(risk):
            self.incumbent, self.upper = evaluation, risk

    def prove(self) -> bool:
        dispatch = self.security.dispatch
        return self.gap(self.upper, self.lower) <= self.tol and (
            dispatch.width == dispatch.finest_width or not self.polishes
        )

    def cut(self) -> bool:
        gap, tried = self.gap(self.upper, self.master_bound), self._tried
        self._precision.set_tangents(self.security.dispatch, gap, self.master_bound)
        if tried is None:
            return False
        if self._exploration.due and tried is self.incumbent:
            self._explore_regions(tried)
            return True
        self._exploration.observe(self._work)
        learnt = self.security.learn(tried) > 0
        self._sharp &= not learnt
        # Cuts from a damped trial may miss the master's own solution, which has then yet to be tried.
        return learnt or (self._damped and self.sharpen())

    def sharpen(self) -> bool:
        """The next trial is the master's own solution, at full precision."""
        self._precision.set_tangents(self.security.dispatch, 0.0, 0.0)
        self._sharp, was_sharp = True, self._sharp
        return not was_sharp

    def _explore_regions(self, evaluation: Evaluation) -> None:
        """Problem (2.6): minimise over the critical regions of the best plan."""
        upper = self.upper
        self.region_lps += 1
        self.security.learn(evaluation, everything=True)
        regions = RegionLp(self.security, self.evaluator.screen, evaluation)
        with regions.confined():
            if regions.solve() and (found := self.evaluate(self.proposal(), 0.0)) is not evaluation:
                self.security.learn(found)
                self._keep_if_best(found)
        self._exploration.judge((upper - self.upper) / max(upper - self.lower, 1e-300))
