"""The net's own plan in the LP of `security.py`. Each gives the nominal bounds of units and branches."""

import copy

import numpy as np
import pandapower as pp


def set_points(net, units):
    net = copy.deepcopy(net)
    pp.rundcpp(net)
    columns = (net[f"res_{et}"]["p_from_mw" if et == "dcline" else "p_mw"] for et in units.et)
    return np.array([column[element] for column, element in zip(columns, units.element)])


def held(net, data, normal):
    power = set_points(net, data.units)
    data.lower, data.upper = np.minimum(data.lower, power), np.maximum(data.upper, power)
    return (power, power), np.full(len(normal), np.inf)


def moved(net, data, normal):
    units, power = data.units, set_points(net, data.units)
    bids = net.poly_cost.set_index(["et", "element"]).reindex(
        index=list(zip(units.et, units.element)),
        columns=["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"],
    )
    bids = bids.to_numpy(dtype=float) if bids.notna().any(axis=None) else np.ones((len(units), 2))
    # A consumer raises its injection by lowering its own power.
    rising, falling = np.where(units.et.isin(["load", "storage"]), bids.T[::-1], bids.T)
    stays = np.isnan(rising)
    data.lower, data.upper = np.where(stays, power, data.lower), np.where(stays, power, data.upper)
    data.lines = [
        [(up, -up * at), (-down, down * at)] for up, down, at in zip(*np.nan_to_num([rising, falling]), power)
    ]
    return (data.lower, data.upper), normal
