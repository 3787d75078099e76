"""The tables of `rundcopp`, with prices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Floats, sum_by
from ..grid.extract import Conversion
from ..grid.model import BRANCH_TABLES, GENERATING_TABLES, OUTAGE_TABLES, Branches, Elements, Grid
from ..grid.ppc import Net, empty_results
from ..grid.prices import Prices
from ..grid.tables import bus_rows, rows_of
from .branches import Columns, branch_columns
from .frames import frame
from .state import Tables

_INJECTIONS = ("ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "xward", "shunt")

Arrays = dict[str, np.ndarray]
BranchValues = dict[str, tuple[np.ndarray, object]]
"""Columns with a value for each branch of the grid, and a default for the rows that have none."""


def by_row(index: pd.Index, et: str, elements: Elements, values: np.ndarray, default: object) -> np.ndarray:
    """Values of one table's elements, in the order of its rows."""
    here = elements.et == et
    column = np.full(len(index), default, dtype=values.dtype)
    if here.any():
        column[rows_of(index, elements.element[here])] = values[here]
    return column


def _by_table_row(index: pd.Index, et: str, branches: Branches, rank: Floats, values: BranchValues) -> Arrays:
    """A trafo3w shows the winding that ranks highest."""
    if not len(index):
        return {name: of_branches[:0] for name, (of_branches, _) in values.items()}
    own = np.flatnonzero(branches.et == et)
    own = own[np.argsort(np.fmax(rank[own], -np.inf), kind="stable")]
    rows, columns = rows_of(index, branches.element[own]), {}
    for name, (of_branches, default) in values.items():
        columns[name] = np.full(len(index), default, dtype=of_branches.dtype)
        columns[name][rows] = of_branches[own]
    return columns


def add_branch_columns(tables: Tables, branches: Branches, rank: Floats, values: BranchValues) -> None:
    for et in BRANCH_TABLES:
        table = tables[f"res_{et}"]
        for name, column in _by_table_row(table.index, et, branches, rank, values).items():
            table[name] = column


def loading_percent(grid: Grid, flows: Floats) -> Floats:
    """On the base of pandapower's `loading_percent`."""
    rating = grid.branches.rating
    return np.where(np.isfinite(rating), 100 * flows / rating, np.nan)


def nominal_tables(
    net: Net,
    conversion: Conversion,
    grid: Grid,
    output: Floats,
    prices: Prices,
    mu: Floats,
    ranked: Sequence[tuple[Floats, BranchValues]] = (),
) -> Tables:
    """`ranked` are further columns of the branch tables, in groups that each have a ranking of the branches."""
    network, nodes = grid.network, conversion.bus_nodes(net.bus.index)
    injection = grid.unit_injection @ output + grid.fixed_injection - grid.shift_injection
    degrees = np.degrees(network.angles(injection)) + conversion.reference_degree[network.island]
    flows, all_flows = grid.flows(output), np.zeros(len(conversion.live_branches))
    all_flows[conversion.live_branches] = flows[: len(conversion.grid.branches)]
    power, flat = np.array([all_flows, 0.0 - all_flows]), np.ones(len(conversion.node_of))
    columns = branch_columns(net, conversion.case, power, flat, or_nan(degrees, conversion.node_of))

    energised = np.where(nodes >= 0, 1.0, np.nan)
    bus_degrees = or_nan(degrees, nodes)
    drawn = _add_injections(columns, net, grid, output, energised, bus_degrees)
    columns["bus"] = {"vm_pu": energised, "va_degree": bus_degrees, "p_mw": drawn * energised}
    energy, congestion, security = (or_nan(part, nodes) for part in prices.parts(grid))
    bus_prices = {"lam_p": energy + congestion + security, "lam_q": 0.0 * energised}
    bus_prices |= {"lam_energy": energy, "lam_congestion": congestion, "lam_security": security}
    bus_prices["lam_loss"] = 0.0 * np.abs(energy)

    added: dict[str, Arrays] = {"bus": bus_prices} | {et: {} for et in BRANCH_TABLES}
    ranked = [(mu, {"mu": (mu, 0.0)}), *ranked]
    for et in BRANCH_TABLES:
        for rank, values in ranked:
            added[et] |= _by_table_row(net[et].index, et, grid.branches, rank, values)
    tables = {}
    for name, empty in empty_results().items():
        et = name.removeprefix("res_")
        if len(net.get(et, ())) or et in added:
            tables[name] = _filled(net[et].index, empty, columns.get(et, {}), added.get(et, {}))
        elif et in OUTAGE_TABLES:
            # The studies add columns to these. Any other stays as empty as `clear_results` left it.
            tables[name] = empty.copy()

    side = grid.side
    tables["res_constraint"] = frame(
        {
            "name": np.array(side.names, dtype=object),
            "p_mw": side.values(output, flows),
            "min_p_mw": np.where(np.isinf(side.lower), np.nan, side.lower),
            "max_p_mw": np.where(np.isinf(side.upper), np.nan, side.upper),
            "mu": np.abs(prices.side),
        }
    )
    return tables


def or_nan(values: Floats, positions: np.ndarray) -> Floats:
    return np.append(values, np.nan)[positions]


def _filled(index: pd.Index, empty: pd.DataFrame, known: Columns, added: Arrays) -> pd.DataFrame:
    """pandapower's columns, then those added."""
    names = empty.columns.tolist()
    block = np.full((len(names), len(index)), np.nan)
    for row, name in zip(block, names):
        if name in known:
            row[:] = known[name]
    index = index.view() if index.dtype == np.int64 else index.astype(np.int64)
    return (
        frame(dict(zip(names, block)) | added, index)
        if added
        else pd.DataFrame(block.T, index, empty.columns.copy())
    )


def _add_injections(
    columns: dict[str, Columns], net: Net, grid: Grid, output: Floats, vm_pu: Floats, va_degree: Floats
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
