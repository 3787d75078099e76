"""What the results of a period are made from: its solution, and its ties to the net."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ..ac.corrector import Replay
from ..ac.model import AcModel
from ..ac.period import Period, plan_without_fees, without_fees
from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints
from ..grid.model import Grid
from ..grid.ppc import Net
from ..grid.prices import Prices
from ..grid.set_points import GivenPlan
from ..grid.shifters import Shifters
from ..model.security.part import Binding
from ..recourse.plan import Plan, make_plan
from ..recourse.screening import Violations
from ..solve.plan import HorizonPlan
from ..wind.duals import Duals
from ..wind.policy_margins import policy_of
from ..wind.problem import Policy
from .bought import Bought
from .further import Reports, reports_of


@dataclass(frozen=True)
class Source:
    """What ties a period's arrays to the net."""

    net: Net
    bus_nodes: Ints
    grid: Grid
    """As the net has it, without what the model adds for shifters and for the AC correction."""
    shifters: Shifters | None
    set_points: Floats
    """Of the uncertain elements."""
    listed: pd.DataFrame | None
    modelled: Ints
    """`listed` has a row for each requested outage, and these are the rows of the problem's."""
    ac_model: AcModel | None = None
    given: GivenPlan | None = None
    """The net's own plan, in a study that starts from it."""


@dataclass(frozen=True)
class SolvedPeriod:
    """`alpha` is the level of the CVaR over the outages. What belongs to a part that the study lacks is None."""

    period: Period
    alpha: float
    output: Floats
    prices: Prices
    plan: Plan | None = None
    binding: Binding = field(default_factory=dict)
    worst: tuple[Floats, Ints, Violations] = (NO_FLOATS, NO_INTS, (NO_INTS, NO_INTS, NO_FLOATS))
    """Each branch's largest flow over the outages, and its cause: a row before recourse, and one after."""
    policy: Policy | None = None
    duals: Duals | None = None
    replay: Replay | None = None
    part_cost: float = 0.0
    """What is paid in every outcome, for reserve and for further parts."""
    reports: Reports = field(default_factory=dict)
    bought: Bought | None = None
    notes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: HorizonPlan, at: int, replay: Replay | None) -> SolvedPeriod:
        """One step of a plan, without the fees that steered its solver."""
        step, evaluation, prices = plan.steps[at], plan.evaluations[at], plan.prices.steps[at]
        trial, actions = evaluation.trial, make_plan(step.problem, evaluation, plan.horizon.alpha)
        part_cost = float(plan.values["cost"][at] + trial.reserve_cost)
        return cls(
            without_fees(Period.of(step)),
            plan.horizon.alpha,
            trial.output,
            prices.nodal,
            plan_without_fees(step.problem, replace(actions, costs=actions.costs + part_cost)),
            prices.binding,
            plan.evaluators[at].screen.worst_flows(trial, actions.actions),
            policy_of(trial) if step.wind else None,
            prices.of_wind,
            replay,
            part_cost,
            reports_of(plan, at),
            Bought.of(plan.evaluators[at], trial, actions),
            plan.notes[at] if plan.notes else {},
        )
