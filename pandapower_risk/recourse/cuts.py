"""What the solution of one outage tells the master.

Each cut is the tangent of a Lagrangian, and so holds however its multipliers were found.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, clip
from ..grid.model import Grid
from .kernel.walk import DUAL_NOISE
from .problem import MoveLimits
from .program import Solved, Task, basis_inverse, range_prices, slope_range, tangent
from .region import Region
from .states import ContingencyState, Start


@dataclass(frozen=True)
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
    ranges: Floats | None = None
    """Where there are margins, the prices of the units' upper limits and of their lower ones."""
    ramps: Floats | None = None
    """Likewise for their ramps, after an outage that hands shares over."""


@dataclass(frozen=True)
class Cut:
    """`value + slope @ (g - trial)` never exceeds the outage's cost.

    In a feasibility cut it never exceeds the MW by which hard limits break, so it must not be positive.
    Without priced recourse, cost means the excess over F(g). Where there are margins, the cut also rises
    with each, by its limit's multiplier.
    """

    value: float
    slope: Floats
    multipliers: Multipliers
    feasibility: bool = False
    unit_prices: Floats | None = None
    """Each unit's price in the recourse, NaN if it is lost or cut off. Not given where there are margins."""
    overlaps: Floats | None = None
    """Where margins leave units no window, each one's part of the value."""


@dataclass(frozen=True)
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
    if state.plain:
        intact = state.network.intact_weights(branches, weights, start.distribution)
        slope, parts = (
            state.problem.factors.weighted(*intact)[: len(start.output)].copy(),
            np.zeros(state.part_count),
        )
    else:
        slope, parts = (weights @ part for part in state.drastic_factors(branches, start.distribution))
    return Cut(value, slope, Multipliers(state.position, parts, branches, -weights, len(branches)))


def with_drastic_charge(
    response: Response, state: ContingencyState, start: Start, over: Ints, excess: Floats
) -> Response:
    """Add the penalty on some branches before recourse. `excess` is negative where they are over backward."""
    penalty, total, cut = state.problem.penalty, float(np.abs(excess).sum()), response.cuts[0]
    assert penalty is not None, "hard drastic limits are met before any recourse is asked for"
    charge = drastic_cut(state, start, over, penalty * np.sign(excess), penalty * total)
    own, more = cut.multipliers, charge.multipliers
    branches, weights = np.concatenate([own.branches, over]), np.concatenate([own.weights, more.weights])
    multipliers = Multipliers(
        own.outage, own.parts + more.parts, branches, weights, len(over), own.ranges, own.ramps
    )
    cut = Cut(cut.value + charge.value, cut.slope + charge.slope, multipliers, unit_prices=cut.unit_prices)
    cost, overload = response.cost + charge.value, response.overload_mw + total
    return Response(cost, (cut,), response.moved, response.move, overload, response.region)


def optimality_cut(task: Task, solved: Solved, fuel: float, *, bends: bool) -> Cut:
    """`fuel` is the cost at the task's start."""
    state, problem = task.state, task.state.problem
    slope = tangent(problem.recourse_costs, task.controls.slopes, solved.price) * state.alive
    value = solved.bound + fuel * (problem.recourse == "priced")
    prices = np.where(state.unaffected, solved.price[: len(slope)], np.nan) if bends else None
    return Cut(value, slope, _multipliers(state, solved.branches, solved.duals), unit_prices=prices)


def with_margin_prices(cut: Cut, task: Task, solved: Solved, forced: Floats, squeeze: Floats) -> Cut:
    """The units have made a `forced` move into their ranges, and margins alone pass each watched limit by `squeeze`."""
    state, problem, multipliers = task.state, task.state.problem, cut.multipliers
    costs, value, slope, ramps = problem.recourse_costs, cut.value, cut.slope, None
    if not state.plain:
        slope = clip(
            slope, np.where(forced < 0, costs.down, -np.inf), np.where(forced > 0, -costs.up, np.inf)
        )
        ramps = np.maximum([-slope - costs.up, slope - costs.down], 0.0) * state.alive
    ranges = range_prices(costs.fuel, task.controls.limits, solved.price[: len(slope)] + slope) * state.alive
    branches, weights = multipliers.branches, multipliers.weights
    if problem.penalty is not None and len(squeezed := squeeze.nonzero()[0]):
        # Such a branch pays the whole penalty, and what its flow does not bear falls on both margins alike.
        half = (problem.penalty - np.abs(solved.duals[state.part_count + squeezed])) / 2
        branches = np.append(branches, np.tile(solved.branches[squeezed], 2))
        weights, value = np.append(weights, [half, -half]), value + problem.penalty * squeeze.sum()
    return Cut(
        value, slope, Multipliers(state.position, multipliers.parts, branches, weights, 0, ranges, ramps)
    )


def feasibility_cut(task: Task, solved: Solved, is_hard: Bools) -> Cut | None:
    """The same basis, priced by hard excess alone. None unless that proves the excess unavoidable."""
    state, start, limits, free = task.state, task.start, task.controls.limits, task.state.problem.no_costs
    inverse = basis_inverse(state.factors(start, solved.branches), solved.members)
    duals = (solved.sides() * is_hard[np.maximum(~solved.members, 0)]) @ inverse
    # Only the hard rows can prove anything; a soft one gives way at no cost.
    duals = np.where(is_hard & (np.abs(duals) > DUAL_NOISE), duals, 0.0)
    price, _, bound = task.lagrangian(free, solved.branches, duals)
    if bound < 10 * state.grid.tolerance_mw:
        return None
    slope = tangent(free, slope_range(free, limits, start.output), price)
    multipliers = _multipliers(state, solved.branches, duals)
    if start.margins is not None:
        ranges = range_prices(free.fuel, limits, price[: len(slope)] + slope)
        multipliers = replace(multipliers, ranges=ranges * state.alive)
    return Cut(bound, slope * state.alive, multipliers, feasibility=True)


def squeeze_cut(state: ContingencyState, branches: Ints, squeeze: Floats) -> Cut:
    """A branch's two margins together cannot exceed the span of its hard limit."""
    worst = squeeze.argmax()
    multipliers = Multipliers(
        state.position, np.zeros(state.part_count), branches[[worst, worst]], np.array([0.5, -0.5])
    )
    return Cut(squeeze[worst], np.zeros(len(state.alive)), multipliers, feasibility=True)


def range_cut(state: ContingencyState, move_limits: MoveLimits, output: Floats) -> Cut | None:
    """Where margins leave a unit no output within its ramp, the cut that says so."""
    lowest, highest = output - move_limits.ramp_down, output + move_limits.ramp_up
    overlap = np.maximum(lowest, move_limits.lower) - np.minimum(highest, move_limits.upper)
    stuck = overlap > state.problem.margin_tolerance
    if not stuck.any():
        return None
    ranges = stuck * np.array([move_limits.upper <= highest, move_limits.lower >= lowest], dtype=float)
    multipliers = Multipliers(state.position, np.zeros(state.part_count), NO_INTS, NO_FLOATS, 0, ranges)
    return Cut(
        overlap[stuck].sum(), ranges[0] - ranges[1], multipliers, feasibility=True, overlaps=overlap * stuck
    )


def _multipliers(state: ContingencyState, branches: Ints, duals: Floats) -> Multipliers:
    parts, weights = duals[: state.part_count].copy(), duals[state.part_count :]
    if not state.plain:
        parts = clip(parts, state.price_range[0], state.price_range[1])
    (used,) = weights.nonzero()
    return Multipliers(state.position, parts, branches[used], weights[used])
