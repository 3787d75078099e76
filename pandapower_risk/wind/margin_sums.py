"""Weighted sums of margins, as functions of the shares: their values, and their tangents."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import NO_FLOATS, Floats, Ints, sum_by
from ..recourse.states import INTACT, ContingencyState, ContingencyStates
from .handover import Handovers
from .policy_margins import PolicyMargins


@dataclass(frozen=True)
class Margin:
    """Of one limit, or summed over units. Limits count the units and then the branches."""

    outage: int
    """A unit's margin is that of the intact grid after any outage that leaves the shares as they are."""
    limits: Ints
    weights: Floats
    """A negative one is on the downward margin."""


@dataclass(frozen=True)
class Deviation:
    """Some limits at given errors: the sum of `direct`, plus the sum of `slopes` times the shares."""

    direct: Floats
    slopes: Floats
    own: Floats
    """The part of `slopes` by which a share narrows its own unit's range."""

    @classmethod
    def total(cls, parts: Iterable[tuple[Floats | float, Deviation]], shape: tuple[int, int]) -> Deviation:
        """Each part has a weight, or one for each source."""
        direct, (slopes, own) = np.zeros(shape[1]), np.zeros((2, *shape))
        for weight, part in parts:
            direct += weight * part.direct
            slopes += weight * part.slopes
            own += weight * part.own
        return cls(direct, slopes, own)


def measure(
    margins: list[Margin], policy: PolicyMargins, states: ContingencyStates
) -> tuple[Floats, list[Floats], list[Floats]]:
    """Their values under a policy. For each, also its limits' tails as mean errors, and their slopes in the errors."""
    if not margins:
        return NO_FLOATS, [], []
    sizes = [len(margin.limits) for margin in margins]
    limits = np.concatenate([margin.limits for margin in margins])
    outages = np.repeat([margin.outage for margin in margins], sizes)
    directions = policy.sensitivity[limits]
    for state in states.in_turn(np.unique(outages[outages != INTACT]).tolist()):
        here = np.flatnonzero(outages == state.position)
        directions[here] = policy.after(state).sensitivity(limits[here])
    directions *= np.concatenate([margin.weights for margin in margins])[:, None]
    means = policy.wind.tail_means(directions, policy.wind.levels[limits])
    values = sum_by(np.repeat(np.arange(len(sizes)), sizes), (directions * means).sum(axis=1), len(sizes))
    own = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist())]
    return values, [means[some] for some in own], [directions[some] for some in own]


def deviation(
    terms: Iterable[tuple[float, Margin, Floats]], handovers: Handovers, states: ContingencyStates
) -> Deviation:
    """Each term is a weight, a margin, and the errors for each of that margin's limits."""
    by_outage = defaultdict(list)
    for weight, margin, means in terms:
        by_outage[margin.outage].append((margin.limits, weight * margin.weights, means))
    parts = []
    for state in states.in_turn(list(by_outage)):
        limits, weights, means = map(np.concatenate, zip(*by_outage[state.position]))
        parts.append((1.0, _after(state, limits, weights[:, None] * means, handovers)))
    wind = handovers.wind
    return Deviation.total(parts, (len(wind.grid.units), len(wind.sources)))


def _after(state: ContingencyState, limits: Ints, priced_errors: Floats, handovers: Handovers) -> Deviation:
    wind, count = handovers.wind, len(handovers.wind.grid.units)
    of_units, direct, own = (
        limits < count,
        np.zeros(priced_errors.shape[1]),
        np.zeros((count, priced_errors.shape[1])),
    )
    np.subtract.at(own, limits[of_units], priced_errors[of_units])
    slopes = own
    if not of_units.all():
        branches, weights = state.network.intact_weights(limits[~of_units] - count, priced_errors[~of_units])
        slopes = own - wind.grid.unit_factors(branches).T @ weights
        direct = (wind.direct[count + branches] * weights).sum(axis=0)
    if state.plain:
        return Deviation(direct, slopes, own)
    handover = handovers.of(state)
    return Deviation(direct * handover.live, handover.slopes(slopes), handover.own(own))
