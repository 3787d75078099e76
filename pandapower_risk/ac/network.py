"""A grid's AC model, converted once; what goes into a power flow on it, and what comes out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pandapower.pypower import idx_brch, idx_bus, idx_gen

from ..arrays import Bools, Floats, Ints, or_default, sum_by
from ..errors import InputError, listing, warn
from ..grid.ac_case import PLANNED_TABLES, AcCase, Complexes, unsupported_options
from ..grid.extract import Conversion
from ..grid.injections import Columns, stack
from ..grid.model import BRANCH_TABLES, Elements, Grid
from ..grid.outages import Outage, parts_after
from ..grid.ppc import Net
from ..grid.ratings import current_ratios, nameplate_mva
from ..grid.tables import UNLIMITED_MW, flags, numbers
from .newton import Equations, Pattern, complex_sum_by, seen_from

# Who is the slack, from the last resort to the first choice. Within a kind it is the largest.
_NEVER, _DCLINE, _OTHER_UNIT, _GEN, _SLACK_GEN, _EXT_GRID = range(6)
_KINDS = {"dcline": _DCLINE, "sgen": _OTHER_UNIT, "storage": _OTHER_UNIT, "gen": _GEN, "ext_grid": _EXT_GRID}


@dataclass(frozen=True)
class OperatingPoint:
    """The active powers of one state, in MW. Those of elements that its outage takes are not read."""

    output: Floats
    """Of each unit."""
    injection: Floats
    """Of each fixed element, before any of it is dropped. Shunts, wards and motors keep the net's own."""
    dropped: Floats
    """Of each fixed element, as a positive amount. A shed load keeps its power factor."""
    turns: Mapping[int, float] = field(default_factory=dict)
    """By branch: the degrees by which a phase shifter has moved from the net's angle."""
    off: tuple[int, ...] = ()
    """The units that are switched off, and so hold no voltage."""

    @property
    def kept(self) -> Floats:
        """What each fixed element still injects."""
        return self.injection - np.where(self.injection > 0, 1, -1) * self.dropped

    @classmethod
    def of(cls, grid: Grid, output: Floats, move: Floats | None = None) -> OperatingPoint:
        """A dispatch, after a move of the grid's resources: the units' pickup of a loss, say, or recourse."""
        count = len(grid.units)
        move = np.zeros(count + len(grid.fixed)) if move is None else move
        return cls(output + move[:count], grid.fixed.injection, move[count:])


@dataclass(frozen=True)
class Readings:
    """What is held against limits. Nodes that no slack reaches are dead, and read NaN."""

    vm_pu: Floats
    """At each node."""
    loading_percent: Floats
    """Of each branch, as `runpp` reports it; for an impedance, of its apparent power. NaN where unrated."""
    output: Floats
    """Of each unit, with what it takes up as a slack."""
    is_slack: Bools
    """The units that take up their island's losses."""


@dataclass(frozen=True)
class AcState(Readings):
    """A solved state. Branch arrays have a row for the start and one for the end, and are zero where lost."""

    point: OperatingPoint
    outage: Outage | None
    voltage: Complexes
    """Per unit."""
    current_ka: Floats
    power_mva: Complexes
    """What enters each branch: MW + j Mvar."""
    surplus_mw: Floats
    """For each node, what it injects beyond its plan."""

    @property
    def losses_mw(self) -> Floats:
        """In each branch."""
        return self.power_mva.real.sum(axis=0)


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


@dataclass(frozen=True)
class Configuration:
    """One state, ready to solve."""

    equations: Equations
    bus_matrix: Floats
    ports: Complexes
    remaining: Floats
    """The share of each branch that still joins its ends."""
    island: Ints
    live: Bools
    held_pu: Floats
    """Each node's voltage set point; NaN where it has none."""
    running: Bools
    """This and the next two are of the sources."""
    slacks: Ints
    source_mw: Floats


class AcNetwork:
    """`options` are those of `runpp`."""

    def __init__(self, net: Net, conversion: Conversion, options: Mapping[str, Any]) -> None:
        if unsupported := unsupported_options(net, options):
            raise InputError(f"This AC power flow does not support runpp's option {listing(unsupported)}.")
        self.grid = grid = conversion.grid
        self.case, self.sources = AcCase(net, options), read_sources(net, conversion)
        self.ends: Ints = np.array([grid.network.start, grid.network.end])
        self.branch_matrix = self.case.branch_matrix[conversion.live_branches]
        self._require_impedances()
        self._ports = self.case.two_ports(self.branch_matrix)
        self._pattern = Pattern(self.ends, grid.network.node_count)
        self._case_nodes = np.flatnonzero(conversion.node_of >= 0)
        self._bus_matrix = self.case.bus_matrix()[self._case_nodes]
        self.base_kv: Floats = self._bus_matrix[:, idx_bus.BASE_KV]
        self._stub_shunts = self._stubs(conversion.node_of)
        self.rated_by_power = (grid.branches.et == "impedance") | (
            (grid.branches.et != "line") & (self.case.options["trafo_loading"] == "power")
        )
        self.percent_per_mva, self.nameplate_mva = self._ratings(net, conversion)
        """The first is the loading at each end. A current counts as its MVA at nominal voltage."""
        shares = self._bus_matrix[:, [idx_bus.CID_P, idx_bus.CZD_P]]
        self.voltage_dependent: Bools = np.asarray(shares.any(axis=1))
        """The nodes whose active demand depends on the voltage."""
        self._planned = np.isin(grid.fixed.et, (*PLANNED_TABLES, "dcline"))
        loads, self._load_mvar = grid.fixed.et == "load", np.zeros(len(grid.fixed))
        reactive = numbers(net.load, "q_mvar", 0.0) * numbers(net.load, "scaling", 1.0)
        self._load_mvar[loads] = reactive[net.load.index.get_indexer(grid.fixed.element[loads])]

    def _require_impedances(self) -> None:
        columns = [idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_G, idx_brch.BR_B]
        broken = np.flatnonzero(~np.isfinite(self.branch_matrix[:, columns]).all(axis=1))
        if len(broken):
            raise InputError(
                f"{listing(map(self.grid.branches.label, broken))}: an AC power flow needs a finite resistance, "
                "capacitance and conductance."
            )

    def _stubs(self, node_of: Ints) -> Complexes:
        """The charging of lines to a bus out of service, which `runpp` keeps and the DC model has no use for."""
        rows, matrix = self.case.branches, self.case.branch_matrix
        ends = np.array([rows.start, rows.end])
        connected = self.case.node_in_service[ends]
        stubs = (rows.et == "line") & (matrix[:, idx_brch.BR_STATUS] > 0) & (connected[0] != connected[1])
        nodes = node_of[np.where(connected[0], *ends)]
        stubs &= (nodes >= 0) & np.isfinite(matrix[:, [idx_brch.BR_R, idx_brch.BR_B]]).all(axis=1)
        shunts = seen_from(self.case.two_ports(matrix[stubs]), connected[1, stubs])
        return complex_sum_by(nodes[stubs], shunts, self.grid.network.node_count)

    def _ratings(self, net: Net, conversion: Conversion) -> tuple[Floats, Floats]:
        rows, kept = self.case.branches, conversion.live_branches
        percent, nameplate = np.full(self.ends.shape, np.nan), np.full(len(self.grid.branches), np.nan)
        for et in set(BRANCH_TABLES) & set(self.grid.branches.et):
            here = self.grid.branches.et == et
            winding, row = rows.winding[kept][here], rows.row[kept][here]
            ratios, rating = current_ratios(net, et)[:, winding, row], nameplate_mva(net, et)[winding, row]
            ratios = np.where(self.rated_by_power[here], ratios > 0, ratios)
            nameplate[here] = np.where(rating > 0, rating, np.nan)
            percent[:, here] = 100 * ratios / nameplate[here]
        return percent, nameplate

    def warn_of_runpp(self) -> None:
        """Where `runpp` will not give the slacks the powers of a plan that holds."""
        sources, options = self.sources, self.case.options
        island, external = self.grid.network.island, np.flatnonzero(sources.et == "ext_grid")
        if options["distributed_slack"] and len(external):
            warn(
                "With distributed_slack in user_pf_options, runpp starts each ext_grid from 0 MW and not from its "
                "plan, so it will not show the plan's flows. Make it a gen with slack=True."
            )
        by_angle, nodes = options["calculate_voltage_angles"], sources.node[external]
        place = nodes if by_angle else island[nodes]
        if len(sharing := external[np.bincount(place)[place] > 1]):
            cause = "are at one bus" if by_angle else "share an island, and calculate_voltage_angles is False"
            warn(
                f"{listing(map(sources.label, sharing))} {cause}, so runpp splits their power otherwise than the "
                "plan does. Make all but one of them gens."
            )
        slacks = np.union1d(external, sources.slacks(np.ones(len(sources), dtype=bool), island))
        scaled = slacks[self.voltage_dependent[sources.node[slacks]] & (sources.vm_pu[slacks] != 1)]
        if len(scaled):
            warn(
                f"runpp's own tables do not balance at the bus of {listing(map(sources.label, scaled))}: it leaves out "
                "of a slack's power what the voltage adds to a load at the same bus. The plan covers that too."
            )

    def limit_per_mva(self, state: AcState) -> Floats:
        """What one MVA at each end of each branch uses of its limit in MW. Zero where it has no rating, or is dead."""
        magnitude = np.where(self.rated_by_power, 1.0, state.vm_pu[self.ends])
        used: Floats = self.percent_per_mva * self.nameplate_mva / 100 / magnitude
        return np.where(np.isnan(used), 0.0, used)

    def configure(self, point: OperatingPoint, outage: Outage | None) -> Configuration:
        outage = outage or Outage("nothing")
        if point.off:
            outage = replace(outage, units=(*outage.units, *point.off))
        grid, sources, count = self.grid, self.sources, self.grid.network.node_count
        remaining = np.ones(len(grid.branches))
        remaining[list(outage.branches)] -= outage.shares
        ports, bus = self._ports * remaining, self._bus_matrix_after(point, outage)
        for branch, degrees in point.turns.items():
            ports[[0, 1], [1, 0], branch] *= np.exp(np.array([1j, -1j]) * np.radians(degrees))
        shunts = (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / self.case.base_mva + self._stub_shunts
        admittance_shunts = shunts.copy()
        for branch, end in outage.open_ended:
            ports[end, end, branch] = seen_from(self._ports[:, :, branch], end)
            shunts[self.ends[end, branch]] += ports[end, end, branch]
        bus[:, idx_bus.GS], bus[:, idx_bus.BS] = np.array([shunts.real, shunts.imag]) * self.case.base_mva

        parts = parts_after(grid, outage)
        island = grid.network.island if parts is None else parts
        running = ~np.isin(sources.unit, outage.units)
        slacks = sources.slacks(running, island)
        live = np.isin(island, island[sources.node[slacks]])
        running &= live[sources.node]
        holding = running & sources.holds_voltage
        held = np.full(count, np.nan)
        held[sources.node[slacks]] = sources.vm_pu[slacks]
        held[sources.node[holding]] = sources.vm_pu[holding]
        free = np.array([live, live & np.isnan(held)])
        free[0, sources.node[slacks]] = False

        source_mw = holding * sources.gain * point.output[sources.unit]
        self._add_planned_demand(bus, point, outage)
        equations = Equations(
            self._pattern,
            self._pattern.admittance(ports, admittance_shunts),
            sum_by(sources.node, source_mw, count) / self.case.base_mva,
            (bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) / self.case.base_mva,
            bus[:, [idx_bus.CID_P, idx_bus.CID_Q]].T,
            bus[:, [idx_bus.CZD_P, idx_bus.CZD_Q]].T,
            free,
        )
        return Configuration(equations, bus, ports, remaining, island, live, held, running, slacks, source_mw)

    def _bus_matrix_after(self, point: OperatingPoint, outage: Outage) -> Floats:
        units, fixed = self.grid.units, self.grid.fixed
        lost = [*map(units.key, outage.units), *map(fixed.key, outage.fixed)]
        sgen_mw = {
            index: power[elements.positions["sgen", index][0]]
            for elements, power in ((units, point.output), (fixed, point.kept))
            for index in self.case.curves["sgen"]
            if ("sgen", index) in elements.positions
        }
        if outage.buses or sgen_mw or any(et in PLANNED_TABLES for et, _ in lost):
            return self.case.bus_matrix(lost, outage.buses, sgen_mw)[self._case_nodes]
        return self._bus_matrix.copy()

    def q_limits(self, source_mw: Floats) -> Floats:
        """The least and the most Mvar of each source at these outputs."""
        sources = self.sources
        limits = np.array([sources.min_q_mvar, sources.max_q_mvar])
        for index in self.case.curves["gen"]:
            for at in sources.positions.get(("gen", index), ()):
                limits[:, at] = or_default(self.case.gen_q_limits(index, source_mw[at]), limits[:, at])
        return limits

    def _add_planned_demand(self, bus: Floats, point: OperatingPoint, outage: Outage) -> None:
        """As in pandapower, all that holds no voltage counts as demand."""
        units, fixed = self.grid.units, self.grid.fixed
        output, kept = point.output.copy(), np.ones(len(fixed))
        output[self.sources.unit[self.sources.holds_voltage & (self.sources.unit >= 0)]] = 0.0
        output[list(outage.units)], kept[list(outage.fixed)] = 0.0, 0.0
        injection = kept * (
            self._planned * point.injection - np.where(point.injection > 0, 1, -1) * point.dropped
        )
        bus[:, idx_bus.PD] -= sum_by(units.node, output, len(bus)) + sum_by(fixed.node, injection, len(bus))
        shed = np.flatnonzero(kept * point.dropped * point.injection)
        share = point.dropped[shed] / np.abs(point.injection[shed])
        bus[:, idx_bus.QD] -= sum_by(fixed.node[shed], share * self._load_mvar[shed], len(bus))
