"""A wind study's own model."""

from __future__ import annotations

from ..dispatch.nominal import new_model
from ..lp.model import Solver
from .margins import Margins
from .problem import WindProblem
from .statement import state_wind


def WindMaster(problem: WindProblem, solver: Solver) -> Margins:
    return state_wind(new_model(problem.grid, solver), problem)
