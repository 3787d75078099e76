"""Each unit's response to the swing, as columns of the master."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats
from ...lp.model import Term
from ...recourse.states import ContingencyState
from ...wind.problem import WindProblem
from ..committed_dispatch import CommittedDispatch
from ..rows import add_columns, values_of
from .swing import Swing


def keeps_shares(state: ContingencyState) -> bool:
    """Whether every unit that remains goes on answering every source, and takes over at most a lost unit's shares."""
    lost = state.grid.units.et[state.lost_units]
    return state.network.split is None and not state.lost_fixed and "dcline" not in lost


class Responses:
    """A unit's column in `along` is the MW by which it answers the swing, and that in `against` those it adds to it."""

    def __init__(self, dispatch: CommittedDispatch, wind: WindProblem, swing: Swing) -> None:
        self.dispatch, self.lp, self.wind, self.swing = dispatch, dispatch.lp, wind, swing
        lp, self._units = self.lp, np.flatnonzero(wind.responsive)
        self.along, self.against = (add_columns(lp, wind.responsive) for _ in range(2))
        self.sign = 1.0 if swing.errors.sum() < 0 else -1.0
        """Whether an answer is more output, or less."""
        self.margin_per_mw = np.array([1.0, swing.rebound] if self.sign > 0 else [swing.rebound, 1.0])
        """The upward and the downward margin of one MW along."""
        totals = (wind.source_island == np.arange(len(wind.supply))[:, None]) @ swing.errors
        lp.add_rows(len(totals), self.weighted(wind.supply), -totals, -totals)
        self.heirs = wind.responsive & (wind.grid.units.et != "dcline") & (len(wind.supply) == 1)
        """The units to which a lost one's shares may pass. Between islands that is not followed."""

    def has_heir(self, state: ContingencyState) -> bool:
        """In every commitment. Without one, the errors would no longer count after the outage."""
        if not state.lost_units:
            return True
        heirs, grid = self.heirs & state.alive, self.wind.grid
        supplied = np.maximum(self.wind.supply[0] * [grid.units.lower, grid.units.upper], 0.0).max(axis=0)
        needed = supplied @ ~heirs < grid.island_balance[1][0] - grid.tolerance_mw
        return bool(heirs.any() and (needed or self.dispatch.switches.always_on[heirs].any()))

    def weighted(self, weights: Floats, against: Floats | None = None) -> list[Term]:
        """Sums of the changes of output, a row of weights for each. Those `against` may have weights of their own."""
        units, against = self._units, weights if against is None else against
        return [
            (self.along[units], self.sign * weights[..., units]),
            (self.against[units], -self.sign * against[..., units]),
        ]

    def solution(self) -> Floats:
        """The changes of output at the swing."""
        x = self.lp.x
        return self.sign * (values_of(self.along, x) - values_of(self.against, x))
