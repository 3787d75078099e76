"""R-SCED as one LP. The net must be a single island."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .model import Model, Reserve, column, power_flow, read, shifter_turns


def _parts(data, left):
    kept = abs(data.incidence[left > 0])
    return connected_components(kept.T @ kept + sp.eye(data.buses), directed=False)[1]


def _members(table, elements):
    return np.array([key in elements for key in zip(table.et, table.element)], dtype=bool)


def rsced_objective(
    net,
    alpha=0.95,
    *,
    outages=None,
    one_circuit=False,
    mode="risk",
    probability=None,
    voll=10_000.0,
    ramp_percent_per_min=2.0,
    da_factor=1.7,
    se_factor=1.1,
    overload_penalty=None,
    islanding="skip",
    pickup="capacity",
    wind=None,
    gates=(),
    plan=None,
):
    """`outages` is a list of lists of (et, index), `wind` a `joint.Wind`, and `plan` a function of `plan.py`.

    Returns None where infeasible.
    """
    data, model = read(net), Model()
    errors = wind.policy(model, data) if wind else None
    flow_limits = errors.power_flow if wind else power_flow
    gated = {"gates": gates} if gates else {}
    branches, units, fixed = data.branches, data.units, data.fixed
    if outages is None:
        outages = [[key] for key in zip(branches.et, branches.element)]
    normal, rating = branches.limit.to_numpy(), branches.rating.to_numpy() / 100
    emergency = column(branches, "max_loading_percent_nminus1", np.nan) * rating
    drastic = column(branches, "max_loading_percent_drastic", np.nan) * rating
    drastic = np.where(np.isnan(drastic), da_factor * normal, drastic)
    emergency = np.where(np.isnan(emergency), normal * (1 if mode == "preventive" else se_factor), emergency)
    ramp = 5 * column(
        units, "ramp_mw_per_min", np.maximum(-data.lower, data.upper) * ramp_percent_per_min / 100
    )
    generating = units.et.isin(["ext_grid", "gen", "sgen"]).to_numpy() & (data.upper > data.lower)
    weight = data.upper * generating if pickup == "capacity" else column(units, "slack_weight", 0)
    injection, elastic = data.fixed_mw * fixed.sign.to_numpy(), overload_penalty is not None
    shed_cost = column(fixed, "voll_eur_per_mw", voll) * (injection < 0)
    sheddable = (
        (fixed.et == "load") * np.maximum(-injection, 0) * column(fixed, "max_shed_percent", 100) / 100
    )

    bounds, normal = plan(net, data, normal) if plan else ((data.lower, data.upper), normal)
    output = model.variables(len(units), *bounds)
    turns = data.turns = shifter_turns(model, data)
    swing = 5 * column(branches, "shift_degree_per_min", 0)[data.shifters]
    reserve = Reserve(model, units)
    if wind:
        errors.unit_limits(output, data.lower, data.upper)
        errors.within_reserve(model.variables(len(units), 0, 0), reserve.mw, reserve.prices > 0)
    flow_limits(model, data, [(data.unit_map, output)], data.fixed_map @ data.fixed_mw, normal)
    fuel = model.fuel(data, output)
    totals = [([(np.ones((1, 1)), fuel)], 0.0)]
    for elements in outages:
        buses = [data.bus_index.get_loc(index) for et, index in elements if et == "bus"]
        left = 1 - _members(branches, elements) / (branches.parallel.to_numpy() if one_circuit else 1)
        left = left * ~(branches.start.isin(buses) | branches.end.isin(buses)).to_numpy()
        part = _parts(data, left)
        if islanding == "skip" and len(set(np.delete(part, buses))) > 1:
            continue
        alive = ~_members(units, elements) & ~data.unit_map[buses].any(axis=0)
        blacked_out = np.isin(data.fixed_bus, buses)
        remains = ~_members(fixed, elements) & ~blacked_out
        unit_map, constant = data.unit_map * alive, data.fixed_map @ (data.fixed_mw * remains)

        if wind:
            after_outage = errors.after(left, part, alive, remains, weight)
            flow_limits = after_outage.power_flow
        shares = np.zeros((data.buses, part.max() + 1))
        np.add.at(shares, (data.unit_bus, part[data.unit_bus]), weight * alive)
        held = shares.any(axis=0)[part]
        terms = [(unit_map * held[:, None], output), (shares, model.variables(shares.shape[1]))]
        limit = np.where(held[branches.start], emergency if mode == "preventive" else drastic, np.inf)
        data.turns = turns
        over = flow_limits(
            model,
            data,
            terms,
            constant * held,
            limit,
            left,
            elastic,
            **(gated if mode == "preventive" else {}),
        )
        total, offset = [(np.ones((1, 1)), fuel)], 0.0
        if mode != "preventive":
            size = np.bincount(part) + 0.5 * (np.arange(part.max() + 1) == part[data.reference])
            cut_off, served = part != size.argmax(), np.isin(part, part[unit_map.any(axis=1)])
            trips = unit_map[cut_off].any(axis=0)
            lower, upper = np.where(trips, np.minimum(data.lower, 0), data.lower), data.upper
            after = model.variables(len(units), lower, upper)
            if wind:
                after_outage.unit_limits(after, lower, upper)
            up = model.variables(len(units), 0, np.where(trips & (data.lower < 0), np.inf, ramp))
            down = model.variables(len(units), 0, np.where(trips, np.inf, ramp))
            model.add("eq", [(1, after), (-1, output), (-1, up), (1, down)], np.zeros(len(units)))
            move, bought = model.variables(len(units)), alive & ~np.array([trips & (data.lower < 0), trips])
            model.add("eq", [(1, after), (-1, output), (-1, move)], np.zeros(len(units)))
            for sign, mw, own in zip((1, -1), reserve.mw, bought):
                model.add("ub", [(sign * own, move), (-1, mw)], np.zeros(len(units)))
            if wind:
                after_outage.within_reserve(move, reserve.mw, bought & (reserve.prices > 0))
            free = ~served[data.fixed_bus] | (cut_off[data.fixed_bus] & (injection > 0))
            drop = model.variables(
                len(fixed), 0, remains * np.where(free, np.abs(injection), sheddable * (mode == "risk"))
            )
            terms = [(unit_map, after), (-data.fixed_map * np.sign(data.fixed_mw), drop)]
            data.turns = shifter_turns(model, data)
            for sign in (1, -1) if len(turns) else ():
                model.add("ub", [(sign, data.turns), (-sign, turns)], swing)
            over = np.append(
                over, flow_limits(model, data, terms, constant, emergency, left, elastic, **gated)
            )
            if mode == "risk":
                total = [(np.ones((1, 1)), model.fuel(data, after, alive)), (shed_cost[None], drop)]
                # The columns name moves of the injection, which for a consumer is minus its p_mw.
                raising, lowering = (column(units, f"{way}_premium_eur_per_mw", 0) for way in ("up", "down"))
                consumes = units.et.isin(["load", "storage"]).to_numpy()
                total.append((np.where(consumes, lowering, raising)[None] * alive, up))
                total.append((np.where(consumes, raising, lowering)[None] * alive, down))
                offset = shed_cost @ (-injection * blacked_out)
        totals.append(([*total, (np.full((1, len(over)), overload_penalty or 0), over)], offset))

    count = len(totals) - 1
    chances = np.full(count, 0.02 / max(count, 1) if probability is None else probability)
    threshold, excess = model.variables(1), model.variables(count + 1, 0)
    for (total, offset), above in zip(totals, excess):
        model.add("ub", [*total, (-1, threshold), (-1, [above])], -offset)
    weights = np.append(1 - chances.sum(), chances) / (1 - alpha)
    return model.minimise([(1, threshold), (weights, excess), reserve.cost])
