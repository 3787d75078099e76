"""One step as it is lived: the plan and the state before it set each unit's range, and the usual search does the rest.

Arrays are by unit of the fleet. Of the later steps only the plan is known.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import listing, warn
from ..grid.auxiliary import padded
from ..grid.model import Grid
from ..model.horizon import Horizon, State
from ..reserve.part import Reserve
from ..solve.engines import Engines
from ..solve.master import NoPlan
from ..solve.plan import HorizonPlan
from .relief import Outcome, Relief, solve_with_relief

# A store leaves its plan at this share of what shedding costs, and so only in place of that.
_STORE_SHARE = 0.99
# A priced limit is stated from the start if the planned outputs come within this share of it.
_NEAR_SHARE = 0.1


@dataclass(frozen=True)
class Lived:
    """`output` is that of the fleet, and `outcome` is in the order of the step's own grid."""

    on: Bools
    output: Floats
    outcome: Outcome
    switching_cost: float
    part_cost: float
    """By the hour, of the `lived_parts`."""
    state: State


def lived_parts(grid: Grid) -> dict[Any, Any]:
    """The further parts that hold in a lived step too. The others bind the plan alone."""
    return {
        part: given
        for part, given in grid.further.items()
        if part is not Reserve and part.step_by_step(given)
    }


def settled(plan: HorizonPlan, state: State) -> State:
    """The state before a plan, with what was left open as the plan has chosen it."""
    horizon = plan.horizon
    return replace(
        state,
        hours=np.where(horizon.fleet.committable, horizon.spells(plan.on)[0], state.hours),
        energy=np.where(np.isnan(state.energy), plan.cycle.energy[-1], state.energy),
    )


class Living:
    """The step at position `at` of a plan. `now` is a horizon of just that step as it came, from the real state."""

    def __init__(self, plan: HorizonPlan, at: int, now: Horizon, voll: float, penalty: float | None) -> None:
        self._plan, self._now, self._voll, self._penalty = plan, now, voll, penalty
        self._planned, self._planned_output = plan.on[at:], plan.output[at:]
        self._planned_live, self._planned_floor = plan.horizon.live[at:], plan.horizon.floor[at:]
        self._later = np.arange(len(self._planned))[:, None]
        """How many steps from now each of those rows is."""
        self._fleet, self._state, self._floor = now.fleet, now.initial, now.floor[0]
        self._was_on, self._tolerance = now.initial.hours > 0, now.tolerance_mw
        self._up, self._down = now.hours * now.fleet.ramp_up, now.hours * now.fleet.ramp_down

    def solve(self, engines: Engines) -> Lived:
        """Fast units stay ready for the rest of the plan, unless leaving it saves shedding, spilling or overload."""
        fleet, (must, may), (lower, upper) = self._fleet, self._on_bounds, self._ranges()
        slow = ~fleet.fast_start
        stopping = self._toward_stop(lower, upper, slow | self._planned[0])
        must = must | (slow & self._planned[0])
        may = may & (must | fleet.fast_start)
        needed = must | (fleet.fast_start & self._needed())
        lived = self._dispatch(engines, needed & may, may, *stopping)
        freed = self._toward_stop(lower, upper, slow)
        if lived.outcome.cost and (may & ((needed != must) | (freed[1] != stopping[1]))).any():
            other = self._dispatch(engines, must & may, may, *freed)
            if other.outcome.cost < lived.outcome.cost - self._voll * self._tolerance:
                return other
        return lived

    @cached_property
    def _on_bounds(self) -> tuple[Bools, Bools]:
        """Where a unit cannot be off, and where it can be on. The second prevails."""
        now, level, tolerance = self._now, self._state.level, self._tolerance
        must, may = (bound[0] for bound in now.on_bounds)
        too_far = (level > self._down + tolerance) | (-level > self._up + tolerance)
        can_start = now.fleet.startup_mw >= now.lower[0] - tolerance
        return must | (self._was_on & too_far), may & (self._was_on | can_start)

    def _ranges(self) -> tuple[Floats, Floats]:
        """Of each unit while it is on. Where its limits have moved beyond its ramp, they prevail."""
        now, state, floor = self._now, self._state, self._floor
        lower, upper = now.lower[0], now.upper[0]
        returning = (state.hours < 0) & ~np.isnan(state.level)
        before = np.where(returning, np.clip(floor, lower, upper), floor + state.level)
        most = np.fmin(before + self._up, np.where(self._was_on, np.inf, now.fleet.startup_mw))
        lower, upper = np.clip([np.fmax(before - self._down, -np.inf), most], lower, upper)
        stores, at = now.stores, now.stores.members
        power = np.clip(
            np.clip(self._planned_output[0, at], lower[at], upper[at]),
            (state.energy - stores.most) / stores.charge_efficiency / now.hours,
            (state.energy - stores.least) * stores.discharge_efficiency / now.hours,
        )
        lower[at] = upper[at] = power * now.live[0, at]
        return lower, upper

    def _steps_left(self, least_hours: Floats, hours: Floats | float = 0.0) -> Ints:
        """Of a minimum time of which so many hours have passed. It lasts this step at least."""
        return np.maximum(self._plan.horizon.whole_steps(least_hours - np.maximum(hours, 0.0)), 1)

    def _toward_stop(self, lower: Floats, upper: Floats, units: Bools) -> tuple[Floats, Floats]:
        """The part of the range from which these units can still reach their next planned stop."""
        fleet, each = self._fleet, np.arange(len(self._fleet))
        earliest = self._steps_left(fleet.min_up_hours, np.nan_to_num(self._state.hours, posinf=np.inf))
        off = ~self._planned & (self._later >= earliest)
        stop = off.argmax(axis=0)
        stops = units & fleet.committable & ~fleet.must_run & off.any(axis=0) & self._planned_live[stop, each]
        last = np.minimum(self._down, fleet.shutdown_mw - self._planned_floor[stop - 1, each])
        most = self._floor + last + _times(self._down, stop - 1)
        least = self._floor - _times(self._up, stop)
        narrowed = np.where(stops, np.clip([least, most], lower, upper), [lower, upper])
        return narrowed[0], narrowed[1]

    def _needed(self) -> Bools:
        """The units that, if off now, could not be back in time at what the plan expects of them."""
        fleet = self._fleet
        since = self._later - np.where(self._was_on, self._steps_left(fleet.min_down_hours), 1)
        reach = np.minimum(fleet.startup_mw, self._planned_floor + self._up) + _times(self._up, since)
        late = self._planned & ((since < 0) | (self._planned_output > reach + self._tolerance))
        needed: Bools = late[1:].any(axis=0) & (self._was_on | self._planned[0])
        return needed

    def _cost_of_running(self) -> Floats:
        """What being on in this step costs more than being off, in starts and stops until it is back on the plan."""
        fleet, was_on, hours = self._fleet, self._was_on, self._now.hours
        off_for = np.where(self._state.hours < 0, -self._state.hours, 0.0)
        start_now, start_next = (
            fleet.start_costs[np.arange(len(fleet)), fleet.start_category(off_for + wait * hours)]
            + self._unplanned_run(wait)
            for wait in (0, 1)
        )
        on_next, off_next = self._planned[1:2].any(axis=0), (~self._planned[1:2]).any(axis=0)
        return (
            ~was_on * start_now + off_next * fleet.stop_cost - was_on * fleet.stop_cost - on_next * start_next
        )

    def _unplanned_run(self, start: int) -> Floats:
        """The least fuel of the further steps to which a start, so many steps from now, binds a unit."""
        fleet, planned, later, step = self._fleet, self._planned, self._later, self._now.steps[0]
        runs = np.vstack([np.zeros(len(fleet)), planned.cumsum(axis=0)])
        rested = np.minimum(later + self._steps_left(fleet.min_down_hours), len(planned))
        may_stop = np.take_along_axis(runs, rested, axis=0) == runs[:-1]
        may_stop &= later >= start + self._steps_left(fleet.min_up_hours)
        bound = (later > start) & ~planned & ~np.logical_or.accumulate(may_stop)
        fuel = self._now.by_unit([step.grid.units.costs.each(step.own(self._floor, 0.0))])[0]
        cost: Floats = self._now.hours * bound.sum(axis=0) * np.maximum(fuel, 0.0)
        return cost

    def _dispatch(self, engines: Engines, must: Bools, may: Bools, lower: Floats, upper: Floats) -> Lived:
        now, step, free = self._now, self._now.steps[0], may & ~must
        if not len(step.members):
            return self._lived(may, Outcome(*np.zeros((5, 0))))
        period = self._period(may, free, lower, upper)
        grid = period.steps[0].grid
        prices = np.where(period.fleet.committable | grid.units.auxiliary, np.nan, self._voll)
        volls = step.problem.voll
        least_voll = volls[volls > step.grid.price_scale].min(initial=self._voll)
        prices[grid.units.et == "storage"] = _STORE_SHARE * least_voll
        flows, branches = grid.flows(step.own(self._planned_output[0], 0.0)), grid.branches
        near = (
            np.minimum(branches.most_flow - flows, flows - branches.least_flow) < _NEAR_SHARE * branches.size
        )
        relief = Relief(period.steps[0], self._voll, self._penalty, prices)
        try:
            solution, (outcome,) = solve_with_relief(period, [relief], engines, near)
        except NoPlan:
            if not grid.further:
                raise
            names = listing(part.name for part in grid.further)
            warn(
                f"Step {step.label} cannot keep to the part {names}, and is lived without its limits and costs."
            )
            solution, (outcome,) = solve_with_relief(period, [relief.without_parts()], engines, near)
        # A unit that it costs nothing to keep on and idle is as the plan has it.
        idle = (
            (outcome.output == 0) & (grid.units.lower <= 0) & (grid.units.costs.each(0 * outcome.output) == 0)
        )
        chosen = np.where(
            now.by_unit([idle], False)[0], self._planned[0], now.by_unit(solution.plan.on, False)[0]
        )
        return self._lived(np.where(free, chosen, may), outcome, solution.plan.values["cost"][0])

    def _period(self, may: Bools, free: Bools, lower: Floats, upper: Floats) -> Horizon:
        """The step on its own, within these ranges, in which only the `free` units may start or stop."""
        step, hours = self._now.steps[0], self._now.hours
        units, count = step.grid.units, len(step.members)
        lower, upper = (
            np.append(new[step.members], old[count:])
            for new, old in ((lower, units.lower), (upper, units.upper))
        )
        running = step.own(np.where(free, self._cost_of_running(), 0.0), 0.0) / hours
        units = replace(
            units,
            lower=lower,
            upper=upper,
            open_below=units.open_below & (lower == units.lower),
            open_above=units.open_above & (upper == units.upper),
            costs=replace(units.costs, constant=units.costs.constant + running),
        )
        grid = replace(step.grid, units=units, further=lived_parts(step.grid))
        off = step.own(may, 1.0) == 0
        period = Horizon.of_period(
            replace(step, problem=replace(step.problem, grid=grid)).committed(1.0 - off).problem, None, 0.0
        )
        # A part may ask which units run, so the others are held off, and not just left with no range.
        held = replace(
            period.fleet, committable=off | (step.own(free, 0.0) > 0), min_down_hours=2 * hours * off
        )
        return replace(
            period,
            hours=hours,
            fleet=held,
            initial=replace(period.initial, hours=np.where(off, -hours, np.nan)),
        )

    def _lived(self, on: Bools, outcome: Outcome, part_cost: float = 0.0) -> Lived:
        """What a store gives up is a change of its power, and costs nothing."""
        now, stores = self._now, self._now.stores
        count = len(outcome.output)
        is_store = padded(1.0 * (now.steps[0].grid.units.et[:count] == "storage"), len(outcome.given_up))
        moved = outcome.output - np.sign(outcome.output) * (outcome.given_up * is_store)[:count]
        output = now.by_unit([moved])[0]
        power = output[stores.members]
        drawn = np.where(power > 0, power / stores.discharge_efficiency, power * stores.charge_efficiency)
        energy = np.clip(self._state.energy - now.hours * drawn, stores.least, stores.most)
        state = State(now.spells(on[None])[1], output - self._floor * on, output, energy)
        outcome = replace(outcome, output=moved)
        return Lived(on, output, outcome, float(np.sum(now.switching_costs(on[None]))), part_cost, state)


def _times(ramp: Floats, steps: Ints) -> Floats:
    """No step at an unlimited ramp is no move."""
    return np.where(steps > 0, ramp, 0.0) * np.maximum(steps, 0)
