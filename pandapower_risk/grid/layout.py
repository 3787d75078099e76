"""Coordinates for a grid that has none. pandapower's own generator needs igraph or Graphviz."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from ..arrays import Floats, Ints

_PIVOTS, _SWEEPS = 60, 60


def layout(count: int, start: Ints, end: Ints) -> Floats:
    """Place nodes so that their distances from some far-flung pivots, and from their neighbours, match the hops."""
    graph = sp.csr_matrix((np.ones(len(start)), (start, end)), shape=(count, count))
    pivots, hops = [0], list[Floats]()
    while len(hops) < min(count, _PIVOTS):
        hops.append(shortest_path(graph, directed=False, unweighted=True, indices=pivots[-1]))
        pivots.append(int(np.min(hops, axis=0).argmax()))
    distance = np.array(hops).T
    distance[np.isinf(distance)] = distance[np.isfinite(distance)].max() + 1
    squares = distance**2 - (distance**2).mean(axis=0)
    axes = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)[0][:, :2]
    places = np.random.default_rng(0).normal(0, 0.3, (count, 2))
    places[:, : axes.shape[1]] += axes / (np.ptp(axes) or 1.0) * distance.max()

    # Stress majorisation: each node moves to the weighted mean of where the others want it.
    node = np.concatenate([start, end, np.repeat(np.arange(count), len(hops))])
    other = np.concatenate([end, start, np.tile(pivots[:-1], count)])
    length = np.append(np.ones(2 * len(start)), distance.ravel())
    weight = np.where(length > 0, 1 / np.maximum(length, 1) ** 1.5, 1e-9)
    for _ in range(_SWEEPS):
        apart = places[node] - places[other]
        wanted = places[other] + apart * (length / (np.linalg.norm(apart, axis=1) + 1e-9))[:, None]
        places = (
            places
            + np.column_stack([np.bincount(node, weight * axis) for axis in wanted.T])
            / np.bincount(node, weight)[:, None]
        ) / 2
    return places
