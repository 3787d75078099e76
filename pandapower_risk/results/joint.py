"""The tables of R-SCED with samples, which are those of both its parents."""

from __future__ import annotations

from ..arrays import Floats
from ..lp.model import Solver
from ..solve.period import WindSolution
from ..wind.problem import WindProblem
from .frames import one_row, only_row
from .settlement import surplus_columns
from .state import Tables
from .wind import add_policy_tables, reserve_settlement


def joint_tables(
    security: Tables,
    problem: WindProblem,
    solution: WindSolution,
    base: Floats,
    settlement: str,
    solver: Solver,
) -> Tables:
    tables = dict(security)
    measures = add_policy_tables(tables, problem, solution, base, settlement)
    payments = tables["res_settlement"] = reserve_settlement(
        problem, solution, settlement, solver, with_outages=True
    )
    tables["res_risk"] = one_row(only_row(tables["res_risk"]) | measures | surplus_columns(payments))
    return tables
