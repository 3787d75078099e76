"""Cuts under the samples' costs.

Samples differ only in a right-hand side, so the prices of one prove a cut for every other. Those cuts differ by
constants. So each set of prices gets one column for its plane, and a sample a short row wherever that plane binds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import NO_INTS, Floats, Ints, clip
from ...recourse.cuts import Cut, Multipliers
from ...recourse.problem import Problem
from ...recourse.samples import SampleResponses, SampleStates
from ...recourse.states import ContingencyStates, Trial
from ..dispatch import Dispatch
from ..parts import Part
from .bought import BoughtReserve
from .cuts import CutMaker

# A round leaves out planes that add less than this share of what the model lacks, counted up to the same share of F.
_LEAST_GAIN = 0.01
# Planes times samples. Older planes keep the rows that they have, and get no more.
_MOST_OFFSETS = 20_000_000


class SampleCuts(Part):
    """`extra` has each sample's cost above F, and `var` the value at risk above F."""

    def __init__(
        self, dispatch: Dispatch, problem: Problem, reserve: BoughtReserve, extra: Ints, var: int
    ) -> None:
        super().__init__(dispatch.model)
        self._dispatch, self._extra, self._var = dispatch, extra, var
        self._states = SampleStates(problem)
        self._problem, self._samples = self._states.problem, self._states.samples
        self._maker = CutMaker(dispatch, ContingencyStates(self._problem), None, reserve)
        self._columns, self._offsets = NO_INTS, np.zeros((0, len(extra)))
        """Of the planes. A sample costs at least a plane's column plus its offset."""
        self.accuracy = 0.0
        """How far, in money, a sample's cost may be understated."""
        self._written: dict[int, tuple[int, int]] = {}
        self._sources: dict[int, Multipliers] = {}

    def _modelled(self) -> Floats:
        """The most that each sample may cost without breaking the last solution."""
        x, grid = self.lp.x, self._problem.grid
        fuel = x[self._dispatch.fuel.column]
        rounding = 1e-12 * (abs(fuel) + grid.price_scale * grid.power_scale)
        modelled: Floats = np.maximum(x[self._extra], x[self._var]) + fuel + max(rounding, self.accuracy)
        return modelled

    def learn(self, found: SampleResponses) -> int:
        """Add the planes that the last solution breaks, the deepest first. Returns how many."""
        cuts, grid = [response.cuts[0] for response in found.responses], self._problem.grid
        values, hard = np.array([cut.value for cut in cuts]), np.array([cut.feasibility for cut in cuts])
        levels = np.array([self._modelled(), np.full(len(cuts), 10 * grid.tolerance_mw)])
        lacking = np.maximum(values - levels[0], 0.0) * ~hard
        gain = _LEAST_GAIN * min(self._samples.weights @ lacking, _LEAST_GAIN * abs(found.trial.fuel))
        chosen: tuple[list[tuple[Cut, Floats, Floats]], ...] = [], []
        for at in np.argsort(np.where(hard, -values, -lacking), kind="stable").tolist():
            kind = int(hard[at])
            if values[at] > levels[kind, at] + gain * (not kind):
                offsets, on_farms, on_fast = self._own_terms(cuts[at], found.trial)
                levels[kind] = np.maximum(levels[kind], values[at] + offsets + self.accuracy * (not kind))
                chosen[kind].append((cuts[at], offsets, np.append(on_farms, on_fast)))
        for own in filter(None, chosen):
            self._add_planes(own, found.trial)
        return sum(map(len, chosen))

    def _own_terms(self, cut: Cut, trial: Trial) -> tuple[Floats, Floats, Floats]:
        """What a cut owes to elements that differ between samples, or that only samples have.

        Returns its value at each sample less that at its own, its slopes in the farms' outputs, and those in how far
        the fast units are on.
        """
        states, samples, problem, source = self._states, self._samples, self._problem, cut.multipliers
        rates, farms = problem.no_costs if cut.feasibility else problem.recourse_costs, samples.farms
        price = source.parts @ states.intact.balance() + problem.factors.weighted(
            source.branches, source.weights
        )
        gains = np.minimum(np.append(np.zeros(len(trial.output)), rates.drop) - price, 0.0)
        terms = (
            samples.errors @ price[states.spilled]
            + samples.droppable @ gains[[*states.spilled, *states.shed]]
        )
        costs, output = rates.fuel.of_units(farms), trial.output[farms]
        premium = clip(price[farms] - costs.slope(output), -rates.down[farms], rates.up[farms])
        premium = np.where(output > samples.farm_upper[source.outage], -rates.down[farms], premium)
        terms -= costs.best_profit(price[farms] - premium, *states.farm_ranges(slice(None))).sum(axis=1)
        return terms - terms[source.outage], -premium, -gains[states.fast] * samples.fast_mw

    def _add_planes(self, chosen: list[tuple[Cut, Floats, Floats]], trial: Trial) -> None:
        """They are of one kind. Each is as its own sample has it."""
        cuts, offsets, own = zip(*chosen)
        lp, samples, switches, hard = self.lp, self._samples, self._dispatch.switches, cuts[0].feasibility
        common = [replace(cut, multipliers=replace(cut.multipliers, outage=0)) for cut in cuts]
        columns = NO_INTS if hard else lp.add_columns(len(cuts), -np.inf)
        for block, planes in self._maker.planes(common, trial):
            on_farms, on_fast = np.hsplit(np.array(own)[block], [len(samples.farms)])
            slope, while_on = planes.slope, np.zeros(planes.slope.shape)
            slope[:, samples.farms], while_on[:, switches.decided] = on_farms, planes.while_on
            slope[np.abs(slope) < 1e-10 * (1.0 if hard else self._problem.grid.price_scale)] = 0.0
            while_on[:, samples.fast] += on_fast * switches.decided[samples.fast]
            constant = planes.constant - slope @ trial.output
            constant -= on_fast @ (switches.solution() * switches.decided)[samples.fast]
            terms = [
                (self._dispatch.output, -slope),
                (switches.columns[switches.decided], -while_on[:, switches.decided] / lp.unit),
                (planes.columns, -planes.on_columns),
            ]
            if hard:
                rows = lp.add_rows(len(block), terms, constant + np.array(offsets)[block].max(axis=1))
            else:
                rows = lp.add_rows(len(block), [*terms, (columns[block, None], 1.0)], constant, constant)
            self._sources.update(zip(rows.tolist(), (cuts[at].multipliers for at in block)))
        if not hard:
            self._hold_above(
                columns, np.array(offsets), np.array([cut.value for cut in cuts]), self._modelled()
            )
            kept = slice(-max(_MOST_OFFSETS // len(self._extra), 1), None)
            self._columns = np.append(self._columns, columns)[kept]
            self._offsets = np.vstack([self._offsets, offsets])[kept]

    def _hold_above(self, columns: Ints, offsets: Floats, values: Floats, levels: Floats) -> bool:
        """A row for each sample under its highest plane, where these values of the planes take it over its level."""
        costs = values[:, None] + offsets
        best, known = costs.argmax(axis=0), set(self._written.values())
        over = np.flatnonzero(costs.max(axis=0) > levels).tolist()
        new = np.array([at for at in over if (columns[best[at]], at) not in known], dtype=np.int64)
        planes, fuel = columns[best[new]], self._dispatch.fuel.column
        terms = [(self._extra[new, None], 1.0), (fuel, 1.0), (planes[:, None], -1.0)]
        rows = self.lp.add_rows(len(new), terms, offsets[best[new], new], droppable=True)
        self._written.update(zip(rows.tolist(), zip(planes.tolist(), new.tolist())))
        return bool(len(new))

    def tighten(self) -> bool:
        columns = self._columns
        return bool(len(columns)) and self._hold_above(
            columns, self._offsets, self.lp.x[columns], self._modelled()
        )

    def forget(self, rows: Ints) -> None:
        for row in rows.tolist():
            self._written.pop(row, None)

    def prices(self) -> tuple[Floats, Floats]:
        """What the samples add to the prices of the islands' balance, and to those of the branches' normal limits."""
        network, duals = self._problem.grid.network, self.lp.duals
        island, branch = np.zeros(network.island_count), np.zeros(network.branch_count)
        for row, source in self._sources.items():
            if row < len(duals) and duals[row]:
                island += duals[row] * source.parts
                branch[source.branches] += duals[row] * source.weights
        return island, branch
