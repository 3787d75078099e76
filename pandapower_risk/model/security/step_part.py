"""The security part of one step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arrays import Bools, Floats
from ...lp.model import Term
from ...recourse.cuts import Cut, Multipliers
from ...recourse.evaluation import Evaluation
from ...recourse.states import ContingencyState, ContingencyStates, Trial
from ..dispatch import Dispatch
from ..switches import Switches
from .cuts import CommittedCut, Point, committed_cut, moves_as_usual
from .part import MarginColumns, Security
from .reach import Reach, UnitMargins

# As a share of the grid's typical power, or of that at its highest price.
_NEAR = 0.02

Group = list[tuple[float, Multipliers]]


def _without_ranges(source: Multipliers, units: Bools) -> Multipliers:
    return source if source.ranges is None else replace(source, ranges=source.ranges * ~units)


class StepSecurity(Security):
    """It writes each cut anew from its multipliers, with slopes in the units' reach and in whether they are on.

    With `switches` it learns from the evaluation of any commitment, fractional ones too.
    """

    def __init__(
        self,
        dispatch: Dispatch,
        states: ContingencyStates,
        margins: MarginColumns | None = None,
        switches: Switches | None = None,
    ) -> None:
        super().__init__(dispatch, states, margins)
        self.switches = switches or Switches.none(self.lp, len(dispatch.output))
        self.unit_margins: Callable[[ContingencyState], UnitMargins | None] | None = None
        """Gives the margins that count against the units' reach after an outage."""
        self._reaches: dict[UnitMargins | None, Reach] = {}
        self._idle = Trial.at(self.problem, np.zeros(len(dispatch.output)))
        self._added, self._barriers = 0, set[int]()

    def learn(self, evaluation: Evaluation, *, everything: bool = False) -> int:
        self._added = 0
        super().learn(evaluation, everything=everything)
        return self._added

    def _add_cuts(self, groups: list[list[tuple[float, Cut]]], trial: Trial) -> None:
        if groups:
            sources = [
                [(weight, self._of_units_on(cut.multipliers)) for weight, cut in group] for group in groups
            ]
            # A cut that gives way for other commitments may fail to cut off a fractional one.
            if_broken = bool(self.switches.decided.any())
            self._added += self.add(
                sources, trial, feasibility=groups[0][0][1].feasibility, if_broken=if_broken
            )

    def _of_units_on(self, source: Multipliers) -> Multipliers:
        """The range of a unit that is off has any price. Zero says the most about what the unit could do."""
        if self.switches.decided.any() and self.unit_margins is not None:
            return replace(source, ranges=None)
        return _without_ranges(source, self.switches.solution() == 0)

    def add(self, groups: list[Group], trial: Trial, *, feasibility: bool, if_broken: bool) -> int:
        """Add groups of one size and one kind: all, or `if_broken` by the last solution, which must be the trial."""
        alike = defaultdict[UnitMargins | None, list[Group]](list)
        for group in groups:
            alike[self._narrowing(group)].append(group)
        return sum(
            self._add(some, trial, narrowing, feasibility, if_broken) for narrowing, some in alike.items()
        )

    def add_with_known_margins(
        self, sources: list[Multipliers], worth: float, trial: Trial, *, feasibility: bool
    ) -> int:
        """Add the broken ones among cuts whose prices on the units' margins come to at least `worth`."""
        groups = [[(1.0, source)] for source in sources]
        return self._add(groups, replace(trial, margins=None), None, feasibility, True, worth)

    def _narrowing(self, group: Group) -> UnitMargins | None:
        source = group[0][1]
        moves = source.parts.any() or len(source.branches) > source.drastic
        if self.unit_margins is None or len(group) > 1 or not moves or self.problem.recourse == "none":
            return None
        return self.unit_margins(self.states[source.outage])

    def _add(
        self,
        groups: list[Group],
        trial: Trial,
        narrowing: UnitMargins | None,
        feasibility: bool,
        if_broken: bool,
        margins_worth: float = 0.0,
    ) -> int:
        if narrowing not in self._reaches:
            self._reaches[narrowing] = Reach(self.problem, self.dispatch.output, self.switches, narrowing)
        on, reach = self.switches.solution(), self._reaches[narrowing]
        taken, held = (narrowing.at(trial), narrowing.held) if narrowing else (np.zeros((2, len(on))), on < 0)
        groups = [
            [
                (weight, _without_ranges(source, held & moves_as_usual(self.states[source.outage])))
                for weight, source in group
            ]
            for group in groups
        ]
        cuts = self._means(groups, self._point(on, trial, np.where(held, taken, np.nan)), feasibility)
        cuts = replace(cuts, constant=cuts.constant + margins_worth)
        value = cuts.value(trial.output, on, reach.at(trial.output, on, taken))
        if margins := trial.margins and self.margins:
            columns, on_margins, at_trial = margins.of_cuts(groups, trial)
            value += on_margins @ at_trial
        outages = np.array([[source.outage for _, source in group] for group in groups])
        weights = np.array([[weight for weight, _ in group] for group in groups])
        kept = np.flatnonzero(
            self._exceeds(value, outages, weights, feasibility) if if_broken else np.ones(len(groups))
        )
        if not len(kept):
            return 0
        while_on, always = self.switches.sum_while_on(-cuts.while_on[kept])
        terms: list[Term] = [
            (self.dispatch.output, -cuts.slope[kept]),
            reach.term(-cuts.on_reach[kept]),
            while_on,
        ]
        if not feasibility:
            self.include(np.unique(outages[kept]))
            terms += [
                (self.extra[outages[kept]], weights[kept]),
                (self.fuel, self.problem.recourse == "priced"),
            ]
        if margins:
            terms.append((columns, -on_margins[kept]))
        rows = self.lp.add_rows(len(kept), terms, cuts.constant[kept] - always, droppable=True)
        self._sources.update(zip(rows.tolist(), (groups[at] for at in kept)))
        self._barriers.update(rows.tolist() * feasibility)
        if margins:
            margins.watch(rows, columns, on_margins[kept])
        return len(kept)

    def near_cuts(self) -> list[tuple[Multipliers, bool]]:
        """Those that the last solution meets or nearly so, each with whether it is a feasibility cut.

        Another model of the same step can start from them, whatever its commitment. Cuts that rest on a pickup
        are left out, since their multipliers do too.
        """
        lp, grid, found = self.lp, self.problem.grid, []
        for row, group in self._sources.items():
            hard, source = row in self._barriers, group[0][1]
            near = _NEAR * grid.power_scale * (1.0 if hard else grid.price_scale)
            portable = len(group) == 1 and (self.states[source.outage].plain or not source.drastic)
            if portable and (row >= len(lp.activity) or lp.activity[row] - lp.row_lower[row] <= near):
                found.append((source, hard))
        return found

    def adopt(self, cuts: list[tuple[Multipliers, bool]], trial: Trial) -> None:
        for kind in (False, True):
            if groups := [[(1.0, source)] for source, hard in cuts if hard == kind]:
                self.add(groups, trial, feasibility=kind, if_broken=False)

    def _exceeds(self, value: Floats, outages: np.ndarray, weights: Floats, feasibility: bool) -> np.ndarray:
        grid, x = self.problem.grid, self.lp.x
        if feasibility:
            return value > 10 * grid.tolerance_mw
        known = (self.extra >= 0) & (self.extra < len(x))
        modelled = np.maximum(np.where(known, x[self.extra * known], 0.0), x[self._var])
        least = (weights * modelled[outages]).sum(axis=1) + (self.problem.recourse == "priced") * x[self.fuel]
        return value > least + 10 * grid.tolerance_mw * grid.price_scale

    def _point(self, on: Floats, trial: Trial, margins: Floats) -> Point:
        """A unit that is off is taken where it would start."""
        units, share = self.problem.grid.units, np.where(on > 0, on, 1.0)
        running = np.clip(trial.output / share, units.lower, units.upper)
        return Point(on, running, self.switches.always_on, margins / share)

    def _means(self, groups: list[Group], point: Point, feasibility: bool) -> CommittedCut:
        """The groups' cuts, along a first axis."""
        means = CommittedCut.zero(len(point.on), (len(groups),))
        for at, group in enumerate(groups):
            for weight, source in group:
                cut = committed_cut(
                    self.states[source.outage], self._idle, source, point, feasibility=feasibility
                )
                for mean, part in zip(means.parts, cut.parts):
                    mean[at] += weight * part
        return means
