"""`policy="recourse"`: the checked samples, turned into outcomes of a period."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, or_default
from ..errors import InputError, listing, warn
from ..grid.meters import normal_readings
from ..grid.model import Grid
from ..grid.ppc import Net
from ..labels import label
from ..model.horizon import Fleet
from ..recourse.problem import Problem, Samples
from ..reserve.part import Reserve
from .options import OutageOptions, WindOptions
from .period import Stage
from .uncertainty import SampleTable, column_of, source_positions


def with_samples(stage: Stage, table: SampleTable, wind: WindOptions, outages: OutageOptions) -> Stage:
    """The stage's grid has the forecast already."""
    net, problem, grid = stage.net, stage.period.security, stage.conversion.grid
    fixed, units = grid.fixed, problem.grid.units
    at = source_positions(grid, table.keys)
    of_unit = np.array([grid.units.positions.get(key, [-1])[0] for key in table.keys], dtype=np.int64)
    sources, farms = at[at >= 0], of_unit[of_unit >= 0]
    injections = table.values[:, at >= 0] * fixed.sign[sources]
    shares = (
        column_of(net, table.keys, "max_shed_percent", 100.0)[at >= 0] / 100 * (fixed.et[sources] == "load")
    )
    forecast = column_of(net, table.keys, "max_p_mw", np.inf)[of_unit >= 0]
    available = np.maximum(forecast + table.values[:, of_unit >= 0], np.minimum(units.lower[farms], 0.0))
    # A farm of the net's own plan that may not be raised is not raised by more wind either.
    most = np.where(units.upper[farms] < forecast, units.upper[farms], np.inf)
    assert wind.error_minutes is not None
    # Zero times infinity is no movement.
    with np.errstate(invalid="ignore"):
        ramp = or_default(problem.ramp_per_minute * wind.error_minutes, 0.0)
    samples = Samples(
        table.rows,
        table.weights,
        sources,
        injections - fixed.injection[sources],
        shares * np.maximum(-injections, 0.0),
        outages.voll,
        farms,
        np.minimum(available, most),
        wind.error_minutes,
        ramp,
        *normal_readings(problem.grid),
        limited=outages.overload_penalty != 0,
    )
    _warn_of_doubts(net, grid, sources, injections)
    _warn_of_plan_only(problem.grid)
    problem = replace(problem, grid=_with_room_for(problem.grid, samples), samples=samples)
    return replace(stage, period=replace(stage.period, security=problem))


def _with_room_for(grid: Grid, samples: Samples) -> Grid:
    """What stands in for a missing limit of a unit suits the forecast, which the errors may dwarf."""
    units = grid.units
    if not (units.open_below | units.open_above).any():
        return grid
    more = (np.abs(samples.errors).sum(axis=1) + samples.farm_upper.sum(axis=1)).max()
    lower, upper = units.lower - more * units.open_below, units.upper + more * units.open_above
    return replace(grid, units=replace(units, lower=lower, upper=upper))


def _warn_of_doubts(net: Net, grid: Grid, sources: Ints, injections: Floats) -> None:
    fixed = grid.fixed
    drawing = (fixed.et[sources] == "sgen") & (fixed.injection[sources] >= 0)
    if (drawing := drawing & (injections.min(axis=0) < -100 * grid.tolerance_mw)).any():
        warn(
            f"In some samples, {listing(label(net, *fixed.key(at)) for at in sources[drawing])} falls below zero, and "
            "then draws power. Set controllable=True for a farm that stops at zero."
        )
    if not np.isnan(np.append(grid.branches.beta, grid.units.gamma[~grid.units.auxiliary])).all():
        warn(
            "The columns beta and gamma play no part with policy='recourse', where every sample keeps every limit."
        )


def _warn_of_plan_only(grid: Grid) -> None:
    names = [
        f"the constraint {grid.side.names[at]!r}" for at in np.flatnonzero(grid.side.on_units.any(axis=1))
    ]
    if names := names + [f"the part {part.name}" for part in grid.further if part is not Reserve]:
        warn(
            f"With policy='recourse' the samples are dispatched without {listing(names)}. That binds and prices only "
            "the plan at the forecast, which any sample may leave."
        )


def in_schedule(problem: Problem, fleet: Fleet, members: Ints, hours: float) -> Problem:
    """A store has only the energy that its plan gives it, and a fast unit may start for a sample."""
    samples, units = problem.samples, problem.grid.units
    if samples is None:
        return problem
    if (switched := samples.farms[fleet.committable[members[samples.farms]]]).size:
        raise InputError(
            f"{listing(map(units.label, switched))} has samples and is committable. With policy='recourse' a farm "
            "can be curtailed to its min_p_mw anyway, so set committable=False."
        )
    fast = np.flatnonzero(fleet.fast_start[members] & (units.upper[: len(members)] > 0))
    costs, most, own = units.costs.of_units(fast), units.upper[fast], members[fast]
    least_run = costs.each(units.lower[fast]) * np.maximum(fleet.min_up_hours[own] - hours, 0.0)
    price = (costs.each(most) + (fleet.start_costs[own, -1] + least_run) / hours) / most + units.up_premium[
        fast
    ]
    ramp = np.where(units.et[: len(members)] == "storage", 0.0, samples.ramp)
    return replace(problem, samples=replace(samples, ramp=ramp, fast=fast, fast_mw=most, fast_price=price))
