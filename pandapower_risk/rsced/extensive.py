"""The single LP (2.3), in which every outage has recourse columns of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, largest
from ..dispatch.fuel import Fuel
from ..errors import InputError
from ..lp.model import Solver, Term
from .aftermath import Aftermath, Aftermaths, Probe
from .cuts import Multipliers
from .evaluation import Evaluation
from .master import Master

MOST_COLUMNS = 400_000
_BRANCHES_AT_ONCE = 5


@dataclass
class _Block:
    aftermath: Aftermath
    total_row: int
    watched: Bools
    resources: Ints
    columns: Ints
    balance_rows: Ints
    fuel: Fuel | None


class Extensive(Master):
    """Branch rows alone are held back until a solution breaks them: nearly all would stay slack."""

    def __init__(self, aftermaths: Aftermaths, solver: Solver) -> None:
        problem = aftermaths.problem
        each = (
            3 * len(problem.grid.units) + np.count_nonzero(problem.max_shed)
            if problem.recourse != "none"
            else 2
        )
        if len(problem.outages) * each > MOST_COLUMNS:
            raise InputError(
                f"method='extensive' would build an LP of {len(problem.outages) * each:,} columns, and its limit is "
                f"{MOST_COLUMNS:,}. Use method='cre', which reaches the same optimum."
            )
        super().__init__(aftermaths, solver)
        self.include(np.arange(len(problem.outages)))
        self._blocks = [self._block(aftermaths[outage]) for outage in range(len(problem.outages))]
        self._limit_rows: list[tuple[Ints, Multipliers, Floats]] = []

    def _block(self, aftermath: Aftermath) -> _Block:
        problem, lp, grid = self.problem, self.lp, self.problem.grid
        total: list[Term] = [(self.extra[aftermath.position], 1.0)]
        resources = columns = balance_rows = NO_INTS
        fuel = None
        if problem.recourse != "none":
            room, tariff, alive = aftermath.room(), problem.tariff, np.flatnonzero(aftermath.alive)
            dropped = np.flatnonzero(room.droppable)
            output = lp.add_columns(len(alive), room.lower[alive], room.upper[alive])
            up, down = (
                lp.add_columns(len(alive), 0.0, ramp[alive]) for ramp in (room.ramp_up, room.ramp_down)
            )
            drop = lp.add_columns(len(dropped), 0.0, room.droppable[dropped])
            moves = np.column_stack([output, self.nominal.output[alive], up, down])
            lp.add_rows(len(alive), [(moves, np.array([1.0, -1.0, -1.0, 1.0]))], 0.0, 0.0)
            resources, columns = np.append(alive, len(grid.units) + dropped), np.append(output, drop)
            shortfall = aftermath.start(self._idle_probe()).shortfall
            if aftermath.plain:
                shortfall = grid.island_balance[1]
            balance_rows = lp.add_rows(
                len(shortfall), [(columns, aftermath.balance()[:, resources])], shortfall, shortfall
            )
            if problem.recourse == "priced":
                fuel = Fuel(lp, tariff.costs.of_units(alive), output, room.lower[alive], room.upper[alive])
                total += [(self.fuel, 1.0), (fuel.column, -1.0), (drop, -tariff.drop[dropped])]
                total += [(up, -tariff.up[alive]), (down, -tariff.down[alive])]
        total_row = int(lp.add_rows(1, total, aftermath.blackout_cost())[0])
        watched = np.zeros((2, len(grid.branches)), dtype=bool)
        return _Block(aftermath, total_row, watched, resources, columns, balance_rows, fuel)

    def _idle_probe(self) -> Probe:
        return Probe(np.zeros(len(self.nominal.output)), self.problem.grid.idle_flows, 0.0)

    def solve(self) -> bool:
        while self.nominal.solve():
            probe = Probe.at(self.problem, self.lp.x[self.nominal.output])
            if sum(self._watch(block, probe) for block in self._blocks):
                continue
            # The outages' outputs are not reported from here, so their costs need less precision.
            width = max(self.nominal.width, 300 * self.nominal.finest_width)
            if not sum(block.fuel.refine(width) for block in self._blocks if block.fuel):
                return True
        return False

    def _watch(self, block: _Block, probe: Probe) -> int:
        """Add the rows of this outage that the last solution breaks."""
        problem, lp, aftermath = self.problem, self.lp, block.aftermath
        start, count = aftermath.start(probe), 0
        stages = [(aftermath.drastic_flows(start), problem.drastic_limit)]
        if problem.recourse != "none":
            move = np.zeros(problem.grid.resource_injection.shape[1])
            move[block.resources] = lp.x[block.columns] - aftermath.resources(probe.output)[block.resources]
            stages.append((aftermath.flows_after(start, move), problem.emergency_limit))
        for stage, (flows, limit) in enumerate(stages):
            limit = aftermath.network.limits(limit)
            excess = np.where(block.watched[stage], 0.0, np.abs(flows) - limit)
            new = largest(excess, _BRANCHES_AT_ONCE, problem.grid.tolerance_mw)
            if not len(new):
                continue
            block.watched[stage, new], count = True, count + len(new)
            if stage == 0:
                columns, (factors, by_part) = (
                    self.nominal.output,
                    aftermath.drastic_factors(new, start.distribution),
                )
            else:
                columns, factors = (
                    block.columns,
                    aftermath.network.factors(new, start.distribution)[:, block.resources],
                )
                by_part = np.zeros((len(new), aftermath.part_count))
            terms: list[Term] = [(columns, factors)]
            if problem.penalty is not None:
                beyond = lp.add_columns(2 * len(new), entries=(block.total_row, -problem.penalty))
                terms.append((beyond.reshape(-1, 2), np.array([1.0, -1.0])))
            idle = flows[new] - factors @ lp.x[columns]
            rows = lp.add_rows(len(new), terms, -limit[new] - idle, limit[new] - idle)
            source = Multipliers(aftermath.position, NO_FLOATS, new, NO_FLOATS, len(new) * (stage == 0))
            self._limit_rows.append((rows, source, by_part))
        return count

    def learn(self, evaluation: Evaluation, *, everything: bool = False) -> int:
        """The LP is complete without cuts."""
        return 0

    def multipliers(self) -> list[tuple[float, Multipliers]]:
        duals = self.lp.duals
        found = [
            Multipliers(block.aftermath.position, duals[block.balance_rows], NO_INTS, NO_FLOATS)
            for block in self._blocks
            if len(block.balance_rows)
        ]
        for rows, source, by_part in self._limit_rows:
            found.append(replace(source, parts=-duals[rows] @ by_part, weights=duals[rows]))
        return [(1.0, source) for source in found]
