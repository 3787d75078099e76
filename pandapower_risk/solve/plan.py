"""A schedule, and its prices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats
from ..grid.prices import Prices
from ..model.horizon import Day, State, Step
from ..model.security.part import Binding
from ..model.storage import Cycle
from ..recourse.evaluation import Evaluation, Evaluator
from ..wind.duals import Duals


@dataclass(frozen=True)
class Decisions:
    """`charging` is the direction that each store is given wherever it would otherwise waste energy."""

    on: Bools
    charging: Bools | None = None

    @property
    def flat(self) -> Bools:
        return self.on.ravel() if self.charging is None else np.append(self.on, self.charging)


@dataclass(frozen=True)
class StepPrices:
    """`of_wind` is None in a step with no forecast errors."""

    nodal: Prices
    binding: Binding
    of_wind: Duals | None

    @classmethod
    def unknown(cls, step: Step) -> StepPrices:
        return cls(Prices.unknown(step.grid), {}, Duals.unknown(step.wind) if step.wind else None)


@dataclass(frozen=True)
class DayPrices:
    steps: list[StepPrices]
    reserve: Floats
    stored: Floats


@dataclass(frozen=True)
class DayPlan:
    """`steps` and their `evaluators` are those of the commitment `on`."""

    day: Day
    on: Bools
    steps: tuple[Step, ...]
    evaluators: list[Evaluator]
    evaluations: list[Evaluation]
    reserve: Floats
    cycle: Cycle
    prices: DayPrices

    @property
    def output(self) -> Floats:
        return self.day.by_unit(evaluation.trial.output for evaluation in self.evaluations)

    @property
    def risks(self) -> Floats:
        return np.array([evaluation.risk(self.day.alpha) for evaluation in self.evaluations])

    @property
    def cost(self) -> float:
        return float(self.day.hours * self.risks.sum() + np.sum(self.day.switching_costs(self.on)))

    def state_after(self, at: int) -> State:
        day, output = self.day, self.output[at]
        level = output - day.floor[at] * self.on[at]
        return State(day.spells(self.on)[at + 1], level, output + self.reserve[at], self.cycle.energy[at])


def unknown_prices(day: Day, steps: tuple[Step, ...]) -> DayPrices:
    """A plan that is not optimal has none."""
    stored = np.full((len(steps), len(day.stores.members)), np.nan)
    return DayPrices([StepPrices.unknown(step) for step in steps], np.full(len(steps), np.nan), stored)
