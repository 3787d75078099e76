"""The ramps part: (8), (9), (19) and (20) of PGLib-UC's model, on the output above the minimum."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..grid.model import Units
from ..grid.violations import Violation, violation
from ..lp.model import Term
from .commitment import Commitment
from .horizon import Horizon
from .parts import Room
from .rows import add_rows, earlier, later

Shift = Callable[[np.ndarray, Any], np.ndarray]


def usual_ramps(units: Units, percent_per_min: float) -> Floats:
    """In MW a minute, for units with no ramp of their own. NaN is none of an unlimited range."""
    size = np.where(
        units.open_above | units.open_below, np.inf, np.maximum(np.abs(units.lower), np.abs(units.upper))
    )
    with np.errstate(invalid="ignore"):
        return size * percent_per_min / 100


def limit_ramps(commitment: Commitment, output: Ints, room: Room) -> None:
    """Reserve must be within reach too. A unit goes out of service at once, and comes back from its least output."""
    horizon, lp, whole = commitment.horizon, commitment.lp, commitment.whole
    fleet, on = horizon.fleet, commitment.on
    rise: list[Term] = [
        (output, 1.0),
        (on, -horizon.floor / whole),
        (earlier(output), -1.0),
        (earlier(on), earlier(horizon.floor, 0.0) / whole),
    ]
    fall: list[Term] = [(columns, -coefficients) for columns, coefficients in rise]
    fall.append((room.down, 1.0))
    lowest, highest = horizon.lower - horizon.floor, horizon.upper - horizon.floor
    # The level before, where no column holds it.
    initial = earlier(np.zeros(output.shape), np.nan_to_num(horizon.initial.level))
    initial = np.where(
        earlier(~horizon.live, horizon.initial.hours < 0), np.clip(0.0, lowest, highest), initial
    )
    linked = horizon.live & earlier(np.ones_like(horizon.live), ~np.isnan(horizon.initial.level))
    up, down = fleet.ramp_up * horizon.hours, fleet.ramp_down * horizon.hours
    least, most = np.array(horizon.reserve_range) - horizon.floor
    rises = linked & (most - earlier(lowest, 0.0) - initial > up)
    falls = linked & (earlier(highest, 0.0) + initial - least > down)

    # Where the ramp can scale with being on, the same schedules are allowed but fewer fractional ones.
    scales = fleet.committable & (fleet.sign > 0) & earlier(horizon.live, False)
    plain = [
        add_rows(lp, rises & ~scales, [*rise, (room.up, 1.0)], upper=up + initial),
        add_rows(lp, falls & ~scales, fall, upper=down - initial),
    ]
    up, down = (np.where(np.isfinite(ramp), ramp, 0.0) for ramp in (up, down))
    rise[1] = on, -(horizon.floor + up) / whole
    starting = commitment.start, _unused(up, fleet.startup_mw - horizon.floor) / whole
    fall[3] = earlier(on), -(earlier(horizon.floor, 0.0) + down) / whole
    stopping = commitment.stop, _unused(down, fleet.shutdown_mw - earlier(horizon.floor, 0.0)) / whole
    scaled = [
        add_rows(lp, rises & scales, [*rise, (room.up, 1.0), starting], upper=0.0),
        add_rows(lp, falls & scales, [*fall, stopping], upper=0.0),
    ]

    def too_fast(mw: float, _: int, way: int, at: int, unit: int) -> Violation:
        text = f"{fleet.label(unit)} must ramp {('up', 'down')[way]} by {mw:.6g} MW more than it can"
        return violation("ramp", fleet.key(unit), mw, text, step=horizon.steps[at].label)

    # Load is shed before a unit is asked for the impossible.
    commitment.model.limit(np.maximum(plain, scaled), too_fast, weight=1e4)


def _unused(ramp: Floats, room: Floats) -> Floats:
    """The part of a ramp that the limit on a unit's first or last step leaves out of reach."""
    return np.maximum(ramp - room, 0.0)


def limit_trajectories(commitment: Commitment, output: Ints, room: Room) -> None:
    """Rows that allow the same schedules but fewer fractional ones: a unit is still ramping for some steps after a
    start, and already ramping for some before a stop.

    Each row spans less than a unit's minimum time on, so that at most one of its starts and stops happens.
    """
    horizon, fleet, whole = commitment.horizon, commitment.horizon.fleet, commitment.whole
    up = horizon.whole_steps(fleet.min_up_hours) * (fleet.committable & (fleet.sign > 0))
    lags = np.arange(min(up.max(initial=0) - 1, len(horizon.steps)))
    if len(lags) < 2:
        return
    rising = _out_of_reach(horizon, horizon.live, fleet.startup_mw, fleet.ramp_up, lags, earlier)
    falling = _out_of_reach(
        horizon, later(horizon.live, False), fleet.shutdown_mw, fleet.ramp_down, lags, later
    )
    starts = _shifted(commitment.start, lags, earlier, -1)
    stops = _shifted(later(commitment.stop), lags, later, -1)
    rising *= (starts >= 0) & (lags < up[:, None] - 1)
    falling *= stops >= 0
    within = [(output, 1.0), (commitment.on, -horizon.upper / whole), (starts, rising / whole)]
    # Reserve need not be within reach of the way down.
    last = falling[..., 0] * (up > 1)
    add_rows(
        commitment.lp,
        rising[..., 1:].max(axis=2) > 0,
        [*within, (room.up, 1.0), (stops[..., 0], last / whole)],
        upper=0.0,
    )
    longest = np.max((rising > 0) * (lags + 1), axis=2)
    falling *= lags < (up - longest)[..., None]
    add_rows(commitment.lp, falling[..., 1:].max(axis=2) > 0, [*within, (stops, falling / whole)], upper=0.0)


def _shifted(values: np.ndarray, lags: Ints, shift: Shift, outside: float) -> np.ndarray:
    """Along a new axis, the values that are each lag away."""
    layers = [values]
    for _ in lags[1:]:
        layers.append(shift(layers[-1], outside))
    return np.stack(layers, axis=2)


def _out_of_reach(
    horizon: Horizon, binds: Bools, switch_mw: Floats, ramp: Floats, lags: Ints, shift: Shift
) -> Floats:
    """By step, unit and lag: how much of the range cannot be reached so many steps from a switch."""
    first = _shifted(np.maximum(switch_mw - horizon.floor, 0.0), lags, shift, np.inf)
    ramped = np.where(lags > 0, ramp[:, None] * horizon.hours, 0.0) * np.maximum(lags, 1)
    unbroken = np.logical_and.accumulate(_shifted(horizon.live & binds, lags, shift, False), axis=2)
    return np.maximum((horizon.upper - horizon.floor)[..., None] - first - ramped, 0.0) * unbroken
