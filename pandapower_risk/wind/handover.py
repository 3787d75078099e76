"""The shares after an outage. Those that can no longer answer a source pass to the units that make up a loss."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, Ints, sum_by
from ..recourse.states import ContingencyState
from .problem import WindProblem


class Handover:
    """A linear map of the shares, for an outage that takes an element at a bus or parts the grid.

    A source that is lost, or is left with no unit that could follow it, has no error any more.
    """

    def __init__(self, wind: WindProblem, state: ContingencyState) -> None:
        grid, count = wind.grid, len(wind.grid.units)
        self._part = state.part[grid.fixed.node[wind.sources]]
        self._balance, self._supply = state.balance()[:, :count], wind.supply[wind.source_island].T
        self._pickup = _pickup(wind, state)
        parts, of_source = np.unique(self._part, return_inverse=True)
        self._kept = _answering(wind, state, parts)[:, of_source]
        followed = self._pickup[:, self._part].any(axis=0) | (self._kept | ~wind.responsive[:, None]).all(
            axis=0
        )
        self.live: Bools = followed & ~np.isin(wind.sources, state.lost_fixed)

    def of(self, shares: Floats) -> Floats:
        kept = shares * self._kept
        lacking = -self._balance @ kept
        lacking[self._part, np.arange(len(self._part))] += (self._supply * shares).sum(axis=0)
        lacking[np.abs(lacking) < 1e-12] = 0.0
        return (kept + self._pickup @ lacking) * self.live

    def slopes(self, after: Floats) -> Floats:
        """Turn slopes in the shares after the outage into slopes in the policy's own."""
        by_part = self._pickup.T @ after
        passed_on = self._supply * by_part[self._part, np.arange(len(self._part))]
        return ((after - self._balance.T @ by_part) * self._kept + passed_on) * self.live

    def own(self, after: Floats) -> Floats:
        """The part of those slopes that acts on the unit that holds the share."""
        return after * self._kept * self.live


def _pickup(wind: WindProblem, state: ContingencyState) -> Floats:
    """For each unit and part, what it takes of the shares that pass on. Where `pickup` names none, range decides."""
    units = wind.grid.units
    able, part = wind.responsive & state.alive & (units.et != "dcline"), state.part[units.node]
    weight = state.problem.pickup * able
    weight = np.where(
        sum_by(part, weight, state.part_count)[part] > 0, weight, (units.upper - units.lower) * able
    )
    pickup = weight[:, None] * (part[:, None] == np.arange(state.part_count))
    return pickup / np.maximum(pickup.sum(axis=0), 1e-300)


def _answering(wind: WindProblem, state: ContingencyState, parts: Ints) -> Bools:
    """For each unit, whether it still answers a source in each of these parts: in it, or over a dcline."""
    grid, nodes = wind.grid, np.arange(len(state.part))
    member = sp.csr_matrix((np.ones(len(nodes)), (state.part, nodes)))
    touches = (member @ abs(grid.unit_injection)).toarray() > 0
    island = np.zeros(state.part_count, dtype=np.int64)
    island[state.part] = grid.network.island
    answering = []
    for part in parts:
        reached = np.arange(state.part_count) == part
        able = state.alive & ~touches[(island == island[part]) & ~reached].any(axis=0)
        while (further := touches[:, able & touches[reached].any(axis=0)].any(axis=1) & ~reached).any():
            reached |= further
        answering.append(able & touches[reached].any(axis=0))
    return np.array(answering).T


class Handovers(dict[int, Handover]):
    """Each outage's handover, made when first asked for."""

    def __init__(self, wind: WindProblem) -> None:
        super().__init__()
        self.wind = wind

    def of(self, state: ContingencyState) -> Handover:
        if state.position not in self:
            self[state.position] = Handover(self.wind, state)
        return self[state.position]
