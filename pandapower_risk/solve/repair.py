"""A feasible policy from given shares: with them fixed, every CVaR limit is a plain limit less a margin."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..model.dispatch import Dispatch
from ..wind.problem import Policy, WindProblem


class Repair:
    RADIUS = 20
    """With curved costs the outputs may move this many times the worst excess, so that a tangent still guides them."""

    def __init__(self, problem: WindProblem, dispatch: Dispatch) -> None:
        self._problem, self._dispatch = problem, dispatch
        self._relevant = np.arange(len(problem.levels)) < len(problem.grid.units)

    def policy_near(self, policy: Policy, worst_excess: float) -> Policy | None:
        problem = self._problem
        if not problem.curved_objective:
            return self._dispatch_for(policy)
        tilt = problem.tangent(policy).slope - problem.grid.units.costs.slope(policy.output)
        return self._dispatch_for(policy, tilt, self.RADIUS * worst_excess)

    def _dispatch_for(
        self, policy: Policy, tilt: Floats | float = 0.0, radius: float = np.inf
    ) -> Policy | None:
        """The cheapest output within `radius` of the policy's, with `tilt` added to the marginal costs."""
        problem, nominal, count = self._problem, self._dispatch, len(policy.output)
        sensitivity = problem.sensitivity(policy.shares)
        widest, lower, upper = problem.widest_margins(sensitivity), problem.lower.copy(), problem.upper.copy()
        nominal.lp.set_costs(nominal.output, tilt)
        new = np.flatnonzero(self._relevant)
        while len(new):
            up, down = problem.margins(sensitivity, new)
            lower[new], upper[new] = lower[new] + down, upper[new] - up
            lower[:count] = np.maximum(lower[:count], policy.output - radius)
            upper[:count] = np.minimum(upper[:count], policy.output + radius)
            if (lower > upper + problem.tolerance_mw).any():
                return None
            nominal.restrict(np.minimum(lower, upper), upper)
            if not nominal.model.solve():
                return None
            value = problem.values(nominal.solution())
            new = np.flatnonzero(
                ~self._relevant & (widest > np.minimum(problem.upper - value, value - problem.lower))
            )
            self._relevant[new] = True
        return Policy(nominal.solution(), policy.shares)
