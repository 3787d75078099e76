"""The branches' margins after outages, bounded from below by what the relaxed master knows of the shares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints
from ...lp.model import Term
from ...recourse.cuts import Multipliers
from ...recourse.states import INTACT, ContingencyState, ContingencyStates, Trial
from ...wind.handover import Handovers
from ...wind.policy_margins import MarginsAfter, PolicyMargins
from .responses import Responses, keeps_shares

# A bound that adds less than this share to a margin is not worth a row.
_LEAST_GAIN = 0.002


@dataclass
class _Margin:
    """How a flow changes, toward the limit in question, with each error and with each unit."""

    column: int
    direct: Floats
    least: Floats
    most: Floats
    """These two differ for a lost unit, whose factor is a mean of its heirs' that depends on the commitment."""
    level: float
    bounds: list[tuple[list[Term], float]]

    def value(self, x: Floats) -> float:
        return max([0.0, *(_value(terms, x) + constant for terms, constant in self.bounds)])


def _value(terms: list[Term], x: Floats) -> float:
    return float(sum((x[columns] * slopes).sum() for columns, slopes in terms))


class FlowMargins:
    """See `MarginColumns`. Its bounds hold for every commitment and policy. There must be just one island."""

    def __init__(self, responses: Responses, states: ContingencyStates) -> None:
        self._responses, self._states, self._wind, self.lp = responses, states, responses.wind, responses.lp
        self._margins: dict[tuple[int, int, bool], _Margin | None] = {}

    def at_solution(self) -> PolicyMargins:
        """Those of the shares that answer every source as they do the swing."""
        responses = self._responses
        shares = np.outer(
            responses.solution() / -responses.swing.errors.sum(), np.ones(len(self._wind.sources))
        )
        return _OnBranches(Handovers(self._wind), shares, self._states[INTACT])

    def watch(self, rows: Ints, columns: Ints, slopes: Floats) -> None:
        """Bounds are added along with the cuts."""

    def of_cuts(
        self, groups: list[list[tuple[float, Multipliers]]], trial: Trial
    ) -> tuple[Ints, Floats, Floats]:
        assert trial.margins is not None
        margins, entries = {}, []
        for row, group in enumerate(groups):
            for share, source in group:
                for branch, weight in zip(source.branches.tolist(), source.weights.tolist()):
                    if margin := self._margin(source.outage, branch, weight < 0):
                        margins[margin.column] = margin
                        entries.append((row, margin.column, share * abs(weight)))
        columns, slopes = np.array(sorted(margins), dtype=np.int64), np.zeros((len(groups), len(margins)))
        for row, column, slope in entries:
            slopes[row, np.searchsorted(columns, column)] += slope
        for margin in margins.values():
            self._bound_at_own_tail(margin, trial.margins.shares)
        return columns, slopes, np.array([margins[column].value(self.lp.x) for column in columns.tolist()])

    def _margin(self, outage: int, branch: int, upward: bool) -> _Margin | None:
        key = outage, branch, upward
        if key not in self._margins:
            self._margins[key] = self._new_margin(self._states[outage], branch, 1.0 if upward else -1.0)
        return self._margins[key]

    def _new_margin(self, state: ContingencyState, branch: int, sign: float) -> _Margin | None:
        wind, responses, count = self._wind, self._responses, len(state.alive)
        if not keeps_shares(state) or not wind.levels[count + branch] or not responses.has_heir(state):
            return None
        branches, weights = state.network.intact_weights(np.array([branch]), np.array([sign]))
        factors, heirs = weights @ wind.grid.unit_factors(branches), responses.heirs & state.alive
        least, most = (
            np.where(state.alive, factors, end)
            for end in (factors[heirs].min(initial=np.inf), factors[heirs].max(initial=-np.inf))
        )
        column, direct = int(self.lp.add_columns(1)[0]), weights @ wind.direct[count + branches]
        margin = _Margin(
            column, direct, least, most, min(wind.levels[count + branch], responses.swing.level), []
        )
        if margin.level == responses.swing.level:
            for scale in (1.0, -responses.swing.rebound):
                along, against = (least, most) if scale * responses.sign > 0 else (most, least)
                terms = responses.weighted(scale * along, scale * against)
                self._bound(margin, terms, float(scale * direct @ responses.swing.errors))
        return margin

    def _bound_at_own_tail(self, margin: _Margin, shares: Floats) -> None:
        """At any tail the responses add up to the error, and each is within its unit's room.

        That is exact for a branch on which all units have the same effect, such as a farm's own.
        """
        wind, dispatch = self._wind, self._responses.dispatch
        units, switches = wind.grid.units, dispatch.switches
        direction = margin.direct - (margin.least + margin.most) / 2 @ shares
        errors = wind.tail_means(direction[None], np.array([margin.level]))[0]
        able = wind.responsive & (wind.levels[: len(units)] >= margin.level)
        common = np.unique(margin.least[able])
        falls = np.maximum(margin.most - np.outer(common, wind.supply[0]), 0.0) * able
        rises = np.minimum(margin.least - np.outer(common, wind.supply[0]), 0.0) * able
        while_on, on_output = falls * units.lower + rises * units.upper, -falls - rises
        constants = margin.direct @ errors - common * errors.sum()
        values = constants + while_on @ switches.solution() + on_output @ dispatch.solution()
        best = values.argmax()
        if values[best] > (1 + _LEAST_GAIN) * margin.value(self.lp.x) + wind.tolerance_mw:
            on, always = switches.sum_while_on(while_on[best])
            self._bound(margin, [on, (dispatch.output, on_output[best])], float(constants[best] + always))

    def _bound(self, margin: _Margin, terms: list[Term], constant: float) -> None:
        margin.bounds.append((terms, constant))
        self.lp.add_rows(
            1, [(margin.column, 1.0), *((columns, -slopes) for columns, slopes in terms)], constant
        )


class _OnBranches(PolicyMargins):
    """The units' ranges are narrowed already. Any multipliers give a true cut, so no share is handed over."""

    def __init__(self, handovers: Handovers, shares: Floats, intact: ContingencyState) -> None:
        super().__init__(handovers, shares)
        self.of_units, self._intact_state = np.zeros((2, len(shares))), intact

    @cached_property
    def _nominal(self) -> MarginsAfter:
        return MarginsAfter(self, self._intact_state)

    def after(self, state: ContingencyState) -> MarginsAfter:
        return MarginsAfter(self, state) if state.plain else self._nominal
