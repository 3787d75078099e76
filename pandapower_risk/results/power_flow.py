"""The result columns that pandapower's own power flows write, by the table of their elements."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..ac.network import AcState
from ..arrays import Floats, or_default, sum_by
from ..grid.extract import Conversion
from ..grid.model import BRANCH_TABLES, GENERATING_TABLES, Elements, Grid
from ..grid.ppc import Net, PowerFlowCase
from ..grid.tables import BUS_COLUMNS, bus_rows, flags, numbers, rows_of
from .columns import Columns, Rows, or_nan

_INJECTIONS = ("ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "xward", "shunt")


def power_flow_columns(
    net: Net, conversion: Conversion, grid: Grid, output: Floats, state: AcState | None
) -> Rows:
    """As of `rundcopp`. An AC `state` replaces the flows and the voltages."""
    network, nodes, live = grid.network, conversion.bus_nodes(net.bus.index), conversion.live_branches
    injection = grid.unit_injection @ output + grid.fixed_injection - grid.shift_injection
    degrees = np.degrees(network.angles(injection)) + conversion.reference_degree[network.island]
    flows = np.zeros(len(live))
    flows[live] = grid.flows(output)[: np.count_nonzero(live)]
    power = np.array([flows, 0.0 - flows])
    flat = np.ones(len(conversion.node_of)) if conversion.vm_pu is None else conversion.vm_pu
    columns = _branches(net, conversion.case, power, flat, or_nan(degrees, conversion.node_of))

    energised, degrees = np.where(nodes >= 0, 1.0, np.nan), or_nan(degrees, nodes)
    vm_pu = energised * flat[conversion.case.nodes(net.bus.index)]
    drawn = _add_injections(columns, net, grid, output, vm_pu, degrees)
    columns["bus"] = {
        "vm_pu": vm_pu,
        "va_degree": degrees,
        "p_mw": drawn * energised,
        "lam_q": 0.0 * energised,
    }
    if state is not None:
        for et, replaced in _ac_columns(net, conversion, state).items():
            columns[et] = columns.get(et, {}) | replaced
    return columns


def _ac_columns(net: Net, conversion: Conversion, state: AcState) -> Rows:
    power = np.zeros((2, len(conversion.live_branches)), dtype=complex)
    power[:, conversion.live_branches] = state.power_mva
    vm_pu, degrees = (
        or_nan(part, conversion.node_of) for part in (state.vm_pu, np.angle(state.voltage, deg=True))
    )
    columns = _branches(net, conversion.case, power, vm_pu, degrees)
    for et in ("bus", *BUS_COLUMNS):
        if len(net[et]) and et != "switch" and et not in BRANCH_TABLES:
            for column in BUS_COLUMNS.get(et, ("",)):
                at = conversion.case.nodes(net[et][column] if column else net.bus.index)
                end = column.removesuffix("bus")
                columns[et] = columns.get(et, {}) | {f"vm_{end}pu": vm_pu[at], f"va_{end}degree": degrees[at]}
    return columns


def by_row(index: pd.Index, et: str, elements: Elements, values: np.ndarray, default: object) -> np.ndarray:
    """Values of one table's elements, in the order of its rows."""
    here = elements.et == et
    column = np.full(len(index), default, dtype=values.dtype)
    if here.any():
        column[rows_of(index, elements.element[here])] = values[here]
    return column


def _add_injections(
    columns: Rows, net: Net, grid: Grid, output: Floats, vm_pu: Floats, va_degree: Floats
) -> Floats:
    """Add the columns of the elements at the buses. Returns what each bus draws."""
    units, fixed, drawn = grid.units, grid.fixed, np.zeros(len(net.bus))

    def connect(et: str, end: str, power: Floats) -> Columns:
        buses = bus_rows(net, et, f"{end}_bus".lstrip("_"))
        drawn[:] += sum_by(buses, power, len(drawn))
        return {f"vm{end}_pu": vm_pu[buses], f"va{end}_degree": va_degree[buses]}

    for et in (et for et in _INJECTIONS if len(net[et])):
        index = net[et].index
        injection = by_row(index, et, units, output, 0.0) + by_row(index, et, fixed, fixed.injection, 0.0)
        power = injection if et in GENERATING_TABLES else 0.0 - injection
        columns[et] = columns.get(et, {}) | {"p_mw": power} | connect(et, "", -injection)
    if len(net.dcline):
        index = net.dcline.index
        sent = by_row(index, "dcline", units, output, 0.0)
        loss = by_row(
            index, "dcline", units, -output * np.asarray(grid.unit_injection.sum(axis=0)).ravel(), 0.0
        )
        loss -= by_row(index, "dcline", fixed, fixed.injection, 0.0)
        columns["dcline"] = {"p_from_mw": sent, "p_to_mw": loss - sent, "pl_mw": loss}
        columns["dcline"] |= connect("dcline", "_from", sent) | connect("dcline", "_to", loss - sent)
    return drawn


def _branches(net: Net, case: PowerFlowCase, power: np.ndarray, vm_pu: Floats, degrees: Floats) -> Rows:
    """By table. `power` enters each end of all the case's branches, in MW + j Mvar. The voltages are of all its
    nodes; a dead node's angle is NaN.
    """
    rows = case.branches
    nodes = np.array([rows.start, rows.end])
    # Each has a row for the branches' starts, and one for their ends.
    ends = {
        "p_{}_mw": power.real,
        "q_{}_mvar": power.imag,
        "i_{}_ka": np.abs(power) / (or_default(vm_pu, 1.0) * case.base_kv)[nodes] / np.sqrt(3),
        "vm_{}_pu": vm_pu[nodes],
        "va_{}_degree": degrees[nodes],
    }

    def internal(inner: np.ndarray) -> Columns:
        return {"vm_internal_pu": vm_pu[inner], "va_internal_degree": degrees[inner]}

    found: Rows = {}
    for et in (et for et in ("line", "trafo", "trafo3w", "impedance") if len(net[et])):
        windings = np.flatnonzero(rows.et == et).reshape(-1, len(net[et]))
        sides = [column.removesuffix("_bus") for column in BUS_COLUMNS[et]]
        # A trafo3w's first winding runs to its star point, and the others from there.
        places = [(0, windings[0]), *((1, winding) for winding in windings[len(windings) // 3 :])]
        lost = power[:, windings].sum(axis=(0, 1))
        columns = found[et] = {"pl_mw": lost.real, "ql_mvar": lost.imag}
        for side, place in zip(sides, places):
            columns |= {name.format(side): values[place] for name, values in ends.items()}
        columns |= _loadings(net, et, sides, np.array([ends["i_{}_ka"][place] for place in places]))
        if et == "trafo3w":
            columns |= internal(rows.end[windings[0]])
    if len(net.xward):
        found["xward"] = internal(rows.end[rows.et == "xward"])
    if len(net.switch):
        here = rows.et == "switch"
        found["switch"] = _switches(net, found, rows.row[here], power[:, here], ends["i_{}_ka"][:, here])
    return found


def _loadings(net: Net, et: str, sides: list[str], current_ka: Floats) -> Columns:
    table = net[et]
    circuits = numbers(table, "df") * numbers(table, "parallel")
    if et == "line":
        largest, rated = current_ka.max(axis=0), numbers(table, "max_i_ka") * circuits
        share = np.divide(largest, rated, out=np.full(len(table), np.inf), where=rated != 0)
        return {"i_ka": largest, "loading_percent": 100 * share}
    if et == "impedance":
        return {}
    power = current_ka * [numbers(table, f"vn_{side}_kv") for side in sides] * np.sqrt(3)
    rated = (
        [numbers(table, f"sn_{side}_mva") for side in sides]
        if et == "trafo3w"
        else [numbers(table, "sn_mva") * circuits]
    )
    with np.errstate(all="ignore"):
        return {"loading_percent": 100 * (power / rated).max(axis=0)}


def _switches(net: Net, branches: Rows, rows: np.ndarray, power: np.ndarray, current_ka: Floats) -> Columns:
    """`rows` are the switches that have an impedance, and so flows of their own."""
    table = net.switch
    sent, current = np.full((2, len(table)), complex(np.nan, np.nan)), np.full(len(table), np.nan)
    sent[:, rows], current[rows] = power, current_ka.max(axis=0)
    kind, element, bus = table.et.to_numpy(), numbers(table, "element"), numbers(table, "bus")
    for code, et, side in (("l", "line", ""), ("t", "trafo", "_hv"), ("t", "trafo", "_lv")):
        if len(at := np.flatnonzero(kind == code)):
            branch = net[et].index.get_indexer(element[at].astype(np.int64))
            beside = numbers(net[et], f"{side[1:]}_bus")[branch] == bus[at] if side else slice(None)
            current[at[beside]] = np.asarray(branches[et][f"i{side}_ka"])[branch[beside]]
    current[~flags(table, "closed", True)] = 0.0
    with np.errstate(all="ignore"):
        loading = 100 * current / numbers(table, "in_ka")
    powers = dict(zip(("p_from_mw", "p_to_mw", "q_from_mvar", "q_to_mvar"), (*sent.real, *sent.imag)))
    return {"i_ka": current, "loading_percent": loading, **powers}
