"""What the results say of the constraints that have limits after outages, or in samples."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, sum_by
from ..grid.model import METER, Grid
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


def with_meter_loadings(grid: Grid, over: Ints, mw: Floats, percent: Floats) -> Floats:
    """For violations. A constraint has no rating, so the limit that it breaks is 100 %, and more is beyond it."""
    branches = grid.branches
    meters = np.flatnonzero((branches.et == METER) & (branches.element >= 0))
    rows = np.flatnonzero(np.isin(over, meters))
    before, after, limit = own = mw[:, rows]
    way = np.sign(np.where(np.abs(before) > np.abs(after), before, after))
    # A meter reads its sum less the middle of its limits.
    broken = np.abs(branches.shift_flow[over[rows] - 2 * len(meters)] + way * limit)
    beyond = np.vstack([way * own[:2], limit]) - limit
    percent = percent.copy()
    percent[:, rows] = 100 + 100 * beyond / np.where(broken > grid.tolerance_mw, broken, np.nan)
    return percent
