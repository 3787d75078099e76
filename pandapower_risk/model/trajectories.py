"""Rows that allow the same schedules but fewer fractional ones: a unit is still ramping for some steps after a start,
and already ramping for some before a stop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from .commitment import Commitment
from .horizon import Day
from .rows import add_rows, earlier, later

Shift = Callable[[np.ndarray, Any], np.ndarray]


def limit_trajectories(commitment: Commitment, output: Ints, reserve: Ints) -> None:
    """Each row spans less than a unit's minimum time on, so that at most one of its starts and stops happens."""
    day, fleet, whole = commitment.day, commitment.day.fleet, commitment.whole
    up = day.whole_steps(fleet.min_up_hours) * (fleet.committable & (fleet.sign > 0))
    lags = np.arange(min(up.max(initial=0) - 1, len(day.steps)))
    if len(lags) < 2:
        return
    rising = _out_of_reach(day, day.live, fleet.startup_mw, fleet.ramp_up, lags, earlier)
    falling = _out_of_reach(day, later(day.live, False), fleet.shutdown_mw, fleet.ramp_down, lags, later)
    starts = _shifted(commitment.start, lags, earlier, -1)
    stops = _shifted(later(commitment.stop), lags, later, -1)
    rising *= (starts >= 0) & (lags < up[:, None] - 1)
    falling *= stops >= 0
    within = [(output, 1.0), (commitment.on, -day.upper / whole), (starts, rising / whole)]
    # Reserve need not be within reach of the way down.
    last = falling[..., 0] * (up > 1)
    add_rows(
        commitment.lp,
        rising[..., 1:].max(axis=2) > 0,
        [*within, (reserve, 1.0), (stops[..., 0], last / whole)],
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
    day: Day, binds: Bools, switch_mw: Floats, ramp: Floats, lags: Ints, shift: Shift
) -> Floats:
    """By step, unit and lag: how much of the range cannot be reached so many steps from a switch."""
    first = _shifted(np.maximum(switch_mw - day.floor, 0.0), lags, shift, np.inf)
    ramped = np.where(lags > 0, ramp[:, None] * day.hours, 0.0) * np.maximum(lags, 1)
    unbroken = np.logical_and.accumulate(_shifted(day.live & binds, lags, shift, False), axis=2)
    return np.maximum((day.upper - day.floor)[..., None] - first - ramped, 0.0) * unbroken
