"""The AC power flow of one state. pandapower's Newton solver has the last word on every solution."""

from __future__ import annotations

import numpy as np
from pandapower.pypower import idx_brch, idx_bus, idx_gen

from ..arrays import Floats, sum_by
from ..grid.ac_case import Complexes
from ..grid.outages import Outage
from ..grid.shifters import with_turns
from .network import AcNetwork, AcState, Configuration, OperatingPoint
from .newton import SERIES_COLUMNS, SHUNT_COLUMNS, approach, refine

# The equations have further solutions, in each of which some voltage has collapsed to well below this.
_SURELY_OPERABLE_PU = 0.9
# Two solutions whose lowest voltages are this close are one.
_SAME_PU = 1e-3


def power_flow(
    network: AcNetwork, point: OperatingPoint, outage: Outage | None = None, near: AcState | None = None
) -> AcState | None:
    """Solve a state, or return None where it does not converge.

    Each island has one slack: its first ext_grid, or else its largest slack gen, gen, or other unit. All other
    units keep their plan. It starts from the state `near`, and where that fails or is not given, as `runpp` does.
    """
    state = network.configure(point, outage)
    return _solve(network, state, point, outage, None if near is None else _held(near, state))


def operable_power_flow(
    network: AcNetwork, point: OperatingPoint, near: AcState | None = None
) -> tuple[AcState | None, bool]:
    """The nominal state at its highest voltages, and whether `runpp` misses that from its own start."""
    state = network.configure(point, None)
    cold = _solve(network, state, point, None, None)
    if _lowest_pu(cold) >= _SURELY_OPERABLE_PU:
        return cold, False
    warm = None if near is None else _solve(network, state, point, None, _held(near, state))
    if warm is None:
        polar = np.array([_dc_angles(network, state, point), np.nan_to_num(state.held_pu, nan=1.0)])
        with np.errstate(all="ignore"):
            start = approach(state.equations, polar)
        warm = None if start is None else _solve(network, state, point, None, start)
    return (warm, True) if _lowest_pu(warm) > _lowest_pu(cold) + _SAME_PU else (cold, False)


def _lowest_pu(state: AcState | None) -> float:
    return 0.0 if state is None else float(np.nanmin(state.vm_pu, initial=np.inf))


def _solve(
    network: AcNetwork,
    state: Configuration,
    point: OperatingPoint,
    outage: Outage | None,
    start: Complexes | None,
) -> AcState | None:
    options = network.case.options
    if start is not None and not options["distributed_slack"]:
        # Half the tolerance, so that rounding does not cost pandapower a step.
        with np.errstate(all="ignore"):
            start = refine(state.equations, start, options["tolerance_mva"] / 2)
    shares = _slack_shares(network, state)
    voltage = np.ones(len(state.live), dtype=complex)
    for slack in state.slacks:
        solved = None if start is None else _solve_island(network, state, point, slack, shares, start)
        if solved is None:
            solved = _solve_island(network, state, point, slack, shares, None)
        if solved is None:
            return None
        voltage[state.island == state.island[network.sources.node[slack]]] = solved
    return _read(network, state, voltage, shares, point, outage)


def estimate(
    network: AcNetwork, point: OperatingPoint, outage: Outage | None, near: AcState, accuracy_mw: float
) -> AcState | None:
    """The warm start of `power_flow` alone, for screening. None where it fails, or runpp's options go beyond it."""
    state, options = network.configure(point, outage), network.case.options
    if options["distributed_slack"] or options["enforce_q_lims"]:
        return None
    with np.errstate(all="ignore"):
        voltage = refine(state.equations, _held(near, state), accuracy_mw / network.case.base_mva)
    return (
        None
        if voltage is None
        else _read(network, state, voltage, _slack_shares(network, state), point, outage)
    )


def _held(near: AcState, state: Configuration) -> Complexes:
    voltage = np.where(np.isnan(near.vm_pu), 1.0, near.voltage)
    return np.where(np.isnan(state.held_pu), voltage, voltage / np.abs(voltage) * state.held_pu)


def _slack_shares(network: AcNetwork, state: Configuration) -> Floats:
    """The part of its island's losses that each source takes up."""
    sources = network.sources
    island = state.island[sources.node]
    weight = sources.slack_weight * state.running * bool(network.case.options["distributed_slack"])
    total = sum_by(island, weight, len(state.island))
    shares: Floats = weight / np.where(total > 0, total, np.inf)[island]
    shares[state.slacks[total[island[state.slacks]] <= 0]] = 1.0
    return shares


def _solve_island(
    network: AcNetwork,
    state: Configuration,
    point: OperatingPoint,
    slack: int,
    shares: Floats,
    start: Complexes | None,
) -> Complexes | None:
    sources, reference = network.sources, network.sources.node[slack]
    inside = state.island == state.island[reference]
    number, size = np.cumsum(inside) - 1, int(inside.sum())
    if size == 1:
        return state.held_pu[[reference]] * np.exp(1j * np.radians(sources.va_degree[slack]))

    bus = state.bus_matrix[inside]
    bus[:, idx_bus.BUS_I] = np.arange(size)
    bus[:, idx_bus.BUS_TYPE] = np.where(np.isnan(state.held_pu[inside]), idx_bus.PQ, idx_bus.PV)
    bus[:, idx_bus.SL_FAC] = sum_by(sources.node, shares, len(inside))[inside]
    bus[number[reference], [idx_bus.BUS_TYPE, idx_bus.VA]] = idx_bus.REF, sources.va_degree[slack]
    if start is not None:
        bus[:, idx_bus.VM], bus[:, idx_bus.VA] = np.abs(start[inside]), np.angle(start[inside], deg=True)

    holding = state.running & sources.holds_voltage & inside[sources.node]
    holding[slack] = True
    rows = np.flatnonzero(holding)
    gen = sources.gen_matrix(rows, state.source_mw, state.held_pu, network.q_limits(state.source_mw))
    gen[:, idx_gen.GEN_BUS] = number[sources.node[rows]]

    kept = np.flatnonzero((state.remaining > 0) & inside[network.ends[0]])
    branch, remaining = network.branch_matrix[kept], state.remaining[kept, None]
    branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]] = number[network.ends[:, kept]].T
    for turned, degrees in point.turns.items():
        branch[kept == turned, idx_brch.SHIFT] += degrees
    branch[:, SERIES_COLUMNS] /= remaining
    branch[:, SHUNT_COLUMNS] *= remaining

    admittance = state.equations.admittance
    admittance = admittance.copy() if inside.all() else admittance[inside][:, inside]
    slack_row = np.flatnonzero(rows == slack)
    return network.case.newton(bus, gen, branch, slack_row, admittance, warm=start is not None)


def _read(
    network: AcNetwork,
    state: Configuration,
    voltage: Complexes,
    shares: Floats,
    point: OperatingPoint,
    outage: Outage | None,
) -> AcState:
    sources, base, count = network.sources, network.case.base_mva, len(point.output)
    at_ends = (voltage * state.live)[network.ends]
    current = (state.ports * at_ends).sum(axis=1) * base
    power = at_ends * current.conj()
    measured = np.abs(np.where(network.rated_by_power, power, current))
    loading = (measured * network.percent_per_mva).max(axis=0) / np.where(
        state.remaining > 0, state.remaining, 1
    )

    at_nodes = state.equations.mismatch(voltage)[0] * state.live * base
    taking = np.flatnonzero(shares)
    nodes = np.unique(sources.node[taking])
    surplus = sum_by(state.island[nodes], at_nodes[nodes], len(voltage))
    unit, taken = sources.unit[taking], shares[taking] * surplus[state.island[sources.node[taking]]]
    output = point.output + sum_by(unit, taken / sources.gain[taking], count)
    output[list(outage.units if outage else ())] = 0.0
    voltage = np.where(state.live, voltage, np.nan)
    return AcState(
        vm_pu=np.abs(voltage),
        loading_percent=loading,
        output=output,
        is_slack=np.bincount(unit, minlength=count) > 0,
        point=point,
        outage=outage,
        voltage=voltage,
        current_ka=np.abs(current) / (np.sqrt(3) * network.base_kv[network.ends]),
        power_mva=power,
        surplus_mw=at_nodes,
    )


def _dc_angles(network: AcNetwork, state: Configuration, point: OperatingPoint) -> Floats:
    """The demand bears the losses here. `runpp` starts from angles that send them all to the slack."""
    grid, island, demand = network.grid, state.island, state.equations.demand.real
    injection, load = state.equations.generation - demand, np.maximum(demand, 0.0)
    surplus, total = (sum_by(island, values, len(island))[island] for values in (injection, load))
    injection = (injection - surplus * load / np.where(total > 0, total, np.inf)) * network.case.base_mva

    angles = grid.network.angles(injection - with_turns(grid, point.turns).shift_injection)
    nodes, offset = network.sources.node[state.slacks], np.zeros(len(island))
    offset[island[nodes]] = np.radians(network.sources.va_degree[state.slacks]) - angles[nodes]
    return angles + offset[island]
