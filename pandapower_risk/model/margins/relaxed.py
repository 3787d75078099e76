"""The margins of a step in which units may be off, relaxed to what one swing of the errors asks of each limit.

That takes two columns for a unit however many the sources and samples are, and so keeps a mixed-integer master small.
Every bound here holds for every commitment and policy.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Bools, Floats, Ints, largest
from ...lp.model import Term
from ...recourse.states import INTACT, ContingencyState, ContingencyStates, Trial
from ...wind.margin_sums import Margin
from ...wind.policy_margins import MarginsAfter, PolicyMargins
from ...wind.problem import WindProblem
from ..dispatch import Dispatch
from ..rows import add_columns, add_rows, values_of
from .columns import MarginColumns
from .swing import Swing

_BRANCHES_AT_ONCE = 10
# A unit's response is capped once its range passes this share of the cap, which falls as other units stop.
_NEAR_CAP = 0.7
# A bound that adds less than this share to a margin is not worth a row.
_LEAST_GAIN = 0.002


@dataclass(frozen=True)
class _Flow:
    """How a flow after an outage changes, toward the limit in question, with each error and with each unit."""

    direct: Floats
    least: Floats
    most: Floats
    """These two differ for a lost unit, whose factor is a mean of its successors' that depends on the commitment."""
    level: float
    bounds: list[tuple[list[Term], float]] = field(default_factory=list)

    def margin(self, x: Floats) -> float:
        values = (
            sum((x[columns] * slopes).sum() for columns, slopes in terms) + rest
            for terms, rest in self.bounds
        )
        return max([0.0, *values])


class RelaxedMargins(MarginColumns):
    """A unit's column in `_along` is the MW by which it answers the swing, and that in `_against` those it adds."""

    def __init__(
        self, dispatch: Dispatch, wind: WindProblem, states: ContingencyStates, swing: Swing
    ) -> None:
        super().__init__(dispatch, wind, states)
        self._swing, self._switches, self._problem = swing, dispatch.switches, states.problem
        self._along, self._against = (add_columns(self.lp, wind.responsive) for _ in range(2))
        self._sign = 1.0 if swing.errors.sum() < 0 else -1.0
        """Whether an answer is more output, or less."""
        self._per_mw = np.array([1.0, swing.rebound] if self._sign > 0 else [swing.rebound, 1.0])
        """The upward and the downward margin of one MW along."""
        self._successors = wind.responsive & (wind.grid.units.et != "dcline") & (len(wind.supply) == 1)
        """The units to which a lost one's shares may pass. Between islands that is not followed."""
        self._answer_the_swing()
        self._kept = self._add_kept_responses()
        self._flows: dict[int, _Flow] = {}
        self._unwatched = wind.levels[self._count :] >= swing.level
        self._uncapped = np.zeros(self._count, dtype=bool)
        for outage in self._problem.outages if self._problem.recourse != "none" else ():
            if len(outage.units) == 1 and not (outage.branches or outage.fixed):
                self._uncapped[outage.units] = self._successors[outage.units]

    def _weighted(self, weights: Floats, against: Floats | None = None) -> list[Term]:
        """Sums of the changes of output, a row of weights for each. Those `against` may have weights of their own."""
        units, against = self.wind.responsive, weights if against is None else against
        return [
            (self._along[units], self._sign * weights[..., units]),
            (self._against[units], -self._sign * against[..., units]),
        ]

    def _responses(self) -> Floats:
        """The last solution's changes of output at the swing."""
        return self._sign * (values_of(self._along, self.lp.x) - values_of(self._against, self.lp.x))

    def _answer_the_swing(self) -> None:
        wind, lp, output, units = self.wind, self.lp, self.dispatch.output, self.wind.grid.units
        of_island, at = (
            wind.source_island == np.arange(len(wind.supply))[:, None],
            np.flatnonzero(wind.responsive),
        )
        totals = of_island @ self._swing.errors
        lp.add_rows(len(totals), self._weighted(wind.supply), -totals, -totals)
        for way, (sign, bound) in enumerate(((1.0, units.upper), (-1.0, units.lower))):
            on, always = self._switches.each_while_on(at, -sign * bound[at])
            margin = [
                (self._along[at, None], self._per_mw[way]),
                (self._against[at, None], self._per_mw[1 - way]),
            ]
            lp.add_rows(len(at), [(output[at, None], sign), *margin, on], upper=-always)
            # Whatever their shares, the units' margins add up to at least the CVaR of the total error.
            toward = sign * wind.supply * wind.responsive
            needed = wind.tail(self._swing.level).mean(-sign * of_island @ wind.errors.T)
            on, always = self._switches.sum_while_on(np.maximum(toward * units.upper, toward * units.lower))
            lp.add_rows(len(toward), [on, (output, -toward)], needed - always)

    def _add_kept_responses(self) -> Ints:
        """What each unit answers at least after any outage. A lost unit that ran against the swing eases the rest."""
        successors, losable = self._successors, np.zeros(self._count, dtype=bool)
        losable[[unit for outage in self._problem.outages for unit in outage.units]] = True
        if self._problem.recourse == "none" or not (losable & successors).any():
            return self._along
        kept = add_columns(self.lp, successors)
        add_rows(self.lp, successors, [(kept, 1.0), (self._along, -1.0)], upper=0.0)
        eased = [
            (kept[successors], 1.0),
            (self._along[successors], -1.0),
            (self._against[losable & successors], 1.0),
        ]
        self.lp.add_rows(1, eased, 0.0)
        return kept

    def at_solution(self) -> PolicyMargins | None:
        """On the branches, those of the shares that answer every source as they do the swing."""
        if len(self.wind.supply) > 1:
            return None
        shares = np.outer(self._responses() / -self._swing.errors.sum(), np.ones(len(self.wind.sources)))
        margins = _OnBranches(self._handovers, shares)
        margins.of_units, margins.intact = np.zeros((2, self._count)), self._states[INTACT]
        return margins

    def scope(self, state: ContingencyState) -> int | None:
        return INTACT if _keeps_shares(state) else None

    def holders(self, scope: int | None) -> Bools:
        return self._successors & (scope is not None)

    def of_units(self, state: ContingencyState | None = None, trial: Trial | None = None) -> Floats:
        """A trial's recourse must be solved with the units' ranges narrowed by these."""
        return np.outer(self._per_mw, values_of(self._kept, self.lp.x).clip(0.0) * self._successors)

    def cover(self, columns: Ints, sides: Ints, units: Ints) -> None:
        along = self._along[units, None], -self._per_mw[sides, None]
        against = self._against[units, None], -self._per_mw[1 - sides, None]
        self.lp.add_rows(len(units), [(columns[:, None], 1.0), along, against], 0.0)

    def _add(self, margins: list[Margin]) -> Ints:
        columns = super()._add(margins)
        for column, margin in zip(columns.tolist(), margins):
            limit, sign = int(margin.limits[0]), float(margin.weights[0])
            if limit < self._count:
                self.lp.add_rows(1, [(column, 1.0), (self._kept[limit], -self._per_mw[int(sign < 0)])], 0.0)
            elif _keeps_shares(state := self._states[margin.outage]) and self._has_successor(state):
                self._bound_at_swing(column, state, limit - self._count, sign)
        return columns

    def _has_successor(self, state: ContingencyState) -> bool:
        """In every commitment. Without one, the errors would no longer count after the outage."""
        if not state.lost_units:
            return True
        successors, grid = self._successors & state.alive, self.wind.grid
        supplied = np.maximum(self.wind.supply[0] * [grid.units.lower, grid.units.upper], 0.0).max(axis=0)
        needed = supplied @ ~successors < grid.island_balance[1][0] - grid.tolerance_mw
        return bool(successors.any() and (needed or self._switches.always_on[successors].any()))

    def _bound_at_swing(self, column: int, state: ContingencyState, branch: int, sign: float) -> None:
        wind, swing, count = self.wind, self._swing, self._count
        branches, weights = state.network.intact_weights(np.array([branch]), np.array([sign]))
        factors, successors = weights @ wind.grid.unit_factors(branches), self._successors & state.alive
        least = np.where(state.alive, factors, factors[successors].min(initial=np.inf))
        most = np.where(state.alive, factors, factors[successors].max(initial=-np.inf))
        direct, level = weights @ wind.direct[count + branches], min(wind.levels[count + branch], swing.level)
        self._flows[column] = _Flow(direct, least, most, level)
        for scale in (1.0, -swing.rebound) if level == swing.level else ():
            along, against = (least, most) if scale * self._sign > 0 else (most, least)
            self._bound(
                column, self._weighted(scale * along, scale * against), float(scale * direct @ swing.errors)
            )

    def _modelled(self, columns: Ints, policy: PolicyMargins, exact: Floats) -> Floats:
        bounded = [column for column in columns.tolist() if column in self._flows]
        for column in bounded:
            self._bound_at_own_tail(column, policy.shares)
        margins = np.zeros(len(columns))
        margins[np.isin(columns, bounded)] = [self._flows[column].margin(self.lp.x) for column in bounded]
        return margins

    def _bound_at_own_tail(self, column: int, shares: Floats) -> None:
        """At any tail the responses add up to the error, and each is within its unit's room.

        That is exact for a branch on which all units have the same effect, such as a farm's own.
        """
        wind, flow, units = self.wind, self._flows[column], self.wind.grid.units
        direction = flow.direct - (flow.least + flow.most) / 2 @ shares
        errors = wind.tail_means(direction[None], np.array([flow.level]))[0]
        able = wind.responsive & (wind.levels[: len(units)] >= flow.level)
        common = np.unique(flow.least[able])
        falls = np.maximum(flow.most - np.outer(common, wind.supply[0]), 0.0) * able
        rises = np.minimum(flow.least - np.outer(common, wind.supply[0]), 0.0) * able
        while_on, on_output = falls * units.lower + rises * units.upper, -falls - rises
        constants = flow.direct @ errors - common * errors.sum()
        values = constants + while_on @ self._switches.solution() + on_output @ self.dispatch.solution()
        best = values.argmax()
        if values[best] > (1 + _LEAST_GAIN) * flow.margin(self.lp.x) + wind.tolerance_mw:
            on, always = self._switches.sum_while_on(while_on[best])
            self._bound(
                column, [on, (self.dispatch.output, on_output[best])], float(constants[best] + always)
            )

    def _bound(self, column: int, terms: list[Term], constant: float) -> None:
        self._flows[column].bounds.append((terms, constant))
        self.lp.add_rows(1, [(column, 1.0), *((columns, -slopes) for columns, slopes in terms)], constant)

    def tighten(self) -> bool:
        return self._watch_branches() | self._cap_handovers()

    def _watch_branches(self) -> bool:
        wind, grid, output = self.wind, self.wind.grid, self.dispatch.output
        branches, scales = grid.branches, np.array([1.0, -self._swing.rebound])
        direct = wind.direct[self._count :] @ self._swing.errors
        deviation = direct + grid.network.flows(grid.unit_injection @ self._responses())
        flows = grid.flows(self.dispatch.solution()) + np.outer(scales, deviation)
        excess = np.maximum(flows - branches.most_flow, branches.least_flow - flows).max(axis=0)
        new = largest(
            np.maximum(excess - wind.tolerance_mw, 0) * self._unwatched / branches.size, _BRANCHES_AT_ONCE
        )
        self._unwatched[new] = False
        for scale in scales if len(new) else ():
            factors, known = grid.unit_factors(new), grid.idle_flows[new] + scale * direct[new]
            terms = [(output, factors), *self._weighted(scale * factors)]
            self.lp.add_rows(
                len(new), terms, branches.least_flow[new] - known, branches.most_flow[new] - known
            )
        return bool(len(new))

    def _cap_handovers(self) -> bool:
        """A lost unit's response passes to the rest by their weights, and must fit the narrowest range among them.

        Its own response may offset at most as much again. So the lost response is at most a multiple of the
        weight that is left on, which is linear in the commitment.
        """
        units, switches, weight = (
            self.wind.grid.units,
            self._switches,
            self._problem.pickup * self._successors,
        )
        widest = (units.upper - units.lower) / (1 + self._swing.rebound)
        successors = np.flatnonzero((weight > 0) & switches.always_on)
        if not len(successors):
            return False
        successor = successors[(widest[successors] / weight[successors]).argmin()]
        caps = 2 * widest[successor] / weight[successor] * weight
        self._uncapped[successor] = False
        lost = np.flatnonzero(self._uncapped & (widest > _NEAR_CAP * (caps @ switches.solution() - caps)))
        if len(lost):
            self._uncapped[lost], left = False, caps * (np.arange(len(caps)) != lost[:, None])
            for on, always in (switches.sum_while_on(-left), switches.each_while_on(lost, -left.sum(axis=1))):
                self.lp.add_rows(len(lost), [(self._along[lost, None], 1.0), on], upper=-always)
        return bool(len(lost))


def _keeps_shares(state: ContingencyState) -> bool:
    """Whether every unit that remains goes on answering every source, and takes over at most a lost unit's shares."""
    lost = state.grid.units.et[state.lost_units]
    return state.network.split is None and not state.lost_fixed and "dcline" not in lost


class _OnBranches(PolicyMargins):
    """The units' ranges are narrowed already. Any multipliers give a true cut, so no share is handed over."""

    intact: ContingencyState

    def after(self, state: ContingencyState) -> MarginsAfter:
        return MarginsAfter(self, state if state.plain else self.intact)
