"""What `rundcpp` needs, beyond the powers, to find a study's angles."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from ..arrays import Floats
from ..errors import warn
from ..grid.network import components
from ..grid.ppc import DCOPP_SWITCH_RX, POWER_FLOW_SWITCH_RX, Net, PowerFlowCase
from ..grid.tables import flags, given, numbers, override, write
from ..labels import label, labels_of

ADDED_REFERENCE = "reference of apply_dispatch"
_SAME_DEGREE = 1e-9


def _angles(net: Net, et: str, column: str = "bus") -> Floats:
    """The study's angle at each row's bus; NaN where the row or the bus is dead."""
    angles = numbers(net.res_bus.reindex(net[et][column]), "va_degree")
    return np.where(flags(net[et], "in_service", True), angles, np.nan)


def set_references(net: Net, case: PowerFlowCase) -> None:
    """Give each island a reference, and let no two of them force a flow that the study does not have."""
    rows = case.branches()
    island = components(case.node_count, rows.start[rows.in_service], rows.end[rows.in_service])
    source_angle, gen_angle = _angles(net, "ext_grid"), _angles(net, "gen")
    sources, running = ~np.isnan(source_angle), ~np.isnan(gen_angle)
    write(net.ext_grid, "va_degree", sources, source_angle[sources])
    source_nodes, gen_nodes = case.nodes(net.ext_grid.bus)[sources], case.nodes(net.gen.bus)

    # A power flow holds every slack gen at zero degrees, which only the first in an island is free to be.
    slack, origin = running & flags(net.gen, "slack", False), dict.fromkeys(island[source_nodes], 0.0)
    for gen in np.flatnonzero(slack):
        origin.setdefault(island[gen_nodes[gen]], gen_angle[gen])
    offset = gen_angle - [origin.get(part, 0.0) for part in island[gen_nodes]]
    # Slacks at one bus would share their power equally.
    second = pd.Series(np.where(slack, gen_nodes, -1)).duplicated().to_numpy() | np.isin(
        gen_nodes, source_nodes
    )
    surplus = slack & ((np.abs(offset) > _SAME_DEGREE) | second)
    if surplus.any():
        net.gen.loc[surplus, "slack"] = False
        warn(
            f"{labels_of(net, 'gen', net.gen.index[surplus])} now has slack=False: its island has another reference, "
            "and a power flow would not keep a second slack at its dispatch."
        )

    buses = net.res_bus.index[net.res_bus.va_degree.notna()]
    bus_island = island[case.nodes(buses)]
    for part in np.setdiff1d(bus_island, list(origin)):
        gens = np.flatnonzero(running & (island[gen_nodes] == part))
        if len(gens):
            largest = net.gen.index[gens[numbers(net.gen, "max_p_mw", 0.0)[gens].argmax()]]
            net.gen.loc[largest, "slack"] = True
            name = label(net, "gen", largest)
            warn(f"{name} now has slack=True, since a power flow needs a reference in its island.")
        else:
            _add_reference(net, buses[bus_island == part].tolist())


def _add_reference(net: Net, buses: list[int]) -> None:
    # Where a dcline holds the voltage already, a second set point at its bus must agree.
    held = [
        (bus, vm_pu)
        for end in ("from", "to")
        for bus, vm_pu in zip(net.dcline[f"{end}_bus"], numbers(net.dcline, f"vm_{end}_pu", 1.0))
        if bus in buses
    ]
    bus, vm_pu = held[0] if held else (buses[0], 1.0)
    index = pp.create_ext_grid(
        net, bus, vm_pu, net.res_bus.va_degree[bus], name=ADDED_REFERENCE, min_p_mw=0.0, max_p_mw=0.0
    )
    place = label(net, "bus", bus)
    warn(f"ext_grid {index}, limited to 0 MW, was added at {place}: a power flow needs a reference there.")


def restore_switches(net: Net) -> None:
    """An AC plan rests on the user's own z_ohm, which an earlier `match_switches` may have changed."""
    if "given_z_ohm" in net.switch:
        own = given(net.switch, "z_ohm")
        changed = np.abs(own - numbers(net.switch, "z_ohm")) > 0
        override(net.switch, "z_ohm", changed, own[changed])


def match_switches(net: Net, case: PowerFlowCase) -> None:
    """`rundcopp` and `rundcpp` split a switch's z_ohm differently, which matters where it lies in a loop."""
    rows = case.branches()
    switches = np.flatnonzero((rows.et == "switch") & rows.in_service)
    if not len(switches):
        return
    # References of fixed angle close a loop too, so join them all to one more node.
    references, ground = np.flatnonzero(case.is_reference), case.node_count
    start, end = np.append(rows.start, references), np.append(rows.end, np.full(len(references), ground))
    in_loop = np.zeros(len(net.switch), dtype=bool)
    for switch in switches:
        others = np.append(rows.in_service, np.ones(len(references), dtype=bool))
        others[switch] = False
        part = components(ground + 1, start[others], end[others])
        in_loop[rows.row[switch]] = part[start[switch]] == part[end[switch]]
    needed = given(net.switch, "z_ohm") * np.hypot(1, POWER_FLOW_SWITCH_RX) / np.hypot(1, DCOPP_SWITCH_RX)
    in_loop &= ~np.isclose(needed, numbers(net.switch, "z_ohm"), atol=0)
    if in_loop.any():
        override(net.switch, "z_ohm", in_loop, needed[in_loop])
        warn(
            f"{labels_of(net, 'switch', net.switch.index[in_loop])}: z_ohm is now scaled to give a power flow the "
            "reactance that the study and rundcopp see. given_z_ohm keeps your value, which studies go on using."
        )
