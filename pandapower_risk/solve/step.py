"""One step as the search sees it: its parts, and its last evaluation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..model.margins.after_outages import OutageMargins
from ..model.security.part import Security
from ..recourse.evaluation import Evaluation, Evaluator
from ..recourse.states import Trial, TrialMargins
from ..wind.policy_margins import policy_of
from .policies import Precision

# Shares that differ by less do so through the LP's rounding.
_SAME_SHARE = 1e-12


class SearchStep:
    def __init__(self, security: Security, evaluator: Evaluator, tol: float) -> None:
        self.security, self.dispatch, self.evaluator = security, security.dispatch, evaluator
        self.problem, self.precision = evaluator.problem, Precision(evaluator.problem, tol)
        self.after_outages = security.margins if isinstance(security.margins, OutageMargins) else None
        """None in a step with no forecast errors."""
        self._last: tuple[Evaluation, float, bool] | None = None

    def trial(self, output: Floats, margins: TrialMargins | None = None) -> Trial:
        trial = self.security.reserve.at(Trial.at(self.problem, output, margins))
        if self.after_outages is None or self.after_outages.wind.alpha is None:
            return trial
        return replace(trial, fuel=self.after_outages.wind.objective(policy_of(trial)))

    def solution(self) -> Trial:
        """The master's last."""
        return self.trial(
            self.dispatch.solution(), self.after_outages.at_solution() if self.after_outages else None
        )

    def start_from(self, other: Security) -> None:
        """Take over what another model of this step has learnt, at its last solution."""
        trial = other.reserve.at(Trial.at(self.problem, other.dispatch.solution()))
        if margins := self.after_outages:
            none = np.zeros((len(trial.output), len(margins.wind.sources)))
            trial = replace(trial, margins=margins.of_policy(none))
        self.security.adopt(other, trial)

    def evaluate(
        self,
        trial: Trial,
        gap: float,
        *,
        with_regions: bool = False,
        spare: bool = False,
        keep: Callable[[Evaluation], None] | None = None,
    ) -> Evaluation:
        """Most steps settle long before the last one does, and are then not solved again."""
        alpha = self.security.alpha
        accuracy, everything = (
            self.precision.of_recourse(alpha, gap, trial.fuel),
            self.problem.savings_count(alpha),
        )
        if self._last is not None and not with_regions:
            last, last_accuracy, had_everything = self._last
            if (
                last_accuracy <= 2 * accuracy
                and had_everything == everything
                and self._same(last.trial, trial)
            ):
                return last
        found = self.evaluator.evaluate(
            trial, alpha, accuracy, with_regions=with_regions, spare=spare, keep=keep
        )
        self._last = found, accuracy, everything
        return found

    def _same(self, first: Trial, second: Trial) -> bool:
        if np.abs(first.decided - second.decided).max() > self.problem.least_move_mw:
            return False
        return first.margins is second.margins or bool(
            np.abs(policy_of(first).shares - policy_of(second).shares).max() <= _SAME_SHARE
        )
