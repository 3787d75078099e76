"""A column for each unit's margin after an outage that hands shares over.

A sum of such margins is exact at one policy only, and the next just moves its shares to where the sum is blind.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...recourse.cuts import Multipliers
from ...recourse.states import ContingencyStates, Trial
from .after_outages import Key, OutageMargins
from .nominal import Margins


class UnitMargins(OutageMargins):
    """A margin with a *floor* is also at least the part of the unit's range that its ramp cannot reach.

    The end of the unit's window is then its limit less that column, whichever of the two binds.
    """

    MOST_COLUMNS = 4000
    """Further margins are summed."""
    MOST_EXACT = 1600
    """So many may have a floor or be in a hard limit. Each makes the estimate one column larger."""

    def __init__(self, margins: Margins, states: ContingencyStates) -> None:
        super().__init__(margins, states)
        self._floors: dict[int, float] = {}
        """Each floor at an output of zero."""

    def _of_units(self, outage: int, sides: Ints, units: Ints, prices: Floats) -> tuple[list[Key], Floats]:
        keys = _keys(outage, sides, units)
        if len(self.margin_of) + len(keys) <= self.MOST_COLUMNS:
            self.columns(keys)
        single = np.array([key in self._single for key in keys], dtype=bool)
        summed, weight = super()._of_units(outage, sides[~single], units[~single], prices[~single])
        return [key for key in keys if key in self._single] + summed, np.append(prices[single], weight)

    def want_exact(self, outage: int, marked: Bools) -> bool:
        """`marked` has a row for each side, and a column for each unit. False if there are too many."""
        keys = _keys(outage, *np.nonzero(marked))
        if room := len(self.wanted_exact) + len(keys) <= self.MOST_EXACT:
            self.wanted_exact.update(self.columns(keys).tolist())
        return room

    def give_floors(self, outage: int, marked: Bools) -> Bools:
        """As `want_exact`. Returns those of the marked that have one now."""
        limits = self._states[outage].move_limits()
        floors = np.array([limits.upper - limits.ramp_up, -limits.lower - limits.ramp_down])
        marked = marked & np.isfinite(floors)
        sides, units = np.nonzero(marked)
        keys = _keys(outage, sides, units)
        new = np.array([self._single.get(key) not in self._floors for key in keys], dtype=bool)
        if not self.want_exact(outage, marked):
            marked[sides[new], units[new]] = False
            return marked
        columns, sides, units = self.columns(keys)[new], sides[new], units[new]
        output = self.margins.dispatch.output[units, None], 1.0 - 2 * sides[:, None]
        self.lp.add_rows(len(columns), [(columns[:, None], 1.0), output], floors[sides, units])
        self._floors.update(zip(columns.tolist(), floors[sides, units].tolist()))
        return marked

    def of_cuts(
        self, groups: list[list[tuple[float, Multipliers]]], trial: Trial
    ) -> tuple[Ints, Floats, Floats]:
        columns, slopes, values = super().of_cuts(groups, trial)
        for at, column in enumerate(columns.tolist()):
            if column in self._floors:
                margin = self.margin_of[column]
                values[at] = max(
                    values[at], self._floors[column] - margin.weights @ trial.output[margin.limits]
                )
        return columns, slopes, values


def _keys(outage: int, sides: Ints, units: Ints) -> list[Key]:
    return [(outage, unit, side) for unit, side in zip(units.tolist(), sides.tolist())]
