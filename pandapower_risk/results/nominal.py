"""The tables of `rundcopp`, with prices."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Floats, sum_by
from ..dispatch.nominal import Prices
from ..grid.extract import Conversion
from ..grid.model import BRANCH_TABLES, Branches, Elements, Grid
from ..grid.ppc import Net
from .state import Tables

_INJECTIONS = ("ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "xward", "shunt")


def by_row(index: pd.Index, et: str, elements: Elements, values: np.ndarray, default: object) -> np.ndarray:
    """Values of one table's elements, in the order of its rows."""
    here = elements.et == et
    column = np.full(len(index), default, dtype=values.dtype)
    column[index.get_indexer(elements.element[here])] = values[here]
    return column


def add_branch_columns(
    tables: Tables, branches: Branches, rank: Floats, columns: dict[str, tuple[np.ndarray, object]]
) -> None:
    """Each column comes with its default. A trafo3w shows the winding that ranks highest."""
    order = np.argsort(np.nan_to_num(rank), kind="stable")
    ordered = Elements(branches.et[order], branches.element[order])
    for et in BRANCH_TABLES:
        table = tables[f"res_{et}"]
        new = {
            name: by_row(table.index, et, ordered, values[order], default)
            for name, (values, default) in columns.items()
        }
        tables[f"res_{et}"] = pd.concat([table, pd.DataFrame(new, index=table.index)], axis=1)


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
    all_flows[conversion.live_branches] = flows
    tables = conversion.case.branch_results(all_flows, or_nan(degrees, conversion.node_of))
    add_branch_columns(tables, grid.branches, mu, {"mu": (mu, 0.0)})

    bus = tables["res_bus"]
    energy, congestion, security = (or_nan(part, nodes) for part in prices.parts(grid))
    bus["vm_pu"], bus["va_degree"] = np.where(nodes >= 0, 1.0, np.nan), or_nan(degrees, nodes)
    bus["p_mw"] = np.where(nodes >= 0, _injection_tables(net, grid, output, tables), np.nan)
    bus["lam_p"], bus["lam_q"] = energy + congestion + security, np.where(nodes >= 0, 0.0, np.nan)
    bus["lam_energy"], bus["lam_congestion"], bus["lam_security"] = energy, congestion, security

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


def _injection_tables(net: Net, grid: Grid, output: Floats, tables: Tables) -> Floats:
    """Fill in the elements at the buses. Returns what each bus draws."""
    units, fixed, drawn = grid.units, grid.fixed, np.zeros(len(net.bus))

    def connect(table: pd.DataFrame, column: pd.Series, power: Floats, voltages: dict[str, str]) -> None:
        buses = net.bus.index.get_indexer(column)
        drawn[:] += sum_by(buses, power, len(drawn))
        for name, source in voltages.items():
            if name in table.columns:
                table[name] = tables["res_bus"][source].to_numpy()[buses]

    for et in _INJECTIONS:
        if len(net[et]):
            table = tables[f"res_{et}"]
            injection = by_row(table.index, et, units, output, 0.0) + by_row(
                table.index, et, fixed, fixed.injection, 0.0
            )
            table["p_mw"] = injection if et in ("ext_grid", "gen", "sgen") else 0.0 - injection
            connect(table, net[et].bus, -injection, {"vm_pu": "vm_pu", "va_degree": "va_degree"})
    if len(net.dcline):
        table = tables["res_dcline"]
        sent = by_row(table.index, "dcline", units, output, 0.0)
        loss = by_row(
            table.index, "dcline", units, -output * np.asarray(grid.unit_injection.sum(axis=0)).ravel(), 0.0
        )
        loss -= by_row(table.index, "dcline", fixed, fixed.injection, 0.0)
        table["p_from_mw"], table["p_to_mw"], table["pl_mw"] = sent, loss - sent, loss
        for end, power in (("from", sent), ("to", loss - sent)):
            connect(
                table,
                net.dcline[f"{end}_bus"],
                power,
                {f"vm_{end}_pu": "vm_pu", f"va_{end}_degree": "va_degree"},
            )
    return drawn
