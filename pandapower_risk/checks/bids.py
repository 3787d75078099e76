"""Checks of what a study of the net's own plan reads besides: set points, and bids."""

from __future__ import annotations

import copy

import numpy as np

from ..grid.bids import bid_rows
from ..grid.cost_tables import active_power_pieces
from ..grid.ppc import Net
from ..grid.set_points import BID_COLUMNS
from ..grid.tables import flags, numbers
from .costs import check_costs
from .faults import Faults

_FUEL = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")


def check_set_points(net: Net, faults: Faults) -> None:
    for et in ("gen", "sgen", "load", "storage", "dcline"):
        table = net[et]
        for column in ("p_mw", "scaling") if len(table) else ():
            if column in table.columns and not (finite := np.isfinite(numbers(table, column))).all():
                unset = flags(table, "in_service", True) & ~finite
                faults.rows(et, table, unset, column, "must be a finite number, since it is part of the plan")
    if len(table := net.dcline):
        lost = flags(table, "in_service", True) & (numbers(table, "loss_percent") >= 100)
        faults.rows("dcline", table, lost, "loss_percent", "must be below 100")


def with_bids_alone(net: Net) -> Net:
    """A net that shares the tables, and whose costs are the rows with a bid, each at no cost for fuel."""
    bidding, free = copy.copy(net), dict.fromkeys(_FUEL, 0.0)
    bidding["poly_cost"] = net.poly_cost.loc[bid_rows(net), ["et", "element"]].assign(**free)
    bidding["pwl_cost"] = net.pwl_cost.iloc[:0]
    return bidding


def with_fuel_alone(net: Net) -> Net:
    """Likewise without the bids. A unit with a `pwl_cost` has a row of `poly_cost` only to carry them."""
    table, bids = net.poly_cost, bid_rows(net)
    if not bids.any():
        return net
    curves = set(zip((pieces := active_power_pieces(net))["et"], pieces["element"]))
    carries = bids & np.array([key in curves for key in zip(table["et"], table["element"])])
    for column in _FUEL:
        carries &= numbers(table, column, 0.0) == 0
    priced = copy.copy(net)
    priced["poly_cost"] = table[~carries].drop(columns=list(BID_COLUMNS), errors="ignore")
    return priced


def check_fuel(net: Net, faults: Faults) -> None:
    check_costs(with_fuel_alone(net), faults)


def check_bids(net: Net, faults: Faults) -> None:
    for column in filter(net.pwl_cost.columns.__contains__, BID_COLUMNS):
        misplaced = net.pwl_cost[column].notna().to_numpy()
        faults.rows("pwl_cost", net.pwl_cost, misplaced, column, "a bid belongs in a row of poly_cost")
    table = net.poly_cost
    for column in filter(table.columns.__contains__, BID_COLUMNS):
        bad = ~np.isfinite(numbers(table, column)) & table[column].notna().to_numpy()
        faults.rows("poly_cost", table, bad, column, "must be a finite number, or NaN for no bid")
    up, down = (numbers(table, column) for column in BID_COLUMNS)
    with np.errstate(invalid="ignore"):
        gains = up + down < 0
    problem = (
        f"its sum with {BID_COLUMNS[1]} is negative, so the unit would be paid for moving up and back down"
    )
    faults.rows("poly_cost", table, gains, BID_COLUMNS[0], problem)
    check_costs(with_bids_alone(net), faults)
