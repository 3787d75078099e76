"""The regions that earlier trials left, and which of them each walk starts from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import NO_INTS, Floats
from ..grid.compiled import await_compiled
from .kernel.basis import LOST
from .kernel.site import NO_FOOTING, NO_INVERSE, Footing, Site, Wiring
from .kernel.walk import NEEDS_ROWS, walk
from .offers import Offers, Pieces
from .problem import MoveLimits, Problem
from .program import Basis, Solved, Task, penalties, tangent
from .states import INTACT, ContingencyState, Trial


class Arrival(NamedTuple):
    """An optimal recourse. `cost` leaves out the penalties; `bound` is the Lagrangian at the duals, and has them."""

    steps: int
    footing: Footing
    inverse: Floats
    duals: Floats
    beyond: Floats
    move: Floats
    price: Floats
    flows: Floats
    cost: float
    bound: float


@dataclass
class _Memory:
    """One outage's last basis, and the steps that its last walks took from the intact grid's and from its own."""

    footing: Footing
    from_intact: int
    from_own: float = 0.0


class StoredRegions:
    """Most outages change the recourse of the intact grid little, so its basis is a start for them all.

    Each takes whichever start served it better: that one, or its own last basis.
    """

    FADING = 0.5
    """Trials come ever closer together, so a long walk from an outage's own basis is soon forgotten."""

    def __init__(
        self, problem: Problem, hard_penalty: float, check_time: Callable[[], None], timed: bool
    ) -> None:
        self._must_not_compile = timed
        self.problem, self.hard_penalty, self.check_time = problem, hard_penalty, check_time
        self._memory: dict[int, _Memory] = {}
        self._usual: dict[bool, tuple[Trial, Offers]] = {}
        self._intact: tuple[Trial | None, Arrival | None] = None, None
        self._intact_footing = NO_FOOTING

    @cached_property
    def _pieces(self) -> Pieces:
        return Pieces(self.problem)

    @cached_property
    def _wiring(self) -> Wiring:
        problem, grid = self.problem, self.problem.grid
        flow_map, movable = grid.network.flow_map, np.flatnonzero(problem.movable)
        scales = grid.tolerance_mw, grid.price_scale, problem.largest_flow
        return Wiring(
            flow_map.injecting(grid.resource_injection), flow_map.steps, flow_map.nodes, movable, *scales
        )

    def usual_offers(self, trial: Trial, less_margins: MoveLimits | None = None) -> Offers:
        """Those of every outage that takes out branches alone."""
        key = less_margins is None
        if key not in self._usual or self._usual[key][0] is not trial:
            self._usual[key] = (
                trial,
                Offers(self._pieces, less_margins or self.problem.move_limits, trial.output),
            )
        return self._usual[key][1]

    def solve(self, task: Task, trial: Trial) -> tuple[Solved, int] | None:
        """The optimal recourse and the steps to it. None if the way is too long, or rounding spoils it."""
        state, margins = task.state, task.start.margins
        if state.plain:
            offers = self.usual_offers(trial, None if margins is None else task.move_limits)
        else:
            offers = Offers(self._pieces, task.move_limits, task.start.output)
        found = self.arrive(
            state, trial, task.accuracy, lambda footing: self._walk_task(task, offers, footing)
        )
        if found is None:
            return None
        footing, rows = found.footing, task.rows(found.footing.branches)
        basis = Basis(footing.members, np.sign(footing.prices) * (footing.members < 0), found.inverse)
        slope = tangent(self.problem.recourse_costs, offers.slopes, found.price)
        cost = found.cost + task.charge(found.beyond)
        solved = Solved(
            rows, basis, found.move, found.beyond, cost, found.duals, found.price, found.bound, slope
        )
        return solved, found.steps

    def arrive(
        self,
        state: ContingencyState,
        trial: Trial,
        accuracy: float,
        walk_from: Callable[[Footing], Arrival | None],
    ) -> Arrival | None:
        memory = self._memory.get(state.position)
        if memory and memory.from_own <= memory.from_intact and (arrival := walk_from(memory.footing)):
            memory.footing, memory.from_own = arrival.footing, arrival.steps
            return arrival
        self.intact(trial, accuracy)
        common, islands = self._intact_footing, self.problem.grid.network.island_count
        if state.part_count > islands:
            # The new parts' balance rows come before those of the branches.
            members = common.members - (state.part_count - islands) * (common.members < -islands)
            common = common._replace(members=members, inverse=NO_INVERSE)
        if arrival := walk_from(common) or walk_from(NO_FOOTING):
            from_own = self.FADING * memory.from_own if memory else 0.0
            self._memory[state.position] = _Memory(arrival.footing, arrival.steps, from_own)
        return arrival

    def walk(self, site: Site, offers: Offers, footing: Footing) -> Arrival | None:
        factors, resumed = self.problem.factors, False
        while True:
            stored, slot = factors.holding(np.concatenate((footing.branches, site.cancelled)))
            arguments = self._wiring, stored, slot, offers.supply, site, footing
            if self._must_not_compile:
                await_compiled(walk, arguments, self.check_time)
                self._must_not_compile = False
            steps, branches, drops, members, prices, inverse, of_rows, of_resources, flows, cost, bound = (
                walk(*arguments)
            )
            footing, rows = Footing(branches, drops, members, prices, NO_INVERSE), len(members)
            if steps == LOST:
                return None
            if steps != NEEDS_ROWS:
                solution = of_rows[0, :rows], of_rows[1, :rows], of_resources[0], of_resources[1], flows
                return Arrival(steps + resumed, footing, inverse[:rows, :rows], *solution, cost, bound)
            resumed = True
            self.check_time()

    def _walk_task(self, task: Task, offers: Offers, footing: Footing) -> Arrival | None:
        """Margins are dear to find, so a branch has no limit until it is watched or broken."""
        if task.limits.margins is None:
            return self.walk(_site(task, task.start.flows, task.limits.limit), offers, footing)
        middle, reach = np.zeros(len(task.start.flows)), np.full(len(task.start.flows), np.inf)
        new, known, steps = footing.branches, NO_INTS, 0
        while True:
            middle[new], reach[new] = task.limits.band(new)
            known = np.concatenate([known, new])
            arrival = self.walk(_site(task, task.start.flows - middle, reach), offers, footing)
            if arrival is None:
                return None
            footing, steps = arrival.footing, steps + arrival.steps
            new = task.broken(task.limits.excess(arrival.flows + middle), known)
            if not len(new):
                return arrival._replace(steps=steps)

    def intact(self, trial: Trial, accuracy: float) -> Arrival | None:
        """The recourse with no outage, and no margins."""
        if self._intact[0] is not trial:
            state = ContingencyState(self.problem, INTACT)
            start = state.start(replace(trial, margins=None))
            task = Task(
                state,
                start,
                self.problem.move_limits,
                state.emergency_limits(start),
                accuracy,
                self.hard_penalty,
            )
            if arrival := self._walk_task(task, self.usual_offers(trial), self._intact_footing):
                self._intact_footing = arrival.footing._replace(inverse=arrival.inverse.copy())
            self._intact = trial, arrival
        return self._intact[1]


def _site(task: Task, flows: Floats, reach: Floats) -> Site:
    state, start, network = task.state, task.start, task.state.network
    # One layout of the arrays, so that the walk is compiled once.
    arrays = map(np.ascontiguousarray, (state.balance(), start.shortfall, flows, reach, start.distribution))
    costs = *penalties(state.problem, task.hard_penalty), float(task.accuracy)
    return Site(*arrays, network.cancelled, network.lost, network.remaining, *costs)  # type: ignore[call-arg, arg-type]
