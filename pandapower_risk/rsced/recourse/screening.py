"""Which outages break a limit, found for all at once with outage distribution factors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, RowCache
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

    def __init__(self, states: ContingencyStates) -> None:
        problem = self._problem = states.problem
        network = self._network = problem.grid.network
        self._states = states
        simple = np.array(
            [
                outage.shares == (1,)
                and not (outage.units or outage.fixed or network.bridges[outage.branches[0]])
                for outage in problem.outages
            ],
            dtype=bool,
        )
        simple[list(problem.own_limits)] = False
        self._simple, self._compound = np.flatnonzero(simple), np.flatnonzero(~simple).tolist()
        self._lost = np.array([problem.outages[at].branches[0] for at in self._simple], dtype=np.int64)
        self._limit = np.minimum(problem.drastic_limit, problem.emergency_limit)
        self._allowed = self._detour = NO_FLOATS
        self._stored: Pairs | None = None
        self._rows = RowCache(len(self._lost), network.branch_count)

    def _blocks(self, columns: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Transfer flows of some simple outages, a column each, with the lost branch's own set to zero."""
        size = max(_BLOCK_ENTRIES // max(self._network.branch_count, 1), 16)
        for first in range(0, len(columns), size):
            block = columns[first : first + size]
            lost, across = self._lost[block], np.arange(len(block))
            transfers = self._network.angle_to_flow @ self._network.transfer_angles(lost)
            self._detour[block] = 1 - transfers[lost, across]
            for at in block[np.abs(self._detour[block]) < 1e-13]:
                self._states[int(self._simple[at])].network.distribution()  # raises, with the cause
            transfers[lost, across] = 0.0
            yield block, transfers

    def _store(self, flows: Floats) -> Pairs:
        grid = self._problem.grid
        self._allowed = np.minimum(grid.branches.limit * 1.001, 2 * np.abs(flows) + grid.power_scale / 4)[
            self._lost
        ]
        self._detour = np.ones(len(self._lost))
        found, least = [(NO_INTS, NO_INTS, NO_FLOATS)], (_REACH * self._limit)[:, None]
        for block, transfers in self._blocks(np.arange(len(self._lost))):
            reach = np.abs(transfers)
            reach *= self._allowed[block] / np.abs(self._detour[block])
            branch, column = np.divmod(np.flatnonzero(reach > least), len(block))
            found.append((block[column], branch, transfers[branch, column] / self._detour[block[column]]))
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
        peak = (
            np.abs(after)
            if trial.margins is None
            else trial.margins.peak_flows(after, branches, lost, factors, limit)
        )
        insecure = np.zeros(len(problem.outages), dtype=bool)
        insecure[self._simple[columns[peak > limit]]] = True
        excess = peak - problem.drastic_limit[branches]
        over = np.flatnonzero(excess > tolerance)
        found = [(self._simple[columns[over]], branches[over], excess[over])]
        for outage in self._compound:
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
            factors = self._rows.get(block, self._whole_rows)
            row, column = over(block[:, None], slice(None), factors)
            found.append((column, block[row], factors[row, column]))
        for block, factors in self._whole_columns(np.flatnonzero(lost_peak > self._allowed)):
            row, column = over(np.arange(len(flows))[:, None], block, factors)
            found.append((block[column], row, factors[row, column]))
        columns, branches, factors = map(np.concatenate, zip(*found))
        return columns, branches, factors

    def _whole_columns(self, columns: Ints) -> Iterator[tuple[Ints, Floats]]:
        for block, factors in self._blocks(columns):
            factors /= self._detour[block]
            factors[self._lost[block], np.arange(len(block))] = -1.0
            yield block, factors

    def _flows_after(self, columns: Ints, flows: Floats) -> Iterator[tuple[Ints, Floats]]:
        for block, after in self._whole_columns(columns):
            after *= flows[self._lost[block]]
            after += flows[:, None]
            yield block, np.abs(after, out=after)

    def worst_flows(self, trial: Trial, moves: dict[int, Floats]) -> tuple[Floats, Ints]:
        """Each branch's largest flow over the outages, and its cause: one row before recourse, one after."""
        count = self._network.branch_count
        worst, cause, rows = np.full((2, count), -1.0), np.full((2, count), -1), np.arange(count)

        def keep(stage: int, flows: Floats, outage: Ints | int) -> None:
            cause[stage] = np.where(flows > worst[stage], outage, cause[stage])
            np.maximum(worst[stage], flows, out=worst[stage])

        for block, after in self._flows_after(
            np.flatnonzero(~np.isin(self._simple, list(moves))), trial.flows
        ):
            column = after.argmax(axis=1)
            keep(0, after[rows, column], self._simple[block[column]])
        worst[1], cause[1] = worst[0], cause[0]
        for outage in sorted({*self._compound, *moves}):
            state = self._states[outage]
            start = state.start(trial)
            before = state.drastic_flows(start)
            after = state.flows_after(start, moves[outage]) if outage in moves else before
            for stage, flows in enumerate((before, after)):
                keep(stage, state.network.per_circuit(np.abs(flows)), outage)
        return worst, cause
