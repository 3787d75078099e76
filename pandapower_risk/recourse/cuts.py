"""What the solution of one outage tells the master."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints
from ..grid.model import Grid
from .region import Region


@dataclass(frozen=True)
class Multipliers:
    """How a cut changes with extra demand: through each part's balance, and through post-outage flows.

    A weight is negative where an upper limit binds. A branch that is over both ways is listed for each.
    """

    outage: int
    parts: Floats
    branches: Ints
    weights: Floats
    drastic: int = 0
    """How many of the branches, counted from the end, are at their drastic limit."""
    ranges: Floats | None = None
    """Where there are margins, the prices of the units' upper limits and of their lower ones."""
    ramps: Floats | None = None
    """Likewise for their ramps, after an outage that hands shares over."""

    def plus_drastic(self, other: Multipliers) -> Multipliers:
        branches, weights = np.append(self.branches, other.branches), np.append(self.weights, other.weights)
        parts = self.parts + other.parts
        return replace(self, parts=parts, branches=branches, weights=weights, drastic=other.drastic)


@dataclass(frozen=True)
class Cut:
    """`value + slope @ (g - trial)` never exceeds the outage's cost.

    In a feasibility cut it never exceeds the MW by which hard limits break, so it must not be positive.
    Without priced recourse, cost means the excess over F(g). Where there are margins, the cut also rises
    with each, by its limit's multiplier.
    """

    value: float
    slope: Floats
    multipliers: Multipliers
    feasibility: bool = False
    unit_prices: Floats | None = None
    """Each unit's price in the recourse, NaN if it is lost or cut off. Not given where there are margins."""
    overlaps: Floats | None = None
    """Where margins leave units no window, each one's part of the value."""


@dataclass(frozen=True)
class Response:
    """The best recourse to one outage at one trial."""

    cost: float
    cuts: tuple[Cut, ...] = ()
    moved: Ints = field(default_factory=lambda: NO_INTS)
    move: Floats = field(default_factory=lambda: NO_FLOATS)
    overload_mw: float = 0.0
    region: Region | None = None
    provisional: bool = False
    """The action holds, at this cost, but a cheaper one was not looked for."""

    def dense_move(self, grid: Grid) -> Floats:
        move = np.zeros(grid.resource_injection.shape[1])
        move[self.moved] = self.move
        return move
