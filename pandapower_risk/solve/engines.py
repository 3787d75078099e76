"""How a day is to be solved."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..lp.interface import MipBackendFactory
from ..model.horizon import Day
from ..settings import Settings
from .inflated_search import WindDispatchSearch
from .period import Method
from .plan import Decisions
from .search import DispatchSearch


@dataclass(frozen=True)
class Engines:
    """The back end of `settings` solves the recourse, and a day with no on/off decision."""

    settings: Settings
    method: Method
    mip_backend: MipBackendFactory
    threads: int = 1

    @property
    def mixed(self) -> Settings:
        """For the models of a day with on/off decisions."""
        return replace(self.settings, solver=replace(self.settings.solver, backend=self.mip_backend))

    def aside(self, tol: float, most_rounds: int | None = None) -> Engines:
        return replace(self, settings=self.settings.aside(tol, most_rounds))

    def dispatch_search(self, day: Day, decisions: Decisions, settings: Settings) -> DispatchSearch:
        search = WindDispatchSearch if any(step.wind for step in day.steps) else DispatchSearch
        return search(day, decisions, self.method, settings, self.settings)
