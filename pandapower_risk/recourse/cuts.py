"""What the solution of one outage tells the master: the value of a Lagrangian, and its multipliers.

The master makes a plane of those, which holds however they were found. The engine builds a response up in
steps, and nothing changes it after that.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, clip
from ..grid.model import Grid
from .kernel.walk import DUAL_NOISE
from .problem import MoveLimits
from .program import Solved, Task, basis_inverse
from .region import Region
from .states import ContingencyState, Start


@dataclass(slots=True)
class Multipliers:
    """How a cut changes with extra demand: through each part's balance, and through post-outage flows.

    A weight is negative where an upper limit binds. A branch that is over both ways is listed for each.
    """

    outage: int
    parts: Floats
    branches: Ints
    weights: Floats
    drastic: int = 0
    """How many of the branches, counted from the end, are at their drastic limit."""


@dataclass(slots=True)
class Cut:
    """`value` is at the trial, and never exceeds the outage's cost.

    In a feasibility cut it never exceeds a weighted sum of the MW by which hard limits break, so must not be positive.
    Without priced recourse, cost means the excess over F(g).
    """

    value: float
    multipliers: Multipliers
    feasibility: bool = False
    unit_prices: Floats | None = None
    """Each unit's price in the recourse. None if the cut rests on no recourse."""
    drastic_slope: Floats | None = None
    """In the nominal outputs, through the flows before recourse."""
    overlaps: Floats | None = None
    """Where margins leave units no window, each one's part of the value."""


@dataclass(slots=True)
class Response:
    """The best recourse to one outage at one trial."""

    cost: float
    cuts: tuple[Cut, ...] = ()
    moved: Ints = field(default_factory=lambda: NO_INTS)
    move: Floats = field(default_factory=lambda: NO_FLOATS)
    overload_mw: float = 0.0
    region: Region | None = None
    provisional: bool = False
    """The action holds, at this cost, but a cheaper one was not looked for."""

    def dense_move(self, grid: Grid) -> Floats:
        move = np.zeros(grid.resource_injection.shape[1])
        move[self.moved] = self.move
        return move


def drastic_cut(state: ContingencyState, start: Start, branches: Ints, weights: Floats, value: float) -> Cut:
    """The tangent of a weighted sum of flows before recourse, whose value at the trial is given."""
    slope, parts = state.drastic_slopes(start, branches, weights)
    return Cut(
        value, Multipliers(state.position, parts, branches, -weights, len(branches)), drastic_slope=slope
    )


def add_drastic_charge(
    response: Response, state: ContingencyState, start: Start, over: Ints, excess: Floats
) -> None:
    """Add the penalty on some branches before recourse. `excess` is negative where they are over backward."""
    penalty, total, (cut,) = state.problem.penalty, sum(map(abs, excess.tolist())), response.cuts
    assert penalty is not None, "hard drastic limits are met before any recourse is asked for"
    weights, own = np.copysign(penalty, excess), cut.multipliers
    cut.drastic_slope, parts = state.drastic_slopes(start, over, weights)
    own.parts, own.drastic = own.parts + parts, len(over)
    own.branches, own.weights = np.concatenate([own.branches, over]), np.concatenate([own.weights, -weights])
    cut.value += penalty * total
    response.cost += penalty * total
    response.overload_mw += total


def optimality_cut(state: ContingencyState, solved: Solved, fuel: float) -> Cut:
    """`fuel` is the cost before the solved move."""
    problem, own = state.problem, _multipliers(state, solved.branches, solved.duals)
    value = solved.bound + fuel * (problem.recourse == "priced")
    if problem.penalty is not None and any(solved.margin_excess.tolist()):
        # Such a branch pays the whole penalty, and what its flow does not bear falls on both margins alike.
        (overfull,) = solved.margin_excess.nonzero()
        half = (problem.penalty - np.abs(solved.duals[state.part_count + overfull])) / 2
        own.branches = np.append(own.branches, np.tile(solved.branches[overfull], 2))
        own.weights = np.append(own.weights, [half, -half])
        value += problem.penalty * solved.margin_excess.sum()
    return Cut(value, own, unit_prices=solved.price[: len(state.alive)].copy())


def feasibility_cut(task: Task, solved: Solved, is_hard: Bools) -> Cut | None:
    """The same basis, priced by hard excess alone. None unless that proves the excess unavoidable."""
    state, start = task.state, task.start
    inverse = basis_inverse(state.factors(start, solved.branches), solved.members)
    rows = task.rows(solved.branches)
    # The basis is optimal only for excesses that weigh as their penalties do, and a balance's is steeper.
    weights = solved.sides() * (is_hard * rows.penalty)[np.maximum(~solved.members, 0)]
    duals = weights / np.abs(weights[weights != 0]).min(initial=np.inf) @ inverse
    # Only the hard rows can prove anything; a soft one gives way at no cost.
    duals = np.where(is_hard & (np.abs(duals) > DUAL_NOISE), duals, 0.0)
    price, _, bound = task.lagrangian(state.problem.no_costs, rows, duals)
    if bound < 10 * state.grid.tolerance_mw:
        return None
    return Cut(bound, _multipliers(state, solved.branches, duals), True, price[: len(state.alive)].copy())


def margin_excess_cut(state: ContingencyState, branches: Ints, margin_excess: Floats) -> Cut:
    """A branch's two margins together cannot exceed the span of its hard limit."""
    worst = margin_excess.argmax()
    multipliers = Multipliers(
        state.position, np.zeros(state.part_count), branches[[worst, worst]], np.array([0.5, -0.5])
    )
    return Cut(margin_excess[worst], multipliers, feasibility=True)


def range_cut(state: ContingencyState, move_limits: MoveLimits, output: Floats) -> Cut | None:
    """Where margins leave a unit no output within its ramp, the cut that says so."""
    lowest, highest = output - move_limits.ramp_down, output + move_limits.ramp_up
    overlap = np.maximum(lowest, move_limits.lower) - np.minimum(highest, move_limits.upper)
    stuck = overlap > state.problem.margin_tolerance
    if not stuck.any():
        return None
    multipliers = Multipliers(state.position, np.zeros(state.part_count), NO_INTS, NO_FLOATS)
    return Cut(overlap[stuck].sum(), multipliers, True, np.zeros(len(output)), overlaps=overlap * stuck)


def _multipliers(state: ContingencyState, branches: Ints, duals: Floats) -> Multipliers:
    parts, weights = duals[: state.part_count].copy(), duals[state.part_count :]
    if not state.plain:
        parts = clip(parts, state.price_range[0], state.price_range[1])
    (used,) = weights.nonzero()
    return Multipliers(state.position, parts, branches[used], weights[used])
