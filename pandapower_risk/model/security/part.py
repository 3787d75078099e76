"""The security part: the CVaR over the outages, and cuts under each outage's cost.

With e_k an outage's cost above F, and w the value at risk above F, it minimises

    F + w + (p0 * max(-w, 0) + sum of p_k * max(e_k - w, 0)) / (1 - alpha)
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np

from ...arrays import NO_INTS, Floats, Ints
from ...grid.prices import Prices
from ...lp.model import Term
from ...recourse.cuts import Cut, Multipliers
from ...recourse.evaluation import Evaluation
from ...recourse.states import ContingencyStates, Trial, TrialMargins
from ..dispatch import Dispatch
from ..parts import Part
from .grouping import group_cuts
from .windows import Windows

Binding = dict[tuple[int, int, bool], float]
"""Shadow prices by outage, branch, and whether the limit is the drastic one."""


class MarginColumns(Protocol):
    """Columns of the LP that stand for margins after outages."""

    def at_solution(self) -> TrialMargins: ...

    def of_cuts(
        self, groups: list[list[tuple[float, Multipliers]]], trial: Trial
    ) -> tuple[Ints, Floats, Floats]:
        """Columns, each group's slopes in them, and their values at the trial."""

    def watch(self, rows: Ints, columns: Ints, slopes: Floats) -> None:
        """These rows rest on margins, and so need them exact."""


@runtime_checkable
class EveryMargin(Protocol):
    """Columns that are made on request for any margin, as the extensive form needs."""

    def column(self, outage: int, limit: int, side: int) -> int:
        """Limits count the units and then the branches. Side 0 is upward."""


class Security(Part):
    """Its share of the objective is multiplied by `weight`."""

    rows_share = 1.0
    """See `group_cuts`."""

    def __init__(
        self,
        dispatch: Dispatch,
        states: ContingencyStates,
        margins: MarginColumns | None = None,
        weight: float = 1.0,
    ) -> None:
        super().__init__(dispatch.model)
        problem, lp = states.problem, self.lp
        self.problem, self.states, self.dispatch, self.margins = problem, states, dispatch, margins
        self.weight, self.group_cuts, self.bend_cuts = weight, True, False
        self._windows = Windows(dispatch, problem)
        self.fuel = dispatch.fuel.column
        self._var, self._below = map(int, lp.add_columns(2))
        lp.add_rows(1, [(self._var, 1.0), (self._below, 1.0)], 0.0)
        self.extra, self._over = np.full((2, len(problem.outages)), -1)
        self._known: Ints = NO_INTS
        self._sources: dict[int, list[tuple[float, Multipliers]]] = {}
        self.alpha, self._cap = 0.0, -1

    def minimise_cvar(self, alpha: float) -> None:
        self.alpha = alpha
        if self._cap >= 0:
            self.lp.drop_rows(np.array([self._cap]))
            self._cap = -1
        if self.problem.savings_count(alpha):
            self.include(np.arange(len(self.extra)))
        self._price_columns()

    def minimise_expected_cost(self, most_risk: float) -> None:
        """Among dispatches within a CVaR, seek the least expected cost. Alpha must exceed the outages' total."""
        columns = np.array([self.fuel, self._var])
        weights = self.problem.probability[self._known] / (1 - self.alpha)
        self._cap = int(
            self.lp.add_rows(1, [(columns, 1.0), (self._over[self._known], weights)], upper=most_risk)[0]
        )
        self._price_columns()

    def _price_columns(self) -> None:
        lp, problem, known, tail = self.lp, self.problem, self._known, 1 - self.alpha
        probability, on_risk = problem.probability[known], self._cap < 0
        least = -problem.largest_saving if problem.savings_count(self.alpha) else 0.0
        lp.set_bounds(np.append(self.extra[known], self._var), least, np.inf)
        lp.set_costs(
            np.array([self.fuel, self._var, self._below]),
            self.weight * np.array([1.0, on_risk, problem.distribution[0] / tail]),
        )
        lp.set_costs(self._over[known], self.weight * probability / tail * on_risk)
        lp.set_costs(self.extra[known], self.weight * probability * (not on_risk))

    def include(self, outages: Ints) -> None:
        """Give outages their columns. Until then each counts as costing F."""
        new, lp = outages[self.extra[outages] < 0], self.lp
        if len(new):
            weights = self.problem.probability[new, None] / (1 - self.alpha)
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

    def learn(self, evaluation: Evaluation, *, everything: bool = False) -> int:
        """Add the cuts that the last solution breaks, or with `everything` all of them. Returns how many."""
        trial, probability = evaluation.trial, self.problem.probability
        cuts = [cut for response in evaluation.responses.values() for cut in response.cuts]
        barriers = [cut for cut in cuts if cut.feasibility]
        self._add_cuts([[(1.0, cut)] for cut in barriers], trial)
        cuts = [cut for cut in cuts if not cut.feasibility and probability[cut.multipliers.outage] > 0]
        if not cuts:
            return len(barriers)
        if self.bend_cuts and any(cut.unit_prices is not None for cut in cuts):
            self._windows.observe(trial.output)
        outages = np.array([cut.multipliers.outage for cut in cuts])
        group = (
            group_cuts(outages, evaluation, self.alpha, self.rows_share)
            if self.group_cuts
            else np.arange(len(cuts))
        )
        shares, kept = (
            probability[outages] / np.bincount(group, probability[outages])[group],
            np.arange(len(cuts)),
        )
        if not everything:
            kept = kept[np.bincount(group, shares * self._shortfall(cuts, outages, trial))[group] > 0]
        self.include(outages[kept])
        groups, by_size = defaultdict(list), defaultdict(list)
        for at, label, share in zip(kept.tolist(), group[kept].tolist(), shares[kept].tolist()):
            groups[label].append((share, cuts[at]))
        for members in groups.values():
            by_size[len(members)].append(members)
        for alike in by_size.values():
            self._add_cuts(alike, trial)
        return len(barriers) + len(groups)

    def _shortfall(self, cuts: list[Cut], outages: Ints, trial: Trial) -> Floats:
        """By how much more than rounding the last solution breaks each cut."""
        problem, x = self.problem, np.append(self.lp.x, 0.0)
        step = self._windows.at(x[self.dispatch.output]) - self._windows.at(trial.output)
        # An outage with no columns yet reads the zero just appended.
        modelled = x[np.where(self.extra < len(self.lp.x), self.extra, -1)][outages]
        if self._cap < 0:
            modelled = np.maximum(modelled, x[self._var])
        modelled += (problem.recourse == "priced") * x[self.fuel]
        rounding = 1e-12 * (abs(trial.fuel) + problem.grid.price_scale * problem.grid.power_scale)
        return (
            np.array([cut.value for cut in cuts])
            + self._windows.slopes(cuts, trial.output) @ step
            - modelled
            - rounding
        )

    def _add_cuts(self, groups: list[list[tuple[float, Cut]]], trial: Trial) -> None:
        """Add weighted means of cuts. The groups are of one size and one kind."""
        if not groups:
            return
        weights = np.array([[weight for weight, _ in group] for group in groups])
        slopes = self._windows.slopes([cut for group in groups for _, cut in group], trial.output)
        slopes = np.einsum("gm,gmu->gu", weights, slopes.reshape(*weights.shape, -1))
        values = (weights * [[cut.value for _, cut in group] for group in groups]).sum(axis=1)
        feasibility = groups[0][0][1].feasibility
        slopes[np.abs(slopes) < (1e-10 if feasibility else 1e-10 * self.problem.grid.price_scale)] = 0.0
        terms: list[Term] = [(self._windows.columns, -slopes)]
        if not feasibility:
            outages = np.array([[cut.multipliers.outage for _, cut in group] for group in groups])
            terms += [(self.extra[outages], weights), (self.fuel, self.problem.recourse == "priced")]
        sources = [[(weight, cut.multipliers) for weight, cut in group] for group in groups]
        if self.margins is not None:
            columns, on_margins, at_trial = self.margins.of_cuts(sources, trial)
            terms.append((columns, -on_margins))
            values -= on_margins @ at_trial
        rows = self.lp.add_rows(
            len(groups), terms, values - slopes @ self._windows.at(trial.output), droppable=True
        )
        self._sources.update(zip(rows.tolist(), sources))
        if self.margins is not None:
            self.margins.watch(rows, columns, on_margins)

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
        return replace(self.dispatch.prices(), security=security), binding
