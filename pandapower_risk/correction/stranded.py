"""The losses of a part of the grid end when an outage leaves it with no unit, or with no demand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Bools, Ints
from ..grid.model import CORRECTION, Grid
from ..grid.outages import Outage, parts_after
from ..recourse.problem import Problem


def loss_nodes(grid: Grid) -> Ints:
    """For each node, the one that bears its losses: itself, or for a spur with nothing on it, the spur's root.

    The outage of such a spur then leaves the balance as it is, and calls for no redispatch.
    """
    network, count = grid.network, grid.network.node_count
    empty = (grid.unit_injection.getnnz(axis=1) == 0) & (grid.fixed_injection == 0)
    pairs = np.unique(np.sort([network.start, network.end], axis=0), axis=1)
    bearer = np.arange(count)
    while (tips := (empty & (np.bincount(pairs.ravel(), minlength=count) == 1))[pairs]).any():
        inward = np.arange(count)
        inward[pairs[tips]] = pairs[::-1][tips]
        bearer, pairs = inward[bearer], pairs[:, ~tips.any(axis=0)]
    return bearer


def stranded_nodes(problem: Problem, optional: Bools | None = None) -> dict[int, Bools]:
    """The nodes of such parts, for each outage that splits the grid or takes the last unit of an island.

    A part that is cut off cannot count on its `optional` units, which may be off.
    """
    firm = np.ones(len(problem.grid.units), dtype=bool) if optional is None else ~optional
    stranded = (_stranded(problem.grid, outage, firm) for outage in problem.outages)
    on_spur = loss_nodes(problem.grid) != np.arange(problem.grid.network.node_count)
    return {
        at: nodes
        for at, nodes in enumerate(stranded)
        if nodes is not None and not (nodes.any() and on_spur[nodes].all())
    }


def without_stranded_losses(problem: Problem, stranded: dict[int, Bools]) -> Problem:
    """These outages also take the units that draw the marginal losses, which must not pass for a supply."""
    grid, outages = problem.grid, list(problem.outages)
    drawing = np.flatnonzero(
        (grid.units.et == CORRECTION) & (grid.unit_injection.getnnz(axis=0) > 0)
    ).tolist()
    for at, nodes in stranded.items():
        fixed = np.flatnonzero((grid.fixed.et == CORRECTION) & nodes[grid.fixed.node]).tolist()
        outages[at] = replace(
            outages[at], units=(*outages[at].units, *drawing), fixed=(*outages[at].fixed, *fixed)
        )
    return replace(problem, outages=tuple(outages))


def _stranded(grid: Grid, outage: Outage, firm: Bools) -> Bools | None:
    split = parts_after(grid, outage)
    if split is None and not outage.units:
        return None
    part = grid.network.island if split is None else split
    alive = np.delete(np.flatnonzero(~grid.units.auxiliary), list(outage.units))
    draws = grid.fixed.injection < 0
    draws[list(outage.fixed)] = False
    consumers = alive[(grid.units.lower[alive] < 0) | (grid.units.et[alive] == "dcline")]
    main = 2 * np.bincount(part)[part] > np.bincount(grid.network.island)[grid.network.island]
    nodes, units = grid.unit_injection[:, alive].nonzero()
    supplied = np.isin(part, part[nodes[firm[alive[units]] | main[nodes]]])
    loaded = np.isin(part, part[np.append(grid.fixed.node[draws], grid.units.node[consumers])])
    return None if split is None and supplied.all() else ~(supplied & loaded)
