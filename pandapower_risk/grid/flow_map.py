"""Flows from injections, and its transpose, as one compiled pass over the network's triangular factors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from ..arrays import Floats, Ints
from .compiled import compiled

LANES = 32
"""This many injections pass together: enough to fill the vector registers, and few enough to stay in cache."""


class Steps(NamedTuple):
    """Each step adds `factor` times one entry of a vector to another."""

    target: Ints
    source: Ints
    factor: Floats

    @classmethod
    def of(cls, target: Ints, source: Ints, factor: Floats) -> Steps:
        # Unsigned positions spare the compiled loop its test for negative ones.
        return cls(target.astype(np.uint32), source.astype(np.uint32), np.ascontiguousarray(factor))

    def transposed(self) -> Steps:
        return Steps.of(self.source[::-1], self.target[::-1], self.factor[::-1])


class FlowMap:
    """Both substitutions, and the differences of angles, as steps on a vector of the nodes and then the branches."""

    def __init__(self, lu: SuperLU, angle_to_flow: sp.csr_matrix) -> None:
        self.branches, self.nodes = angle_to_flow.shape
        self._entry = lu.perm_r.astype(np.int64)
        lower, upper, out = lu.L.tocoo(), lu.U.tocoo(), angle_to_flow.tocoo()
        pivot, angle = lu.U.diagonal(), lu.perm_c[out.col]
        down, up = np.flatnonzero(lower.row > lower.col), np.flatnonzero(upper.row < upper.col)[::-1]
        stages = [
            (lower.row[down], lower.col[down], -lower.data[down]),
            (upper.row[up], upper.col[up], -upper.data[up] / pivot[upper.col[up]]),
            (self.nodes + out.row, angle, out.data / pivot[angle]),
        ]
        steps = Steps.of(*map(np.concatenate, zip(*stages)))
        depth = np.empty(len(steps.factor), dtype=np.int64)
        _depths(steps.target, steps.source, np.zeros((2, self.nodes + self.branches), dtype=np.int64), depth)
        # Steps that do not wait for each other then stand side by side, and the processor overlaps them.
        order = depth.argsort(kind="stable")
        self.steps = Steps(*(part[order] for part in steps))
        self._backward = self.steps.transposed()

    def injecting(self, injection: sp.csr_matrix) -> Steps:
        """The steps from some inputs, which this matrix maps to the nodes, into the vector."""
        entries = injection.tocoo()
        return Steps.of(self._entry[entries.row], entries.col, entries.data)

    def flows(self, injection: Floats) -> Floats:
        """H times the nodes' injections."""
        work = np.zeros(self.nodes + self.branches)
        work[self._entry] = injection
        _run(*self.steps, work)
        return work[self.nodes :]

    def shift_factors(self, branch: int) -> Floats:
        """A row of H."""
        work = np.zeros(self.nodes + self.branches)
        work[self.nodes + branch] = 1.0
        _run(*self._backward, work)
        return work[self._entry]

    def transfers(self, start: Ints, end: Ints) -> Iterator[tuple[slice, Floats]]:
        """The flows for 1 MW sent between pairs of nodes, in blocks of `LANES` columns. The last is padded with zeros.

        Each block overwrites the one before.
        """
        work = np.empty((self.nodes + self.branches, LANES))
        for first in range(0, len(start), LANES):
            block = slice(first, min(first + LANES, len(start)))
            lanes = np.arange(block.stop - first)
            work.fill(0.0)
            work[self._entry[start[block]], lanes] += 1.0
            work[self._entry[end[block]], lanes] -= 1.0
            _run_lanes(*self.steps, work)
            yield block, work[self.nodes :]


@compiled
def _depths(target: Ints, source: Ints, last: Ints, depth: Ints) -> None:
    """How many steps must come before each. `last` holds the depth of each entry's last write and last read."""
    for step in range(len(depth)):
        to, of = target[step], source[step]
        depth[step] = last[0, to] = 1 + max(last[0, to], last[1, to], last[0, of])
        last[1, of] = max(last[1, of], depth[step])


@compiled
def _run(target: Ints, source: Ints, factor: Floats, work: Floats) -> None:
    for step in range(len(factor)):
        work[target[step]] += factor[step] * work[source[step]]


@compiled
def _run_lanes(target: Ints, source: Ints, factor: Floats, work: Floats) -> None:
    for step in range(len(factor)):
        to, of, times = target[step], source[step], factor[step]
        for lane in range(work.shape[1]):
            work[to, lane] += times * work[of, lane]
