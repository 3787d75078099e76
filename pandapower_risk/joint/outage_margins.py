"""The part that joins the other two: a column for each margin after an outage that some row rests on.

A margin is at least its limit's deviation at the mean error of any tail, which is linear in the shares.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints, sum_by
from ..loop.model import Part
from ..rsced.recourse.cuts import Multipliers
from ..rsced.recourse.states import ContingencyStates, Trial
from ..wind.duals import Duals
from ..wind.margins import Margins
from .handover import Handovers
from .margin_sums import INTACT, Deviation, Margin, deviation, measure
from .policy_margins import PolicyMargins

# A smaller price on a unit's range is rounding.
_LEAST_PRICE = 1e-9


class OutageMargins(Part):
    """See `MarginColumns`."""

    def __init__(self, margins: Margins, states: ContingencyStates) -> None:
        super().__init__(margins.model)
        self.margins, self.wind, self._states = margins, margins.problem, states
        self._handovers, self._count = Handovers(self.wind), margins.units
        self.margin_of: dict[int, Margin] = {}
        self.steepest: dict[int, float] = defaultdict(float)
        """For each margin, its largest slope in any cut, times the probability of the outage."""
        self._single: dict[tuple[int, int, int], int] = {}
        self._deviations: dict[int, Deviation] = {}
        self._resting: dict[int, tuple[Ints, Floats]] = {}
        self._held: PolicyMargins | None = None
        self._held_count = 0
        margins.on_admission = self._extend_rows

    def of_policy(self, shares: Floats) -> PolicyMargins:
        return PolicyMargins(self._handovers, shares)

    def at_solution(self) -> PolicyMargins:
        return self._held or self.of_policy(self.margins.policy().shares)

    def column(self, outage: int, limit: int, side: int) -> int:
        key = INTACT if limit < self._count and self._states[outage].plain else outage, limit, side
        if key not in self._single:
            self._single[key] = self._add(Margin(key[0], np.array([limit]), np.array([1.0 - 2 * side])))
        return self._single[key]

    def of_unit(self, unit: int, side: int) -> int:
        """The column of a unit's nominal margin, or -1 if it has none."""
        return self._single.get((INTACT, unit, side), -1)

    def _add(self, margin: Margin) -> int:
        column = int(self.lp.add_columns(1)[0])
        self.margin_of[column] = margin
        return column

    def of_cuts(
        self, groups: list[list[tuple[float, Multipliers]]], trial: Trial
    ) -> tuple[Ints, Floats, Floats]:
        assert isinstance(trial.margins, PolicyMargins)
        rows, probability = [defaultdict[int, float](float) for _ in groups], self._states.problem.probability
        for row, group in zip(rows, groups):
            for weight, source in group:
                for column, slope in self._slopes(source):
                    row[column] += weight * slope
                    self.steepest[column] = max(self.steepest[column], probability[source.outage] * slope)
        columns = np.array(sorted({column for row in rows for column in row}), dtype=np.int64)
        slopes = np.zeros((len(rows), len(columns)))
        for at, row in enumerate(rows):
            slopes[at, np.searchsorted(columns, list(row))] = list(row.values())
        return columns, slopes, self._values(columns, trial.margins)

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
        sides, units = np.nonzero(source.ranges * (counts & (levels[: self._count] > 0)) > _LEAST_PRICE)
        prices = source.ranges[sides, units]
        if plain:
            columns = [self.column(outage, unit, side) for unit, side in zip(units.tolist(), sides.tolist())]
            found += zip(columns, prices)
        elif len(units):
            # Every unit may be handed a share, which is too many for a column each.
            summed = Margin(outage, units, (1 - 2 * sides) * prices / prices.sum())
            found.append((self._add(summed), prices.sum()))
        return found

    def measure(self, columns: Ints, policy: PolicyMargins) -> tuple[Floats, list[Floats]]:
        return measure([self.margin_of[column] for column in columns.tolist()], policy, self._states)

    def _values(self, columns: Ints, policy: PolicyMargins) -> Floats:
        """As the recourse has seen them."""
        seen = [
            policy.narrows_units or self.margin_of[column].outage != INTACT for column in columns.tolist()
        ]
        return self.measure(columns, policy)[0] * seen

    def watch(self, rows: Ints, columns: Ints, slopes: Floats) -> None:
        self._resting.update((row, (columns[on > 0], on[on > 0])) for row, on in zip(rows.tolist(), slopes))

    def forget(self, rows: Ints) -> None:
        for row in rows.tolist():
            self._resting.pop(row, None)
            self._deviations.pop(row, None)

    def _uses(self) -> tuple[Ints, Ints, Floats]:
        """The entries of margins in the rows of the last solve: row, column and slope."""
        solved = len(self.lp.duals)
        uses = [(np.full(len(part[0]), row), *part) for row, part in self._resting.items() if row < solved]
        rows, columns, slopes = map(np.concatenate, zip((NO_INTS, NO_INTS, NO_FLOATS), *uses))
        return rows, columns, slopes

    def prices(self) -> tuple[Ints, Floats]:
        """The margins that some row rests on, and what one MW of each costs in the last solution."""
        rows, columns, slopes = self._uses()
        columns, at = np.unique(columns, return_inverse=True)
        return columns, sum_by(at, slopes * self.lp.duals[rows], len(columns))

    @contextmanager
    def holding(self, policy: PolicyMargins, but: Ints = NO_INTS) -> Iterator[None]:
        """Within this block, each margin is at least what it is under this policy."""
        self._held, self._held_count = policy, 0
        self.tighten()
        self.lp.set_bounds(but, 0.0, np.inf)
        yield
        self._held = None
        self.lp.set_bounds(np.array(list(self.margin_of), dtype=np.int64), 0.0, np.inf)

    def tighten(self) -> bool:
        """While a policy is held, hold the margins that are new."""
        if self._held is None or self._held_count == len(self.margin_of):
            return False
        columns, self._held_count = np.array(list(self.margin_of)[self._held_count :]), len(self.margin_of)
        self.lp.set_bounds(columns, self._values(columns, self._held), np.inf)
        return True

    def separate(self, policy: PolicyMargins) -> int:
        """Cut under the margins of each row that the last solution would break if they were true."""
        lp, (rows, columns, slopes) = self.lp, self._uses()
        (rows, owner), (columns, at) = (np.unique(part, return_inverse=True) for part in (rows, columns))
        values, means = self.measure(columns, policy)
        short = (values - lp.x[columns] - self.wind.tolerance_mw)[at]
        broken = sum_by(owner, slopes * short, len(rows)) > lp.activity[rows] - lp.row_lower[rows]
        needed = np.unique(at[broken[owner] & (short > 0)])
        self.add_cuts(columns[needed], [means[at] for at in needed])
        return len(needed)

    def add_cuts(self, columns: Ints, means: list[Floats]) -> None:
        self.bound_by(columns, self.deviations(columns, means), exactly=False)

    def drop_cuts(self) -> None:
        rows = self.share_rows
        self.lp.drop_rows(rows)
        self.forget(rows)

    def deviations(self, columns: Ints, means: list[Floats]) -> list[Deviation]:
        return [self.deviation(self.margin_of[column], mean) for column, mean in zip(columns.tolist(), means)]

    def deviation(self, margin: Margin, means: Floats) -> Deviation:
        return deviation(margin, means, self._handovers, self._states)

    def bound_by(self, columns: Ints, deviations: list[Deviation], *, exactly: bool) -> None:
        if len(columns):
            working, least = self.margins.working, np.array([part.direct.sum() for part in deviations])
            responses = self.margins.response[working].ravel(), -self.response_slopes(deviations, working)
            most = least if exactly else np.inf
            rows = self.lp.add_rows(
                len(columns), [(columns[:, None], 1.0), responses], least, most, droppable=not exactly
            )
            self._deviations.update(zip(rows.tolist(), deviations))

    def response_slopes(self, deviations: list[Deviation], units: Ints) -> Floats:
        """A row for each deviation, with its slope in each response of these units."""
        slopes = np.reshape([part.slopes[units] for part in deviations], (-1, len(self.wind.sources)))
        return (slopes @ self.wind.to_signal).reshape(len(deviations), len(units) * len(self.wind.signal_mw))

    @property
    def share_rows(self) -> Ints:
        return np.array(list(self._deviations), dtype=np.int64)

    def _extend_rows(self, units: Ints) -> tuple[Ints, Floats]:
        return self.share_rows, -self.response_slopes(list(self._deviations.values()), units).T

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
