"""The multipliers of the nominal state, and the nodal prices that follow from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .model import Grid


@dataclass(frozen=True)
class Prices:
    """Changes of the objective. Those of limits are signed: negative where an upper limit binds."""

    island: Floats
    branch: Floats
    side: Floats
    security: Floats
    """Per node, what the outages add."""

    @classmethod
    def unknown(cls, grid: Grid) -> Prices:
        """A plan that is not optimal has no prices."""
        return cls._all(grid, np.nan)

    @classmethod
    def zero(cls, grid: Grid) -> Prices:
        return cls._all(grid, 0.0)

    @classmethod
    def _all(cls, grid: Grid, value: float) -> Prices:
        network = grid.network
        counts = network.island_count, network.branch_count, len(grid.side.names), network.node_count
        return cls(*(np.full(count, value) for count in counts))

    @property
    def branch_limits(self) -> Floats:
        """A row for the branches' upper bounds, and one for their lower bounds."""
        return np.maximum([-self.branch, self.branch], 0.0)

    def nodal(self, grid: Grid) -> Floats:
        energy, congestion, security = self.parts(grid)
        return energy + congestion + security

    def parts(self, grid: Grid) -> tuple[Floats, Floats, Floats]:
        """Each node's energy, congestion and security price. The last two are zero at the reference."""
        network = grid.network
        congestion = network.weighted_factors(self.branch + self.side @ grid.side.on_flows)
        at_reference = self.security[network.reference][network.island]
        return self.island[network.island] + at_reference, congestion, self.security - at_reference
