"""A time limit that covers the results too: the search ends early enough for its plan to be written."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

from ..lp.model import Solver
from ..settings import Settings

# Each branch's worst loading takes another pass over all outages, like the screen's first.
_PASSES = 1.3
# Replaying and tabulating one recourse takes about as long as this many outages of such a pass.
_PASSES_FOR_A_RECOURSE = 6
# Finding a recourse takes at least twice as long, which bounds how many there can be to write.
_MOST_FOR_RECOURSE = 1 / 3


@dataclass
class _HeldBack:
    seconds: float = 0.0


@dataclass(frozen=True)
class ReservingSolver(Solver):
    held_back: _HeldBack = field(default_factory=_HeldBack)

    def allow_for(self, pass_seconds: float, share_with_recourse: float) -> None:
        """Any plan so far may be the one that is written, so the time held back never shrinks."""
        most = _MOST_FOR_RECOURSE * max(self.deadline - time.monotonic(), 0.0)
        for_recourse = min(pass_seconds * _PASSES_FOR_A_RECOURSE * share_with_recourse, most)
        self.held_back.seconds = max(self.held_back.seconds, pass_seconds * _PASSES + for_recourse)

    def seconds_left(self) -> float:
        return Solver(self.backend, self.deadline - self.held_back.seconds).seconds_left()


def with_reserve(settings: Settings) -> Settings:
    return replace(settings, solver=ReservingSolver(settings.solver.backend, settings.solver.deadline))
