"""A schedule, and its prices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Bools, Floats
from ..grid.prices import Prices
from ..model.further import FurtherPart
from ..model.horizon import Horizon, State, Step
from ..model.parts import Values
from ..model.security.part import Binding
from ..model.storage import Cycle
from ..recourse.evaluation import Evaluation, Evaluator
from ..recourse.states import Trial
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
class HorizonPrices:
    steps: list[StepPrices]
    of_parts: Values

    @classmethod
    def unknown(cls, steps: tuple[Step, ...], of_parts: Values) -> HorizonPrices:
        """A plan that is not optimal has none."""
        unknown = {name: np.full_like(prices, np.nan) for name, prices in of_parts.items()}
        return cls([StepPrices.unknown(step) for step in steps], unknown)

    @property
    def stored(self) -> Floats:
        return self.of_parts["stored"]


@dataclass(frozen=True)
class HorizonPlan:
    """`steps` and their `evaluators` are those of the commitment `on`, whose starts and stops cost `switching`."""

    horizon: Horizon
    on: Bools
    steps: tuple[Step, ...]
    evaluators: list[Evaluator]
    evaluations: list[Evaluation]
    values: Values
    """What the parts that span the steps have decided."""
    switching: float
    prices: HorizonPrices
    further: Sequence[FurtherPart] = ()
    notes: Sequence[Mapping[str, Any]] = ()
    """For each step, what was found of a plan that the net gave."""

    @property
    def trials(self) -> list[Trial]:
        return [evaluation.trial for evaluation in self.evaluations]

    @property
    def output(self) -> Floats:
        return self.horizon.by_unit(trial.output for trial in self.trials)

    @property
    def reserve(self) -> Floats:
        return self.values["reserve"]

    @property
    def cycle(self) -> Cycle:
        return Cycle(self.values["charge"], self.values["discharge"], self.values["energy"])

    @cached_property
    def risks(self) -> Floats:
        return np.array([evaluation.risk(self.horizon.alpha) for evaluation in self.evaluations])

    @cached_property
    def cost(self) -> float:
        return float(self.horizon.hours * (self.risks + self.values["cost"]).sum() + self.switching)

    @cached_property
    def expected(self) -> float:
        """The cost with each step's mean in place of its CVaR, counting no outage as a saving."""
        means = [evaluation.expected_burden for evaluation in self.evaluations]
        return float(self.horizon.hours * (means + self.values["cost"]).sum() + self.switching)

    def unpriced(self) -> HorizonPlan:
        return replace(self, prices=HorizonPrices.unknown(self.steps, self.prices.of_parts))

    def state_after(self, at: int) -> State:
        horizon, output = self.horizon, self.output[at]
        level = output - horizon.floor[at] * self.on[at]
        return State(horizon.spells(self.on)[at + 1], level, output + self.reserve[at], self.cycle.energy[at])
