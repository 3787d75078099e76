"""The critical regions that earlier trials left, as warm starts for the compiled walk."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..arrays import NO_INTS, Floats, Ints
from ..grid.compiled import await_compiled
from .kernel.simplex import FAILED
from .kernel.walk import COLD, NEEDS_FACTORS, Offers, Shared, State, WarmStart, walk
from .problem import Problem
from .program import Solved, Task

Walked = tuple[Solved, WarmStart, int]
"""An optimal recourse, where the next walk can start, and the steps that this one took."""


class StoredRegions:
    """Each outage starts from its own last basis. Most change the intact grid's little, so that serves at first."""

    def __init__(self, problem: Problem, check_time: Callable[[], None], timed: bool) -> None:
        self._problem, self._check_time = problem, check_time
        self._must_not_compile = timed
        self._factors = problem.factors.holding(NO_INTS)
        self._last: dict[int, WarmStart] = {}

    @cached_property
    def _shared(self) -> Shared:
        problem, grid = self._problem, self._problem.grid
        flow_map, movable = grid.network.flow_map, np.flatnonzero(problem.movable)
        scales = grid.tolerance_mw, grid.price_scale, problem.largest_flow
        return Shared(
            flow_map.injecting(grid.resource_injection), flow_map.steps, flow_map.nodes, movable, *scales
        )

    def solve(self, task: Task, intact: Callable[[], Walked | None]) -> Walked | None:
        """None if the way is too long, or rounding spoils it."""
        state, islands = task.state, self._problem.grid.network.island_count
        found = self._walk_from(self._last[state.position], task) if state.position in self._last else None
        if not found and (common := intact()):
            # The balance rows of any new parts come before those of the branches.
            start, more = common[1], state.part_count - islands
            if more:
                start = start._replace(members=start.members - more * (start.members < -islands))
            found = self._walk_from(start, task)
        if found := found or self._walk_from(COLD, task):
            self._last[state.position] = found[1]
        return found

    def _walk_from(self, start: WarmStart, task: Task) -> Walked | None:
        """Margins are dear to find, so a bound stands in for those of the branches that have room and no price."""
        flows, limits = task.start.flows, task.limits
        if limits.margins is None:
            return self.walk(task, flows, limits.limit, start)
        middle, reach, steps = np.zeros(len(flows)), limits.limit - limits.margins.widest, 0
        exact = np.abs(flows) > reach
        exact[start.branches] = True
        (new,) = exact.nonzero()
        while True:
            middle[new], reach[new] = limits.band(new)
            if not (found := self.walk(task, flows - middle, reach, start)):
                return None
            solved, start, steps = found[0], found[1], steps + found[2]
            rough = ~exact[solved.branches]
            if not solved.duals[task.state.part_count :][rough].any():
                return solved._replace(margin_excess=np.maximum(-reach[solved.branches], 0.0)), start, steps
            new = solved.branches[rough]
            exact[new] = True

    def walk(self, task: Task, flows: Floats, limit: Floats, start: WarmStart) -> Walked | None:
        network = task.state.network
        # One layout of the arrays, so that the walk is compiled once.
        arrays = task.state.balance(), task.start.shortfall, flows, limit, task.start.distribution
        lost, costs = (
            (network.cancelled, network.lost, network.remaining),
            (*task.penalties, float(task.accuracy)),
        )
        state = State._make((*map(np.ascontiguousarray, arrays), *lost, *costs))
        return self.walk_state(task.controls.offers, state, start)

    def hold(self, branches: Ints) -> None:
        """Have these branches' shift factors at hand for the walks that follow."""
        self._check_time()
        self._factors = self._problem.factors.holding(branches)

    def walk_state(self, offers: Offers, state: State, start: WarmStart) -> Walked | None:
        resumed = False
        while True:
            arguments = self._shared, *self._factors, offers, state, start
            if self._must_not_compile:
                await_compiled(walk, arguments, self._check_time)
                self._must_not_compile = False
            found = walk(*arguments)
            steps, start = found[0], WarmStart(*found[1:5])
            if steps == FAILED:
                return None
            if steps != NEEDS_FACTORS:
                return Solved(start.branches, start.members, *found[5:]), start, steps + resumed
            self.hold(np.append(start.branches, state.cancelled))
            resumed = True
