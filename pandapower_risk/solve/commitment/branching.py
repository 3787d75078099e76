"""The master as a whole: its relaxation, and the search of it by branch and bound."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...lp.interface import MipRequest
from ...model.horizon import Horizon
from ...model.rows import values_of
from ...model.statement import HorizonModel, StepParts
from ..plan import Decisions


@dataclass(frozen=True)
class Found:
    """Both costs are for the whole horizon. With no `decisions`, an infinite bound means that there are none."""

    bound: float
    cost: float
    decisions: Decisions | None


class Branching:
    """A horizon's model, seen as the choice of which units are on and which way each lossy store runs."""

    LARGE = 40_000
    """With this many decisions a pivot takes milliseconds, and presolve gains more than a warm basis."""

    def __init__(self, horizon: Horizon, parts: HorizonModel[StepParts], threads: int) -> None:
        self.horizon, self._parts, self.lp = horizon, parts, parts.model.lp
        self._threads = threads
        self._on, self._charging = parts.commitment.on, parts.storage.decide_directions()
        self._columns = np.append(self._on, self._charging)
        self._exists = self._columns >= 0
        self.is_large = bool(self._exists.sum() >= self.LARGE)

    @property
    def objective(self) -> float:
        return self.horizon.hours * self.lp.objective

    def _values(self, decisions: Decisions) -> Floats:
        return self.lp.unit * decisions.flat[self._exists]

    @contextmanager
    def fixing(
        self, decisions: Decisions, units: Bools | bool = True, stores: Bools | bool = True
    ) -> Iterator[None]:
        """Within this block the decisions are given, wherever `units` and `stores` say so."""
        where = np.append(
            np.broadcast_to(units, self._on.shape), np.broadcast_to(stores, self._charging.shape)
        )
        with self.holding(self._columns[self._exists & where], self._values(decisions)[where[self._exists]]):
            yield

    @contextmanager
    def holding(self, columns: Ints, values: Floats) -> Iterator[None]:
        bounds = self.lp.lower[columns], self.lp.upper[columns]
        self.lp.set_bounds(columns, values, values)
        if self.is_large:
            self.lp.start_cold()
        yield
        self.lp.set_bounds(columns, *bounds)

    def exclude(self, decisions: Decisions, stores: Bools | bool) -> None:
        """From now on some unit must differ from these decisions, or some store where `stores` says so."""
        counts = np.append(
            np.ones(self._on.shape, dtype=bool), np.broadcast_to(stores, self._charging.shape)
        )[self._exists]
        values = self._values(decisions)[counts]
        terms = [(self._columns[self._exists][counts], np.where(values > 0, -1.0, 1.0))]
        self.lp.add_rows(1, terms, self.lp.unit - values.sum())

    def decisions(self, x: Floats) -> Decisions:
        """The nearest to a solution."""
        charging = values_of(self._charging, x) > self.lp.unit / 2
        return Decisions(self._parts.commitment.solution(x) > 0.5, charging)

    def search(
        self,
        gap: float,
        seconds: float,
        start: Decisions | None,
        watch: Callable[[float, float], bool],
        most_nodes: int | None = None,
    ) -> Found:
        hours = self.horizon.hours
        result = self.lp.solve_mip(
            MipRequest(
                self._columns[self._exists],
                gap,
                seconds,
                self._values(start) if start else None,
                self._threads,
                lambda bound, cost: watch(hours * bound, hours * cost),
                most_nodes,
            )
        )
        if result.x is None:
            return Found(hours * result.bound, np.inf, None)
        return Found(hours * result.bound, hours * float(self.lp.cost @ result.x), self.decisions(result.x))
