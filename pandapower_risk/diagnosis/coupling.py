"""Why steps that can each be met cannot be joined: commitment, ramps, storage and reserve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InfeasibleError, listing, reworded
from ..labels import named
from ..model.commitment import Commitment
from ..model.dispatch import Dispatch
from ..model.horizon import SAME_HOURS, Day, Step
from ..model.rows import values_of
from ..model.statement import state_day
from ..solve.commitment.branching import Program
from ..solve.engines import Engines
from .nominal import (
    Violation,
    island_key,
    overloads,
    violation,
)

# Infeasibility is proved already, and any good schedule shows where the trouble lies.
_ROUGH_GAP = 0.02
# Reserve is given up first and a ramp last, so that the blame falls where an operator would put it.
_RESERVE_WEIGHT, _END_WEIGHT, _HARD_WEIGHT = 0.1, 0.5, 1e4
_SHOWN = 8


def nominal_error(day: Day, engines: Engines) -> InfeasibleError | None:
    """None if a schedule exists with no outage and no forecast error. The day must have no costs."""
    return _forced_start_error(day) or _least_breaking_error(day, engines)


def with_initial_state(error: InfeasibleError, day: Day, inherited: bool) -> InfeasibleError:
    lines = [str(error), *_held_units(day, {item["step"] for item in error.violations})]
    lines += [
        f"The window from step {day.steps[0].label} starts from the state that the one before left. A longer "
        "overlap lets that one see this coming."
    ] * inherited
    return reworded(error, "\n".join(lines))


def _forced_start_error(day: Day) -> InfeasibleError | None:
    """A unit that must run starts whenever it comes into service."""
    fleet, on = day.fleet, day.live & day.fleet.must_run
    starts, off_hours = day.switches(on)[0], -day.spells(on)[:-1]
    early = starts & (off_hours + SAME_HOURS < fleet.min_down_hours)
    for at, unit in np.argwhere(early | (starts & (day.lower > fleet.startup_mw + day.tolerance_mw)))[:1]:
        label, least = day.steps[at].label, day.lower[at, unit]
        cause = (
            f"has not been off for its min_down_hours: {off_hours[at, unit]:g} of {fleet.min_down_hours[unit]:g}"
            if early[at, unit]
            else f"its startup_p_mw is {fleet.startup_mw[unit]:.6g}"
        )
        return InfeasibleError(
            f"In step {label}: {fleet.label(unit)} must run, at {least:.6g} MW or more, but {cause}. Change that, "
            "must_run, initial_hours or its steps out of service.",
            [{"step": label, **violation("must_run", fleet.key(unit), least)}],
            "coupling",
        )
    return None


def _held_units(day: Day, at_fault: set[object]) -> list[str]:
    """What the state before the first step decides in the steps at fault."""
    fleet, (must, may), hours = day.fleet, day.on_bounds, day.initial.hours
    held = np.where(must, fleet.committable & ~fleet.must_run, day.live & ~may)
    lines = []
    for unit in np.flatnonzero(held[[step.label in at_fault for step in day.steps]].any(axis=0)):
        if hours[unit] < 0:
            rule = f"min_down_hours={fleet.min_down_hours[unit]:g}, after {-hours[unit]:g} h off"
        elif hours[unit] + SAME_HOURS < fleet.min_up_hours[unit]:
            rule = f"min_up_hours={fleet.min_up_hours[unit]:g}, after {hours[unit]:g} h on"
        else:
            rule = f"shutdown_p_mw={fleet.shutdown_mw[unit]:g}, after {day.initial.used[unit]:.6g} MW"
        state, last = "on" if hours[unit] > 0 else "off", day.steps[np.flatnonzero(held[:, unit])[-1]].label
        lines.append(f"{fleet.label(unit)} is held {state} through step {last} by {rule}")
    return [f"The state before step {day.steps[0].label} counts: {listing(lines)}."] * bool(lines)


@dataclass(frozen=True)
class _ElasticStep:
    dispatch: Dispatch


def _least_breaking_error(day: Day, engines: Engines) -> InfeasibleError | None:
    def state_step(commitment: Commitment, at: int) -> _ElasticStep:
        return _ElasticStep(
            Dispatch(commitment.model, day.steps[at].grid, commitment.switches(at), elastic=True)
        )

    parts = state_day(day, engines.mixed.solver, state_step)
    lp, program = parts.model.lp, Program(day, parts, engines.threads)

    def slack(rows: Ints, sign: float, weight: float) -> Ints:
        columns = np.full(rows.shape, -1)
        columns[rows >= 0] = lp.add_columns(
            int((rows >= 0).sum()), cost=weight, entries=(rows[rows >= 0, None], sign)
        )
        return columns

    slacks = (
        slack(parts.reserve.rows, 1.0, _RESERVE_WEIGHT),
        slack(parts.storage.end_rows, 1.0, _END_WEIGHT / day.hours),
        slack(parts.ramp_rows, -1.0, _HARD_WEIGHT),
        np.array([slack(parts.storage.balance_rows, sign, _HARD_WEIGHT / day.hours) for sign in (1.0, -1.0)]),
    )
    rows = -1
    while rows < len(lp.row_lower):
        rows = len(lp.row_lower)
        decisions = program.search(
            _ROUGH_GAP, engines.settings.solver.seconds_left(), None, lambda *_: False
        ).decisions
        engines.settings.solver.seconds_left()
        if decisions is None:
            return InfeasibleError(
                "No schedule exists, whatever the demand: some unit's own rules contradict each other. Look at "
                "must_run against min_down_hours, and at startup_p_mw and shutdown_p_mw against min_p_mw.",
                cause="coupling",
            )
        with program.fixing(decisions):
            parts.model.solve()
    found = [item for step, own in zip(day.steps, parts.steps) for item in _step_faults(step, own.dispatch)]
    found += _coupling_faults(day, *(values_of(columns, lp.x) for columns in slacks))
    return _nominal_error(day, found) if found else None


Fault = tuple[Violation, str]


def _fault(step: Step, found: Violation, words: str) -> Fault:
    return {"step": step.label, **found}, f"in step {step.label}, {words}"


def _step_faults(step: Step, dispatch: Dispatch) -> list[Fault]:
    output, found = dispatch.solution(), []
    grid, tolerance = step.grid, 100 * step.grid.tolerance_mw
    supply, demand = grid.island_balance
    lacking = demand - supply[:, : len(output)] @ output
    for island in np.flatnonzero(np.abs(lacking) > tolerance):
        mw, kind = abs(lacking[island]), "too little" if lacking[island] > 0 else "too much"
        item = violation("balance", island_key(grid, island), mw)
        found.append(_fault(step, item, f"{grid.island_label(island)} has {mw:.6g} MW {kind} supply"))
    over = overloads(grid, output, tolerance)
    words = "{} is {excess_mw:.6g} MW over its {limit} limit"
    return found + [
        _fault(step, item, words.format(named(item["et"], item["element"]), **item)) for item in over
    ]


def _coupling_faults(day: Day, reserve: Floats, end: Floats, ramps: Floats, energy: Floats) -> list[Fault]:
    fleet, stores, found = day.fleet, day.stores.members, []
    for at in np.flatnonzero(reserve > day.tolerance_mw):
        item = violation("reserve", ("reserve", -1), reserve[at])
        found.append(_fault(day.steps[at], item, f"the reserve is {reserve[at]:.6g} MW short"))
    for store in np.flatnonzero(end > day.tolerance_mw):
        item = violation("end_soc", fleet.key(stores[store]), end[store] / day.hours)
        words = f"{fleet.label(stores[store])} ends {end[store]:.6g} MWh below its end_soc_percent"
        found.append(_fault(day.steps[-1], item, words))
    for way, at, unit in np.argwhere(ramps > day.tolerance_mw):
        item = violation("ramp", fleet.key(unit), ramps[way, at, unit])
        words = f"{fleet.label(unit)} must ramp {('up', 'down')[way]} by {item['excess_mw']:.6g} MW more than it can"
        found.append(_fault(day.steps[at], item, words))
    for way, at, store in np.argwhere(energy > day.tolerance_mw):
        item = violation("energy", fleet.key(stores[store]), energy[way, at, store] / day.hours)
        excess = f"{('give', 'take')[way]} {item['excess_mw']:.6g} MW"
        words = f"{fleet.label(stores[store])} is made to {excess} more than its level allows"
        found.append(_fault(day.steps[at], item, words))
    return found


def rules(day: Day) -> str:
    fleet = day.fleet
    present = {
        "the ramps (ramp_mw_per_min, initial_p_mw)": np.isfinite([fleet.ramp_up, fleet.ramp_down]).any(),
        "the units' least outputs (min_p_mw)": fleet.committable.any(),
        "the minimum times (min_up_hours, min_down_hours)": (fleet.min_up_hours + fleet.min_down_hours).any(),
        "startup_p_mw and shutdown_p_mw": np.isfinite([fleet.startup_mw, fleet.shutdown_mw]).any(),
        "the stored energy (max_e_mwh, soc_percent)": len(day.stores.members),
        "reserve_mw": day.reserve.any(),
    }
    return "; ".join(name for name, is_there in present.items() if is_there)


def _nominal_error(day: Day, found: list[Fault]) -> InfeasibleError:
    lines = [f"  {words}" for _, words in found[:_SHOWN]]
    lines += [f"  and {len(found) - _SHOWN} more, listed in this error's `violations`"] * (
        len(found) > _SHOWN
    )
    return InfeasibleError(
        "No schedule exists, even with no outage and no forecast error. At best:\n"
        + "\n".join(lines)
        + f"\nEach step's demand could be met on its own, so the cause is among: {rules(day)}.",
        [item for item, _ in found],
        "coupling",
    )
