"""Limits on the angle across a branch, which in the DC model are limits on its flow."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .model import Grid
from .ppc import Net
from .tables import numbers, rows_of


def with_angle_limits(net: Net, grid: Grid) -> Grid:
    branches, network = grid.branches, grid.network
    degrees = np.outer([-np.inf, np.inf], np.ones(len(branches)))
    # Across a branch with an open end, the buses' angles are not tied.
    closed = (grid.node_bus[network.start] >= 0) & (grid.node_bus[network.end] >= 0)
    for et in ("line", "trafo", "impedance"):
        for side, (column, unset) in enumerate((("min_angle_degree", -np.inf), ("max_angle_degree", np.inf))):
            if column in net[et].columns:
                here = closed & (branches.et == et)
                rows = rows_of(net[et].index, branches.element[here])
                degrees[side, here] = numbers(net[et], column, unset)[rows]
    if np.isinf(degrees).all():
        return grid
    flows = np.sort(network.susceptance * np.radians(degrees), axis=0) + branches.shift_flow
    return replace(grid, branches=replace(branches, angle_flows=flows))
