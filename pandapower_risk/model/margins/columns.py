"""A column for each margin after an outage that some cut rests on. Subclasses bound the columns from below."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict

import numpy as np

from ...arrays import NO_INTS, Bools, Floats, Ints
from ...recourse.cuts import Cut
from ...recourse.states import INTACT, ContingencyState, ContingencyStates, Trial
from ...wind.handover import Handovers
from ...wind.margin_sums import Margin, measure
from ...wind.policy_margins import PolicyMargins
from ...wind.problem import WindProblem
from ..dispatch import Dispatch
from ..parts import Part

_SIGNS = np.array([[1.0], [-1.0]])

Key = tuple[int, int, int]
"""A margin's outage, limit and side. Limits count the units and then the branches, and side 0 is upward."""


class MarginColumns(Part, ABC):
    MOST_COLUMNS = 4000
    """Every unit may be handed a share by an outage. Further margins of that kind share one column for their sum."""
    MOST_EXACT = 1600
    """So many may stand for the end of a unit's window. Each makes the interior-point estimate larger."""

    def __init__(self, dispatch: Dispatch, wind: WindProblem, states: ContingencyStates) -> None:
        super().__init__(dispatch.model)
        self.dispatch, self.wind, self._states = dispatch, wind, states
        self._handovers, self._count = Handovers(wind), len(dispatch.output)
        self.margin_of: dict[int, Margin] = {}
        self.resting: dict[int, tuple[Ints, Floats]] = {}
        """For each row that rests on margins, their columns and its slopes in them."""
        self.steepest: dict[int, float] = defaultdict(float)
        """For each margin, its largest slope in any cut, times the probability of the outage."""
        self.wanted_exact: set[int] = set()
        """The margins that no tangent can stand for."""
        self.covering: set[int] = set()
        """Those of the resting rows that are no cuts: they hold a column above one margin, and must stay."""
        self._single: dict[Key, int] = {}
        self._last: tuple[PolicyMargins | None, dict[int, tuple[float, Floats, Floats]]] = None, {}

    @abstractmethod
    def at_solution(self) -> PolicyMargins | None:
        """The margins at which to try the last solution."""

    @abstractmethod
    def scope(self, state: ContingencyState) -> int | None:
        """The outage whose columns hold the units' margins after this one. None if there are no such columns."""

    @abstractmethod
    def holders(self, scope: int | None) -> Bools:
        """The units that have a margin there."""

    @abstractmethod
    def of_units(self, state: ContingencyState, trial: Trial) -> Floats:
        """The upward and the downward margins with which a trial's recourse was solved."""

    def of_policy(self, shares: Floats) -> PolicyMargins:
        return PolicyMargins(self._handovers, shares)

    def column(self, outage: int, limit: int, side: int) -> int:
        scope = INTACT if limit < self._count and self._states[outage].plain else outage
        return int(self.columns([(scope, limit, side)])[0])

    def columns(self, keys: list[Key]) -> Ints:
        new = [key for key in dict.fromkeys(keys) if key not in self._single]
        margins = [Margin(outage, np.array([limit]), _SIGNS[side]) for outage, limit, side in new]
        self._single.update(zip(new, self._add(margins).tolist()))
        return np.array([self._single[key] for key in keys], dtype=np.int64)

    def _add(self, margins: list[Margin]) -> Ints:
        columns = self.lp.add_columns(len(margins)) if margins else NO_INTS
        self.margin_of.update(zip(columns.tolist(), margins))
        return columns

    def cover(self, columns: Ints, sides: Ints, units: Ints) -> None:
        """Hold some columns at or above these units' margins in the intact grid."""
        margins = self.unit_columns(INTACT, sides, units, np.ones(len(units), dtype=bool))
        rows = self.lp.add_rows(len(units), [(columns[:, None], 1.0), (margins[:, None], -1.0)], 0.0)
        self.watch(rows, margins, np.eye(len(units)), self.lp.cost[columns])
        self.covering.update(rows.tolist())

    def has_room(self) -> bool:
        return len(self.wanted_exact) < self.MOST_EXACT

    def unit_columns(self, scope: int, sides: Ints, units: Ints, exact: Bools) -> Ints:
        """-1 for those that are left to `summed_columns`."""
        keys = [(scope, unit, side) for unit, side in zip(units.tolist(), sides.tolist())]
        self.wanted_exact.update(self.columns([key for key, wanted in zip(keys, exact) if wanted]).tolist())
        if scope == INTACT or len(self.margin_of) + len(keys) <= self.MOST_COLUMNS:
            self.columns(keys)
        return np.array([self._single.get(key, -1) for key in keys], dtype=np.int64)

    def summed_columns(self, scope: int, sides: Ints, units: Ints, slopes: Floats) -> tuple[Ints, Floats]:
        """A column for each row of slopes, and each row's slope in them."""
        totals = slopes.sum(axis=1)
        used = np.flatnonzero(totals)
        sums = [Margin(scope, units, (1 - 2 * sides) * slopes[row] / totals[row]) for row in used]
        return self._add(sums), np.diag(totals)[:, used]

    def of_branches(self, cuts: list[Cut], trial: Trial) -> tuple[Ints, Floats, Floats, Floats]:
        """The columns, each cut's slopes in them, the margins at the trial, and the least that the LP can take."""
        assert isinstance(trial.margins, PolicyMargins)
        sources = [cut.multipliers for cut in cuts]
        owner = np.repeat(np.arange(len(cuts)), [len(source.branches) for source in sources])
        limits = self._count + np.concatenate([source.branches for source in sources])
        weights, risky = np.concatenate([source.weights for source in sources]), self.wind.levels[limits] > 0
        owner, limits, weights = owner[risky], limits[risky], weights[risky]
        keys = zip((sources[at].outage for at in owner), limits.tolist(), (weights > 0).astype(int).tolist())
        columns, at = np.unique(self.columns(list(keys)), return_inverse=True)
        slopes = np.zeros((len(cuts), len(columns)))
        np.add.at(slopes, (owner, at), np.abs(weights))
        seen = self.measure(columns, trial.margins)[0]
        return columns, slopes, seen, self._modelled(columns, trial.margins, seen)

    def _modelled(self, columns: Ints, policy: PolicyMargins, exact: Floats) -> Floats:
        return exact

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

    def watch(self, rows: Ints, columns: Ints, slopes: Floats, probability: Floats) -> None:
        """These rows have these slopes in some columns, margins among them."""
        ours = np.array([column in self.margin_of for column in columns.tolist()], dtype=bool)
        columns, slopes = columns[ours], slopes[:, ours]
        self.resting.update((row, (columns[on > 0], on[on > 0])) for row, on in zip(rows.tolist(), slopes))
        for column, slope in zip(columns.tolist(), (probability[:, None] * slopes).max(axis=0).tolist()):
            self.steepest[column] = max(self.steepest[column], slope)

    def forget(self, rows: Ints) -> None:
        for row in rows.tolist():
            self.resting.pop(row, None)
