"""The recourse to each outage, with a memory of the regions and LPs that earlier probes left."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints, clip, largest, sum_by
from ..errors import NotConvergedError
from ..lp.model import Solver
from .aftermath import Aftermath, Aftermaths, Probe, Start
from .cuts import Cut, Multipliers, Response
from .problem import Room, Tariff
from .program import CURVE_POINTS, Columns, Moves, Program, Rows, Solved, Vertex, best_reply, cost_change
from .recourse_lp import RecourseLp
from .region import basis_region, idle_region
from .walk import walk

_BRANCHES_AT_ONCE = 6
_ESCALATIONS = 4
_REFINEMENTS = 40
_SPREAD = np.array([-5.0, -1.0, 0.0, 1.0, 5.0])


@dataclass(frozen=True)
class Request:
    """`accuracy` is how far, in money, a cut may lie below the cost that a quadratic makes it approximate."""

    probe: Probe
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
    """With `use_regions`, the LP back end is called only where no stored region is near the probe."""

    def __init__(self, aftermaths: Aftermaths, solver: Solver, use_regions: bool) -> None:
        problem = self._problem = aftermaths.problem
        self._aftermaths, self._solver, self.use_regions = aftermaths, solver, use_regions
        self._moves = Moves(problem, problem.may_strand)
        self._memory: dict[int, _Memory] = {}
        self._seed: _Memory | None = None
        self._usual: tuple[Probe, Columns] | None = None
        self._effort = 0
        self.counts: Counter[str] = Counter()
        prices = [problem.grid.price_scale, problem.penalty or 0.0, problem.tariff.drop.max(initial=0.0)]
        self._hard_penalty = 100 * (max(prices) if problem.recourse == "priced" else problem.penalty or 1.0)

    def respond_to(self, outages: list[int], request: Request) -> list[Response]:
        network, responses = self._problem.grid.network, []
        for first in range(0, len(outages), 64):
            self._solver.seconds_left()
            block = [self._aftermaths[outage] for outage in outages[first : first + 64]]
            lost = np.concatenate([aftermath.network.cancelled for aftermath in block])
            if any(aftermath.position not in self._memory for aftermath in block):
                # One solve for many rows is far cheaper than one for each.
                network.transfers(lost)
                self._problem.grid.factors(lost)
            responses += [self._respond(aftermath, request) for aftermath in block]
        return responses

    def _respond(self, aftermath: Aftermath, request: Request) -> Response:
        problem, probe = self._problem, request.probe
        start = aftermath.start(probe)
        flows = aftermath.drastic_flows(start)
        excess = np.abs(flows) - aftermath.network.limits(problem.drastic_limit)
        over = np.flatnonzero(excess > problem.tolerance_mw)
        drastic = over, np.sign(flows[over])
        if problem.recourse == "none":
            idle = Multipliers(aftermath.position, np.zeros(aftermath.part_count), NO_INTS, NO_FLOATS)
            cut = Cut(0.0, np.zeros(len(probe.output)), idle)
            region = idle_region(aftermath, probe.output, drastic) if request.with_regions else None
            response = Response(probe.fuel, (cut,), region=region)
        else:
            response = self._recourse(aftermath, start, request, drastic)
        if not len(over) or not np.isfinite(response.cost):
            return response
        assert problem.penalty is not None, "hard drastic limits are met before any recourse is asked for"
        charge = drastic_cut(
            aftermath, start, over, problem.penalty * drastic[1], problem.penalty * excess[over].sum()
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
        self, aftermath: Aftermath, start: Start, request: Request, drastic: tuple[Ints, Floats]
    ) -> Response:
        problem, probe, room = self._problem, request.probe, aftermath.room()
        memory = self._recall(aftermath)
        self._effort = 0
        hard = [problem.imbalance_penalty is None, problem.penalty is None]
        for _ in range(_ESCALATIONS):
            solved = self._solve(aftermath, room, start, memory, request)
            is_hard = np.repeat(hard, [aftermath.part_count, len(solved.rows.branches)])
            broken = solved.excess[is_hard].max(initial=0.0) > 20 * problem.grid.tolerance_mw
            proof = self._feasibility_cut(aftermath, room, start, solved, is_hard) if broken else None
            if not broken or proof is not None:
                break
            memory.hardness *= 100
        else:
            raise NotConvergedError(
                f"After the outage of {aftermath.network.label}, the hard limits can be neither met nor proved "
                "out of reach at working precision. Set overload_penalty."
            )
        self.counts[("region_hits", "region_steps", "recourse_lps")[self._effort]] += 1
        if proof is not None:
            return Response(np.inf, (proof,))
        fuel = aftermath.fuel(probe)
        value = solved.bound + (fuel if problem.recourse == "priced" else 0.0)
        cut = self._cut(aftermath, solved.rows, solved.duals, value, solved.slope)
        moved = np.flatnonzero(np.abs(solved.move) > 1e-3 * problem.grid.tolerance_mw)
        region = None
        if request.with_regions:
            region = basis_region(aftermath, probe.output, solved, self._moves.owner, drastic)
        overload = float(solved.excess[aftermath.part_count :].sum()) if problem.penalty is not None else 0.0
        return Response(fuel + solved.cost, (cut,), moved, solved.move[moved], overload, region)

    def _cut(self, aftermath: Aftermath, rows: Rows, duals: Floats, value: float, slope: Floats) -> Cut:
        parts, weights = duals[: aftermath.part_count], duals[aftermath.part_count :]
        if not aftermath.plain:
            slope = slope * aftermath.alive
            # Where all load is shed, any price from VoLL up is a dual. Demand there is worth no more than VoLL.
            worth = np.zeros(len(parts))
            np.maximum.at(worth, aftermath.part[self._problem.grid.fixed.node], self._problem.tariff.drop)
            parts = np.where(aftermath.dead, clip(parts, 0.0, worth), parts)
        used = weights != 0
        return Cut(value, slope, Multipliers(aftermath.position, parts, rows.branches[used], weights[used]))

    def _feasibility_cut(
        self, aftermath: Aftermath, room: Room, start: Start, solved: Solved, is_hard: np.ndarray
    ) -> Cut | None:
        """The same basis, priced by hard excess alone. None unless that proves the excess unavoidable."""
        rows, vertex = solved.rows, solved.vertex
        cost = np.append(np.zeros(solved.program.moves), np.outer(is_hard, [0.0, 1.0, -1.0]))
        duals = cost[vertex.basis] @ vertex.inverse
        # Only the hard rows can prove anything; a soft one gives way at no cost.
        duals = np.where(is_hard & (np.abs(duals) > 1e-11), duals, 0.0)
        _, _, bound, slope = _lagrangian(self._problem.free_tariff, room, start, rows, duals)
        if bound < 10 * self._problem.grid.tolerance_mw:
            return None
        return replace(self._cut(aftermath, rows, duals, bound, slope), feasibility=True)

    def _recall(self, aftermath: Aftermath) -> _Memory:
        """An outage met for the first time starts from the region of the one before."""
        memory, seed = self._memory.get(aftermath.position), self._seed
        if memory is None:
            memory = self._memory[aftermath.position] = _Memory(NO_INTS)
            whole = aftermath.network.split is None
            if self.use_regions and seed is not None:
                if whole and not np.isin(seed.branches, aftermath.network.lost).any():
                    memory.branches, memory.basis, memory.points = seed.branches, seed.basis, seed.points
                else:
                    memory.basis = len(self._moves.owner) + 3 * np.arange(aftermath.part_count)
            if whole:
                self._seed = memory
        return memory

    def _straight_columns(self, aftermath: Aftermath, room: Room, start: Start, probe: Probe) -> Columns:
        if not aftermath.plain:
            return self._moves.straight(room, start.output)
        if self._usual is None or self._usual[0] is not probe:
            self._usual = probe, self._moves.straight(room, start.output)
        return self._usual[1]

    def _solve(
        self, aftermath: Aftermath, room: Room, start: Start, memory: _Memory, request: Request
    ) -> Solved:
        """Watch more branches, and refine the quadratics, until the recourse holds for the whole grid."""
        problem, moves, tariff = self._problem, self._moves, self._problem.tariff
        limit = aftermath.network.limits(problem.emergency_limit)
        columns = straight = self._straight_columns(aftermath, room, start, request.probe)
        rows, refinements = self._rows(aftermath, start, limit, memory), 0
        while True:
            if len(moves.curved):
                if memory.points is None:
                    lowest, highest = (end[moves.curved] for end in room.window(start.output))
                    memory.points = np.linspace(lowest, highest, CURVE_POINTS + 2)[1:-1].T
                columns = moves.with_curves(straight, room, start.output, memory.points)
            program = moves.program(columns, rows, problem.largest_flow)
            vertex = self._vertex(program, memory)
            move = sum_by(moves.owner, vertex.x[: program.moves], rows.factors.shape[1])
            loading = np.abs(aftermath.flows_after(start, move))
            excess = loading - limit
            excess[memory.branches] = 0.0
            if excess.max(initial=0.0) > problem.grid.tolerance_mw:
                new = largest(
                    excess, _BRANCHES_AT_ONCE + len(memory.branches) // 2, problem.grid.tolerance_mw
                )
                memory.basis = np.append(vertex.basis, program.matrix.shape[1] + 3 * np.arange(len(new)))
                memory.branches = np.append(memory.branches, new)
                rows = self._rows(aftermath, start, limit, memory)
                continue
            beyond = vertex.x[program.moves :].reshape(-1, 3)
            beyond = np.maximum(beyond[:, 1] - beyond[:, 2], 0.0)
            soft = rows.penalty < self._hard_penalty
            cost = cost_change(tariff, start.output, move) + (rows.penalty * soft) @ beyond
            duals = clip(program.columns.cost[vertex.basis] @ vertex.inverse, -rows.penalty, rows.penalty)
            duals[np.abs(duals) < 1e-11 * problem.grid.price_scale] = 0.0
            price, reply, bound, slope = _lagrangian(tariff, room, start, rows, duals)
            slack = cost + (rows.penalty * ~soft) @ beyond - bound
            if len(moves.curved) and slack > request.accuracy and refinements < _REFINEMENTS:
                refinements += 1
                memory.points = self._finer_points(start.output, move, reply)
                continue
            if memory.lp is None:
                self._forget_idle(memory, aftermath.part_count, program.moves, loading < 0.97 * limit)
            return Solved(rows, program, vertex, move, beyond, float(cost), duals, price, reply, bound, slope)

    def _rows(self, aftermath: Aftermath, start: Start, limit: Floats, memory: _Memory) -> Rows:
        problem, branches, parts = self._problem, memory.branches, aftermath.part_count
        penalty = np.empty(parts + len(branches))
        penalty[:parts] = problem.imbalance_penalty or 10 * self._hard_penalty * memory.hardness
        penalty[parts:] = problem.penalty or self._hard_penalty * memory.hardness
        return Rows(
            np.concatenate([aftermath.balance(), aftermath.network.factors(branches, start.distribution)]),
            np.concatenate([start.shortfall, -start.flows[branches]]),
            np.concatenate([np.zeros(parts), limit[branches]]),
            penalty,
            branches,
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
        curvature = self._problem.tariff.costs.quadratic[units]
        error = np.abs(reply - move)[units] * curvature
        width = np.sqrt((error**2).sum() / max(np.count_nonzero(error), 1)) / curvature / 2
        return output[units, None] + np.column_stack(
            [move[units], reply[units, None] + width[:, None] * _SPREAD]
        )


def _lagrangian(
    tariff: Tariff, room: Room, start: Start, rows: Rows, duals: Floats
) -> tuple[Floats, Floats, float, Floats]:
    """The resources' prices and best reply to them, and the bound on the recourse cost with its slope."""
    price = duals @ rows.factors
    reply, slope = best_reply(tariff, room, start.output, price)
    bound = (
        cost_change(tariff, start.output, reply)
        - price @ reply
        + duals @ rows.rhs
        - np.abs(duals) @ rows.limit
    )
    return price, reply, float(bound), slope


def drastic_cut(aftermath: Aftermath, start: Start, branches: Ints, weights: Floats, value: float) -> Cut:
    """The tangent of a weighted sum of flows before recourse, whose value at the probe is given."""
    factors, by_part = aftermath.drastic_factors(branches, start.distribution)
    return Cut(
        value,
        weights @ factors,
        Multipliers(aftermath.position, weights @ by_part, branches, -weights, len(branches)),
    )
