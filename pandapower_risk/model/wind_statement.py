"""The wind studies: risk-aware prices, (4.10) in the report, and procurement, (3.3)."""

from __future__ import annotations

from ..wind.problem import WindProblem
from .dispatch import Dispatch
from .margins.nominal import Margins
from .parts import Model


def state_wind(model: Model, problem: WindProblem, form: type[Margins] = Margins) -> Margins:
    """`form` is how each CVaR enters the LP: as cuts, or with a row for each sample."""
    dispatch = Dispatch(model, problem.grid)  # (4.10b): balance at the forecast
    margins = form(dispatch, problem)  # (4.10c) to (4.10i): shares sum to 1, and each limit holds in CVaR
    dispatch.minimise_fuel()  # (4.10a)
    if problem.alpha is not None:
        margins.add_cost_risk()  # (3.3) minimises the CVaR of the cost instead
    return margins
