"""A given plan in AC: what its slacks supply, and a linear model that agrees with it."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..errors import NotConvergedError
from ..grid.slacks import Slacks
from .corrector import Corrector
from .model import Residual
from .network import AcNetwork, AcState, OperatingPoint
from .power_flow import operable_power_flow

# Each round brings the angles of an island's further slacks about ten times nearer to their own.
_MOST_ROUNDS = 60


def with_ac_losses(network: AcNetwork, slacks: Slacks, output: Floats) -> Floats:
    """The outputs that `runpp` gives, from those of `rundcpp`."""
    state = None
    for _ in range(_MOST_ROUNDS):
        state, _ = operable_power_flow(network, OperatingPoint.of(network.grid, output), state)
        if state is None:
            break
        if not (len(slacks.tied) and network.case.options["calculate_voltage_angles"]):
            return state.output
        move = slacks.toward_angles(np.angle(state.voltage))
        if np.abs(move).max() < network.grid.tolerance_mw:
            return state.output
        output = state.output + move
    raise NotConvergedError(
        "The AC power flow of the net's own set points does not converge. Check them with runpp, or study the "
        "plan without ac=True."
    )


class HeldCorrector(Corrector):
    """Only the limits after outages are corrected, since the plan stays as it is whatever it overloads."""

    exact = True

    def start_at(self, output: Floats) -> None:
        self.enforce_limits()
        super().start_at(output)

    def _nominal_limits(self, state: AcState) -> Residual:
        return Residual()
