"""Carries the voltages of a nearby state to this one, so that pandapower's Newton solver has little left to do.

That solver builds, orders and factorises a Jacobian at every step. Here one factorisation, in an order that
is already known, serves for as long as it keeps cutting the mismatch.
"""

from __future__ import annotations

import numpy as np

from ..grid.ac_case import Complexes
from .admittance import Equations, Jacobian

# A step with old factors costs about a tenth of new ones, which pay when it gains less than this.
_LEAST_GAIN = 3.0
# Beyond these the start is too far off to trust, and might lead to another solution than runpp's.
_MOST_FACTORISATIONS, _MOST_STEPS = 6, 40
# In a stiff grid, rounding can hold the mismatch at up to this many tolerances. The start is good all the same.
_ROUNDING = 1e3


def refine(equations: Equations, voltage: Complexes, tolerance: float) -> Complexes | None:
    """Voltages whose mismatch is within the tolerance or held just above it by rounding, or None."""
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
                return voltage if worst < _ROUNDING * tolerance else None
            try:
                jacobian = Jacobian(equations, voltage)
            except RuntimeError:
                return None
        polar -= jacobian.solve(mismatch)
        if polar[1].min() <= 0:
            return None
        voltage, before = polar[1] * np.exp(1j * polar[0]), worst
    return None
