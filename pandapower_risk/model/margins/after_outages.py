"""The margins after outages, each bounded from below by tails of the samples.

A margin is at least its limit's deviation at the mean error of any tail, which is linear in the shares.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, sum_by
from ...recourse.states import INTACT, ContingencyState, ContingencyStates, Trial
from ...wind.admission import Admission
from ...wind.duals import Duals
from ...wind.handover import Handovers
from ...wind.margin_sums import Deviation, Margin, deviation
from ...wind.policy_margins import PolicyMargins
from ...wind.problem import WindProblem
from .columns import MarginColumns
from .nominal import Margins


class OutageMargins(MarginColumns):
    """It joins the security part to the shares of the nominal margins."""

    def __init__(self, margins: Margins, states: ContingencyStates) -> None:
        super().__init__(margins.dispatch, margins.problem, states)
        self.margins, self._on = margins, margins.dispatch.switches.always_on
        self._deviations: dict[int, Deviation] = {}
        self._held: PolicyMargins | None = None
        self._held_count = self._seen_count = 0
        margins.on_admission = self._extend_rows

    def follow(self, wind: WindProblem, states: ContingencyStates, on: Bools) -> None:
        """From now on, margins are measured at this commitment."""
        self._handovers, self._states, self._on = Handovers(wind), states, on

    def at_solution(self) -> PolicyMargins:
        return self._held or self.of_policy(self.margins.policy().shares)

    def scope(self, state: ContingencyState) -> int:
        return INTACT if state.plain else state.position

    def holders(self, scope: int | None) -> Bools:
        """An outsider has no margin until an outage hands it a share."""
        able = self.margins.response[: self._count, 0] >= 0 if scope == INTACT else self.wind.responsive
        return able & (self.wind.levels[: self._count] > 0)

    def of_units(self, state: ContingencyState, trial: Trial) -> Floats:
        assert trial.margins is not None
        return trial.margins.after(state).of_units

    def forget(self, rows: Ints) -> None:
        super().forget(rows)
        for row in rows.tolist():
            self._deviations.pop(row, None)

    def _uses(self) -> tuple[Ints, Ints, Floats]:
        """The entries of margins in the rows of the last solve: row, column and slope."""
        solved = len(self.lp.duals)
        uses = [(np.full(len(part[0]), row), *part) for row, part in self.resting.items() if row < solved]
        rows, columns, slopes = map(np.concatenate, zip((NO_INTS, NO_INTS, NO_FLOATS), *uses))
        return rows, columns, slopes

    def cut_priced(self, policy: PolicyMargins) -> None:
        """Add a policy's tails for the margins that have a price in the last solution."""
        rows, columns, _ = self._uses()
        columns = np.unique(columns[self.lp.duals[rows] > 0])
        self.add_cuts(columns, self.measure(columns, policy)[1])

    @contextmanager
    def holding(self, policy: PolicyMargins) -> Iterator[None]:
        """Within this block each margin is at least what it is under this policy, and the LP's shares have no effect.

        Fixing their columns would leave many rows alike, on which the simplex method stalls.
        """
        lp, rows = self.lp, np.append(self.margins.cut_rows, self.share_rows)
        bounds = lp.row_lower[rows], lp.row_upper[rows]
        lp.set_row_bounds(rows, -np.inf, np.inf)
        self._held, self._held_count = policy, 0
        try:
            self.tighten()
            yield
        finally:
            self._held = None
            lp.set_bounds(np.array(list(self.margin_of), dtype=np.int64), 0.0, np.inf)
            lp.set_row_bounds(rows, *bounds)

    def tighten(self) -> bool:
        """While a policy is held, hold the margins that are new."""
        if self._held is None or self._held_count == len(self.margin_of):
            return False
        columns, self._held_count = np.array(list(self.margin_of)[self._held_count :]), len(self.margin_of)
        self.lp.set_bounds(columns, self.measure(columns, self._held)[0], np.inf)
        return True

    def separate(self, policy: PolicyMargins) -> int:
        """Cut under the margins of each row that the last solution would break if none were understated.

        A unit's margin gets its first tail in any case, which is a short row. Until then it would count as zero.
        """
        if not self.resting:
            return 0
        lp, (rows, columns, slopes) = self.lp, self._uses()
        (rows, owner), (columns, at) = (np.unique(part, return_inverse=True) for part in (rows, columns))
        values = self.measure(columns, policy)[0]
        short = np.maximum(values - lp.x[columns] - self.wind.tolerance_mw, 0.0)[at]
        broken = sum_by(owner, slopes * short, len(rows)) > lp.activity[rows] - lp.row_lower[rows]
        needed = columns[np.unique(at[broken[owner] & (short > 0)])]
        new, self._seen_count = list(self.margin_of.items())[self._seen_count :], len(self.margin_of)
        first = np.array([column for column, margin in new if margin.limits[0] < self._count], dtype=np.int64)
        columns = np.union1d(needed, first)
        self.add_cuts(columns, self.measure(columns, policy)[1])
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
            self._free_for_other_commitments(rows, columns, deviations)

    def _free_for_other_commitments(self, rows: Ints, columns: Ints, deviations: list[Deviation]) -> None:
        """Shares pass to the units that are on. So a tail after a handover holds for one commitment alone."""
        switches, wind = self.dispatch.switches, self.wind
        flips = np.where(self._on, -1.0, 1.0) * (wind.responsive & ~switches.always_on)
        if not flips.any():
            return
        outages = [self.margin_of[column].outage for column in columns.tolist()]
        if handed := [at for at, outage in enumerate(outages) if not self._states[outage].plain]:
            gain = Admission(wind).largest_gain
            most = [
                deviations[at].direct.sum() + gain(deviations[at].slopes @ wind.to_signal) @ wind.responsive
                for at in handed
            ]
            # This column counts the units that differ, and each of them frees the whole margin.
            differing = self.lp.add_columns(
                1, entries=(rows[None, handed], np.maximum([most], 0.0) / self.lp.unit)
            )
            on, _ = switches.sum_while_on(-flips * self.lp.unit)
            were_on = self.lp.unit * np.count_nonzero(flips < 0)
            self.lp.add_rows(1, [(differing, 1.0), on], were_on, were_on)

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
