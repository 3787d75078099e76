"""One step of the master: its parts, and how they learn from the master's own solution."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, largest
from ...cvar import cvar
from ...model.commitment import Commitment
from ...model.committed_dispatch import CommittedDispatch, CommittedFuel
from ...model.margins.committed import CommittedMargins, CommittedOutageMargins
from ...model.margins.flow_margins import FlowMargins
from ...model.margins.headroom import Headroom
from ...model.margins.responses import Responses
from ...model.margins.shortage import cut_shortages
from ...model.margins.swing import Swing
from ...model.security.step_part import StepSecurity
from ...recourse.cuts import Multipliers
from ...recourse.evaluation import Evaluator
from ...recourse.screening import Screen
from ...recourse.states import ContingencyStates, Trial
from ...settings import Settings
from ..period import Method
from ..policies import Precision

# Limits this near in the relaxation are likely to bind in some schedule, and each one missed costs another search.
_NEAR_SHARE = 0.05
_NEAR_ROWS = 30


class MasterStep:
    def __init__(self, commitment: Commitment, at: int, method: Method, settings: Settings) -> None:
        self.dispatch = CommittedDispatch(commitment, at)
        self.security = StepSecurity(
            self.dispatch, ContingencyStates(self.dispatch.step.problem), None, self.dispatch.switches
        )
        self.security.minimise_cvar(commitment.day.alpha)
        self._step, self._method, self._settings = self.dispatch.step, method, settings
        self._responses: Responses | None = None
        self._headroom: Headroom | None = None
        self._relax_margins()
        self._after_outages: CommittedOutageMargins | None = None
        self._on: Floats | None = None
        self._last: tuple[Floats, float] | None = None
        self._precision = Precision(self._step.problem, settings.tol)

    def _relax_margins(self) -> None:
        wind = self._step.wind
        if wind is None or not wind.responsive.any():
            return
        level = float(wind.levels[: len(wind.responsive)][wind.responsive].min())
        swing = Swing.of(wind, level, self._settings.solver) if level else None
        if swing is not None and abs(swing.errors.sum()) > wind.tolerance_mw:
            self._responses = Responses(self.dispatch, wind, swing)
            self._headroom = Headroom(self._responses)
            self.security.unit_margins = self._headroom.after
            if len(wind.supply) == 1:
                self.security.margins = FlowMargins(self._responses, self.security.states)

    def add_shares(self) -> bool:
        """Model the margins in full from now on. False if there are none, or they are already."""
        if self._step.wind is None or self._after_outages is not None:
            return False
        margins = CommittedMargins(self.dispatch, self._step.wind)
        self.security.margins = self._after_outages = CommittedOutageMargins(margins, self.security.states)
        self.security.unit_margins = None
        self._on = None
        return True

    def aim_at(self, accuracy: float) -> None:
        """How far, in money, the tangents may understate this step's fuel."""
        assert isinstance(self.dispatch.fuel, CommittedFuel)
        self.dispatch.fuel.accuracy = accuracy

    def _follow(self) -> Evaluator:
        """The evaluator of the last solution's commitment."""
        on = self.dispatch.switches.solution()
        relaxed = self._headroom if self._after_outages is None else None
        margins = relaxed.at() if relaxed else np.zeros((2, len(on)))
        if self._on is None or not np.array_equal(np.vstack([on, margins]), self._on):
            self._on, self._committed, self._last = np.vstack([on, margins]), self._step.committed(on), None
            if relaxed:
                self._committed = self._committed.narrowed(margins)
            self._evaluator = self._method.evaluator(self._committed.problem, self._settings)
            if self._after_outages is not None and self._committed.wind is not None:
                self._after_outages.follow(self._committed.wind, self._evaluator.states, on > 0)
        return self._evaluator

    def separate_tails(self) -> int:
        if self._after_outages is None:
            return 0
        self._follow()
        margins, wind = self._after_outages.margins, self._committed.wind
        assert wind is not None
        point = margins.policy()
        added = self._after_outages.separate(self._after_outages.of_policy(point.shares))
        return added + margins.separate(point, wind.excess(point), point)

    def learn(self) -> tuple[int, float]:
        """Returns how many cuts were added, and by how much the last solution understates this step's cost."""
        if not self._step.problem.outages:
            return 0, 0.0
        evaluator, security, output = self._follow(), self.security, self.dispatch.solution()
        margins = security.margins.at_solution() if security.margins else None
        trial, modelled = Trial.at(evaluator.problem, output, margins), self._modelled()
        if (
            self._last is not None
            and np.array_equal(self._last[0], output)
            and self._last[1] == modelled
            and not self._after_outages
        ):
            return 0, 0.0
        with evaluator:
            accuracy = self._precision.of_recourse(security.alpha, self._settings.tol, trial.fuel)
            evaluation = evaluator.evaluate(trial, security.alpha, accuracy)
        added, short = security.learn(evaluation), max(evaluation.risk(security.alpha) - modelled, 0.0)
        short = short if added else 0.0
        if self._responses is not None:
            more, hidden = cut_shortages(security, self._responses, trial)
            added, short = added + more, max(short, hidden)
        self._last = None if added else (output, modelled)
        return added, short

    def _modelled(self) -> float:
        security, x = self.security, self.security.lp.x
        extra = np.where(security.extra >= 0, x[security.extra], 0.0)
        return x[security.fuel] + cvar(np.append(0.0, extra), security.problem.distribution, security.alpha)

    def anticipate(self) -> None:
        """Add the hard limits that the last solution comes near."""
        self.dispatch.watch_near(_NEAR_SHARE)
        if self._step.problem.penalty is not None or not self._step.problem.outages:
            return
        problem = self._follow().problem
        states = ContingencyStates(replace(problem, drastic_limit=problem.drastic_limit * (1 - _NEAR_SHARE)))
        trial = Trial.at(problem, self.dispatch.solution())
        (outages, branches, excess), _ = Screen(states).overloads(trial)
        pairs = np.unique(np.array([outages, branches]), axis=1, return_index=True)[1]
        near = []
        for at in pairs[largest(excess[pairs] / problem.drastic_limit[branches[pairs]], _NEAR_ROWS)]:
            state, branch = states[int(outages[at])], branches[at, None]
            if state.plain:
                weight = -np.sign(state.start(trial).flows[branch])
                near.append(
                    [(1.0, Multipliers(state.position, np.zeros(state.part_count), branch, weight, 1))]
                )
        if near:
            self.security.add(near, trial, feasibility=True, if_broken=False)
