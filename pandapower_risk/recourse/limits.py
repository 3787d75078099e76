"""The limits that hold after one outage, less any margins for forecast errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Floats, Ints


class StateMargins(Protocol):
    """The margins after one outage. Where there are two rows, the first is upward and the second downward."""

    @property
    def of_units(self) -> Floats: ...

    @property
    def widest(self) -> Floats:
        """For each branch, a bound on both of its margins that is cheap to find."""

    def of_branches(self, branches: Ints) -> Floats: ...


@dataclass(frozen=True)
class FlowLimits:
    """Each flow plus its margin must stay within `limit`, in both directions."""

    limit: Floats
    margins: StateMargins | None

    def excess(self, flows: Floats) -> Floats:
        """The MW by which each branch is over, in its worse direction. Exact wherever it is positive."""
        excess = np.abs(flows) - self.limit
        if self.margins is not None:
            excess += self.margins.widest
            close = np.flatnonzero(excess > 0)
            middle, reach = self.band(close)
            excess[close] = np.abs(flows[close] - middle) - reach
        return excess

    def band(self, branches: Ints) -> tuple[Floats | float, Floats]:
        """The middle of the flows that are allowed, and how far they reach from it: below zero if none is."""
        if self.margins is None:
            return 0.0, self.limit[branches]
        up, down = self.margins.of_branches(branches)
        return (down - up) / 2, self.limit[branches] - (up + down) / 2

    def direction(self, flows: Floats, branches: Ints) -> Floats:
        """The sign of the worse direction of some branches."""
        return np.where(flows[branches] >= self.band(branches)[0], 1.0, -1.0)
