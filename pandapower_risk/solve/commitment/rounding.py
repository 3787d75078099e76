"""A first commitment from the relaxation: keep what it has decided, and search the little that is left."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...model.commitment import Commitment
from .branching import Found, Program

# The share of tol to which the rest is searched.
_GAP_SHARE = 0.3
# A commitment within this share of tol of the relaxation needs no branching, and leaves the rest for the last cuts.
_ENOUGH_SHARE = 0.9
# The solver's heuristics find the commitment early. Further nodes would prove it best only among those left.
_MOST_NODES = 10


def round_relaxation(
    program: Program, commitment: Commitment, tol: float, seconds: Callable[[], float]
) -> Found:
    """The program must hold its relaxation's solution. What is found proves no bound."""
    on, decisions, bound = (
        commitment.solution(program.lp.x),
        program.decisions(program.lp.x),
        program.objective,
    )
    whole = on == on.round()

    def good_enough(_: float, cost: float) -> bool:
        return bool(cost - bound <= _ENOUGH_SHARE * tol * abs(cost) < np.inf)

    # If no schedule keeps every unit that is decided throughout, the ones that are off may have to run.
    for kept in (np.broadcast_to(whole.all(axis=0), on.shape), on == 1):
        with program.fixing(decisions, kept, False):
            found = program.search(_GAP_SHARE * tol, seconds(), None, good_enough, _MOST_NODES)
        if found.decisions is not None:
            return Found(-np.inf, found.cost, found.decisions)
    return Found(-np.inf, np.inf, None)
