"""How large an estimate may be."""

from __future__ import annotations

import numpy as np

from ..wind.problem import WindProblem

MANY_SHARES = 300
"""With more, one LP that may be infeasible takes longer than a whole estimate."""
MOST_TERMS = 40_000_000
"""Samples times limits and cost pieces. Each takes about 120 bytes."""
MOST_ORDER = 7_000
"""Of the matrix that each Newton step factorises: a few seconds a step."""
MOST_ENTRIES = 50_000_000
"""In the units' blocks and a curved cost's dense rows, where those are larger than that matrix."""


def term_count(problem: WindProblem, working: int, branches: int) -> int:
    kinks = np.count_nonzero(problem.grid.units.costs.jumps[problem.flexible]) * problem.curved_objective
    return int(len(problem.errors) * (2 * (working + branches) + kinks + 1))


def order_fits(problem: WindProblem, working: int, branches: int) -> bool:
    """Whether Newton's equations are small enough, over the units or over the couplings."""
    width = 1 + len(problem.signal_mw)
    variables = int(problem.flexible.sum()) + working * (width - 1)
    dense = len(problem.errors) * problem.curved_objective
    couplings, entries = (branches + len(problem.supply)) * width + dense, variables * (width + dense)
    return variables <= MOST_ORDER or (couplings <= MOST_ORDER and entries <= MOST_ENTRIES)


def fits(problem: WindProblem, working: int, branches: int) -> bool:
    """A curved cost has no other method, so its branches may take as many terms again as its units."""
    most = (1 + problem.curved_objective) * MOST_TERMS
    return term_count(problem, working, branches) <= most and order_fits(problem, working, branches)
