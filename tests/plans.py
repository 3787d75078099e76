"""Nets with set points and bids. The random ones are synthetic."""

import numpy as np
import pandapower as pp
import pandas as pd
from grids import empty, every_element, line, unit

import pandapower_risk as ppr

BIDS = ("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw")


def triangle(limit=100.0):
    """The slack at bus 0 serves 80 MW at bus 2, two thirds of it over line 1. The gen at bus 1 is idle."""
    net = empty(3)
    for ends in ((0, 1), (0, 2), (1, 2)):
        line(net, *ends, limit)
    unit(net, "ext_grid", 0, 200.0, 10.0)
    unit(net, "gen", 1, 100.0, 30.0)
    pp.create_load(net, 2, 80.0)
    return net


def awkward_net():
    """With all that `rundcopp` reads otherwise than a power flow."""
    net = every_element()
    net.line.loc[net.line.to_bus == 43, "in_service"] = False
    pp.create_switch(net, 42, 20, "b", z_ohm=30.0)
    net.gen["vm_pu"], net.ext_grid["vm_pu"] = [0.96, 1.0, 1.04], [1.03, 0.98]
    net.dcline[["vm_from_pu", "vm_to_pu"]] = 1.03, 1.05
    net.gen[["p_mw", "scaling"]] = [[40.0, 0.5], [0.0, 1.0], [7.0, 2.0]]
    net.sgen.loc[1, "max_p_mw"], net.sgen.loc[0, "p_mw"], net.storage.loc[0, "p_mw"] = 3.0, 4.0, -2.0
    return net


def with_merit_order(net):
    """The cheapest plan that knows of no grid."""
    units = [(row.cp1_eur_per_mw, row.et, row.element) for row in net.poly_cost.itertuples()]
    left = net.load.p_mw.sum() + net.shunt.p_mw.sum() - sum(net[et].min_p_mw[at] for _, et, at in units)
    for _, et, at in sorted(units):
        more = min(left, net[et].max_p_mw[at] - net[et].min_p_mw[at])
        left -= more
        if et != "ext_grid":
            net[et].loc[at, "p_mw"] = net[et].min_p_mw[at] + more
    return net


def with_random_plan(net, seed):
    """Set points that roughly meet the load, and in most nets bids: some are refunds, and some units have none."""
    rng = np.random.default_rng(seed)
    share = net.load.p_mw.sum() / sum(
        net[et].max_p_mw.sum() for et in ("ext_grid", "gen", "sgen") if "max_p_mw" in net[et]
    )
    for et in ("gen", "sgen", "load"):
        if "max_p_mw" in (table := net[et]):
            drawn = table.max_p_mw * share * rng.uniform(0.2, 1.4, len(table))
            table["p_mw"] = drawn.fillna(table.p_mw)
    if seed % 4:
        up = rng.uniform(-5, 40, len(net.poly_cost))
        bids = np.array([up, rng.uniform(0, 30, len(up)) - up]) * np.where(
            rng.random(len(up)) < 0.2, np.nan, 1
        )
        net.poly_cost[BIDS[0]], net.poly_cost[BIDS[1]] = bids
    return net


def merit_order_days(folder, start, days):
    """RTS-GMLC's own load and weather, with a synthetic plan that knows of no grid. Returns the net and its profiles.

    Wind and sun come first. Then thermal units start in merit order, and share the rest by their ranges.
    """
    net, options = ppr.read_rts_gmlc_days(folder, start, days)
    profiles = options["profiles"]
    steps = profiles["load", "p_mw"].index
    left = profiles["load", "p_mw"].sum(axis=1).to_numpy()
    planned, thermal = {et: {} for et in ("gen", "sgen")}, []
    for et in planned:
        fixed = profiles.get((et, "p_mw"), pd.DataFrame(index=steps))
        planned[et] |= dict(fixed.items())
        left = left - fixed.sum(axis=1).to_numpy()
    for row in net.pwl_cost.itertuples():
        own = net[row.et].loc[row.element]
        if own.committable and own.in_service and row.element not in profiles.get((row.et, "max_p_mw"), ()):
            thermal.append(
                (row.et != "ext_grid", row.points[-1][2], row.et, row.element, own.min_p_mw, own.max_p_mw)
            )
    *_, least, most = (np.array(column) for column in zip(*sorted(thermal)))
    available = {et: profiles[et, "max_p_mw"] for et in planned if (et, "max_p_mw") in profiles}
    weather = sum(table.sum(axis=1) for table in available.values()).to_numpy()
    used = np.clip((left - most[:4].sum()) / np.maximum(weather, 1e-9), 0, 1)
    for et, table in available.items():
        floor = net[et].min_p_mw[table.columns]
        planned[et] |= dict(table.mul(used, axis=0).clip(lower=floor, axis=1).items())
    left = left - used * weather
    on = np.cumsum(most) - most < 1.15 * np.maximum(left, most[:4].sum())[:, None]
    share = np.clip((left - on @ least) / (on @ (most - least)), 0, 1)
    for (_, _, et, element, *_), power in zip(
        sorted(thermal), (on * (least + share[:, None] * (most - least))).T
    ):
        if et != "ext_grid":
            planned[et][element] = power
    return net, profiles | {(et, "p_mw"): pd.DataFrame(columns, steps) for et, columns in planned.items()}
