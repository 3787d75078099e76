"""The DC network: one sparse factorisation, and the flows and factors that come from it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order
from scipy.sparse.linalg import splu

from ..arrays import Bools, Floats, Ints, RowCache, owners
from ..errors import InputError
from .flow_map import LANES, FlowMap
from .reuse import reused


def components(node_count: int, start: Ints, end: Ints) -> Ints:
    """Label the connected parts of a graph."""
    graph = sp.csr_matrix((np.ones(len(start)), (start, end)), shape=(node_count, node_count))
    labels: Ints = connected_components(graph, directed=False)[1].astype(np.int64)
    return labels


def network_for(start: Ints, end: Ints, susceptance: Floats, island: Ints, reference: Ints) -> Network:
    parts = start, end, susceptance, island, reference
    return reused("network", lambda: [part.tobytes() for part in parts], lambda: Network(*parts))


class Network:
    """Nodes and branches, with susceptances in MW per radian and one reference node an island.

    H, the shift factor matrix, is never formed. Its products and rows come from sparse solves.
    """

    def __init__(
        self,
        start: Ints,
        end: Ints,
        susceptance: Floats,
        island: Ints,
        reference: Ints,
        coupling: sp.csr_matrix | None = None,
    ) -> None:
        """`coupling` is symmetric, and adds to the matrix of the nodes without joining any."""
        self._coupling = coupling
        self.start, self.end, self.susceptance = start, end, susceptance
        self.island, self.reference = island, reference
        self.node_count, self.branch_count, self.island_count = len(island), len(start), len(reference)
        branches = np.tile(np.arange(self.branch_count), 2)
        self.incidence = sp.csr_matrix(
            (np.repeat([1.0, -1.0], self.branch_count), (branches, np.concatenate([start, end]))),
            shape=(self.branch_count, self.node_count),
        )
        self._free = np.ones(self.node_count)
        self._free[reference] = 0.0
        grounded = self.grounded_incidence = self.incidence.copy()
        grounded.data *= self._free[grounded.indices]
        grounded.eliminate_zeros()
        self.angle_to_flow = grounded.copy()
        self.angle_to_flow.data *= susceptance[owners(grounded.indptr)]
        self._flow_to_angle = self.angle_to_flow.T
        self._factorise()

    def _factorise(self) -> None:
        matrix = self.grounded_incidence.T @ self.angle_to_flow + sp.diags(1 - self._free)
        if self._coupling is not None:
            matrix = matrix + self._coupling
        try:
            self.lu = splu(
                matrix.tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise InputError(
                "The branch reactances cancel each other, so the DC flows are undefined. "
                "Check the branches with a negative reactance."
            ) from error
        self._transfers = RowCache(self.branch_count, self.branch_count)

    def __getstate__(self) -> dict[str, Any]:
        # SuperLU objects do not pickle.
        return {key: value for key, value in vars(self).items() if key not in ("lu", "_transfers")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._factorise()

    def angles(self, injection: Floats) -> Floats:
        """Node angles for injections (a vector, or a column each), with each reference taking the rest."""
        angles: Floats = self.lu.solve((injection.T * self._free).T)
        return angles

    def flows(self, injection: Floats) -> Floats:
        """H times the injections."""
        flows: Floats = self.angle_to_flow @ self.lu.solve(injection)
        return flows

    def weighted_factors(self, weights: Floats) -> Floats:
        """H transposed times branch weights (a vector, or a column each)."""
        factors: Floats = self.lu.solve(self._flow_to_angle @ weights)
        return factors

    def shift_factors(self, branches: Ints) -> Floats:
        """Rows of H."""
        return self.transfer_angles(branches).T * self.susceptance[branches, None]

    def transfer_angles(self, branches: Ints) -> Floats:
        """Node angles, a column a branch, for 1 MW sent from its start to its end."""
        injection = np.zeros((self.node_count, len(branches)), order="F")
        columns = np.arange(len(branches))
        injection[self.start[branches], columns] += 1.0
        injection[self.end[branches], columns] -= 1.0
        injection[self.reference] = 0.0
        angles: Floats = self.lu.solve(injection)
        return angles

    def transfers(self, branches: Ints) -> Floats:
        """All flows, a row a branch, for 1 MW sent from its start to its end. Cached."""
        return self._transfers.get(branches, self._compute_transfers)

    def prepare_transfers(self, branches: Ints) -> None:
        """Many are far cheaper to find at once than one by one."""
        self._transfers.locate(branches, self._compute_transfers)

    def _compute_transfers(self, branches: Ints) -> Floats:
        if len(branches) < LANES // 4:
            return (self.angle_to_flow @ self.transfer_angles(branches)).T
        return self.flow_map.transfers(self.start[branches], self.end[branches])

    @cached_property
    def flow_map(self) -> FlowMap:
        """The same solves, compiled, for where there are thousands of them."""
        return FlowMap(self.lu, self.start, self.end, self.susceptance, self._free)

    @cached_property
    def bridges(self) -> Bools:
        """The branches whose loss alone splits an island."""
        return self._behind_bridges[1][:, 1] > 0

    def behind(self, bridge: int) -> Ints:
        """The nodes that the loss of a bridge cuts off from their reference."""
        order, spans = self._behind_bridges
        return order[slice(*spans[bridge])]

    @cached_property
    def _behind_bridges(self) -> tuple[Ints, Ints]:
        """The nodes in depth-first order, and for each branch the span of them that hangs on it alone.

        Give every branch outside the spanning tree a random label, and every tree branch the XOR of
        the labels of the cycles through it. A bridge lies on no cycle, so its label stays zero.
        """
        # One more node, joined to every reference, is the root of a tree for all islands.
        root = self.node_count
        ends = np.append(self.start, self.reference), np.append(self.end, np.full(self.island_count, root))
        graph = sp.csr_matrix((np.ones(len(ends[0])), ends), shape=(root + 1, root + 1))
        order, parent = depth_first_order(graph, root, directed=False)
        branch_up = np.full(root + 1, -1)
        for child, other in ((self.start, self.end), (self.end, self.start)):
            joins = np.flatnonzero(parent[child] == other)
            branch_up[child[joins]] = joins
        labels = np.random.default_rng(0).integers(1, 2**63, self.branch_count)
        labels[branch_up[branch_up >= 0]] = 0
        at_nodes = np.zeros(root + 1, dtype=np.int64)
        np.bitwise_xor.at(at_nodes, np.append(self.start, self.end), np.tile(labels, 2))
        crossing, size, above = at_nodes.tolist(), [1] * (root + 1), parent.tolist()
        for node in order[:0:-1].tolist():
            crossing[above[node]] ^= crossing[node]
            size[above[node]] += size[node]
        first = np.flatnonzero(((branch_up >= 0) & (np.array(crossing) == 0))[order])
        spans = np.zeros((self.branch_count, 2), dtype=np.int64)
        spans[branch_up[order[first]]] = np.column_stack([first, first + np.array(size)[order[first]]])
        return order, spans
