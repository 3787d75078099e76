"""A horizon whose plan is given. Only the recourse to each outage is left to find, so there is no master."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, sum_by
from ..grid.auxiliary import padded
from ..lp.model import TimeIsUp
from ..model.horizon import Horizon, Step
from ..model.parts import Values
from ..recourse.cuts import Response
from ..recourse.engine import Recourse, Request
from ..recourse.evaluation import Evaluation, Evaluator
from ..recourse.samples import SampleStates
from ..recourse.states import ContingencyState, ContingencyStates, Trial
from ..settings import Settings
from ..wind.handover import Handovers
from ..wind.policy_margins import MarginsAfter, PolicyMargins
from ..wind.problem import WindProblem
from .engines import Engines
from .loop import stop_of
from .plan import HorizonPlan, HorizonPrices
from .policies import Precision
from .run import Solution

# An imbalance is the last resort, so it is sought at this many times the price of any other.
_LAST_RESORT = 100.0


def hold_horizon(horizon: Horizon, outputs: Sequence[Floats], engines: Engines) -> Solution:
    """Each step's problem must price overloads. Units beyond the `outputs`, which the model has added, are at zero."""
    settings, evaluators, evaluations, notes = engines.settings, list[Evaluator](), [], []
    kept: list[Evaluation] = []
    stopped = None
    for step, output in zip(horizon.steps, settings.solver.in_time(outputs)):
        trial = _trial(step, output)
        accuracy = Precision(step.problem, settings.tol).of_recourse(horizon.alpha, 0.0, trial.fuel)
        keep = kept.append if settings.keep and len(outputs) == 1 else None
        # With the plan given, the extensive form falls apart into one LP for each outage.
        method = (
            replace(engines.method, name="benders") if engines.method.name == "extensive" else engines.method
        )
        with method.evaluator(step.problem, settings) as evaluator:
            if evaluators:
                evaluator.screen.adopt(evaluators[-1].screen)
            try:
                found = evaluator.evaluate(trial, horizon.alpha, accuracy, once=True, keep=keep)
            except (TimeIsUp, KeyboardInterrupt) as error:
                if not (kept and kept[-1].feasible):
                    raise
                found, stopped = kept[-1], stop_of(error)
        found, imbalance = _with_imbalances(evaluator, found, accuracy, settings)
        evaluators.append(evaluator)
        evaluations.append(found)
        notes.append({"imbalance": imbalance})
    count = len(horizon.steps)
    stored, none = np.zeros((count, len(horizon.stores.members))), np.zeros(count)
    values: Values = dict.fromkeys(("charge", "discharge", "energy"), stored)
    values |= {"cost": none, "reserve": np.zeros(horizon.live.shape)}
    prices = HorizonPrices.unknown(horizon.steps, {"stored": stored})
    plan = HorizonPlan(
        horizon, horizon.live, horizon.steps, evaluators, evaluations, values, 0.0, prices, notes=notes
    )
    return Solution(plan, np.nan if stopped else plan.cost, 0, stopped, None, 0)


def _trial(step: Step, output: Floats) -> Trial:
    if len(output) < len(step.grid.units):
        output = padded(output, len(step.grid.units))
    margins = (
        _HeldMargins(Handovers(step.wind), _pickup_shares(step, step.wind), output) if step.wind else None
    )
    return Trial.at(step.problem, output, margins)


def _with_imbalances(
    evaluator: Evaluator, found: Evaluation, accuracy: float, settings: Settings
) -> tuple[Evaluation, dict[int, float]]:
    """Where no recourse balances an outcome, each MW that is left over or lacking costs as much as the dearest load."""
    if found.feasible:
        return found, {}
    problem, trial, samples = evaluator.problem, found.trial, found.samples
    price = float(problem.voll.max(initial=0.0) or problem.penalty or 0.0)
    steep = _LAST_RESORT * max(price, problem.penalty or 0.0, problem.grid.price_scale)
    elastic, costs, imbalances = replace(problem, imbalance_penalty=steep), found.costs.copy(), {}

    def mended(states: ContingencyStates, responses: dict[int, Response], first: int) -> dict[int, Response]:
        stuck = [at for at, response in responses.items() if response.cost == np.inf]
        recourse, responses = Recourse(states, settings.solver, use_regions=True), dict(responses)
        for at, answer in zip(stuck, recourse.respond_to(stuck, Request(trial, accuracy))):
            state = states[at]
            lacking = state.start(trial).shortfall - state.balance() @ answer.dense_move(state.grid)
            mw = imbalances[first + at] = float(np.abs(lacking).sum())
            responses[at] = replace(answer, cost=answer.cost - (steep - price) * mw, cuts=())
            costs[1 + first + at] = responses[at].cost
        return responses

    responses = mended(ContingencyStates(elastic), found.responses, 0)
    if samples is not None:
        answers = mended(SampleStates(elastic), dict(enumerate(samples.responses)), len(problem.outages))
        samples = replace(samples, responses=list(answers.values()))
    return replace(found, costs=costs, responses=responses, samples=samples), imbalances


def _pickup_shares(step: Step, wind: WindProblem) -> Floats:
    """A plan has no policy, so the units answer a forecast error as they do any other loss.

    Where `pickup` names none in an island, range decides, and where none has any, its first unit stands for the slack.
    """
    units, network = wind.grid.units, wind.grid.network
    island, real = network.island[units.node], (units.et != "dcline") & ~units.auxiliary
    first = np.isin(
        np.arange(len(units)), np.flatnonzero(real)[np.unique(island[real], return_index=True)[1]]
    )
    weight, able = np.zeros(len(units)), wind.responsive & real
    for choice in (step.problem.pickup * units.takes_share, (units.upper - units.lower) * able, first):
        weight = np.where(sum_by(island, weight, network.island_count)[island] > 0, weight, choice)
    shares = weight[:, None] * (island[:, None] == wind.source_island)
    return shares / shares.sum(axis=0)


class _HeldMargins(PolicyMargins):
    """A unit keeps back for the errors what room the plan leaves it, even if that is too little."""

    def __init__(self, handovers: Handovers, shares: Floats, output: Floats) -> None:
        super().__init__(handovers, shares)
        units, self._output = handovers.wind.grid.units, output
        self.room = np.array([units.upper - output, output - units.lower])

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.wind, self.shares, self._output)

    @cached_property
    def of_units(self) -> Floats:
        return np.minimum(super().of_units, self.room)

    def after(self, state: ContingencyState) -> MarginsAfter:
        margins = MarginsAfter(self, state)
        margins.of_units = np.minimum(margins.of_units, self.room) * state.alive
        return margins


def _rebuilt(wind: WindProblem, shares: Floats, output: Floats) -> _HeldMargins:
    return _HeldMargins(Handovers(wind), shares, output)
