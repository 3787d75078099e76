"""The master: a horizon's LP for a given commitment. It proposes plans, and its objective bounds the optimum."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..model.horizon import Horizon
from ..model.parts import Values
from ..model.statement import HorizonModel, StepParts
from ..recourse.states import Trial
from .plan import Decisions, HorizonPlan, HorizonPrices, StepPrices
from .step import SearchStep


class NoPlan(Exception):
    """The master is infeasible. The caller finds out why."""


class NeedsDirections(Exception):
    """A store would charge and discharge at once, so its direction is a decision."""


@dataclass(frozen=True)
class Proposal:
    """A solution that keeps every limit but those after outages."""

    trials: list[Trial]
    values: Values
    objective: float


class Searching(Protocol):
    """What a master may ask of its search."""

    upper: float
    incumbent: HorizonPlan | None
    tried: HorizonPlan | None

    def gap(self, upper: float, lower: float) -> float: ...

    def consider(self, proposal: Proposal) -> None:
        """Evaluate it, and keep it if it is the best."""


class Master:
    """Costs are for the whole horizon."""

    CUT_PATIENCE = 5
    """A cut that stays slack for this many rounds is dropped."""
    polishing_rounds = 6
    """See `Search`."""
    provable = True
    """Whether the last proposal is fine enough to end the search with."""
    grows = False
    """Whether it has added rows or columns of its own since it made the last proposal."""

    def __init__(self, horizon: Horizon, decisions: Decisions, parts: HorizonModel[SearchStep]) -> None:
        self.horizon, self.decisions, self.parts, self.steps = horizon, decisions, parts, parts.steps
        self.model, self.lp = parts.model, parts.model.lp
        self.switching = float(np.sum(horizon.switching_costs(decisions.on)))
        self.directed = np.zeros(parts.storage.charge.shape, dtype=bool)
        """Where a store's direction has been taken from the decisions."""
        self.bound = self.lower = -np.inf
        """The last objective, and the bound that is proved."""

    def begin(self, alpha: float) -> None:
        """At another level."""
        self.bound = self.lower = -np.inf

    def money(self, objective: float) -> float:
        """The LP's objective is by the hour, and has no starts or stops."""
        return self.horizon.hours * objective + self.switching

    def solve(self, parts: HorizonModel[StepParts]) -> float | None:
        """The objective of a model of this horizon, or None where it is infeasible."""
        while parts.model.solve():
            wasting = parts.storage.wasting(parts.storage.values())
            if not wasting.any():
                return self.money(parts.model.lp.objective)
            if self.decisions.charging is None:
                raise NeedsDirections
            parts.storage.direct(wasting, self.decisions.charging)
            self.directed |= wasting
        return None

    def propose(self, search: Searching) -> Proposal | None:
        """Raises where there is no solution. None if this round has no plan to try."""
        proposal = self.propose_dispatch()
        if proposal is None:
            raise NoPlan
        self.model.prune(self.CUT_PATIENCE)
        self.bound = self.lower = proposal.objective
        return proposal

    def propose_dispatch(self) -> Proposal | None:
        """Within `holding`, the best dispatch, if there is any."""
        if (objective := self.solve(self.parts)) is None:
            return None
        return Proposal([step.solution() for step in self.steps], self.parts.values(), objective)

    @contextmanager
    def holding(self, trials: list[Trial]) -> Iterator[None]:
        """Within this block, any decision but the dispatch stays as it is in the trials."""
        yield

    def raise_bound(self) -> object:
        """Bring `lower` up to date."""

    def prove(self) -> bool:
        """The same, and then False if the master has had to grow, so that its prices are void."""
        return True

    def sharpen(self) -> bool:
        """Give up a shortcut that may keep `lower` from `bound`. False if none is left."""
        return False

    def prices(self) -> HorizonPrices:
        """After a proof."""
        return HorizonPrices([self.step_prices(at) for at in range(len(self.steps))], self.parts.prices())

    def step_prices(self, at: int) -> StepPrices:
        return StepPrices(*self.steps[at].security.prices(), None)
