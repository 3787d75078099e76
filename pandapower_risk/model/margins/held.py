"""Margins for shares that are given. Every CVaR limit is then a plain limit less a constant."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...wind.problem import Policy, WindProblem
from ..dispatch import Dispatch
from ..parts import Part


class HeldMargins(Part):
    """It narrows a dispatch's limits from `hold` until `release`. A branch's margin is found once it may matter."""

    RADIUS = 20
    """With curved costs the outputs may move this many times the worst excess, so that a tangent still guides them."""

    def __init__(self, dispatch: Dispatch, problem: WindProblem) -> None:
        super().__init__(dispatch.model)
        self._problem, self._dispatch = problem, dispatch
        self._relevant = np.arange(len(problem.levels)) < len(problem.grid.units)
        self._sensitivity: Floats | None = None
        self.fits = True
        """Whether the margins leave every limit some room. If not, the LP's solution means nothing."""

    def hold(self, policy: Policy) -> None:
        problem, count = self._problem, len(policy.output)
        self._sensitivity, self.fits = problem.sensitivity(policy.shares), True
        self._widest = problem.widest_margins(self._sensitivity)
        self._limits, self._near = (
            np.array([problem.upper, problem.lower]),
            np.array([problem.upper, problem.lower]),
        )
        if problem.curved_objective:
            radius = self.RADIUS * max(problem.excess(policy).max(), problem.tolerance_mw)
            self._near[:, :count] = policy.output + radius, policy.output - radius
            tilt = problem.tangent(policy).slope - problem.grid.units.costs.slope(policy.output)
            self.lp.set_costs(self._dispatch.output, tilt)
        self._narrow(self._sensitivity, np.flatnonzero(self._relevant))

    def _narrow(self, sensitivity: Floats, limits: Ints) -> None:
        self._relevant[limits] = True
        self._limits[:, limits] -= self._problem.margins(sensitivity, limits) * [[1.0], [-1.0]]
        upper, lower = np.minimum(self._limits[0], self._near[0]), np.maximum(self._limits[1], self._near[1])
        self.fits = not (lower > upper + self._problem.tolerance_mw).any()
        if self.fits:
            self._dispatch.restrict(np.minimum(lower, upper), upper)

    def tighten(self) -> bool:
        if self._sensitivity is None or not self.fits:
            return False
        problem, value = self._problem, self._problem.values(self._dispatch.solution())
        new = np.flatnonzero(
            ~self._relevant & (self._widest > np.minimum(problem.upper - value, value - problem.lower))
        )
        if len(new):
            self._narrow(self._sensitivity, new)
        return bool(len(new)) and self.fits

    def release(self) -> None:
        self._sensitivity = None
        self._dispatch.restrict(self._problem.lower, self._problem.upper)
