"""The search of every study whose commitment is given: critical region exploration with memory.

Without the regions it is Benders decomposition. Its master is an LP, whose duals are the prices.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..model.commitment import Commitment
from ..model.horizon import Horizon
from ..model.statement import state_horizon, state_step
from ..recourse.evaluation import Evaluation
from ..settings import Settings
from .engines import Method
from .loop import EXACT, Search
from .master import Master, Proposal
from .plan import Decisions, HorizonPlan, HorizonPrices
from .policies import Exploration
from .regions import minimise_in_regions
from .shares.master import SharesMaster
from .step import SearchStep


class DispatchSearch(Search):
    """Cuts and regions do not depend on alpha, so one search serves any number of levels."""

    UNSEEN_SHARE = 1e-3
    """A gap that the master cannot resolve counts as closed only within this share of tol."""
    spares = True
    """Whether evaluations may hold provisional responses, which the caller must then complete."""
    breaks_ties = True

    def __init__(
        self,
        horizon: Horizon,
        method: Method,
        settings: Settings,
        decisions: Decisions | None = None,
        recourse: Settings | None = None,
    ) -> None:
        """`recourse` has the back end for the outages' own LPs, if that is another."""
        super().__init__(settings, horizon.least_cost)
        self.horizon, self.decisions = horizon, decisions or Decisions(horizon.on_bounds[0])
        self._committed = horizon.committed(self.decisions.on)
        # A critical region is a set of dispatches for one reach of the units, which bought reserve and samples change.
        self._explores = method.name == "cre" and not any(
            step.grid.units.sells_reserve.any() or step.problem.samples for step in self._committed
        )

        def state(commitment: Commitment, at: int) -> SearchStep:
            step = self._committed[at]
            evaluator = method.evaluator(step.problem, recourse or settings)
            wind = step.wind and replace(step.wind, check_time=settings.solver.seconds_left)
            security = state_step(commitment.model, evaluator.states, wind, horizon.alpha, method.forms)
            # The cuts of all steps share one LP, whose time grows with their entries.
            security.rows_share = 0.25 if len(horizon.steps) > 1 else 1.0
            return SearchStep(security, evaluator, self.tol)

        self.parts = state_horizon(horizon, settings.solver, state, self.decisions.on)
        self.steps, windy = self.parts.steps, any(step.wind for step in horizon.steps)
        self.master = (
            SharesMaster(horizon, self.decisions, self.parts, settings)
            if windy
            else Master(horizon, self.decisions, self.parts)
        )
        self.ends_exactly = not (windy or any(step.grid.units.costs.curved for step in horizon.steps))
        """Whether the bounds can meet to within rounding. Only then is the cost affine within a region."""
        self.first: Proposal | None = None
        """The master's solution before it knew of any outage."""
        self.region_lps, self._unpriced = 0, HorizonPrices.unknown(self._committed, self.parts.prices())
        self._start(None)
        # With one step and no margins the first master is the plain dispatch, which the results show.
        if windy or len(horizon.steps) > 1:
            self._set_tangents(
                1.0, max(step.grid.price_scale * step.grid.power_scale for step in horizon.steps)
            )

    def close(self) -> None:
        for step in self.steps:
            step.evaluator.close()

    def restart(self, alpha: float, known: HorizonPlan | None) -> None:
        """At another level. The `known` plan stays the best if it proves to be optimal."""
        self.horizon = replace(self.horizon, alpha=alpha)
        for step in self.steps:
            step.security.minimise_cvar(alpha)
        self.master.begin(alpha)
        self._set_tangents(0.0)
        self._start(known and replace(known, horizon=self.horizon))

    def _start(self, known: HorizonPlan | None) -> None:
        self.incumbent = self._known = known
        self.tried: HorizonPlan | None = None
        self.lower, self.upper = self.master.lower, known.cost if known else np.inf
        # From a known plan the cuts are nearly complete, and end the search sooner than regions do.
        self._exploration = Exploration(self._explores and self.ends_exactly and known is None)
        self._sharp = False

    def solve_master(self) -> None:
        try:
            self._proposal = self.master.propose(self)
        finally:
            self.lower = self.master.lower
        self.first, self.polishing_rounds = self.first or self._proposal, self.master.polishing_rounds

    def try_plan(self) -> float:
        master, proposal = self.master, self._proposal
        gap, self.tried, self._work = self.gap(self.upper, master.bound), None, Counter[str]()
        # With curved costs, a later plan goes better with the prices than an equally good earlier one.
        if proposal and (gap > EXACT or not (self.ends_exactly or self.incumbent is self._known)):
            before = self.recourse_counts()
            self.tried = self.evaluate(
                proposal, 0.0 if self._sharp else gap, with_regions=self._exploration.due
            )
            self._work = self.recourse_counts() - before
            self._work["spared"] = sum(len(found.provisional) for found in self.tried.evaluations)
            self._keep_if_best(self.tried)
        gap = self.gap(self.upper, master.bound)
        # A plan that may be kept at any moment needs its bound at hand.
        lags = master.lower == -np.inf or gap < self.gap(master.bound, master.lower) < np.inf
        if self.settings.keep and self.incumbent and lags:
            master.raise_bound()
            self.lower = master.lower
        if not master.provable:
            return max(gap, 2 * self.tol)
        # Curved costs would go on giving cuts that are too shallow for the master to notice.
        unseen = (
            not self.ends_exactly and self.upper - master.bound <= self.horizon.hours * master.lp.resolution
        )
        return 0.0 if unseen and gap <= self.UNSEEN_SHARE * self.tol else gap

    def recourse_counts(self) -> Counter[str]:
        return sum((step.evaluator.counts for step in self.steps), Counter[str]())

    def evaluate(self, proposal: Proposal, gap: float, *, with_regions: bool = False) -> HorizonPlan:
        keep: Callable[[Evaluation], None] | None = None
        if self.settings.keep and self.incumbent is None and len(self.steps) == 1:
            keep = lambda unfinished: self._keep_if_best(self.plan(proposal, [unfinished]))  # noqa: E731
        evaluations = [
            step.evaluate(trial, gap, with_regions=with_regions, spare=self.spares, keep=keep)
            for step, trial in zip(self.steps, self.settings.solver.in_time(proposal.trials))
        ]
        return self.plan(proposal, evaluations)

    def plan(self, proposal: Proposal, evaluations: list[Evaluation]) -> HorizonPlan:
        evaluators, on = [step.evaluator for step in self.steps], self.decisions.on
        return HorizonPlan(
            self.horizon,
            on,
            self._committed,
            evaluators,
            evaluations,
            proposal.values,
            self.master.switching,
            self._unpriced,
            self.parts.further,
        )

    def consider(self, proposal: Proposal) -> None:
        self._keep_if_best(self.evaluate(proposal, 0.0))

    def _keep_if_best(self, plan: HorizonPlan) -> None:
        if np.isfinite(plan.cost) and plan.cost < self.upper + (not self.ends_exactly) * EXACT * abs(
            plan.cost
        ):
            self.incumbent, self.upper = plan, plan.cost

    def learn(self, plan: HorizonPlan, *, everything: bool = False) -> bool:
        found = zip(self.steps, plan.evaluations)
        return sum(step.security.learn(evaluation, everything=everything) for step, evaluation in found) > 0

    def prove(self) -> bool:
        settled, self.lower = self.master.prove(), self.master.lower
        coarse = self.polishing_rounds and any(
            step.dispatch.width > step.dispatch.finest_width for step in self.steps
        )
        if settled and self.gap(self.upper, self.lower) <= self.tol and not (coarse and self.polishes):
            return True
        if settled:
            self.master.sharpen()
        return False

    def priced(self, plan: HorizonPlan) -> HorizonPlan:
        """For a search that has just ended with its proof."""
        return replace(plan, prices=self.master.prices())

    def cut(self) -> bool:
        self._set_tangents(self.gap(self.upper, self.master.bound))
        if self.tried is None:
            return self.master.grows
        if self._exploration.due and self.tried is self.incumbent:
            self._explore_regions(self.tried)
            return True
        self._exploration.observe(self._work)
        learnt = self.learn(self.tried)
        self._sharp &= not learnt
        return learnt or self.master.grows

    def sharpen(self) -> bool:
        """The next trial is evaluated at full precision."""
        self._set_tangents(0.0)
        self._sharp, was_sharp = True, self._sharp
        return not was_sharp or self.master.sharpen()

    def _set_tangents(self, gap: float, size: float | None = None) -> None:
        size = size or np.nan_to_num(self.master.bound, neginf=0.0) / self.horizon.hours / len(self.steps)
        for step in self.steps:
            step.precision.set_tangents(step.dispatch, gap, size)

    def _explore_regions(self, plan: HorizonPlan) -> None:
        """Problem (2.6): minimise over the critical regions of the best plan."""
        upper = self.upper
        self.region_lps += 1
        self.learn(plan, everything=True)
        regions = [
            (step.security, step.evaluator.screen, found) for step, found in zip(self.steps, plan.evaluations)
        ]
        with minimise_in_regions(regions) as solve:
            if solve() and not self.parts.storage.wasting(values := self.parts.values()).any():
                trials = [step.solution() for step in self.steps]
                found = self.evaluate(Proposal(trials, values, np.nan), 0.0)
                if any(new is not old for new, old in zip(found.evaluations, plan.evaluations)):
                    self.learn(found)
                    self._keep_if_best(found)
        self._exploration.judge((upper - self.upper) / max(upper - self.lower, 1e-300))
