"""The dispatch of a step in which units may be off."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, clip
from ..grid.costs import Costs
from .commitment import Commitment
from .dispatch import Dispatch
from .fuel import Fuel
from .switches import Switches

_FIRST_TANGENTS = 4


class CommittedDispatch(Dispatch):
    """Its grid's ranges reach to zero. The commitment part holds each output within its true range."""

    def __init__(self, commitment: Commitment, at: int, *, elastic: bool = False) -> None:
        self.step = step = commitment.day.steps[at]
        always_on = step.own(commitment.day.on_bounds[0][at], True)
        self.switches = Switches(commitment.lp, step.own(commitment.on[at], -1), always_on)
        units = step.grid.units
        lower, upper = np.sort(
            [units.lower, units.upper, np.where(self.switches.decided, 0.0, units.lower)], axis=0
        )[::2]
        grid = replace(step.grid, units=replace(units, lower=lower, upper=upper))
        super().__init__(commitment.model, grid, elastic=elastic)

    def _add_fuel(self) -> Fuel:
        return CommittedFuel(self)

    def solution(self) -> Floats:
        units, on = self.step.grid.units, self.switches.solution()
        return clip(self.lp.x[self.output], units.lower * on, units.upper * on)


class CommittedFuel(Fuel):
    """Each cost is the greatest of some lines, whose intercepts count only while the unit is on.

    That is the perspective of the cost, the tightest convex form of it. A unit's first line goes straight into
    `column`, and one more column holds what the others add.
    """

    def __init__(self, dispatch: CommittedDispatch) -> None:
        self._dispatch, self._lp, units = dispatch, dispatch.lp, dispatch.step.grid.units
        costs = self._costs = units.costs
        self._lower, self._upper, self._output = units.lower, units.upper, dispatch.output
        self._slope, self._intercept = _tangents(costs, units.lower)
        bent = costs.nonlinear & (units.upper > units.lower)
        self._above = np.full(len(units), -1)
        self._above[bent] = self._lp.add_columns(int(bent.sum()))
        self.column = int(self._lp.add_columns(1, -np.inf)[0])
        on, constant = dispatch.switches.sum_while_on(-self._intercept)
        terms = [(self.column, 1.0), (self._output, -self._slope), on, (self._above[bent], -1.0)]
        self._lp.add_rows(1, terms, -constant, -constant)

        owner, kink = np.nonzero((costs.kinks > units.lower[:, None]) & (costs.kinks < units.upper[:, None]))
        self._add_tangents(owner[bent[owner]], costs.kinks[owner, kink][bent[owner]])
        self._curved = np.flatnonzero(bent & (costs.quadratic > 0))
        points = np.linspace(units.lower, units.upper, _FIRST_TANGENTS + 1)[1:, self._curved]
        self._add_tangents(np.tile(self._curved, _FIRST_TANGENTS), points.ravel())
        self.accuracy = np.inf
        """How far, in money, the tangents may lie below a quadratic at the solution."""

    def _add_tangents(self, units: Ints, points: Floats) -> None:
        slope, intercept = _tangents(self._costs.of_units(units), points)
        slope, intercept = slope - self._slope[units], intercept - self._intercept[units]
        on, constant = self._dispatch.switches.each_while_on(units, -intercept)
        terms = [(self._above[units, None], 1.0), (self._output[units, None], -slope[:, None]), on]
        self._lp.add_rows(len(units), terms, -constant)

    def refine(self, width: float) -> bool:
        units = self._curved
        if not len(units):
            return False
        on, output = self._dispatch.switches.solution()[units], self._dispatch.solution()[units]
        point = output / np.where(on > 0, on, 1.0)
        modelled = self._slope[units] * output + self._intercept[units] * on + self._lp.x[self._above[units]]
        short = on * self._costs.of_units(units).each(point) - modelled > self.accuracy / len(units)
        self._add_tangents(units[short], point[short])
        return bool(short.any())


def _tangents(costs: Costs, points: Floats) -> tuple[Floats, Floats]:
    slope = costs.slope(points)
    return slope, costs.each(points) - slope * points
