"""The grid just after one outage: its parts, its flows, and the room left to act."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..arrays import Bools, Floats, Ints, sum_by
from ..grid.flow_map import LANES
from ..grid.outages import Outage, OutageFlows
from .limits import FlowLimits, StateMargins
from .problem import MoveLimits, Problem

INTACT = -1
"""The position of the state with no outage."""


class TrialMargins(Protocol):
    """The margins that one policy for the forecast errors calls for."""

    @property
    def shares(self) -> Floats: ...

    @property
    def spread(self) -> Floats:
        """The standard deviation of each flow in the intact grid."""

    @property
    def reach(self) -> Floats:
        """For each branch, the most that a margin can be in multiples of the standard deviation."""

    @property
    def of_units(self) -> Floats:
        """Where there are two rows, the first is upward and the second downward."""

    def after(self, state: ContingencyState) -> StateMargins: ...

    def of_pairs(
        self, flows: Floats, branches: Ints, lost: Ints, factors: Floats, limit: Floats
    ) -> tuple[Floats, Bools]:
        """Bounds on some branches' margins, each after the loss of another, and which of them are exact.

        All are that would take their flow past `limit`.
        """


@dataclass(frozen=True)
class Trial:
    """A nominal dispatch, with its margins where there are forecast errors."""

    output: Floats
    flows: Floats
    fuel: float
    margins: TrialMargins | None = None

    @classmethod
    def at(cls, problem: Problem, output: Floats, margins: TrialMargins | None = None) -> Trial:
        return cls(output, problem.grid.flows(output), problem.grid.units.costs.total(output), margins)


@dataclass(frozen=True)
class Start:
    """The state from which recourse starts: the lost elements are gone, and nothing has moved."""

    output: Floats
    flows: Floats
    shortfall: Floats
    """For each part, the MW that it lacks."""
    distribution: Floats
    margins: StateMargins | None


class ContingencyState:
    """One outage. A `plain` one takes out branches alone, and leaves the islands whole."""

    def __init__(self, problem: Problem, position: int) -> None:
        grid, outage = problem.grid, Outage("nothing") if position == INTACT else problem.outages[position]
        self.problem, self.grid, self.position = problem, grid, position
        self.network = OutageFlows(grid, outage)
        self.lost_units, self.lost_fixed = list(outage.units), list(outage.fixed)
        split = self.network.split
        self.part = grid.network.island if split is None else split
        self.part_count = grid.network.island_count if split is None else int(split.max()) + 1
        self.plain = split is None and not outage.units and not outage.fixed

    def blackout_cost(self) -> float:
        lost = list(self.problem.outages[self.position].blacked_out)
        return float(self.problem.recourse_costs.drop[lost] @ -self.grid.fixed.injection[lost])

    def fuel(self, trial: Trial) -> float:
        """The cost before any recourse: that of the units that remain, and of demand on a lost busbar."""
        if self.plain or self.problem.recourse != "priced":
            return trial.fuel
        return float(self.grid.units.costs.each(trial.output) @ self.alive) + self.blackout_cost()

    def balance(self) -> Floats:
        """For each part, what one MW of each resource adds to it."""
        if self.network.split is None:
            return self.grid.island_balance[0]
        return self._balance_of_parts

    @cached_property
    def _balance_of_parts(self) -> Floats:
        return self.grid.balance(self.part, self.part_count)[0]

    @cached_property
    def alive(self) -> Bools:
        alive = np.ones(len(self.grid.units), dtype=bool)
        alive[self.lost_units] = False
        return alive

    @cached_property
    def cut_off(self) -> Bools:
        """The parts other than the largest of each island. A tie goes to the part with the reference."""
        network = self.grid.network
        size = sum_by(self.part, (self.grid.node_bus >= 0).astype(float), self.part_count)
        size[self.part[network.reference]] += 0.5
        island = np.zeros(self.part_count, dtype=np.int64)
        island[self.part] = network.island
        main = np.zeros(network.island_count)
        np.maximum.at(main, island, size)
        cut_off: Bools = size < main[island]
        return cut_off

    @cached_property
    def dead(self) -> Bools:
        """The parts that the outage leaves with no unit."""
        served: Bools = (self.balance()[:, : len(self.alive)][:, self.alive] != 0).any(axis=1)
        return ~served

    @cached_property
    def unaffected(self) -> Bools:
        """The units that are neither lost nor cut off, and so keep their usual range and ramp."""
        if self.network.split is None:
            return self.alive
        return self.alive & (self.balance()[self.cut_off, : len(self.alive)] == 0).all(axis=0)

    def drastic_limits(self, start: Start) -> FlowLimits:
        return FlowLimits(self._limit(self.problem.drastic_limit, 0), start.margins)

    def emergency_limits(self, start: Start) -> FlowLimits:
        return FlowLimits(self._limit(self.problem.emergency_limit, 1), start.margins)

    def _limit(self, usual: Floats, stage: int) -> Floats:
        limit = self.network.limits(usual)
        if self.position in self.problem.own_limits:
            branches, own = self.problem.own_limits[self.position]
            limit = limit.copy()
            limit[branches] = own[stage]
        return limit

    def move_limits(self, margins: StateMargins | None = None) -> MoveLimits:
        if margins is not None:
            return self.move_limits().less_margins(margins.of_units)
        usual = self.problem.move_limits
        if self.plain:
            return usual
        trips = (self.balance()[self.cut_off, : len(self.alive)] != 0).any(axis=0)
        fixed_part = self.part[self.grid.fixed.node]
        drops = self.dead[fixed_part] | (self.cut_off[fixed_part] & ~self.problem.is_demand)
        droppable = np.where(drops, np.abs(self.grid.fixed.injection), usual.droppable)
        droppable[self.lost_fixed] = 0.0
        return MoveLimits(
            np.where(trips, np.minimum(usual.lower, 0), usual.lower) * self.alive,
            np.where(trips, np.maximum(usual.upper, 0), usual.upper) * self.alive,
            np.where((trips & (usual.upper > 0)) | ~self.alive, np.inf, usual.ramp_down),
            np.where((trips & (usual.lower < 0)) | ~self.alive, np.inf, usual.ramp_up),
            droppable,
        )

    def resources(self, output: Floats) -> Floats:
        """The resources once the lost elements are gone."""
        dropped = np.zeros(len(self.grid.fixed))
        dropped[self.lost_fixed] = np.abs(self.grid.fixed.injection[self.lost_fixed])
        return np.concatenate([output * self.alive, dropped])

    def start(self, trial: Trial) -> Start:
        grid, distribution = self.grid, self.network.distribution()
        margins = None if trial.margins is None else trial.margins.after(self)
        if self.plain:
            flows = self.network.flows(trial.flows, distribution)
            return Start(trial.output, flows, np.zeros(self.part_count), distribution, margins)
        injection = grid.resource_injection @ self.resources(trial.output)
        flows = self.network.flows(grid.idle_flows + grid.network.flows(injection), distribution)
        shortfall = -sum_by(self.part, injection + grid.fixed_injection, self.part_count)
        return Start(trial.output * self.alive, flows, shortfall, distribution, margins)

    def moved(self, start: Start, move: Floats) -> Start:
        """The start of further recourse, once the units have made a move."""
        resources = np.append(move, np.zeros(len(self.grid.fixed)))
        flows, shortfall = self.flows_after(start, resources), start.shortfall - self.balance() @ resources
        return replace(start, output=start.output + move, flows=flows, shortfall=shortfall)

    def flows_after(self, start: Start, move: Floats) -> Floats:
        """The flows once the resources have moved."""
        change = self.grid.network.flow_map.flows(self.grid.resource_injection @ move)
        return start.flows + self.network.flows(change, start.distribution)

    def factors(self, start: Start, branches: Ints) -> Floats:
        """What one MW of each resource adds to each part's balance, and then to some flows."""
        return np.concatenate([self.balance(), self.network.factors(branches, start.distribution)])

    def prices(self, start: Start, branches: Ints, duals: Floats) -> Floats:
        """`duals @ factors`, without the factors."""
        weights = self.network.intact_weights(branches, duals[self.part_count :], start.distribution)
        return duals[: self.part_count] @ self.balance() + self.problem.factors.weighted(*weights)

    @cached_property
    def _pickup(self) -> tuple[Floats, Ints]:
        """Each unit's share of its part's shortfall, and that part."""
        weight, part = self.problem.pickup * self.alive, self.part[self.grid.units.node]
        total = sum_by(part, weight, self.part_count)[part]
        return np.divide(weight, total, out=np.zeros(len(weight)), where=total > 0), part

    def pickup_move(self, start: Start) -> Floats:
        """The move of the resources by which the units make up the loss, before any recourse."""
        share, part = self._pickup
        return np.append(share * start.shortfall[part], np.zeros(len(self.grid.fixed)))

    def drastic_flows(self, start: Start) -> Floats:
        """The flows before recourse, when the units have made up the loss. A part with none carries nothing."""
        if self.plain:
            return start.flows
        share, part = self._pickup
        flows = self.flows_after(start, self.pickup_move(start))
        held = sum_by(part, share, self.part_count) > 0
        return flows * held[self.part[self.grid.network.start]]

    def drastic_factors(self, branches: Ints, distribution: Floats) -> tuple[Floats, Floats]:
        """How those flows change with each unit's nominal output, and with each part's shortfall."""
        count = len(self.grid.units)
        factors = self.network.factors(branches, distribution)[:, :count]
        if self.plain:
            return factors, np.zeros((len(branches), self.part_count))
        share, part = self._pickup
        by_part = (factors * share) @ (part[:, None] == np.arange(self.part_count))
        return (factors - by_part @ self.balance()[:, :count]) * self.alive, by_part


class ContingencyStates(dict[int, ContingencyState]):
    """Each outage's state, made when first asked for."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem

    def in_turn(self, outages: list[int]) -> Iterator[ContingencyState]:
        """Some states, with their distribution factors found for many at once."""
        for first in range(0, len(outages), LANES):
            block = [self[outage] for outage in outages[first : first + LANES]]
            self.problem.grid.network.prepare_transfers(
                np.concatenate([state.network.cancelled for state in block])
            )
            yield from block

    def __missing__(self, position: int) -> ContingencyState:
        self[position] = ContingencyState(self.problem, position)
        return self[position]
