"""The security part of a step in which units may be off."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...lp.model import Term
from ...rsced.evaluation import Evaluation
from ...rsced.recourse.cuts import Cut, Multipliers
from ...rsced.recourse.states import ContingencyStates, Trial
from ...rsced.security import Security
from .cuts import Point, committed_cut
from .dispatch import CommittedDispatch

Group = list[tuple[float, Multipliers]]


class CommittedSecurity(Security):
    """It learns from the evaluation of any commitment, fractional ones too, in cuts that hold for all."""

    dispatch: CommittedDispatch

    def __init__(self, dispatch: CommittedDispatch) -> None:
        super().__init__(dispatch, ContingencyStates(dispatch.step.problem))
        self._idle = Trial.at(self.problem, np.zeros(len(dispatch.output)))
        self._added = 0

    def learn(self, evaluation: Evaluation, *, everything: bool = False) -> int:
        self._added = 0
        super().learn(evaluation, everything=everything)
        return self._added

    def _add_cuts(self, groups: list[list[tuple[float, Cut]]], trial: Trial) -> None:
        if groups:
            sources = [
                [(weight, self._for_units_on(cut.multipliers)) for weight, cut in group] for group in groups
            ]
            self._added += self.add(sources, trial, feasibility=groups[0][0][1].feasibility)

    def _for_units_on(self, source: Multipliers) -> Multipliers:
        """Any price is a dual of an idle unit's range. Zero says the most about what it could do."""
        if source.ranges is None:
            return source
        return replace(source, ranges=source.ranges * (self.dispatch.how_far_on() > 0))

    def add(
        self,
        groups: list[Group],
        trial: Trial,
        *,
        feasibility: bool,
        within: float | None = None,
        margins_worth: float = 0.0,
    ) -> int:
        """Add those of some cuts that the last solution breaks, or comes `within` of. Groups are of one size.

        Without margins in the trial, they are known to add at least `margins_worth` to each cut.
        """
        lp, dispatch, grid, on = self.lp, self.dispatch, self.problem.grid, self.dispatch.how_far_on()
        constant, slope, while_on = self._means(groups, on, trial, feasibility)
        constant += margins_worth
        value = constant + slope @ trial.output + while_on @ on
        terms: list[Term] = []
        if margins := trial.margins and self.margins:
            columns, on_margins, at_trial = margins.of_cuts(groups, trial)
            value += on_margins @ at_trial
        outages = np.array([[source.outage for _, source in group] for group in groups])
        weights = np.array([[weight for weight, _ in group] for group in groups])
        priced = self.problem.recourse == "priced" and not feasibility
        if not feasibility:
            x = np.append(lp.x, 0.0)
            modelled = np.maximum(x[np.where(self.extra < len(lp.x), self.extra, -1)], x[self._var])
            value -= (weights * modelled[outages]).sum(axis=1) + priced * x[self.fuel]
        noise = 10 * grid.tolerance_mw * (1.0 if feasibility else grid.price_scale)
        kept = np.flatnonzero(value > (noise if within is None else -within))
        if not len(kept):
            return 0
        if not feasibility:
            self.include(np.unique(outages[kept]))
            terms += [(self.extra[outages[kept]], weights[kept]), (self.fuel, priced)]
        if margins:
            terms.append((columns, -on_margins[kept]))
        decided, always = dispatch.while_on(-while_on[kept])
        rows = lp.add_rows(
            len(kept), [*terms, (dispatch.output, -slope[kept]), decided], constant[kept] - always
        )
        if margins:
            margins.watch(rows, columns, on_margins[kept])
        return len(kept)

    def _means(self, groups: list[Group], on: Floats, trial: Trial, feasibility: bool) -> tuple[Floats, ...]:
        """Each group's constant, slope and intercepts. A unit that is off is taken where it would start."""
        units = self.problem.grid.units
        running = np.clip(trial.output / np.where(on > 0, on, 1.0), units.lower, units.upper)
        point = Point(on, running, self.dispatch.always_on)
        constant, (slope, while_on) = np.zeros(len(groups)), np.zeros((2, len(groups), len(on)))
        for at, group in enumerate(groups):
            for weight, source in group:
                cut = committed_cut(
                    self.states[source.outage], self._idle, source, point, feasibility=feasibility
                )
                constant[at] += weight * cut.constant
                slope[at] += weight * cut.slope
                while_on[at] += weight * cut.while_on
        return constant, slope, while_on
