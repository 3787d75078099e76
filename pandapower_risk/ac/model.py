"""A period's plans as AC states, AC states in the terms of its linear model, and how far the two may differ."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..grid.auxiliary import padded
from ..grid.model import Grid
from ..grid.outages import Outage
from ..grid.shifters import Shifters
from .network import AcNetwork, AcState, OperatingPoint
from .sensitivities import Factors

# The solvers' own errors stay below this many times the grid's tolerance.
_NOISE = 100.0


@dataclass(frozen=True)
class Slopes:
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

    def rows(self, factors: Factors) -> Slopes:
        """What a node injects is what leaves it on its branches, so any nodal factors are weights on flows."""
        start, end = self.network.ends
        on_units = np.zeros((len(factors.per_mw), len(self.grid.units)))
        on_units[:, len(self.network.grid.units) :] = factors.per_degree / self.shifters.mw_per_degree
        return Slopes(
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


def loss_nodes(grid: Grid) -> Ints:
    """For each node, the one that bears its losses: itself, or for a spur with nothing on it, the spur's root.

    The outage of such a spur then leaves the balance as it is, and calls for no redispatch.
    """
    network, count = grid.network, grid.network.node_count
    empty = (grid.unit_injection.getnnz(axis=1) == 0) & (grid.fixed_injection == 0)
    pairs = np.unique(np.sort([network.start, network.end], axis=0), axis=1)
    bearer = np.arange(count)
    while (tips := (empty & (np.bincount(pairs.ravel(), minlength=count) == 1))[pairs]).any():
        inward = np.arange(count)
        inward[pairs[tips]] = pairs[::-1][tips]
        bearer, pairs = inward[bearer], pairs[:, ~tips.any(axis=0)]
    return bearer


@dataclass(frozen=True)
class Tolerance:
    balance: float
    """In shares of the demand."""
    nominal: float
    after_outage: float
    """In shares of a branch's limit."""

    def times(self, factor: float) -> Tolerance:
        return Tolerance(self.balance * factor, self.nominal * factor, self.after_outage * factor)


SETTLED = Tolerance(1e-4, 1e-3, 5e-3)
"""What every plan meets that is called settled."""
POLISHED = Tolerance(1e-7, 1e-6, 1e-3)
"""What the differences between the costs of two studies need, if they are to tell a price."""
BACK_OFF = Tolerance(0.0, 1e-4, 1e-3)
"""The model aims this far within the limits, so that a polished plan passes none."""


@dataclass(frozen=True, order=True)
class Residual:
    share: float = 0.0
    text: str = ""


@dataclass(frozen=True)
class Residuals:
    balance: Residual = Residual()
    nominal: Residual = Residual()
    after_outage: Residual = Residual()

    @classmethod
    def without_power_flow(cls) -> Residuals:
        return cls(Residual(np.inf, "the AC power flow of the nominal state does not converge"))

    @classmethod
    def worst(cls, periods: Iterable[Residuals]) -> Residuals:
        return cls(*map(max, zip(*((one.balance, one.nominal, one.after_outage) for one in periods))))

    def beyond(self, tolerance: Tolerance) -> list[str]:
        """What is not within the tolerance, in words."""
        pairs = (
            (self.balance, tolerance.balance),
            (self.nominal, tolerance.nominal),
            (self.after_outage, tolerance.after_outage),
        )
        return [residual.text for residual, most in pairs if not residual.share <= most]
