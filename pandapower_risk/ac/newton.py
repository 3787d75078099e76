"""The power flow equations of one state, in per unit, and Newton's method on them.

pandapower's solver builds, orders and factorises a Jacobian at every step. The steps here bring the voltages so near
to the solution that it has little left to do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from pandapower.pypower import idx_brch
from scipy.sparse.linalg import splu

from ..arrays import Bools, Floats, Ints
from ..grid.ac_case import Complexes

# The columns of pandapower's branch matrix that change with the number of circuits.
SERIES_COLUMNS = [idx_brch.BR_R, idx_brch.BR_X]
SHUNT_COLUMNS = [idx_brch.BR_G, idx_brch.BR_B]
# A step with old factors costs about a tenth of new ones, which pay when it gains less than this.
_LEAST_GAIN = 3.0
# Beyond these the start is too far off to trust, and might lead to another solution than runpp's.
_MOST_FACTORISATIONS, _MOST_STEPS = 6, 40
# The most that a damped step changes an angle, in radians, and a magnitude, per unit.
_LONGEST_STEP = np.array([0.5, 0.1])
# A step this far within those bounds leaves the rest to whole steps.
_ARRIVED = 0.01


def seen_from(ports: Complexes, end: Ints | int) -> Complexes:
    """The admittance of branches whose other end is open."""
    return (ports[0, 0] * ports[1, 1] - ports[0, 1] * ports[1, 0]) / np.where(end, ports[0, 0], ports[1, 1])


def complex_sum_by(group: Ints, values: Complexes, size: int) -> Complexes:
    return np.bincount(group, values.real, size) + 1j * np.bincount(group, values.imag, size)


class Pattern:
    """Where the intact grid's matrices have entries. An outage only zeroes some, so all states share this."""

    def __init__(self, ends: Ints, node_count: int) -> None:
        nodes, self.node_count = np.arange(node_count), node_count
        rows = np.concatenate([ends[0], ends[0], ends[1], ends[1], nodes])
        columns = np.concatenate([ends[0], ends[1], ends[0], ends[1], nodes])
        keys, self._slot = np.unique(rows * node_count + columns, return_inverse=True)
        self.row, self.column = np.divmod(keys, node_count)
        self.diagonal = self._slot[-node_count:]
        self._starts = np.searchsorted(self.row, np.arange(node_count + 1))

        # The Jacobian has each node's angle and magnitude side by side, in an order that keeps its factors sparse.
        dominant = self._matrix(np.where(self.row == self.column, float(len(keys)), 1.0)).tocsc()
        rank = splu(dominant, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c
        self.place: Ints = np.array([2 * rank, 2 * rank + 1], dtype=np.int64)
        rows = self.place[[0, 0, 1, 1]][:, self.row].ravel()
        columns = self.place[[0, 1, 0, 1]][:, self.column].ravel()
        self._by_column = np.lexsort((rows, columns))
        starts = np.searchsorted(columns[self._by_column], np.arange(2 * node_count + 1))
        self._jacobian_pattern = rows[self._by_column].astype(np.int32), starts.astype(np.int32)

    def _matrix(self, values: np.ndarray) -> sp.csr_matrix:
        return sp.csr_matrix((values, self.column, self._starts), shape=(self.node_count,) * 2)

    def admittance(self, ports: Complexes, shunts: Complexes) -> sp.csr_matrix:
        return self._matrix(complex_sum_by(self._slot, np.append(ports, shunts), len(self.row)))

    def jacobian(self, blocks: Floats) -> sp.csc_matrix:
        """`blocks` is [P or Q, angle or magnitude, entry]."""
        values = blocks.ravel()[self._by_column]
        return sp.csc_matrix((values, *self._jacobian_pattern), shape=(2 * self.node_count,) * 2)


@dataclass(frozen=True)
class Equations:
    """The power balance of one state. Arrays of two rows have angles and P first, then magnitudes and Q."""

    pattern: Pattern
    admittance: sp.csr_matrix
    generation: Floats
    demand: Complexes
    constant_current: Floats
    """The share of the demand that is proportional to the voltage."""
    constant_impedance: Floats
    free: Bools
    """The unknowns, and with them the balances that must hold."""

    def mismatch(self, voltage: Complexes) -> Floats:
        """What each node feeds into the grid beyond its plan."""
        magnitude, fed = np.abs(voltage), voltage * (self.admittance @ voltage).conj() - self.generation
        level = 1 + self.constant_current * (magnitude - 1) + self.constant_impedance * (magnitude**2 - 1)
        return np.array([fed.real + self.demand.real * level[0], fed.imag + self.demand.imag * level[1]])

    def slopes(self, voltage: Complexes) -> Floats:
        """Of `mismatch`, as blocks for `Pattern.jacobian`."""
        pattern, magnitude = self.pattern, np.abs(voltage)
        terms = voltage[pattern.row] * (self.admittance.data * voltage[pattern.column]).conj()
        fed = voltage * (self.admittance @ voltage).conj()
        level = self.constant_current + 2 * self.constant_impedance * magnitude
        by_angle, by_magnitude = -1j * terms, terms / magnitude[pattern.column]
        by_angle[pattern.diagonal] += 1j * fed
        by_magnitude[pattern.diagonal] += (
            fed / magnitude + self.demand.real * level[0] + 1j * self.demand.imag * level[1]
        )
        return np.array([[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]])


class Jacobian:
    """Factorised. What is not free has a unit row and column, and so stays as it is."""

    def __init__(self, equations: Equations, voltage: Complexes) -> None:
        """Raises RuntimeError where it is singular."""
        pattern, free = equations.pattern, equations.free
        blocks = equations.slopes(voltage) * (free[:, None, pattern.row] & free[None, :, pattern.column])
        for kind in (0, 1):
            blocks[kind, kind, pattern.diagonal[~free[kind]]] = 1.0
        self._place, self._free = pattern.place, free
        # A grid's factors have no dense blocks to gain from, so SuperLU is told not to look for any.
        self._lu = splu(pattern.jacobian(blocks), "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)

    def solve(self, values: Floats, *, transposed: bool = False) -> Floats:
        """`values` is [P or Q, node], and may have a last axis of several."""
        ordered = np.zeros((self._place.size, *values.shape[2:]))
        ordered[self._place] = (values.T * self._free.T).T
        solved: Floats = self._lu.solve(ordered, "T" if transposed else "N")[self._place]
        return solved


def refine(equations: Equations, voltage: Complexes, tolerance: float) -> Complexes | None:
    """From a nearby state to voltages within the tolerance, or None. Factors serve while they cut the mismatch."""
    polar = np.array([np.angle(voltage), np.abs(voltage)])
    jacobian, factorisations, before = None, 0, np.inf
    for _ in range(_MOST_STEPS):
        mismatch = equations.mismatch(voltage) * equations.free
        worst = np.abs(mismatch).max()
        if worst < tolerance:
            return voltage
        if jacobian is None or not worst * _LEAST_GAIN < before:
            factorisations += 1
            if factorisations > _MOST_FACTORISATIONS or not np.isfinite(worst):
                return None
            try:
                jacobian = Jacobian(equations, voltage)
            except RuntimeError:
                return None
        polar -= jacobian.solve(mismatch)
        if polar[1].min() <= 0:
            return None
        voltage, before = polar[1] * np.exp(1j * polar[0]), worst
    return None


def approach(equations: Equations, polar: Floats) -> Complexes | None:
    """From angles and magnitudes far off to voltages near the solution, by steps that are cut short. Or None."""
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
