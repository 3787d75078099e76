"""Cutting planes on the samples' tails, with a working set of units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import NO_INTS
from ..diagnosis.nominal import economic_dispatch
from ..diagnosis.wind import require_feasible
from ..interior.estimate import Estimate
from ..interior.estimator import MANY_SHARES, Candidate, Estimator
from ..model.dispatch import new_model, require_bounded
from ..model.margins.nominal import Margins
from ..model.wind_statement import state_wind
from ..reference.extensive_margins import ExtensiveMargins
from ..settings import Settings
from ..wind.duals import Duals
from ..wind.problem import Policy, WindProblem
from ..wind.shares import shares_by_headroom, shares_by_range
from .bias import Bias
from .loop import Search, close_gap
from .repair import Repair
from .security_search import NoSecureDispatch
from .working_set import WorkingSet


@dataclass(frozen=True)
class WindSolution:
    policy: Policy
    lower_bound: float
    duals: Duals
    iterations: int
    stopped: str | None = None


def solve_wind(problem: WindProblem, method: str, settings: Settings) -> WindSolution:
    search = WindSearch(replace(problem, check_time=settings.solver.seconds_left), method, settings)
    close_gap(search)
    policy = search.best
    assert policy is not None
    require_bounded(problem.grid, policy.output)
    even = Policy(policy.output, shares_by_headroom(problem, policy.output))
    if problem.allows(even) and problem.objective(even) <= search.upper + search.rounding:
        policy = even
    return WindSolution(
        policy, search.lower, search.duals or Duals.unknown(problem), search.rounds, search.stopped
    )


class WindSearch(Search):
    polishing_rounds = 25
    CUT_PATIENCE = 12
    """A cut that stays slack for this many rounds is dropped."""
    STEP = 0.4
    """Tails are taken this far from the best policy toward the master's, which keeps them from zigzagging."""
    COST_SHARE = 0.05
    """The cuts of a curved cost may miss it by this share of tol. The rest is for the limits and the bias."""
    ROUNDING = 1e-13
    """Objectives that differ by this share are equal."""

    def __init__(self, problem: WindProblem, method: str, settings: Settings) -> None:
        grid, solver = problem.grid, settings.solver
        super().__init__(settings, grid.least_cost)
        self._problem, self._merit = problem, np.inf
        self._margins = state_wind(
            new_model(grid, solver), problem, ExtensiveMargins if method == "extensive" else Margins
        )
        forecast = economic_dispatch(grid, solver)
        # By Jensen's inequality, no policy costs less than the forecast alone.
        self.lower, self._forecast = forecast.lp.objective, forecast.solution()
        size = max(abs(self.lower), grid.price_scale * grid.power_scale)
        self.rounding = self.ROUNDING * size
        self.best: Policy | None = None
        self.duals: Duals | None = None
        """Those that prove the bound, once it is within tol."""
        self._working_set, self._repair = WorkingSet(problem, forecast), Repair(problem, forecast)
        self._set_bias(Bias.within(self.tol, problem, size))
        self._first = self._working_set.first(self._margins)
        self._estimator, self._patience, self._centred = None, 0, False
        if method == "cuts":
            self._estimator = Estimator(problem, self._forecast, settings)
            self._patience = self._estimator.patience(len(self._first))

    def solve_master(self) -> None:
        due, self._patience = self._patience <= 0, self._patience - 1
        while not (due and self._estimator and self._centre(self._estimator)):
            if not len(self._margins.working):
                # Not before, since an estimate may make the LP needless.
                self._working_set.open(self._margins)
            if self._margins.model.solve():
                self._margins.model.prune(self.CUT_PATIENCE)
                return
            if not self._working_set.widen(self._margins):
                raise NoSecureDispatch
            due = len(self._margins.working) * len(self._problem.signal_mw) > MANY_SHARES

    def try_plan(self) -> float:
        if self.duals is not None:
            return 0.0
        problem, margins, duals = self._problem, self._margins, self._margins.duals()
        self._admitted = False
        self._entering = self._working_set.promising(
            margins, duals, duals.unit_price, self._bias.noise(problem)
        )
        point = self._point = margins.policy()
        self._excess, self._inner = (
            problem.excess(point),
            self.best.toward(point, self.STEP) if self.best else point,
        )
        worst = self._excess.max()
        self._consider(
            point if worst <= problem.tolerance_mw else self._repair.policy_near(self._inner, worst)
        )
        if problem.curved_objective and problem.allows(self._inner):
            self._consider(self._inner)
        # Half of tol is left for the bias.
        return np.inf if len(self._entering) else 2 * self.gap(self._merit, margins.lp.objective)

    def prove(self) -> bool:
        margins = self._margins
        if self.duals is None:
            self._price(Bias())
            if margins.model.solve():
                objective, duals = margins.lp.objective, margins.duals()
                gain, self._admitted = self._working_set.prove(margins, duals, duals.unit_price)
                self.lower, self._entering = max(self.lower, objective - gain), NO_INTS
                if not self._admitted and self.gap(self.upper, self.lower) <= self.tol:
                    self.duals = duals
                self._set_bias(self._bias if self._admitted else self._bias.weaker())
        return self.duals is not None

    def cut(self) -> bool:
        margins = self._margins
        added = margins.separate(self._point, self._excess, self._inner)
        if self._problem.curved_objective:
            accuracy = self.COST_SHARE * self.tol * max(abs(self.lower), self.least_size)
            added += margins.refine_costs(self._point, accuracy)
        if len(self._entering):
            margins.admit(self._entering)
        return bool(added or len(self._entering) or self._admitted)

    def sharpen(self) -> bool:
        """Each proof that fails has weakened the bias."""
        return not self._bias.spent(self._problem)

    def _price(self, bias: Bias) -> None:
        self._margins.dispatch.minimise_fuel(1 + bias.on_fuel)
        self._margins.price_size(bias.on_size)

    def _set_bias(self, bias: Bias) -> None:
        self._bias, self._merit = bias, np.inf
        self._price(bias)
        self._consider(self.best)

    def _consider(self, policy: Policy | None) -> None:
        """Keep a feasible policy if it is the best so far."""
        if policy is not None:
            cost = self._problem.objective(policy)
            merit = cost + self._bias.cost(self._problem, policy)
            if merit <= self._merit + self.rounding:
                self.best, self._merit, self.upper = policy, merit, cost

    @np.errstate(all="ignore")
    def _centre(self, estimator: Estimator) -> bool:
        """Whether an estimate of the optimum closes the gap. If not, the master starts afresh with its cuts."""
        if self.best is None and not self._centred:
            self._consider_near(Policy(self._forecast, shares_by_range(self._problem)))
        self._centred, last = True, None
        for candidate in estimator.candidates(
            self._margins.working if len(self._margins.working) else self._first
        ):
            self.lower = max(self.lower, candidate.lower)
            if candidate.converged:
                last = candidate.estimate
                if last.infeasible and self.best is None:
                    require_feasible(self._seeded(estimator, last), self.settings.solver)
            if self._closes_gap(candidate):
                self.duals = candidate.estimate.duals
                return True
        if last:
            self._margins = self._seeded(estimator, last)
            self._price(self._bias)
        return False

    def _seeded(self, estimator: Estimator, found: Estimate) -> Margins:
        return estimator.seed(
            state_wind(new_model(self._problem.grid, self.settings.solver), self._problem), found
        )

    def _closes_gap(self, candidate: Candidate) -> bool:
        """Its policy is repaired where that could end the search, or give `on_limit` a plan to keep."""
        found = candidate.estimate
        final = candidate.converged or (
            candidate.last and self.gap(found.objective, candidate.lower) <= self.tol
        )
        if final or self.best is None or self.settings.keep:
            self._consider_near(found.policy)
        return final and self.gap(self.upper, candidate.lower) <= self.tol

    def _consider_near(self, policy: Policy) -> None:
        problem = self._problem
        if problem.allows(policy):
            self._consider(policy)
        if problem.balances(policy.shares):
            self._consider(
                self._repair.policy_near(policy, max(problem.excess(policy).max(), problem.tolerance_mw))
            )
