"""Why no policy meets the risk levels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import NO_INTS, Floats, Ints, largest
from ...errors import InfeasibleError, NotConvergedError, RiskError, listing
from ...grid.violations import excesses, island_key, limit_columns, overload, total, violation
from ...interior.estimate import Estimate
from ...interior.estimator import MANY_SHARES, fits
from ...interior.model import Model
from ...lp.model import Solver
from ...model.dispatch import Dispatch, new_model
from ...model.margins.nominal import Margins
from ...wind.admission import Admission
from ...wind.problem import WindProblem
from ..plain import economic_dispatch

_MOST_ROUNDS, _LEAST_ROUNDS, _FEW_SHARES = 100, 20, 50
"""A round's cost grows with the square of the shares, so a larger LP gets fewer. One with no cuts yet needs some."""
_CUT_PATIENCE = 12
"""A cut that stays slack for this many rounds is dropped."""
_SIZE_PRICE = 1e-6
"""Of a MW of response, against 1 for a MW of excess. It keeps shares that nothing limits small."""
_ACCURACY = 1e-5
"""Of the shortfall, which a message gives to six digits."""
_PRICE = 10.0
"""Of a branch's excess. It is far under the units' penalty, and over the price of 1 at which a limit starts."""
_DESCENT, _NO_EXCESS = 1e-3, 1e-7
"""A descent ends at this part of the excess, or where that is under this part of the errors' spread."""
_PROVED = 0.9
"""A smaller part of the excess would leave doubt about which branches are at fault."""
_MOST_STARTS, _MOST_PROOFS, _BRANCHES_AT_ONCE = 5, 2, 50
"""The branches that a policy overloads are taken in. Those left out in the end only make the excess smaller."""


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
    # Where a branch is over both ways, only the sum is the same for every dispatch.
    over = () if excess is None else enumerate(excess.T)
    found = [
        overload(grid, at, mw.argmax(), mw.sum(), "cvar")
        for at, mw in over
        if mw.sum() > problem.tolerance_mw
    ]
    if not found:
        return NotConvergedError(
            "The risk levels leave no room to spare at working precision. Lower beta or gamma slightly."
        )
    return InfeasibleError(
        f"No policy keeps the branches within their limits at these risk levels. The CVaR of the flows is at least "
        f"{total(found)} too high in total: {excesses(found)}. Lower beta (the "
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
    return None if slack is None else slack[count:].T


@np.errstate(all="ignore")
def least_branch_excess(problem: WindProblem, branches: Ints, start: Floats, solver: Solver) -> Floats | None:
    """From the interior, where an LP with every unit's shares is too slow. For each branch's upper and lower bound.

    The total is a proved lower bound; None if none above zero is. The problem must have no costs,
    and `start` is any balanced dispatch.
    """
    working, count, proved = np.flatnonzero(problem.responsive), len(start), []
    for _ in range(_MOST_STARTS):
        if not fits(problem, len(working), len(branches)):
            break
        model = Model(problem, working, branches, start, branch_penalty=_PRICE)
        for error in model.steps(solver):
            if error < max(_DESCENT * model.penalties(), _PRICE * _NO_EXCESS):
                break
        found = Estimate(model, error)
        bound = found.bound(NO_INTS, Admission(problem))
        least, excess = bound / (_PRICE * model.money), problem.excess(found.policy)[:, count:].clip(0)
        modelled = np.isin(np.arange(excess.shape[1]), branches)
        at_fault = excess * (modelled & (excess > _DESCENT * least))
        if least > problem.tolerance_mw and least > _PROVED * at_fault.sum() > 0:
            proved.append(at_fault * min(least / at_fault.sum(), 1.0))
        new = largest(excess.max(axis=0) * ~modelled, _BRANCHES_AT_ONCE, problem.tolerance_mw)
        if not len(new) or len(proved) == _MOST_PROOFS:
            break
        branches = np.union1d(branches, new)
    return proved[-1] if proved else None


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
        if np.maximum(excess, 0).sum() < _ACCURACY * slack.sum() or not master.separate(point, excess):
            break
    return slack


def _reserve_shortfall(problem: WindProblem, slack: Floats) -> InfeasibleError:
    grid, found = problem.grid, []
    island = grid.network.island[grid.units.node]
    for at in np.unique(island[slack.max(axis=1) > problem.tolerance_mw]).tolist():
        for way, shortfall in zip(("upward", "downward"), slack[island == at].sum(axis=0)):
            if shortfall > problem.tolerance_mw:
                text = f"{grid.island_label(at)} lacks {shortfall:.6g} MW of {way} reserve"
                found.append(violation(f"{way} reserve", island_key(grid, at), shortfall, text))
    causes = listing(item["text"] for item in found)
    return InfeasibleError(
        f"The units cannot follow the forecast errors at this risk level: {causes}. Lower gamma, add a "
        "unit, or widen the units' range: max_p_mw for upward reserve, min_p_mw for downward.",
        found,
        "wind",
    )
