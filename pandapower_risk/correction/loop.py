"""Solve the linear model, replay its plan in AC, correct the model, and stop when the two agree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from ..errors import InfeasibleError, NotConvergedError, reworded
from ..lp.model import TimeIsUp
from ..settings import Settings
from ..solve.loop import STOPS, OutOfRounds
from . import diagnosis
from .corrector import Corrector, Replay
from .misfit import POLISHED, SETTLED, Misfit
from .period import Outcome, Period

Result = TypeVar("Result")
Solve = Callable[[list[Period]], tuple[Result, list[Outcome]]]
"""A study: its own result for these models, and what that means for each."""

MOST_ROUNDS = 40
# A plan that has settled gets this many more rounds for exact prices, if tol asks for them and they are cheap.
_POLISHING_ROUNDS, _POLISH_BELOW, _LARGEST_POLISHED_SWEEP = 5, 1e-5, 2e5
# After this many plans in a row with no power flow, there is taken to be none.
_MOST_FAILURES = 5
# An overload that is this many times the misfit is no artefact of the model.
_CLEAR_EXCESS = 10.0


@dataclass(frozen=True)
class Corrected(Generic[Result]):
    result: Result
    replays: list[Replay]
    rounds: int
    unsettled: list[str]
    """Where the model and the AC power flow still differ. Empty for a plan that has settled."""
    stopped: str | None = None


class _Unsettled(NotConvergedError):
    """The rounds have run out, or a solver has stopped early."""


def settle(
    correctors: Sequence[Corrector],
    solve: Solve[Result],
    settings: Settings,
    reconsider: Callable[[], bool] = bool,
) -> Corrected[Result]:
    """Whenever the two agree, `reconsider` may ask for another round, as a study does that has taken a shortcut."""
    loop = _Loop(correctors, solve, settings)
    try:
        return loop.run(reconsider)
    except (TimeIsUp, OutOfRounds, KeyboardInterrupt, _Unsettled) as error:
        latest = loop.latest
        if latest is None or (isinstance(error, KeyboardInterrupt) and not settings.keep):
            raise
        stopped = latest.stopped or STOPS.get(type(error), "ac_rounds")
        if settings.keep:
            settings.progress.history[:] = loop.history
            return replace(latest, stopped=stopped)
        cause = f"in {latest.rounds} rounds" if stopped == "ac_rounds" else f"before {stopped} was reached"
        raise NotConvergedError(
            f"The AC correction did not settle {cause}: {'; '.join(latest.unsettled)}. "
            "on_limit='keep' writes the last plan, marked as not settled."
        ) from None


class _Loop(Generic[Result]):
    def __init__(self, correctors: Sequence[Corrector], solve: Solve[Result], settings: Settings) -> None:
        self._correctors, self._solve, self._settings = correctors, solve, settings
        cheap = sum(corrector.sweep_size for corrector in correctors) <= _LARGEST_POLISHED_SWEEP
        self._polishing = _POLISHING_ROUNDS * (cheap and settings.tol <= _POLISH_BELOW)
        self._relaxed = self._just_enforced = False
        self._failures = 0
        self.latest: Corrected[Result] | None = None
        self.history: list[tuple[float, float, float]] = []
        """The bounds of the latest plan's own search."""

    def run(self, reconsider: Callable[[], bool]) -> Corrected[Result]:
        for rounds in range(1, MOST_ROUNDS + 1):
            latest = self.latest = self._next_plan(rounds)
            if latest.stopped:
                raise _Unsettled
            if not self._agrees(latest) or reconsider():
                continue
            for corrector in self._correctors:
                diagnosis.require_nominal_limits(corrector)
                diagnosis.require_outage_states(corrector)
            if not self._relaxed:
                return replace(
                    latest, replays=[corrector.last for corrector in self._correctors], unsettled=[]
                )
            self._relaxed, self._just_enforced = False, True
            for corrector in self._correctors:
                corrector.enforce_limits()
        raise _Unsettled

    def _next_plan(self, rounds: int) -> Corrected[Result]:
        self._settings.progress.history.clear()
        try:
            result, outcomes = self._solve([corrector.period() for corrector in self._correctors])
        except InfeasibleError as error:
            if self.latest is None:
                raise
            if self._relaxed or self._just_enforced:
                message = f"With the losses and the limits that an AC power flow shows: {error}"
                raise reworded(error, message) from None
            # Far from where it was made, a linear model may deny a plan that exists.
            self._relaxed = True
            for corrector in self._correctors:
                corrector.relaxed = True
            return self._next_plan(rounds)
        self._just_enforced = False
        replays = [corrector.replay(outcome) for corrector, outcome in zip(self._correctors, outcomes)]
        self.history = list(self._settings.progress.history)
        stopped = next((outcome.stopped for outcome in outcomes if outcome.stopped), None)
        return Corrected(result, replays, rounds, ["its last plan was not checked in full"], stopped)

    def _agrees(self, latest: Corrected[Result]) -> bool:
        """Correct each model, and tell whether there was no need."""
        failed = [corrector for corrector in self._correctors if corrector.last.state is None]
        self._failures = self._failures + 1 if failed else 0
        if self._failures >= _MOST_FAILURES:
            raise diagnosis.no_power_flow(failed[0])
        in_time = self._settings.solver.seconds_left
        misfit = Misfit.worst([corrector.correct(in_time) for corrector in self._correctors])
        polishes = self._polishing > 0 and not self._relaxed and latest.rounds < MOST_ROUNDS
        # A plan that is far over a relaxed limit is on its way to a diagnosis, which needs no precision.
        hopeless = (
            max(corrector.relieved_share for corrector in self._correctors) / SETTLED.nominal / _CLEAR_EXCESS
        )
        aim = POLISHED if polishes else SETTLED.times(min(max(hopeless, 1.0), _CLEAR_EXCESS))
        if not misfit.beyond(aim):
            misfit = Misfit.worst([corrector.verify(in_time) for corrector in self._correctors])
        self._polishing -= polishes and not misfit.beyond(SETTLED)
        self.latest = replace(latest, unsettled=misfit.beyond(SETTLED) or latest.unsettled)
        return not misfit.beyond(aim)
