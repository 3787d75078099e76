"""How far the pickup of a loss can change with the commitment.

The units that are on share a loss by their weights, so its effect on a flow is a ratio of two sums over them. That
is not convex. A cut takes the ratio at one commitment, and gives way by a bound for each unit that differs.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Bools, Floats, sum_by
from ...recourse.cuts import Multipliers
from ...recourse.states import ContingencyState, Start, Trial


def pickup_lift(state: ContingencyState, source: Multipliers, on: Bools, always_on: Bools) -> Floats:
    """For each unit, the most that its start or stop can take from a cut on flows before recourse."""
    count, first = len(on), len(source.branches) - source.drastic
    branches, weights = source.branches[first:], -source.weights[first:]
    start = state.start(Trial(np.zeros(count), state.grid.idle_flows, 0.0))
    pickup = _Pickup(state, start, on, always_on)
    effect = weights @ state.network.factors(branches, start.distribution)[:, :count] * state.alive
    constant = weights @ start.flows[branches] + pickup.means(effect) @ start.shortfall
    slope = effect - pickup.means(effect) @ state.balance()[:, :count] * state.alive
    return pickup.lift(effect) + pickup.lift_for_blackout(constant, slope)


class _Pickup:
    """After one outage, at the commitment `on`. `start` is the state with every output at zero."""

    def __init__(self, state: ContingencyState, start: Start, on: Bools, always_on: Bools) -> None:
        units, self.on, self._parts = state.grid.units, on, state.part_count
        self._weight, self._part = state.problem.pickup * state.alive, state.part[units.node]
        self._total = self._by_part(self._weight * on)
        self.held = self._total > 0
        """The parts that have a unit to make up a loss."""
        self._decided = (self._weight > 0) & ~always_on
        self._ends = np.array([units.lower, units.upper, np.where(always_on, units.lower, 0.0)])
        self._supply = state.balance()[:, : len(units)] * state.alive
        self._shortfall = self._shortfall_range(state, start)
        self._sure = self._by_part(self._weight * always_on)
        self._least = np.maximum(self._sure, self._weight_needed(start))

    def _by_part(self, values: Floats) -> Floats:
        return sum_by(self._part, values, self._parts)

    def _range(self, rows: Floats) -> Floats:
        """The least and the most that each row can make of the outputs."""
        ends = rows[:, None, :] * self._ends
        return np.array([ends.min(axis=1).sum(axis=1), ends.max(axis=1).sum(axis=1)])

    def _shortfall_range(self, state: ContingencyState, start: Start) -> Floats:
        """Each part's, measured from within it and, since its island was in balance, from without."""
        island = np.zeros(self._parts, dtype=np.int64)
        island[state.part] = state.grid.network.island
        supply, demand = state.grid.island_balance
        within = start.shortfall + self._range(-self._supply)
        without = (
            start.shortfall - demand[island] + self._range(supply[island, : len(self.on)] - self._supply)
        )
        return np.array([np.maximum(within[0], without[0]), np.minimum(within[1], without[1])])

    def _weight_needed(self, start: Start) -> Floats:
        """The weight that must be on for each part to have met its demand."""
        weighted, capacity = self._weight > 0, self._ends.max(axis=0)
        needed = start.shortfall - self._shortfall[1] - self._range(self._supply * ~weighted)[1]
        per_mw = (self._weight / np.maximum(capacity, 1e-300))[weighted & (capacity > 0)]
        return np.maximum(needed, 0.0) * (per_mw.min() if len(per_mw) else 0.0)

    def means(self, effect: Floats) -> Floats:
        """For each part, the effect of one MW that its units share."""
        return self._by_part(self._weight * self.on * effect) / np.where(self.held, self._total, 1.0)

    def lift(self, effect: Floats) -> Floats:
        """For each unit, the most that its start or stop can take from the effect of the whole shortfall."""
        part, weight = self._part, self._weight
        apart = (effect - self.means(effect)[part]) * (weight > 0)
        lightest = weight[weight > 0].min(initial=np.inf)
        least = np.maximum(self._least[part], np.where(self.on, lightest, self._sure[part] + weight))
        change = np.where(self.on, -apart, apart) * weight / np.maximum(least, 1e-300)
        # A mean lies among its members.
        change = np.clip(change, apart.min(), apart.max())
        return np.maximum((-change * self._shortfall[:, part]).max(axis=0), 0.0) * self._decided

    def lift_for_blackout(self, constant: float, slope: Floats) -> Floats:
        """A part whose every unit stops carries no flow, so their stops together must cancel the flows' sum."""
        stops = self._decided & self.on & (self._least[self._part] == 0)
        if not stops.any():
            return np.zeros(len(stops))
        most = max(constant + self._range(slope[None])[1, 0], 0.0)
        return stops * most / np.maximum(self._by_part(1.0 * stops)[self._part], 1.0)
