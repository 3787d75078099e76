"""Bids for redispatch, as a cost about each unit's set point."""

from __future__ import annotations

import numpy as np

from ..arrays import Bools, Floats
from .costs import Costs
from .model import Elements
from .ppc import Net
from .set_points import BID_COLUMNS
from .tables import numbers

# Of the largest bid. An LP solver sees this much, and no cost that a user reads does.
_FEE_SHARE = 1e-8


def bid_rows(net: Net) -> Bools:
    """The rows of `poly_cost` that have a bid."""
    up, down = (numbers(net.poly_cost, name) for name in BID_COLUMNS)
    has_bid: Bools = ~(np.isnan(up) & np.isnan(down))
    return has_bid


def read_bids(net: Net, units: Elements) -> Floats:
    """A row for moves up, and one for moves down. NaN where a unit does not bid. With no bids at all, each is 1."""
    table, rows = net.poly_cost, bid_rows(net)
    if not rows.any():
        return np.ones((2, len(units)))
    keys = zip(table["et"].to_numpy()[rows].tolist(), table["element"].to_numpy()[rows].tolist())
    bids = np.full((2, len(units) + 1), np.nan)
    bids[:, [units.sole_positions.get(key, -1) for key in keys]] = [
        numbers(table, name)[rows] for name in BID_COLUMNS
    ]
    return bids[:, :-1]


def bid_costs(bids: Floats, set_points: Floats) -> Costs:
    """A unit that bids one way only has that slope on both sides, and its range must keep it from the other."""
    up, down = np.nan_to_num(np.where(np.isnan(bids), -bids[::-1], bids))
    return Costs(down * set_points, -down, np.zeros(len(up)), set_points[:, None], (up + down)[:, None])


def with_fee(bids: Floats) -> Floats:
    """Where one unit's refund pays just what another asks, a trade is free. A trace of a fee keeps them from it."""
    fee = _FEE_SHARE * (np.nan_to_num(np.abs(bids)).max(initial=0.0) or 1.0)
    up, refund = (side[~np.isnan(side)] for side in (bids[0], -bids[1]))
    return bids + fee * (np.abs(up[:, None] - refund) <= fee).any()
