"""The single LP (2.3), in which every outage has recourse columns of its own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS, Floats, Ints, largest
from ...errors import InputError
from ...lp.model import Term
from ...recourse.cuts import Cut, Multipliers
from ...recourse.problem import Problem
from ...recourse.states import ContingencyState, ContingencyStates, Start, Trial
from ..dispatch import Dispatch
from ..fuel import Fuel
from ..margins.columns import MarginColumns
from .part import Security

MOST_COLUMNS = 400_000
_BRANCHES_AT_ONCE = 5

# The outages' outputs are not reported from here, so their tangents may be this many times further apart.
_OUTAGE_COARSENESS = 300


def require_columns(problems: Iterable[Problem]) -> None:
    """For periods that share one LP."""
    columns = sum(
        len(problem.outages)
        * (
            2
            if problem.recourse == "none"
            else 3 * len(problem.grid.units) + np.count_nonzero(problem.max_shed)
        )
        for problem in problems
    )
    if columns > MOST_COLUMNS:
        raise InputError(
            f"method='extensive' would build an LP of {columns:,} columns, and its limit is {MOST_COLUMNS:,}. "
            "Use method='cre', which reaches the same optimum."
        )


@dataclass
class _Block:
    state: ContingencyState
    total_row: int
    resources: Ints
    columns: Ints
    balance_rows: Ints
    fuel: Fuel | None
    written: set[tuple[int, ...]] = field(default_factory=set)
    """The limits that have their row."""
    overloads: dict[tuple[bool, int], int] = field(default_factory=dict)
    """A branch's overload column, by whether it is over the drastic limit."""


class Extensive(Security):
    """Branch rows alone are held back until a solution breaks them: nearly all would stay slack."""

    def __init__(
        self, dispatch: Dispatch, states: ContingencyStates, margins: MarginColumns | None = None
    ) -> None:
        problem = states.problem
        require_columns([problem])
        super().__init__(dispatch, states, margins)
        self.include(np.arange(len(problem.outages)))
        self._blocks = [self._block(states[at]) for at in self.lp.solver.in_time(range(len(problem.outages)))]
        self._limit_rows: list[tuple[Ints, Multipliers, Floats]] = []

    def _block(self, state: ContingencyState) -> _Block:
        problem, lp, grid = self.problem, self.lp, self.problem.grid
        total: list[Term] = [(self.extra[state.position], 1.0)]
        resources = columns = balance_rows = NO_INTS
        fuel = None
        if problem.recourse != "none":
            move_limits, rates, alive = (
                state.move_limits(),
                problem.recourse_costs,
                np.flatnonzero(state.alive),
            )
            dropped = np.flatnonzero(move_limits.droppable)
            output = lp.add_columns(len(alive), move_limits.lower[alive], move_limits.upper[alive])
            up, down = (
                lp.add_columns(len(alive), 0.0, ramp[alive])
                for ramp in (move_limits.ramp_up, move_limits.ramp_down)
            )
            drop = lp.add_columns(len(dropped), 0.0, move_limits.droppable[dropped])
            moves = np.column_stack([output, self.dispatch.output[alive], up, down])
            lp.add_rows(len(alive), [(moves, np.array([1.0, -1.0, -1.0, 1.0]))], 0.0, 0.0)
            resources, columns = np.append(alive, len(grid.units) + dropped), np.append(output, drop)
            shortfall = state.start(self._idle_trial()).shortfall
            if state.plain:
                shortfall = grid.island_balance[1]
            balance_rows = lp.add_rows(
                len(shortfall), [(columns, state.balance()[:, resources])], shortfall, shortfall
            )
            if problem.recourse == "priced":
                fuel = Fuel(
                    lp,
                    rates.fuel.of_units(alive),
                    output,
                    move_limits.lower[alive],
                    move_limits.upper[alive],
                )
                total += [(self.fuel, 1.0), (fuel.column, -1.0), (drop, -rates.drop[dropped])]
                total += [(up, -rates.up[alive]), (down, -rates.down[alive])]
        total_row = int(lp.add_rows(1, total, state.blackout_cost())[0])
        return _Block(state, total_row, resources, columns, balance_rows, fuel)

    def _idle_trial(self) -> Trial:
        return Trial(np.zeros(len(self.dispatch.output)), self.problem.grid.idle_flows, 0.0)

    def tighten(self) -> bool:
        margins = None if self.margins is None else self.margins.at_solution()
        trial = Trial.at(self.problem, self.lp.x[self.dispatch.output], margins)
        if (bought := self.reserve.ends >= 0).any():
            trial = replace(trial, reserve=np.where(bought, self.reserve.solution(), np.inf))
        if sum(self._watch(block, trial) for block in self.lp.solver.in_time(self._blocks)):
            return True
        width = max(self.dispatch.width, _OUTAGE_COARSENESS * self.dispatch.finest_width)
        return bool(sum(block.fuel.refine(width) for block in self._blocks if block.fuel))

    def _watch(self, block: _Block, trial: Trial) -> int:
        """Add the rows of this outage that the last solution breaks."""
        state, grid = block.state, self.problem.grid
        start = state.start(trial)
        count = self._watch_flows(block, start, state.drastic_flows(start), drastic=True)
        if self.problem.recourse != "none":
            move = np.zeros(grid.resource_injection.shape[1])
            move[block.resources] = self.lp.x[block.columns] - state.resources(trial.output)[block.resources]
            count += self._watch_flows(block, start, state.flows_after(start, move), drastic=False)
            if start.margins is not None or start.reserve is not None:
                count += self._watch_units(block, start, start.output + move[: len(grid.units)])
        return count

    def _watch_flows(self, block: _Block, start: Start, flows: Floats, *, drastic: bool) -> int:
        problem, lp, state = self.problem, self.lp, block.state
        limits = state.drastic_limits(start) if drastic else state.emergency_limits(start)
        over = largest(limits.excess(flows), len(flows), problem.grid.tolerance_mw)
        sides = (limits.direction(flows, over) < 0).astype(int)
        # A branch that is over both ways needs both of its rows.
        overfull = over[limits.band(over)[1] < 0]
        over, sides = (
            np.append(over, np.tile(overfull, 2)),
            np.append(sides, np.repeat([0, 1], len(overfull))),
        )
        keys = dict.fromkeys((drastic, *pair) for pair in zip(over.tolist(), sides.tolist()))
        fresh = [key for key in keys if key not in block.written][:_BRANCHES_AT_ONCE]
        if not fresh:
            return 0
        block.written.update(fresh)
        _, new, sides = np.array(fresh).T
        if drastic:
            columns, (factors, by_part) = self.dispatch.output, state.drastic_factors(new, start.distribution)
        else:
            columns, factors = (
                block.columns,
                state.network.factors(new, start.distribution)[:, block.resources],
            )
            by_part = np.zeros((len(new), state.part_count))
        sign = 1.0 - 2 * sides
        terms: list[Term] = [(columns, factors), *self._margin_terms(block, len(start.output) + new, sides)]
        if problem.penalty is not None:
            for branch in new.tolist():
                if (drastic, branch) not in block.overloads:
                    column = lp.add_columns(1, entries=(block.total_row, -problem.penalty))
                    block.overloads[drastic, branch] = int(column[0])
            terms.append((np.array([[block.overloads[drastic, branch]] for branch in new]), -sign[:, None]))
        bound = sign * limits.limit[new] - (flows[new] - factors @ lp.x[columns])
        rows = lp.add_rows(len(new), terms, np.where(sides, bound, -np.inf), np.where(sides, np.inf, bound))
        self._limit_rows.append(
            (rows, Multipliers(state.position, NO_FLOATS, new, NO_FLOATS, len(new) * drastic), by_part)
        )
        return len(new)

    def _watch_units(self, block: _Block, start: Start, output: Floats) -> int:
        whole, narrowed = block.state.move_limits(), block.state.room_to_move(start)
        over = np.array([output - narrowed.upper, narrowed.lower - output]) > self.problem.grid.tolerance_mw
        fresh = [key for key in zip(*np.nonzero(over)) if key not in block.written]
        if fresh:
            block.written.update(fresh)
            sides, units = np.array(fresh).T
            columns = block.columns[np.searchsorted(block.resources, units), None]
            sign, (ends, on_ends) = 1.0 - 2 * sides[:, None], self.reserve.end_term(sides, units)
            on_ends = on_ends * block.state.ramped[sides, units, None]
            terms = [(columns, 1.0), *self._margin_terms(block, units, sides), (ends, sign * on_ends)]
            bound = np.where(on_ends[:, 0], 0.0, np.where(sides, whole.lower[units], whole.upper[units]))
            self.lp.add_rows(
                len(units), terms, np.where(sides, bound, -np.inf), np.where(sides, np.inf, bound)
            )
        return len(fresh)

    def _margin_terms(self, block: _Block, limits: Ints, sides: Ints) -> list[Term]:
        if self.margins is None:
            return []
        columns = [
            [self.margins.column(block.state.position, *key)] for key in zip(limits.tolist(), sides.tolist())
        ]
        return [(np.array(columns), 1.0 - 2 * sides[:, None])]

    def add(
        self, cuts: list[Cut], trial: Trial, group: Ints | None = None, *, if_broken: bool = False
    ) -> int:
        """The LP is complete without cuts."""
        return 0

    def multipliers(self) -> list[tuple[float, Multipliers]]:
        duals = self.lp.duals
        found = [
            Multipliers(block.state.position, duals[block.balance_rows], NO_INTS, NO_FLOATS)
            for block in self._blocks
            if len(block.balance_rows)
        ]
        for rows, source, by_part in self._limit_rows:
            found.append(replace(source, parts=-duals[rows] @ by_part, weights=duals[rows]))
        return [(1.0, source) for source in found]
