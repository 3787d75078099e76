"""Which outages break a limit, found for all at once with outage distribution factors."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, RowCache, sum_by
from ...grid.flow_map import LANES
from .scans import find_far_reaching, keep_worst
from .states import ContingencyState, ContingencyStates, Start, Trial

_BLOCK_ENTRIES = 150_000
# A pair is stored only if the outage can move the branch by this share of its limit.
_REACH = 0.05

Pairs = tuple[Ints, Ints, Floats]
"""Outages, branches, and a number for each pair."""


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

    def _blocks(self, columns: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Transfer flows of some simple outages, a column each, with the lost branch's own set to zero."""
        network, lost = self._network, self._lost[columns]
        for some, transfers in network.flow_map.transfers(network.start[lost], network.end[lost]):
            block, across = columns[some], np.arange(some.stop - some.start)
            self._detour[block] = 1 - transfers[lost[some], across]
            for at in block[np.abs(self._detour[block]) < 1e-13]:
                self._states[int(self._simple[at])].network.distribution()  # raises, with the cause
            transfers[lost[some], across] = 0.0
            yield block, transfers

    def _store(self, flows: Floats) -> Pairs:
        grid = self._problem.grid
        self._allowed = np.minimum(grid.branches.limit * 1.001, 2 * np.abs(flows) + grid.power_scale / 4)[
            self._lost
        ]
        found, least, ends = [(NO_INTS, NO_INTS, NO_FLOATS)], _REACH * self._limit, []
        positions = np.empty(LANES * len(least) + 1, dtype=np.int64)
        for block, transfers in self._blocks(np.arange(len(self._lost))):
            self._check_time()
            count = find_far_reaching(
                transfers, self._allowed[block] / np.abs(self._detour[block]), least, positions
            )
            branch, column = np.divmod(positions[:count], LANES)
            found.append((block[column], branch, transfers[branch, column] / self._detour[block[column]]))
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
        """Pairs over the drastic limit, and the outages that need action of any kind."""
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
        for outage in self.compound:
            self._check_time()
            state = self._states[outage]
            start = state.start(trial)
            flows = state.drastic_flows(start)
            excess = state.drastic_limits(start).excess(flows)
            over = np.flatnonzero(excess > tolerance)
            found.append((np.full(len(over), outage), over, excess[over]))
            insecure[outage] = (
                len(over) > 0
                or (state.emergency_limits(start).excess(flows) > tolerance).any()
                or (not state.plain and problem.recourse != "none" and self._must_act(state, start, trial))
            )
        outages, branches, excess = map(np.concatenate, zip(*found))
        return (outages, branches, excess), insecure

    def overloads_mw(self, trial: Trial) -> Floats:
        """For each outage that is not `compound`, the MW over its limits if nothing is done. Margins do not count."""
        problem, (columns, branches, factors) = self._problem, self._suspects(trial)
        once = np.unique(columns * self._network.branch_count + branches, return_index=True)[1]
        after = np.abs(trial.flows[branches] + factors * trial.flows[self._lost[columns]])[once]
        limits = [problem.drastic_limit] + [problem.emergency_limit] * (problem.recourse != "none")
        excess = np.maximum(after - np.array(limits)[:, branches[once]], 0.0).sum(axis=0)
        return sum_by(self._simple[columns[once]], excess, len(problem.outages))

    def _must_act(self, state: ContingencyState, start: Start, trial: Trial) -> bool:
        """Whether an outage leaves a part out of balance, changes the cost, or pushes a unit out of its range."""
        problem = self._problem
        return bool(
            np.abs(start.shortfall).max() > problem.tolerance_mw
            or abs(state.fuel(trial) - trial.fuel) > 1e-12 * abs(trial.fuel)
            or (
                start.margins is not None
                and state.move_limits(start.margins).forced_move(start.output, problem.margin_tolerance).any()
            )
        )

    def _suspects(self, trial: Trial) -> Pairs:
        """Simple outages and branches, with their distribution factor, among which is every pair that is over."""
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

        columns, branches, factors = self._stored
        (kept,) = over(branches, columns, factors)
        found = [(columns[kept], branches[kept], factors[kept])]
        near = np.flatnonzero(peak > (1 - _REACH) * self._limit)
        for block in np.array_split(near, 1 + len(near) * len(lost_flow) // _BLOCK_ENTRIES):
            self._check_time()
            factors = self._rows.get(block, self._whole_rows)
            row, column = over(block[:, None], slice(None), factors)
            found.append((column, block[row], factors[row, column]))
        for block, factors in self._whole_columns(np.flatnonzero(lost_peak > self._allowed)):
            row, column = over(np.arange(len(flows))[:, None], block, factors)
            found.append((block[column], row, factors[row, column]))
        columns, branches, factors = map(np.concatenate, zip(*found))
        return columns, branches, factors

    def _whole_columns(self, columns: Ints) -> Iterator[tuple[Ints, Floats]]:
        for block, transfers in self._blocks(columns):
            self._check_time()
            factors = transfers[:, : len(block)] / self._detour[block]
            factors[self._lost[block], np.arange(len(block))] = -1.0
            yield block, factors

    def worst_flows(self, trial: Trial, moves: Mapping[int, Floats]) -> tuple[Floats, Ints]:
        """Each branch's largest flow over the outages, and its cause: one row before recourse, one after."""
        count = self._network.branch_count
        worst, cause = np.full((2, count), -1.0), np.full((2, count), -1)

        def keep(stage: int, flows: Floats, outage: int) -> None:
            worse = np.flatnonzero(flows > worst[stage])
            worst[stage, worse], cause[stage, worse] = flows[worse], outage

        for block, transfers in self._blocks(np.flatnonzero(~np.isin(self._simple, list(moves)))):
            lost = self._lost[block]
            sent = trial.flows[lost] / self._detour[block]
            keep_worst(transfers, sent, trial.flows, self._simple[block], lost, worst[0], cause[0])
        worst[1], cause[1] = worst[0], cause[0]
        for state in self._states.in_turn(sorted({*self.compound, *moves})):
            outage = state.position
            start = state.start(trial)
            before = state.drastic_flows(start)
            after = state.flows_after(start, moves[outage]) if outage in moves else before
            for stage, flows in enumerate((before, after)):
                keep(stage, state.network.per_circuit(np.abs(flows)), outage)
        return worst, cause
