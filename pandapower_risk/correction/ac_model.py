"""A period's plans as AC states, and AC states in the terms of its linear model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..ac.network import AcNetwork
from ..ac.sensitivities import Factors
from ..ac.state import AcState, OperatingPoint
from ..arrays import Floats, Ints
from ..grid.auxiliary import padded
from ..grid.model import Grid
from ..grid.outages import Outage
from ..grid.shifters import Shifters
from .stranded import loss_nodes

# The solvers' own errors stay below this many times the grid's tolerance.
_NOISE = 100.0


@dataclass(frozen=True)
class Rows:
    """Quantities that change by `on_units` with the outputs, and by `on_flows` with the flows."""

    on_units: Floats
    on_flows: Floats

    def at(self, output: Floats, flows: Floats) -> Floats:
        return self.on_units @ output + self.on_flows @ flows


@dataclass(frozen=True)
class AcModel:
    """`grid` is that of the AC network, with the phase shifters appended."""

    network: AcNetwork
    grid: Grid
    shifters: Shifters
    outages: tuple[Outage, ...]

    @property
    def noise_mw(self) -> float:
        return _NOISE * self.grid.tolerance_mw

    @cached_property
    def loss_nodes(self) -> Ints:
        return loss_nodes(self.network.grid)

    def point(self, output: Floats, off: tuple[int, ...], dropped: Floats | None = None) -> OperatingPoint:
        """Whatever the correction has appended to the arrays is left out."""
        plain, shifters = self.network.grid, self.shifters
        count, point = len(plain.units), OperatingPoint.of(plain, output[: len(plain.units)])
        degrees = output[count : count + len(shifters)] / shifters.mw_per_degree
        point = replace(point, turns=dict(zip(shifters.branch.tolist(), degrees.tolist())), off=off)
        return point if dropped is None else replace(point, dropped=dropped[: len(plain.fixed)])

    def rows(self, factors: Factors) -> Rows:
        """What a node injects is what leaves it on its branches, so any nodal factors are weights on flows."""
        start, end = self.network.ends
        on_units = np.zeros((len(factors.per_mw), len(self.grid.units)))
        on_units[:, len(self.network.grid.units) :] = factors.per_degree / self.shifters.mw_per_degree
        return Rows(
            on_units, padded(factors.per_mw[:, start] - factors.per_mw[:, end], len(self.grid.branches))
        )

    def used(self, state: AcState) -> Floats:
        """What each end of each branch uses of its limit, as a complex number whose real part is active power."""
        return state.power_mva * self.network.limit_per_mva(state)

    def flow_bounds(self, state: AcState, flows: Floats, limit: Floats) -> Floats:
        """The least and the greatest DC flow that keep each limit, were the voltages, the reactive flows, and the
        differences from the AC flows to stay. Where reactive flow alone fills a limit, they call for no active power.
        """
        per_mva, count = self.network.limit_per_mva(state), len(self.network.grid.branches)
        apparent = np.divide(limit[:count], per_mva, out=np.full(per_mva.shape, np.inf), where=per_mva > 0)
        room = np.sqrt(np.maximum(apparent**2 - state.power_mva.imag**2, 0.0))
        idle = flows[:count] - state.power_mva.real * [[1], [-1]]
        least, most = (idle - room).max(axis=0), (idle + room).min(axis=0)
        middle = idle.mean(axis=0)
        bounds = np.where(least <= most, [least, most], middle)
        return np.where(per_mva.any(axis=0), bounds, [-limit[:count], limit[:count]])
