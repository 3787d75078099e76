"""Where to draw the buses, and the branches between them."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from ..arrays import Floats, Ints
from .ppc import Net
from .tables import BUS_COLUMNS, flags

# Buses without coordinates are put among their neighbours, as long as at least this share has them.
_LEAST_PLACED = 0.5
_PIVOTS, _SWEEPS = 60, 60


def links(net: Net) -> pd.DataFrame:
    """`et`, `element`, and the buses `start` and `end` of each branch in service and each closed bus coupler."""
    couplers = net.switch[(net.switch.et == "b").to_numpy() & flags(net.switch, "closed", True)]
    ends = [("switch", couplers, "bus", "element")] + [
        (et, net[et][flags(net[et], "in_service", True)], first, other)
        for et, (first, *others) in BUS_COLUMNS.items()
        for other in others
    ]
    return pd.concat(
        [
            pd.DataFrame(
                np.array([table.index, table[first], table[other]], dtype=np.int64).T,
                columns=["element", "start", "end"],
            ).assign(et=et)
            for et, table, first, other in ends
        ],
        ignore_index=True,
    )


def bus_places(net: Net, between: pd.DataFrame) -> pd.DataFrame:
    """`x` and `y` of each bus, and whether they are `given` by the net."""
    start, end = (net.bus.index.get_indexer(between[column]) for column in ("start", "end"))
    places = np.array([_point(geo) for geo in net.bus.get("geo", [None] * len(net.bus))])
    given = np.isfinite(places).all(axis=1)
    if given.mean() < _LEAST_PLACED or not np.ptp(places[given], axis=0).any():
        places, given = layout(len(net.bus), start, end), np.zeros(len(net.bus), dtype=bool)
    elif not given.all():
        node, other = np.append(start, end), np.append(end, start)
        neighbours = np.bincount(node, minlength=len(places))
        loose = ~given & (neighbours > 0)
        nudge = np.random.default_rng(0).normal(0, 0.01, places.shape) * np.ptp(places[given], axis=0).max()
        places[~given] = places[given].mean(axis=0)
        for _ in range(_SWEEPS):
            sums = np.column_stack([np.bincount(node, axis[other], len(places)) for axis in places.T])
            places[loose] = sums[loose] / neighbours[loose, None]
        places[~given] += nudge[~given]
    return pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "given": given}, net.bus.index)


def _point(geo: object) -> tuple[float, float]:
    try:
        x, y, *_ = (geo if isinstance(geo, dict) else json.loads(str(geo)))["coordinates"]
        return float(x), float(y)
    except (ValueError, TypeError, KeyError):
        return np.nan, np.nan


def layout(count: int, start: Ints, end: Ints) -> Floats:
    """Place nodes so that their distances from some far-flung pivots, and from their neighbours, match the hops.

    pandapower's own generator needs igraph or Graphviz.
    """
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
