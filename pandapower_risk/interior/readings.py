"""When a descent's point is worth reading, and when it has converged."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints
from ..lp.model import Solver
from ..wind.admission import Admission
from ..wind.bound import lagrangian_bound
from ..wind.problem import WindProblem
from .estimate import Estimate, read
from .model import Model
from .newton import descend

_FIRST_READING, _BETWEEN_READINGS = 1e-3, 5
"""The relative error at which prices first tell which units are missing, and its fall until the next look."""
_SHARP, _SLOW_STEPS = 1e-10, 4
"""Digits beyond tol sharpen the prices. They are taken down to this error, or until a fall takes more steps."""
_WITHIN_REACH = 4
"""From this many times tol on, a slow descent is read at every step: its gap then jumps about tenfold."""
_PART_OF_TOL = 0.5
"""The descent's share of the gap. The rest is for the repair of its policy, and for near ties."""
_DIVERGED = 1e3
"""An error that has risen by this factor from within reach is ruled by rounding."""
_LEAST_OBJECTIVE = 1e-2
"""In the model's units. Errors are relative to this where the objective is near zero."""


def estimates(
    problem: WindProblem, working: Ints, branches: Ints, start: Floats, tol: float, solver: Solver
) -> Iterator[tuple[Estimate, bool]]:
    """Ever finer estimates, each with whether it is worth trying to prove. None is taken on trust."""
    model, admission = Model(problem, working, branches, start), Admission(problem)
    outsiders, unit = np.setdiff1d(np.flatnonzero(problem.responsive), working), model.money * model.power
    size = max(abs(problem.grid.units.costs.total(start)) / unit, _LEAST_OBJECTIVE)

    def gap(found: Estimate) -> float:
        """The gap that it will prove, if the outsiders turn out idle."""
        lower = lagrangian_bound(found.duals, found.policy, found.cost_cut, outsiders, admission)
        return abs(problem.objective(found.policy) - lower) / unit / size

    steps = descend(model.x, model.terms, len(working), model.supply, model.costs.curved, solver)
    due, due_since, best, least_gap, offered_gap = _FIRST_READING, 0, None, np.inf, np.inf
    for count, (absolute, prices) in enumerate(steps):
        error = absolute / (size + model.penalties())
        near, slow = error < _WITHIN_REACH * tol, count - due_since > _SLOW_STEPS
        if best and error > _DIVERGED * _BETWEEN_READINGS * due:
            break
        if not (error < due or (near and slow)):
            continue
        found = read(model, prices)
        if near and (found_gap := gap(found)) < least_gap:
            best, least_gap = found, found_gap
        if error < min(_SHARP, _PART_OF_TOL * tol, due):
            yield found, True
        elif best and slow and least_gap < min(_PART_OF_TOL * tol, offered_gap / 2):
            offered_gap = least_gap
            yield best, True
        elif error < due:
            yield found, False
        if error < due:
            due, due_since = error / _BETWEEN_READINGS, count
    last = read(model, prices)
    yield (best if best and not gap(last) < least_gap else last), True
