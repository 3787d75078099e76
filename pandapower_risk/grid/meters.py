"""Limits on a weighted sum of flows after outages and in samples. Each sum becomes the flow of a branch.

Every branch that is summed gets two more in series, which cancel as a shifter's do. The angle across the first tells
the true flow, which is zero after the branch's own outage. A *meter* is two such branches that hang on a reference
node. Terms in the network's matrix feed its tip with the sum of those flows, which the reference takes in. The tip's
angle stays zero whatever passes, so the mirrored terms, which keep the matrix symmetric, do not act on the grid.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from .auxiliary import with_branches
from .model import METER, Grid, SideConstraints
from .network import Network
from .reuse import reused
from .shifters import in_series


def metered(grid: Grid) -> Ints:
    """The side constraints that have a limit after outages, or in samples."""
    side = grid.side
    of_flows = side.in_samples and side.on_flows.any(axis=1) & ~side.on_units.any(axis=1)
    return np.flatnonzero(np.isfinite(_after_outages(side)).any(axis=0) | of_flows)


def _after_outages(side: SideConstraints) -> Floats:
    none = np.outer([-np.inf, np.inf], np.ones(len(side.names)))
    return none if side.after_outages is None else side.after_outages


def normal_readings(grid: Grid) -> tuple[Ints, Floats]:
    """The meters, and the least and the most that they read within their normal limits."""
    branches, side = grid.branches, grid.side
    meters = np.flatnonzero((branches.et == METER) & (branches.element >= 0))
    limits = np.array([side.lower, side.upper])[:, branches.element[meters]]
    return meters, limits - branches.shift_flow[meters - 2 * len(meters)]


def with_meters(grid: Grid) -> tuple[Grid, Floats]:
    """The meters are its last branches. Each reads its sum less the middle of its limits, and may read so many MW."""
    constraints, units, old = metered(grid), grid.units, grid.network
    weights, (least, most) = grid.side.on_flows[constraints], _after_outages(grid.side)[:, constraints]
    limited = np.isfinite(least) | np.isfinite(most)
    # A missing limit is put where no flow reaches it.
    ends = np.abs([units.lower * ~units.open_below, units.upper * ~units.open_above]).max(axis=0)
    power = ends.sum() + np.abs(grid.fixed.injection).sum() + np.abs(grid.branches.shift_flow).sum()
    far = 10 * np.abs(weights).sum(axis=1) * (power + grid.power_scale) + grid.power_scale
    least = np.where(np.isfinite(least), least, np.minimum(most, 0.0) - far)
    most = np.where(np.isfinite(most), most, np.maximum(least, 0.0) + far)

    network = reused("metered network", lambda: (old, weights.tobytes()), lambda: _network(old, weights))
    count, added = len(constraints), network.branch_count - old.branch_count
    element, shift_flow = np.full(added, -1), np.zeros(added)
    element[-count:], shift_flow[-3 * count : -2 * count] = constraints, (least + most) / 2
    measuring = with_branches(grid, network, np.full(added, METER, dtype=object), element, shift_flow)
    return measuring, np.where(limited, (most - least) / 2, np.inf)


def _network(old: Network, weights: Floats) -> Network:
    members, count = np.flatnonzero(weights.any(axis=0)), len(weights)
    series, size = in_series(old, tuple(members.tolist())), np.median(np.abs(old.susceptance))
    first, second = old.node_count + np.arange(2 * len(members)).reshape(2, -1)
    # A spur carries nothing, so the angle across it tells its shift, which is the constant of the sum.
    spur, tip, inner = series.node_count + np.arange(3 * count).reshape(3, -1)
    read = np.zeros((count, series.node_count + 3 * count))
    read[:, first] = weights[:, members] * old.susceptance[members]
    read[:, second], read[np.arange(count), spur] = -read[:, first], size
    feed = sp.csr_matrix((np.ones(count), (tip, np.arange(count))), shape=read.T.shape) @ sp.csr_matrix(read)
    reference = np.full(count, old.reference[0])
    return Network(
        np.concatenate([series.start, spur, tip, inner]),
        np.concatenate([series.end, reference, inner, reference]),
        np.append(series.susceptance, np.repeat([size, -size, size], count)),
        np.append(series.island, np.tile(old.island[reference], 3)),
        old.reference,
        -feed - feed.T,
    )
