"""Weighted sums of margins after an outage, as functions of the shares: their values, and their tangents."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import NO_FLOATS, Floats, Ints, sum_by
from ..rsced.recourse.states import ContingencyStates
from .handover import Handovers
from .policy_margins import PolicyMargins

INTACT = -1
"""Stands for any outage that leaves the shares, and so the units' margins, as they are."""


@dataclass(frozen=True)
class Margin:
    """Of one branch, or summed over units. Limits count the units and then the branches."""

    outage: int
    limits: Ints
    weights: Floats
    """A negative one is on the downward margin."""


@dataclass(frozen=True)
class Deviation:
    """A margin's limits at some errors: the sum of `direct`, plus the sum of `slopes` times the shares."""

    direct: Floats
    slopes: Floats
    own: Floats | float
    """The part of `slopes` by which a share narrows its own unit's range."""


def measure(
    margins: list[Margin], policy: PolicyMargins, states: ContingencyStates
) -> tuple[Floats, list[Floats]]:
    """Their values under a policy, and for each the mean errors of its limits' tails."""
    if not margins:
        return NO_FLOATS, []
    sizes = [len(margin.limits) for margin in margins]
    limits = np.concatenate([margin.limits for margin in margins])
    outages = np.repeat([margin.outage for margin in margins], sizes)
    directions = policy.sensitivity[limits]
    for outage in np.unique(outages[outages != INTACT]).tolist():
        here = np.flatnonzero(outages == outage)
        directions[here] = policy.after(states[outage]).sensitivity(limits[here])
    directions *= np.concatenate([margin.weights for margin in margins])[:, None]
    means = policy.wind.tail_means(directions, policy.wind.levels[limits])
    values = sum_by(np.repeat(np.arange(len(sizes)), sizes), (directions * means).sum(axis=1), len(sizes))
    return values, np.split(means, np.cumsum(sizes)[:-1])


def deviation(margin: Margin, means: Floats, handovers: Handovers, states: ContingencyStates) -> Deviation:
    """`means` has the errors for each of the margin's limits."""
    wind, pulls = handovers.wind, margin.weights[:, None] * means
    count, state = len(wind.grid.units), None if margin.outage == INTACT else states[margin.outage]
    slopes, direct = np.zeros((count, means.shape[1])), np.zeros(means.shape[1])
    of_units = margin.limits[0] < count
    if of_units:
        np.subtract.at(slopes, margin.limits, pulls)
    else:
        assert state is not None
        branches, weights = state.network.intact_weights(margin.limits - count, np.ones(1))
        slopes -= np.outer(weights @ wind.grid.unit_factors(branches), pulls[0])
        direct = weights @ wind.direct[count + branches] * pulls[0]
    if state is None or state.plain:
        return Deviation(direct, slopes, slopes if of_units else 0.0)
    handover = handovers.of(state)
    return Deviation(
        direct * handover.live, handover.slopes(slopes), handover.own(slopes) if of_units else 0.0
    )
