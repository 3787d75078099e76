"""Units and fixed injections from the net's tables."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Bools, Floats, Ints
from ..errors import InputError, listing
from ..labels import named
from .cost_tables import has_costs, read_costs
from .model import UNIT_TABLES, Elements, Fixed, Units
from .ppc import Net, PowerFlowCase
from .tables import UNLIMITED_MW, dispatched, flags, given, held_gens, numbers, set_point

Columns = dict[str, np.ndarray]

_OPTIONAL_UNIT_COLUMNS = {
    "ramp_per_minute": ("ramp_mw_per_min", np.nan),
    "up_premium": ("up_premium_eur_per_mw", 0.0),
    "down_premium": ("down_premium_eur_per_mw", 0.0),
    "up_reserve_price": ("up_reserve_eur_per_mw", np.nan),
    "down_reserve_price": ("down_reserve_eur_per_mw", np.nan),
    "gamma": ("gamma", np.nan),
    "slack_weight": ("slack_weight", 0.0),
}


def select(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def stack(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def labels(rows: Columns) -> str:
    return listing(map(named, rows["et"], rows["element"]))


def _identity(et: str, table: pd.DataFrame) -> Columns:
    return {"et": np.full(len(table), et, dtype=object), "element": table.index.to_numpy(dtype=np.int64)}


def unit_rows(net: Net, case: PowerFlowCase) -> Columns:
    """Every unit in service. Its output injects `gain` at `node` and `far_gain` at `far_node`."""
    parts: list[Columns] = []
    for et in UNIT_TABLES:
        table, count = net[et], len(net[et])
        chosen = dispatched(et, table) & flags(table, "in_service", True)
        if parts and not chosen.any():
            continue
        sign = -1.0 if et in ("load", "storage") else 1.0
        part = _identity(et, table) | {"sign": np.full(count, sign)}
        part |= {name: numbers(table, *source) for name, source in _OPTIONAL_UNIT_COLUMNS.items()}
        if et == "dcline":
            part |= _dcline_columns(table, case)
        else:
            lower, upper = _limits(table)
            if et == "gen":
                held = held_gens(table)
                lower[held] = upper[held] = numbers(table, "p_mw")[held]
            node = case.nodes(table.bus)
            part |= {"lower": lower, "upper": upper} if sign > 0 else {"lower": -upper, "upper": -lower}
            part |= {"node": node, "far_node": node, "gain": np.ones(count)}
            part |= {"far_gain": np.zeros(count), "loss": np.zeros(count)}
        connected = case.node_in_service[part["node"]] & case.node_in_service[part["far_node"]]
        parts.append(select(part, chosen & connected))
    return stack(parts)


def _limits(table: pd.DataFrame) -> tuple[Floats, Floats]:
    lower, upper = numbers(table, "min_p_mw", -np.inf), numbers(table, "max_p_mw", np.inf)
    return np.where(lower <= -UNLIMITED_MW, -np.inf, lower), np.where(upper >= UNLIMITED_MW, np.inf, upper)


def _dcline_columns(table: pd.DataFrame, case: PowerFlowCase) -> Columns:
    """As in `rundcopp`, sent = received * (1 + loss_percent / 100) + loss_mw, in the direction of p_mw."""
    lower, upper = _limits(table)
    two_way = ~np.isnan(numbers(table, "min_p_mw"))
    forward = two_way | (numbers(table, "p_mw") > 0)
    ratio, loss = 1 + numbers(table, "loss_percent", 0.0) / 100, given(table, "loss_mw", 0.0)
    return {
        "lower": np.where(
            two_way, lower, np.where(forward, np.minimum(loss, upper), np.minimum(loss - upper, 0) / ratio)
        ),
        "upper": np.where(forward, upper, 0.0),
        "node": case.nodes(table.from_bus),
        "far_node": case.nodes(table.to_bus),
        "gain": np.full(len(table), -1.0),
        "far_gain": np.where(forward, 1 / ratio, ratio),
        "loss": np.where(forward, loss / ratio, loss),
    }


def fixed_rows(net: Net, case: PowerFlowCase) -> Columns:
    """Every fixed injection in service."""
    drawn = {et: set_point(et, net[et]) for et in ("load", "sgen", "storage") if et == "load" or len(net[et])}
    drawn |= {
        et: numbers(net[et], "ps_mw") + numbers(net[et], "pz_mw") for et in ("ward", "xward") if len(net[et])
    }
    if len(net.motor):
        drawn["motor"] = case.motor_mw
    if len(net.shunt):
        drawn["shunt"] = case.shunt_mw
    parts = []
    for et, power in drawn.items():
        table = net[et]
        sign = 1.0 if et == "sgen" else -1.0
        part = _identity(et, table) | {"node": case.nodes(table.bus), "sign": np.full(len(table), sign)}
        part |= {"injection": sign * power, "voll": numbers(table, "voll_eur_per_mw")}
        part["max_shed"] = (
            np.maximum(power, 0) * numbers(table, "max_shed_percent", 100.0) / 100 * (et == "load")
        )
        keep = flags(table, "in_service", True) & case.node_in_service[part["node"]]
        keep &= ~dispatched(et, table) if et in UNIT_TABLES else power != 0
        parts.append(select(part, keep))
    rows = stack(parts)
    broken = select(rows, ~np.isfinite(rows["injection"]))
    if len(broken["node"]):
        raise InputError(
            f"{labels(broken)}: the active power comes out as NaN or infinite. Check p_mw, scaling, a shunt's "
            "vn_kv and step table, and a motor's efficiency_percent."
        )
    return rows


def build_fixed(rows: Columns, units: Columns, renumber: Ints) -> Fixed:
    """The fixed injections, with each dcline's constant loss as one more."""
    lossy = select(units, units["loss"] != 0)
    count = len(lossy["loss"])
    losses = {
        "et": lossy["et"],
        "element": lossy["element"],
        "node": lossy["far_node"],
        "sign": -np.ones(count),
    }
    losses |= {"injection": -lossy["loss"], "voll": np.zeros(count), "max_shed": np.zeros(count)}
    rows = stack([rows, losses])
    rows["node"] = renumber[rows["node"]]
    return Fixed(**rows)


def build_units(net: Net, rows: Columns, renumber: Ints, reach: Floats) -> Units:
    """`reach` is, for each unit, an output beyond any that a bounded study needs."""
    open_below: Bools = np.isinf(rows["lower"])
    open_above: Bools = np.isinf(rows["upper"])
    costs = read_costs(
        net, Elements(rows["et"], rows["element"]), rows["sign"], rows["gain"] + rows["far_gain"]
    )
    if not has_costs(net):
        costs = replace(costs, constant=-rows["loss"])
    # A quadratic cost limits its unit: it will not run where its marginal cost passes every other's.
    steepest = np.abs(costs.linear).max(initial=0.0) + costs.jumps.sum(axis=1).max(initial=0.0)
    reach = reach + np.divide(
        steepest, costs.quadratic, out=np.zeros(len(reach)), where=costs.quadratic > 1e-9
    )
    return Units(
        **{name: rows[name] for name in ("et", "element", "sign", *_OPTIONAL_UNIT_COLUMNS)},
        node=renumber[rows["node"]],
        lower=np.where(open_below, -reach, rows["lower"]),
        upper=np.where(open_above, reach, rows["upper"]),
        open_below=open_below,
        open_above=open_above,
        costs=costs,
    )


def resource_injection(units: Columns, fixed: Fixed, renumber: Ints, node_count: int) -> sp.csr_matrix:
    count = len(units["node"])
    nodes = np.concatenate([renumber[units["node"]], renumber[units["far_node"]], fixed.node])
    columns = np.concatenate([np.arange(count), np.arange(count + len(fixed))])
    gains = np.concatenate([units["gain"], units["far_gain"], np.where(fixed.injection > 0, -1.0, 1.0)])
    matrix = sp.csr_matrix((gains, (nodes, columns)), shape=(node_count, count + len(fixed)))
    matrix.eliminate_zeros()
    return matrix
