"""Flows from injections as one compiled pass over the network's triangular factors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import SuperLU

from ..arrays import Bools, Floats, Ints, owners
from .compiled import compiled

LANES = 32
"""This many injections pass together: enough to fill the vector registers, and few enough to stay in cache."""
# A block of angles on fewer nodes stays in the cache in whatever order they stand.
_NODES_IN_CACHE = 2000


class Steps(NamedTuple):
    """Each step adds `factor` times one entry of a vector to another."""

    target: Ints
    source: Ints
    factor: Floats

    @classmethod
    def of(cls, target: Ints, source: Ints, factor: Floats) -> Steps:
        # Unsigned positions spare the compiled loop its test for negative ones.
        return cls(target.astype(np.uint32), source.astype(np.uint32), np.ascontiguousarray(factor))


class Spans(NamedTuple):
    """A branch's flow is `of_start` times one entry of the angles, plus `of_end` times another."""

    branch: Ints
    start: Ints
    end: Ints
    of_start: Floats
    of_end: Floats


class FlowMap:
    """Both substitutions, and the differences of angles, as steps on a vector of the nodes and then the branches.

    A *block of angles* has a row for each node and `LANES` columns. Its order and its scale are this class's own.
    """

    def __init__(self, lu: SuperLU, start: Ints, end: Ints, susceptance: Floats, free: Floats) -> None:
        """`free` is zero at the reference nodes, and one elsewhere."""
        self.branches, self.nodes = len(start), len(free)
        pivot, forward = lu.U.diagonal(), _substitution(lu.L)
        rows, columns, factors = _substitution(lu.U)
        backward = rows, columns, factors / pivot[columns]
        place = _places(self.nodes, np.append(forward[1], backward[0]), np.append(forward[0], backward[1]))
        self._entry, self._exit, self._scale = place[lu.perm_r], place[lu.perm_c], free / pivot[lu.perm_c]
        self._forward = _ordered(place, forward, -place[forward[1]])
        self._backward = _ordered(place, backward, place[backward[0]])
        ends = (self._exit[nodes].astype(np.uint32) for nodes in (start, end))
        weights = susceptance * self._scale[start], -susceptance * self._scale[end]
        spans = self._by_branch = Spans._make([np.arange(self.branches), *ends, *weights])
        order = np.maximum(spans.start, spans.end).argsort(kind="stable")
        self.spans = Spans(*(part[order] for part in spans))
        """In the order of the angles, so that a scan finds them in the cache."""

    @cached_property
    def steps(self) -> Steps:
        spans = self._by_branch
        flows = self.nodes + spans.branch
        stages = (
            self._forward,
            self._backward,
            (flows, spans.start, spans.of_start),
            (flows, spans.end, spans.of_end),
        )
        steps = Steps.of(*map(np.concatenate, zip(*stages)))
        depth = np.empty(len(steps.factor), dtype=np.int64)
        _depths(steps.target, steps.source, np.zeros((2, self.nodes + self.branches), dtype=np.int64), depth)
        # Steps that do not wait for each other then stand side by side, and the processor overlaps them.
        order = depth.argsort(kind="stable")
        return Steps(*(part[order] for part in steps))

    def injecting(self, injection: sp.csr_matrix) -> Steps:
        """The steps from some inputs, which this matrix maps to the nodes, into the vector."""
        return Steps.of(self._entry[owners(injection.indptr)], injection.indices, injection.data)

    def flows(self, injection: Floats) -> Floats:
        """H times the nodes' injections."""
        work = np.zeros(self.nodes + self.branches)
        work[self._entry] = injection
        _run(*self.steps, work)
        return work[self.nodes :]

    def angles(self, nodes: Ints, lanes: Ints, mw: Floats) -> Floats:
        """The block for some injections, each at a node and in a lane."""
        return self._solve(np.zeros((self.nodes, LANES)), nodes, lanes, mw)

    def transfer_angles(self, start: Ints, end: Ints) -> Iterator[tuple[slice, Floats]]:
        """The blocks for 1 MW sent between pairs of nodes. Each overwrites the one before."""
        angles = np.empty((self.nodes, LANES))
        for first in range(0, len(start), LANES):
            block = slice(first, min(first + LANES, len(start)))
            lanes, count = np.arange(block.stop - first), block.stop - first
            angles.fill(0.0)
            nodes = np.concatenate([start[block], end[block]])
            yield (
                block,
                self._solve(angles, nodes, np.concatenate([lanes, lanes]), np.repeat([1.0, -1.0], count)),
            )

    def _solve(self, angles: Floats, nodes: Ints, lanes: Ints, mw: Floats) -> Floats:
        np.add.at(angles, (self._entry[nodes], lanes), mw)
        reached = np.zeros(self.nodes, dtype=bool)
        reached[self._entry[nodes]] = True
        for steps in (self._forward, self._backward):
            _run_lanes(*steps, angles, reached)
        return angles

    def flows_at(self, angles: Floats, branches: Ints, lanes: Ints) -> Floats:
        """The flows of some branches, each in one lane of a block."""
        _, start, end, of_start, of_end = (part[branches] for part in self._by_branch)
        flows: Floats = of_start * angles[start, lanes] + of_end * angles[end, lanes]
        return flows

    def transfers(self, start: Ints, end: Ints) -> Floats:
        """All flows, a row for each pair of nodes, for 1 MW sent between them."""
        rows = np.empty((len(start), self.branches))
        for block, angles in self.transfer_angles(start, end):
            _read_flows(angles, self._by_branch, rows[block])
        return rows

    def weighing(self, weights: sp.csr_matrix) -> sp.csr_matrix:
        """The matrix that does to a block what `weights` does to the nodes' true angles."""
        nodes = weights.indices
        return sp.csr_matrix(
            (weights.data * self._scale[nodes], self._exit[nodes], weights.indptr), weights.shape
        )


def _substitution(triangle: sp.csc_matrix) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and negated values of the entries off the diagonal."""
    rows, columns = triangle.indices, owners(triangle.indptr)
    off = rows != columns
    return rows[off], columns[off], -triangle.data[off]


def _places(count: int, earlier: Ints, later: Ints) -> Ints:
    """Number the pivots so that each `later` one stands before the `earlier` one that it is linked to.

    Any such order is right. One that goes down the elimination tree, limb by limb, keeps the work in the cache.
    """
    if count > _NODES_IN_CACHE:
        parent = np.full(count, count)
        np.minimum.at(parent, earlier, later)
        tree = sp.csr_matrix((np.ones(count), (parent, np.arange(count))), shape=(count + 1, count + 1))
        place: Ints = depth_first_order(tree, count, return_predecessors=False)[1:].argsort()
        # Pivots off the diagonal can link two limbs.
        if (place[later] < place[earlier]).all():
            return place
    return np.arange(count)[::-1]


def _ordered(place: Ints, steps: tuple[Ints, Ints, Floats], key: Ints) -> Steps:
    target, source, factor = steps
    order = key.argsort(kind="stable")
    return Steps.of(place[target[order]], place[source[order]], factor[order])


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
def _run_lanes(target: Ints, source: Ints, factor: Floats, work: Floats, reached: Bools) -> None:
    """Rows that are not `reached` are zero. A few injections reach few rows on the way forward."""
    for step in range(len(factor)):
        to, of, times = target[step], source[step], factor[step]
        if reached[of]:
            reached[to] = True
            for lane in range(work.shape[1]):
                work[to, lane] += times * work[of, lane]


@compiled
def _read_flows(angles: Floats, spans: Spans, rows: Floats) -> None:
    for branch in range(rows.shape[1]):
        start, end = spans.start[branch], spans.end[branch]
        of_start, of_end = spans.of_start[branch], spans.of_end[branch]
        for lane in range(len(rows)):
            rows[lane, branch] = of_start * angles[start, lane] + of_end * angles[end, lane]
