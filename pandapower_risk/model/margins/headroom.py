"""The nominal margins of a step, relaxed to what one swing of the errors asks of each unit and branch.

That takes two columns for a unit however many the sources and samples are, and so keeps a mixed-integer master small.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints, largest
from ...recourse.states import ContingencyState, Trial
from ..parts import Part
from ..rows import add_columns, add_rows, values_of
from .responses import Responses, keeps_shares

_BRANCHES_AT_ONCE = 10
# A unit's response is capped once its range passes this share of the cap, which falls as other units stop.
_NEAR_CAP = 0.7


class Headroom(Part):
    """See also `UnitMargins`."""

    may_pass_room = False

    def __init__(self, responses: Responses) -> None:
        super().__init__(responses.dispatch.model)
        self._responses, self._dispatch, self._wind = responses, responses.dispatch, responses.wind
        self._switches, self.held = self._dispatch.switches, responses.heirs
        self._limit_units()
        self._require_room_in_all()
        self._kept = self._add_kept_responses()
        self._unwatched = self._wind.levels[len(self.held) :] >= responses.swing.level
        self._uncapped = np.zeros(len(self.held), dtype=bool)
        if self._dispatch.step.problem.recourse != "none":
            for outage in self._dispatch.step.problem.outages:
                if len(outage.units) == 1 and not (outage.branches or outage.fixed):
                    self._uncapped[outage.units] = self.held[outage.units]

    def _limit_units(self) -> None:
        responses, units, at = self._responses, self._wind.grid.units, np.flatnonzero(self._wind.responsive)
        for way, (sign, bound) in enumerate(((1.0, units.upper), (-1.0, units.lower))):
            on, always = self._switches.each_while_on(at, -sign * bound[at])
            terms = [
                (self._dispatch.output[at, None], sign),
                (responses.along[at, None], responses.margin_per_mw[way]),
                (responses.against[at, None], responses.margin_per_mw[1 - way]),
                on,
            ]
            self.lp.add_rows(len(at), terms, upper=-always)

    def _require_room_in_all(self) -> None:
        """Whatever their shares, the units' margins add up to at least the CVaR of the total error."""
        wind, units = self._wind, self._wind.grid.units
        supply = wind.supply * wind.responsive
        totals = (wind.source_island == np.arange(len(supply))[:, None]) @ wind.errors.T
        for sign in (1.0, -1.0):
            toward, needed = sign * supply, wind.tail(self._responses.swing.level).mean(-sign * totals)
            on, always = self._switches.sum_while_on(np.maximum(toward * units.upper, toward * units.lower))
            self.lp.add_rows(len(supply), [on, (self._dispatch.output, -toward)], needed - always)

    def _add_kept_responses(self) -> Ints:
        """What each unit answers at least after any outage. A lost unit that ran against the swing eases the rest."""
        responses, problem = self._responses, self._dispatch.step.problem
        losable = np.zeros(len(self.held), dtype=bool)
        losable[[unit for outage in problem.outages for unit in outage.units]] = True
        against = responses.against[losable & self.held]
        if problem.recourse == "none" or not len(against):
            return responses.along
        kept = add_columns(self.lp, self.held)
        add_rows(self.lp, self.held, [(kept, 1.0), (responses.along, -1.0)], upper=0.0)
        self.lp.add_rows(1, [(kept[self.held], 1.0), (responses.along[self.held], -1.0), (against, 1.0)], 0.0)
        return kept

    def after(self, state: ContingencyState) -> Headroom | None:
        return self if keeps_shares(state) else None

    def columns(self, ways: Ints, units: Ints) -> tuple[Ints, Floats]:
        return self._kept[units], self._responses.margin_per_mw[ways]

    def watch(self, rows: Ints, columns: Ints) -> None:
        """These margins are exact in their columns."""

    def at(self, trial: Trial | None = None) -> Floats:
        return np.outer(self._responses.margin_per_mw, values_of(self._kept, self.lp.x).clip(0.0) * self.held)

    def tighten(self) -> bool:
        return self._watch_branches() | self._cap_handovers()

    def _watch_branches(self) -> bool:
        responses, wind, grid = self._responses, self._wind, self._wind.grid
        branches, scales = grid.branches, np.array([1.0, -responses.swing.rebound])
        direct = wind.direct[len(self.held) :] @ responses.swing.errors
        deviation = direct + grid.network.flows(grid.unit_injection @ responses.solution())
        flows = grid.flows(self._dispatch.solution()) + np.outer(scales, deviation)
        excess = np.maximum(flows - branches.most_flow, branches.least_flow - flows).max(axis=0)
        new = largest(
            np.maximum(excess - wind.tolerance_mw, 0) * self._unwatched / branches.size, _BRANCHES_AT_ONCE
        )
        if len(new):
            self._unwatched[new], factors, idle = False, grid.unit_factors(new), grid.idle_flows[new]
            for scale in scales:
                terms, known = (
                    [(self._dispatch.output, factors), *responses.weighted(scale * factors)],
                    idle + scale * direct[new],
                )
                self.lp.add_rows(
                    len(new), terms, branches.least_flow[new] - known, branches.most_flow[new] - known
                )
        return bool(len(new))

    def _cap_handovers(self) -> bool:
        """A lost unit's response passes to the rest by their weights, and must fit the narrowest range among them.

        That heir's own response may offset at most as much again. So the lost response is at most a multiple of the
        weight that is left on, which is linear in the commitment.
        """
        units, switches, responses = self._wind.grid.units, self._switches, self._responses
        weight, widest = (
            self._dispatch.step.problem.pickup * self.held,
            (units.upper - units.lower) / (1 + responses.swing.rebound),
        )
        heirs = np.flatnonzero((weight > 0) & switches.always_on)
        if not len(heirs):
            return False
        heir = heirs[(widest[heirs] / weight[heirs]).argmin()]
        caps = 2 * widest[heir] / weight[heir] * weight
        self._uncapped[heir] = False
        lost = np.flatnonzero(self._uncapped & (widest > _NEAR_CAP * (caps @ switches.solution() - caps)))
        if len(lost):
            self._uncapped[lost], left = False, caps * (np.arange(len(caps)) != lost[:, None])
            for on, always in (switches.sum_while_on(-left), switches.each_while_on(lost, -left.sum(axis=1))):
                self.lp.add_rows(len(lost), [(responses.along[lost, None], 1.0), on], upper=-always)
        return bool(len(lost))
