"""Phase shifters whose angle is a decision.

Such a trafo gets two more branches in series, of its own susceptance and of the opposite one, which cancel. A
lossless unit that injects across the first of them turns the angle, by its output over that susceptance. The
trafo itself carries the true flow, and an outage takes it alone. The first branch's flow tells the angle
between the buses, and so takes over any limit on that.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import NO_INTS, Floats, Ints, clip, or_default
from ..errors import InputError, listing, warn
from ..labels import named, row_label
from .auxiliary import auxiliary_units, with_branches, with_units
from .costs import Costs
from .model import SHIFTER, Grid
from .network import Network
from .ppc import Net
from .tables import flags, given, numbers
from .taps import tap_degrees

# Among equal plans the least movement wins, by a fee for each degree that the results leave out. In shares of the
# largest marginal cost for each MW, it is large enough for an LP solver to see, and too small to change a plan.
_LEAST_FEE, _MOST_FEE = 1e-8, 1e-6
_SAME_DEGREE = 1e-6
_SPLIT: WeakKeyDictionary[Network, dict[tuple[int, ...], Network]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Shifters:
    """The controllable trafos in service. Angles are whole: `shift_degree` and what the taps add."""

    branch: Ints
    element: Ints
    degree: Floats
    """As the net has it."""
    neutral_degree: Floats
    """With the ideal tap changer at neutral; NaN where there is none."""
    least_degree: Floats
    most_degree: Floats
    degree_per_minute: Floats
    mw_per_degree: Floats
    """The output of its unit that turns it by one degree."""

    def __len__(self) -> int:
        return len(self.branch)


def read_shifters(net: Net, grid: Grid) -> Shifters:
    branches, decided = grid.branches, flags(net.trafo, "controllable", False)
    if not decided.any():
        return Shifters(NO_INTS, NO_INTS, *np.zeros((6, 0)))
    branch = np.flatnonzero(np.isin(branches.element, net.trafo.index[decided]) & (branches.et == "trafo"))
    table, susceptance = net.trafo.loc[branches.element[branch]], grid.network.susceptance[branch]
    degree, taps = -np.degrees(branches.shift_flow[branch] / susceptance), tap_degrees(table)
    # apply_dispatch puts into shift_degree what lies between two taps, which does not move their range.
    neutral = degree - taps[0] - numbers(table, "shift_degree") + given(table, "shift_degree")
    least = or_default(numbers(table, "min_shift_degree"), neutral + taps[1])
    most = or_default(numbers(table, "max_shift_degree"), neutral + taps[2])
    if (crossed := ~(least <= most)).any():
        rows = listing(row_label(table, at) for at in table.index[crossed])
        raise InputError(
            f"net.trafo, row {rows}: min_shift_degree is above max_shift_degree, "
            "one of which comes from the range of the tap changer."
        )
    speed = numbers(table, "shift_degree_per_min", 0.0)
    return Shifters(
        branch, branches.element[branch], degree, neutral, least, most, speed, np.radians(np.abs(susceptance))
    )


def turns_to(grid: Grid, angles: pd.Series) -> dict[int, float]:
    """By branch: the degrees from the grid's own angles to these, which are by trafo and may be NaN."""
    now = -np.degrees(grid.branches.shift_flow / grid.network.susceptance)
    return {
        branch: angle - now[branch]
        for element, angle in zip(angles.dropna().index.tolist(), angles.dropna())
        for branch in grid.branches.positions.get(("trafo", element), ())
    }


def with_turns(grid: Grid, turns: Mapping[int, float]) -> Grid:
    """With these branches turned by so many degrees."""
    shift_flow = grid.branches.shift_flow.copy()
    shift_flow[list(turns)] -= grid.network.susceptance[list(turns)] * np.radians(list(turns.values()))
    return replace(grid, branches=replace(grid.branches, shift_flow=shift_flow))


def warn_of_forced_turns(shifters: Shifters) -> None:
    outside = np.abs(clip(shifters.degree, shifters.least_degree, shifters.most_degree) - shifters.degree)
    if (forced := outside > _SAME_DEGREE).any():
        turned = (
            f"{named('trafo', at)} ({now:.6g})"
            for at, now in zip(shifters.element[forced], shifters.degree[forced])
        )
        warn(
            f"The angle of {listing(turned)} is outside its range, and so must move. min_shift_degree and "
            "max_shift_degree bound the whole angle: shift_degree and what the taps add."
        )


def with_shifters(grid: Grid, shifters: Shifters) -> Grid:
    count, old = len(shifters), grid.network
    if not count:
        return grid
    network, susceptance = in_series(old, tuple(shifters.branch.tolist())), old.susceptance[shifters.branch]
    first, second = old.node_count + np.arange(2 * count).reshape(2, -1)
    et = np.repeat(np.array(["trafo", SHIFTER], dtype=object), count)
    split = with_branches(grid, network, et, np.tile(shifters.element, 2), np.zeros(2 * count))
    # These arrays are the split grid's own.
    branches, inner = split.branches, old.branch_count + np.arange(count)
    branches.beta[old.branch_count :] = np.tile(branches.beta[shifters.branch], 2)
    if (angle_flows := branches.angle_flows) is not None:
        angle_flows[:, [*shifters.branch, *inner]] = angle_flows[:, [*inner, *shifters.branch]]
    gain, scale = np.sign(susceptance), shifters.mw_per_degree
    entries = np.append(gain, -gain), (np.append(first, second), np.tile(np.arange(count), 2))
    lower, upper = (np.array([shifters.least_degree, shifters.most_degree]) - shifters.degree) * scale
    fee = np.minimum(_LEAST_FEE * scale.max() / scale, _MOST_FEE) * grid.price_scale
    units = replace(
        auxiliary_units(SHIFTER, shifters.element, first, lower, upper),
        costs=Costs(np.zeros(count), -fee, np.zeros(count), np.zeros((count, 1)), 2 * fee[:, None]),
        ramp_per_minute=shifters.degree_per_minute * scale,
        # So that the way back after an outage earns nothing.
        up_premium=fee,
        down_premium=fee,
    )
    return with_units(split, units, sp.csr_matrix(entries, shape=(network.node_count, count)))


def in_series(old: Network, at: tuple[int, ...]) -> Network:
    """With two more branches at the end of each of these. Grids that share a network go on sharing it."""
    known, branches = _SPLIT.setdefault(old, {}), list(at)
    if at not in known:
        first, second = old.node_count + np.arange(2 * len(at)).reshape(2, -1)
        susceptance, end = old.susceptance[branches], old.end.copy()
        end[branches] = first
        known[at] = Network(
            np.concatenate([old.start, first, second]),
            np.concatenate([end, second, old.end[branches]]),
            np.concatenate([old.susceptance, susceptance, -susceptance]),
            np.append(old.island, np.tile(old.island[old.start[branches]], 2)),
            old.reference,
        )
    return known[at]
