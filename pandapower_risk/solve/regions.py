"""Problem (2.6): the master, confined to the intersection of the outages' critical regions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, clip
from ..model.security.part import Security
from ..recourse.evaluation import Evaluation
from ..recourse.region import Region, idle_region
from ..recourse.screening import Screen
from ..recourse.states import Trial


class RegionLp:
    """Each outage's cut from the evaluation must be in the master, since it is the cost within the region."""

    def __init__(self, security: Security, screen: Screen, evaluation: Evaluation) -> None:
        self._security, self._screen, self._origin = security, screen, evaluation.trial.output
        self._regions: dict[int, Region] = {
            outage: response.region for outage, response in evaluation.responses.items() if response.region
        }
        self._rows = NO_INTS
        self._seen: set[tuple[bytes, float]] = set()

    @contextmanager
    def confined(self) -> Iterator[None]:
        lp, output, units = (
            self._security.lp,
            self._security.dispatch.output,
            self._security.problem.grid.units,
        )
        lowest = np.max(
            [units.lower - self._origin, *(region.lowest for region in self._regions.values())], axis=0
        )
        highest = np.min(
            [units.upper - self._origin, *(region.highest for region in self._regions.values())], axis=0
        )
        lp.set_bounds(
            output, *(clip(self._origin + end, units.lower, units.upper) for end in (lowest, highest))
        )
        yield
        lp.set_bounds(output, units.lower, units.upper)
        lp.drop_rows(self._rows)

    def solve(self) -> bool:
        """Facets are added as they are crossed. False only if rounding has emptied the intersection."""
        security = self._security
        while security.model.solve():
            trial = Trial.at(security.problem, security.dispatch.solution())
            for outage in np.flatnonzero(self._screen.overloads(trial)[1]).tolist():
                if outage not in self._regions:
                    self._regions[outage] = idle_region(
                        security.states[outage], self._origin, (NO_INTS, NO_FLOATS)
                    )
            crossed = [region.crossed(security.states[at], trial) for at, region in self._regions.items()]
            if not any(len(matrix) for matrix, _, _ in crossed):
                return True
            matrix, lower, upper = map(np.concatenate, zip(*crossed))
            # A facet that is still crossed once added would be added for ever.
            fresh = [
                at for at, row in enumerate(matrix) if (row.tobytes(), lower[at].round(6)) not in self._seen
            ]
            if not fresh:
                return True
            self._seen.update((matrix[at].tobytes(), lower[at].round(6)) for at in fresh)
            matrix, shift = matrix[fresh], matrix[fresh] @ self._origin
            lower, upper = np.minimum(lower[fresh], 0) + shift, np.maximum(upper[fresh], 0) + shift
            rows = security.lp.add_rows(len(fresh), [(security.dispatch.output, matrix)], lower, upper)
            self._rows = np.append(self._rows, rows)
        return False
