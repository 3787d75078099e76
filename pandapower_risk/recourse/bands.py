"""The margins after a block of simple outages. They are dear to find, so a bound stands in for those with no price."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints
from .states import TrialMargins


class Bands:
    """`flows` and `distribution` have a row for each outage. Margins are exact wherever they pass `limit`.

    A limit holds if the size of a `centred` flow, plus `half_width`, is within it.
    """

    def __init__(
        self, margins: TrialMargins, lost: Ints, flows: Floats, distribution: Floats, limit: Floats
    ) -> None:
        self._margins, self._lost, self._flows, self._distribution = margins, lost, flows, distribution
        lost_swing = margins.spread[lost] * margins.reach.max(initial=0.0)
        self.half_width = np.abs(distribution) * lost_swing[:, None] + margins.spread * margins.reach
        self.centred, self._exact = flows.copy(), np.zeros((2, *flows.shape), dtype=bool)
        own = np.arange(len(lost)), lost
        self.half_width[own] = 0.0
        outages, branches = np.nonzero(np.abs(flows) + self.half_width > limit)
        self._narrow(outages, branches, limit[branches])

    def _narrow(self, outages: Ints, branches: Ints, limit: Floats) -> None:
        pairs = outages, branches
        flows = self._flows[pairs]
        (up, down), self._exact[:, outages, branches] = self._margins.of_pairs(
            flows, branches, self._lost[outages], self._distribution[pairs], limit
        )
        self.half_width[pairs], self.centred[pairs] = (up + down) / 2, flows + (up - down) / 2

    def make_exact(self, outages: Ints, branches: Ints, duals: Floats) -> Ints:
        """Returns the outages that had a price on a mere bound. A dual is negative where an upper limit binds."""
        rough = (duals != 0) & ~self._exact[(duals > 0).astype(np.int64), outages, branches]
        if rough.any():
            self._narrow(outages[rough], branches[rough], np.full(rough.sum(), -np.inf))
        return np.unique(outages[rough])
