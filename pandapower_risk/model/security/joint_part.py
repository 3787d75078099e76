"""The security part, with cuts that know each unit's window after an outage that hands shares over."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...arrays import Bools
from ...recourse.cuts import Cut
from ...recourse.states import Trial
from ..margins.after_outages import LEAST_PRICE
from ..margins.floors import UnitMargins
from .part import Security


class JointSecurity(Security):
    WORST_OUTAGES = 4
    """A unit whose margins leave it no window gets a row of its own for this many outages in each round."""

    margins: UnitMargins

    @cached_property
    def _has_margin(self) -> Bools:
        wind = self.margins.wind
        return wind.responsive & (wind.levels[: len(wind.responsive)] > 0)

    @cached_property
    def _priced(self) -> Bools:
        """For the range and for the ramp, the sides of the units at which it has had a price."""
        return np.zeros((2, 2, len(self._has_margin)), dtype=bool)

    def _add_cuts(self, groups: list[list[tuple[float, Cut]]], trial: Trial) -> None:
        cuts = [cut for group in groups for _, cut in group]
        for source in (cut.multipliers for cut in cuts if cut.multipliers.ramps is not None):
            self._priced[:] |= np.array([source.ranges, source.ramps]) > LEAST_PRICE
        if cuts and cuts[0].feasibility:
            groups = [[(1.0, cut)] for cut in self._by_unit(cuts, trial)]
        super()._add_cuts([[(weight, self._bent(cut)) for weight, cut in group] for group in groups], trial)

    def _bent(self, cut: Cut) -> Cut:
        """Move a unit's price from its ramp to its margin's floor, once it has been seen on both sides of that kink."""
        source = cut.multipliers
        if source.ramps is None or source.ranges is None:
            return cut
        ramps = source.ramps * (source.ramps > LEAST_PRICE)
        crossed = self._priced.all(axis=0) & self._has_margin & (source.ranges + ramps > LEAST_PRICE)
        moved = ramps * self.margins.give_floors(source.outage, crossed)
        return replace(
            cut,
            slope=cut.slope + moved[0] - moved[1],
            multipliers=replace(source, ranges=source.ranges + moved),
        )

    def _by_unit(self, barriers: list[Cut], trial: Trial) -> list[Cut]:
        """A cut that sums the units with no window gives way to one for each."""
        kept, of_unit = [], defaultdict(list)
        for cut in barriers:
            if cut.overlaps is None:
                kept.append(cut)
            else:
                for unit in np.flatnonzero(cut.overlaps).tolist():
                    of_unit[unit].append((cut.overlaps[unit], cut))
        for unit, found in of_unit.items():
            alone = np.arange(len(trial.output)) == unit
            for overlap, cut in sorted(found, key=lambda pair: -pair[0])[: self.WORST_OUTAGES]:
                ranges = alone * cut.multipliers.ranges
                source = replace(cut.multipliers, ranges=ranges)
                self.margins.want_exact(source.outage, (ranges > 0) & self._has_margin)
                kept.append(Cut(overlap, cut.slope * alone, source, feasibility=True))
        return kept
