"""`poly_cost` and `pwl_cost` as arrays."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import listing, warn
from ..labels import label
from .costs import Costs
from .model import Elements
from .ppc import Net
from .tables import dispatched, numbers


def active_power_pieces(net: Net) -> pd.DataFrame:
    table = net.pwl_cost
    active = (table.power_type != "q").to_numpy(dtype=bool, na_value=True) if len(table) else True
    return table if np.all(active) else table[active]


def has_costs(net: Net) -> bool:
    return bool(len(net.poly_cost) or len(active_power_pieces(net)))


def read_costs(net: Net, units: Elements, sign: Floats, net_injection: Floats) -> Costs:
    """The tables give each cost on the element's own `p_mw`; the result is on `sign * p_mw`."""
    count = len(units)
    poly, pwl = net.poly_cost, active_power_pieces(net)
    constant, linear, quadratic = np.zeros((3, count))
    if not has_costs(net):
        warn("The net has no costs, so total generation is minimised. Add poly_cost or pwl_cost rows.")
        return Costs(constant, net_injection, quadratic, *np.zeros((2, count, 0)))
    _warn_of_unused_costs(net, (poly, pwl))

    position = _positions(poly, units)
    used = position >= 0
    for target, column in ((constant, "cp0_eur"), (linear, "cp1_eur_per_mw"), (quadratic, "cp2_eur_per_mw2")):
        target[position[used]] = numbers(poly, column, 0.0)[used]
    linear *= sign

    position = _positions(pwl, units)
    rows = np.flatnonzero(position >= 0)
    curves = [np.asarray(points, dtype=float) for points in pwl.points.to_numpy()[rows]]
    width = max((len(curve) - 1 for curve in curves), default=0)
    kinks, jumps = np.full((count, width), np.inf), np.zeros((count, width))
    for unit, curve, offset in zip(position[rows], curves, numbers(pwl, "cp0_eur", 0.0)[rows]):
        # Validation lets rounding in the slopes pass, and this removes it.
        edges, slopes = curve[1:, 0], np.maximum.accumulate(curve[:, 2])
        steps = slopes[1:] - slopes[:-1]
        if sign[unit] > 0:
            constant[unit], linear[unit] = offset, slopes[0]
        else:
            constant[unit], linear[unit] = offset - steps @ edges, -slopes[-1]
            edges, steps = -edges[::-1], steps[::-1]
        kinks[unit, : len(edges)], jumps[unit, : len(edges)] = edges, steps
    return Costs(constant, linear, quadratic, kinks, jumps)


def _positions(table: pd.DataFrame, units: Elements) -> np.ndarray:
    keys = zip(table.et.tolist(), table.element.tolist())
    return np.array([units.positions.get((et, int(index)), [-1])[0] for et, index in keys], dtype=np.int64)


def _warn_of_unused_costs(net: Net, tables: tuple[pd.DataFrame, ...]) -> None:
    fixed = {
        et: set(net[et].index[~dispatched(et, net[et])]) for et in ("sgen", "load", "storage") if len(net[et])
    }
    unused = [
        label(net, et, int(index))
        for table in tables
        for et, index in zip(table.et.tolist(), table.element.tolist())
        if index in fixed.get(et, ())
    ]
    if unused:
        warn(f"The costs of {listing(unused)} are ignored: set controllable=True to dispatch them.")
