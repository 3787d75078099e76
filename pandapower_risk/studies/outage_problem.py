"""The arguments about outages and recourse, turned into the data of R-SCED."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from ..arrays import Floats, or_default
from ..errors import InputError
from ..grid.model import GENERATING_TABLES, Grid
from ..model.ramps import usual_ramps
from ..recourse.problem import Problem
from .options import OutageOptions
from .outage_list import OutageList

_RECOURSE: dict[str, Literal["priced", "free", "none"]] = {
    "risk": "priced",
    "corrective": "free",
    "preventive": "none",
}


def outage_problem(grid: Grid, outages: OutageList, options: OutageOptions) -> Problem:
    branches, units, mode = grid.branches, grid.units, options.mode
    if mode == "preventive":
        drastic = emergency = or_default(branches.emergency_limit, branches.limit)
    else:
        drastic = or_default(branches.drastic_limit, options.da_factor * branches.limit)
        emergency = or_default(branches.emergency_limit, options.se_factor * branches.limit)
    penalty = options.overload_penalty
    if penalty == 0:
        drastic = emergency = np.full(len(branches), np.inf)
        if grid.side.after_outages is not None:
            grid = replace(grid, side=replace(grid.side, after_outages=None))
    per_minute = or_default(units.ramp_per_minute, usual_ramps(units, options.ramp_percent_per_min))
    # Zero times infinity is no movement.
    with np.errstate(invalid="ignore"):
        ramp = per_minute * options.ramp_minutes
    return Problem(
        grid,
        outages.outages,
        outages.probability,
        _RECOURSE[mode],
        drastic,
        emergency,
        ramp=or_default(ramp, 0.0),
        voll=or_default(grid.fixed.voll, options.voll),
        max_shed=grid.fixed.max_shed * (mode == "risk"),
        pickup=_pickup(grid, options.pickup),
        penalty=penalty or None,
        ramp_per_minute=per_minute,
    )


def _pickup(grid: Grid, rule: str) -> Floats:
    units = grid.units
    if rule == "slack_weight":
        weights = units.slack_weight * (units.et != "dcline")
        if not weights.any():
            raise InputError(
                "pickup='slack_weight' needs a slack_weight above zero on some ext_grid, gen or sgen."
            )
        return weights
    generating = np.isin(units.et, GENERATING_TABLES) & (units.upper > units.lower)
    # A unit with no upper limit outweighs all others, for as long as it is there.
    return generating * np.where(units.open_above, 1e12 * grid.power_scale, np.maximum(units.upper, 0.0))
