"""How far and for how long a study is searched."""

from __future__ import annotations

from dataclasses import dataclass

from .lp.model import Solver
from .progress import Progress


@dataclass(frozen=True)
class Settings:
    """With `keep`, a search that is stopped early ends with its best plan, if it has one."""

    solver: Solver
    progress: Progress
    tol: float
    most_rounds: int
    keep: bool = False

    def aside(self, tol: float | None = None, most_rounds: int | None = None) -> Settings:
        """For a search in the service of another, which shows no progress of its own."""
        return Settings(self.solver, Progress("", False), tol or self.tol, most_rounds or self.most_rounds)
