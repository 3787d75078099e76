"""The master over commitments. Its cuts hold for every commitment, so its bound is true."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...model.horizon import Horizon
from ...model.statement import state_horizon
from ..engines import Engines
from ..plan import Decisions
from .branching import Branching, Found
from .large_fleet import relax_by_unit, settled_columns
from .step import MasterStep

# In typical powers. Solutions that differ by less do so through rounding.
_SAME = 1e-9
NOTHING = Found(-np.inf, np.inf, None)


class CommitmentMaster:
    CUTS_SHARE = 0.05
    """The share of tol that the cuts and tangents may hide at the master's solution."""
    STALLED = 50
    """The last cuts hide much and change little. Those within this many times that share end once the cost rests."""
    ROUNDING_SHARE, ENOUGH_SHARE = 0.3, 0.9
    """A relaxation is rounded to the first share of tol, or until it is within the second of its bound."""
    ROUNDING_NODES = 10
    """The solver's heuristics find a commitment early. Further nodes would prove it best only among those left."""

    def __init__(self, horizon: Horizon, engines: Engines, on_bound: Callable[[float], None]) -> None:
        """`on_bound` is told each bound on the optimum as it is proved."""
        self._horizon, self._tol, self._on_bound = horizon, engines.settings.tol, on_bound
        self.parts = state_horizon(
            horizon,
            engines.mixed.solver,
            lambda part, at: MasterStep(part, at, engines.method, engines.settings),
        )
        self.steps, self.branching = self.parts.steps, Branching(horizon, self.parts, engines.threads)

    def settle(self, *, proves: bool = False) -> float:
        """Solve as an LP and cut, while that moves the cost. Infinite if there is no solution.

        It `proves` a bound where no decision is held.
        """
        horizon, lp, before, last = self._horizon, self.branching.lp, -np.inf, None
        while self.parts.model.solve():
            cost = self.branching.objective
            if proves:
                self._on_bound(cost)
            allowed = self.CUTS_SHARE * self._tol * max(abs(cost), horizon.least_cost)
            for step in self.steps:
                step.aim_at(allowed / horizon.hours / len(self.steps))
            if sum(step.dispatch.tighten() or step.separate_tails() for step in self.steps):
                continue
            # Cuts that the solver takes to be met would be added for ever.
            if last is not None and np.abs(lp.x[: len(last)] - last).max() <= _SAME * lp.unit:
                return cost
            hidden = horizon.hours * sum(step.learn() for step in self.steps)
            if hidden <= allowed or (cost - before < allowed and hidden < self.STALLED * allowed):
                return cost
            before, last = cost, lp.x
        return np.inf

    def cost_of(self, decisions: Decisions) -> float:
        """As the master sees it, once it is cut there."""
        with self.branching.fixing(decisions):
            return self.settle()

    def first_commitment(self, seconds: Callable[[], float]) -> Found:
        """From the relaxation, in which a unit may be partly on."""
        if self.branching.is_large and (found := self._round_by_unit(seconds)).decisions:
            return found
        if self.settle(proves=True) == np.inf:
            return Found(np.inf, np.inf, None)
        return self._round(seconds)

    def _round_by_unit(self, seconds: Callable[[], float]) -> Found:
        horizon, parts = self._horizon, self.parts
        mixture = relax_by_unit(
            horizon, parts, self._tol, lambda bound: self._on_bound(horizon.hours * bound)
        )
        if mixture is None:
            return NOTHING
        columns = settled_columns(horizon, parts, mixture)
        with self.branching.holding(columns, mixture.x[columns]):
            return self._round(seconds) if self.settle() < np.inf else NOTHING

    def _round(self, seconds: Callable[[], float]) -> Found:
        """Keep what the last solution has decided, and search the little that is left. That proves no bound."""
        branching, tol, x = self.branching, self._tol, self.branching.lp.x
        on, decisions, bound = self.parts.commitment.solution(x), branching.decisions(x), branching.objective
        for step in self.steps:
            step.anticipate()

        def good_enough(_: float, cost: float) -> bool:
            return bool(cost - bound <= self.ENOUGH_SHARE * tol * abs(cost) < np.inf)

        # If no schedule keeps every unit that is decided throughout, the ones that are off may have to run.
        for kept in (np.broadcast_to((on == on.round()).all(axis=0), on.shape), on == 1):
            with branching.fixing(decisions, kept, False):
                found = branching.search(
                    self.ROUNDING_SHARE * tol, seconds(), None, good_enough, self.ROUNDING_NODES
                )
            if found.decisions is not None:
                return Found(-np.inf, found.cost, found.decisions)
        return NOTHING
