"""One step of a day whose commitment is given: the parts of a one-period study, and what is remembered of it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..diagnosis.nominal import economic_dispatch
from ..model.dispatch import Dispatch
from ..model.joint_statement import Forms, state_joint
from ..model.margins.inflation import InflatedMargins
from ..model.parts import Model
from ..model.rsced_statement import state_rsced
from ..model.security.part import Security
from ..model.security.step_part import StepSecurity
from ..model.security.unit_margins import broken_ranges, margins_by_outage
from ..recourse.cuts import Multipliers
from ..recourse.evaluation import Evaluation, Evaluator
from ..recourse.states import Trial
from ..settings import Settings
from ..wind.policy_margins import PolicyMargins
from ..wind.problem import Policy, WindProblem
from .bias import Bias
from .joint_search import policy_of
from .plan import StepPrices
from .policies import Precision
from .working_set import WorkingSet

# Shares that differ by less do so through the LP's rounding.
_SAME_SHARE = 1e-12


class SecureStep:
    """R-SCED."""

    def __init__(self, security: Security, evaluator: Evaluator, tol: float) -> None:
        self.security, self.dispatch, self.evaluator = security, security.dispatch, evaluator
        self.problem, self.precision = evaluator.problem, Precision(evaluator.problem, tol)
        grid = self.problem.grid
        self.precision.set_tangents(self.dispatch, 1.0, grid.price_scale * grid.power_scale)
        self._last: tuple[Evaluation, float] | None = None

    @classmethod
    def stated(cls, model: Model, evaluator: Evaluator, alpha: float, forms: Forms, tol: float) -> SecureStep:
        return cls(state_rsced(model, evaluator.states, alpha, forms.security), evaluator, tol)

    def proposal(self) -> Trial:
        """The master's solution."""
        return Trial.at(self.problem, self.dispatch.solution())

    def start_from(self, other: Dispatch, cuts: list[tuple[Multipliers, bool]]) -> None:
        """Take over what another model of this step has learnt, at its last solution."""
        self.dispatch.watch(other.watched)
        if isinstance(self.security, StepSecurity):
            self.security.adopt(cuts, self._trial_at(other.solution()))

    def _trial_at(self, output: Floats) -> Trial:
        return Trial.at(self.problem, output)

    def between(self, best: Trial, proposal: Trial, share: float) -> Trial:
        return Trial.at(self.problem, best.output + share * (proposal.output - best.output))

    def evaluate(self, trial: Trial, gap: float) -> Evaluation:
        """Most steps settle long before the last one does, and are then not solved again."""
        alpha = self.security.alpha
        accuracy = self.precision.of_recourse(alpha, gap, trial.fuel)
        if self._last is None or self._last[1] > 2 * accuracy or not self._same(self._last[0].trial, trial):
            self._last = self.evaluator.evaluate(trial, alpha, accuracy), accuracy
        return self._last[0]

    def _same(self, first: Trial, second: Trial) -> bool:
        return bool(np.abs(first.output - second.output).max() <= 1e-3 * self.problem.grid.tolerance_mw)

    def prices(self) -> StepPrices:
        return StepPrices(*self.security.prices(), None)


class WindStep(SecureStep):
    """R-SCED with margins for the forecast errors. Only a working set of units takes shares."""

    def __init__(
        self,
        model: Model,
        evaluator: Evaluator,
        wind: WindProblem,
        alpha: float,
        forms: Forms,
        settings: Settings,
    ) -> None:
        security, self.after_outages = state_joint(model, evaluator.states, wind, alpha, forms)
        super().__init__(security, evaluator, settings.tol)
        if isinstance(security, StepSecurity):
            security.unit_margins = margins_by_outage(self.after_outages)
        self.wind, self.margins, grid = wind, self.after_outages.margins, wind.grid
        forecast = economic_dispatch(grid, settings.solver)
        self.working_set = WorkingSet(wind, forecast)
        size = max(abs(forecast.lp.objective), grid.price_scale * grid.power_scale)
        self.bias = Bias.within(settings.tol, wind, size)
        self.margins.price_size(self.bias.on_size)
        self.working_set.open(self.margins)
        self._held: PolicyMargins | None = None
        self._ranges: set[tuple[int, int]] = set()
        self._fitting: Trial | None = None

    def _trial_at(self, output: Floats) -> Trial:
        no_shares = np.zeros((len(output), len(self.wind.sources)))
        return Trial.at(self.problem, output, self.after_outages.of_policy(no_shares))

    def _margins_now(self) -> PolicyMargins:
        return self._held or self.after_outages.at_solution()

    def proposal(self) -> Trial:
        return Trial.at(self.problem, self.dispatch.solution(), self._margins_now())

    def between(self, best: Trial, proposal: Trial, share: float) -> Trial:
        policy = policy_of(best).toward(policy_of(proposal), share)
        return Trial.at(self.problem, policy.output, self.after_outages.of_policy(policy.shares))

    def _same(self, first: Trial, second: Trial) -> bool:
        apart = np.abs(policy_of(first).shares - policy_of(second).shares).max()
        return super()._same(first, second) and bool(apart <= _SAME_SHARE)

    def inflate(self, share: float) -> None:
        """Margins with a row for each sample are exact, and need none."""
        if isinstance(self.margins, InflatedMargins):
            self.margins.inflate(share)

    def separate(self) -> tuple[int, int]:
        """Cut off the last solution where it understates a margin. Counts the nominal cuts, and the rest."""
        margins = self._margins_now()
        point, after_outages = (
            Policy(self.dispatch.solution(), margins.shares),
            self.after_outages.separate(margins),
        )
        nominal = self.margins.separate(point, self.wind.excess(point), point)
        return nominal + self._separate_ranges(), after_outages

    def _separate_ranges(self) -> int:
        """Each proof is added once. Its margins are then refined like any other."""
        if self._held or not isinstance(self.security, StepSecurity):
            return 0
        trial = self.proposal()
        if self._fitting is not None and self._same(self._fitting, trial):
            return 0
        found = broken_ranges(self.evaluator.states, trial)
        self._fitting = trial
        new = [[(1.0, proof)] for pair, proof in found.items() if pair not in self._ranges]
        self._ranges.update(found)
        return self.security.add(new, trial, feasibility=True, if_broken=False)

    @contextmanager
    def holding(self, policy: Policy) -> Iterator[None]:
        """Within this block the shares are given, so that one tail makes each margin exact."""
        self._held = self.after_outages.of_policy(policy.shares)
        lp, working = self.margins.lp, self.margins.working
        columns, held = (
            self.margins.response[working].ravel(),
            self.wind.responses(policy.shares)[working].ravel(),
        )
        bounds = lp.lower[columns], lp.upper[columns]
        lp.set_bounds(columns, held, held)
        yield
        lp.set_bounds(columns, *bounds)
        self._held = None

    def promising(self) -> np.ndarray:
        """The outsiders that could lower the last solution's cost."""
        prices = self.dispatch.fuel.offered_prices(self.dispatch.solution())
        return self.working_set.promising(
            self.margins, self.after_outages.duals(), prices, self.bias.noise(self.wind)
        )

    def outsiders_gain(self) -> tuple[float, bool]:
        """See `WorkingSet.prove`."""
        prices = self.dispatch.fuel.offered_prices(self.dispatch.solution())
        return self.working_set.prove(self.margins, self.after_outages.duals(), prices)

    def prices(self) -> StepPrices:
        (nodal, binding), duals = self.security.prices(), self.after_outages.duals()
        duals = replace(duals, prices=replace(duals.prices, security=nodal.security))
        return StepPrices(duals.prices, binding, duals)
