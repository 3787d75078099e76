"""The search over commitments.

The master's cuts hold for every commitment, so its bound is true. The first round rounds its relaxation, and later
ones branch. A commitment that the master still favours once it is cut at its own solution is then dispatched in
full, which gives a schedule and its prices.
"""

from __future__ import annotations

import time

import numpy as np

from ...errors import NotConvergedError
from ...model.horizon import Day
from ...model.statement import state_day
from ..engines import Engines
from ..loop import Search, iterate
from ..master import NoSchedule
from ..plan import DayPlan, Decisions
from ..search import DispatchSearch
from .branching import Found, Program
from .large_fleet import relax_by_unit, settled_columns
from .rounding import round_relaxation
from .step import MasterStep


def _nodal_shares(day: Day) -> int:
    """Those beyond one for each unit and step."""
    winds = [step.wind for step in day.steps if step.wind and not step.wind.participation]
    return sum(int(wind.responsive.sum()) * (len(wind.sources) - 1) for wind in winds)


class CommitmentSearch(Search):
    CUTS_SHARE = 0.05
    """The share of tol that the cuts and tangents may hide at the master's solution."""
    STALLED = 50
    """The last cuts hide much and change little. Those within this many times that share end once the cost rests."""
    BRANCHING_SHARE = 0.85
    """The share of tol to which the master is searched at first."""
    FINEST_SHARE = 0.1
    """A master that is searched to this share of tol gains nothing from a finer search."""
    GAP_ROUNDING = 1.01
    """A back end measures its gap in its own way, and may seem to miss it by this factor."""
    FIRST_TIME_SHARE = 0.7
    """Of the time left, what branching may take before it is known how long a dispatch takes."""
    MARGINS_SHARE = 0.7
    """Once relaxed margins hide this share of tol, they are modelled in full."""
    PRICES_TOL, WIND_SHARE = 1e-6, 0.1
    """A commitment is dispatched to the first for exact prices, or with wind to this share of tol."""
    MOST_SHARES = 1000
    """With more in a day, commitments are dispatched with participation for as long as that may close the gap."""

    def __init__(self, day: Day, engines: Engines) -> None:
        super().__init__(engines.mixed, day.least_cost)
        self.day, self._engines = day, engines
        self._parts = state_day(
            day, self.settings.solver, lambda part, at: MasterStep(part, at, engines.method, engines.settings)
        )
        self._steps, self._program = self._parts.steps, Program(day, self._parts, engines.threads)
        self.incumbent: DayPlan | None = None
        self.dispatched: DispatchSearch | None = None
        """The search that found the incumbent."""
        self._found = Found(-np.inf, np.inf, None)
        self._best: Decisions | None = None
        self._tried: dict[bytes, tuple[float, np.ndarray]] = {}
        self._excluded_bound, self._gap = np.inf, self.BRANCHING_SHARE * self.tol
        self._dispatch_seconds = 0.0
        self._dispatched_day = day.with_participation() if _nodal_shares(day) > self.MOST_SHARES else day

    def _settle(self, *, relaxed: bool = False) -> float:
        """Solve the master as an LP and cut, while that moves its cost. Infinite if it has no solution."""
        model, program, before = self._parts.model, self._program, -np.inf
        while model.solve():
            cost = program.objective
            if relaxed:
                self._raise_bound(cost)
            hidden = self.CUTS_SHARE * self.tol * max(abs(cost), self.least_size)
            for step in self._steps:
                step.aim_at(hidden / self.day.hours / len(self._steps))
            if sum(step.dispatch.tighten() or step.separate_tails() for step in self._steps):
                continue
            added, short = np.sum([step.learn() for step in self._steps], axis=0)
            stalled = cost - before < hidden and short * self.day.hours < self.STALLED * hidden
            if not added or short * self.day.hours <= hidden or stalled:
                return cost
            before = cost
        return np.inf

    def solve_master(self) -> None:
        self._rows = len(self._program.lp.row_lower)
        if self.rounds:
            self._found = self._program.search(self._gap, self._seconds(), self._best, self._watch)
        elif not (self._program.is_large and self._start_by_unit()):
            self._raise_bound(self._settle(relaxed=True))
            if np.isfinite(self.lower):
                self._round()
        if not np.isfinite(self.upper) and np.inf in (self.lower, self._found.bound):
            raise NoSchedule
        self._raise_bound(self._found.bound)

    def _round(self) -> None:
        for step in self._steps:
            step.anticipate()
        self._found = round_relaxation(self._program, self._parts.commitment, self.tol, self._seconds)

    def _start_by_unit(self) -> bool:
        """False where that finds no commitment."""
        day, parts = self.day, self._parts
        mixture = relax_by_unit(day, parts, self.tol, lambda bound: self._raise_bound(day.hours * bound))
        if mixture is not None:
            columns = settled_columns(day, parts, mixture)
            with self._program.holding(columns, mixture.x[columns]):
                if np.isfinite(self._settle()):
                    self._round()
        return self._found.decisions is not None

    def _raise_bound(self, bound: float) -> None:
        self.lower = max(self.lower, min(bound, self._excluded_bound))

    def _seconds(self) -> float:
        """Branching stops in time for its best commitment to be dispatched."""
        left = self.settings.solver.seconds_left()
        return (
            max(left - 2 * self._dispatch_seconds, left / 2)
            if self._dispatch_seconds
            else self.FIRST_TIME_SHARE * left
        )

    def _watch(self, bound: float, cost: float) -> bool:
        if bound < np.inf:
            self._raise_bound(bound)
        self.settings.progress.show_gap(self.gap(min(self.upper, cost), self.lower), self.tol, "branching")
        return self.gap(self.upper, self.lower) <= self.tol

    def try_plan(self) -> float:
        decisions, started = self._found.decisions, time.monotonic()
        self._modelled = np.inf
        if decisions is not None and self.gap(self.upper, self.lower) > self.tol:
            with self._program.fixing(decisions):
                self._modelled = self._settle()
            if (
                self.gap(self.upper, self._modelled) > self.CUTS_SHARE * self.tol
                and self._modelled < self.upper
            ):
                self._dispatch(decisions)
                self._dispatch_seconds = time.monotonic() - started
                self._allow_for(self.gap(self.upper, self._modelled))
        return self.gap(self.upper, self.lower)

    def _allow_for(self, hidden: float) -> None:
        """What relaxed margins hide of one commitment's cost, they will hide of the next."""
        if self.WIND_SHARE * self.tol < hidden < self.MARGINS_SHARE * self.tol:
            self._gap = min(self._gap, self.BRANCHING_SHARE * (self.tol - hidden))

    def _dispatch(self, decisions: Decisions) -> tuple[float, np.ndarray]:
        """The least that a commitment can cost, and where that rests on the stores' directions."""
        key = decisions.flat.tobytes()
        if key in self._tried:
            return self._tried[key]
        windy = any(step.wind for step in self.day.steps)
        tol = self.WIND_SHARE * self.tol if windy else min(self.WIND_SHARE * self.tol, self.PRICES_TOL)
        directed = np.zeros(self._parts.storage.charge.shape, dtype=bool)
        try:
            search = DispatchSearch(
                self._dispatched_day,
                self._engines.method,
                self.settings.aside(tol),
                decisions,
                self._engines.settings,
            )
            directed = search.master.directed
            for step, learnt in zip(search.steps, self._steps * np.isfinite(self._modelled).item()):
                step.start_from(learnt.security)
            self._close(search)
            self._tried[key] = search.lower, directed
        except NoSchedule:
            self._tried[key] = np.inf, directed
        return self._tried[key]

    def _close(self, search: DispatchSearch) -> None:
        ended = False
        try:
            iterate(search)
            ended = True
        finally:
            if search.incumbent is not None and search.upper < self.upper:
                self.incumbent = search.priced(search.incumbent) if ended else search.incumbent
                self.upper, self.dispatched, self._best = search.upper, search, search.decisions

    def prove(self) -> bool:
        return self.gap(self.upper, self.lower) <= self.tol

    def cut(self) -> bool:
        """The cuts were added as the commitment was settled. They count if they have changed its cost."""
        found = self._found
        unfinished = (
            found.decisions is None or self.gap(found.cost, found.bound) > self.GAP_ROUNDING * self._gap
        )
        if self.rounds == 1 or (unfinished and np.isfinite(self.settings.solver.deadline)):
            return True
        if found.decisions is None:
            raise NotConvergedError(
                "Branch and bound ended with no commitment, and the gap is not closed. This points to extreme data: "
                "look for costs, voll or overload_penalty that are many orders of magnitude from the rest."
            )
        grew = len(self._program.lp.row_lower) > self._rows
        return grew and self.gap(self._modelled, found.cost) > self.CUTS_SHARE * self.tol

    def sharpen(self) -> bool:
        """The master is at rest, so it has either been searched too loosely or it understates its commitment."""
        found = self._found
        assert found.decisions is not None
        hidden = self.gap(self.upper, found.cost)
        if (
            hidden < self.MARGINS_SHARE * self.tol
            and self.gap(found.cost, found.bound) > self.FINEST_SHARE * self.tol
        ):
            self._gap = min(self.BRANCHING_SHARE * (self.tol - hidden), self._gap / 2)
        elif self._dispatched_day is not self.day:
            self._dispatched_day, self._tried = self.day, {}
            self._dispatch(self._best or found.decisions)
        elif not sum(step.add_shares() for step in self._steps):
            bound, directed = self._dispatch(found.decisions)
            self._program.exclude(found.decisions, directed)
            self._excluded_bound = min(self._excluded_bound, bound)
        return True
