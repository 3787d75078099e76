"""Mehrotra's predictor-corrector method over a list of terms and the balance equations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..lp.model import Solver
from .positive_parts import PositiveParts, Steps
from .system import Curvature, factorise
from .terms import Term

_MOST_STEPS = 500
"""Several times what the slowest descent that we know takes."""
_CENTRING = 0.3
"""Each step aims at this part of the present barrier. Bolder aims leave the samples too far off the central path."""
_TO_BOUNDARY = 0.95
"""The part of the way to the boundary that a step may go."""
_OVERSHOOT = 10.0
"""How many times as far as the first sample allows a step is tried."""
_SOLVE_ACCURACY = 1e-4
"""Newton's equations are solved to this part of the error. The bound magnifies what they leave in the prices."""
_SMALLEST_ERROR, _SMALLEST_RESIDUAL, _SHORTEST_STEP = 1e-11, 1e-7, 1e-8
"""Below these, rounding decides."""


def _in_time(terms: list[Term], solver: Solver) -> Iterator[Term]:
    for term in terms:
        solver.seconds_left()
        yield term


def _steps(parts: list[PositiveParts], error: float, same: bool) -> Steps:
    """Among so many samples some always block the way. Go past them, as far as the error still falls."""
    longest = np.array([part.longest_steps for part in parts])
    clips, overshoot = np.array([[part.clips] for part in parts]), _OVERSHOOT
    while True:
        allowed = (longest * np.where(clips, overshoot, 1.0)).min(axis=0)
        primal, dual = np.minimum(_TO_BOUNDARY * allowed, 1.0).tolist()
        steps = (min(primal, dual),) * 2 if same else (primal, dual)
        if overshoot == 1 or sum(part.error_after(steps) for part in parts) < error:
            return steps
        overshoot = max(1.0, min(overshoot, 1 / longest.min()) / 2)


def descend(
    x: Floats,
    terms: list[Term],
    responding: int,
    supply: Floats,
    same_steps: bool,
    solver: Solver,
    prices: Floats,
) -> Iterator[float]:
    """Moves `x` toward the optimum of the terms with `supply @ x` held as it is, until precision runs out.

    The `prices` of that equation move along. Before each step it yields the remaining error. Quadratic terms need
    `same_steps` for the primal and the dual variables.
    """
    parts = [part for term in terms for part in term.parts]
    measure = sum(part.total_measure for part in parts)
    demand = supply @ x
    for _ in range(_MOST_STEPS):
        curvature = Curvature(len(x), responding, x.shape[1])
        for term in _in_time(terms, solver):
            term.linearise(x, curvature)
        gap = sum(part.complementarity for part in parts)
        residual = np.abs((sum(term.gradient() for term in terms) - supply.T @ prices)[curvature.free]).max()
        error = gap + sum(part.clipped for part in parts)
        yield error if residual < max(error, _SMALLEST_RESIDUAL) else residual
        if error < _SMALLEST_ERROR:
            return
        try:
            system, accuracy = factorise(curvature, supply, solver), _SOLVE_ACCURACY * error
            for barrier in (None, _CENTRING * gap / measure):
                right = supply.T @ prices - sum(term.aim(barrier) for term in _in_time(terms, solver))
                dx, d_prices = system.solve(right, demand - supply @ x, accuracy)
                for term in _in_time(terms, solver):
                    term.follow(dx)
        except FloatingPointError:
            return
        steps = _steps(parts, error, same_steps)
        if not max(steps) > _SHORTEST_STEP:
            return
        x += steps[0] * dx
        prices += steps[1] * d_prices
        for term in _in_time(terms, solver):
            term.advance(steps)
            for part in term.parts:
                part.advance(steps)
