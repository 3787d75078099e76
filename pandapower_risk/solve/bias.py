"""Traces of cost that steer a master to a small policy among equals. They are taken off for every proof."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..wind.problem import Policy, WindProblem

# Well below any gap that is asked for, and still above the LP's tolerance.
_SHARE_OF_TOL, _LARGEST_TOL = 1 / 20, 1e-6


@dataclass(frozen=True)
class Bias:
    on_fuel: float = 0.0
    on_size: float = 0.0

    @classmethod
    def within(cls, tol: float, problem: WindProblem, objective: float) -> Bias:
        trace = _SHARE_OF_TOL * min(tol, _LARGEST_TOL)
        return cls(trace * bool(problem.alpha), trace * objective / problem.signal_mw.sum())

    def weaker(self) -> Bias:
        return Bias(self.on_fuel / 10, self.on_size / 10)

    def spent(self, problem: WindProblem) -> bool:
        """Whether it is far too weak for any LP to notice."""
        return self.on_size < 1e-19 * problem.grid.price_scale

    def noise(self, problem: WindProblem) -> float:
        """By how much it can distort a price."""
        return 30 * self.on_size + 2 * self.on_fuel * problem.grid.price_scale

    def cost(self, problem: WindProblem, policy: Policy) -> float:
        size = np.abs(problem.responses(policy.shares)).sum()
        return float(self.on_fuel * problem.grid.units.costs.total(policy.output) + self.on_size * size)
