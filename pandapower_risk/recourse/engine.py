"""The recourse to each outage, with a memory of the regions and LPs that earlier trials left."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints
from ..errors import NotConvergedError
from ..grid.flow_map import LANES
from ..lp.model import Solver, TimeIsUp
from .certificates import feasibility_cut, optimality_cut, range_cut, squeeze_cut, with_drastic_charge
from .columns import Moves
from .cuts import Cut, Multipliers, Response
from .lp import RecourseLp
from .program import Solved, Task, cost_change
from .region import basis_region, idle_region
from .simple import SimpleOutages
from .states import ContingencyState, ContingencyStates, Start, Trial
from .stored import StoredRegions

# A hard limit starts at this many times the highest price, and each escalation multiplies its penalty by as much.
_STEEPER = 100
# Any more, and the penalty would drown the costs in rounding.
_ESCALATIONS = 4
# How a recourse was found, from the least effort to the most. These are columns of `res_risk`.
_EFFORTS = _HIT, _WALK, _LP = "region_hits", "region_steps", "recourse_lps"


@dataclass(frozen=True)
class Request:
    """`accuracy` is how far, in money, a cut may lie below the cost that a quadratic makes it approximate."""

    trial: Trial
    accuracy: float
    with_regions: bool = False
    until: float | None = None
    """At this time, or at the time limit, answer for the first outages alone."""


class Recourse:
    """With `use_regions`, the LP back end is called only where no walk from a stored region reaches the trial."""

    def __init__(self, states: ContingencyStates, solver: Solver, use_regions: bool) -> None:
        problem = self._problem = states.problem
        self._states, self._solver = states, solver
        self._lps: dict[int, RecourseLp] = {}
        self._hardness: dict[int, float] = {}
        self._effort, self._until = _HIT, np.inf
        self.counts: Counter[str] = Counter()
        prices = [
            problem.grid.price_scale,
            problem.penalty or 0.0,
            problem.recourse_costs.drop.max(initial=0.0),
        ]
        self._hard_penalty = _STEEPER * (
            max(prices) if problem.recourse == "priced" else problem.penalty or 1.0
        )
        walks = use_regions and problem.recourse != "none"
        self._regions = (
            StoredRegions(problem, self._hard_penalty, self._check_time, solver.deadline < np.inf)
            if walks
            else None
        )

    def _check_time(self) -> None:
        self._solver.seconds_left()
        if time.monotonic() > self._until:
            raise TimeIsUp

    def respond_to_nothing(self, request: Request) -> Response | None:
        """What the intact grid would save within its emergency limits. None where no walk finds it."""
        problem, trial, self._until = self._problem, request.trial, np.inf
        arrival = self._regions and self._regions.intact(trial, request.accuracy)
        if not arrival or arrival.beyond[: problem.grid.network.island_count].any():
            return None
        moved = np.flatnonzero(np.abs(arrival.move) > problem.least_move_mw)
        return Response(trial.fuel + arrival.cost, (), moved, arrival.move[moved])

    def respond_to(self, outages: list[int], request: Request) -> list[Response]:
        responses, self._until = [], np.inf if request.until is None else request.until
        try:
            for first in range(0, len(outages), LANES):
                self._check_time()
                block = outages[first : first + LANES]
                quick = self._respond_to_simple(block, request)
                others = self._states.in_turn([outage for outage in block if outage not in quick])
                for outage in block:
                    if outage not in quick:
                        self._check_time()
                    responses.append(quick.get(outage) or self._respond(next(others), request))
        except TimeIsUp:
            if request.until is None:
                raise
        return responses

    def _respond_to_simple(self, outages: list[int], request: Request) -> dict[int, Response]:
        if self._regions is None or request.with_regions:
            return {}
        simple = [
            outage for outage in outages if self._problem.simple[outage] and outage not in self._hardness
        ]
        block = SimpleOutages(self._states, simple, request.trial)
        return block.responses(self._regions, request.accuracy, self.counts)

    def _respond(self, state: ContingencyState, request: Request) -> Response:
        problem, trial = self._problem, request.trial
        start = state.start(trial)
        flows = state.drastic_flows(start)
        limits = state.drastic_limits(start)
        excess = limits.excess(flows)
        over = np.flatnonzero(excess > problem.tolerance_mw)
        drastic = over, limits.direction(flows, over)
        if problem.recourse == "none":
            idle = Multipliers(state.position, np.zeros(state.part_count), NO_INTS, NO_FLOATS)
            cut = Cut(0.0, np.zeros(len(trial.output)), idle)
            region = idle_region(state, trial.output, drastic) if request.with_regions else None
            response = Response(trial.fuel, (cut,), region=region)
        else:
            response = self._recourse(state, start, request, drastic)
        if not len(over) or not np.isfinite(response.cost):
            return response
        return with_drastic_charge(response, state, start, over, drastic[1] * excess[over])

    def _recourse(
        self, state: ContingencyState, start: Start, request: Request, drastic: tuple[Ints, Floats]
    ) -> Response:
        problem, trial, move_limits = self._problem, request.trial, state.move_limits(start.margins)
        forced, fuel = None, state.fuel(trial)
        if start.margins is not None and not state.plain:
            if proof := range_cut(state, move_limits, start.output):
                return Response(np.inf, (proof,))
            forced = np.zeros(len(trial.output) + len(problem.grid.fixed))
            step = forced[: len(trial.output)] = move_limits.forced_move(
                start.output, problem.margin_tolerance
            )
            fuel += cost_change(problem.recourse_costs, start.output, forced)
            start, move_limits = state.moved(start, step), move_limits.after(step)
        penalty = self._hardness.get(state.position, self._hard_penalty)
        task = Task(state, start, move_limits, state.emergency_limits(start), request.accuracy, penalty)
        solved = self._solve_or_refute(task, trial)
        self.counts[self._effort] += 1
        if isinstance(solved, Cut):
            return Response(np.inf, (solved,))
        cut = optimality_cut(task, solved, forced, fuel)
        if self._regions is not None and start.margins is None:
            prices = np.where(state.unaffected, solved.price[: len(state.alive)], np.nan)
            cut = Cut(cut.value, cut.slope, cut.multipliers, unit_prices=prices)
        move = solved.move if forced is None else solved.move + forced
        moved = np.flatnonzero(np.abs(move) > problem.least_move_mw)
        region = None
        if request.with_regions:
            region = basis_region(task, trial.output, solved, drastic)
        cost, overload = fuel + solved.cost, 0.0
        if problem.penalty is not None:
            squeeze = float(solved.rows.squeeze.sum())
            cost += problem.penalty * squeeze
            overload = float(solved.excess[state.part_count :].sum()) + squeeze
        return Response(cost, (cut,), moved, move[moved], overload, region)

    def _solve_or_refute(self, task: Task, trial: Trial) -> Solved | Cut:
        """Hard limits are penalised too, ever more steeply, until they hold or a feasibility cut is found."""
        problem, state = self._problem, task.state
        self._effort = _HIT
        hard = [problem.imbalance_penalty is None, problem.penalty is None]
        for _ in range(_ESCALATIONS):
            solved = self._solve(task, trial)
            if not solved.excess.any() and not solved.rows.squeeze.any():
                return solved
            if problem.penalty is None and solved.rows.squeeze.max(initial=0.0) > problem.tolerance_mw:
                return squeeze_cut(state, solved.rows)
            is_hard = np.repeat(hard, [state.part_count, len(solved.rows.branches)])
            if solved.excess[is_hard].max(initial=0.0) <= problem.hard_tolerance_mw:
                return solved
            if proof := feasibility_cut(task, solved, is_hard):
                return proof
            task = replace(task, hard_penalty=_STEEPER * task.hard_penalty)
            self._hardness[state.position] = task.hard_penalty
        raise NotConvergedError(
            f"After the outage of {state.network.label}, the hard limits can be neither met nor proved "
            "out of reach at working precision. Set overload_penalty."
        )

    @cached_property
    def _moves(self) -> Moves:
        return Moves(self._problem)

    def _solve(self, task: Task, trial: Trial) -> Solved:
        if self._regions is not None and (found := self._regions.solve(task, trial)):
            solved, steps = found
            self._effort = max(self._effort, _WALK if steps else _HIT, key=_EFFORTS.index)
            return solved
        outage, self._effort = task.state.position, _LP
        lp = self._lps.get(outage) or RecourseLp(self._moves, self._solver, self._problem.grid.power_scale)
        if self._regions is None:
            self._lps[outage] = lp
        return lp.solve(task)
