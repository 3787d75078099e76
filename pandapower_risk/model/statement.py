"""The schedule: in each step the study of one period, and the parts that join the steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from ..arrays import Bools, Ints
from ..lp.model import Lp, Solver
from .commitment import Commitment
from .dispatch import Dispatch
from .horizon import Day
from .parts import Model
from .ramps import limit_ramps
from .reserve import Reserve
from .storage import Storage
from .trajectories import limit_trajectories


class StepParts(Protocol):
    @property
    def dispatch(self) -> Dispatch: ...


Form = TypeVar("Form", bound=StepParts, covariant=True)


@dataclass(frozen=True)
class DayModel(Generic[Form]):
    model: Model
    steps: Sequence[Form]
    commitment: Commitment
    reserve: Reserve
    ramp_rows: Ints
    storage: Storage


def state_schedule(
    day: Day, solver: Solver, state_step: Callable[[Commitment, int], Form], on: Bools | None = None
) -> DayModel[Form]:
    """`state_step` is how a step enters: for the commitment `on`, or in a form that holds for all."""
    model = Model(Lp(solver, day.power_scale))
    commitment = Commitment(model, day, on)  # minimum times, and what starts and stops cost
    steps = [state_step(commitment, at) for at in solver.in_time(range(len(day.steps)))]  # R-SCED and wind
    output = day.by_unit((step.dispatch.output for step in steps), -1)
    reserve = Reserve(model, day)  # enough is held in each step
    commitment.limit_output(output, reserve.held)  # within the range of the units that are on
    ramp_rows = limit_ramps(commitment, output, reserve.held)  # and within reach of the step before
    if on is None:
        limit_trajectories(commitment, output, reserve.held)
    storage = Storage(model, day, output)  # energy carries over
    return DayModel(model, steps, commitment, reserve, ramp_rows, storage)
