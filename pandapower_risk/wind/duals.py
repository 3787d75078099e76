"""Multipliers of the wind problem, and the prices that follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..grid.prices import Prices
from .problem import WindProblem


@dataclass(frozen=True)
class Duals:
    problem: WindProblem
    prices: Prices
    limit: Floats
    """For each limit, the price of its upper and of its lower bound."""
    priced_error: Floats
    """For each limit, those prices times the mean errors of their tails, with the lower one negative."""
    exposure: Floats
    """The objective's slope in each share."""
    reserve: Floats
    """For each island and signal, the price of a whole share."""
    through_outages: Floats | float = 0.0
    """What each share is worth for the limits after outages."""
    direct_outages: Floats | float = 0.0
    """What each source's error costs on those limits, before any unit responds."""

    @classmethod
    def unknown(cls, problem: WindProblem) -> Duals:
        limits, sources = problem.direct.shape
        shapes = (
            (2, limits),
            (limits, sources),
            (len(problem.grid.units), sources),
            problem.signal_demand.shape,
        )
        limit, priced_error, exposure, reserve = (np.full(shape, np.nan) for shape in shapes)
        return cls(problem, Prices.unknown(problem.grid), limit, priced_error, exposure, reserve)

    @property
    def branch_limits(self) -> Floats:
        return self.limit[:, len(self.problem.grid.units) :]

    def by_signal(self, by_source: Floats) -> Floats:
        return by_source @ (self.problem.to_signal > 0)

    @cached_property
    def unit_price(self) -> Floats:
        return self.problem.grid.node_to_unit @ self.prices.nodal(self.problem.grid)

    @cached_property
    def _through_branches(self) -> Floats:
        grid = self.problem.grid
        return (
            grid.node_to_unit @ grid.network.weighted_factors(self.priced_error[len(grid.units) :])
            + self.through_outages
        )

    def paid(self, locational: bool) -> Floats:
        """What each unit earns for a whole share of each signal."""
        return self.problem.supply.T @ self.reserve + locational * self.by_signal(self._through_branches)

    @cached_property
    def response_value(self) -> Floats:
        """What each unit's response to each signal is worth, before its own limits."""
        return (self.paid(True) - self.by_signal(self.exposure)) / self.problem.signal_mw

    def charged(self, shares: Floats, locational: bool) -> Floats:
        """What each source pays for its error."""
        problem = self.problem
        price = self.reserve[problem.source_island, problem.signal_of]
        if problem.participation:
            # By Euler's theorem, a signal's price splits among its sources as their errors weigh in the tails.
            price = (
                shares * (self.exposure - self.priced_error[: len(shares)] - self._through_branches)
            ).sum(axis=0)
        return price + locational * ((self.priced_error * problem.direct).sum(axis=0) + self.direct_outages)
