"""Cuts under an outage's cost that hold for every commitment.

Multipliers give each unit a price, and the Lagrangian is then a constant plus one convex function of each unit's
output. A unit that is off adds nothing. So each tangent holds, with its intercept counted only while the unit is on.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...recourse.cuts import Multipliers
from ...recourse.problem import RecourseCosts
from ...recourse.program import best_reply, slope_range, tangent
from ...recourse.states import ContingencyState, Start, Trial
from .pickup import Pickup


@dataclass(frozen=True)
class CommittedCut:
    """`constant + slope @ output + while_on @ on`, plus `on_reach` times the units' reach up and down.

    Any margins add to it by their multipliers. Several cuts may lie along a first axis.
    """

    constant: Floats
    slope: Floats
    while_on: Floats
    on_reach: Floats

    @classmethod
    def zero(cls, units: int, count: tuple[int, ...] = ()) -> CommittedCut:
        return cls(*(np.zeros(count + shape) for shape in ((), (units,), (units,), (2, units))))

    @property
    def parts(self) -> tuple[Floats, ...]:
        return self.constant, self.slope, self.while_on, self.on_reach

    def __add__(self, other: CommittedCut) -> CommittedCut:
        return CommittedCut(*(ours + theirs for ours, theirs in zip(self.parts, other.parts)))

    def value(self, output: Floats, on: Floats, reach: Floats) -> Floats:
        return (
            self.constant
            + self.slope @ output
            + self.while_on @ on
            + (self.on_reach * reach).sum(axis=(-2, -1))
        )


@dataclass(frozen=True)
class Point:
    """Where a cut should be tight. `running` is each unit's output for the time that it is on."""

    on: Floats
    running: Floats
    always_on: np.ndarray
    margins: Floats | None = None
    """Those that narrow the units' reach, likewise. NaN for a unit that has none."""


def moves_as_usual(state: ContingencyState) -> Bools:
    """The units that can move after an outage, and are not lost or free to trip."""
    limits, usual = state.move_limits(), state.problem.move_limits
    same = (
        (limits.ramp_up == limits.ramp_down) & (limits.lower == usual.lower) & (limits.upper == usual.upper)
    )
    return same & state.alive & (usual.ramp_up > 0)


def committed_cut(
    state: ContingencyState, idle: Trial, source: Multipliers, point: Point, *, feasibility: bool
) -> CommittedCut:
    """`state` is of the step with every unit on, and `idle` is its trial with every output at zero."""
    start, split = state.start(idle), len(source.branches) - source.drastic
    if state.plain:
        # A start takes its trial to be in balance, which the idle one is not.
        start = replace(start, shortfall=state.grid.island_balance[1])
    parts, drastic = source.parts, CommittedCut.zero(len(point.on))
    if source.drastic:
        drastic, through_pickup = _before_recourse(
            state, start, source.branches[split:], source.weights[split:], point
        )
        parts = parts - through_pickup
    if state.problem.recourse == "none":
        return drastic
    rates = state.problem.no_costs if feasibility else state.problem.recourse_costs
    emergency = replace(source, parts=parts, branches=source.branches[:split], weights=source.weights[:split])
    return drastic + _after_recourse(state, start, emergency, rates, point)


def _after_recourse(
    state: ContingencyState, start: Start, source: Multipliers, rates: RecourseCosts, point: Point
) -> CommittedCut:
    limits, count, branches = state.move_limits(), len(point.on), source.branches
    price = np.append(source.parts, source.weights) @ state.factors(start, branches)
    constant = (
        source.parts @ start.shortfall
        - source.weights @ start.flows[branches]
        - np.abs(source.weights) @ state.emergency_limits(start).limit[branches]
        + np.minimum(rates.drop - price[count:], 0.0) @ limits.droppable
        + (state.blackout_cost() if rates is state.problem.recourse_costs else 0.0)
    )
    ranges = np.zeros((2, count)) if source.ranges is None else source.ranges
    price[:count] -= ranges[0] - ranges[1]
    output, by_reach = point.running * state.alive, moves_as_usual(state)
    narrowed = by_reach & (point.margins is not None and ~np.isnan(point.margins[0]))
    by_reach &= narrowed | (limits.ramp_up < limits.upper - limits.lower)
    lowest, highest = limits.window(output)
    if point.margins is not None and narrowed.any():
        # Margins that leave a unit no room force it to move, so its window need not hold its output.
        limits = limits.less_margins(np.where(narrowed, point.margins, 0.0))
        highest = np.where(narrowed, np.minimum(highest, limits.upper), highest)
        lowest = np.where(narrowed, np.minimum(np.maximum(lowest, limits.lower), highest), lowest)
    move = np.clip(output + best_reply(rates, limits, output, price)[:count], lowest, highest) - output
    slope = tangent(rates, slope_range(rates, limits, output), price)
    least = rates.fuel.each(output + move) + np.maximum(rates.up * move, -rates.down * move)
    least += ranges[1] * limits.lower - ranges[0] * limits.upper - price[:count] * (output + move)

    # Where a unit moves as far as it can, the cut takes that distance from the unit's column for it.
    ends = np.array([rates.fuel.slope(highest, from_left=True), rates.fuel.slope(lowest)]) - price[:count]
    premiums = np.where(
        [highest >= output, lowest <= output], [rates.up, rates.down], [-rates.down, -rates.up]
    )
    on_reach = np.minimum(np.array([ends[0], -ends[1]]) + premiums, 0.0) * by_reach
    slope = np.select(list(on_reach < 0), list(ends), slope)
    while_on = least - slope * output - on_reach[0] * (highest - output) - on_reach[1] * (output - lowest)
    return CommittedCut(constant, slope * state.alive, while_on * state.alive, on_reach)


def _before_recourse(
    state: ContingencyState, start: Start, branches: Ints, weights: Floats, point: Point
) -> tuple[CommittedCut, Floats]:
    """The weighted excess of some flows, and what the pickup makes it rise by with each part's shortfall."""
    count, limit = len(point.on), np.abs(weights) @ state.drastic_limits(start).limit[branches]
    factors = state.network.factors(branches, start.distribution)[:, :count] * state.alive
    if state.plain:
        cut = replace(
            CommittedCut.zero(count),
            constant=-weights @ start.flows[branches] - limit,
            slope=-weights @ factors,
        )
        return cut, np.zeros(state.part_count)
    pickup = Pickup(state, start, point.on.round() > 0, point.always_on)
    by_part = pickup.means(-weights @ factors)
    part = state.part[state.grid.network.start[branches]]
    weights = weights * pickup.held[part]
    effect = -weights @ factors
    constant = -weights @ start.flows[branches] + pickup.means(effect) @ start.shortfall
    slope = effect - pickup.means(effect) @ state.balance()[:, :count] * state.alive
    lift = pickup.lift(effect) + pickup.lift_for_blackout(constant, slope)
    # Each unit that differs from the point takes its lift off the cut.
    while_on = np.where(pickup.on, lift, -lift)
    return CommittedCut(constant - limit - lift @ pickup.on, slope, while_on, np.zeros((2, count))), by_part
