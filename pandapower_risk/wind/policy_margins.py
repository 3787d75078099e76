"""The margins that one policy calls for, in the intact grid and after each outage."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..recourse.states import ContingencyState, Trial
from .handover import Handovers
from .problem import Policy, WindProblem


class PolicyMargins:
    """See `TrialMargins`."""

    def __init__(self, handovers: Handovers, shares: Floats) -> None:
        wind = self.wind = handovers.wind
        self.handovers, self.shares, self.count = handovers, shares, len(shares)
        self.reach, self.known = wind.reach[self.count :], np.full((2, len(wind.grid.branches)), np.nan)
        """The branches' margins in the intact grid, as far as they have been asked for."""

    @cached_property
    def sensitivity(self) -> Floats:
        return self.wind.sensitivity(self.shares)

    @property
    def _by_branch(self) -> Floats:
        return self.sensitivity[self.count :]

    @cached_property
    def on_flows(self) -> Floats:
        return np.ascontiguousarray(self._by_branch.T)

    @cached_property
    def spread(self) -> Floats:
        return self.wind.spread(self._by_branch)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker makes its own handovers.
        return _rebuilt, (self.wind, self.shares)

    @cached_property
    def of_units(self) -> Floats:
        return self.wind.margins(self.sensitivity, np.arange(self.count))

    def after(self, state: ContingencyState) -> MarginsAfter:
        return MarginsAfter(self, state)

    def of_pairs(
        self, flows: Floats, branches: Ints, lost: Ints, factors: Floats, limit: Floats
    ) -> tuple[Floats, Bools]:
        """A margin is sublinear, so it is at most the intact grid's plus that of what the lost branch adds."""
        room = limit - np.array([flows, -flows])
        margins = self.of_branches(branches) + np.abs(factors) * self.spread[lost] * self.reach[branches]
        sides, pairs = np.nonzero(margins > room)
        directions = self._by_branch[branches[pairs]] + factors[pairs, None] * self._by_branch[lost[pairs]]
        directions[sides == 1] *= -1
        found = self.wind.spread(directions) * self.reach[branches[pairs]]
        close, exact = found > room[sides, pairs], np.zeros(margins.shape, dtype=bool)
        means = self.wind.tail_means(directions[close], self.wind.levels[self.count + branches[pairs[close]]])
        found[close] = (directions[close] * means).sum(axis=1)
        margins[sides, pairs], exact[sides, pairs] = found, close
        return margins, exact

    def of_branches(self, branches: Ints) -> Floats:
        if len(new := branches[np.isnan(self.known[0, branches])]):
            new = np.unique(new)
            self.known[:, new] = self.wind.margins(self.sensitivity, self.count + new)
        return self.known[:, branches]


def margins_of(trial: Trial) -> PolicyMargins:
    assert isinstance(trial.margins, PolicyMargins)
    return trial.margins


def policy_of(trial: Trial) -> Policy:
    return Policy(trial.output, margins_of(trial).shares)


def _rebuilt(wind: WindProblem, shares: Floats) -> PolicyMargins:
    return PolicyMargins(Handovers(wind), shares)


class MarginsAfter:
    """See `StateMargins`."""

    def __init__(self, intact: PolicyMargins, state: ContingencyState) -> None:
        self._intact, self._state, self._wind = intact, state, intact.wind
        self._shares, self._before = intact.shares, intact.on_flows
        if not state.plain:
            handover, grid = intact.handovers.of(state), state.grid
            shares = handover.of(intact.shares)
            if not (handover.live.all() and np.array_equal(shares, intact.shares)):
                direct = self._wind.direct[intact.count :] * handover.live
                self._shares, self._before = (
                    shares,
                    (direct - grid.network.flows(grid.unit_injection @ shares)).T,
                )
        self._known: dict[int, Floats] = {}

    @cached_property
    def _on_flows(self) -> Floats:
        network = self._state.network
        return network.flows(self._before, network.distribution())

    def sensitivity(self, limits: Ints) -> Floats:
        """How some limits change with each error. They count the units and then the branches."""
        count, found = self._intact.count, np.empty((len(limits), self._shares.shape[1]))
        is_unit = limits < count
        found[is_unit] = -self._shares[limits[is_unit]]
        if not is_unit.all():
            found[~is_unit] = self._on_flows[:, limits[~is_unit] - count].T
        return found

    @cached_property
    def of_units(self) -> Floats:
        if self._shares is self._intact.shares:
            return self._intact.of_units
        return self._wind.margins_along(-self._shares, np.arange(len(self._shares)))

    @cached_property
    def widest(self) -> Floats:
        intact, network = self._intact, self._state.network
        if self._before is not intact.on_flows:
            return self._wind.spread(self._on_flows.T) * intact.reach
        # As in `of_pairs`. Branches that are near their limits mostly have their intact margins known.
        widest = np.fmin(intact.spread * intact.reach, np.maximum(intact.known.max(axis=0), 0.0))
        widest += intact.spread[network.cancelled].dot(np.abs(network.distribution())) * intact.reach
        widest[network.lost] *= network.remaining
        return widest

    def of_branches(self, branches: Ints) -> Floats:
        new = np.array([branch for branch in branches.tolist() if branch not in self._known], dtype=np.int64)
        if len(new):
            self._intact.of_branches(new)  # which narrows `widest` after other outages
            margins = self._wind.margins_along(self._on_flows[:, new].T, self._intact.count + new)
            self._known.update(zip(new.tolist(), margins.T))
        return np.array([self._known[branch] for branch in branches.tolist()]).reshape(-1, 2).T
