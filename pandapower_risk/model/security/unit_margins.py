"""The units' margins in a step whose commitment is given: what they take from the reach, and where they do not fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS, Floats, Ints
from ...recourse.cuts import Multipliers
from ...recourse.states import INTACT, ContingencyState, ContingencyStates, Trial
from ..margins.after_outages import OutageMargins


class MarginsOfUnits:
    """See `UnitMargins`. They are exact, for one outage or for all that leave the shares as they are."""

    def __init__(self, after_outages: OutageMargins, state: ContingencyState) -> None:
        self._after_outages, self._state, wind = after_outages, state, after_outages.wind
        self.held = wind.responsive & state.alive & (wind.levels[: len(state.alive)] > 0)
        self.may_pass_room = not state.plain

    def columns(self, ways: Ints, units: Ints) -> tuple[Ints, Floats]:
        column, outage = self._after_outages.column, self._state.position
        columns = [column(outage, unit, way) for unit, way in zip(units.tolist(), ways.tolist())]
        return np.array(columns, dtype=np.int64), np.ones(len(columns))

    def watch(self, rows: Ints, columns: Ints) -> None:
        self._after_outages.watch(rows, columns, np.eye(len(rows)))

    def at(self, trial: Trial) -> Floats:
        assert trial.margins is not None
        return trial.margins.after(self._state).of_units * self.held


def margins_by_outage(after_outages: OutageMargins) -> Callable[[ContingencyState], MarginsOfUnits]:
    made: dict[int, MarginsOfUnits] = {}

    def after(state: ContingencyState) -> MarginsOfUnits:
        key = INTACT if state.plain else state.position
        if key not in made:
            made[key] = MarginsOfUnits(after_outages, state)
        return made[key]

    return after


def broken_ranges(states: ContingencyStates, trial: Trial) -> dict[tuple[int, int], Multipliers]:
    """Proofs that an outage hands a unit margins which leave it no output: for each such unit, its worst outage.

    The recourse would find them too, but one outage at a time and at a far higher cost.
    """
    assert trial.margins is not None
    problem, output, shares = states.problem, trial.output, trial.margins.shares
    handing = [states[at] for at, outage in enumerate(problem.outages) if shares[list(outage.units)].any()]
    if problem.recourse == "none" or not handing:
        return {}
    overlaps, proofs = [], []
    for state in handing:
        limits = state.move_limits(trial.margins.after(state))
        lowest, highest = output - limits.ramp_down, output + limits.ramp_up
        overlaps.append((np.maximum(lowest, limits.lower) - np.minimum(highest, limits.upper)) * state.alive)
        proofs.append([limits.upper <= highest, limits.lower >= lowest])
    overlap, found = np.array(overlaps), {}
    worst = (overlap == overlap.max(axis=0)) | (overlap == overlap.max(axis=1, keepdims=True))
    for at, unit in np.argwhere(worst & (overlap > problem.margin_tolerance)):
        ranges, state = np.array(proofs[at]) * (np.arange(len(output)) == unit) * 1.0, handing[at]
        found[state.position, int(unit)] = Multipliers(
            state.position, np.zeros(state.part_count), NO_INTS, NO_FLOATS, 0, ranges
        )
    return found
