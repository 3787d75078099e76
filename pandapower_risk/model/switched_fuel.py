"""The units' total cost as one column of an LP, where some of them may be off."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, clip
from ..grid.costs import Costs
from ..grid.model import Units
from .fuel import Fuel
from .switches import Switches

_FIRST_TANGENTS = 4


class SwitchedFuel(Fuel):
    """Each cost is the greatest of some lines, whose intercepts count only while the unit is on.

    That is the perspective of the cost, the tightest convex form of it. A unit's first line goes straight into
    `column`, and one more column holds what the others add.
    """

    def __init__(self, switches: Switches, units: Units, output: Ints) -> None:
        self._switches, self._lp = switches, switches.lp
        costs = self._costs = units.costs
        self._lower, self._upper, self._output = units.lower, units.upper, output
        self._slope, self._intercept = _tangents(costs, units.lower)
        bent = costs.nonlinear & (units.upper > units.lower)
        self._above = np.full(len(units), -1)
        self._above[bent] = self._lp.add_columns(int(bent.sum()))
        self.column = int(self._lp.add_columns(1, -np.inf)[0])
        on, constant = switches.sum_while_on(-self._intercept)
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
        on, constant = self._switches.each_while_on(units, -intercept)
        terms = [(self._above[units, None], 1.0), (self._output[units, None], -slope[:, None]), on]
        self._lp.add_rows(len(units), terms, -constant)

    def refine(self, width: float) -> bool:
        units = self._curved
        if not len(units):
            return False
        on = self._switches.solution()[units]
        output = clip(self._lp.x[self._output[units]], self._lower[units] * on, self._upper[units] * on)
        point = output / np.where(on > 0, on, 1.0)
        modelled = self._slope[units] * output + self._intercept[units] * on + self._lp.x[self._above[units]]
        short = on * self._costs.of_units(units).each(point) - modelled > self.accuracy / len(units)
        self._add_tangents(units[short], point[short])
        return bool(short.any())

    def refine_unweighted(self, output: Floats, width: float) -> bool:
        return False


def _tangents(costs: Costs, points: Floats) -> tuple[Floats, Floats]:
    slope = costs.slope(points)
    return slope, costs.each(points) - slope * points
