"""The part that joins the other two: a column for each margin after an outage that some row rests on.

A margin is at least its limit's deviation at the mean error of any tail, which is linear in the shares.
Those tail cuts are cheap, so they are refined many times for each round of recourse.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints, sum_by
from ..loop.model import Part
from ..rsced.recourse.cuts import Multipliers
from ..rsced.recourse.states import ContingencyStates, Trial
from ..wind.duals import Duals
from ..wind.margins import Margins
from .handover import Handovers
from .policy_margins import PolicyMargins

# Stands for any outage that leaves the shares, and so the units' margins, as they are.
_INTACT = -1


@dataclass(frozen=True)
class Margin:
    """A weighted sum of margins after one outage: of one branch, or of units. A negative weight is downward."""

    outage: int
    limits: Ints
    weights: Floats


@dataclass(frozen=True)
class Deviation:
    """A margin's limits at some errors: the sum of `direct`, plus the sum of `slopes` times the shares."""

    direct: Floats
    slopes: Floats
    own: Floats | float
    """The part of `slopes` by which a share narrows its own unit's range."""


class OutageMargins(Part):
    """See `MarginColumns`."""

    def __init__(self, margins: Margins, states: ContingencyStates) -> None:
        super().__init__(margins.model)
        self.margins, self.wind, self._states = margins, margins.problem, states
        self._handovers, self._count = Handovers(self.wind), margins.units
        self._margin_of: dict[int, Margin] = {}
        self._single: dict[tuple[int, int, int], int] = {}
        self._deviations: dict[int, Deviation] = {}
        self._resting: dict[int, tuple[Ints, Floats]] = {}
        margins.on_admission = self._extend_rows

    def of_policy(self, shares: Floats) -> PolicyMargins:
        return PolicyMargins(self._handovers, shares)

    def at_solution(self) -> PolicyMargins:
        return self.of_policy(self.margins.policy().shares)

    def column(self, outage: int, limit: int, side: int) -> int:
        key = _INTACT if limit < self._count and self._states[outage].plain else outage, limit, side
        if key not in self._single:
            self._single[key] = self._add(Margin(key[0], np.array([limit]), np.array([1.0 - 2 * side])))
        return self._single[key]

    def _add(self, margin: Margin) -> int:
        column = int(self.lp.add_columns(1)[0])
        self._margin_of[column] = margin
        return column

    def of_cuts(
        self, groups: list[list[tuple[float, Multipliers]]], trial: Trial
    ) -> tuple[Ints, Floats, Floats]:
        assert isinstance(trial.margins, PolicyMargins)
        known, rows = len(self.lp.cost), [defaultdict[int, float](float) for _ in groups]
        for row, group in zip(rows, groups):
            for weight, source in group:
                for column, slope in self._slopes(source):
                    row[column] += weight * slope
        columns = np.array(sorted({column for row in rows for column in row}), dtype=np.int64)
        slopes = np.zeros((len(rows), len(columns)))
        for at, row in enumerate(rows):
            slopes[at, np.searchsorted(columns, list(row))] = list(row.values())
        values, means = self._measure(columns, trial.margins)
        new = np.flatnonzero(columns >= known)
        self._add_cuts(columns[new], [means[at] for at in new])
        return columns, slopes, values

    def _slopes(self, source: Multipliers) -> list[tuple[int, float]]:
        """A cut's slope in each margin. Those of outsiders are zero at the trial, so leaving them out is safe."""
        outage, levels = source.outage, self.wind.levels
        found = [
            (self.column(outage, limit, int(weight > 0)), abs(weight))
            for limit, weight in zip((self._count + source.branches).tolist(), source.weights.tolist())
            if levels[limit] > 0
        ]
        if source.ranges is None:
            return found
        plain = self._states[outage].plain
        counts = self.margins.response[: self._count, 0] >= 0 if plain else self.wind.responsive
        sides, units = np.nonzero(source.ranges * (counts & (levels[: self._count] > 0)) > 1e-9)
        prices = source.ranges[sides, units]
        if plain:
            return found + [
                (self.column(outage, unit, side), price)
                for unit, side, price in zip(units.tolist(), sides.tolist(), prices)
            ]
        if len(units):
            # Every unit may be handed a share, which is too many for a column each.
            found.append(
                (self._add(Margin(outage, units, (1 - 2 * sides) * prices / prices.sum())), prices.sum())
            )
        return found

    def watch(self, rows: Ints, columns: Ints, slopes: Floats) -> None:
        self._resting.update((row, (columns[on > 0], on[on > 0])) for row, on in zip(rows.tolist(), slopes))

    def forget(self, rows: Ints) -> None:
        for row in rows.tolist():
            self._resting.pop(row, None)
            self._deviations.pop(row, None)

    def _measure(self, columns: Ints, policy: PolicyMargins) -> tuple[Floats, list[Floats]]:
        """The true value of some margins, and for each the mean errors of its limits' tails."""
        if not len(columns):
            return NO_FLOATS, []
        margins = [self._margin_of[column] for column in columns.tolist()]
        sizes = [len(margin.limits) for margin in margins]
        limits = np.concatenate([margin.limits for margin in margins])
        weights = np.concatenate([margin.weights for margin in margins])
        outages, directions = (
            np.repeat([margin.outage for margin in margins], sizes),
            policy.sensitivity[limits],
        )
        for outage in np.unique(outages[outages != _INTACT]).tolist():
            here = np.flatnonzero(outages == outage)
            directions[here] = policy.after(self._states[outage]).sensitivity(limits[here])
        directions *= weights[:, None]
        means = self.wind.tail_means(directions, self.wind.levels[limits])
        values = sum_by(np.repeat(np.arange(len(sizes)), sizes), (directions * means).sum(axis=1), len(sizes))
        return values, np.split(means, np.cumsum(sizes)[:-1])

    def separate(self, policy: PolicyMargins) -> int:
        """Cut under the margins of each row that the last solution would break if they were true."""
        lp, tolerance = self.lp, self.wind.tolerance_mw
        rows = np.array([row for row in self._resting if row < len(lp.activity)], dtype=np.int64)
        rested_on = [self._resting[row] for row in rows.tolist()]
        owner = np.repeat(np.arange(len(rows)), [len(columns) for columns, _ in rested_on])
        columns, at = np.unique(
            np.concatenate([NO_INTS, *(part[0] for part in rested_on)]), return_inverse=True
        )
        slopes = np.concatenate([NO_FLOATS, *(part[1] for part in rested_on)])
        values, means = self._measure(columns, policy)
        short = values - lp.x[columns]
        broken = (
            sum_by(owner, slopes * (short[at] - tolerance), len(rows))
            > lp.activity[rows] - lp.row_lower[rows]
        )
        needed = np.unique(at[broken[owner] & (short[at] > tolerance)])
        self._add_cuts(columns[needed], [means[at] for at in needed])
        return len(needed)

    def _add_cuts(self, columns: Ints, means: list[Floats]) -> None:
        deviations = [
            self.deviation(self._margin_of[column], mean) for column, mean in zip(columns.tolist(), means)
        ]
        self.bound_by(columns, deviations, exactly=False)

    def deviation(self, margin: Margin, means: Floats) -> Deviation:
        """`means` has the errors for each of the margin's limits."""
        wind, pulls = self.wind, margin.weights[:, None] * means
        state = None if margin.outage == _INTACT else self._states[margin.outage]
        slopes, direct = np.zeros((self._count, means.shape[1])), np.zeros(means.shape[1])
        of_units = margin.limits[0] < self._count
        if of_units:
            np.subtract.at(slopes, margin.limits, pulls)
        else:
            assert state is not None
            branches, weights = state.network.intact_weights(margin.limits - self._count, np.ones(1))
            slopes -= np.outer(weights @ wind.grid.unit_factors(branches), pulls[0])
            direct = weights @ wind.direct[self._count + branches] * pulls[0]
        if state is None or state.plain:
            return Deviation(direct, slopes, slopes if of_units else 0.0)
        handover = self._handovers.of(state)
        return Deviation(
            direct * handover.live, handover.slopes(slopes), handover.own(slopes) if of_units else 0.0
        )

    def bound_by(self, columns: Ints, deviations: list[Deviation], *, exactly: bool) -> None:
        if len(columns):
            working, least = self.margins.working, np.array([part.direct.sum() for part in deviations])
            terms = [
                (columns[:, None], 1.0),
                (self.margins.response[working].ravel(), self._entries(deviations, working)),
            ]
            rows = self.lp.add_rows(
                len(columns), terms, least, least if exactly else np.inf, droppable=not exactly
            )
            self._deviations.update(zip(rows.tolist(), deviations))

    def _entries(self, deviations: list[Deviation], units: Ints) -> Floats:
        slopes = np.array([part.slopes[units] for part in deviations]).reshape(-1, len(self.wind.sources))
        return -(slopes @ self.wind.to_signal).reshape(len(deviations), -1)

    def _extend_rows(self, units: Ints) -> tuple[Ints, Floats]:
        """The rows of this part, and the entries in them of these units' responses."""
        if not self._deviations:
            return NO_INTS, np.zeros((len(units) * len(self.wind.signal_mw), 0))
        return np.array(list(self._deviations)), self._entries(list(self._deviations.values()), units).T

    def duals(self) -> Duals:
        """Those of the nominal margins, with what the outages add to the worth of each share."""
        duals, nominal = self.lp.duals, self.margins.duals()
        direct, slopes, own = np.zeros(len(self.wind.sources)), *np.zeros((2, *nominal.exposure.shape))
        for row, part in self._deviations.items():
            if row < len(duals) and duals[row]:
                direct += duals[row] * part.direct
                slopes += duals[row] * part.slopes
                own += duals[row] * part.own
        return replace(
            nominal, exposure=nominal.exposure + own, through_outages=own - slopes, direct_outages=direct
        )
