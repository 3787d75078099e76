"""The security part: the CVaR over the outcomes, and cuts under each outage's cost.

With e_k an outcome's cost above F, and w the value at risk above F, it minimises

    F + w + (p0 * max(-w, 0) + sum of p_k * max(e_k - w, 0)) / (1 - alpha) + the cost of bought reserve
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...arrays import NO_FLOATS, NO_INTS, Floats, Ints, sum_by
from ...cvar import cvar
from ...grid.prices import Prices
from ...lp.model import Term
from ...recourse.cuts import Cut, Multipliers, range_cut
from ...recourse.evaluation import Evaluation
from ...recourse.states import ContingencyStates, Trial
from ..dispatch import Dispatch
from ..margins.columns import MarginColumns
from ..parts import Part
from ..rows import values_of
from .bought import BoughtReserve
from .cuts import CutMaker
from .grouping import group_cuts
from .samples import SampleCuts

Binding = dict[tuple[int, int, bool], float]
"""Shadow prices by outage, branch, and whether the limit is the drastic one."""

# A cut with less slack is worth handing on. As a share of the grid's typical power, or of that at its highest price.
_NEAR = 0.02
# A unit whose margins leave it no window gets a row of its own for this many outages in each round.
_WORST_OUTAGES = 4


class Security(Part):
    """It learns from the evaluation of any dispatch, and where units may be off, of any commitment."""

    def __init__(
        self, dispatch: Dispatch, states: ContingencyStates, margins: MarginColumns | None = None
    ) -> None:
        super().__init__(dispatch.model)
        problem, lp = states.problem, self.lp
        self.problem, self.states, self.dispatch = problem, states, dispatch
        self.rows_share = 1.0
        """See `group_cuts`."""
        self.reserve = BoughtReserve(dispatch, problem)
        self.rest_on(margins)
        self.fuel = dispatch.fuel.column
        self._var, self._below = map(int, lp.add_columns(2))
        lp.add_rows(1, [(self._var, 1.0), (self._below, 1.0)], 0.0)
        self.extra, self._over = np.full((2, len(problem.distribution) - 1), -1)
        self._known: Ints = NO_INTS
        self._sources: dict[int, list[tuple[float, Multipliers]]] = {}
        self._portable: dict[int, tuple[Cut, float]] = {}
        self.alpha, self._cap = 0.0, -1
        self.samples: SampleCuts | None = None
        if problem.samples is not None:
            self.include(np.arange(len(self.extra)))
            self.samples = SampleCuts(
                dispatch, problem, self.reserve, self.extra[len(problem.outages) :], self._var
            )

    def rest_on(self, margins: MarginColumns | None) -> None:
        """From now on, the limits after outages are less these margins."""
        self.reserve.rest_on(margins)
        self.margins, self._maker = margins, CutMaker(self.dispatch, self.states, margins, self.reserve)

    def minimise_cvar(self, alpha: float) -> None:
        self.alpha = alpha
        if self._cap >= 0:
            self.lp.drop_rows(np.array([self._cap]))
            self._cap = -1
        if self.problem.savings_count(alpha):
            self.include(np.arange(len(self.extra)))
        self._price_columns()

    def minimise_expected_cost(self, most_risk: float) -> None:
        """Among dispatches within a CVaR, seek the least `expected_burden`. With no samples, no saving may count."""
        columns = np.array([self.fuel, self._var])
        weights = self.problem.distribution[1 + self._known] / (1 - self.alpha)
        terms = [(columns, 1.0), (self._over[self._known], weights), self.reserve.cost_term]
        self._cap = int(self.lp.add_rows(1, terms, upper=most_risk)[0])
        self._price_columns()

    def _price_columns(self) -> None:
        lp, problem, known, tail = self.lp, self.problem, self._known, 1 - self.alpha
        probability, on_risk = problem.distribution[1 + known], self._cap < 0
        saves = np.where(known < len(problem.outages), problem.savings_count(self.alpha), True)
        least = np.append(saves, saves.any()) * -problem.largest_saving if saves.any() else 0.0
        lp.set_bounds(np.append(self.extra[known], self._var), least, np.inf)
        lp.set_costs(
            np.array([self.fuel, self._var, self._below]),
            np.array([1.0, on_risk, problem.distribution[0] / tail]),
        )
        lp.set_costs(self._over[known], probability / tail * on_risk)
        lp.set_costs(self.extra[known], probability * self._weighs_each)

    @property
    def _weighs_each(self) -> bool:
        """Whether outages count below the value at risk too."""
        return self._cap >= 0 and self.problem.samples is None

    def include(self, outages: Ints) -> None:
        """Give outages their columns. Until then each counts as costing F."""
        new, lp = outages[self.extra[outages] < 0], self.lp
        if len(new):
            weights = self.problem.distribution[1 + new, None] / (1 - self.alpha)
            self.extra[new] = lp.add_columns(len(new))
            self._over[new] = lp.add_columns(
                len(new), entries=(self._cap, weights) if self._cap >= 0 else None
            )
            lp.add_rows(
                len(new), [(self._over[new, None], 1.0), (self.extra[new, None], -1.0), (self._var, 1.0)], 0.0
            )
            self._known = np.append(self._known, new)
            self._price_columns()

    def forget(self, rows: Ints) -> None:
        for row in rows.tolist():
            self._sources.pop(row, None)
            self._portable.pop(row, None)

    def modelled_risk(self) -> float:
        """The CVaR as the last solution has it."""
        x, (bought, prices) = self.lp.x, self.reserve.cost_term
        extra = cvar(np.append(0.0, values_of(self.extra, x)), self.problem.distribution, self.alpha)
        return float(x[self.fuel] + x[bought] @ prices + extra)

    def learn(self, evaluation: Evaluation, *, everything: bool = False) -> int:
        """Add the cuts that the last solution breaks, or with `everything` all of them. Returns how many rows."""
        trial, probability = evaluation.trial, self.problem.probability
        cuts = [cut for response in evaluation.responses.values() for cut in response.cuts]
        # A cut that gives way for other commitments may fail to cut off a fractional one.
        may_miss = bool(self.dispatch.switches.decided.any())
        added = self.add(_by_unit([cut for cut in cuts if cut.feasibility]), trial, if_broken=may_miss)
        cuts = [cut for cut in cuts if not cut.feasibility and probability[cut.multipliers.outage] > 0]
        outages = np.array([cut.multipliers.outage for cut in cuts], dtype=np.int64)
        group = group_cuts(outages, evaluation, self.alpha, self.rows_share)
        if self.samples is not None and evaluation.samples is not None:
            added += self.samples.learn(evaluation.samples)
            # Samples may fill the whole tail only because the tangents understate F, and with it each outage.
            if self.problem.outages:
                added += self.dispatch.fuel.refine_unweighted(trial.output, self.dispatch.width)
        return added + self.add(cuts, trial, group, if_broken=not everything)

    def separate_ranges(self, trial: Trial) -> int:
        """Cut where a lost unit's shares would leave another no output, which is far cheaper to see than a recourse."""
        problem, cuts = self.problem, []
        assert trial.margins is not None
        for at, outage in enumerate(problem.outages if problem.recourse != "none" else ()):
            if outage.units and trial.margins.shares[list(outage.units)].any():
                state = self.states[at]
                start = state.start(trial)
                cuts.append(range_cut(state, state.room_to_move(start), start.output))
        return self.add(_by_unit([cut for cut in cuts if cut]), trial)

    def add(
        self, cuts: list[Cut], trial: Trial, group: Ints | None = None, *, if_broken: bool = False
    ) -> int:
        """Cuts of one kind: a row for each, or for each group's mean. Returns how many rows were added."""
        if not cuts:
            return 0
        problem, feasibility = self.problem, cuts[0].feasibility
        outages = np.array([cut.multipliers.outage for cut in cuts])
        chance, shares = problem.probability[outages], np.ones(len(cuts))
        if group is None:
            group = np.arange(len(cuts))
        else:
            shares = chance / np.bincount(group, chance)[group]
        rows = self._means(cuts, trial, group, shares)
        kept = np.arange(len(rows.constant))
        if if_broken:
            kept = kept[
                rows.at_solution > np.bincount(group, shares * self._allowed(outages, trial, feasibility))
            ]
        if not len(kept):
            return 0

        slope, decided = rows.slope[kept], self.dispatch.switches.decided
        slope[np.abs(slope) < 1e-10 * (1.0 if feasibility else problem.grid.price_scale)] = 0.0
        terms: list[Term] = [
            (self.dispatch.output, -slope),
            (self.dispatch.switches.columns[decided], -rows.while_on[kept] / self.lp.unit),
            (rows.columns, -rows.on_columns[kept]),
        ]
        members = _members(group)[kept]
        weights = np.where(members >= 0, shares[members], 0.0)
        if not feasibility:
            self.include(np.unique(outages[members[members >= 0]]))
            terms += [(self.extra[outages[members]], weights), (self.fuel, problem.recourse == "priced")]
        added = self.lp.add_rows(len(kept), terms, rows.constant[kept] - slope @ trial.output, droppable=True)
        for row, own, weight in zip(added.tolist(), members, weights):
            own, first = own[own >= 0].tolist(), cuts[own[0]]
            self._sources[row] = [(share, cuts[at].multipliers) for at, share in zip(own, weight.tolist())]
            if (
                decided.any()
                and len(own) == 1
                and first.overlaps is None
                and not self._maker.rests_on_pickup(first)
            ):
                self._portable[row] = first, rows.of_grid[own[0]]
        if self.margins is not None:
            self.margins.watch(added, rows.columns, rows.on_columns[kept], np.bincount(group, chance)[kept])
        return len(kept)

    def _means(self, cuts: list[Cut], trial: Trial, group: Ints, shares: Floats) -> _Rows:
        count, decided = group.max() + 1, self.dispatch.switches.decided
        slope, while_on = np.zeros((count, len(decided))), np.zeros((count, decided.sum()))
        (constant, rise, of_grid), columns, on_columns = np.zeros((3, len(cuts))), [], []
        for block, planes in self._maker.planes(cuts, trial):
            mean = sp.csc_matrix(
                (shares[block], group[block], np.arange(len(block) + 1)), (count, len(block))
            )
            slope += mean @ planes.slope
            while_on += mean @ planes.while_on
            constant[block], rise[block], of_grid[block] = planes.constant, planes.rise, planes.of_grid
            columns.append(planes.columns)
            on_columns.append(mean @ planes.on_columns)
        distinct, at = np.unique(np.concatenate(columns), return_inverse=True)
        summed = np.zeros((len(distinct), count))
        np.add.at(summed, at, np.hstack(on_columns).T)
        at_solution = sum_by(group, shares * (rise + [cut.value for cut in cuts]), count)
        return _Rows(
            sum_by(group, shares * constant, count), slope, while_on, distinct, summed.T, at_solution, of_grid
        )

    def _allowed(self, outages: Ints, trial: Trial, feasibility: bool) -> Floats:
        """The most that each outage's cut may be without breaking the last solution by more than rounding."""
        grid, x = self.problem.grid, self.lp.x
        if feasibility:
            return np.full(len(outages), 10 * grid.tolerance_mw)
        extra = values_of(self.extra[outages], x)
        if not self._weighs_each:
            extra = np.maximum(extra, x[self._var])
        rounding = 1e-12 * (abs(trial.fuel) + grid.price_scale * grid.power_scale)
        return extra + (self.problem.recourse == "priced") * x[self.fuel] + rounding

    def _near_cuts(self, trial: Trial) -> list[Cut]:
        """Those that the last solution nearly meets, as they are at a trial of its commitment with no margins."""
        lp, grid, found = self.lp, self.problem.grid, []
        for row, (cut, of_grid) in self._portable.items():
            near = _NEAR * grid.power_scale * (1.0 if cut.feasibility else grid.price_scale)
            if row >= len(lp.activity) or lp.activity[row] - lp.row_lower[row] <= near:
                found.append(self._maker.moved(cut, of_grid, trial))
        return found

    def adopt(self, other: Security, trial: Trial) -> None:
        """Start from what the same step's part in a master over commitments has learnt."""
        self.dispatch.watch(other.dispatch.watched)
        self._maker.bend_like(other._maker)
        cuts = other._near_cuts(trial)
        for kind in (False, True):
            self.add([cut for cut in cuts if cut.feasibility == kind], trial)

    def multipliers(self) -> list[tuple[float, Multipliers]]:
        """Each outage's multipliers in the last solution, with their weight in the objective."""
        duals = self.lp.duals
        active = (row for row in self._sources if row < len(duals) and duals[row] != 0)
        return [(duals[row] * weight, source) for row in active for weight, source in self._sources[row]]

    def prices(self) -> tuple[Prices, Binding]:
        network = self.problem.grid.network
        by_part, by_branch = np.zeros(network.node_count), np.zeros(network.branch_count)
        by_island, binding = np.zeros(network.island_count), defaultdict[tuple[int, int, bool], float](float)
        for weight, source in self.multipliers():
            state = self.states[source.outage]
            if state.network.split is None:
                by_island += weight * source.parts
            else:
                by_part += weight * source.parts[state.part]
            if len(source.branches):
                np.add.at(by_branch, *state.network.intact_weights(source.branches, weight * source.weights))
            emergency = len(source.branches) - source.drastic
            for at, (branch, price) in enumerate(zip(source.branches.tolist(), source.weights.tolist())):
                binding[source.outage, branch, at >= emergency] += abs(weight * price)
        security = by_part + by_island[network.island] + network.weighted_factors(by_branch)
        prices = replace(self.dispatch.prices(), security=security)
        if self.samples is not None:
            island, branch = self.samples.prices()
            prices = replace(prices, island=prices.island + island, branch=prices.branch + branch)
        return prices, binding


@dataclass(frozen=True)
class _Rows:
    """The means of `Planes`, by group. `of_grid` is by cut."""

    constant: Floats
    slope: Floats
    while_on: Floats
    columns: Ints
    on_columns: Floats
    at_solution: Floats
    of_grid: Floats


def _members(group: Ints) -> Ints:
    """A row for each group, padded with -1."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    members = np.full((len(sizes), sizes.max()), -1)
    members[np.arange(sizes.max()) < sizes[:, None]] = order
    return members


def _by_unit(barriers: list[Cut]) -> list[Cut]:
    """A cut that sums the units with no window gives way to one for each."""
    kept, of_unit = [cut for cut in barriers if cut.overlaps is None], defaultdict(list)
    for cut in barriers:
        overlaps = NO_FLOATS if cut.overlaps is None else cut.overlaps
        for unit in np.flatnonzero(overlaps).tolist():
            alone = overlaps * (np.arange(len(overlaps)) == unit)
            of_unit[unit].append(replace(cut, value=alone[unit], overlaps=alone))
    for cuts in of_unit.values():
        kept += sorted(cuts, key=lambda cut: -cut.value)[:_WORST_OUTAGES]
    return kept
