"""How a study is stated: in each step a list of parts, and the parts that join the steps.

One period is a horizon of one step, in which the joining parts find nothing to do. Numbers are the report's equations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..arrays import Bools
from ..lp.model import Lp, Solver
from ..recourse.states import ContingencyStates
from ..wind.problem import WindProblem
from .commitment import Commitment
from .dispatch import Dispatch
from .further import FurtherPart
from .horizon import Horizon
from .margins.after_outages import OutageMargins
from .margins.nominal import Margins
from .parts import HorizonPart, Model, Room, Values
from .ramps import limit_ramps, limit_trajectories
from .rows import values_of
from .security.part import Security
from .storage import Storage


@dataclass(frozen=True)
class Forms:
    """How each CVaR enters the LP: by default as cuts, or else with rows for each outage and sample."""

    margins: type[Margins] = Margins
    outage_margins: type[OutageMargins] = OutageMargins
    security: type[Security] = Security


def state_step(
    model: Model, states: ContingencyStates, wind: WindProblem | None, alpha: float, forms: Forms
) -> Security:
    """R-SCED (2.2), with every limit held in CVaR over any forecast errors (4.10)."""
    dispatch = Dispatch(model, states.problem.grid)  # (2.2b), (4.10b): ranges, balance and normal limits
    margins = forms.margins(dispatch, wind) if wind else None  # (4.10c) to (4.10i): those hold in CVaR
    after_outages = forms.outage_margins(margins, states) if margins else None  # and after each outage
    security = forms.security(dispatch, states, after_outages)  # (2.2b) to (2.2d): before and after recourse
    security.minimise_cvar(alpha)  # (2.2a), (4.10a)
    if margins and margins.problem.alpha is not None:
        margins.add_cost_risk()  # (3.3) minimises the CVaR of the cost over the samples instead
    return security


class StepParts(Protocol):
    @property
    def dispatch(self) -> Dispatch: ...


Form = TypeVar("Form", bound=StepParts, covariant=True)


@dataclass(frozen=True)
class HorizonModel(Generic[Form]):
    model: Model
    steps: Sequence[Form]
    commitment: Commitment
    storage: Storage
    further: Sequence[FurtherPart]
    room: Room

    @property
    def parts(self) -> list[HorizonPart]:
        return [part for part in self.model.parts if isinstance(part, HorizonPart)]

    def values(self) -> Values:
        """With the parts' `cost` in each step, and the `reserve` that they have each unit hold upward."""
        cost = np.zeros(len(self.steps)) + sum(part.cost() for part in self.parts)
        reserve = np.maximum(values_of(self.room.up, self.model.lp.x), 0.0).sum(axis=2)
        own = {name: values for part in self.parts for name, values in part.values().items()}
        return own | {"cost": cost, "reserve": reserve}

    def prices(self) -> Values:
        return {name: prices for part in self.parts for name, prices in part.prices().items()}


def state_horizon(
    horizon: Horizon, solver: Solver, state: Callable[[Commitment, int], Form], on: Bools | None = None
) -> HorizonModel[Form]:
    """`state` is how a step enters: for the commitment `on`, or in a form that holds for all."""
    model = Model(Lp(solver, horizon.power_scale))
    commitment = Commitment(model, horizon, on)  # minimum times, and what starts and stops cost
    steps = [state(commitment, at) for at in solver.in_time(range(len(horizon.steps)))]
    output = horizon.by_unit((step.dispatch.output for step in steps), -1)
    further = [part(commitment, output) for part in horizon.further]  # reserve, and what plugins add
    room = Room.none(output.shape).joined([part.room for part in further])
    if horizon.fleet.committable.any() or further:
        commitment.limit_output(output, room)  # within the range of the units that are on
    if horizon.fleet.has_ramps:
        limit_ramps(commitment, output, room)  # and within reach of the step before
    if on is None:
        limit_trajectories(commitment, output, room)
    storage = Storage(model, horizon, output)  # energy carries over
    return HorizonModel(model, steps, commitment, storage, further, room)


@dataclass(frozen=True)
class PlainStep:
    dispatch: Dispatch


def state_plain(horizon: Horizon, solver: Solver, on: Bools) -> HorizonModel[PlainStep]:
    """Economic dispatch, with no outage and no forecast error."""
    steps = horizon.committed(on)

    def state(commitment: Commitment, at: int) -> PlainStep:
        dispatch = Dispatch(commitment.model, steps[at].grid)
        dispatch.minimise_fuel()
        return PlainStep(dispatch)

    return state_horizon(horizon, solver, state, on)
