"""Outages, and the flows after them as low-rank corrections of the intact grid's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from .model import Grid
from .network import components

# If less than this share of a transfer can go round a lost branch, the other paths' reactances cancel.
_CANCELLING = 1e-13


@dataclass(frozen=True)
class Outage:
    """What is lost at once, as positions in the grid's arrays."""

    label: str
    branches: tuple[int, ...] = ()
    shares: tuple[float, ...] = ()
    """The part of each branch that is lost: 1, or less for one circuit of several."""
    units: tuple[int, ...] = ()
    fixed: tuple[int, ...] = ()
    blacked_out: tuple[int, ...] = ()
    """Those of `fixed` that are demand on a lost busbar, and so count as shed."""
    nodes: tuple[int, ...] = ()
    """The lost busbars."""
    buses: tuple[int, ...] = ()
    open_ended: tuple[tuple[int, int], ...] = ()
    """Lines that lose just one end, and stay energised as in `runpp`: the branch, and its live end (0 or 1)."""

    @property
    def severed(self) -> list[int]:
        return [branch for branch, share in zip(self.branches, self.shares) if share == 1]


def parts_after(grid: Grid, outage: Outage) -> Ints | None:
    """The connected part of each node, or None where the islands stay whole."""
    network, severed = grid.network, outage.severed
    if not severed or (len(severed) == 1 and not network.bridges[severed[0]]):
        return None
    if len(severed) == 1:
        part = network.island.copy()
        part[network.behind(severed[0])] = network.island_count
        return part
    kept = np.ones(network.branch_count, dtype=bool)
    kept[severed] = False
    part = components(network.node_count, network.start[kept], network.end[kept])
    return part if part.max() + 1 > network.island_count else None


def splits_grid(grid: Grid, outage: Outage) -> bool:
    """Whether the outage separates buses. Lost busbars and inner nodes, such as a star point, do not count."""
    network, severed = grid.network, outage.severed
    if len(severed) == 1 and not outage.nodes:
        if not network.bridges[severed[0]]:
            return False
        if min(grid.node_bus[network.start[severed[0]]], grid.node_bus[network.end[severed[0]]]) >= 0:
            return True
    part = parts_after(grid, outage)
    counts = grid.node_bus >= 0
    counts[list(outage.nodes)] = False
    return part is not None and len(np.unique(part[counts])) > len(np.unique(network.island[counts]))


class OutageFlows:
    """Maps flows in the intact grid to flows after an outage.

    A lost branch acts like a transfer between its ends that cancels its flow. Where the grid splits,
    a tree of the lost branches stays in place: it carries nothing once each part is balanced.
    """

    def __init__(self, grid: Grid, outage: Outage) -> None:
        self.grid, self.label = grid, outage.label
        self.split = parts_after(grid, outage)
        self.lost, shares = np.array(outage.branches, dtype=np.int64), np.array(outage.shares, dtype=float)
        self.remaining = 1 - shares
        self.derated = any(share < 1 for share in outage.shares)
        self.cancelled, self._shares = self.lost, shares
        if self.split is not None:
            in_loops = self._outside_tree(self.split)
            self.cancelled, self._shares = self.lost[in_loops], shares[in_loops]

    def _outside_tree(self, part: Ints) -> list[int]:
        network, group, found = self.grid.network, np.arange(part.max() + 1), []
        for position, branch in enumerate(self.lost):
            a, b = group[part[network.start[branch]]], group[part[network.end[branch]]]
            if a == b:
                found.append(position)
            group[group == a] = b
        return found

    def distribution(self) -> Floats:
        """Outage distribution factors: a row for each cancelled branch, a column for each branch."""
        network = self.grid.network
        if not len(self.cancelled):
            return np.zeros((0, network.branch_count))
        transfers, per_flow = network.transfers(self.cancelled), self.transfer_per_flow
        return transfers * per_flow.item() if len(transfers) == 1 else per_flow.T @ transfers

    @cached_property
    def transfer_per_flow(self) -> Floats:
        own = self.grid.network.transfers(self.cancelled).take(self.cancelled, axis=1).T
        if len(own) == 1 and abs(detour := 1 - self._shares.item() * own.item()) >= _CANCELLING:
            return self._shares / detour
        matrix = np.eye(len(own)) - self._shares[:, None] * own
        if abs(np.linalg.det(matrix)) < _CANCELLING ** len(own):
            raise InputError(
                f"After the outage of {self.label} the remaining reactances cancel. Leave it out."
            )
        return np.linalg.solve(matrix, np.diag(self._shares))

    def left_of(self, branches: Ints) -> Floats:
        """The share of each branch that remains in service."""
        left = np.ones(len(branches))
        for branch, remaining in zip(self.lost, self.remaining):
            left[branches == branch] = remaining
        return left

    def flows(self, intact: Floats, distribution: Floats) -> Floats:
        """`intact` is one set of flows, or a row for each of several."""
        after = intact.copy()
        for at, branch in enumerate(self.cancelled.tolist()):
            after += intact[..., branch, None] * distribution[at]
        for branch, remaining in zip(self.lost.tolist(), self.remaining.tolist()):
            after.T[branch] *= remaining
        return after

    def per_circuit(self, flows: Floats) -> Floats:
        """Flows scaled up where circuits are lost, so that they compare with the intact limits."""
        return flows / self.limits(np.ones(len(flows))) if self.derated else flows

    def limits(self, intact: Floats) -> Floats:
        if not self.derated:
            return intact
        after = intact.copy()
        after[self.lost] *= np.where(self.remaining > 0, self.remaining, 1.0)
        return after

    def factors(self, branches: Ints, distribution: Floats) -> Floats:
        """Shift factors over the resources."""
        rows = self.grid.factors(branches)
        for factor, row in zip(distribution[:, branches], self.grid.factors(self.cancelled)):
            rows += factor[:, None] * row
        if self.derated:
            rows *= self.left_of(branches)[:, None]
        return rows

    def intact_weights(
        self, branches: Ints, weights: Floats, distribution: Floats | None = None
    ) -> tuple[Ints, Floats]:
        """Rewrite a weighted sum of flows after the outage as one of flows in the intact grid, or each column's."""
        if not set(self.lost.tolist()).isdisjoint(branches.tolist()):
            weights = (weights.T * self.left_of(branches)).T
        through_lost = (self.distribution() if distribution is None else distribution)[:, branches] @ weights
        return np.concatenate([branches, self.cancelled]), np.concatenate([weights, through_lost])
