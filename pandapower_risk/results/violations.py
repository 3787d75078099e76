"""What the outages do to a plan: the branches that they overload, and the probabilities of shedding and of overload."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints
from ..grid.model import Branches
from ..recourse.plan import Plan
from ..recourse.problem import Problem
from .columns import Columns, taken


def probabilities(problem: Problem, plan: Plan) -> Columns:
    small, overload = problem.grid.tolerance_mw, np.zeros(len(plan.costs))
    for outage, action in plan.actions.items():
        overload[1 + outage] = action.overload_mw
    if plan.samples is not None:
        overload[1 + len(problem.outages) :] = plan.samples.overload_mw
    return {
        "shed_probability": float(problem.distribution @ (plan.shed_mw > small)),
        "overload_probability": float(problem.distribution @ (overload > small)),
    }


def violation_rows(branches: Branches, contingency: Ints, branch: Ints, percent: Floats) -> Columns:
    """`percent` has a row for the loading before recourse, one after, and one for the limit."""
    order = np.argsort(contingency * len(branches) + branch, kind="stable")
    contingency, branch, percent = contingency[order], branch[order], percent[:, order]
    columns = {"contingency": contingency, "et": branches.et[branch], "element": branches.element[branch]}
    columns |= dict(zip(("loading_before_percent", "loading_after_percent", "limit_percent"), percent))
    if "trafo3w" not in branches.et or not len(windings := np.flatnonzero(columns["et"] == "trafo3w")):
        return columns
    # A trafo3w has one row, with the highest loadings of the windings that are over.
    keys = np.array([contingency[windings], columns["element"][windings]])
    _, first, group = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    for loading in percent[:2]:
        np.maximum.at(loading, windings[first][group.ravel()], loading[windings])
    return taken(columns, np.delete(np.arange(len(branch)), np.delete(windings, first)))
