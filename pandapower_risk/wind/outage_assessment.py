"""How a plan's recourse fares on samples: each limit after an outage, against each sample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..recourse.states import ContingencyState, Trial
from .policy_margins import PolicyMargins
from .problem import WindProblem


@dataclass(frozen=True)
class Breaches:
    """The limits of one kind that some sample breaks. They count the units and then the branches."""

    kind: str
    limits: Ints
    excess: Floats
    """A row for each limit, a column for each sample. It is negative where there is room."""
    cvar: Floats


def breaches(wind: WindProblem, state: ContingencyState, trial: Trial, move: Floats) -> Iterator[Breaches]:
    """The errors need not have a mean of zero."""
    assert isinstance(trial.margins, PolicyMargins)
    start, margins, count = state.start(trial), trial.margins.after(state), len(trial.output)
    branches, largest_error = count + np.arange(len(start.flows)), np.abs(wind.errors).max(axis=0)
    limit, acts = state.drastic_limits(start).limit, state.problem.recourse != "none"
    stages = [("drastic" if acts else "post-outage", branches, state.drastic_flows(start), -limit, limit)]
    if acts:
        limit, ranges = state.emergency_limits(start).limit, state.move_limits()
        stages.append(("emergency", branches, state.flows_after(start, move), -limit, limit))
        stages.append(("range", np.arange(count), start.output + move[:count], ranges.lower, ranges.upper))
    tolerance = 10 * wind.tolerance_mw
    for kind, limits, value, lower, upper in stages:
        sensitivity = margins.sensitivity(limits)
        close = np.flatnonzero(
            np.abs(sensitivity) @ largest_error > np.minimum(upper - value, value - lower) + tolerance
        )
        for rows in wind.blocks(close):
            outcomes = value[rows, None] + sensitivity[rows] @ wind.errors.T
            sides = np.array([outcomes - upper[rows, None], lower[rows, None] - outcomes])
            broken = np.flatnonzero(sides.max(axis=(0, 2)) > tolerance)
            levels = wind.levels[limits[rows]]
            cvar = np.array([wind.tail(levels[at]).mean(sides[:, at]).max() for at in broken])
            excess = sides[:, broken].max(axis=0)
            yield Breaches(
                kind, limits[rows[broken]], np.where(excess > tolerance, excess, np.minimum(excess, 0)), cvar
            )
