"""When cuts close in slowly, an interior-point estimate takes over. This policy says when, and on which units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import NO_INTS, Floats, Ints, largest
from ..errors import InputError
from ..model.dispatch import new_model
from ..model.margins.nominal import Margins
from ..model.wind_statement import state_wind
from ..settings import Settings
from ..wind.admission import Admission, admit_in_time
from ..wind.bound import lagrangian_bound
from ..wind.problem import WindProblem
from .estimate import Estimate
from .readings import estimates
from .size import MOST_ORDER, MOST_TERMS, fits, order_fits, term_count


@dataclass(frozen=True)
class Candidate:
    estimate: Estimate
    lower: float
    """The bound that its duals prove."""
    converged: bool
    """Before that, its prices are too rough to report."""
    last: bool = False
    """Its descent is given up for one on more units or branches."""


class Centring:
    FEW_SHARES, MANY_SIGNALS = 24, 8
    """Plain cuts as a rule finish with this few shares or with one signal, and hardly ever with more signals."""
    ROUNDS_IF_LIKELY, ROUNDS_IF_UNLIKELY = 60, 3
    TERMS_A_ROUND = 20_000
    """The cuts get one more round for this many terms, on which an estimate would spend about as long."""
    FIRST_HEADROOM, LATER_HEADROOM = 0.05, 0.02
    """Branches with less of their limit to spare are taken in: at the forecast, and at an estimate."""
    UNITS_AT_ONCE, BRANCHES_AT_ONCE = 15, 25
    """Each addition starts the descent afresh. The working set may also grow by half, where that is more."""
    UNITS_A_SPARE_BRANCH, CHEAP_ORDER = 4, 400
    """Nearly tied shares wander, and break further branches late in a descent. So the next in line come in too,
    while they are few beside the units and their Newton matrix is this small."""
    MOST_OF_THE_UNITS = 0.5
    """A working set that grows past this part takes in the rest, which costs less than one more start."""
    NEAR_MISS = 1.5
    """Along with a unit that gains come those that would if responses were worth this many times more."""
    PRICE_NOISE = 1e-6
    """In typical prices. A smaller gain is no reason to start afresh."""
    CONCESSION = 0.1
    """The part of tol that is given up so that nearly tied outsiders count as proved."""

    def __init__(
        self, problem: WindProblem, forecast: Floats, admission: Admission, settings: Settings
    ) -> None:
        self._problem, self._forecast, self._admission, self._settings = (
            problem,
            forecast,
            admission,
            settings,
        )
        flows, branches = problem.grid.flows(forecast), problem.grid.branches
        headroom = np.minimum(branches.most_flow - flows, flows - branches.least_flow)
        self._working, self._branches = (
            NO_INTS,
            np.flatnonzero(headroom < self.FIRST_HEADROOM * branches.size),
        )

    @property
    def _outsiders(self) -> Ints:
        return np.setdiff1d(np.flatnonzero(self._problem.responsive), self._working)

    def patience(self, working: int) -> int:
        """How many rounds of plain cuts to try before an estimate is worth its cost."""
        signals, terms = len(self._problem.signal_mw), term_count(self._problem, working, 0)
        if self._problem.curved_objective:
            if terms > MOST_TERMS or not order_fits(self._problem, working, len(self._branches)):
                raise InputError(
                    f"With quadratic or piecewise costs, runriskprocure is limited to {MOST_TERMS:,} samples times "
                    f"unit limits and cost pieces, and with many samples or farms to {MOST_ORDER:,} shares. This study "
                    f"has {terms:,} and {working * signals:,}. Use fewer samples, policy='participation' or "
                    "method='primal_dual'."
                )
            return 0
        if signals == 1 or working * signals <= self.FEW_SHARES:
            return self.ROUNDS_IF_LIKELY + terms // self.TERMS_A_ROUND
        if signals <= self.MANY_SIGNALS:
            return self.ROUNDS_IF_UNLIKELY + terms // self.TERMS_A_ROUND
        return 0

    def candidates(self, working: Ints) -> Iterator[Candidate]:
        """Ever finer estimates, on as many units and branches as they turn out to need.

        There are none for units tried already, or past the size limits. With more units or branches the
        descent starts afresh: resuming it is about as often slower as faster.
        """
        problem, settings = self._problem, self._settings
        units, branches = np.setdiff1d(working, self._working), NO_INTS
        while len(units) or len(branches):
            self._working, self._branches = (
                np.append(self._working, units),
                np.union1d(self._branches, branches),
            )
            if not fits(problem, len(self._working), len(self._branches)):
                return
            for found, converged in estimates(
                problem, self._working, self._branches, self._forecast, settings.tol, settings.solver
            ):
                settings.progress.show(0.0, f"centring on {len(self._working)} units")
                units, branches = (NO_INTS, NO_INTS) if found.infeasible else self._missing(found)
                if found.infeasible or (converged and not len(units) and not len(branches)):
                    lower, units = self._proof(found)
                    yield Candidate(found, lower, True)
                else:
                    lower = self._bound(found, NO_INTS, self._admission)
                    yield Candidate(found, lower, False, last=bool(len(units) or len(branches)))
                if found.infeasible or len(units) or len(branches):
                    break
            if (
                len(units)
                and len(self._working) + len(units) > self.MOST_OF_THE_UNITS * problem.responsive.sum()
            ):
                units = self._outsiders

    def master(self, found: Estimate) -> Margins:
        """A new master with the estimate's cuts."""
        master = state_wind(new_model(self._problem.grid, self._settings.solver), self._problem)
        admit_in_time(master, self._working)
        master.watch(np.intersect1d(self._branches, found.limits - master.units))
        master.add_cuts(found.limits, found.means)
        if found.cost_cut:
            master.add_cost_cut(found.cost_cut)
        return master

    @staticmethod
    def _bound(found: Estimate, idle: Ints, admission: Admission) -> float:
        return lagrangian_bound(found.duals, found.policy, found.cost_cut, idle, admission)

    def _proof(self, found: Estimate) -> tuple[float, Ints]:
        """The bound with every outsider examined, and those that weaken it."""
        problem, duals, outsiders = self._problem, found.duals, self._outsiders
        admission = Admission(
            problem, self.CONCESSION * self._settings.tol * abs(problem.objective(found.policy))
        )
        unproved = admission.unproved(outsiders, duals.unit_price, duals.response_value, found.cost_tail)
        return self._bound(found, np.setdiff1d(outsiders, unproved), admission), unproved

    def _missing(self, found: Estimate) -> tuple[Ints, Ints]:
        """The units and branches that an estimate should have had, if any, with those that nearly qualify."""
        problem, outsiders, promising = self._problem, self._outsiders, self._admission.promising
        price, value = found.duals.unit_price, found.duals.response_value
        noise = self.PRICE_NOISE * problem.grid.price_scale
        excess = problem.excess(found.policy).max(axis=0)[len(price) :]
        excess[self._branches] = -np.inf
        if not (excess > 0).any() and not len(promising(outsiders, price, value, 1, noise)):
            return NO_INTS, NO_INTS
        most = max(self.UNITS_AT_ONCE, len(self._working) // 2)
        units = promising(outsiders, price, self.NEAR_MISS * value, most, noise)
        relative = np.nan_to_num(excess / problem.grid.branches.size, nan=-np.inf, neginf=-np.inf)
        cheap = min(
            len(self._working) // self.UNITS_A_SPARE_BRANCH, self.CHEAP_ORDER // (1 + len(problem.signal_mw))
        )
        spare = largest(relative, max(cheap - len(self._branches), 0), -np.inf)
        return units, np.union1d(largest(relative, self.BRANCHES_AT_ONCE, -self.LATER_HEADROOM), spare)
