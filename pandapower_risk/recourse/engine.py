"""The recourse to each outage, with a memory of the regions and LPs that earlier trials left."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints
from ..errors import NotConvergedError
from ..lp.model import Solver, TimeIsUp
from .cuts import (
    Cut,
    Multipliers,
    Response,
    add_drastic_charge,
    feasibility_cut,
    margin_excess_cut,
    optimality_cut,
    range_cut,
)
from .lp import Chords, RecourseLp
from .one_pass import respond_once
from .program import Controls, Pieces, Solved, Task, cost_change
from .region import basis_region, idle_region
from .states import INTACT, ContingencyState, ContingencyStates, Start, Trial
from .stored import StoredRegions, Walked

# A hard limit starts at this many times the highest price, and each escalation multiplies its penalty by as much.
_STEEPER = 100
# Any more, and the penalty would drown the costs in rounding.
_ESCALATIONS = 4
# How a recourse was found, from the least effort to the most. These are columns of `res_risk`.
_EFFORTS = "region_hits", "region_steps", "recourse_lps"
_BY_LP = 2


@dataclass(frozen=True)
class Request:
    """`accuracy` is how far, in money, a cut may lie below the cost that a quadratic makes it approximate."""

    trial: Trial
    accuracy: float
    with_regions: bool = False
    until: float | None = None
    """At this time, or at the time limit, answer for the first outages alone."""
    within_drastic: frozenset[int] = frozenset()
    """Outages that are known to keep their drastic limits. All do where those are hard."""
    once: bool = False
    """Whether no other trial follows, so that a response needs no cut."""


class Recourse:
    """With `use_regions`, the LP back end is called only where no walk from a stored region reaches the trial."""

    def __init__(self, states: ContingencyStates, solver: Solver, use_regions: bool) -> None:
        problem = self._problem = states.problem
        self._states, self._solver, self._use_regions = states, solver, use_regions
        self._lps: dict[int, RecourseLp] = {}
        self._hardness: dict[int, float] = {}
        self._effort, self._until = 0, np.inf
        self._trial: Trial | None = None
        self._usual: dict[bool, Controls] = {}
        self._intact: Walked | None = None
        self.counts: Counter[str] = Counter()
        highest = max(
            problem.grid.price_scale, problem.penalty or 0.0, problem.recourse_costs.drop.max(initial=0.0)
        )
        self._hard_penalty = _STEEPER * (highest if problem.recourse == "priced" else problem.penalty or 1.0)

    @cached_property
    def _pieces(self) -> Pieces:
        return Pieces.of(self._problem)

    @cached_property
    def _regions(self) -> StoredRegions:
        return StoredRegions(self._problem, self._check_time, self._solver.deadline < np.inf)

    @cached_property
    def _chords(self) -> Chords:
        return Chords(self._pieces)

    def _begin(self, request: Request) -> None:
        self._until = np.inf if request.until is None else request.until
        if request.trial is not self._trial:
            self._trial, self._usual, self._intact = request.trial, {}, None

    def _check_time(self) -> None:
        self._solver.seconds_left()
        if time.monotonic() > self._until:
            raise TimeIsUp

    def respond_to(self, outages: list[int], request: Request) -> list[Response]:
        self._begin(request)
        found = self._respond_once(outages, request) if request.once and request.until is None else {}
        try:
            for state, start in self._states.starts([at for at in outages if at not in found], request.trial):
                self._check_time()
                found[state.position] = self._respond(state, start, request)
        except TimeIsUp:
            if request.until is None:
                raise
        return [found[at] for at in outages if at in found]

    def _respond_once(self, outages: list[int], request: Request) -> dict[int, Response]:
        """To those that allow for it."""
        problem, trial, found = self._problem, request.trial, {}
        simple = np.array(outages, dtype=np.int64)[problem.simple[outages]]
        plain = trial.margins is None and problem.penalty is not None and problem.recourse != "none"
        if plain and len(simple) and self._use_regions and (intact := self._walk_intact(request)):
            for at, response, steps in respond_once(
                self._regions, self._intact_task, intact[1], trial.fuel, simple
            ):
                found[at] = response
                self.counts[_EFFORTS[steps > 0]] += 1
        return found

    def respond_to_nothing(self, request: Request) -> Response | None:
        """What the intact grid would save within its emergency limits. None where no walk finds it."""
        self._begin(request)
        found = self._walk_intact(request) if self._use_regions else None
        if not found or found[0].excess[: self._problem.grid.network.island_count].any():
            return None
        return Response(request.trial.fuel + found[0].cost, (), *self._sparse(found[0].move))

    def _walk_intact(self, request: Request) -> Walked | None:
        """The recourse with no outage, and no margins."""
        if self._intact is None:
            state = ContingencyState(self._problem, INTACT)
            start = state.start(replace(request.trial, margins=None))
            self._intact_task = self._task(state, start, self._usual_controls(state, start), request)
            self._intact = self._regions.solve(self._intact_task, lambda: None)
        return self._intact

    def _respond(self, state: ContingencyState, start: Start, request: Request) -> Response:
        problem, trial = self._problem, request.trial
        over, excess = NO_INTS, NO_FLOATS
        if problem.penalty is not None and state.position not in request.within_drastic:
            over, excess = state.drastic_limits(start).overloads(
                state.drastic_flows(start), problem.tolerance_mw
            )
        if problem.recourse == "none":
            idle = Multipliers(state.position, np.zeros(state.part_count), NO_INTS, NO_FLOATS)
            region = idle_region(state, trial.output, (over, excess)) if request.with_regions else None
            response = Response(trial.fuel, (Cut(0.0, idle),), region=region)
        else:
            response = self._recourse(state, start, request, (over, excess))
        if len(over) and response.cost < np.inf:
            add_drastic_charge(response, state, start, over, excess)
        return response

    def _recourse(
        self, state: ContingencyState, start: Start, request: Request, drastic: tuple[Ints, Floats]
    ) -> Response:
        problem, fuel, forced = self._problem, state.fuel(request.trial), NO_FLOATS
        if state.plain or (start.margins is None and state.has_usual_moves):
            controls = self._usual_controls(state, start)
        else:
            limits = state.room_to_move(start)
            if start.margins is not None:
                # The outage may widen a unit's margins, which then push it out of its range.
                if proof := range_cut(state, limits, start.output):
                    return Response(np.inf, (proof,))
                forced = limits.forced_move(start.output, problem.margin_tolerance)
                move = np.append(forced, np.zeros(len(limits.droppable)))
                fuel += cost_change(problem.recourse_costs, start.output, move)
                start, limits = state.moved(start, forced), limits.after(forced)
            controls = Controls(self._pieces, limits, start.output)
        task = self._task(state, start, controls, request)

        solved = self._solve_or_refute(task, request)
        self.counts[_EFFORTS[self._effort]] += 1
        if isinstance(solved, Cut):
            return Response(np.inf, (solved,))
        region = basis_region(task, request.trial.output, solved, drastic) if request.with_regions else None
        if len(forced):
            solved.move[: len(forced)] += forced
        # A hard limit has no price, and what is left beyond it is rounding.
        excess, cost, overload = solved.excess.tolist(), fuel + solved.cost, 0.0
        if problem.imbalance_penalty is not None:
            cost += problem.imbalance_penalty * sum(excess[: state.part_count])
        if problem.penalty is not None:
            overload += sum(excess[state.part_count :] + solved.margin_excess.tolist())
            cost += problem.penalty * overload
        return Response(
            cost, (optimality_cut(state, solved, fuel),), *self._sparse(solved.move), overload, region
        )

    def _usual_controls(self, state: ContingencyState, start: Start) -> Controls:
        """Those of every outage that leaves the units as they are. The intact grid's have no margins."""
        key = start.margins is None
        if key not in self._usual:
            self._usual[key] = Controls(self._pieces, state.room_to_move(start), start.output)
        return self._usual[key]

    def _task(self, state: ContingencyState, start: Start, controls: Controls, request: Request) -> Task:
        penalty = self._hardness.get(state.position, self._hard_penalty)
        return Task(state, start, controls, state.emergency_limits(start), request.accuracy, penalty)

    def _sparse(self, move: Floats) -> tuple[Ints, Floats]:
        (moved,) = (np.abs(move) > self._problem.least_move_mw).nonzero()
        return moved, move[moved]

    def _solve_or_refute(self, task: Task, request: Request) -> Solved | Cut:
        """Hard limits are penalised too, ever more steeply, until they hold or a feasibility cut is found."""
        problem, state, self._effort = self._problem, task.state, 0
        for _ in range(_ESCALATIONS):
            solved = self._solve(task, request)
            if problem.penalty is None and solved.margin_excess.max(initial=0.0) > problem.tolerance_mw:
                return margin_excess_cut(state, solved.branches, solved.margin_excess)
            is_hard = [problem.imbalance_penalty is None] * state.part_count
            is_hard += [problem.penalty is None] * len(solved.branches)
            if max(compress(solved.excess.tolist(), is_hard), default=0.0) <= problem.hard_tolerance_mw:
                return solved
            if proof := feasibility_cut(task, solved, np.array(is_hard)):
                return proof
            task = task._replace(hard_penalty=_STEEPER * task.hard_penalty)
            self._hardness[state.position] = task.hard_penalty
        raise NotConvergedError(
            f"After the outage of {state.network.label}, the hard limits can be neither met nor proved "
            "out of reach at working precision. Set overload_penalty."
        )

    def _solve(self, task: Task, request: Request) -> Solved:
        if self._use_regions and (found := self._regions.solve(task, lambda: self._walk_intact(request))):
            self._effort = max(self._effort, int(found[2] > 0))
            return found[0]
        outage, self._effort = task.state.position, _BY_LP
        lp = self._lps.get(outage) or RecourseLp(self._problem, self._chords, self._solver)
        if not self._use_regions:
            self._lps[outage] = lp
        return lp.solve(task)
