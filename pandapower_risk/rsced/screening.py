"""Which outages break a limit, found for all at once with outage distribution factors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, RowCache
from .aftermath import Aftermaths, Probe

_BLOCK_ENTRIES = 150_000
# A pair is stored only if the outage can move the branch by this share of its limit.
_REACH = 0.05

Pairs = tuple[Ints, Ints, Floats]
"""Outages, branches, and the size of each branch's flow after that outage."""


class Screen:
    """Exact, yet it never holds a branches-by-outages matrix.

    A pair left out of the sparse store can break a limit only if the branch is already near it, or if
    the lost branch carries more than was allowed for. Those few rows and columns are computed whole.
    """

    def __init__(self, aftermaths: Aftermaths) -> None:
        problem = self._problem = aftermaths.problem
        network = self._network = problem.grid.network
        self._aftermaths = aftermaths
        simple = np.array(
            [
                outage.shares == (1,)
                and not (outage.units or outage.fixed or network.bridges[outage.branches[0]])
                for outage in problem.outages
            ],
            dtype=bool,
        )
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
                self._aftermaths[int(self._simple[at])].network.distribution()  # raises, with the cause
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

    def overloads(self, probe: Probe) -> tuple[Pairs, Bools]:
        """Pairs over the lesser post-outage limit, and the outages that need action of any kind.

        Flows of a derated branch are scaled up, so that they compare with its whole limit.
        """
        flows, limit = probe.flows, self._limit + self._problem.tolerance_mw
        if self._stored is None:
            self._stored = self._store(flows)
        columns, branches, factors = self._stored
        lost_flow = flows[self._lost]
        after = np.abs(flows[branches] + factors * lost_flow[columns])
        over = np.flatnonzero(after > limit[branches])
        found = [(self._simple[columns[over]], branches[over], after[over])]
        near = np.flatnonzero(np.abs(flows) > (1 - _REACH) * self._limit)
        for block in np.array_split(near, 1 + len(near) * len(lost_flow) // _BLOCK_ENTRIES):
            after = np.abs(flows[block, None] + self._rows.get(block, self._whole_rows) * lost_flow)
            row, column = np.nonzero(after > limit[block, None])
            found.append((self._simple[column], block[row], after[row, column]))
        for block, after in self._flows_after(np.flatnonzero(np.abs(lost_flow) > self._allowed), flows):
            row, column = np.nonzero(after > limit[:, None])
            found.append((self._simple[block[column]], row, after[row, column]))
        insecure = np.zeros(len(self._problem.outages), dtype=bool)
        for outage in self._compound:
            aftermath = self._aftermaths[outage]
            start = aftermath.start(probe)
            after = aftermath.network.per_circuit(np.abs(aftermath.drastic_flows(start)))
            over = np.flatnonzero(after > limit)
            found.append((np.full(len(over), outage), over, after[over]))
            if not aftermath.plain and self._problem.recourse != "none":
                unbalanced = np.abs(start.shortfall).max() > self._problem.tolerance_mw
                insecure[outage] = unbalanced or abs(aftermath.fuel(probe) - probe.fuel) > 1e-12 * abs(
                    probe.fuel
                )
        outages, branches, after = map(np.concatenate, zip(*found))
        insecure[outages] = True
        return (outages, branches, after), insecure

    def _flows_after(self, columns: Ints, flows: Floats) -> Iterator[tuple[Ints, Floats]]:
        for block, after in self._blocks(columns):
            lost = self._lost[block]
            after *= flows[lost] / self._detour[block]
            after += flows[:, None]
            after[lost, np.arange(len(block))] = 0.0
            yield block, np.abs(after, out=after)

    def worst_flows(self, probe: Probe, moves: dict[int, Floats]) -> tuple[Floats, Ints]:
        """Each branch's largest flow over the outages, and its cause: one row before recourse, one after."""
        count = self._network.branch_count
        worst, cause, rows = np.full((2, count), -1.0), np.full((2, count), -1), np.arange(count)

        def keep(stage: int, flows: Floats, outage: Ints | int) -> None:
            cause[stage] = np.where(flows > worst[stage], outage, cause[stage])
            np.maximum(worst[stage], flows, out=worst[stage])

        for block, after in self._flows_after(
            np.flatnonzero(~np.isin(self._simple, list(moves))), probe.flows
        ):
            column = after.argmax(axis=1)
            keep(0, after[rows, column], self._simple[block[column]])
        worst[1], cause[1] = worst[0], cause[0]
        for outage in sorted({*self._compound, *moves}):
            aftermath = self._aftermaths[outage]
            start = aftermath.start(probe)
            before = aftermath.drastic_flows(start)
            after = aftermath.flows_after(start, moves[outage]) if outage in moves else before
            for stage, flows in enumerate((before, after)):
                keep(stage, aftermath.network.per_circuit(np.abs(flows)), outage)
        return worst, cause
