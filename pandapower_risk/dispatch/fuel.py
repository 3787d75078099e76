"""The units' total cost as one column of an LP."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, clip
from ..grid.costs import Costs
from ..lp.model import Lp

# Each pair of tangents meets at the output that the price calls for.
_AROUND = np.array([-1 / 3, -1 / 20, 1 / 20, 1 / 3])
_FIRST_TANGENTS = 7


class Fuel:
    """`column` equals F(output), with each quadratic replaced by tangents and so never overstated.

    A nonlinear unit's output is an anchor plus one bounded column for each linear piece. Unlike rows
    under an epigraph, columns stay well conditioned however fine the pieces get.
    """

    def __init__(self, lp: Lp, costs: Costs, output: Ints, lower: Floats, upper: Floats) -> None:
        self._lp, self._costs, self._output, self._lower, self._upper = lp, costs, output, lower, upper
        bent = costs.nonlinear & (upper > lower)
        self._anchor = clip(np.zeros(len(output)), lower, upper)
        slope = np.where(costs.nonlinear, 0.0, costs.linear)
        offset = costs.total(self._anchor) - slope @ self._anchor
        self.column = int(lp.add_columns(1, -np.inf)[0])
        self._sum = int(lp.add_rows(1, [(self.column, 1.0), (output, -slope)], offset, offset)[0])
        self._link = np.full(len(output), -1)
        anchor = self._anchor[bent]
        self._link[bent] = lp.add_rows(len(anchor), [(output[bent, None], 1.0)], anchor, anchor)
        self._curved = np.flatnonzero(bent & (costs.quadratic > 0))
        self._touch: dict[int, Floats] = {}
        self._pieces: dict[int, Ints] = {}
        first = np.column_stack([np.linspace(lower, upper, _FIRST_TANGENTS).T, self._anchor])
        self._add_pieces({int(unit): first[unit] for unit in np.flatnonzero(bent)})

    def _add_pieces(self, points: dict[int, Floats]) -> None:
        if not points:
            return
        links, slopes, lower, upper = [], [], [], []
        count = len(self._lp.cost)
        for unit, new in points.items():
            old = self._touch.get(unit, new[:0])
            touch = self._touch[unit] = np.union1d(old, new)
            edges, slope = self._costs.pieces(unit, self._lower[unit], self._upper[unit], touch)
            pieces = np.full(len(slope), -1)
            if len(old):
                pieces[np.searchsorted(touch, old)] = self._pieces[unit]
            fresh = np.flatnonzero(pieces < 0)
            pieces[fresh], count = count + np.arange(len(fresh)), count + len(fresh)
            self._pieces[unit] = pieces
            start = clip(self._anchor[unit], edges[:-1], edges[1:])
            links.append(np.full(len(fresh), self._link[unit]))
            slopes.append(slope[fresh])
            lower.append(edges[:-1] - start)
            upper.append(edges[1:] - start)
        link, slope = np.concatenate(links), np.concatenate(slopes)
        rows = np.column_stack([link, np.full(len(link), self._sum)])
        self._lp.add_columns(
            len(link), 0.0, 0.0, entries=(rows, np.column_stack([-np.ones(len(link)), -slope]))
        )
        columns = np.concatenate([self._pieces[unit] for unit in points])
        self._lp.set_bounds(columns, np.concatenate(lower), np.concatenate(upper))

    def offered_prices(self, output: Floats) -> Floats:
        """For each unit, the price at which `output` would be its own choice, by all rows of the last solution."""
        lp, costs = self._lp, self._costs
        weight, bent = lp.duals[self._sum], self._link >= 0
        own = np.where(bent, -lp.duals[self._link], weight * costs.linear * ~costs.nonlinear)
        slope = np.where(output < self._upper, costs.slope(output), costs.slope(output, from_left=True))
        return own - lp.reduced_cost[self._output] + (1 - weight) * slope

    def refine(self, width: float) -> bool:
        """Add tangents where the last solution is over `width` MW from the true curve's. False if none."""
        units, lp = self._curved, self._lp
        weight = lp.duals[self._sum]
        # A cost that has no weight in the objective needs no precision.
        if not len(units) or weight < 1e-7:
            return False
        costs, lower, upper = self._costs.of_units(units), self._lower[units], self._upper[units]
        output = lp.x[self._output[units]]
        wanted = clip(costs.response(-lp.duals[self._link[units]] / weight), lower, upper)
        nearest = np.array([np.abs(self._touch[unit] - at).min() for unit, at in zip(units.tolist(), output)])
        # Slopes closer than this are one slope to the solver.
        finest = np.maximum(width, 2e-9 * (1 + np.abs(costs.slope(output))) / costs.quadratic)
        distance = np.maximum(nearest, np.abs(wanted - output))
        points = {}
        for at in np.flatnonzero(distance > finest):
            unit = int(units[at])
            new = np.append(
                wanted[at] + distance[at] * _AROUND, output[at] if nearest[at] > finest[at] else []
            )
            new = clip(new, lower[at], upper[at])
            new = new[np.abs(new[:, None] - self._touch[unit]).min(axis=1) > distance[at] / 50]
            if len(new):
                points[unit] = new
        self._add_pieces(points)
        return bool(points)
