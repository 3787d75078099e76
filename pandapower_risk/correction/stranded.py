"""The losses of a part of the grid end when an outage leaves it with no unit, or with no demand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Bools
from ..grid.model import CORRECTION, Grid
from ..grid.outages import Outage, parts_after
from ..rsced.problem import Problem


def stranded_nodes(problem: Problem, optional: Bools | None = None) -> dict[int, Bools]:
    """The nodes of such parts, for each outage that splits the grid or takes the last unit of an island.

    A part that is cut off cannot count on its `optional` units, which may be off.
    """
    firm = np.ones(len(problem.grid.units), dtype=bool) if optional is None else ~optional
    stranded = (_stranded(problem.grid, outage, firm) for outage in problem.outages)
    return {at: nodes for at, nodes in enumerate(stranded) if nodes is not None}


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
