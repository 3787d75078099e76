"""How a solved state changes with one more MW injected at a node, which the island's slack takes back, and
with one more degree of a phase shift.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, sum_by
from .network import AcNetwork, AcState
from .newton import Jacobian

# A node this far from its set point has met a reactive limit.
_RELEASED_PU = 1e-7


@dataclass(frozen=True)
class Factors:
    """A row for each quantity."""

    per_mw: Floats
    """A column for each node."""
    per_degree: Floats
    """A column for each branch in the state's `turns`."""


class Sensitivities:
    """Exact derivatives, with voltage set points and reactive demand held. They are zero at dead nodes."""

    def __init__(self, network: AcNetwork, state: AcState) -> None:
        self._network, self._state = network, network.configure(state.point, state.outage)
        self._voltage = np.where(self._state.live, state.voltage, 1.0)
        free = self._state.equations.free.copy()
        free[1] |= np.abs(state.vm_pu - self._state.held_pu) > _RELEASED_PU
        self._equations = replace(self._state.equations, free=free)
        self._jacobian = Jacobian(self._equations, self._voltage)
        self._shifters = np.array(list(state.point.turns), dtype=np.int64)
        self.slack_nodes: Ints = np.flatnonzero(self._state.live & ~free[0])

    def of_losses(self) -> Factors:
        """The MW by which the losses of all islands rise. The slack's power changes by this, less the injection."""
        equations, count = self._equations, len(self._voltage)
        pattern, at_slack = equations.pattern, np.isin(np.arange(count), self.slack_nodes)
        slopes = equations.slopes(self._voltage)[0] * at_slack[pattern.row]
        gradient = np.array([sum_by(pattern.column, slope, count) for slope in slopes])
        adjoint = self._jacobian.solve(gradient[:, :, None], transposed=True)
        adjoint[0, at_slack] = -1.0
        per_degree = self._through_balances(adjoint) * self._network.case.base_mva
        return Factors((adjoint[0].T + 1) * equations.free[0], per_degree)

    def of_loadings(self, end: Ints, branches: Ints) -> Factors:
        """The points by which the loading rises, at one end (0 or 1) of each of some branches."""
        gradient, own = self._loading_gradient(end, branches)
        adjoint = self._jacobian.solve(gradient, transposed=True)
        return Factors(adjoint[0].T, (self._through_balances(adjoint) + own) * self._network.case.base_mva)

    def reactive_prices(self, end: Ints, branches: Ints, prices: Floats) -> Floats:
        """What one more Mvar of demand at each node costs, at these prices for a point of those loadings."""
        gradient = self._loading_gradient(end, branches)[0] @ prices
        return -self._jacobian.solve(gradient, transposed=True)[1]

    def _loading_gradient(self, end: Ints, branches: Ints) -> tuple[Floats, Floats]:
        """In the angles and magnitudes, and in a shifter's own degrees."""
        network, state, columns = self._network, self._state, np.arange(len(branches))
        ends = network.ends[:, branches]
        voltage, by_power = (self._voltage * state.live)[ends], network.rated_by_power[branches]
        terms = state.ports[end, :, branches].T * voltage
        remaining = np.where(state.remaining[branches] > 0, state.remaining[branches], 1.0)
        current, magnitude = terms.sum(axis=0), np.abs(self._voltage)[ends]
        loading = np.abs(current) * np.where(by_power, magnitude[end, columns], 1.0)
        loading *= np.nan_to_num(network.percent_per_mva[end, branches]) / remaining
        # The slopes of a magnitude are those of the logarithm, times the magnitude.
        shares = np.divide(terms, current, out=np.zeros_like(terms), where=current != 0)
        gradient = np.zeros((2, len(state.live), len(branches)))
        for side in (0, 1):
            by_magnitude = shares[side].real + (by_power & (end == side))
            gradient[0, ends[side], columns] -= shares[side].imag
            gradient[1, ends[side], columns] += by_magnitude / magnitude[side]
        own = (branches[:, None] == self._shifters) * np.radians(shares[0].imag * loading)[:, None]
        return gradient * loading, own

    def _through_balances(self, adjoint: Floats) -> Floats:
        """To its own branch, more shift is the same as less angle at its start."""
        ends, ports = self._network.ends[:, self._shifters], self._state.ports[:, :, self._shifters]
        voltage = (self._voltage * self._state.live)[ends]
        across = voltage * (ports[[0, 1], [1, 0]] * voltage[::-1]).conj()
        slopes = (np.array([[-1j], [1j]]) * across)[:, :, None]
        return -np.radians((adjoint[0, ends] * slopes.real + adjoint[1, ends] * slopes.imag).sum(axis=0).T)
