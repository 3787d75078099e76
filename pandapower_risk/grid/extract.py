"""A validated net becomes a `Grid`."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, sum_by
from ..errors import InputError, RiskWarning, listing, warn
from ..labels import named
from . import injections
from .angles import with_angle_limits
from .injections import Columns, select
from .model import BRANCH_TABLES, Branches, Fixed, Grid, SideConstraints
from .network import Network, components, network_for
from .ppc import BranchRows, Net, PowerFlowCase, case_for
from .ratings import current_ratios, nameplate_mva
from .reuse import reused
from .set_points import as_read_by, of_own_plan
from .tables import flags, normal_percent, numbers

# A rating of more than this many times the grid's turnover stands for no limit.
_TOKEN_RATING = 1e3


@dataclass(frozen=True)
class Conversion:
    """A grid, and what it takes to write its results back."""

    grid: Grid
    case: PowerFlowCase
    node_of: Ints
    """The grid's node for each node of the case; -1 where it is dead."""
    live_branches: Bools
    reference_degree: Floats
    vm_pu: Floats | None = None
    """At each node of the case: the voltage at which DC flows are turned into currents. By default 1."""

    def bus_nodes(self, buses: pd.Series | pd.Index | list[int]) -> Ints:
        return self.node_of[self.case.nodes(buses)]


def convert(net: Net) -> Conversion:
    case = case_for(net)
    rows = case.branches
    units, fixed = injections.unit_rows(net, case), injections.fixed_rows(net, case)
    ends = rows.start[rows.in_service], rows.end[rows.in_service]
    part = reused("parts", lambda: case, lambda: components(case.node_count, *ends))
    live = _energised(case, part, units, fixed)
    _warn_of_dead_load(select(fixed, ~live[fixed["node"]]))
    units = select(units, live[units["node"]] & live[units["far_node"]])
    if not len(units["node"]):
        raise InputError(
            "The net has no unit to dispatch. Add an ext_grid, a gen or a controllable sgen, "
            "in service and at a bus in service."
        )
    node_of = np.where(live, np.cumsum(live) - 1, -1)
    island = np.unique(part[live], return_inverse=True)[1]
    kept = rows.in_service & live[rows.start]
    branches = reused("branches", lambda: (case, kept.tobytes()), lambda: _branches(net, rows, kept))
    reference = _references(island, case.is_reference[live], node_of[units["node"]])
    network = network_for(
        node_of[rows.start[kept]], node_of[rows.end[kept]], rows.susceptance[kept], island, reference
    )

    fixed_elements = injections.build_fixed(select(fixed, live[fixed["node"]]), units, node_of)
    reach = _reach(network, branches, units, fixed_elements, node_of)

    bus_nodes = node_of[case.nodes(net.bus.index)]
    node_bus = np.full(len(island), -1)
    node_bus[bus_nodes[bus_nodes >= 0]] = net.bus.index.to_numpy()[bus_nodes >= 0]
    grid = Grid(
        network,
        branches,
        injections.build_units(net, units, node_of, reach),
        fixed_elements,
        injections.resource_injection(units, fixed_elements, node_of, len(island)),
        node_bus,
        SideConstraints(
            (), np.zeros((0, len(reach))), np.zeros((0, len(branches))), np.zeros(0), np.zeros(0)
        ),
    )
    sources, on = net.ext_grid, flags(net.ext_grid, "in_service", True)
    degrees = dict(zip(node_of[case.nodes(sources.bus)[on]].tolist(), numbers(sources, "va_degree", 0.0)[on]))
    reference_degree = np.array([degrees.get(node, 0.0) for node in reference.tolist()])
    return Conversion(with_angle_limits(net, grid), case, node_of, kept, reference_degree)


def _reach(network: Network, branches: Branches, units: Columns, fixed: Fixed, node_of: Ints) -> Floats:
    """For each unit, an output beyond any that a bounded study needs: far more than all demand and all finite
    ranges, and than the branches at its bus can carry.
    """
    ranges = np.abs([units["lower"], units["upper"]])
    rated = np.where(np.isfinite(branches.limit), branches.limit, 0.0)
    turnover = (
        (np.abs(fixed.injection).sum() + ranges[np.isfinite(ranges)].sum()) or rated.max(initial=0.0) or 1.0
    )
    rated = np.minimum(rated, _TOKEN_RATING * turnover)
    attached = sum_by(network.start, rated, network.node_count) + sum_by(
        network.end, rated, network.node_count
    )
    return 10 * turnover + 2 * attached[node_of[units["node"]]]


def convert_again(net: Net, study: str | None = None) -> Conversion:
    """For a net that is solved already, whose study gave the warnings. By default that is the one in `res_risk`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RiskWarning)
        conversion = convert(as_read_by(net, study))
    return at_set_voltages(net, conversion) if of_own_plan(net, study) else conversion


def at_set_voltages(net: Net, conversion: Conversion) -> Conversion:
    """`rundcpp` takes the loading at a generator's bus at its `vm_pu`, and `rundcopp` at 1. Limits stay on the MW."""
    case, grid, vm_pu = conversion.case, conversion.grid, np.ones(conversion.case.node_count)
    for et, end in (("ext_grid", ""), ("gen", ""), ("dcline", "to_"), ("dcline", "from_")):
        if len(table := net[et]):
            own = numbers(table, f"vm_{end}pu")
            holds = flags(table, "in_service", True) & (own > 0)
            vm_pu[case.nodes(table[f"{end}bus"])[holds]] = own[holds]
    if (vm_pu == 1).all():
        return conversion
    rows, kept, rating = case.branches, conversion.live_branches, grid.branches.rating.copy()
    for et in ("line", "trafo", "trafo3w"):
        if (here := kept & (rows.et == et)).any():
            ratios = current_ratios(net, et)[:, rows.winding[here], rows.row[here]]
            at_ends = ratios / vm_pu[np.array([rows.start[here], rows.end[here]])]
            rating[np.flatnonzero(here[kept])] *= ratios.max(axis=0) / at_ends.max(axis=0)
    return replace(
        conversion, grid=replace(grid, branches=replace(grid.branches, rating=rating)), vm_pu=vm_pu
    )


def _energised(case: PowerFlowCase, part: Ints, units: Columns, fixed: Columns) -> Bools:
    """Nodes of the islands that hold a reference bus, or both a source and something to serve."""
    count = int(part.max()) + 1

    def holds(nodes: Ints) -> Bools:
        return np.bincount(part[nodes], minlength=count) > 0

    link = units["et"] == "dcline"
    source = ~link & (units["upper"] > np.maximum(units["lower"], 0))
    ends = np.concatenate([units["node"][link], units["far_node"][link]])
    sinks = np.concatenate([fixed["node"][fixed["injection"] < 0], units["node"][units["lower"] < 0], ends])
    live = holds(np.flatnonzero(case.is_reference & case.node_in_service))
    live |= holds(units["node"][source]) & holds(sinks)
    if not live.any():
        live = holds(units["node"][~link])
    # A dcline carries power on to an island that has no source of its own.
    near, far = part[units["node"][link]], part[units["far_node"][link]]
    while (reached := live[near] != live[far]).any():
        live[near[reached]] = live[far[reached]] = True
    return live[part] & case.node_in_service


def _warn_of_dead_load(dead: Columns) -> None:
    loads = select(dead, dead["injection"] < 0)
    if len(loads["node"]):
        names = injections.labels(loads)
        warn(
            f"{-loads['injection'].sum():.6g} MW of load is cut off from every unit and is not served: {names}."
        )


def _references(island: Ints, is_reference: Bools, unit_nodes: Ints) -> Ints:
    """Each island's first reference node; failing that, its first node with a unit."""
    rank = np.full(len(island), 2)
    rank[unit_nodes] = 1
    rank[is_reference] = 0
    order = np.lexsort((rank, island))
    return order[np.unique(island[order], return_index=True)[1]]


def _branches(net: Net, rows: BranchRows, kept: Bools) -> Branches:
    et, row, winding = rows.et[kept], rows.row[kept], rows.winding[kept]
    element = np.zeros(len(et), dtype=np.int64)
    rating, normal, emergency, drastic, beta = np.full((5, len(et)), np.nan)
    circuits, voltage_ratio = np.ones((2, len(et)))
    for name in set(et.tolist()):
        table, here = net[name], et == name
        element[here] = table.index.to_numpy()[row[here]]
        if name in BRANCH_TABLES:
            rating[here] = nameplate_mva(net, name)[winding[here], row[here]]
            voltage_ratio[here] = current_ratios(net, name).max(axis=0)[winding[here], row[here]]
            normal[here] = normal_percent(name, table)[row[here]]
            emergency[here] = numbers(table, "max_loading_percent_nminus1")[row[here]]
            drastic[here] = numbers(table, "max_loading_percent_drastic")[row[here]]
            beta[here] = numbers(table, "beta")[row[here]]
            circuits[here] = numbers(table, "parallel", 1.0)[row[here]]
    rating[~(rating > 0)] = np.inf

    def in_mw(percent: Floats) -> Floats:
        limit = np.where(percent == 0, np.inf, percent) / 100 * rating
        return np.where(limit >= 1e10, np.inf, limit)

    susceptance, shift = rows.susceptance[kept], rows.shift_radian[kept]
    broken = ~np.isfinite(susceptance * (1 + np.abs(shift))) | (susceptance == 0)
    if broken.any():
        names = listing(dict.fromkeys(map(named, et[broken], element[broken])))
        raise InputError(
            f"{names}: the reactance, ratio or phase shift comes out as zero or NaN. "
            "Check the impedance columns and the tap columns (tap_pos, tap_neutral, tap_step_percent)."
        )
    limit = np.nan_to_num(in_mw(normal), nan=np.inf, posinf=np.inf)
    return Branches(
        et,
        element,
        rating / voltage_ratio,
        limit,
        in_mw(emergency),
        in_mw(drastic),
        circuits,
        beta,
        -susceptance * shift,
    )
