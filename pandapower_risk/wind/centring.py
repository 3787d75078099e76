"""Stabilises the cuts: when they close in slowly, they are placed at an estimate of the optimum."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import NO_INTS, Floats, Ints, largest
from ..errors import InputError
from ..lp.model import Solver
from ..progress import Progress
from .admission import Admission
from .bound import lagrangian_bound
from .centre.estimate import Estimate, estimates
from .master import WindMaster
from .problem import WindProblem

MOST_HINGES = 40_000_000
MOST_VARIABLES = 7_000
_UNITS_AT_ONCE, _BRANCHES_AT_ONCE = 15, 25


class Centring:
    def __init__(
        self, problem: WindProblem, admission: Admission, solver: Solver, progress: Progress, tol: float
    ) -> None:
        self._problem, self._admission, self._solver = problem, admission, solver
        self._progress, self._tol = progress, tol
        self._working = self._branches = NO_INTS

    def _size(self, working: int, branches: int) -> tuple[int, int]:
        problem = self._problem
        kinks = np.count_nonzero(problem.grid.units.costs.jumps[problem.flexible]) * problem.curved_objective
        hinges = len(problem.errors) * (2 * (working + branches) + kinks + 1)
        return int(hinges), int(problem.flexible.sum()) + working * len(problem.signal_mw)

    def patience(self, working: int) -> int:
        """How many rounds of plain cuts to try before an estimate is worth its cost."""
        signals, (hinges, variables) = len(self._problem.signal_mw), self._size(working, 0)
        if self._problem.curved_objective:
            if hinges > MOST_HINGES or variables > MOST_VARIABLES:
                raise InputError(
                    f"With quadratic or piecewise costs, runriskprocure is limited to {MOST_HINGES:,} samples times "
                    f"unit limits and cost pieces, and to {MOST_VARIABLES:,} shares. This study has {hinges:,} and "
                    f"{variables:,}. Use fewer samples, policy='participation' or method='primal_dual'."
                )
            return 0
        if signals == 1 or working * signals <= 24:
            return 60 + hinges // 20_000
        return (3 + hinges // 100_000) * (signals <= 8)

    def candidates(self, working: Ints, start: Floats) -> Iterator[Estimate]:
        """Ever finer estimates to prove. There are none for units tried already, or past the size limits.

        With more units or branches the descent starts afresh: resuming it is about as often slower as faster.
        """
        problem, grid = self._problem, self._problem.grid
        if np.isin(working, self._working).all():
            return
        flows, branches = grid.flows(start), grid.branches
        headroom = np.minimum(branches.most_flow - flows, flows - branches.least_flow)
        more = np.setdiff1d(working, self._working), np.flatnonzero(headroom < 0.05 * branches.size)
        while len(more[0]) or len(more[1]):
            self._working, self._branches = (
                np.append(self._working, more[0]),
                np.union1d(self._branches, more[1]),
            )
            hinges, variables = self._size(len(self._working), len(self._branches))
            if hinges > (1 + problem.curved_objective) * MOST_HINGES or variables > MOST_VARIABLES:
                return
            for found, ripe in estimates(
                problem, self._working, self._branches, start, self._tol, self._solver
            ):
                self._progress.show(0.0, f"centring on {len(self._working)} units")
                more = (NO_INTS, NO_INTS) if found.strained else self._missing(found)
                if len(more[0]) or len(more[1]):
                    break
                if ripe or found.strained:
                    yield found

    def bound(self, found: Estimate) -> tuple[float, Ints]:
        """The bound that the estimate's duals prove, and the outsiders that weaken it."""
        duals, outsiders = found.duals, np.setdiff1d(np.flatnonzero(self._problem.responsive), self._working)
        admission = Admission(self._problem, self._tol / 10 * abs(self._problem.objective(found.policy)))
        unproved = admission.unproved(outsiders, duals.unit_price, duals.response_value, found.cost_tail)
        idle = np.setdiff1d(outsiders, unproved)
        return lagrangian_bound(duals, found.policy, found.cost_cut, idle, admission), unproved

    def master(self, found: Estimate) -> WindMaster:
        """A new master with the estimate's cuts."""
        master = WindMaster(self._problem, self._solver)
        master.admit(self._working)
        master.watch(np.intersect1d(self._branches, found.limits - master.units))
        master.add_cuts(found.limits, found.means)
        if found.cost_cut:
            master.add_cost_cut(found.cost_cut)
        return master

    def _missing(self, found: Estimate) -> tuple[Ints, Ints]:
        """The units and branches that an estimate should have had, if any, with those that nearly qualify."""
        problem, noise = self._problem, 1e-6 * self._problem.grid.price_scale
        price, value = found.duals.unit_price, found.duals.response_value
        outsiders = np.setdiff1d(np.flatnonzero(problem.responsive), self._working)
        excess = problem.excess(found.policy).max(axis=0)[len(price) :]
        excess[self._branches] = -np.inf
        if not (excess > 0).any() and not len(self._admission.promising(outsiders, price, value, 1, noise)):
            return NO_INTS, NO_INTS
        units = self._admission.promising(outsiders, price, 1.5 * value, _UNITS_AT_ONCE, noise)
        return units, largest(
            np.nan_to_num(excess / problem.grid.branches.size, nan=-1.0), _BRANCHES_AT_ONCE, -0.02
        )
