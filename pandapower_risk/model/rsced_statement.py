"""R-SCED, (2.2) in the report."""

from __future__ import annotations

from ..recourse.states import ContingencyStates
from .dispatch import Dispatch
from .parts import Model
from .security.part import Security


def state_rsced(
    model: Model, states: ContingencyStates, alpha: float, form: type[Security] = Security
) -> Security:
    """`form` is how the outages enter the LP: as cuts, or with columns of their own."""
    dispatch = Dispatch(model, states.problem.grid)  # (2.2b): the units' ranges, balance, normal limits
    security = form(dispatch, states)  # (2.2b) to (2.2d): the limits before and after each outage's recourse
    security.minimise_cvar(alpha)  # (2.2a)
    return security
