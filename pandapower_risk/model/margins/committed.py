"""The margins of a step in which units may be off. Every unit has columns for shares, so that a bound is true."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...lp.model import Term
from ...recourse.states import ContingencyStates
from ...wind.admission import Admission
from ...wind.handover import Handovers
from ...wind.problem import LARGEST_FREE_SHARE, Policy, WindProblem
from ..committed_dispatch import CommittedDispatch
from .after_outages import Deviation, OutageMargins
from .nominal import Margins


class CommittedMargins(Margins):
    dispatch: CommittedDispatch

    def __init__(self, dispatch: CommittedDispatch, wind: WindProblem) -> None:
        super().__init__(dispatch, wind)
        decided = np.flatnonzero(dispatch.switches.decided)
        self._bounds[0][decided] = self._bounds[1][decided] = 0.0
        self.admit(self.outsiders)
        # At level zero no margin keeps a unit that is off from taking shares.
        free = decided[wind.responsive[decided] & (wind.levels[decided] == 0)]
        reach = np.tile(LARGEST_FREE_SHARE * wind.signal_mw / self.lp.unit, len(free))[:, None]
        on = np.repeat(dispatch.switches.columns[free], len(wind.signal_mw))[:, None]
        for sign in (1.0, -1.0):
            self.lp.add_rows(len(on), [(self.response[free].reshape(-1, 1), sign), (on, reach)], 0.0)

    def add_cuts(
        self, limits: Ints, means: Floats, side: int | None = None, more: Sequence[Term] = ()
    ) -> None:
        """A committable unit's bounds count only while it is on, which takes a row for each."""
        decided = np.isin(limits, np.flatnonzero(self.dispatch.switches.decided))
        super().add_cuts(limits[~decided], means[~decided], side, more)
        units = limits[decided, None]
        for end, bound in enumerate((self.problem.upper, self.problem.lower)):
            while_on = self.dispatch.switches.columns[units], -bound[units] / self.lp.unit
            super().add_cuts(limits[decided], means[decided], end, [while_on])

    def policy(self) -> Policy:
        policy = super().policy()
        return Policy(policy.output, policy.shares * (self.dispatch.switches.solution() > 0)[:, None])


class CommittedOutageMargins(OutageMargins):
    """Shares pass to the units that are on. So a tail of a margin after a handover holds for one commitment alone."""

    margins: CommittedMargins

    def follow(self, wind: WindProblem, states: ContingencyStates, on: Bools) -> None:
        """From now on, margins are measured at this commitment."""
        self._handovers, self._states, self._on = Handovers(wind), states, on

    def bound_by(self, columns: Ints, deviations: list[Deviation], *, exactly: bool) -> None:
        first, dispatch, wind = len(self.lp.row_lower), self.margins.dispatch, self.wind
        super().bound_by(columns, deviations, exactly=exactly)
        outages = [self.margin_of[column].outage for column in columns.tolist()]
        handed = [at for at, outage in enumerate(outages) if outage >= 0 and not self._states[outage].plain]
        flips = np.where(self._on, -1.0, 1.0) * (wind.responsive & ~dispatch.switches.always_on)
        if handed and flips.any():
            gain = Admission(wind).largest_gain
            most = [
                deviations[at].direct.sum() + gain(deviations[at].slopes @ wind.to_signal) @ wind.responsive
                for at in handed
            ]
            # This column counts the units that differ, and each of them frees the whole margin.
            entries = first + np.array([handed]), np.maximum([most], 0.0) / self.lp.unit
            differing = self.lp.add_columns(1, entries=entries)
            on, _ = dispatch.switches.sum_while_on(-flips * self.lp.unit)
            were_on = self.lp.unit * np.count_nonzero(flips < 0)
            self.lp.add_rows(1, [(differing, 1.0), on], were_on, were_on)
