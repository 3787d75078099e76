"""Which outages break a limit, found for all at once with outage distribution factors."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, RowCache, owners, sum_by
from ..grid.compiled import compiled
from ..grid.flow_map import LANES, Spans
from ..grid.model import Grid
from .cuts import Response
from .states import ContingencyState, ContingencyStates, Start, Trial

# Whole rows are tested this many entries at a time, which fit the cache.
_BLOCK_ENTRIES = 150_000
# A pair is stored only if the outage can move the branch by this share of its limit.
_REACH = 0.05
# A lost branch at its normal limit, give or take rounding, is still allowed for.
_AT_THE_LIMIT = 1.001

Pairs = tuple[Ints, Ints, Floats]
"""Outages, branches, and a number for each pair."""
Violations = Pairs
"""The pairs that are over a limit, with three rows: the signed flow before recourse, after it, and the limit."""


class Screen:
    """Exact, yet it never holds a branches-by-outages matrix.

    A pair left out of the sparse store can break a limit only if the branch is already near it, or if
    the lost branch carries more than was allowed for. Those few rows and columns are computed whole.
    """

    def __init__(self, states: ContingencyStates, check_time: Callable[[], object] = lambda: None) -> None:
        self._check_time, self.pass_seconds = check_time, 0.0
        """How long a pass over all outages took."""
        problem = self._problem = states.problem
        network = self._network = problem.grid.network
        self._states = states
        simple = problem.simple
        self._simple, self.compound = np.flatnonzero(simple), np.flatnonzero(~simple).tolist()
        self._lost = np.array([problem.outages[at].branches[0] for at in self._simple], dtype=np.int64)
        self._limit = np.minimum(problem.drastic_limit, problem.emergency_limit)
        self._allowed, self._detour = NO_FLOATS, np.ones(len(self._lost))
        self._stored: Pairs | None = None
        self._rows = RowCache(len(self._lost), network.branch_count)

    def adopt(self, other: Screen) -> None:
        """Share the store of another step's screen, if that has the same branches, limits and outages."""
        mine, theirs = self._problem, other._problem
        same = self._network is other._network and mine.outages is theirs.outages
        if same and not (mine.own_limits or theirs.own_limits) and (self._limit == other._limit).all():
            self._stored, self._allowed, self._detour = other._stored, other._allowed, other._detour
            self._rows = other._rows

    def _blocks(self, columns: Ints) -> Iterator[tuple[Ints, Floats]]:
        """The angles of a transfer across the lost branch of some simple outages, a lane each."""
        network, lost = self._network, self._lost[columns]
        for some, angles in network.flow_map.transfer_angles(network.start[lost], network.end[lost]):
            block = columns[some]
            self._detour[block] = 1 - network.flow_map.flows_at(angles, lost[some], np.arange(len(block)))
            for at in block[np.abs(self._detour[block]) < 1e-13]:
                self._states[int(self._simple[at])].network.distribution()  # raises, with the cause
            yield block, angles

    def _store(self, flows: Floats) -> Pairs:
        grid = self._problem.grid
        self._allowed = np.minimum(
            grid.branches.limit * _AT_THE_LIMIT, 2 * np.abs(flows) + grid.power_scale / 4
        )[self._lost]
        found, least, ends = [(NO_INTS, NO_INTS, NO_FLOATS)], _REACH * self._limit, []
        positions = np.empty(LANES * len(least) + 1, dtype=np.int64)
        flow_map = self._network.flow_map
        for block, angles in self._blocks(np.arange(len(self._lost))):
            self._check_time()
            size = self._allowed[block] / np.abs(self._detour[block])
            count = _find_far_reaching(angles, flow_map.spans, size, least, positions)
            branch, lane = np.divmod(positions[:count], LANES)
            others = branch != self._lost[block[lane]]
            branch, lane = branch[others], lane[others]
            found.append(
                (block[lane], branch, flow_map.flows_at(angles, branch, lane) / self._detour[block[lane]])
            )
            ends.append(time.monotonic())
        # Timed from the end of the first block, which may have waited for the compiler.
        self.pass_seconds = ends[-1] - ends[0] if ends else 0.0
        columns, branches, factors = map(np.concatenate, zip(*found))
        return columns, branches, factors

    def _whole_rows(self, branches: Ints) -> Floats:
        factors, network = self._network.shift_factors(branches), self._network
        rows = (factors[:, network.start[self._lost]] - factors[:, network.end[self._lost]]) / self._detour
        rows[branches[:, None] == self._lost] = -1.0
        return rows

    def overloads(self, trial: Trial) -> tuple[Pairs, Bools]:
        """Pairs over the drastic limit, and the outages that need action of any kind.

        Where overloads are priced, a compound outage that needs action anyway has its pairs left to the recourse.
        """
        problem, tolerance = self._problem, self._problem.tolerance_mw
        columns, branches, factors = self._suspects(trial)
        lost, limit = self._lost[columns], self._limit[branches] + tolerance
        after = trial.flows[branches] + factors * trial.flows[lost]
        peak = np.abs(after)
        if trial.margins is not None:
            (up, down), _ = trial.margins.of_pairs(after, branches, lost, factors, limit)
            peak = np.maximum(after + up, down - after)
        insecure = np.zeros(len(problem.outages), dtype=bool)
        insecure[self._simple[columns[peak > limit]]] = True
        excess = peak - problem.drastic_limit[branches]
        over = np.flatnonzero(excess > tolerance)
        found = [(self._simple[columns[over]], branches[over], excess[over])]
        idle_is_secure = False
        for outage in self.compound:
            if idle_is_secure and outage in self._of_idle_units:
                continue
            self._check_time()
            state = self._states[outage]
            insecure[outage] = acts = self._unsettles(state, trial)
            if acts and problem.penalty is not None:
                continue
            start = state.start(trial)
            flows = state.drastic_flows(start)
            over, excess = state.drastic_limits(start).overloads(flows, tolerance)
            found.append((np.full(len(over), outage), over, np.abs(excess)))
            insecure[outage] = (
                acts
                or len(over) > 0
                or (state.emergency_limits(start).excess(flows) > tolerance).any()
                or self._forces_a_move(state, start)
            )
            idle_is_secure |= outage in self._of_idle_units and not insecure[outage]
        outages, branches, excess = map(np.concatenate, zip(*found))
        return (outages, branches, excess), insecure

    @cached_property
    def _of_idle_units(self) -> set[int]:
        """The outages that take nothing but units which are off. They all leave the same state."""
        problem, units = self._problem, self._problem.grid.units
        off = (units.lower == 0) & (units.upper == 0) & (problem.pickup == 0)
        off &= units.costs.each(units.lower) == 0
        return {
            at
            for at in self.compound
            if (lost := problem.outages[at]).units
            and off[list(lost.units)].all()
            and not (lost.branches or lost.fixed or lost.nodes or at in problem.own_limits)
        }

    def overloads_mw(self, trial: Trial, limit: Floats) -> Floats:
        """For each simple outage, the MW over a post-outage limit if nothing is done. Margins do not count."""
        columns, branches, factors = self._suspects(trial)
        after = np.abs(trial.flows[branches] + factors * trial.flows[self._lost[columns]])
        return sum_by(
            self._simple[columns], np.maximum(after - limit[branches], 0.0), len(self._problem.outages)
        )

    def _unsettles(self, state: ContingencyState, trial: Trial) -> bool:
        """Whether an outage leaves a part out of balance or changes the cost, where there is recourse."""
        return self._problem.recourse != "none" and (
            max(map(abs, state.shortfall(trial.output).tolist())) > self._problem.tolerance_mw
            or abs(state.fuel(trial) - trial.fuel) > 1e-12 * abs(trial.fuel)
        )

    def _forces_a_move(self, state: ContingencyState, start: Start) -> bool:
        """Whether the margins after an outage push a unit out of its range."""
        if start.margins is None or state.plain or self._problem.recourse == "none":
            return False
        return bool(state.room_to_move(start).forced_move(start.output, self._problem.margin_tolerance).any())

    def _suspects(self, trial: Trial) -> Pairs:
        """Simple outages and branches, with their distribution factor. Each pair that is over is there, once."""
        flows, margins = trial.flows, trial.margins
        if self._stored is None:
            self._stored = self._store(flows)
        lost_flow, peak = flows[self._lost], np.abs(flows)
        limit, lost_peak = self._limit + self._problem.tolerance_mw, peak[self._lost]
        if margins is not None:
            lost_swing = margins.spread[self._lost] * margins.reach.max(initial=0.0)
            swing = margins.spread * margins.reach
            limit, peak, lost_peak = limit - swing, peak + swing, lost_peak + lost_swing

        def over(branches: Ints, columns: Ints | slice, factors: Floats) -> tuple[Ints, ...]:
            after = np.abs(flows[branches] + factors * lost_flow[columns])
            if margins is not None:
                after += np.abs(factors) * lost_swing[columns]
            return np.nonzero(after > limit[branches])

        whole_row, whole_column = peak > (1 - _REACH) * self._limit, lost_peak > self._allowed
        columns, branches, factors = self._stored
        (kept,) = over(branches, columns, factors)
        kept = kept[~(whole_row[branches[kept]] | whole_column[columns[kept]])]
        found, near = [(columns[kept], branches[kept], factors[kept])], np.flatnonzero(whole_row)
        for block in np.array_split(near, 1 + len(near) * len(lost_flow) // _BLOCK_ENTRIES):
            self._check_time()
            factors = self._rows.get(block, self._whole_rows)
            row, column = over(block[:, None], slice(None), factors)
            row, column = row[~whole_column[column]], column[~whole_column[column]]
            found.append((column, block[row], factors[row, column]))
        for block, factors in self._whole_columns(np.flatnonzero(whole_column)):
            row, column = over(np.arange(len(flows))[:, None], block, factors)
            found.append((block[column], row, factors[row, column]))
        columns, branches, factors = map(np.concatenate, zip(*found))
        return columns, branches, factors

    def _whole_columns(self, columns: Ints) -> Iterator[tuple[Ints, Floats]]:
        network = self._network
        for first in range(0, len(columns), LANES):
            self._check_time()
            block = columns[first : first + LANES]
            ends = network.start[self._lost[block]], network.end[self._lost[block]]
            factors = network.flow_map.transfers(*ends).T / self._detour[block]
            factors[self._lost[block], np.arange(len(block))] = -1.0
            yield block, factors

    def worst_flows(self, trial: Trial, actions: Mapping[int, Response]) -> tuple[Floats, Ints, Violations]:
        """Each branch's largest flow over the outages, and its cause: one row before recourse, one after.

        The same pass finds the violations.
        """
        problem, flow_map, count = self._problem, self._network.flow_map, self._network.branch_count
        grid, worst, cause = problem.grid, np.full((2, count), -1.0), np.full((2, count), -1)
        moving = np.zeros(len(problem.outages), dtype=bool)
        moving[[outage for outage, action in actions.items() if len(action.moved)]] = True
        acts, positions = moving[self._simple], np.empty(LANES * count + 1, dtype=np.int64)
        limits = self._limit + problem.tolerance_mw, problem.emergency_limit + problem.hard_tolerance_mw
        found, listed = [(NO_INTS, NO_INTS, np.zeros((3, 0)))], np.zeros(len(positions), dtype=bool)

        def keep(stage: int, block: Ints, angles: Floats, size: Floats) -> Ints:
            lanes = size, self._simple[block], self._lost[block]
            kept = worst[stage], cause[stage], positions
            return positions[
                : _keep_worst(angles, flow_map.spans, trial.flows, limits[stage], *lanes, *kept)
            ].copy()

        def note(block: Ints, over: Ints, *stages: tuple[Floats, Floats]) -> None:
            branch, lane = np.divmod(over, LANES)
            flows = [
                trial.flows[branch] + flow_map.flows_at(angles, branch, lane) * size[lane]
                for angles, size in stages
            ]
            found.append(
                (self._simple[block[lane]], branch, np.array([flows[0], flows[-1], self._limit[branch]]))
            )

        for block, angles in self._blocks(np.flatnonzero(~acts)):
            size = trial.flows[self._lost[block]] / self._detour[block]
            if len(over := keep(0, block, angles, size)):
                note(block, over, (angles, size))
        worst[1], cause[1] = worst[0], cause[0]
        for block, angles in self._blocks(np.flatnonzero(acts)):
            lost, lanes, whole = self._lost[block], np.arange(len(block)), np.ones(len(block))
            size = trial.flows[lost] / self._detour[block]
            moves = _injections([actions[outage] for outage in self._simple[block].tolist()], grid)
            moved, sent = flow_map.angles(*moves), np.zeros(LANES)
            sent[lanes] = (trial.flows[lost] + flow_map.flows_at(moved, lost, lanes)) / self._detour[block]
            moved += angles * sent
            before, after = keep(0, block, angles, size), keep(1, block, moved, whole)
            listed[before] = True
            over = np.append(before, after[~listed[after]])
            listed[before] = False
            note(block, over, (angles, size), (moved, whole))
        for state in self._states.in_turn(self.compound):
            start, action = state.start(trial), actions.get(state.position)
            after = before = state.drastic_flows(start)
            if action and len(action.moved):
                after = state.flows_after(start, action.dense_move(grid))
            signed = np.array([state.network.per_circuit(stage) for stage in (before, after)])
            flows = np.abs(signed)
            cause[flows > worst] = state.position
            np.maximum(worst, flows, out=worst)
            if action and len(over := np.flatnonzero((flows[0] > limits[0]) | (flows[1] > limits[1]))):
                found.append(
                    (
                        np.full(len(over), state.position),
                        over,
                        np.vstack([signed[:, over], self._limit[over]]),
                    )
                )
        outages, branches, mw = (np.concatenate(parts, axis=-1) for parts in zip(*found))
        return worst, cause, (outages, branches, mw)


def _injections(actions: list[Response], grid: Grid) -> tuple[Ints, Ints, Floats]:
    """What the actions inject: the node, the action's position and the MW of each entry."""
    move, moved = map(np.concatenate, zip(*((action.move, action.moved) for action in actions)))
    lanes, rows = (
        np.repeat(np.arange(len(actions)), [len(action.moved) for action in actions]),
        grid.node_to_resource,
    )
    first = rows.indptr[moved]
    starts = np.append(0, (rows.indptr[moved + 1] - first).cumsum())
    of_move = owners(starts)
    entries = np.arange(len(of_move)) + (first - starts[:-1])[of_move]
    return rows.indices[entries], lanes[of_move], rows.data[entries] * move[of_move]


@compiled
def _find_far_reaching(angles: Floats, spans: Spans, size: Floats, least: Floats, found: Ints) -> int:
    """List branch and lane, as a flat position, where `size` times the flow is over the branch's `least`."""
    count, lanes = 0, len(size)
    for span in range(len(least)):
        branch, start, end = spans.branch[span], spans.start[span], spans.end[span]
        hits, bar, of_start, of_end = 0, least[branch], spans.of_start[span], spans.of_end[span]
        for lane in range(lanes):
            hits += abs(of_start * angles[start, lane] + of_end * angles[end, lane]) * size[lane] > bar
        for lane in range(lanes if hits else 0):
            found[count] = branch * angles.shape[1] + lane
            count += abs(of_start * angles[start, lane] + of_end * angles[end, lane]) * size[lane] > bar
    return count


@compiled
def _keep_worst(
    angles: Floats,
    spans: Spans,
    flows: Floats,
    limit: Floats,
    size: Floats,
    outages: Ints,
    lost: Ints,
    worst: Floats,
    cause: Ints,
    over: Ints,
) -> int:
    """Raise each branch's `worst` to its flow plus `size` times a lane's, unless it is the one that is `lost`.

    Lists branch and lane, as a flat position, where that is `over` the limit, and returns how many are.
    """
    count = 0
    for span in range(len(flows)):
        branch, start, end = spans.branch[span], spans.start[span], spans.end[span]
        hits, flow, bar = 0, flows[branch], min(worst[branch], limit[branch])
        of_start, of_end = spans.of_start[span], spans.of_end[span]
        for lane in range(len(size)):
            hits += (
                abs(flow + (of_start * angles[start, lane] + of_end * angles[end, lane]) * size[lane]) > bar
            )
        for lane in range(len(size) if hits or bar < 0 else 0):
            change = (of_start * angles[start, lane] + of_end * angles[end, lane]) * size[lane]
            after = abs(flow + change) * (lost[lane] != branch)
            if after > worst[branch]:
                worst[branch], cause[branch] = after, outages[lane]
            over[count] = branch * angles.shape[1] + lane
            count += after > limit[branch]
    return count
