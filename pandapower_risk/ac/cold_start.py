"""A start for a nominal state at which `runpp` diverges, or ends on a solution with collapsed voltages.

`runpp` takes whole Newton steps from DC angles that send all the losses to the slack. Here the demand bears them,
and the steps are cut short.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, sum_by
from ..grid.ac_case import Complexes
from .admittance import Jacobian
from .network import AcNetwork, Configuration
from .state import OperatingPoint

# The most that one step changes an angle, in radians, and a magnitude, per unit.
_LONGEST_STEP = np.array([0.5, 0.1])
# A step this far within those bounds leaves the rest to whole steps.
_ARRIVED = 0.01
_MOST_STEPS = 20


def damped_start(network: AcNetwork, state: Configuration, point: OperatingPoint) -> Complexes | None:
    """Voltages near the solution of a state with no outage, or None."""
    equations = state.equations
    polar = np.array([_dc_angles(network, state, point), np.nan_to_num(state.held_pu, nan=1.0)])
    for _ in range(_MOST_STEPS):
        voltage = polar[1] * np.exp(1j * polar[0])
        try:
            step = Jacobian(equations, voltage).solve(equations.mismatch(voltage))
        except RuntimeError:
            return None
        length = (np.abs(step).max(axis=1) / _LONGEST_STEP).max()
        if length < _ARRIVED:
            return voltage
        polar -= step / max(length, 1.0)
        if not polar[1].min() > 0:
            return None
    return None


def _dc_angles(network: AcNetwork, state: Configuration, point: OperatingPoint) -> Floats:
    grid, island, demand = network.grid, state.island, state.equations.demand.real
    injection, load = state.equations.generation - demand, np.maximum(demand, 0.0)
    surplus, total = (sum_by(island, values, len(island))[island] for values in (injection, load))
    injection = (injection - surplus * load / np.where(total > 0, total, np.inf)) * network.case.base_mva

    shift_flow, turned = grid.branches.shift_flow.copy(), list(point.turns)
    shift_flow[turned] -= grid.network.susceptance[turned] * np.radians(list(point.turns.values()))
    angles = grid.network.angles(injection - grid.network.incidence.T @ shift_flow)

    nodes, offset = network.sources.node[state.slacks], np.zeros(len(island))
    offset[island[nodes]] = np.radians(network.sources.va_degree[state.slacks]) - angles[nodes]
    return angles + offset[island]
