"""The least that the branches must be overloaded, from the interior: an LP with every unit's shares is too slow."""

from __future__ import annotations

import numpy as np

from ..arrays import NO_INTS, Floats, Ints, largest
from ..interior.estimate import Estimate
from ..interior.estimator import fits
from ..interior.model import Model
from ..lp.model import Solver
from ..wind.admission import Admission
from ..wind.problem import WindProblem

_PRICE = 10.0
"""Of a branch's excess. It is far under the units' penalty, and over the price of 1 at which a limit starts."""
_ACCURACY, _NO_EXCESS = 1e-3, 1e-7
"""A descent ends at this part of the excess, or where that is under this part of the errors' spread."""
_PROVED = 0.9
"""A smaller part of the excess would leave doubt about which branches are at fault."""
_MOST_STARTS, _MOST_PROOFS, _BRANCHES_AT_ONCE = 5, 2, 50
"""The branches that a policy overloads are taken in. Those left out in the end only make the excess smaller."""


@np.errstate(all="ignore")
def least_branch_excess(problem: WindProblem, branches: Ints, start: Floats, solver: Solver) -> Floats | None:
    """For each branch's upper and lower bound. The total is a proved lower bound; None if none above zero is.

    The problem must have no costs, and `start` is any balanced dispatch.
    """
    working, count, proved = np.flatnonzero(problem.responsive), len(start), []
    for _ in range(_MOST_STARTS):
        if not fits(problem, len(working), len(branches)):
            break
        model = Model(problem, working, branches, start, branch_penalty=_PRICE)
        for error in model.steps(solver):
            if error < max(_ACCURACY * model.penalties(), _PRICE * _NO_EXCESS):
                break
        found = Estimate(model, error)
        bound = found.bound(NO_INTS, Admission(problem))
        least, excess = bound / (_PRICE * model.money), problem.excess(found.policy)[:, count:].clip(0)
        modelled = np.isin(np.arange(excess.shape[1]), branches)
        at_fault = excess * (modelled & (excess > _ACCURACY * least))
        if least > problem.tolerance_mw and least > _PROVED * at_fault.sum() > 0:
            proved.append(at_fault * min(least / at_fault.sum(), 1.0))
        new = largest(excess.max(axis=0) * ~modelled, _BRANCHES_AT_ONCE, problem.tolerance_mw)
        if not len(new) or len(proved) == _MOST_PROOFS:
            break
        branches = np.union1d(branches, new)
    return proved[-1] if proved else None
