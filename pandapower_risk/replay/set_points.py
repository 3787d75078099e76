"""The solution as set points, with all else that a power flow needs to find it."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..errors import InputError, RiskWarning, listing, warn
from ..grid.extract import convert_again
from ..grid.model import BRANCH_TABLES, UNIT_TABLES
from ..grid.network import components
from ..grid.ppc import DCOPP_SWITCH_RX, POWER_FLOW_SWITCH_RX, Net, PowerFlowCase
from ..grid.set_points import UnitRows, as_read_by, of_own_plan
from ..grid.slacks import Slacks
from ..grid.tables import (
    BUS_COLUMNS,
    decided,
    fill_unset,
    flags,
    given,
    make_plain,
    numbers,
    override,
    set_point,
    write,
)
from ..grid.taps import ideal_taps
from ..labels import label, labels_of
from ..results.state import solved_study
from .steps import adopt_step, step_net

# The sign of a dcline's p_mw is its direction, which an idle one must keep.
_IDLE_MW = 1e-12
_SAME_DEGREE = 1e-11
ADDED_REFERENCE = "reference of apply_dispatch"
_SAME_REFERENCE_DEGREE = 1e-9


def apply_dispatch(net: Net, step: Any = None) -> None:
    """Write the nominal solution into the set points, so that `rundcpp` gives the study's flows.

    After `ac=True` it is `runpp` that gives them. This sets `p_mw` of the units in service and of the uncertain
    elements (their forecast), allowing for `scaling`, and `va_degree` of the ext_grids. A phase shifter gets its
    nearest tap, and the rest of its angle in `shift_degree`. Whatever else a power flow needs, such as a slack in
    an island that has none, is changed with a warning. A new study of the net gives the same result.

    Parameters
    ----------
    net : pandapowerNet
        Solved by one of the studies.
    step : label or int, optional
        Of a schedule: the step to apply, as in `step_net`. The net also gets that step's profile values, and the
        units that are off go out of service, which a new study would see.
    """
    if step is None:
        _apply(net)
        _set_start(net)
    else:
        one = step_net(net, step)
        _apply(one)
        adopt_step(net, one)


def _apply(net: Net) -> None:
    require_unchanged(as_studied(net))
    for et in ("bus", *BUS_COLUMNS):
        make_plain(net[et])
        fill_unset(et, net[et])
    for et in ("gen", "sgen", "load", "storage"):
        _set_powers(net, et)
    if len(net.dcline):
        _set_dclines(net)
    if "shift_degree" in net.res_trafo:
        _set_shifters(net)
    case = PowerFlowCase(net)
    set_references(net, case)
    if "ac_rounds" in net.res_risk:
        restore_switches(net)
    elif not of_own_plan(net):
        match_switches(net, case)


def _set_start(net: Net) -> None:
    options = net.get("user_pf_options", {})
    if net.res_risk.iloc[0].get("ac_needs_start") and "init" not in options:
        # A new dict, since a net may share this one with its shallow copies.
        net["user_pf_options"] = options | {"init": "results"}
        warn(
            "user_pf_options now has init='results': runpp reaches this plan's voltages only from the study's."
        )


def as_studied(net: Net) -> Net:
    """A net that shares the tables of a solved one, less any ext_grid that `apply_dispatch` added."""
    solved_study(net)
    studied, sources = copy.copy(net), net.ext_grid
    if "name" in sources:
        studied["ext_grid"] = sources[
            sources.index.isin(net.res_ext_grid.index) | ~sources.name.isin([ADDED_REFERENCE])
        ]
    return studied


def require_unchanged(net: Net) -> None:
    net = as_read_by(net)
    tables = [et for et in (*BRANCH_TABLES, *UNIT_TABLES) if len(net[et]) or len(net[f"res_{et}"])]
    changed = [et for et in tables if net[et].index.tolist() != net[f"res_{et}"].index.tolist()]
    changed += ["bus"] * (len(net.bus) != len(net.res_bus))
    for et in sorted({"gen", "load", "sgen", "storage"} & set(tables) - set(changed)):
        table = net[et]
        power = numbers(table, "p_mw") if et == "gen" else set_point(et, table)
        power = np.where(flags(table, "in_service", True), power, 0.0)
        fixed = ~_decided(net, et) & _energised(net, table.bus)
        differs = fixed & ~np.isclose(power, _solved(net, et, "p_mw"))
        if et == "gen" and differs.any() and of_own_plan(net):
            differs &= ~table.index.isin(_slack_gens(net))
        if differs.any():
            changed.append(et)
    if changed:
        raise InputError(f"The net has changed since the study, in {listing(changed)}. Run it again.")


def _slack_gens(net: Net) -> Ints:
    """In the net's own plan they take the rest, controllable or not."""
    grid = convert_again(net).grid
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RiskWarning)
        slack = Slacks.of(grid, UnitRows(net, grid.units)).mask
    gens: Ints = grid.units.element[slack & (grid.units.et == "gen")]
    return gens


def _solved(net: Net, et: str, column: str) -> np.ndarray:
    return numbers(net[f"res_{et}"], column)


def _energised(net: Net, buses: pd.Series) -> Bools:
    return ~np.isnan(net.res_bus.va_degree.reindex(buses.to_numpy(dtype=np.int64)).to_numpy(dtype=float))


def _decided(net: Net, et: str) -> Bools:
    """The rows whose power the study chose or forecast."""
    rows = decided(et, net[et])
    if "res_uncertainty" in net:
        rows = rows | net[et].index.isin(net.res_uncertainty.element[net.res_uncertainty.et == et])
    return rows


def _set_powers(net: Net, et: str) -> None:
    table = net[et]
    if not len(table):
        return
    live = flags(table, "in_service", True) & _energised(net, table.bus)
    chosen, power, scaling = _decided(net, et), _solved(net, et, "p_mw"), numbers(table, "scaling", 1.0)
    # A study ignores the scaling of a gen that it holds, and a power flow would not.
    unscaled = live & np.where(chosen, scaling == 0, et == "gen")
    write(table, "scaling", unscaled, 1.0)
    scaling[unscaled] = 1.0
    # Beside the decided rows, this writes the sgens that the study clipped.
    rows = live & (chosen | ~np.isclose(numbers(table, "p_mw") * scaling, power, rtol=1e-12, atol=1e-12))
    write(table, "p_mw", rows, power[rows] / scaling[rows])


def _set_shifters(net: Net) -> None:
    table = net.trafo
    angle = _solved(net, "trafo", "shift_degree")
    position = _solved(net, "trafo", "tap_pos")
    for taps in ideal_taps(table):
        rows = taps.present & ~np.isnan(position)
        write(table, f"{taps.prefix}_pos", rows, position[rows])
    # What the taps cannot reach goes into shift_degree.
    branches = PowerFlowCase(net).branches
    rest = angle - np.degrees(branches.shift_radian[branches.et == "trafo"])
    rows = np.abs(rest) > _SAME_DEGREE
    if rows.any():
        override(table, "shift_degree", rows, (numbers(table, "shift_degree") + rest)[rows])


def _set_dclines(net: Net) -> None:
    table = net.dcline
    live = flags(table, "in_service", True)
    ends = _energised(net, table.from_bus), _energised(net, table.to_bus)
    stranded = live & (ends[0] != ends[1])
    if stranded.any():
        table.loc[stranded, "in_service"] = False
        warn(
            f"{labels_of(net, 'dcline', table.index[stranded])} ends at a bus out of service, and is now out of "
            "service too, since a power flow would feed it all the same."
        )
    rows = live & ends[0] & ends[1]
    at_start, at_end = _solved(net, "dcline", "p_from_mw"), _solved(net, "dcline", "p_to_mw")
    one_way = np.isnan(numbers(table, "min_p_mw"))
    forward = np.where(one_way, numbers(table, "p_mw") > 0, at_start >= np.minimum(at_end, _IDLE_MW))
    sent = np.maximum(np.where(forward, at_start, at_end), _IDLE_MW)
    write(table, "p_mw", rows, np.where(forward, sent, -sent)[rows])
    # A power flow takes loss_percent of what is sent, and rundcopp of what arrives.
    loss = at_start + at_end - sent * numbers(table, "loss_percent") / 100
    rows &= ~np.isclose(loss, numbers(table, "loss_mw"), rtol=0, atol=1e-9)
    if rows.any():
        override(table, "loss_mw", rows, loss[rows])
        warn(
            f"{labels_of(net, 'dcline', table.index[rows])}: a power flow has another loss formula than the study, so "
            "loss_mw now makes up the difference. given_loss_mw keeps your value, which studies go on using."
        )


def _angles(net: Net, et: str) -> Floats:
    """The study's angle at each row's bus; NaN where the row or the bus is dead."""
    angles = numbers(net.res_bus.reindex(net[et].bus), "va_degree")
    return np.where(flags(net[et], "in_service", True), angles, np.nan)


def set_references(net: Net, case: PowerFlowCase) -> None:
    """Give each island a reference, and let no two of them force a flow that the study does not have."""
    rows = case.branches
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
    surplus = slack & ((np.abs(offset) > _SAME_REFERENCE_DEGREE) | second)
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
    rows = case.branches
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
