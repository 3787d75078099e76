"""The data of a study: its steps, and the fleet that joins them.

An array "by step and unit" has a row for each step and a column for each unit of the fleet.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, or_default
from ..grid.costs import Costs
from ..grid.model import Elements, Grid, Units
from ..recourse.problem import Problem
from ..wind.problem import WindProblem

# Hours that are this close are the same, whatever the rounding of a step's length.
SAME_HOURS = 1e-9


@dataclass(frozen=True)
class Step:
    """`members` gives the place in the fleet of each of its grid's units. Any further ones are always on."""

    label: object
    problem: Problem
    wind: WindProblem | None
    members: Ints

    @property
    def grid(self) -> Grid:
        return self.problem.grid

    def own(self, of_fleet: np.ndarray, default: float) -> np.ndarray:
        """Values for the fleet, in the order of this step's units."""
        return np.append(of_fleet[self.members], np.full(len(self.grid.units) - len(self.members), default))

    def narrowed(self, margins: Floats) -> Step:
        """With each unit's range less an upward and a downward margin."""
        units = self.grid.units
        lower = units.lower + margins[1]
        grid = _with_units(
            self.grid, replace(units, lower=lower, upper=np.maximum(units.upper - margins[0], lower))
        )
        return replace(self, problem=replace(self.problem, grid=grid))

    def committed(self, on: Floats) -> Step:
        """With each unit scaled by how far it is on, so that one that is off has no range, cost or pickup."""
        if (on == 1).all() and self.problem.samples is None:
            return self
        units, problem = self.grid.units, self.problem
        scaled = replace(
            units, lower=units.lower * on, upper=units.upper * on, costs=_scaled(units.costs, on)
        )
        grid = _with_units(self.grid, scaled)
        ramp = np.where(on > 0, problem.ramp, 0.0) * on
        samples = problem.samples and problem.samples.committed(on)
        problem = replace(problem, grid=grid, ramp=ramp, pickup=problem.pickup * on.round(), samples=samples)
        return replace(self, problem=problem, wind=self.wind and replace(self.wind, grid=grid))


def _with_units(grid: Grid, units: Units) -> Grid:
    """A copy keeps the grid's factors and tolerances, which `replace` would drop."""
    changed = copy.copy(grid)
    vars(changed).update(vars(grid), units=units)
    return changed


def _scaled(costs: Costs, on: Floats) -> Costs:
    """on * F(output / on), the perspective of each cost."""
    running = on > 0
    share = np.where(running, on, 1.0)
    return Costs(
        costs.constant * on,
        costs.linear,
        costs.quadratic * running / share,
        costs.kinks * share[:, None],
        costs.jumps * running[:, None],
    )


@dataclass(frozen=True)
class Fleet(Elements):
    """Every unit that is in service in some step. A limit that is not set is infinite."""

    sign: Floats
    committable: Bools
    must_run: Bools
    fast_start: Bools
    """Committable units that generate, and can be started once the forecast has turned out wrong."""
    start_hours: Floats
    start_costs: Floats
    """A row for each unit: the hours off from which each cost of a start holds. Both rise, the hours from zero."""
    stop_cost: Floats
    min_up_hours: Floats
    min_down_hours: Floats
    ramp_up: Floats
    ramp_down: Floats
    """In MW an hour."""
    startup_mw: Floats
    shutdown_mw: Floats

    @property
    def has_ramps(self) -> bool:
        return bool(np.isfinite([self.ramp_up, self.ramp_down]).any())

    def start_category(self, hours_off: Floats) -> Ints:
        reached = (hours_off[..., None] + SAME_HOURS >= self.start_hours) & np.isfinite(self.start_hours)
        category: Ints = reached.sum(axis=-1) - 1
        return category


@dataclass(frozen=True)
class Stores:
    """The fleet's storage. The level at the end must lie between `least_end` and `most_end`."""

    members: Ints
    least: Floats
    most: Floats
    least_end: Floats
    most_end: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats

    @property
    def lossy(self) -> Bools:
        return self.charge_efficiency * self.discharge_efficiency < 1


@dataclass(frozen=True)
class State:
    """The fleet just before a step. NaN is not known."""

    hours: Floats
    """How long each unit has been on, or if negative, off."""
    level: Floats
    """The output on which ramps bind: for a committable unit, that above its minimum."""
    used: Floats
    """The output plus the reserve."""
    energy: Floats
    """For each store. One that is not known ends where it begins."""


@dataclass(frozen=True)
class Horizon:
    """Steps that are solved together, however long they last. Its objective is by the hour, like each step's."""

    steps: tuple[Step, ...]
    hours: float
    fleet: Fleet
    stores: Stores
    initial: State
    alpha: float

    @classmethod
    def of_period(cls, problem: Problem, wind: WindProblem | None, alpha: float) -> Horizon:
        """One step of an hour, in which every unit is on and nothing is carried over."""
        units = problem.grid.units
        count = len(units)
        never, zero, unknown, unlimited = (np.full(count, value) for value in (False, 0.0, np.nan, np.inf))
        fleet = Fleet(
            units.et, units.element, units.sign, committable=never, must_run=never, fast_start=never,
            start_hours=zero[:, None], start_costs=zero[:, None], stop_cost=zero, min_up_hours=zero,
            min_down_hours=zero, ramp_up=unlimited, ramp_down=unlimited, startup_mw=unlimited, shutdown_mw=unlimited,
        )  # fmt: skip
        stores, state = Stores(NO_INTS, *[NO_FLOATS] * 6), State(unknown, unknown, unknown, NO_FLOATS)
        return cls((Step(None, problem, wind, np.arange(count)),), 1.0, fleet, stores, state, alpha)

    def by_unit(self, values: Iterable[np.ndarray], absent: float = 0.0) -> np.ndarray:
        """Values for each step's own units, as an array by step and unit."""
        table = np.full((len(self.steps), len(self.fleet)), absent)
        for row, step, own in zip(table, self.steps, values):
            row[step.members] = own[: len(step.members)]
        return table

    @property
    def noun(self) -> str:
        """What messages call its plan."""
        return "dispatch" if self.steps[0].label is None else "schedule"

    @property
    def further(self) -> list[Any]:
        """The further parts that any step asks for."""
        return list(dict.fromkeys(part for step in self.steps for part in step.grid.further))

    @property
    def is_one_period(self) -> bool:
        """Whether its one step holds all that is decided."""
        return len(self.steps) == 1 and not (len(self.stores.members) or self.further)

    @cached_property
    def live(self) -> Bools:
        """Where units are in service."""
        return self.by_unit((step.members >= 0 for step in self.steps), False)

    @cached_property
    def lower(self) -> Floats:
        return self.by_unit(step.grid.units.lower for step in self.steps)

    @cached_property
    def upper(self) -> Floats:
        return self.by_unit(step.grid.units.upper for step in self.steps)

    @cached_property
    def reserve_range(self) -> tuple[Floats, Floats]:
        """The lowest and highest output that reserve may count on. A unit need not be free to move to hold any."""
        own = [step.grid.machines for step in self.steps]
        lower = self.by_unit(np.where(units.open_below, -np.inf, units.lower) for units in own)
        upper = self.by_unit(np.where(units.open_above, np.inf, units.upper) for units in own)
        return np.minimum(lower, self.lower), np.maximum(upper, self.upper)

    @cached_property
    def floor(self) -> Floats:
        """The output of a committable unit at its `min_p_mw`, and zero for the rest."""
        return np.where(self.fleet.sign > 0, self.lower, self.upper) * self.fleet.committable

    @cached_property
    def power_scale(self) -> float:
        return max(step.grid.power_scale for step in self.steps)

    @cached_property
    def tolerance_mw(self) -> float:
        return 100 * max(step.grid.tolerance_mw for step in self.steps)

    @cached_property
    def least_cost(self) -> float:
        return self.hours * max(step.grid.least_cost for step in self.steps)

    def whole_steps(self, hours: Floats) -> Ints:
        """Rounded up, and cut short by the horizon."""
        return np.clip(np.ceil(hours / self.hours - SAME_HOURS), 0, len(self.steps)).astype(np.int64)

    @cached_property
    def on_bounds(self) -> tuple[Bools, Bools]:
        """Where a unit must be on, and where it may be."""
        fleet, hours, at = (
            self.fleet,
            or_default(self.initial.hours, 0.0),
            np.arange(len(self.steps))[:, None],
        )
        stays_on = (hours > 0) & (at < self.whole_steps(fleet.min_up_hours - np.abs(hours)))
        stays_on[0] |= (hours > 0) & (self.initial.used > fleet.shutdown_mw + self.tolerance_mw)
        stays_off = (hours < 0) & (at < self.whole_steps(fleet.min_down_hours - np.abs(hours)))
        must = ~fleet.committable | fleet.must_run | (stays_on & np.logical_and.accumulate(self.live))
        return must & self.live, self.live & ~(stays_off & fleet.committable)

    def with_participation(self) -> Horizon:
        """Each unit answers every source alike, which is one of the policies that a nodal one may be."""
        steps = (
            replace(step, wind=step.wind and replace(step.wind, participation=True)) for step in self.steps
        )
        return replace(self, steps=tuple(steps))

    def committed(self, on: Floats) -> tuple[Step, ...]:
        return tuple(step.committed(step.own(row, 1.0)) for step, row in zip(self.steps, on))

    def switches(self, on: Bools) -> tuple[Bools, Bools]:
        """Where units start, and where they stop."""
        hours = self.initial.hours
        before = np.vstack([np.where(np.isnan(hours), on[0], hours > 0), on[:-1]])
        return on & ~before & self.fleet.committable, before & ~on & self.fleet.committable

    def spells(self, on: Bools) -> Floats:
        """`State.hours` before each step, and after the last."""
        hours = [np.where(np.isnan(self.initial.hours), np.where(on[0], np.inf, -np.inf), self.initial.hours)]
        for now in on:
            hours.append(
                np.where(now, np.maximum(hours[-1], 0) + self.hours, np.minimum(hours[-1], 0) - self.hours)
            )
        return np.array(hours)

    def switching_costs(self, on: Bools) -> tuple[Floats, Floats]:
        """What each start costs, and each stop, by step and unit."""
        fleet, (starts, stops) = self.fleet, self.switches(on)
        category = fleet.start_category(np.abs(self.spells(on)[:-1]))
        return starts * fleet.start_costs[np.arange(len(fleet)), category], stops * fleet.stop_cost
