"""The elements that hold a voltage, or may be an island's slack."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pandapower.pypower import idx_gen

from ..arrays import Bools, Floats, Ints
from ..errors import InputError, listing
from ..grid.extract import Conversion
from ..grid.injections import Columns, stack
from ..grid.model import Elements
from ..grid.ppc import Net
from ..grid.tables import UNLIMITED_MW, flags, numbers

# Who is the slack, from the last resort to the first choice. Within a kind it is the largest.
_NEVER, _DCLINE, _OTHER_UNIT, _GEN, _SLACK_GEN, _EXT_GRID = range(6)
_KINDS = {"dcline": _DCLINE, "sgen": _OTHER_UNIT, "storage": _OTHER_UNIT, "gen": _GEN, "ext_grid": _EXT_GRID}


@dataclass(frozen=True)
class Sources(Elements):
    """In the order in which they become the slack. A dcline has a row for each end."""

    unit: Ints
    """-1 for an xward, which injects no active power."""
    node: Ints
    gain: Floats
    """What it injects for each MW of its unit's output."""
    vm_pu: Floats
    va_degree: Floats
    min_q_mvar: Floats
    max_q_mvar: Floats
    slack_weight: Floats
    holds_voltage: Bools
    """The others do so only as a slack, at 1 per unit."""

    def slacks(self, running: Bools, island: Ints) -> Ints:
        """One source for each island that has a unit left."""
        able = np.flatnonzero(running & (self.unit >= 0))
        return able[np.unique(island[self.node[able]], return_index=True)[1]]

    def gen_matrix(self, rows: Ints, power_mw: Floats, magnitude: Floats, q_limits: Floats) -> Floats:
        """pandapower's, but for the numbers of the buses."""
        matrix = np.zeros((len(rows), idx_gen.gen_cols))
        matrix[:, idx_gen.GEN_STATUS] = 1
        matrix[:, idx_gen.PG], matrix[:, idx_gen.VG] = power_mw[rows], magnitude[self.node[rows]]
        matrix[:, idx_gen.QMIN], matrix[:, idx_gen.QMAX] = q_limits[:, rows]
        matrix[:, idx_gen.SL_FAC] = self.slack_weight[rows]
        return matrix


def _columns(net: Net, et: str, element: Ints, end: str = "") -> Columns:
    table = net[et].iloc[net[et].index.get_indexer(element)]
    holds, limited = et not in ("sgen", "storage"), et in ("gen", "dcline")
    kind = np.where((et == "gen") & flags(table, "slack", False), _SLACK_GEN, _KINDS.get(et, _NEVER))
    return {
        "et": np.full(len(table), et, dtype=object),
        "element": element,
        "vm_pu": numbers(table, f"vm{end}_pu") if holds else np.ones(len(table)),
        "va_degree": numbers(table, "va_degree", 0.0),
        "min_q_mvar": np.where(limited, numbers(table, f"min_q{end}_mvar", -UNLIMITED_MW), -UNLIMITED_MW),
        "max_q_mvar": np.where(limited, numbers(table, f"max_q{end}_mvar", UNLIMITED_MW), UNLIMITED_MW),
        "slack_weight": numbers(table, "slack_weight", 0.0) * (et in ("ext_grid", "gen")),
        "holds_voltage": np.full(len(table), holds),
        "kind": kind,
        "size": numbers(table, "max_p_mw", 0.0) * (et != "ext_grid"),
    }


def read_sources(net: Net, conversion: Conversion) -> Sources:
    grid, units, parts = conversion.grid, conversion.grid.units, []
    for et in _KINDS:
        unit = np.flatnonzero(units.et == et)
        own = {
            "unit": unit,
            "node": units.node[unit],
            "gain": np.full(len(unit), -1.0 if et == "dcline" else 1.0),
        }
        parts.append(_columns(net, et, units.element[unit], "_from" if et == "dcline" else "") | own)
        if et == "dcline":
            far = conversion.bus_nodes(net.dcline.to_bus.loc[units.element[unit]])
            gain = np.asarray(grid.node_to_unit[unit].sum(axis=1)).ravel() + 1
            parts.append(
                _columns(net, et, units.element[unit], "_to") | {"unit": unit, "node": far, "gain": gain}
            )
    inner = np.flatnonzero(grid.branches.et == "xward")
    own = {"unit": np.full(len(inner), -1), "node": grid.network.end[inner], "gain": np.zeros(len(inner))}
    columns = stack([*parts, _columns(net, "xward", grid.branches.element[inner]) | own])
    order = np.lexsort((-columns.pop("size"), -columns.pop("kind")))
    sources = Sources(**{name: values[order] for name, values in columns.items()})
    _require_set_points(sources, grid.network.node_count)
    return sources


def _require_set_points(sources: Sources, node_count: int) -> None:
    held = np.flatnonzero(sources.holds_voltage)
    wanted, at_node = sources.vm_pu[held], np.zeros(node_count)
    at_node[sources.node[held]] = wanted
    for bad, problem in (
        (~(wanted > 0), "must be a positive number"),
        (~np.isclose(at_node[sources.node[held]], wanted), "differs from that of another element at its bus"),
    ):
        if bad.any():
            names = listing(dict.fromkeys(map(sources.label, held[bad])))
            raise InputError(f"{names}: the voltage set point (vm_pu) {problem}, so runpp refuses this net.")
