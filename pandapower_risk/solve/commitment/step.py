"""One step of the master: its parts, and how they learn from the master's own solution."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, largest
from ...model.commitment import Commitment
from ...model.dispatch import Dispatch
from ...model.margins.after_outages import OutageMargins
from ...model.margins.nominal import Margins
from ...model.margins.relaxed import RelaxedMargins
from ...model.margins.swing import Swing
from ...model.security.part import Security
from ...model.switched_fuel import SwitchedFuel
from ...recourse.cuts import drastic_cut
from ...recourse.evaluation import Evaluator
from ...recourse.screening import Screen
from ...recourse.states import ContingencyStates, Trial
from ...settings import Settings
from ..engines import Method
from ..policies import Precision

# Limits this near in the relaxation are likely to bind in some schedule, and each one missed costs another search.
_NEAR_SHARE = 0.05
_NEAR_ROWS = 30
# Beside samples, every outage's saving may count. Each is slight, and a dense row for each would slow the branching.
_ROWS_BESIDE_SAMPLES = 0.02


class MasterStep:
    """Its margins are relaxed, until `add_shares` models them in full."""

    def __init__(self, commitment: Commitment, at: int, method: Method, settings: Settings) -> None:
        step = self._step = commitment.horizon.steps[at]
        self._method, self._settings, states = method, settings, ContingencyStates(step.problem)
        self.dispatch = Dispatch(commitment.model, step.grid, commitment.switches(at))
        swing = step.wind and Swing.of(step.wind, settings.solver)
        self._relaxed = (
            RelaxedMargins(self.dispatch, step.wind, states, swing) if step.wind and swing else None
        )
        self._exact: OutageMargins | None = None
        self.security = Security(self.dispatch, states, self._relaxed)
        if step.problem.samples is not None:
            self.security.rows_share = _ROWS_BESIDE_SAMPLES
        self.security.minimise_cvar(commitment.horizon.alpha)
        self._precision = Precision(step.problem, settings.tol)
        self._followed: Floats | None = None
        self._settled: tuple[Floats, float] | None = None
        """The last outputs and reserve, and modelled cost at which there was nothing to learn."""

    def add_shares(self) -> bool:
        """False if there are no forecast errors, or their margins are modelled in full already."""
        if self._step.wind is None or self._exact is not None:
            return False
        self._exact = OutageMargins(Margins(self.dispatch, self._step.wind), self.security.states)
        self.security.rest_on(self._exact)
        self._relaxed = self._followed = None
        return True

    def aim_at(self, accuracy: float) -> None:
        """How far, in money, the tangents may understate this step's fuel, and the planes a sample's cost."""
        if self.security.samples is not None:
            self.security.samples.accuracy = accuracy
        if isinstance(self.dispatch.fuel, SwitchedFuel):
            self.dispatch.fuel.accuracy = accuracy

    def _follow(self) -> Evaluator:
        """The evaluator of the last solution's commitment."""
        on = self.dispatch.switches.solution()
        margins = self._relaxed.of_units() if self._relaxed else np.zeros((2, len(on)))
        if self._followed is None or not np.array_equal(np.vstack([on, margins]), self._followed):
            self._followed, self._committed, self._settled = (
                np.vstack([on, margins]),
                self._step.committed(on),
                None,
            )
            if self._relaxed:
                self._committed = self._committed.narrowed(margins)
            self._evaluator = self._method.evaluator(self._committed.problem, self._settings)
            if self._exact is not None and self._committed.wind is not None:
                self._exact.follow(self._committed.wind, self._evaluator.states, on > 0)
        return self._evaluator

    def separate_tails(self) -> int:
        if self._exact is None:
            return 0
        self._follow()
        margins, wind = self._exact.margins, self._committed.wind
        assert wind is not None
        point = margins.policy()
        added = self._exact.separate(self._exact.of_policy(point.shares))
        return added + margins.separate(point, wind.excess(point))

    def learn(self) -> float:
        """Returns by how much the last solution understates this step's cost, as far as new cuts show it."""
        if not self._step.problem.has_outcomes:
            return 0.0
        evaluator, security, output = self._follow(), self.security, self.dispatch.solution()
        modelled, settled = security.modelled_risk(), self._settled
        decided = np.append(output, security.reserve.solution())
        if settled and not self._exact and np.array_equal(settled[0], decided) and settled[1] == modelled:
            return 0.0
        margins = security.margins.at_solution() if security.margins else None
        trial = left = security.reserve.at(Trial.at(evaluator.problem, output, margins))
        if self._relaxed and trial.reserve is not None:
            # Relaxed margins have narrowed the evaluator's ranges, and take their part of the reserve likewise.
            left = replace(trial, reserve=np.maximum(trial.reserve - self._relaxed.of_units(), 0.0))
        accuracy = self._precision.of_recourse(security.alpha, self._settings.tol, trial.fuel)
        evaluation = replace(evaluator.evaluate(left, security.alpha, accuracy, spare=True), trial=trial)
        if security.learn(evaluation):
            self._settled = None
            return max(evaluation.risk(security.alpha) - modelled, 0.0)
        self._settled = decided, modelled
        return 0.0

    def anticipate(self) -> None:
        """Add the hard limits that the last solution comes near."""
        self.dispatch.watch_near(_NEAR_SHARE)
        if self._step.problem.penalty is not None or not self._step.problem.outages:
            return
        problem = self._follow().problem
        lowered = ContingencyStates(replace(problem, drastic_limit=problem.drastic_limit * (1 - _NEAR_SHARE)))
        trial, near = Trial.at(problem, self.dispatch.solution()), []
        (outages, branches, excess), _ = Screen(lowered).overloads(trial)
        for at in largest(excess / problem.drastic_limit[branches], _NEAR_ROWS):
            state, branch = self.security.states[int(outages[at])], branches[at, None]
            if state.plain:
                start = state.start(trial)
                flow, limit = start.flows[branch], state.drastic_limits(start).limit[branch]
                cut = drastic_cut(state, start, branch, np.sign(flow), float((np.abs(flow) - limit)[0]))
                near.append(replace(cut, feasibility=True))
        self.security.add(near, trial)
