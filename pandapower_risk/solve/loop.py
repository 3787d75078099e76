"""The loop of every study: solve the master, try its plan, cut, and stop when the bounds meet."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import NotConvergedError
from ..lp.model import TimeIsUp
from ..settings import Settings

# A gap this small is rounding.
EXACT = 1e-11
# Whoever asks for a gap this tight wants exact prices too.
_POLISH_BELOW = 1e-5
_KEEP = "on_limit='keep' writes the best plan so far."
_NOTHING_TO_KEEP = "No plan was found yet for on_limit='keep' to write."


class Search(ABC):
    """One method for one statement. `lower` is proved, and `upper` is the cost of a feasible plan."""

    polishing_rounds = 0
    """Prices are exact only once the bounds truly meet, so this many rounds may follow the gap's closing."""

    def __init__(self, settings: Settings, least_size: float) -> None:
        self.settings, self.tol, self.least_size = settings, settings.tol, least_size
        self.lower, self.upper, self.rounds = -np.inf, np.inf, 0
        self.stopped: str | None = None
        """What ended the search before it was done: "time_limit", "max_iterations" or "interrupt"."""

    @property
    def polishes(self) -> bool:
        return self.tol <= _POLISH_BELOW

    def gap(self, upper: float, lower: float) -> float:
        return relative_gap(upper, lower, self.least_size)

    @abstractmethod
    def solve_master(self) -> None:
        """Raises where there is no solution."""

    @abstractmethod
    def try_plan(self) -> float:
        """Evaluate the master's plan, and keep the best. Returns the gap as the master sees it."""

    @abstractmethod
    def prove(self) -> bool:
        """Whether the proved gap is within tol. If so, the master's duals are the prices."""

    @abstractmethod
    def cut(self) -> bool:
        """Let each part add what the plan has shown. False if none adds anything."""

    @abstractmethod
    def sharpen(self) -> bool:
        """Give up a shortcut, since the cuts have run out. False if none is left."""


def close_gap(search: Search) -> None:
    try:
        iterate(search)
    except tuple(STOPS) as error:
        if search.settings.keep and np.isfinite(search.upper):
            search.stopped = stop_of(error)
        elif isinstance(error, KeyboardInterrupt):
            raise
        else:
            advice = _KEEP if np.isfinite(search.upper) else _NOTHING_TO_KEEP
            raise type(error)(f"{error} {_bounds(search)} {advice}") from None


@contextmanager
def stating() -> Iterator[None]:
    """Time may run out while a search's model is still being built."""
    try:
        yield
    except TimeIsUp as error:
        raise TimeIsUp(f"{error} {_NOTHING_TO_KEEP}") from None


def iterate(search: Search) -> None:
    """The loop itself. A search in the service of another calls this, and leaves the limits to that one."""
    settings, exhausted = search.settings, False
    polishing = 0
    for left in reversed(range(settings.most_rounds)):
        search.solve_master()
        gap = search.try_plan()
        search.rounds += 1
        closed = gap <= settings.tol
        polishing += closed
        polished = gap <= EXACT or polishing > search.polishing_rounds * search.polishes or not left
        # A proof may be dear, so it is tried only when more rounds would be of no use.
        proved = (exhausted or (closed and polished)) and search.prove()
        settings.progress.record(search.lower, search.upper, gap, settings.tol)
        if proved:
            return
        exhausted = not search.cut()
        if exhausted and not search.sharpen():
            raise NotConvergedError(f"The gap stalled at working precision. {_bounds(search)} Raise tol.")
    raise OutOfRounds("max_iterations was reached before optimality was proved. Raise max_iterations or tol.")


class OutOfRounds(NotConvergedError):
    """`max_iterations` has been reached."""


STOPS = {TimeIsUp: "time_limit", OutOfRounds: "max_iterations", KeyboardInterrupt: "interrupt"}


def stop_of(error: BaseException) -> str:
    return next(name for kind, name in STOPS.items() if isinstance(error, kind))


def _bounds(search: Search) -> str:
    return f"The optimum lies between {search.lower:.10g} and {search.upper:.10g}."


def relative_gap(upper: float, lower: float, least_size: float) -> float:
    """Relative to the objective, or to `least_size` where the objective is near zero."""
    return max(upper - lower, 0.0) / max(abs(upper), least_size) if np.isfinite(upper) else np.inf
