"""The result columns of branches and switches, as pandapower writes them."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, or_default
from ..grid.ppc import Net, PowerFlowCase
from ..grid.tables import BUS_COLUMNS, flags, numbers

Columns = dict[str, Floats | float]


def branch_columns(
    net: Net, case: PowerFlowCase, power: np.ndarray, vm_pu: Floats, degrees: Floats
) -> dict[str, Columns]:
    """By table. `power` enters each end of all the case's branches, in MW + j Mvar. The voltages are of all its
    nodes; a dead node's angle is NaN.
    """
    rows = case.branches()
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

    found: dict[str, Columns] = {}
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


def _switches(
    net: Net, branches: dict[str, Columns], rows: np.ndarray, power: np.ndarray, current_ka: Floats
) -> Columns:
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
