"""R-SCED at the forecast, with every limit held in CVaR over the forecast errors."""

from __future__ import annotations

from dataclasses import dataclass

from ..dispatch.nominal import Dispatch
from ..loop.model import Model
from ..rsced.recourse.states import ContingencyStates
from ..rsced.security import Security
from ..wind.margins import Margins
from ..wind.problem import WindProblem
from .outage_margins import OutageMargins
from .security import JointSecurity
from .unit_margins import UnitMargins


@dataclass(frozen=True)
class Forms:
    """How each part enters the LP. By default, as cuts."""

    margins: type[Margins] = Margins
    outage_margins: type[OutageMargins] = UnitMargins
    security: type[Security] = JointSecurity


def state_joint(
    model: Model, states: ContingencyStates, wind: WindProblem, alpha: float, forms: Forms
) -> tuple[Security, OutageMargins]:
    dispatch = Dispatch(model, wind.grid)  # (2.2b) and (4.10b), at the forecast
    margins = forms.margins(dispatch, wind)  # (4.10c) to (4.10i): the nominal limits hold in CVaR
    after_outages = forms.outage_margins(margins, states)  # the same margins, on each outage's topology
    security = forms.security(dispatch, states, after_outages)  # (2.2b) to (2.2d), less those margins
    security.minimise_cvar(alpha)  # (2.2a)
    return security, after_outages
