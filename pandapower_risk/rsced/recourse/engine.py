"""The recourse to each outage, with a memory of the regions and LPs that earlier trials left."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS, Floats, Ints, clip, largest, sum_by
from ...errors import NotConvergedError
from ...lp.model import Solver
from ..problem import MoveLimits
from .certificates import drastic_cut, feasibility_cut, lagrangian, optimality_cut, range_cut, squeeze_cut
from .cuts import Cut, Multipliers, Response
from .limits import FlowLimits
from .lp import RecourseLp
from .program import CURVE_POINTS, Columns, Moves, Program, Rows, Solved, Vertex, cost_change
from .region import basis_region, idle_region
from .states import ContingencyState, ContingencyStates, Start, Trial
from .walk import walk

_BRANCHES_AT_ONCE = 6
# A branch this far within its limit is no longer watched.
_IDLE_SHARE = 0.03
_ESCALATIONS = 4
_REFINEMENTS = 40
_SPREAD = np.array([-5.0, -1.0, 0.0, 1.0, 5.0])


@dataclass(frozen=True)
class Request:
    """`accuracy` is how far, in money, a cut may lie below the cost that a quadratic makes it approximate."""

    trial: Trial
    accuracy: float
    with_regions: bool = False


@dataclass
class _Memory:
    """What is kept of one outage. The basis, with the branches that it refers to, is its stored region."""

    branches: Ints
    basis: Ints | None = None
    lp: RecourseLp | None = None
    points: Floats | None = None
    hardness: float = 1.0


class Recourse:
    """With `use_regions`, the LP back end is called only where no stored region is near the trial."""

    def __init__(self, states: ContingencyStates, solver: Solver, use_regions: bool) -> None:
        problem = self._problem = states.problem
        self._states, self._solver, self.use_regions = states, solver, use_regions
        self._moves = Moves(problem, problem.may_strand)
        self._memory: dict[int, _Memory] = {}
        self._seed: _Memory | None = None
        self._usual: tuple[Trial, Columns] | None = None
        self._effort = 0
        self.counts: Counter[str] = Counter()
        prices = [
            problem.grid.price_scale,
            problem.penalty or 0.0,
            problem.recourse_costs.drop.max(initial=0.0),
        ]
        self._hard_penalty = 100 * (max(prices) if problem.recourse == "priced" else problem.penalty or 1.0)

    def respond_to(self, outages: list[int], request: Request) -> list[Response]:
        network, responses = self._problem.grid.network, []
        for first in range(0, len(outages), 64):
            self._solver.seconds_left()
            block = [self._states[outage] for outage in outages[first : first + 64]]
            lost = np.concatenate([state.network.cancelled for state in block])
            if any(state.position not in self._memory for state in block):
                # One solve for many rows is far cheaper than one for each.
                network.transfers(lost)
                self._problem.grid.factors(lost)
            responses += [self._respond(state, request) for state in block]
        return responses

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
        assert problem.penalty is not None, "hard drastic limits are met before any recourse is asked for"
        charge = drastic_cut(
            state, start, over, problem.penalty * drastic[1], problem.penalty * excess[over].sum()
        )
        cut = response.cuts[0]
        cut = Cut(
            cut.value + charge.value,
            cut.slope + charge.slope,
            cut.multipliers.plus_drastic(charge.multipliers),
        )
        overload = response.overload_mw + excess[over].sum()
        return replace(response, cost=response.cost + charge.value, cuts=(cut,), overload_mw=overload)

    def _recourse(
        self, state: ContingencyState, start: Start, request: Request, drastic: tuple[Ints, Floats]
    ) -> Response:
        problem, trial, move_limits = self._problem, request.trial, state.move_limits(start.margins)
        forced, fuel = np.zeros(len(trial.output) + len(problem.grid.fixed)), state.fuel(trial)
        if start.margins is not None and not state.plain:
            if proof := range_cut(state, move_limits, start.output):
                return Response(np.inf, (proof,))
            step = forced[: len(trial.output)] = move_limits.forced_move(
                start.output, problem.margin_tolerance
            )
            fuel += cost_change(problem.recourse_costs, start.output, forced)
            start, move_limits = state.moved(start, step), move_limits.after(step)
        solved = self._solve_or_refute(state, move_limits, start, request)
        self.counts[("region_hits", "region_steps", "recourse_lps")[self._effort]] += 1
        if isinstance(solved, Cut):
            return Response(np.inf, (solved,))
        cut = optimality_cut(state, move_limits, start, solved, forced, fuel)
        move = solved.move + forced
        moved = np.flatnonzero(np.abs(move) > 1e-3 * problem.grid.tolerance_mw)
        region = None
        if request.with_regions:
            region = basis_region(state, trial.output, solved, self._moves.owner, drastic)
        cost, overload = fuel + solved.cost, 0.0
        if problem.penalty is not None:
            squeeze = float(solved.rows.squeeze.sum())
            cost += problem.penalty * squeeze
            overload = float(solved.excess[state.part_count :].sum()) + squeeze
        return Response(cost, (cut,), moved, move[moved], overload, region)

    def _solve_or_refute(
        self, state: ContingencyState, move_limits: MoveLimits, start: Start, request: Request
    ) -> Solved | Cut:
        """Hard limits are penalised too, ever more steeply, until they hold or a feasibility cut is found."""
        problem, memory = self._problem, self._recall(state)
        self._effort = 0
        hard = [problem.imbalance_penalty is None, problem.penalty is None]
        for _ in range(_ESCALATIONS):
            solved = self._solve(state, move_limits, start, memory, request)
            if problem.penalty is None and solved.rows.squeeze.max(initial=0.0) > problem.tolerance_mw:
                return squeeze_cut(state, solved.rows)
            is_hard = np.repeat(hard, [state.part_count, len(solved.rows.branches)])
            if solved.excess[is_hard].max(initial=0.0) <= 20 * problem.grid.tolerance_mw:
                return solved
            if proof := feasibility_cut(state, move_limits, start, solved, is_hard):
                return proof
            memory.hardness *= 100
        raise NotConvergedError(
            f"After the outage of {state.network.label}, the hard limits can be neither met nor proved "
            "out of reach at working precision. Set overload_penalty."
        )

    def _recall(self, state: ContingencyState) -> _Memory:
        """An outage met for the first time starts from the region of the one before."""
        memory, seed = self._memory.get(state.position), self._seed
        if memory is None:
            memory = self._memory[state.position] = _Memory(NO_INTS)
            whole = state.network.split is None
            if self.use_regions and seed is not None:
                if whole and not np.isin(seed.branches, state.network.lost).any():
                    memory.branches, memory.basis, memory.points = seed.branches, seed.basis, seed.points
                else:
                    memory.basis = len(self._moves.owner) + 3 * np.arange(state.part_count)
            if whole:
                self._seed = memory
        return memory

    def _straight_columns(
        self, state: ContingencyState, move_limits: MoveLimits, start: Start, trial: Trial
    ) -> Columns:
        if not state.plain:
            return self._moves.straight(move_limits, start.output)
        if self._usual is None or self._usual[0] is not trial:
            self._usual = trial, self._moves.straight(move_limits, start.output)
        return self._usual[1]

    def _solve(
        self,
        state: ContingencyState,
        move_limits: MoveLimits,
        start: Start,
        memory: _Memory,
        request: Request,
    ) -> Solved:
        """Watch more branches, and refine the quadratics, until the recourse holds for the whole grid."""
        problem, moves, rates = self._problem, self._moves, self._problem.recourse_costs
        limits = state.emergency_limits(start)
        columns = straight = self._straight_columns(state, move_limits, start, request.trial)
        rows, refinements = self._rows(state, start, limits, memory), 0
        while True:
            if len(moves.curved):
                if memory.points is None:
                    lowest, highest = (end[moves.curved] for end in move_limits.window(start.output))
                    memory.points = np.linspace(lowest, highest, CURVE_POINTS + 2)[1:-1].T
                columns = moves.with_curves(straight, move_limits, start.output, memory.points)
            program = moves.program(columns, rows, problem.largest_flow)
            vertex = self._vertex(program, memory)
            move = sum_by(moves.owner, vertex.x[: program.moves], rows.factors.shape[1])
            excess = limits.excess(state.flows_after(start, move))
            idle = excess < -_IDLE_SHARE * limits.limit
            excess[memory.branches] = 0.0
            if excess.max(initial=0.0) > problem.grid.tolerance_mw:
                new = largest(
                    excess, _BRANCHES_AT_ONCE + len(memory.branches) // 2, problem.grid.tolerance_mw
                )
                memory.basis = np.append(vertex.basis, program.matrix.shape[1] + 3 * np.arange(len(new)))
                memory.branches = np.append(memory.branches, new)
                rows = self._rows(state, start, limits, memory)
                continue
            beyond = vertex.x[program.moves :].reshape(-1, 3)
            beyond = np.maximum(beyond[:, 1] - beyond[:, 2], 0.0)
            soft = rows.penalty < self._hard_penalty
            cost = cost_change(rates, start.output, move) + (rows.penalty * soft) @ beyond
            duals = clip(program.columns.cost[vertex.basis] @ vertex.inverse, -rows.penalty, rows.penalty)
            duals[np.abs(duals) < 1e-11 * problem.grid.price_scale] = 0.0
            price, reply, bound, slope = lagrangian(rates, move_limits, start, rows, duals)
            slack = cost + (rows.penalty * ~soft) @ beyond - bound
            if len(moves.curved) and slack > request.accuracy and refinements < _REFINEMENTS:
                refinements += 1
                memory.points = self._finer_points(start.output, move, reply)
                continue
            if memory.lp is None:
                self._forget_idle(memory, state.part_count, program.moves, idle)
            return Solved(rows, program, vertex, move, beyond, float(cost), duals, price, reply, bound, slope)

    def _rows(self, state: ContingencyState, start: Start, limits: FlowLimits, memory: _Memory) -> Rows:
        problem, branches, parts = self._problem, memory.branches, state.part_count
        penalty = np.empty(parts + len(branches))
        penalty[:parts] = problem.imbalance_penalty or 10 * self._hard_penalty * memory.hardness
        penalty[parts:] = problem.penalty or self._hard_penalty * memory.hardness
        middle, reach = limits.band(branches)
        return Rows(
            np.concatenate([state.balance(), state.network.factors(branches, start.distribution)]),
            np.concatenate([start.shortfall, middle - start.flows[branches]]),
            np.concatenate([np.zeros(parts), np.maximum(reach, 0.0)]),
            penalty,
            branches,
            np.maximum(-reach, 0.0),
        )

    def _vertex(self, program: Program, memory: _Memory) -> Vertex:
        grid, vertex = self._problem.grid, None
        if self.use_regions and memory.basis is not None:
            tolerance, most = grid.tolerance_mw / 100, 20 + 4 * len(memory.basis)
            vertex, steps = walk(program, memory.basis, tolerance, most)
            self._effort = max(self._effort, min(steps, 1))
        if vertex is None:
            if memory.lp is None or not memory.lp.fits(program):
                memory.lp = RecourseLp(self._solver, grid.power_scale)
            vertex, self._effort = memory.lp.solve(program), 2
            if self.use_regions:
                memory.lp = None
        memory.basis = vertex.basis
        return vertex

    @staticmethod
    def _forget_idle(memory: _Memory, parts: int, moves: int, idle: np.ndarray) -> None:
        """Stop watching branches that are well within their limits."""
        assert memory.basis is not None
        kept = np.append(np.ones(parts, dtype=bool), ~idle[memory.branches])
        if not kept.all():
            own = memory.basis[memory.basis >= moves] - moves
            own = own[kept[own // 3]]
            own = 3 * (np.cumsum(kept) - 1)[own // 3] + own % 3
            memory.basis = np.append(memory.basis[memory.basis < moves], moves + own)
            memory.branches = memory.branches[kept[parts:]]

    def _finer_points(self, output: Floats, move: Floats, reply: Floats) -> Floats:
        """Chord ends around the outputs that the prices call for, as wide as those prices are uncertain."""
        units = self._moves.curved
        curvature = self._problem.recourse_costs.fuel.quadratic[units]
        error = np.abs(reply - move)[units] * curvature
        width = np.sqrt((error**2).sum() / max(np.count_nonzero(error), 1)) / curvature / 2
        return output[units, None] + np.column_stack(
            [move[units], reply[units, None] + width[:, None] * _SPREAD]
        )
