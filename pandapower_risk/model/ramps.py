"""The ramps part: (8), (9), (19) and (20) of PGLib-UC's model, on the output above the minimum."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints
from ..lp.model import Term
from .commitment import Commitment
from .rows import add_rows, earlier


def limit_ramps(commitment: Commitment, output: Ints, reserve: Ints) -> Ints:
    """Reserve must be within reach too. A unit goes out of service at once, and comes back from its least output.

    Returns the rows by step and unit: those of the way up, and those of the way down.
    """
    day, lp, whole = commitment.day, commitment.lp, commitment.whole
    fleet, on = day.fleet, commitment.on
    rise: list[Term] = [
        (output, 1.0),
        (on, -day.floor / whole),
        (earlier(output), -1.0),
        (earlier(on), earlier(day.floor, 0.0) / whole),
    ]
    fall: list[Term] = [(columns, -coefficients) for columns, coefficients in rise]
    lowest, highest = day.lower - day.floor, day.upper - day.floor
    # The level before, where no column holds it.
    initial = earlier(np.zeros(output.shape), np.nan_to_num(day.initial.level))
    initial = np.where(earlier(~day.live, day.initial.hours < 0), np.clip(0.0, lowest, highest), initial)
    linked = day.live & earlier(np.ones_like(day.live), ~np.isnan(day.initial.level))
    up, down = fleet.ramp_up * day.hours, fleet.ramp_down * day.hours
    rises = linked & (highest - earlier(lowest, 0.0) - initial > up)
    falls = linked & (earlier(highest, 0.0) + initial - lowest > down)

    # Where the ramp can scale with being on, the same schedules are allowed but fewer fractional ones.
    scales = fleet.committable & (fleet.sign > 0) & earlier(day.live, False)
    plain = [
        add_rows(lp, rises & ~scales, [*rise, (reserve, 1.0)], upper=up + initial),
        add_rows(lp, falls & ~scales, fall, upper=down - initial),
    ]
    up, down = (np.where(np.isfinite(ramp), ramp, 0.0) for ramp in (up, down))
    rise[1] = on, -(day.floor + up) / whole
    starting = commitment.start, _unused(up, fleet.startup_mw - day.floor) / whole
    fall[3] = earlier(on), -(earlier(day.floor, 0.0) + down) / whole
    stopping = commitment.stop, _unused(down, fleet.shutdown_mw - earlier(day.floor, 0.0)) / whole
    scaled = [
        add_rows(lp, rises & scales, [*rise, (reserve, 1.0), starting], upper=0.0),
        add_rows(lp, falls & scales, [*fall, stopping], upper=0.0),
    ]
    return np.maximum(plain, scaled)


def _unused(ramp: Floats, room: Floats) -> Floats:
    """The part of a ramp that the limit on a unit's first or last step leaves out of reach."""
    return np.maximum(ramp - room, 0.0)
