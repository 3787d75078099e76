"""How a solved state changes with one more MW injected at each node, which the island's slack takes back."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, sum_by
from ..errors import InputError
from .admittance import Jacobian
from .network import AcNetwork
from .state import AcState


class Sensitivities:
    """Exact derivatives, with voltage set points and reactive demand held. They are zero at dead nodes."""

    def __init__(self, network: AcNetwork, state: AcState) -> None:
        for option in ("enforce_q_lims", "distributed_slack"):
            if network.case.options[option]:
                raise InputError(f"The sensitivities of an AC power flow are not available with {option}.")
        self._network, self._state = network, network.configure(state.point, state.outage)
        self._voltage = np.where(self._state.live, state.voltage, 1.0)
        self._jacobian = Jacobian(self._state.equations, self._voltage)

    def loss_factors(self) -> Floats:
        """The MW by which the losses rise. The slack's power changes by this, less one."""
        equations, live = self._state.equations, self._state.live
        pattern, at_slack = equations.pattern, live & ~equations.free[0]
        slopes = equations.slopes(self._voltage)[0] * at_slack[pattern.row]
        gradient = np.array([sum_by(pattern.column, slope, len(live)) for slope in slopes])
        return (self._jacobian.solve(gradient, transposed=True)[0] + 1) * equations.free[0]

    def loading_factors(self, branches: Ints) -> Floats:
        """The points by which `loading_percent` rises, at the end that sets it: a row a branch, a column a node."""
        network, state, columns = self._network, self._state, np.arange(len(branches))
        ends = network.ends[:, branches]
        voltage, by_power = (self._voltage * state.live)[ends], network.rated_by_power[branches]
        terms = state.ports[:, :, branches] * voltage
        remaining = np.where(state.remaining[branches] > 0, state.remaining[branches], 1.0)
        scale = np.nan_to_num(network.percent_per_mva[:, branches]) / remaining
        loadings = np.abs(terms.sum(axis=1)) * np.where(by_power, np.abs(voltage), 1.0) * scale
        end = loadings.argmax(axis=0)
        terms, loading = terms[end, :, columns].T, loadings[end, columns]
        # The slopes of a magnitude are those of the logarithm, times the magnitude.
        current, magnitude = terms.sum(axis=0), np.abs(self._voltage)[ends]
        shares = np.divide(terms, current, out=np.zeros_like(terms), where=current != 0)
        gradient = np.zeros((2, len(state.live), len(branches)))
        for side in (0, 1):
            gradient[0, ends[side], columns] -= shares[side].imag
            gradient[1, ends[side], columns] += (shares[side].real + (by_power & (end == side))) / magnitude[
                side
            ]
        return self._jacobian.solve(gradient * loading, transposed=True)[0].T
