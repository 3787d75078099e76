"""Shares by a rule of thumb."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from .problem import WindProblem

_LEAST_SHARE = 1e-11
"""Smaller ones are rounding."""
_TRACE_OF_RANGE = 1e-13
"""Decides where no unit of an island has any headroom."""


def shares_by_headroom(problem: WindProblem, output: Floats) -> Floats:
    """What an operator would pick where nothing binds: each unit in proportion to the headroom it has both ways."""
    units = problem.grid.units
    headroom = np.minimum(output - units.lower, units.upper - output)
    return _in_proportion(problem, headroom + _TRACE_OF_RANGE * (units.upper - units.lower))


def shares_by_range(problem: WindProblem) -> Floats:
    """The shares that ask least of any unit, and so the likeliest to be feasible."""
    return _in_proportion(problem, problem.grid.units.upper - problem.grid.units.lower)


def _in_proportion(problem: WindProblem, sizes: Floats) -> Floats:
    taking = problem.responsive & (problem.grid.units.et != "dcline")
    sizes = (problem.supply * taking * problem.usable(sizes))[problem.source_island].T
    shares = sizes / np.maximum(sizes.sum(axis=0), 1e-300)
    return np.where(shares > _LEAST_SHARE, shares, 0.0)
