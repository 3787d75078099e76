"""The grid just after one outage: its parts, its flows, and the room left to act."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..arrays import NO_FLOATS, Bools, Floats, Ints, sum_by
from ..grid.flow_map import LANES
from ..grid.model import METER
from ..grid.outages import Outage, OutageFlows
from .problem import MoveLimits, Problem

INTACT = -1
"""The position of the state with no outage."""


class StateMargins(Protocol):
    """The margins after one outage. Where there are two rows, the first is upward and the second downward."""

    @property
    def of_units(self) -> Floats: ...

    @property
    def widest(self) -> Floats:
        """For each branch, a bound on both of its margins that is cheap to find."""

    def of_branches(self, branches: Ints) -> Floats: ...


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
    reserve: Floats | None = None
    """The MW bought of each unit: a row upward and one downward, infinite where none need be."""
    reserve_cost: float = 0.0
    """It is paid in every outcome, and is no part of `fuel` or of an outage's cost."""

    @property
    def decided(self) -> Floats:
        """The outputs, and then any reserve."""
        bought = NO_FLOATS if self.reserve is None else self.reserve[np.isfinite(self.reserve)]
        return np.append(self.output, bought)

    @classmethod
    def at(cls, problem: Problem, output: Floats, margins: TrialMargins | None = None) -> Trial:
        return cls(output, problem.grid.flows(output), problem.grid.units.costs.total(output), margins)


@dataclass(slots=True)
class Start:
    """The state from which recourse starts: the lost elements are gone, and nothing has moved."""

    output: Floats
    flows: Floats
    shortfall: Floats
    """For each part, the MW that it lacks."""
    distribution: Floats
    margins: StateMargins | None
    reserve: Floats | None


@dataclass(slots=True)
class FlowLimits:
    """Each flow plus its margin must stay within `limit`, in both directions."""

    limit: Floats
    margins: StateMargins | None

    def excess(self, flows: Floats) -> Floats:
        """The MW by which each branch is over, in its worse direction. Exact wherever it is positive."""
        excess = np.abs(flows) - self.limit
        if self.margins is not None:
            excess += self.margins.widest
            close = np.flatnonzero(excess > 0)
            middle, reach = self.band(close)
            excess[close] = np.abs(flows[close] - middle) - reach
        return excess

    def band(self, branches: Ints) -> tuple[Floats | float, Floats]:
        """The middle of the flows that are allowed, and how far they reach from it: below zero if none is."""
        if self.margins is None:
            return 0.0, self.limit[branches]
        up, down = self.margins.of_branches(branches)
        return (down - up) / 2, self.limit[branches] - (up + down) / 2

    def direction(self, flows: Floats, branches: Ints) -> Floats:
        """The sign of the worse direction of some branches."""
        return np.copysign(1.0, flows[branches] - self.band(branches)[0])

    def overloads(self, flows: Floats, tolerance: float) -> tuple[Ints, Floats]:
        """The branches that are over, and by how many MW: a negative number where they are over backward."""
        excess = self.excess(flows)
        (over,) = (excess > tolerance).nonzero()
        return over, excess[over] * self.direction(flows, over) if len(over) else NO_FLOATS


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
        self._loses_injections = bool(outage.units or outage.fixed)
        self.plain = split is None and not self._loses_injections
        self.alive: Bools = np.ones(len(grid.units), dtype=bool)
        self.alive[self.lost_units] = False

    def blackout_cost(self) -> float:
        lost = list(self.problem.outages[self.position].blacked_out)
        return float(self.problem.recourse_costs.drop[lost] @ -self.grid.fixed.injection[lost])

    def fuel(self, trial: Trial) -> float:
        """The cost before any recourse: that of the units that remain, and of demand on a lost busbar."""
        if not self._loses_injections or self.problem.recourse != "priced":
            return trial.fuel
        return float(self.grid.units.costs.each(trial.output) @ self.alive) + self.blackout_cost()

    def balance(self) -> Floats:
        """For each part, what one MW of each resource adds to it."""
        return self._balance[0]

    @cached_property
    def _balance(self) -> tuple[Floats, Floats]:
        """Also what each part lacks with every unit at zero."""
        grid = self.grid
        rows, demand = (
            grid.island_balance if self.network.split is None else grid.balance(self.part, self.part_count)
        )
        return rows, demand - rows @ self.resources(np.zeros(len(self.alive))) if self.lost_fixed else demand

    def shortfall(self, output: Floats) -> Floats:
        """For each part, the MW that it lacks. A nominal dispatch is taken to balance the intact grid."""
        if self.plain:
            return np.zeros(self.part_count)
        rows, demand = self._balance
        return demand - rows[:, : len(output)].dot(output * self.alive)

    @cached_property
    def _cut_off(self) -> Bools:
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
    def _dead(self) -> Bools:
        """The parts that the outage leaves with no unit."""
        served: Bools = (self.balance()[:, : len(self.alive)][:, self.alive] != 0).any(axis=1)
        return ~served

    @cached_property
    def unaffected(self) -> Bools:
        """The units that are neither lost nor cut off, and so keep their usual range and ramp."""
        if self.network.split is None:
            return self.alive
        return self.alive & (self.balance()[self._cut_off, : len(self.alive)] == 0).all(axis=0)

    @cached_property
    def price_range(self) -> Floats:
        """Bounds on each part's price. Where all load is shed, any price from VoLL up is a dual, yet overstates it."""
        bounds, fixed_part = np.where(self._dead, 0.0, [[-np.inf], [np.inf]]), self.part[self.grid.fixed.node]
        stranded = self._dead[fixed_part]
        np.maximum.at(bounds[1], fixed_part[stranded], self.problem.recourse_costs.drop[stranded])
        return bounds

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

    def room_to_move(self, start: Start) -> MoveLimits:
        """The move limits at a trial: within the reserve that it has bought, and less its margins."""
        limits = self.move_limits()
        if start.reserve is not None:
            limits = limits.within(start.output, np.where(self.ramped, start.reserve, np.inf))
        return limits if start.margins is None else limits.less_margins(start.margins.of_units)

    @property
    def ramped(self) -> Bools:
        return self.problem.move_limits.ramped(self.alive, self.unaffected)

    def move_limits(self) -> MoveLimits:
        """A unit that is cut off may trip, and a fixed element that is stranded may be dropped whole."""
        usual = self.problem.move_limits
        if self.has_usual_moves:
            return usual
        return replace(usual.after_loss(self.alive, self.unaffected), droppable=self._droppable())

    def _droppable(self) -> Floats:
        fixed, problem = self.grid.fixed, self.problem
        part = self.part[fixed.node]
        stranded = self._dead[part] | (self._cut_off[part] & ~problem.is_demand)
        droppable = np.where(stranded, np.abs(fixed.injection), problem.max_shed)
        droppable[self.lost_fixed] = 0.0
        return droppable

    @cached_property
    def has_usual_moves(self) -> bool:
        """Whether the outage leaves every unit and fixed element its range. Most that strand only load do."""
        return self.plain or bool(
            self.unaffected.all() and (self._droppable() == self.problem.max_shed).all()
        )

    def resources(self, output: Floats) -> Floats:
        """The resources once the lost elements are gone."""
        dropped = np.zeros(len(self.grid.fixed))
        dropped[self.lost_fixed] = np.abs(self.grid.fixed.injection[self.lost_fixed])
        return np.concatenate([output * self.alive, dropped])

    def start(self, trial: Trial) -> Start:
        grid, distribution, output, flows = self.grid, self.network.distribution(), trial.output, trial.flows
        if self._loses_injections:
            output, flows = output * self.alive, grid.idle_flows + self._intact_flows(self.resources(output))
        margins = None if trial.margins is None else trial.margins.after(self)
        flows = self.network.flows(flows, distribution)
        return Start(output, flows, self.shortfall(output), distribution, margins, trial.reserve)

    def _intact_flows(self, resources: Floats) -> Floats:
        return self.grid.network.flow_map.flows(self.grid.resource_injection @ resources)

    def moved(self, start: Start, move: Floats) -> Start:
        """The start of further recourse, once the units have made a move."""
        resources = np.append(move, np.zeros(len(self.grid.fixed)))
        flows, shortfall = self.flows_after(start, resources), start.shortfall - self.balance() @ resources
        return replace(start, output=start.output + move, flows=flows, shortfall=shortfall)

    def flows_after(self, start: Start, move: Floats) -> Floats:
        """The flows once the resources have moved."""
        return start.flows + self.network.flows(self._intact_flows(move), start.distribution)

    def factors(self, start: Start, branches: Ints) -> Floats:
        """What one MW of each resource adds to each part's balance, and then to some flows."""
        return np.concatenate([self.balance(), self.network.factors(branches, start.distribution)])

    def prices(self, start: Start, branches: Ints, duals: Floats) -> Floats:
        """`duals @ factors`, without the factors."""
        weights = self.network.intact_weights(branches, duals[self.part_count :], start.distribution)
        return duals[: self.part_count] @ self.balance() + self.problem.factors.weighted(*weights)

    @cached_property
    def _pickup(self) -> dict[int, Floats]:
        """For each part whose units can make up a shortfall, each unit's share of it."""
        weight, part = self.problem.pickup * self.alive, self.part[self.grid.units.node]
        total = sum_by(part, weight, self.part_count)
        return {at: weight * (part == at) / total[at] for at in np.flatnonzero(total > 0).tolist()}

    @cached_property
    def _dark(self) -> Bools:
        """The other parts, which have no power before recourse."""
        dark = np.ones(self.part_count, dtype=bool)
        dark[list(self._pickup)] = False
        return dark

    @cached_property
    def _dark_nodes(self) -> Ints:
        return np.flatnonzero(self._dark[self.part])

    @cached_property
    def _dark_branches(self) -> Ints:
        return np.flatnonzero(
            self._dark[self.part[self.grid.network.start]] & (self.grid.branches.et != METER)
        )

    def _flows_from(self, nodes: Ints, mw: Floats, distribution: Floats) -> Floats:
        injection = np.zeros(len(self.part))
        injection[nodes] = mw
        return self.network.flows(self.grid.network.flow_map.flows(injection), distribution)

    def pickup_move(self, start: Start) -> Floats:
        """The move of the resources by which the units make up the loss, before any recourse."""
        move = np.zeros(len(self.alive) + len(self.grid.fixed))
        for part, shares in self._pickup.items():
            move[: len(shares)] += start.shortfall[part] * shares
        return move

    def drastic_flows(self, start: Start) -> Floats:
        """The flows before recourse, when the units have made up the loss. A part with none carries nothing."""
        if self.plain:
            return start.flows
        flows = start.flows.copy()
        for part, shares in self._pickup.items():
            change = start.shortfall[part] * self.problem.factors.pickup_flows(shares)
            flows += self.network.flows(change, start.distribution)
        if len(dark := self._dark_nodes):
            # Or the lost branches that stay in place would go on feeding them.
            injection = (
                self.grid.resource_injection @ self.resources(start.output) + self.grid.fixed_injection
            )
            if injection[dark].any():
                flows -= self._flows_from(dark, injection[dark], start.distribution)
            flows[self._dark_branches] = 0.0
        return flows

    def drastic_factors(self, branches: Ints, distribution: Floats) -> tuple[Floats, Floats]:
        """How those flows change with each unit's nominal output, and with each part's shortfall."""
        return self._with_pickup(
            self.network.factors(branches, distribution), distribution, lambda flows: flows[branches]
        )

    def drastic_slopes(self, start: Start, branches: Ints, weights: Floats) -> tuple[Floats, Floats]:
        """`weights @ drastic_factors`, without the factors."""
        intact = self.network.intact_weights(branches, weights, start.distribution)
        factors = self.problem.factors.weighted(*intact)
        return self._with_pickup(factors, start.distribution, lambda flows: weights @ flows[branches])

    def _with_pickup(
        self, factors: Floats, distribution: Floats, measure: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """`measure` takes from all flows what the factors are of."""
        count, by_part = len(self.alive), np.zeros((*factors.shape[:-1], self.part_count))
        if self.plain:
            return factors[..., :count].copy(), by_part
        for part, shares in self._pickup.items():
            by_part[..., part] = factors[..., :count] @ shares
        # What a dark part lacks is made up, as it were, on the spot.
        for part in np.flatnonzero(self._dark).tolist():
            node = np.flatnonzero(self.part == part)[:1]
            by_part[..., part] = measure(self._flows_from(node, np.ones(1), distribution))
        balance, counted = self.balance()[:, :count], self.alive
        if len(self._dark_nodes):
            counted = counted & (
                ~self._dark[self.part[self.grid.units.node]] | balance[~self._dark].any(axis=0)
            )
        return (factors[..., :count] - by_part @ balance) * counted, by_part


class ContingencyStates(dict[int, ContingencyState]):
    """Each outage's state, made when first asked for."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem

    def in_turn(self, outages: list[int]) -> Iterator[ContingencyState]:
        """Some states. Their distribution factors are found many at once."""
        for first in range(0, len(outages), LANES):
            block = [self[outage] for outage in outages[first : first + LANES]]
            cancelled = np.concatenate([state.network.cancelled for state in block])
            self.problem.grid.network.prepare_transfers(cancelled)
            yield from block

    def starts(self, outages: list[int], trial: Trial) -> Iterator[tuple[ContingencyState, Start]]:
        """Each state with its `start`. Those of simple outages are found many at once."""
        problem, network = self.problem, self.problem.grid.network
        for first in range(0, len(outages), LANES):
            block = list(self.in_turn(outages[first : first + LANES]))
            if problem.recourse != "none":
                # The lost branches' shift factors are far cheaper together than in each walk.
                problem.factors.holding(np.concatenate([state.network.cancelled for state in block]))
            simple = [state for state in block if problem.simple[state.position]]
            lost = np.array([problem.outages[state.position].branches[0] for state in simple], dtype=np.int64)
            distribution, own = network.transfers(lost), (np.arange(len(lost)), lost)
            distribution *= np.array([state.network.transfer_per_flow.item() for state in simple])[:, None]
            flows = distribution * trial.flows[lost, None]
            flows += trial.flows
            flows[own] = 0.0
            rows = zip(flows, distribution[:, None])
            for state in block:
                if problem.simple[state.position]:
                    after, factors = next(rows)
                    margins = None if trial.margins is None else trial.margins.after(state)
                    shortfall = state.shortfall(trial.output)
                    yield state, Start(trial.output, after, shortfall, factors, margins, trial.reserve)
                else:
                    yield state, state.start(trial)

    def __missing__(self, position: int) -> ContingencyState:
        self[position] = ContingencyState(self.problem, position)
        return self[position]
