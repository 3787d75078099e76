"""By which method, and on which back ends, a study is solved."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..lp.highs import HighsBackend
from ..lp.interface import MipBackendFactory
from ..model.margins.extensive import ExtensiveMargins, ExtensiveOutageMargins
from ..model.security.extensive import Extensive
from ..model.statement import Forms
from ..recourse.evaluation import Evaluator
from ..recourse.problem import Problem
from ..settings import Settings

METHODS = ("cre", "benders", "extensive", "cre_classic")


@dataclass(frozen=True)
class Method:
    name: str = "cre"
    n_jobs: int = 1

    @property
    def forms(self) -> Forms:
        return (
            Forms(ExtensiveMargins, ExtensiveOutageMargins, Extensive)
            if self.name == "extensive"
            else Forms()
        )

    def evaluator(self, problem: Problem, settings: Settings) -> Evaluator:
        return Evaluator(problem, settings.solver, use_regions=self.name != "benders", n_jobs=self.n_jobs)


@dataclass(frozen=True)
class Engines:
    """The back end of `settings` solves the recourse, and a horizon with no on/off decision."""

    settings: Settings
    method: Method
    mip_backend: MipBackendFactory = HighsBackend
    threads: int = 1

    @property
    def mixed(self) -> Settings:
        """For the models of a horizon with on/off decisions."""
        return replace(self.settings, solver=replace(self.settings.solver, backend=self.mip_backend))

    def aside(self, tol: float, most_rounds: int | None = None) -> Engines:
        return replace(self, settings=self.settings.aside(tol, most_rounds))
