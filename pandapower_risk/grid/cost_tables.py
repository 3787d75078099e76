"""`poly_cost` and `pwl_cost` as arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..errors import listing, warn
from ..labels import label
from .bids import bid_rows
from .costs import Costs
from .model import Elements
from .ppc import Net
from .reuse import content_of, reused
from .tables import dispatched, numbers


def active_power_pieces(net: Net) -> pd.DataFrame:
    table = net.pwl_cost
    kinds = table["power_type"].tolist() if len(table) else []
    active = [not (isinstance(kind, str) and kind == "q") for kind in kinds]
    return table if all(active) else table[active]


def has_costs(net: Net) -> bool:
    return bool(len(net.poly_cost) or len(active_power_pieces(net)))


def read_costs(net: Net, units: Elements, sign: Floats, net_injection: Floats) -> Costs:
    """The tables give each cost on the element's own `p_mw`; the result is on `sign * p_mw`."""
    count = len(units)
    poly, pwl = net.poly_cost, active_power_pieces(net)
    constant, linear, quadratic = np.zeros((3, count))
    if not len(poly) and not len(pwl):
        warn(
            "The net has no costs, so total generation is minimised. Add poly_cost or pwl_cost rows. To start from "
            "the net's own set points, which takes no costs, use runriskassess or runriskredispatch."
        )
        return Costs(constant, net_injection, quadratic, *np.zeros((2, count, 0)))
    _warn_of_unused_costs(net, (poly, pwl))
    if bid_rows(net).any():
        warn(
            "poly_cost.redispatch_up_eur_per_mw and redispatch_down_eur_per_mw are ignored, as are the units' set "
            "points. runriskredispatch moves the set points at those bids, and runriskassess tells their risk."
        )

    position = _positions(poly, units)
    used = position >= 0
    for target, column in ((constant, "cp0_eur"), (linear, "cp1_eur_per_mw"), (quadratic, "cp2_eur_per_mw2")):
        target[position[used]] = numbers(poly, column, 0.0)[used]
    linear *= sign

    position = _positions(pwl, units)
    rows = np.flatnonzero(position >= 0)
    curves, offsets = pwl["points"].to_numpy()[rows], numbers(pwl, "cp0_eur", 0.0)[rows]
    by_size = reused("curves", lambda: content_of(curves.tolist()), lambda: _by_size(curves))
    width = max(by_size, default=1) - 1
    kinks, jumps = np.full((count, width), np.inf), np.zeros((count, width))
    for size, (alike, pieces) in by_size.items():
        unit = position[rows[alike]]
        # Validation lets rounding in the slopes pass, and this removes it.
        edges, slopes = pieces[:, 1:, 0].copy(), np.maximum.accumulate(pieces[:, :, 2], axis=1)
        steps, mirrored = slopes[:, 1:] - slopes[:, :-1], sign[unit] < 0
        constant[unit], linear[unit] = offsets[alike], np.where(mirrored, -slopes[:, -1], slopes[:, 0])
        if mirrored.any():
            constant[unit[mirrored]] -= (steps * edges).sum(axis=1)[mirrored]
            edges[mirrored], steps[mirrored] = -edges[mirrored, ::-1], steps[mirrored, ::-1]
        kinks[unit, : size - 1], jumps[unit, : size - 1] = edges, steps
    return Costs(constant, linear, quadratic, kinks, jumps)


def _by_size(curves: np.ndarray) -> dict[int, tuple[Bools, Floats]]:
    """For each number of pieces, which curves have it, and those as one array."""
    sizes = np.array([len(curve) for curve in curves], dtype=np.int64)
    groups = {size: sizes == size for size in set(sizes.tolist())}
    return {size: (alike, np.array(curves[alike].tolist(), dtype=float)) for size, alike in groups.items()}


def _keys(table: pd.DataFrame) -> list[tuple[str, Any]]:
    return list(zip(table["et"].tolist(), table["element"].tolist())) if len(table) else []


def _positions(table: pd.DataFrame, units: Elements) -> np.ndarray:
    found = units.sole_positions
    return np.array([found.get((et, int(index)), -1) for et, index in _keys(table)], dtype=np.int64)


def _warn_of_unused_costs(net: Net, tables: tuple[pd.DataFrame, ...]) -> None:
    fixed = {
        et: set(net[et].index.to_numpy()[~dispatched(et, net[et])].tolist())
        for et in ("sgen", "load", "storage")
        if len(net[et])
    }
    unused = [
        label(net, et, int(index))
        for table in tables
        for et, index in _keys(table)
        if index in fixed.get(et, ())
    ]
    if unused:
        warn(f"The costs of {listing(unused)} are ignored: set controllable=True to dispatch them.")
