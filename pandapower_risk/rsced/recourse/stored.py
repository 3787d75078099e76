"""The regions that earlier trials left, and which of them each walk starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..problem import Problem
from .offers import Offers, Pieces
from .program import Task
from .states import INTACT, ContingencyState, Trial
from .walk import Arrival, Footing, Walk


@dataclass
class _Memory:
    """One outage's last basis, and the steps that its last walks took from its own and from the intact grid's."""

    footing: Footing
    from_intact: int
    from_own: float = 0.0


class StoredRegions:
    """Most outages change the recourse of the intact grid little, so its basis is a start for them all.

    Each takes whichever start served it better: that one, or its own last basis.
    """

    FADING = 0.5
    """Trials come ever closer together, so a long walk from an outage's own basis is soon forgotten."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._pieces = problem, Pieces(problem)
        self._walk, self._intact = Walk(problem, self._pieces.movable), ContingencyState(problem, INTACT)
        self._memory: dict[int, _Memory] = {}
        self._usual: tuple[Trial, Offers] | None = None
        self._common: tuple[Trial | None, Footing] = None, Footing.none()

    def solve(self, task: Task, trial: Trial) -> Arrival | None:
        outage, offers = task.state.position, self._offers(task, trial)
        memory = self._memory.get(outage)
        own_is_nearer = memory is not None and memory.from_own <= memory.from_intact
        if memory and own_is_nearer and (arrival := self._walk.from_footing(memory.footing, task, offers)):
            memory.footing, memory.from_own = arrival.footing, arrival.steps
            return arrival
        common = self._intact_footing(task, trial).after_outage(task)
        arrival = self._walk.from_footing(common, task, offers) or self._walk.from_footing(
            Footing.none(), task, offers
        )
        if arrival:
            self._memory[outage] = _Memory(
                arrival.footing, arrival.steps, self.FADING * memory.from_own if memory else 0.0
            )
        return arrival

    def _offers(self, task: Task, trial: Trial) -> Offers:
        if not task.state.plain:
            return Offers(self._pieces, task.move_limits, task.start.output)
        if self._usual is None or self._usual[0] is not trial:
            self._usual = trial, Offers(self._pieces, task.move_limits, task.start.output)
        return self._usual[1]

    def _intact_footing(self, like: Task, trial: Trial) -> Footing:
        last, footing = self._common
        if last is not trial:
            state, move_limits = self._intact, self._problem.move_limits
            start, offers = (
                state.start(replace(trial, margins=None)),
                Offers(self._pieces, move_limits, trial.output),
            )
            task = replace(
                like, state=state, start=start, move_limits=move_limits, limits=state.emergency_limits(start)
            )
            if arrival := self._walk.from_footing(replace(footing, inverse=None), task, offers):
                footing = self._walk.with_inverse(arrival.footing, task, offers)
            self._common = trial, footing
        return footing
