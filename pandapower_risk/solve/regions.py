"""Problem (2.6): the master, confined to the intersection of the outages' critical regions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, clip
from ..model.security.part import Security
from ..recourse.evaluation import Evaluation
from ..recourse.region import idle_region
from ..recourse.screening import Screen
from ..recourse.states import Trial


@contextmanager
def minimise_in_regions(steps: list[tuple[Security, Screen, Evaluation]]) -> Iterator[Callable[[], bool]]:
    """Gives the function that solves, which is False only if rounding has emptied the intersection.

    Each outage's cut from the evaluations must be in the master, since it is the cost within the region.
    """
    regions, model = [_Regions(*step) for step in steps], steps[0][0].model

    def solve() -> bool:
        while model.solve():
            if not sum(own.add_crossed_facets() for own in regions):
                return True
        return False

    yield solve
    for own in regions:
        own.release()


class _Regions:
    """Those of one step."""

    def __init__(self, security: Security, screen: Screen, evaluation: Evaluation) -> None:
        self._security, self._screen, self._origin = security, screen, evaluation.trial.output
        self._regions = {
            outage: found.region for outage, found in evaluation.responses.items() if found.region
        }
        self._rows, self._seen = NO_INTS, set[tuple[bytes, float]]()
        units, regions = security.problem.grid.units, self._regions.values()
        lowest = np.max([units.lower - self._origin, *(region.lowest for region in regions)], axis=0)
        highest = np.min([units.upper - self._origin, *(region.highest for region in regions)], axis=0)
        ends = (clip(self._origin + end, units.lower, units.upper) for end in (lowest, highest))
        security.lp.set_bounds(security.dispatch.output, *ends)

    def release(self) -> None:
        security, units = self._security, self._security.problem.grid.units
        security.lp.set_bounds(security.dispatch.output, units.lower, units.upper)
        security.lp.drop_rows(self._rows)

    def add_crossed_facets(self) -> bool:
        security = self._security
        trial = Trial.at(security.problem, security.dispatch.solution())
        for outage in np.flatnonzero(self._screen.overloads(trial)[1]).tolist():
            if outage not in self._regions:
                self._regions[outage] = idle_region(
                    security.states[outage], self._origin, (NO_INTS, NO_FLOATS)
                )
        crossed = [region.crossed(security.states[at], trial) for at, region in self._regions.items()]
        if not crossed:
            return False
        matrix, lower, upper = map(np.concatenate, zip(*crossed))
        # A facet that is still crossed once added would be added for ever.
        fresh = [at for at, row in enumerate(matrix) if (row.tobytes(), lower[at].round(6)) not in self._seen]
        self._seen.update((matrix[at].tobytes(), lower[at].round(6)) for at in fresh)
        matrix, shift = matrix[fresh], matrix[fresh] @ self._origin
        lower, upper = np.minimum(lower[fresh], 0) + shift, np.maximum(upper[fresh], 0) + shift
        rows = security.lp.add_rows(len(fresh), [(security.dispatch.output, matrix)], lower, upper)
        self._rows = np.append(self._rows, rows)
        return bool(fresh)
