"""R-SCED at the forecast, with every limit held in CVaR over the forecast errors."""

from __future__ import annotations

from dataclasses import dataclass

from ..recourse.states import ContingencyStates
from ..wind.problem import WindProblem
from .dispatch import Dispatch
from .margins.after_outages import OutageMargins
from .margins.floors import UnitMargins
from .margins.nominal import Margins
from .parts import Model
from .security.joint_part import JointSecurity
from .security.part import Security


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
