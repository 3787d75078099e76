"""Units, fixed elements and side constraints that a model appends to a grid. No position changes."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from .costs import Costs
from .model import Branches, Fixed, Grid, SideConstraints, Units
from .network import Network

Rows = TypeVar("Rows", Branches, Fixed, Units)


def padded(values: Floats, count: int, fill: float = 0.0) -> Floats:
    """With its last axis filled up to `count` entries."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, count - values.shape[-1])]
    return np.pad(values, widths, constant_values=fill)


def appended(rows: Rows, **more: np.ndarray | Costs | None) -> Rows:
    """With more entries in the named arrays."""
    joined = {
        name: _joined_costs(getattr(rows, name), values)
        if isinstance(values, Costs)
        else np.concatenate([getattr(rows, name), values], axis=-1)
        for name, values in more.items()
        if values is not None
    }
    return replace(rows, **joined)  # type: ignore[arg-type]


def _joined_costs(first: Costs, second: Costs) -> Costs:
    both, width = (first, second), max(first.kinks.shape[1], second.kinks.shape[1])
    return Costs(
        np.append(first.constant, second.constant),
        np.append(first.linear, second.linear),
        np.append(first.quadratic, second.quadratic),
        np.vstack([padded(costs.kinks, width, np.inf) for costs in both]),
        np.vstack([padded(costs.jumps, width) for costs in both]),
    )


def auxiliary_units(et: str, element: Ints, node: Ints, lower: Floats, upper: Floats) -> Units:
    """They cost nothing, follow no forecast error, and stay as they are after an outage."""
    count = len(element)
    none, never = np.zeros(count), np.zeros(count, dtype=bool)
    return Units(
        et=np.full(count, et, dtype=object),
        element=element,
        node=node,
        sign=np.ones(count),
        lower=lower,
        upper=upper,
        open_below=never,
        open_above=never,
        costs=Costs.zero(count),
        ramp_per_minute=none,
        up_premium=none,
        down_premium=none,
        up_reserve_price=none + np.nan,
        down_reserve_price=none + np.nan,
        gamma=none,
        slack_weight=none,
        takes_share=never,
    )


def with_units(grid: Grid, more: Units, injection: sp.spmatrix | None = None) -> Grid:
    """`injection` has a row for each node, and a column for each new unit. By default they inject nothing."""
    count = len(grid.units)
    units = replace(grid.units, takes_share=np.broadcast_to(grid.units.takes_share, count))
    units = appended(units, **{field.name: getattr(more, field.name) for field in fields(more)})
    injection = sp.csr_matrix((grid.network.node_count, len(more))) if injection is None else injection
    columns = [grid.unit_injection, injection, grid.resource_injection[:, count:]]
    side = replace(grid.side, on_units=padded(grid.side.on_units, len(units)))
    return replace(grid, units=units, resource_injection=sp.hstack(columns, format="csr"), side=side)


def with_branches(grid: Grid, network: Network, et: np.ndarray, element: Ints, shift_flow: Floats) -> Grid:
    """On a network that has more nodes, which nothing feeds, and these more branches, which have no limits."""
    unlimited, unset = np.full(len(et), np.inf), np.full(len(et), np.nan)
    branches = appended(
        grid.branches,
        et=et,
        element=element,
        rating=unlimited,
        limit=unlimited,
        emergency_limit=unset,
        drastic_limit=unset,
        circuits=np.ones(len(et)),
        beta=unset,
        shift_flow=shift_flow,
        angle_flows=None if grid.branches.angle_flows is None else np.array([-unlimited, unlimited]),
    )
    inner = sp.csr_matrix((network.node_count - grid.network.node_count, grid.resource_injection.shape[1]))
    return replace(
        grid,
        network=network,
        branches=branches,
        resource_injection=sp.vstack([grid.resource_injection, inner], format="csr"),
        node_bus=padded(grid.node_bus, network.node_count, -1),
        side=replace(grid.side, on_flows=padded(grid.side.on_flows, network.branch_count)),
    )


def with_demand(grid: Grid, et: str, nodes: Ints, demand: Floats) -> Grid:
    """Such demand cannot be shed."""
    none = np.zeros(len(nodes))
    more = {"et": np.full(len(nodes), et, dtype=object), "element": nodes, "node": nodes, "sign": none - 1}
    return grid.with_fixed(appended(grid.fixed, **more, injection=-demand, voll=none, max_shed=none))


def with_side(grid: Grid, more: SideConstraints) -> Grid:
    side = grid.side
    joined = SideConstraints(
        side.names + more.names,
        np.vstack([side.on_units, padded(more.on_units, len(grid.units))]),
        np.vstack([side.on_flows, padded(more.on_flows, len(grid.branches))]),
        np.append(side.lower, more.lower),
        np.append(side.upper, more.upper),
    )
    return replace(grid, side=joined)
