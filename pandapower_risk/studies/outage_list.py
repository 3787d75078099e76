"""The `contingencies` argument, checked and turned into outages of the grid."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import registry
from ..arrays import Floats, Ints
from ..checks.faults import Faults, is_number, suggestion
from ..errors import InputError, listing, warn
from ..grid.extract import Conversion
from ..grid.model import BRANCH_TABLES, OUTAGE_TABLES, UNIT_TABLES, Grid
from ..grid.network import components
from ..grid.outages import Outage, splits_grid
from ..grid.ppc import Net
from ..grid.reuse import content_of, reused
from ..grid.tables import BUS_COLUMNS, flags, numbers
from ..hookspecs import Contingency
from ..io.outages import read_outages
from ..labels import keep_outage_names, named_outage
from ..results.columns import frame

# The chance of any outage at all, shared by those that have no probability of their own.
_DEFAULT_TOTAL = 0.02
_WITH_CIRCUITS = ("line", "trafo")


@dataclass(frozen=True)
class OutageList:
    """`table` has a row for all that was asked for; `rows` are those of the outages that are modelled."""

    table: pd.DataFrame
    rows: Ints
    outages: tuple[Outage, ...]
    probability: Floats
    skipped: tuple[str, ...] = ()
    """The labels of those that are left out because they split the grid."""


def _label(contingency: Contingency) -> str:
    members = " + ".join(f"{et} {index}" for et, index in contingency.elements)
    return contingency.name or members + " (one circuit)" * contingency.one_circuit


def _gather(net: Net, contingencies: Any) -> list[Contingency]:
    if isinstance(contingencies, str | os.PathLike | pd.DataFrame):
        return read_outages(contingencies, net)
    if isinstance(contingencies, list | tuple) and all(
        isinstance(item, Contingency) for item in contingencies
    ):
        return list(contingencies)
    if not isinstance(contingencies, Mapping):
        raise InputError(
            "contingencies must be None, a dict such as {'line': {'index': [1, 2]}}, a list of Contingency, "
            f"a table or a file, and is {contingencies!r}."
        )
    sources, found, faults = registry.catalogue("risk_contingency_sources"), list[Contingency](), Faults()
    for key, value in contingencies.items():
        try:
            if key not in sources:
                raise InputError(f"contingencies has the unknown key {key!r}.{suggestion(key, sources)}")
            found.extend(sources[key](net, value))
        except InputError as error:
            faults.add(str(error))
    faults.raise_any()
    return found


def check_contingencies(net: Net, contingencies: Any, one_circuit: bool, faults: Faults) -> list[Contingency]:
    """The requested outages, each with its own probability where it has one."""
    if contingencies is None:
        found, total = _every_branch(net, one_circuit)
    else:
        found = _check_named(net, contingencies, one_circuit, faults)
        total = sum(
            item.probability for item in found if item.probability is not None and is_number(item.probability)
        )
    if total > 1 + 1e-12:
        faults.add(_too_likely(total))
    return found


def _every_branch(net: Net, one_circuit: bool) -> tuple[list[Contingency], float]:
    """With the sum of the probabilities that are set. This list comes from the net, so it needs no checks."""
    rows, total = list[tuple[str, list[np.ndarray]]](), 0.0
    for et in (et for et in BRANCH_TABLES if len(net[et])):
        table = net[et]
        live, chances = flags(table, "in_service", True), numbers(table, "outage_probability")
        partly = (numbers(table, "parallel") > 1) & (one_circuit and et in _WITH_CIRCUITS)
        rows.append((et, [values[live] for values in (table.index.to_numpy(), chances, partly)]))
        total += np.nansum(chances[live])

    def listed() -> list[Contingency]:
        return [
            Contingency(((et, index),), None, chance, part)
            for et, columns in rows
            for index, chance, part in zip(*(column.tolist() for column in columns))
        ]

    return list(reused("every branch", lambda: content_of(rows), listed)), total


def _check_named(net: Net, contingencies: Any, one_circuit: bool, faults: Faults) -> list[Contingency]:
    try:
        found = _gather(net, contingencies)
    except InputError as error:
        faults.add(str(error))
        return []
    own = {
        et: dict(zip(net[et].index, numbers(net[et], "outage_probability").tolist())) for et in OUTAGE_TABLES
    }
    circuits = {et: dict(zip(net[et].index, numbers(net[et], "parallel").tolist())) for et in _WITH_CIRCUITS}
    checked, unknown = [], dict[str, list[Any]]()
    for item in found:
        missing = [
            (et, index) for et, index in item.elements if not is_number(index) or index not in own.get(et, ())
        ]
        for et, index in missing:
            unknown.setdefault(et, []).append(index)
        if not item.elements:
            faults.add(f"The outage {item.name!r} has no elements.")
        if missing or not item.elements:
            continue
        elements = list(dict.fromkeys((et, int(index)) for et, index in item.elements))
        chance = item.probability
        if chance is None or chance != chance:
            chance = own[elements[0][0]][elements[0][1]] if len(elements) == 1 else np.nan
        else:
            faults.number(f"The probability of the outage {_label(item)}", chance, 0.0, 1.0, "[]")
        partly = (item.one_circuit or one_circuit) and any(
            circuits.get(et, {}).get(index, 1) > 1 for et, index in elements
        )
        checked.append(Contingency(elements, item.name, chance, bool(partly)))
    for et, indices in unknown.items():
        problem = f"net.{et} has no row" if et in own else f"an outage cannot be of {et!r}, as is asked for"
        faults.add(
            f"contingencies: {problem} {listing((repr(i) if isinstance(i, str) else i for i in indices), 10)}."
        )
    repeated = [label for label, count in Counter(map(_label, checked)).items() if count > 1]
    if repeated:
        faults.add(f"contingencies lists {listing(repeated)} more than once.")
    return checked


def _too_likely(total: float) -> str:
    return (
        f"The outage probabilities sum to {total:.6g}, above 1. `probability` and the column outage_probability "
        "give the chance of each outage alone: lower them."
    )


def model_outages(
    net: Net, conversion: Conversion, requested: list[Contingency], probability: float | None, islanding: str
) -> OutageList:
    keep_outage_names(item.name for item in requested if item.name)
    listed = reused(
        "outages",
        lambda: (_what_outages_rest_on(conversion.grid, requested), probability, islanding),
        lambda: _listed(net, conversion, requested, probability, islanding),
    )
    if skipped := listed.skipped:
        warn(
            f"{len(skipped)} of {len(requested)} outages split the grid and are skipped: "
            f"{listing(skipped, 3, named_outage)}. islanding='balance' models them."
        )
    return listed


def _what_outages_rest_on(grid: Grid, requested: list[Contingency]) -> object:
    """Outages of units and busbars rest on most of the net, so a list with any equals no other."""
    if not {et for item in requested for et, _ in item.elements}.issubset(BRANCH_TABLES):
        return object()
    arrays = grid.branches.element, grid.branches.circuits, grid.node_bus
    return list(requested), grid.network, grid.branches.et.tolist(), [array.tobytes() for array in arrays]


def _listed(
    net: Net, conversion: Conversion, requested: list[Contingency], probability: float | None, islanding: str
) -> OutageList:
    grid = conversion.grid
    positions, bridges = grid.branches.sole_positions, grid.network.bridges.tolist()
    outages, members, statuses = [], [], []
    for item in requested:
        branch = positions.get(item.elements[0]) if len(item.elements) == 1 else None
        # Nearly every outage is of one whole branch, and a large grid has 100,000 of them.
        if branch is not None and not item.one_circuit:
            text = "{} {}".format(*item.elements[0])
            outage, may_split = Outage(item.name or text, (branch,), (1,)), bridges[branch]
        else:
            text = ", ".join(f"{et} {at}" for et, at in item.elements)
            outage, may_split = grid_outage(net, conversion, item), True
        if not (outage.branches or outage.units or outage.fixed):
            statuses.append("inactive")
        else:
            statuses.append(
                "skipped" if islanding == "skip" and may_split and splits_grid(grid, outage) else "secure"
            )
        outages.append(outage)
        members.append(text)
    status = np.array(statuses, dtype=object)
    skipped = tuple(outage.label for outage, outcome in zip(outages, statuses) if outcome == "skipped")
    rows = np.flatnonzero(status == "secure")
    chances = np.array([requested[at].probability for at in rows.tolist()], dtype=float)
    unset = np.isnan(chances)
    chances[unset] = _DEFAULT_TOTAL / max(unset.sum(), 1) if probability is None else probability
    if chances.sum() > 1 + 1e-12:
        raise InputError(_too_likely(chances.sum()))
    keys = [item.elements[0] if len(item.elements) == 1 else ("named", -1) for item in requested]
    table = frame(
        {
            "name": np.array([outage.label for outage in outages], dtype=object),
            "et": np.array([et for et, _ in keys], dtype=object),
            "element": np.array([index for _, index in keys], dtype=np.int64),
            "status": status,
            "members": np.array(members, dtype=object),
            "one_circuit": np.array([item.one_circuit for item in requested], dtype=bool),
        }
    )
    return OutageList(table, rows, tuple(outages[at] for at in rows.tolist()), chances, skipped)


def grid_outage(net: Net, conversion: Conversion, contingency: Contingency) -> Outage:
    grid, shares, units, fixed, busbars = conversion.grid, {}, [], [], []
    for key in contingency.elements:
        for branch in grid.branches.positions.get(key, ()):
            shares[branch] = 1 / max(grid.branches.circuits[branch], 1) if contingency.one_circuit else 1
        if key[0] in UNIT_TABLES:
            units += grid.units.positions.get(key, [])
            fixed += grid.fixed.positions.get(key, [])
        elif key[0] == "bus" and conversion.bus_nodes([key[1]])[0] >= 0:
            busbars.append(key[1])
    outage = Outage(_label(contingency), tuple(shares), tuple(shares.values()), tuple(units), tuple(fixed))
    return _with_busbars(net, conversion, outage, busbars) if busbars else outage


def _with_busbars(net: Net, conversion: Conversion, outage: Outage, buses: list[int]) -> Outage:
    grid, nodes = conversion.grid, set(conversion.bus_nodes(buses).tolist())
    attached = {
        (et, index)
        for et, columns in BUS_COLUMNS.items()
        for index in net[et].index[net[et][list(columns)].isin(buses).any(axis=1)]
    }
    couplers = net.switch[(net.switch.et == "b") & flags(net.switch, "closed", True)]
    attached |= {("switch", index) for index in couplers.index[couplers.element.isin(buses)]}

    def positions(elements: Any) -> list[int]:
        return [at for key in sorted(attached) for at in elements.positions.get(key, ())]

    ends = grid.network.start, grid.network.end
    shares = dict(zip(outage.branches, outage.shares))
    shares |= {branch: 1 for branch in positions(grid.branches) if {ends[0][branch], ends[1][branch]} & nodes}
    fixed = positions(grid.fixed)
    blacked_out = [at for at in fixed if grid.fixed.injection[at] < 0 and grid.fixed.et[at] != "dcline"]

    # Closed couplers fuse buses into one node, which an outage can thin out but not cut in two.
    others = net.bus.index[
        np.isin(conversion.bus_nodes(net.bus.index), list(nodes)) & ~net.bus.index.isin(buses)
    ]
    kept = couplers[
        couplers.bus.isin(others) & couplers.element.isin(others) & ~(numbers(couplers, "z_ohm") > 0)
    ]
    surviving = set(conversion.bus_nodes(others).tolist())
    if len(
        set(components(len(others), others.get_indexer(kept.bus), others.get_indexer(kept.element)))
    ) > len(surviving):
        raise InputError(
            f"The outage {named_outage(outage.label)} would part buses that closed switches join through "
            f"bus {listing(buses)}. Give those switches a z_ohm, or name all the joined buses in the outage."
        )
    open_ended = []
    for branch in shares:
        if grid.branches.et[branch] == "line" and branch not in outage.branches:
            lost = [
                net.line.at[grid.branches.element[branch], column] in buses for column in BUS_COLUMNS["line"]
            ]
            if lost[0] != lost[1]:
                open_ended.append((branch, int(lost[0])))
    return Outage(
        outage.label,
        branches=tuple(shares),
        shares=tuple(shares.values()),
        units=tuple({*outage.units, *positions(grid.units)}),
        fixed=tuple({*outage.fixed, *fixed}),
        blacked_out=tuple(blacked_out),
        nodes=tuple(nodes - surviving),
        buses=tuple(buses),
        open_ended=tuple(open_ended),
    )
