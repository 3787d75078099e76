"""Why no policy meets the risk levels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import InfeasibleError, NotConvergedError, RiskError, largest_first, listing
from ..interior.estimator import MANY_SHARES, fits
from ..lp.model import Solver
from ..model.dispatch import Dispatch, new_model
from ..model.margins.nominal import Margins
from ..wind.problem import WindProblem
from .least_excess import least_branch_excess
from .nominal import (
    branch_violations,
    economic_dispatch,
    excesses,
    island_key,
    limit_columns,
    violation,
)

_MOST_ROUNDS, _LEAST_ROUNDS, _FEW_SHARES = 100, 20, 50
"""A round's cost grows with the square of the shares, so a larger LP gets fewer. One with no cuts yet needs some."""
_CUT_PATIENCE = 12
"""A cut that stays slack for this many rounds is dropped."""
_SIZE_PRICE = 1e-6
"""Of a MW of response, against 1 for a MW of excess. It keeps shares that nothing limits small."""
_ACCURACY = 1e-5
"""Of the shortfall, which a message gives to six digits."""


def margin_error(problem: WindProblem, solver: Solver, suspect: Margins | None = None) -> RiskError:
    """First let the units' limits give way with the branches' risk ignored, and then the branches' alone.

    With a `suspect` master infeasibility is not proved yet, and only a quick look is taken.
    """
    grid, count = problem.grid, len(problem.grid.units)
    is_unit = np.arange(len(problem.levels)) < count
    free = replace(problem, grid=grid.without_costs(), alpha=None)
    # At one common level, no policy needs less reserve than shares of the total error do.
    on_total = problem.participation or (
        len(set(problem.levels[:count][problem.responsive])) < 2 and len(problem.supply) == 1
    )
    slack = _least_slack(
        replace(free, levels=problem.levels * is_unit, participation=on_total), solver, is_unit, None
    )
    if slack is None:
        return InfeasibleError(
            "An island with an uncertain element has no unit that can follow it. Give a unit there a range "
            "between min_p_mw and max_p_mw.",
            cause="wind",
        )
    if slack.max() > problem.tolerance_mw:
        return _reserve_shortfall(problem, slack[:count])
    excess = _branch_excess(free, economic_dispatch(grid, solver), solver, suspect)
    found = [] if excess is None else branch_violations(grid, excess, problem.tolerance_mw, "cvar")
    if not found:
        return NotConvergedError(
            "The risk levels leave no room to spare at working precision. Lower beta or gamma slightly."
        )
    found = largest_first(found)
    return InfeasibleError(
        f"No policy keeps the branches within their limits at these risk levels. The CVaR of the flows is at least "
        f"{sum(item['excess_mw'] for item in found):.6g} MW too high in total: {excesses(found)}. Lower beta (the "
        f"column beta sets it for one branch), raise {limit_columns(found)} there"
        + (", or use policy='nodal'." if problem.participation else ", or lower gamma to free more reserve."),
        found,
        "wind",
    )


def require_feasible(suspect: Margins, solver: Solver) -> None:
    """Raises if it can show that no policy exists, even with shares for every unit."""
    error = margin_error(suspect.problem, solver, suspect)
    if isinstance(error, InfeasibleError):
        raise error


def _branch_excess(
    free: WindProblem, plain: Dispatch, solver: Solver, known: Margins | None
) -> Floats | None:
    """Where the estimate proves no excess, a quick look does not go on to the large LP."""
    branches = plain.watched if known is None else known.branches
    count, shares = len(plain.output), free.responsive.sum() * len(free.signal_mw)
    if shares > MANY_SHARES and fits(free, free.responsive.sum(), len(branches)):
        excess = least_branch_excess(free, branches, plain.solution(), solver)
        if excess is not None or known is not None:
            return excess
    slack = _least_slack(free, solver, np.arange(len(free.levels)) >= count, known)
    if slack is None:
        return None
    # Where a branch is over both ways, only the sum is the same for every dispatch.
    both = slack[count:].T
    return np.where(both == both.max(axis=0), both.sum(axis=0), 0.0)


def _least_slack(
    problem: WindProblem, solver: Solver, soft: np.ndarray, known: Margins | None
) -> Floats | None:
    """For each limit, by how much its upper and its lower bound must give way. In total, a lower bound."""
    master = Margins(Dispatch(new_model(problem.grid, solver), problem.grid), problem, np.append(soft, False))
    master.price_size(_SIZE_PRICE)
    master.admit(np.flatnonzero(problem.responsive))
    if known is not None:
        master.copy_cuts(known)
    # The cuts at hand already prove a shortfall; more rounds only sharpen its size.
    for _ in range(
        max(
            _MOST_ROUNDS // (1 + master.response[master.working].size // _FEW_SHARES) ** 2,
            1 if known else _LEAST_ROUNDS,
        )
    ):
        if not master.model.solve():
            return None
        master.model.prune(_CUT_PATIENCE)
        point = master.policy()
        slack: Floats = np.append(master.lp.x, 0.0)[master.slack_columns[:-1]]
        excess = problem.excess(point) - slack.T
        if np.maximum(excess, 0).sum() < _ACCURACY * slack.sum() or not master.separate(point, excess, point):
            break
    return slack


def _reserve_shortfall(problem: WindProblem, slack: Floats) -> InfeasibleError:
    grid, found, causes = problem.grid, [], []
    island = grid.network.island[grid.units.node]
    for at in np.unique(island[slack.max(axis=1) > problem.tolerance_mw]).tolist():
        for way, shortfall in zip(("upward", "downward"), slack[island == at].sum(axis=0)):
            if shortfall > problem.tolerance_mw:
                found.append(violation(f"{way} reserve", island_key(grid, at), shortfall))
                causes.append(f"{grid.island_label(at)} lacks {shortfall:.6g} MW of {way} reserve")
    return InfeasibleError(
        f"The units cannot follow the forecast errors at this risk level: {listing(causes)}. Lower gamma, add a "
        "unit, or widen the units' range: max_p_mw for upward reserve, min_p_mw for downward.",
        found,
        "wind",
    )
