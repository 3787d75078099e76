"""Reserve by risk in the results: what is bought of each unit, and who pays for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..grid.model import Grid
from ..recourse.evaluation import Evaluator
from ..recourse.plan import Plan
from ..recourse.states import Trial
from .columns import Columns

BOUGHT_COLUMNS = ("reserve_up_mw", "reserve_down_mw", "reserve_bought_eur")


@dataclass(frozen=True)
class Bought:
    """Of the step's units, with a row upward and one downward. Money is by the hour."""

    mw: Floats
    prices: Floats
    margins: Floats
    """The part that the policy needs in the intact grid."""

    @classmethod
    def of(cls, evaluator: Evaluator, trial: Trial, plan: Plan) -> Bought | None:
        """None where no unit has a price. Of reserve that costs nothing, just what the plan uses is bought."""
        prices = evaluator.problem.grid.units.reserve_prices
        if np.isnan(prices).all():
            return None
        mw = np.zeros(prices.shape)
        margins = mw if trial.margins is None else np.maximum(trial.margins.of_units, 0.0)
        if (prices == 0).any():
            mw = np.maximum(margins, _used(evaluator, trial, plan)) * (prices == 0)
        if trial.reserve is not None:
            mw = np.where(np.isfinite(trial.reserve), trial.reserve, mw)
        return cls(mw, np.nan_to_num(prices), np.minimum(margins, mw))

    @property
    def paid(self) -> Floats:
        paid: Floats = (self.prices * self.mw).sum(axis=0)
        return paid

    @property
    def paid_for_margins(self) -> Floats:
        """The price of a share has this in it, so the settlement does not pay it again."""
        paid: Floats = (self.prices * self.margins).sum(axis=0)
        return paid

    def columns(self) -> Columns:
        return dict(zip(BOUGHT_COLUMNS, (*self.mw, self.paid)))

    def payments(self, grid: Grid) -> Floats:
        """To the units, and then to the fixed elements. Demand pays by its size for what outages need."""
        paid, demand = self.paid - self.paid_for_margins, np.maximum(-grid.fixed.injection, 0.0)
        demand = demand * ~grid.fixed.auxiliary
        return np.append(paid, -paid.sum() * demand / (demand.sum() or 1.0))


def _used(evaluator: Evaluator, trial: Trial, plan: Plan) -> Floats:
    """Each unit's furthest move, plus its margin, after any outage."""
    problem, count = evaluator.problem, len(trial.output)
    used = np.zeros((2, count))
    handing_over = evaluator.screen.compound if trial.margins and problem.recourse != "none" else []
    for outage in {*plan.actions, *handing_over}:
        state, action = evaluator.states[outage], plan.actions.get(outage)
        move = action.dense_move(problem.grid)[:count] if action else np.zeros(count)
        margins = 0.0 if trial.margins is None else trial.margins.after(state).of_units
        used = np.maximum(used, (np.array([move, -move]) + margins) * state.ramped)
    if plan.samples is not None:
        moves = plan.samples.outputs - trial.output
        used = np.maximum(used, [moves.max(axis=0), -moves.min(axis=0)] * plan.samples.states[0].ramped)
    return used
