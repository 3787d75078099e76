"""Flows from injections, and its transpose, as one compiled pass over the network's triangular factors."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from .compiled import compiled
from .network import Network


class FlowMap:
    """H times `injection`, which maps some inputs to the nodes.

    Injecting, both substitutions and taking differences of angles are all steps of one kind, on a vector of the
    inputs, the nodes and the branches: add a multiple of one entry to another. Run backward, they give the transpose.
    """

    def __init__(self, network: Network, injection: sp.csr_matrix) -> None:
        lu, inputs = network.lu, injection.shape[1]
        self._inputs, self._outputs = inputs, inputs + network.node_count
        self._size = self._outputs + network.branch_count
        into, lower, upper, out = injection.tocoo(), lu.L.tocoo(), lu.U.tocoo(), network.angle_to_flow.tocoo()
        pivot, angle = lu.U.diagonal(), lu.perm_c[out.col]
        down, up = np.flatnonzero(lower.row > lower.col), np.flatnonzero(upper.row < upper.col)[::-1]
        steps = [
            (inputs + lu.perm_r[into.row], into.col, into.data),
            (inputs + lower.row[down], inputs + lower.col[down], -lower.data[down]),
            (inputs + upper.row[up], inputs + upper.col[up], -upper.data[up] / pivot[upper.col[up]]),
            (self._outputs + out.row, inputs + angle, out.data / pivot[angle]),
        ]
        target, source, factor = map(np.concatenate, zip(*steps))
        # Unsigned positions spare the compiled loop its test for negative ones.
        self._forward = target.astype(np.uint32), source.astype(np.uint32), factor
        self._backward = self._forward[1][::-1].copy(), self._forward[0][::-1].copy(), factor[::-1].copy()

    def flows(self, inputs: Floats) -> Floats:
        work = np.zeros(self._size)
        work[: self._inputs] = inputs
        _run(*self._forward, work)
        return work[self._outputs :]

    def weighted_factors(self, branches: Ints, weights: Floats) -> Floats:
        """How a weighted sum of flows changes with each input. A branch may be listed more than once."""
        work = np.bincount(self._outputs + branches, weights, self._size).astype(float, copy=False)
        if len(branches):
            _run(*self._backward, work)
        return work[: self._inputs]


@compiled
def _run(target: Ints, source: Ints, factor: Floats, work: Floats) -> None:
    for step in range(len(factor)):
        work[target[step]] += factor[step] * work[source[step]]
