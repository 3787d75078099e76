"""The search over commitments.

The first round rounds the master's relaxation, and later ones branch. A commitment that the master still favours once
it is cut at its own solution is then dispatched in full, which gives a schedule and its prices.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Bools
from ...errors import NotConvergedError
from ...model.horizon import Horizon
from ..engines import Engines
from ..loop import Search, iterate
from ..master import NoPlan
from ..plan import Decisions, HorizonPlan
from ..search import DispatchSearch
from .master import NOTHING, CommitmentMaster

# A commitment is dispatched to the first for exact prices, or with wind to this share of tol.
_PRICES_TOL, _WIND_SHARE = 1e-6, 0.1


def dispatch_tol(horizon: Horizon, tol: float) -> float:
    """For one commitment, within a search to `tol`."""
    windy = any(step.wind or step.problem.samples for step in horizon.steps)
    return min(_WIND_SHARE * tol, np.inf if windy else _PRICES_TOL)


def _nodal_shares(horizon: Horizon) -> int:
    """Those beyond one for each unit and step."""
    winds = [step.wind for step in horizon.steps if step.wind and not step.wind.participation]
    return sum(int(wind.responsive.sum()) * (len(wind.sources) - 1) for wind in winds)


@dataclass(frozen=True)
class _Dispatched:
    """The least that a commitment can cost, and where that rests on the stores' directions."""

    bound: float
    directed: Bools | bool = False


class CommitmentSearch(Search):
    BRANCHING_SHARE, FINEST_SHARE = 0.85, 0.1
    """The shares of tol to which the master is searched: at first, and at the very finest."""
    MARGINS_SHARE = 0.7
    """Once relaxed margins hide this share of tol, they are modelled in full."""
    FIRST_TIME_SHARE = 0.7
    """Of the time left, what branching may take before it is known how long a dispatch takes."""
    MOST_SHARES = 1000
    """With more in a horizon, commitments are dispatched with participation for as long as that may close the gap."""

    def __init__(self, horizon: Horizon, engines: Engines) -> None:
        super().__init__(engines.mixed, horizon.least_cost)
        self.horizon, self._engines = horizon, engines
        self._master = CommitmentMaster(horizon, engines, self._raise_bound)
        self.incumbent: HorizonPlan | None = None
        self.dispatched: DispatchSearch | None = None
        """The search that found the incumbent."""
        self._found, self._modelled, self._rows = NOTHING, np.inf, 0
        """This round's commitment, its cost once the master is cut there, and the master's rows before."""
        self._tried: dict[bytes, _Dispatched] = {}
        self._excluded_bound = np.inf
        """The least that any commitment can cost which the master may no longer choose."""
        self._branching_gap, self._dispatch_seconds = self.BRANCHING_SHARE * self.tol, 0.0
        self._dispatched_horizon = (
            horizon.with_participation() if _nodal_shares(horizon) > self.MOST_SHARES else horizon
        )

    def solve_master(self) -> None:
        branching, best = self._master.branching, self.dispatched.decisions if self.dispatched else None
        self._rows = len(branching.lp.row_lower)
        if self.rounds:
            self._found = branching.search(self._branching_gap, self._seconds(), best, self._watch)
        else:
            if (
                self.settings.keep
                and np.isfinite(self.settings.solver.deadline)
                and self.horizon.steps[0].problem.samples
            ):
                self._plan_for_the_forecast()
            self._found = self._master.first_commitment(self._seconds)
        if self._found.bound == np.inf and self.incumbent is None:
            raise NoPlan
        self._raise_bound(self._found.bound)

    def _plan_for_the_forecast(self) -> None:
        """A commitment that holds at the forecast has a recourse to the samples, and is found soon."""
        steps = (replace(step, problem=replace(step.problem, samples=None)) for step in self.horizon.steps)
        calm = CommitmentMaster(replace(self.horizon, steps=tuple(steps)), self._engines, lambda _: None)
        decisions = calm.first_commitment(self._seconds).decisions
        if decisions is not None and calm.cost_of(decisions) < np.inf:
            self._dispatch(decisions, calm)
            self.settings.progress.record(self.lower, self.upper, np.inf, self.tol)

    def _raise_bound(self, bound: float) -> None:
        self.lower = max(self.lower, min(bound, self._excluded_bound))

    def _seconds(self) -> float:
        """Branching stops in time for its best commitment to be dispatched."""
        left = self.settings.solver.seconds_left()
        if self._dispatch_seconds:
            return max(left - 2 * self._dispatch_seconds, left / 2)
        return self.FIRST_TIME_SHARE * left

    def _watch(self, bound: float, cost: float) -> bool:
        if bound < np.inf:
            self._raise_bound(bound)
        self.settings.progress.show_gap(self.gap(min(self.upper, cost), self.lower), self.tol, "branching")
        return self.prove()

    def try_plan(self) -> float:
        decisions, started, self._modelled = self._found.decisions, time.monotonic(), np.inf
        if decisions is not None and not self.prove():
            self._modelled = self._master.cost_of(decisions)
            if self._modelled < np.inf and self._exceeds(self.upper, self._modelled):
                self._dispatch(decisions)
                self._dispatch_seconds = time.monotonic() - started
                # What relaxed margins hide of one commitment's cost, they will hide of the next.
                hidden = self.gap(self.upper, self._modelled)
                if _WIND_SHARE * self.tol < hidden < self.MARGINS_SHARE * self.tol:
                    self._branching_gap = min(self._branching_gap, self.BRANCHING_SHARE * (self.tol - hidden))
        return self.gap(self.upper, self.lower)

    def _exceeds(self, cost: float, other: float) -> bool:
        """By more than the master's cuts may hide."""
        return self.gap(cost, other) > CommitmentMaster.CUTS_SHARE * self.tol

    def _dispatch(self, decisions: Decisions, taught_by: CommitmentMaster | None = None) -> _Dispatched:
        """It starts from what a master has learnt: by default its own, if that has a solution for them."""
        key, engines, search = decisions.flat.tobytes(), self._engines, None
        if key not in self._tried:
            settings = self.settings.aside(dispatch_tol(self.horizon, self.tol))
            try:
                search = DispatchSearch(
                    self._dispatched_horizon, engines.method, settings, decisions, engines.settings
                )
                self._close(search, taught_by or (self._master if self._modelled < np.inf else None))
                self._tried[key] = _Dispatched(search.lower, search.master.directed)
            except NoPlan:
                self._tried[key] = _Dispatched(np.inf, search.master.directed if search else False)
        return self._tried[key]

    def _close(self, search: DispatchSearch, taught_by: CommitmentMaster | None) -> None:
        """Its best plan counts even if a limit stops it, though without prices."""
        if taught_by is not None:
            for step, learnt in zip(search.steps, taught_by.steps):
                step.start_from(learnt.security)
        try:
            iterate(search)
            assert search.incumbent is not None
            search.incumbent = search.priced(search.incumbent)
        finally:
            if search.upper < self.upper:
                self.incumbent, self.upper, self.dispatched = search.incumbent, search.upper, search

    def prove(self) -> bool:
        return self.gap(self.upper, self.lower) <= self.tol

    def cut(self) -> bool:
        """The cuts were added as the commitment was settled. They count if they have changed its cost."""
        found = self._found
        # A back end measures its gap in its own way, and may seem to miss it slightly.
        unfinished = self.gap(found.cost, found.bound) > 1.01 * self._branching_gap
        if self.rounds == 1 or (unfinished and np.isfinite(self.settings.solver.deadline)):
            return True
        if found.decisions is None:
            raise NotConvergedError(
                "Branch and bound ended with no commitment, and the gap is not closed. This points to extreme data: "
                "look for costs, voll or overload_penalty that are many orders of magnitude from the rest."
            )
        return len(self._master.branching.lp.row_lower) > self._rows and self._exceeds(
            self._modelled, found.cost
        )

    def sharpen(self) -> bool:
        """The master is at rest, so it has either been searched too loosely or it understates its commitment.

        The remedies, from the cheapest: search it more finely, dispatch with the policy that was asked for, model the
        margins in full, and at last forbid this commitment.
        """
        found = self._found
        assert found.decisions is not None
        hidden, open_gap = self.gap(self.upper, found.cost), self.gap(found.cost, found.bound)
        if hidden < self.MARGINS_SHARE * self.tol and open_gap > self.FINEST_SHARE * self.tol:
            self._branching_gap = min(self.BRANCHING_SHARE * (self.tol - hidden), self._branching_gap / 2)
        elif self._dispatched_horizon is not self.horizon:
            self._dispatched_horizon, self._tried = self.horizon, {}
            self._dispatch(self.dispatched.decisions if self.dispatched else found.decisions)
        elif not sum(step.add_shares() for step in self._master.steps):
            dispatched = self._dispatch(found.decisions)
            self._master.branching.exclude(found.decisions, dispatched.directed)
            self._excluded_bound = min(self._excluded_bound, dispatched.bound)
        return True
