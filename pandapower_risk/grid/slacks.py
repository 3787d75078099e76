"""How a power flow shares among the slacks what the set points leave over.

Each slack holds its angle. So where an island has several, the world outside joins them with no reactance. A *tie*
stands for that: two branches in series, of opposite susceptance, from a slack's node to a hub of the island's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints, sum_by
from ..errors import InputError, warn
from .auxiliary import padded, with_branches
from .model import GENERATING_TABLES, Grid
from .network import Network
from .reuse import reused
from .set_points import UnitRows


@dataclass(frozen=True)
class Slacks:
    """Of a grid with no ties. `units` take the rest, and `radian` is the angle of each."""

    grid: Grid
    units: Ints
    radian: Floats

    @classmethod
    def of(cls, grid: Grid, rows: UnitRows) -> Slacks:
        """An island that has none gets its largest source."""
        units, island = grid.units, grid.network.island[grid.units.node]
        external = units.et == "ext_grid"
        slack = external | ((units.et == "gen") & (rows.column("slack", 0.0) != 0))
        for lacking in np.setdiff1d(np.arange(grid.network.island_count), island[slack]):
            able = np.flatnonzero((island == lacking) & (units.et != "dcline"))
            if not len(able):
                raise InputError(
                    f"No unit in {grid.island_label(lacking)} can take up what the set points leave over. "
                    "Add an ext_grid, or a gen with slack=True."
                )
            order = np.lexsort(
                (units.upper[able], np.isin(units.et[able], GENERATING_TABLES), units.et[able] == "gen")
            )
            slack[largest := able[order[-1]]] = True
            warn(
                f"There is no slack in {grid.island_label(lacking)}, so a power flow would leave it dead. "
                f"{units.label(largest)} takes up what the set points leave over."
            )
        return cls(grid, np.flatnonzero(slack), np.radians(rows.column("va_degree", 0.0) * external)[slack])

    @cached_property
    def mask(self) -> Bools:
        return np.bincount(self.units, minlength=len(self.grid.units)) > 0

    @cached_property
    def tied(self) -> Ints:
        """As positions in `units`: the first slack at each node, in the islands that have several such nodes."""
        nodes, first = np.unique(self.grid.units.node[self.units], return_index=True)
        island = self.grid.network.island[nodes]
        return first[np.bincount(island)[island] > 1]

    @cached_property
    def _network(self) -> Network:
        old, nodes = self.grid.network, self.grid.units.node[self.units[self.tied]]

        def with_ties() -> Network:
            islands, hub = np.unique(old.island[nodes], return_inverse=True)
            inner = old.node_count + np.arange(len(nodes))
            susceptance = np.full(len(nodes), np.median(np.abs(old.susceptance)))
            return Network(
                np.concatenate([old.start, nodes, inner]),
                np.concatenate([old.end, inner, inner[-1] + 1 + hub]),
                np.concatenate([old.susceptance, susceptance, -susceptance]),
                np.concatenate([old.island, old.island[nodes], islands]),
                old.reference,
            )

        return reused("tied network", lambda: (old, nodes.tobytes()), with_ties)

    def _shift_flow(self, radian: Floats) -> Floats:
        """What holds each tied slack at an angle to its hub."""
        first = self._network.susceptance[len(self.grid.branches) :][: len(radian)]
        return np.append(-first * radian, np.zeros(len(radian)))

    def tie(self, grid: Grid) -> Grid:
        """A tie bears the name of its slack, and so goes with it in an outage."""
        if not len(self.tied):
            return grid
        units, shift_flow = np.tile(self.units[self.tied], 2), self._shift_flow(self.radian[self.tied])
        return with_branches(grid, self._network, grid.units.et[units], grid.units.element[units], shift_flow)

    def balanced(self, output: Floats, fixed_injection: Floats) -> Floats:
        """With the slacks' share of the rest. Those at one node share equally."""
        grid, network = self.grid, self.grid.network
        injection = grid.unit_injection @ output + fixed_injection[: network.node_count]
        island = network.island[grid.units.node[self.units]]
        lacking = -sum_by(network.island, injection, network.island_count)
        if not len(self.tied):
            return output + sum_by(self.units, (lacking / np.bincount(island))[island], len(output))
        first = grid.units.node[self.units[np.unique(island, return_index=True)[1]]]
        rest = sum_by(first, lacking, network.node_count)
        rest += self._through_ties(injection + rest - grid.shift_injection, self.radian[self.tied])
        return output + self._shared(rest)

    def toward_angles(self, radian: Floats) -> Floats:
        """The move of the units that, in DC, brings the slacks from the nodes' angles to their own."""
        error = self.radian[self.tied] - radian[self.grid.units.node[self.units[self.tied]]]
        return self._shared(self._through_ties(np.zeros(len(radian)), error))

    def _through_ties(self, injection: Floats, radian: Floats) -> Floats:
        """What each node receives from outside."""
        network, count = self._network, len(self.grid.branches)
        shift = np.append(np.zeros(count), self._shift_flow(radian))
        flows = network.flows(padded(injection, network.node_count) - network.incidence.T @ shift) + shift
        ties = count + np.arange(len(radian))
        return sum_by(network.start[ties], -flows[ties], len(injection))

    def _shared(self, at_nodes: Floats) -> Floats:
        nodes = self.grid.units.node[self.units]
        return sum_by(self.units, at_nodes[nodes] / np.bincount(nodes)[nodes], len(self.grid.units))
