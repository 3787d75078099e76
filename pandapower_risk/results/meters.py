"""What the results say of the constraints that have limits after outages, or in samples."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, sum_by
from ..grid.model import METER
from ..recourse.problem import Problem
from .columns import Rows, taken


def meter_rows(rows: Rows, problem: Problem, worst_mw: Floats) -> None:
    """`worst_mw` is each branch's largest flow after recourse. The meters are no branches of the net."""
    branches, count, binding = problem.grid.branches, len(rows["constraint"]["name"]), rows["binding"]
    meters = (branches.et == METER) & (branches.element >= 0)
    constraints = branches.element[meters]
    cause, priced = rows["branch"]["worst_contingency"][meters], binding["et"] == METER
    cause = np.where(np.isfinite(problem.emergency_limit[meters]), cause, -1)
    rows["constraint"]["mu"][constraints] += rows["branch"]["mu"][meters]
    room, worst = np.full(count, np.nan), np.full(count, -1)
    room[constraints] = np.where(cause >= 0, problem.emergency_limit[meters] - worst_mw[meters], np.nan)
    worst[constraints] = cause
    # A plan that is not optimal has no prices.
    mu = sum_by(binding["element"][priced], binding["mu"][priced], count) + 0 * rows["constraint"]["mu"]
    rows["constraint"] |= {"room_nminus1_mw": room, "worst_contingency": worst, "mu_nminus1": mu}
    rows["branch"] = taken(rows["branch"], rows["branch"]["et"] != METER)
