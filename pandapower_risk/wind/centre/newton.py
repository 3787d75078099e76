"""Mehrotra's predictor-corrector method over a list of terms and the balance equations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...arrays import Floats
from .hinge import Hinges, Steps
from .terms import Curvature, Term

_MOST_STEPS, _SHRINK, _STRETCH = 500, 0.3, 10.0


def _hessian(curvature: Curvature, responding: int) -> Floats:
    """Over all outputs, then signal by signal the responses of the first `responding` units."""
    count, width = curvature.own.shape[:2]
    weights, matrices = map(np.concatenate, zip(*curvature.shared))
    hessian = np.empty((count + (width - 1) * responding,) * 2)
    starts = [0, *range(count, len(hessian) + 1, responding)]
    spread = np.hstack([weights, *[weights[:, :responding]] * (width - 1)])
    column = np.repeat(np.arange(width), np.diff(starts))
    for at, (first, stop) in enumerate(pairwise(starts)):
        hessian[first:stop, first:] = spread[:, first:stop].T @ (
            spread[:, first:] * matrices[:, at, column[first:]]
        )
        for other in range(at, width):
            units = np.arange(responding if other else count)
            hessian[first + units, starts[other] + units] += curvature.own[units, at, other]
        hessian[stop:, first:stop] = hessian[first:stop, stop:].T
    if curvature.dense is not None:
        free = (np.arange(count) < np.where(np.arange(width), responding, count)[:, None]).ravel()
        dense = curvature.dense[:, free]
        hessian += dense.T @ dense
    return hessian


def _factorise(hessian: Floats) -> Callable[[Floats], Floats]:
    scale = 1 / np.sqrt(np.maximum(np.diag(hessian), 0) + 1e-8)
    scaled = hessian * scale * scale[:, None]
    for damping in (1e-14, 1e-12, 1e-10, 1e-7, 1e-3):
        scaled[np.diag_indices(len(scale))] = 1 + damping
        try:
            factor = cho_factor(scaled, check_finite=False)
        except np.linalg.LinAlgError:
            continue
        return lambda right: scale[:, None] * cho_solve(factor, scale[:, None] * right, check_finite=False)
    raise FloatingPointError


def _steps(hinges: list[Hinges], error: float, same: bool) -> Steps:
    """Among so many samples some always block the way. Go past them, as far as the error still falls."""
    longest = np.array([part.longest_steps() for part in hinges])
    yields, stretch = np.array([[part.yields] for part in hinges]), _STRETCH
    while True:
        primal, dual = np.minimum(0.95 * (longest * np.where(yields, stretch, 1.0)).min(axis=0), 1.0)
        steps = (min(primal, dual),) * 2 if same else (primal, dual)
        if sum(part.attempt(steps) for part in hinges) < error or stretch == 1:
            return steps
        stretch = max(min(stretch, 1 / longest.min()) / 2, 1.0)


def descend(
    x: Floats, terms: list[Term], responding: int, balance: tuple[Floats, Floats], same_steps: bool
) -> Iterator[tuple[float, Floats]]:
    """Moves `x` toward the optimum of the terms with `supply @ x == demand`, until precision runs out.

    Before each step it yields the remaining error, and the prices of that equation.
    """
    (supply, demand), count = balance, len(x)
    hinges = [part for term in terms for part in term.hinges]
    mass, prices = sum(part.mass for part in hinges), np.zeros(demand.shape)
    free = np.ones(x.T.shape, dtype=bool)
    free[1:, responding:] = False
    equations = np.kron(np.eye(x.shape[1]), supply)[:, free.ravel()]
    for _ in range(_MOST_STEPS):
        curvature = Curvature(np.zeros((count, x.shape[1], x.shape[1])))
        for term in terms:
            term.linearise(x, curvature)
        gap = sum(part.complementarity() for part in hinges)
        residual = np.abs((sum(term.gradient() for term in terms) - supply.T @ prices).T[free]).max()
        error = gap + sum(part.yielded for part in hinges)
        yield (error if residual < max(error, 1e-7) else residual), prices
        if error < 1e-11:
            break
        hessian = _hessian(curvature, responding)
        try:
            # The equations' own square makes the matrix definite, and leaves the step as it is.
            solve = _factorise(hessian + equations.T @ equations)
        except FloatingPointError:
            break
        across = solve(equations.T)
        to_prices, missing = (
            np.linalg.pinv(equations @ across, hermitian=True),
            (demand - supply @ x).T.ravel(),
        )
        dx = np.zeros(x.shape)
        for barrier in (None, _SHRINK * gap / mass):
            pull = (supply.T @ prices - sum(term.aim(barrier) for term in terms)).T[free]
            move, d_prices = np.zeros(len(pull)), np.zeros(len(missing))
            for _ in range(3):
                left, short = pull - hessian @ move + d_prices @ equations, missing - equations @ move
                unbalanced = solve((left + short @ equations)[:, None])[:, 0]
                change = to_prices @ (short - equations @ unbalanced)
                move, d_prices = move + unbalanced + across @ change, d_prices + change
            dx.T[free] = move
            for term in terms:
                term.follow(dx)
        steps = _steps(hinges, error, same_steps)
        if not (np.isfinite(dx).all() and max(steps) > 1e-8):
            break
        x += steps[0] * dx
        prices += steps[1] * d_prices.reshape(demand.T.shape).T
        for term in terms:
            term.advance(steps)
        for part in hinges:
            part.advance()
