"""How the estimate sees the margins that cuts rest on: the dearest as exact CVaRs, and the others as tangents."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import count

import numpy as np

from ..arrays import Floats, Ints, largest
from ..model.margins.after_outages import OutageMargins
from ..wind.margin_sums import Deviation
from ..wind.policy_margins import PolicyMargins
from ..wind.shares import shares_by_range


@dataclass
class TangentCut:
    """A row of the LP, with a tail for each margin that it rests on. One row may have several."""

    row: int
    tails: list[Floats]
    linear: Deviation | None = None
    idle: int = 0


class Tangents:
    FIRST_EXACT, MORE_EXACT, MOST_EXACT = 50, 150, 1000
    """So many margins are exact from the start, and at most so many more in each round and in all."""
    KEPT_SHARE = 0.05
    """A tangent that fell short by this share of the accuracy stays beside its successor, which could else undo it."""
    PATIENCE = 2
    """A cut that has no price in this many estimates in a row is dropped."""

    def __init__(self, part: OutageMargins) -> None:
        self.part, self._promoted, self._names = part, 0, count()
        self.exact: dict[int, Deviation] = {}
        """For each exact margin's column, its limit's deviation for one MW of each error."""
        self.cuts: dict[int, TangentCut] = {}
        self.kinks = part.lp.add_columns(part.wind.grid.units.costs.jumps.any(axis=1).sum())
        """Columns that only the estimate uses: what the kinks of each piecewise linear cost add to it."""
        self._highest = -np.inf

    def add_cuts(self, trial: PolicyMargins) -> None:
        """Take in the rows that are new. The first exact margins are those that could cost most."""
        part = self.part
        self.cuts = {name: cut for name, cut in self.cuts.items() if cut.row in part.resting}
        rows = sorted(part.resting.keys() - part.covering - {cut.row for cut in self.cuts.values()})
        columns, tails = self._tails(rows, trial)
        self.cuts.update((next(self._names), TangentCut(*cut)) for cut in zip(rows, tails))
        if self._promoted < self.FIRST_EXACT and len(columns):
            # A margin's present width would mislead, since a good policy hedges the dearest ones.
            even = part.measure(columns, part.of_policy(shares_by_range(part.wind)))[0]
            steepest = [part.steepest[column] for column in columns.tolist()]
            self._promote(columns, even * steepest, self.FIRST_EXACT - self._promoted)

    def follow(self, policy: PolicyMargins, prices: dict[int, float], accuracy: float) -> float:
        """Move the priced cuts' tangents to a policy. Returns what they fell short by, at those prices.

        The margins that fell furthest short become exact, until the rest are within the accuracy.
        """
        part, cuts = self.part, [self.cuts[name] for name in prices]
        columns, tails = self._tails([cut.row for cut in cuts], policy)
        direction_of = dict(zip(columns.tolist(), part.directions(columns, policy)))
        by_cut, by_margin = [], defaultdict[int, float](float)
        for cut, price, new in zip(cuts, prices.values(), tails):
            entries = zip(*(own.tolist() for own in part.resting[cut.row]), cut.tails, new)
            by_cut.append(
                {
                    column: price * slope * np.vdot(direction_of[column], now - was)
                    for column, slope, was, now in entries
                    if column not in self.exact
                }
            )
            for column, short in by_cut[-1].items():
                by_margin[column] += short
        short = np.array([by_margin[column] for column in columns.tolist()])
        self._promote(columns, short, min((np.cumsum(np.sort(short)) > accuracy).sum(), self.MORE_EXACT))
        waiting = {cut.row: new for cut, new in zip(cuts, tails)}
        for cut, own in zip(cuts, by_cut):
            left = sum(value for column, value in own.items() if column not in self.exact)
            if left <= self.KEPT_SHARE * accuracy and cut.row in waiting:
                cut.tails, cut.linear = waiting.pop(cut.row), None
        self.cuts.update((next(self._names), TangentCut(*cut)) for cut in waiting.items())
        return float(short.sum())

    def drop_idle(self, seen: list[int], priced: dict[int, float], least: float) -> None:
        """A row leaves the LP with its last tangent."""
        dropping, self._highest = least > self._highest, max(self._highest, least)
        before = {cut.row for cut in self.cuts.values()}
        for name in seen:
            cut = self.cuts[name]
            cut.idle = 0 if name in priced else cut.idle + 1
            if dropping and cut.idle >= self.PATIENCE:
                del self.cuts[name]
        gone = before - {cut.row for cut in self.cuts.values()}
        self.part.model.drop(np.array(sorted(gone), dtype=np.int64))

    def _tails(self, rows: list[int], policy: PolicyMargins) -> tuple[Ints, list[list[Floats]]]:
        """The margins of some rows, and for each row their tails under a policy."""
        own = [self.part.resting[row][0].tolist() for row in rows]
        columns = np.array(sorted({column for some in own for column in some}), dtype=np.int64)
        tail_of = dict(zip(columns.tolist(), self.part.measure(columns, policy)[1]))
        return columns, [[tail_of[column] for column in some] for some in own]

    def _promote(self, columns: Ints, merit: Floats, most: int) -> None:
        margin_of = self.part.margin_of
        able = [
            column not in self.exact and len(margin_of[column].limits) == 1 for column in columns.tolist()
        ]
        chosen = columns[largest(merit * able, min(most, self.MOST_EXACT - self._promoted))]
        self._promoted += len(chosen)
        self.make_exact(chosen)

    def make_exact(self, columns: Ints) -> None:
        part, ones = self.part, np.ones((1, len(self.part.wind.sources)))
        new = {column for column in columns.tolist() if column not in self.exact}
        self.exact.update((column, part.deviation(part.margin_of[column], ones)) for column in sorted(new))
        for cut in self.cuts.values() if new else ():
            if not new.isdisjoint(part.resting[cut.row][0].tolist()):
                cut.linear = None

    def linear(self, cut: TangentCut) -> Deviation:
        """The margins of a cut that are not exact, summed with the cut's slopes."""
        if cut.linear is None:
            columns, slopes = self.part.resting[cut.row]
            terms = zip(slopes.tolist(), columns.tolist(), cut.tails)
            cut.linear = self.part.summed(term for term in terms if term[1] not in self.exact)
        return cut.linear
