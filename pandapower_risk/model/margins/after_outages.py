"""The part that joins the other two: a column for each margin after an outage that some row rests on.

A margin is at least its limit's deviation at the mean error of any tail, which is linear in the shares.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS, Floats, Ints, sum_by
from ...recourse.cuts import Multipliers
from ...recourse.states import INTACT, ContingencyStates, Trial
from ...wind.duals import Duals
from ...wind.handover import Handovers
from ...wind.margin_sums import Deviation, Margin, deviation, measure
from ...wind.policy_margins import PolicyMargins
from ..parts import Part
from .nominal import Margins

# A smaller price on a unit's range is rounding.
LEAST_PRICE = 1e-9
_SIGNS, _SUMMED = np.array([[1.0], [-1.0]]), -1

Key = tuple[int, int, int]
"""A margin's outage, limit and side. One that is summed over units has a serial number for its side."""


class OutageMargins(Part):
    """See `MarginColumns`."""

    def __init__(self, margins: Margins, states: ContingencyStates) -> None:
        super().__init__(margins.model)
        self.margins, self.wind, self._states = margins, margins.problem, states
        self._handovers, self._count = Handovers(self.wind), margins.units
        self.margin_of: dict[int, Margin] = {}
        self.steepest: dict[int, float] = defaultdict(float)
        """For each margin, its largest slope in any cut, times the probability of the outage."""
        self.wanted_exact: set[int] = set()
        """The margins that no tangent can stand for."""
        self._single: dict[Key, int] = {}
        self._deviations: dict[int, Deviation] = {}
        self.resting: dict[int, tuple[Ints, Floats]] = {}
        """For each row that rests on margins, their columns and its slopes in them."""
        self._held: PolicyMargins | None = None
        self._held_count = 0
        self._last: tuple[PolicyMargins | None, dict[int, tuple[float, Floats, Floats]]] = None, {}
        margins.on_admission = self._extend_rows

    def of_policy(self, shares: Floats) -> PolicyMargins:
        return PolicyMargins(self._handovers, shares)

    def at_solution(self) -> PolicyMargins:
        return self._held or self.of_policy(self.margins.policy().shares)

    def column(self, outage: int, limit: int, side: int) -> int:
        return int(
            self.columns(
                [(INTACT if limit < self._count and self._states[outage].plain else outage, limit, side)]
            )[0]
        )

    def columns(self, keys: list[Key]) -> Ints:
        new = [key for key in dict.fromkeys(keys) if key not in self._single]
        margins = [Margin(outage, np.array([limit]), _SIGNS[side]) for outage, limit, side in new]
        self._single.update(zip(new, self._add(margins).tolist()))
        return np.array([self._single[key] for key in keys], dtype=np.int64)

    def _add(self, margins: list[Margin]) -> Ints:
        columns = self.lp.add_columns(len(margins)) if margins else NO_INTS
        self.margin_of.update(zip(columns.tolist(), margins))
        return columns

    def of_cuts(
        self, groups: list[list[tuple[float, Multipliers]]], trial: Trial
    ) -> tuple[Ints, Floats, Floats]:
        assert isinstance(trial.margins, PolicyMargins)
        members = [(row, *member) for row, group in enumerate(groups) for member in group]
        rows, weights, sources = zip(*members)
        keys, slopes = zip(*map(self._slopes, sources))
        owner, on = np.repeat(np.arange(len(keys)), list(map(len, keys))), np.concatenate(slopes)
        each = self.columns([key for own in keys for key in own])
        probability = self._states.problem.probability[[source.outage for source in sources]]
        for column, slope in zip(each.tolist(), (probability[owner] * on).tolist()):
            self.steepest[column] = max(self.steepest[column], slope)
        columns, at = np.unique(each, return_inverse=True)
        summed = np.zeros((len(groups), len(columns)))
        np.add.at(summed, (np.array(rows)[owner], at), np.array(weights)[owner] * on)
        return columns, summed, self.measure(columns, trial.margins)[0]

    def _slopes(self, source: Multipliers) -> tuple[list[Key], Floats]:
        """A cut's slope in each margin. Those of outsiders are zero at the trial, so leaving them out is safe."""
        outage, levels = source.outage, self.wind.levels
        risky = levels[self._count + source.branches] > 0
        limits, weights = self._count + source.branches[risky], source.weights[risky]
        keys = [(outage, limit, int(weight > 0)) for limit, weight in zip(limits.tolist(), weights.tolist())]
        if source.ranges is None:
            return keys, np.abs(weights)
        plain = self._states[outage].plain
        counts = self.margins.response[: self._count, 0] >= 0 if plain else self.wind.responsive
        sides, units = np.nonzero(source.ranges * (counts & (levels[: self._count] > 0)) > LEAST_PRICE)
        prices = source.ranges[sides, units]
        if plain:
            of_units = [(INTACT, unit, side) for unit, side in zip(units.tolist(), sides.tolist())]
        else:
            of_units, prices = self._of_units(outage, sides, units, prices)
        return keys + of_units, np.append(np.abs(weights), prices)

    def _of_units(self, outage: int, sides: Ints, units: Ints, prices: Floats) -> tuple[list[Key], Floats]:
        """Every unit may be handed a share, so one column stands for the sum of their margins."""
        if not len(units):
            return [], NO_FLOATS
        key = outage, _SUMMED, len(self.margin_of)
        self._single[key] = int(
            self._add([Margin(outage, units, (1 - 2 * sides) * prices / prices.sum())])[0]
        )
        return [key], prices.sum(keepdims=True)

    def measure(self, columns: Ints, policy: PolicyMargins) -> tuple[Floats, list[Floats]]:
        """The margins' values, and for each the mean errors of its limits' tails."""
        found = self._measured(columns, policy)
        return np.array([value for value, _, _ in found]), [tails for _, tails, _ in found]

    def directions(self, columns: Ints, policy: PolicyMargins) -> list[Floats]:
        """For each margin, how its limits move with each error."""
        return [directions for _, _, directions in self._measured(columns, policy)]

    def _measured(self, columns: Ints, policy: PolicyMargins) -> list[tuple[float, Floats, Floats]]:
        """One policy is asked about several times in a row."""
        if self._last[0] is not policy:
            self._last = policy, {}
        known = self._last[1]
        new = [column for column in columns.tolist() if column not in known]
        known.update(
            zip(new, zip(*measure([self.margin_of[column] for column in new], policy, self._states)))
        )
        return [known[column] for column in columns.tolist()]

    def watch(self, rows: Ints, columns: Ints, slopes: Floats) -> None:
        self.resting.update((row, (columns[on > 0], on[on > 0])) for row, on in zip(rows.tolist(), slopes))

    def forget(self, rows: Ints) -> None:
        for row in rows.tolist():
            self.resting.pop(row, None)
            self._deviations.pop(row, None)

    def _uses(self) -> tuple[Ints, Ints, Floats]:
        """The entries of margins in the rows of the last solve: row, column and slope."""
        solved = len(self.lp.duals)
        uses = [(np.full(len(part[0]), row), *part) for row, part in self.resting.items() if row < solved]
        rows, columns, slopes = map(np.concatenate, zip((NO_INTS, NO_INTS, NO_FLOATS), *uses))
        return rows, columns, slopes

    def prices(self) -> tuple[Ints, Floats]:
        """The margins that some row rests on, and what one MW of each costs in the last solution."""
        rows, columns, slopes = self._uses()
        columns, at = np.unique(columns, return_inverse=True)
        return columns, sum_by(at, slopes * self.lp.duals[rows], len(columns))

    @contextmanager
    def holding(self, policy: PolicyMargins) -> Iterator[None]:
        """Within this block, each margin is at least what it is under this policy."""
        self._held, self._held_count = policy, 0
        try:
            self.tighten()
            yield
        finally:
            self._held = None
            self.lp.set_bounds(np.array(list(self.margin_of), dtype=np.int64), 0.0, np.inf)

    def tighten(self) -> bool:
        """While a policy is held, hold the margins that are new."""
        if self._held is None or self._held_count == len(self.margin_of):
            return False
        columns, self._held_count = np.array(list(self.margin_of)[self._held_count :]), len(self.margin_of)
        self.lp.set_bounds(columns, self.measure(columns, self._held)[0], np.inf)
        return True

    def separate(self, policy: PolicyMargins) -> int:
        """Cut under the margins of each row that the last solution would break if none were understated."""
        lp, (rows, columns, slopes) = self.lp, self._uses()
        (rows, owner), (columns, at) = (np.unique(part, return_inverse=True) for part in (rows, columns))
        values, means = self.measure(columns, policy)
        short = np.maximum(values - lp.x[columns] - self.wind.tolerance_mw, 0.0)[at]
        broken = sum_by(owner, slopes * short, len(rows)) > lp.activity[rows] - lp.row_lower[rows]
        needed = np.unique(at[broken[owner] & (short > 0)])
        self.add_cuts(columns[needed], [means[at] for at in needed])
        return len(needed)

    def add_cuts(self, columns: Ints, means: list[Floats]) -> None:
        self.bound_by(columns, self.deviations(columns, means), exactly=False)

    def deviations(self, columns: Ints, means: list[Floats]) -> list[Deviation]:
        return [self.deviation(self.margin_of[column], mean) for column, mean in zip(columns.tolist(), means)]

    def deviation(self, margin: Margin, means: Floats) -> Deviation:
        return deviation([(1.0, margin, means)], self._handovers, self._states)

    def summed(self, terms: Iterable[tuple[float, int, Floats]]) -> Deviation:
        """Each term is a weight, a margin's column, and its tails."""
        margins = ((weight, self.margin_of[column], means) for weight, column, means in terms)
        return deviation(margins, self._handovers, self._states)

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
        duals, nominal = self.lp.duals, self.margins.duals()
        priced = [
            (duals[row], part) for row, part in self._deviations.items() if row < len(duals) and duals[row]
        ]
        return self.with_outages(nominal, Deviation.total(priced, nominal.exposure.shape))

    @staticmethod
    def with_outages(nominal: Duals, priced: Deviation) -> Duals:
        """Add what the outages add to the worth of each share. `priced` sums their margins at their prices."""
        return replace(
            nominal,
            exposure=nominal.exposure + priced.own,
            through_outages=priced.own - priced.slopes,
            direct_outages=priced.direct,
        )
