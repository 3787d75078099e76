"""Solve the linear model, replay its plan in AC, correct the model, and stop when the two agree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InfeasibleError, NotConvergedError, listing, reworded
from ..grid.violations import island_key, violation
from ..labels import named_outage
from ..lp.model import TimeIsUp
from ..recourse.problem import Problem
from ..settings import Settings
from ..solve.loop import STOPS, OutOfRounds
from ..solve.run import Solution
from .corrector import Corrector, Replay
from .model import POLISHED, SETTLED, Residuals
from .outages import STAGES, ContingencyAnalysis
from .period import Outcome, Period

Solve = Callable[[list[Period]], tuple[Solution, list[Outcome]]]
"""A study: its solution of these models, and what that means for each."""

MOST_ROUNDS = 40
# A plan that has settled gets this many more rounds for exact prices, if tol asks for them and they are cheap.
_POLISHING_ROUNDS, _POLISH_BELOW, _LARGEST_POLISHED_SWEEP = 5, 1e-5, 2e5
# After this many plans in a row with no power flow, there is taken to be none.
_MOST_FAILURES = 5
# An overload that is this many times the residual is no artefact of the model.
_CLEAR_EXCESS = 10.0
_VOLTAGES = "Voltage set points are not decided: check vm_pu of the gens, the taps and the shunts"


@dataclass(frozen=True)
class Corrected:
    result: Solution
    replays: list[Replay]
    rounds: int
    unsettled: list[str]
    """Where the model and the AC power flow still differ. Empty for a plan that has settled."""
    stopped: str | None = None


class _Unsettled(NotConvergedError):
    """The rounds have run out, or a solver has stopped early."""


def settle(
    correctors: Sequence[Corrector],
    solve: Solve,
    settings: Settings,
    reconsider: Callable[[], bool],
) -> Corrected:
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


class _Loop:
    def __init__(self, correctors: Sequence[Corrector], solve: Solve, settings: Settings) -> None:
        self._correctors, self._solve, self._settings = correctors, solve, settings
        cheap = sum(corrector.sweep_size for corrector in correctors) <= _LARGEST_POLISHED_SWEEP
        self._polishing = _POLISHING_ROUNDS * (cheap and settings.tol <= _POLISH_BELOW)
        self._relaxed = self._just_enforced = False
        self._failures = 0
        self.latest: Corrected | None = None
        self.history: list[tuple[float, float, float]] = []
        """The bounds of the latest plan's own search."""

    def run(self, reconsider: Callable[[], bool]) -> Corrected:
        for rounds in range(1, MOST_ROUNDS + 1):
            latest = self.latest = self._next_plan(rounds)
            if latest.stopped:
                raise _Unsettled
            if not self._agrees(latest) or reconsider():
                continue
            for corrector in self._correctors:
                require_nominal_limits(corrector)
                require_outage_states(corrector)
            if not self._relaxed:
                return replace(
                    latest, replays=[corrector.last for corrector in self._correctors], unsettled=[]
                )
            self._relaxed, self._just_enforced = False, True
            for corrector in self._correctors:
                corrector.enforce_limits()
        raise _Unsettled

    def _next_plan(self, rounds: int) -> Corrected:
        self._settings.progress.history.clear()
        try:
            result, outcomes = self._solve([corrector.period() for corrector in self._correctors])
        except InfeasibleError as error:
            if self.latest is None and not self._correctors[0].started:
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

    def _agrees(self, latest: Corrected) -> bool:
        """Correct each model, and tell whether there was no need."""
        failed = [corrector for corrector in self._correctors if corrector.last.state is None]
        self._failures = self._failures + 1 if failed else 0
        if self._failures >= _MOST_FAILURES:
            raise no_power_flow(failed[0])
        in_time = self._settings.solver.seconds_left
        residuals = Residuals.worst([corrector.correct(in_time) for corrector in self._correctors])
        polishes = self._polishing > 0 and not self._relaxed and latest.rounds < MOST_ROUNDS
        # A plan that is far over a relaxed limit is on its way to a diagnosis, which needs no precision.
        hopeless = (
            max(corrector.relieved_share for corrector in self._correctors) / SETTLED.nominal / _CLEAR_EXCESS
        )
        aim = POLISHED if polishes else SETTLED.times(min(max(hopeless, 1.0), _CLEAR_EXCESS))
        if not residuals.beyond(aim):
            residuals = Residuals.worst([corrector.verify(in_time) for corrector in self._correctors])
        self._polishing -= polishes and not residuals.beyond(SETTLED)
        self.latest = replace(latest, unsettled=residuals.beyond(SETTLED) or latest.unsettled)
        return not residuals.beyond(aim)


def no_power_flow(corrector: Corrector) -> NotConvergedError:
    return NotConvergedError(
        f"{corrector.name}The AC power flow of the nominal state does not converge, neither for the DC plan nor for "
        f"plans that cover an estimate of the losses. {_VOLTAGES}. Or give runpp more steps, with "
        "pandapower.set_user_pf_options(net, max_iteration=30)."
    )


def require_nominal_limits(corrector: Corrector) -> None:
    """For a plan that has settled with its limits relaxed."""
    last, grid = corrector.last, corrector.model.grid
    assert last.state is not None
    relief, linear = last.linearisation.relief(last.outcome.output), last.linearisation
    short = np.flatnonzero(relief[linear.loss_rows[: grid.network.island_count]] > corrector.model.noise_mw)
    used = corrector.model.used(last.state)
    limit, apparent = grid.branches.limit[: used.shape[1]], np.abs(used).max(axis=0)
    reactive, passed = np.abs(used.imag).max(axis=0), linear.branches[relief[linear.loading_rows] > 0]
    over = np.unique(passed[apparent[passed] > limit[passed]])
    over = over[np.argsort(-apparent[over] / limit[over])]
    causes = [
        f"In {grid.island_label(island)}, {last.mismatch_mw[island]:.4g} MW of the losses cannot be covered: "
        "raise max_p_mw, add a unit, or reduce the load."
        for island in short
    ]
    if len(over):
        named = (
            f"{grid.branches.label(at)} is at {100 * apparent[at] / limit[at]:.5g} % of its limit"
            + f" (reactive flow alone takes {100 * reactive[at] / limit[at]:.4g} %)"
            * bool(reactive[at] > limit[at])
            for at in over
        )
        causes.append(
            f"In the best plan found, {listing(named)}. Raise max_loading_percent there. {_VOLTAGES}."
        )
    if causes:
        found = [violation("balance", island_key(grid, island), last.mismatch_mw[island]) for island in short]
        found += [violation("normal", grid.branches.key(at), apparent[at] - limit[at]) for at in over]
        raise InfeasibleError(
            f"{corrector.name}No dispatch was found that holds in an AC power flow. " + " ".join(causes),
            found,
            "ac",
        )


def require_outage_states(corrector: Corrector) -> None:
    """A state with no power flow breaks hard limits, as does reactive flow alone. A penalty lets both be reported."""
    analysis, problem = corrector.last.analysis, corrector.base.security
    if analysis is None or problem.penalty is not None:
        return
    remedy = "Leave these out of contingencies, or set overload_penalty to have them reported instead."
    if analysis.diverged:
        raise NotConvergedError(f"{corrector.name}{diverged_states(analysis, problem)} {remedy}")
    if analysis.reactive:
        found = [
            violation(
                "reactive", problem.grid.branches.key(branch), excess, outage=problem.outages[outage].label
            )
            for (outage, branch), excess in analysis.reactive.items()
        ]
        raise InfeasibleError(
            f"{corrector.name}{reactive_overloads(analysis, problem)} {remedy}", found, "ac"
        )


def diverged_states(analysis: ContingencyAnalysis, problem: Problem) -> str:
    staged = problem.recourse != "none"
    named = (
        named_outage(problem.outages[at].label) + f" ({STAGES[stage]})" * staged
        for at, stage in analysis.diverged.items()
    )
    return f"The AC power flow does not converge after the outage of {listing(named)}, where voltages may collapse."


def reactive_overloads(analysis: ContingencyAnalysis, problem: Problem) -> str:
    named = (
        f"{problem.grid.branches.label(branch)} by {excess:.4g} Mvar "
        f"after the outage of {named_outage(problem.outages[outage].label)}"
        for (outage, branch), excess in analysis.reactive.items()
    )
    return f"Reactive flow alone passes the limit of {listing(named)}. {_VOLTAGES}."
