"""The tables of `rundcopp`, with prices."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Floats, sum_by
from ..dispatch.nominal import Prices
from ..grid.extract import Conversion
from ..grid.model import BRANCH_TABLES, GENERATING_TABLES, OUTAGE_TABLES, Branches, Elements, Grid
from ..grid.ppc import Net, empty_results
from .branches import Columns, branch_columns
from .state import Tables

_INJECTIONS = ("ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "xward", "shunt")


def by_row(index: pd.Index, et: str, elements: Elements, values: np.ndarray, default: object) -> np.ndarray:
    """Values of one table's elements, in the order of its rows."""
    here = elements.et == et
    column = np.full(len(index), default, dtype=values.dtype)
    if here.any():
        column[index.get_indexer(elements.element[here])] = values[here]
    return column


def add_branch_columns(
    tables: Tables, branches: Branches, rank: Floats, columns: dict[str, tuple[np.ndarray, object]]
) -> None:
    """Each column comes with its default. A trafo3w shows the winding that ranks highest."""
    order = np.argsort(np.nan_to_num(rank, nan=-np.inf), kind="stable")
    for et in BRANCH_TABLES:
        table, own = tables[f"res_{et}"], order[branches.et[order] == et]
        rows = table.index.get_indexer(branches.element[own]) if len(own) else own
        for name, (values, default) in columns.items():
            column = np.full(len(table), default, dtype=values.dtype)
            column[rows] = values[own]
            table[name] = column


def loading_percent(grid: Grid, flows: Floats) -> Floats:
    """On the base of pandapower's `loading_percent`."""
    rating = grid.branches.rating
    return np.where(np.isfinite(rating), 100 * flows / rating, np.nan)


def nominal_tables(
    net: Net, conversion: Conversion, grid: Grid, output: Floats, prices: Prices, mu: Floats
) -> Tables:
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
    bus_prices: Columns = {"lam_p": energy + congestion + security, "lam_q": 0.0 * energised}
    bus_prices |= {"lam_energy": energy, "lam_congestion": congestion, "lam_security": security}
    bus_prices["lam_loss"] = 0.0 * np.abs(energy)

    tables = {}
    for name, empty in empty_results().items():
        et = name.removeprefix("res_")
        if len(net.get(et, ())):
            tables[name] = _filled(
                net[et].index, empty, columns.get(et, {}), bus_prices if et == "bus" else {}
            )
        elif et in OUTAGE_TABLES:
            # The studies add columns to these. Any other stays as empty as `clear_results` left it.
            tables[name] = empty.copy()
    add_branch_columns(tables, grid.branches, mu, {"mu": (mu, 0.0)})

    side = grid.side
    tables["res_constraint"] = pd.DataFrame(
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


def _filled(index: pd.Index, empty: pd.DataFrame, known: Columns, added: Columns) -> pd.DataFrame:
    """pandapower's columns, then those added. One block is many times quicker to make than a column at a time."""
    columns = {name: known.get(name, np.nan) for name in empty.columns.tolist()} | added
    block = np.empty((len(columns), len(index)))
    for row, values in zip(block, columns.values()):
        row[:] = values
    return pd.DataFrame(block.T, index.astype(np.int64), list(columns) if added else empty.columns.copy())


def _add_injections(
    columns: dict[str, Columns], net: Net, grid: Grid, output: Floats, vm_pu: Floats, va_degree: Floats
) -> Floats:
    """Add the columns of the elements at the buses. Returns what each bus draws."""
    units, fixed, drawn = grid.units, grid.fixed, np.zeros(len(net.bus))

    def connect(et: str, end: str, power: Floats) -> Columns:
        buses = net.bus.index.get_indexer(net[et][f"{end}_bus".lstrip("_")].to_numpy())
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
