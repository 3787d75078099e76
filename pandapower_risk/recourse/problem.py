"""The data of R-SCED.

Minimise the CVaR of F(g), with probability p0, and of each outage's cost S_k(g), with probability p_k:

    S_k(g) = min  F(g + dg) + premiums(dg) + voll * shed + penalty * (MW over the two post-outage limits)
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, clip
from ..grid.costs import Costs
from ..grid.factors import Factors
from ..grid.model import Grid
from ..grid.outages import Outage, parts_after

# A hard limit needs room for the tolerance of the master LP, whose rows enforce it.
_ROOM_OF_HARD_LIMITS = 20
# A move of less than this share of the tolerance is rounding.
_LEAST_MOVE = 1e-3


@dataclass(frozen=True)
class RecourseCosts:
    """What recourse costs: fuel, the premiums of each unit, and each MW dropped of a fixed element."""

    fuel: Costs
    up: Floats
    down: Floats
    drop: Floats


@dataclass(frozen=True)
class MoveLimits:
    """How far each unit may move after an outage, and how much of each fixed element may be dropped."""

    lower: Floats
    upper: Floats
    ramp_down: Floats
    ramp_up: Floats
    droppable: Floats

    def window(self, output: Floats) -> tuple[Floats, Floats]:
        return (
            clip(output - self.ramp_down, self.lower, output),
            clip(output + self.ramp_up, output, np.maximum(self.upper, output)),
        )

    def ramped(self, alive: Bools, unaffected: Bools) -> Bools:
        """Where the way up, and the way down, takes ramp and reserve. An affected unit may go to zero at once."""
        return np.array([unaffected | (alive & (self.lower >= 0)), unaffected | (alive & (self.upper <= 0))])

    def after_loss(self, alive: Bools, unaffected: Bools) -> MoveLimits:
        """Several outages may lie along a first axis."""
        up, down = self.ramped(alive, unaffected)
        return replace(
            self,
            lower=np.where(unaffected, self.lower, np.minimum(self.lower, 0)) * alive,
            upper=np.where(unaffected, self.upper, np.maximum(self.upper, 0)) * alive,
            ramp_down=np.where(down, self.ramp_down, np.inf),
            ramp_up=np.where(up, self.ramp_up, np.inf),
        )

    def within(self, output: Floats, reserve: Floats) -> MoveLimits:
        """With each range narrowed to the upward and the downward reserve around an output."""
        lower, upper = output - reserve[1], output + reserve[0]
        return replace(self, lower=np.maximum(self.lower, lower), upper=np.minimum(self.upper, upper))

    def less_margins(self, margins: Floats) -> MoveLimits:
        return replace(self, lower=self.lower + margins[1], upper=self.upper - margins[0])

    def forced_move(self, output: Floats, tolerance: float) -> Floats:
        """What brings each unit back into its range. Only margins that an outage widens can call for it."""
        move = clip(output, self.lower, self.upper) - output
        return np.where(np.abs(move) > tolerance, move, 0.0)

    def after(self, move: Floats) -> MoveLimits:
        """With the ramps that a move leaves."""
        down, up = np.maximum([self.ramp_down + move, self.ramp_up - move], 0.0)
        return replace(self, ramp_down=down, ramp_up=up)


@dataclass(frozen=True)
class Samples:
    """Forecast errors that are each an outcome with its own recourse. Arrays of two axes have a row for each."""

    rows: Ints
    """Where each stands in the user's table."""
    weights: Floats
    sources: Ints
    errors: Floats
    sheddable: Floats
    """For some fixed elements: what is added to their injections, and how much of their demand may then be shed."""
    spill_price: float
    farms: Ints
    farm_upper: Floats
    """For some units: the most that they can supply."""
    minutes: float
    ramp: Floats
    meters: Ints
    readings: Floats
    """The branches that stand for side constraints, and a row of their least flows and one of their greatest."""
    limited: bool = True
    """Whether the branches' normal limits count."""
    fast: Ints = field(default_factory=lambda: NO_INTS)
    fast_mw: Floats = field(default_factory=lambda: NO_FLOATS)
    fast_price: Floats = field(default_factory=lambda: NO_FLOATS)
    """The units that may answer while they are off, with up to these MW and at these prices."""

    @cached_property
    def droppable(self) -> Floats:
        """Each source's surplus, and then what each may shed."""
        return np.hstack([np.maximum(self.errors, 0.0), self.sheddable])

    def committed(self, on: Floats) -> Samples:
        ramp = np.where(on[: len(self.ramp)] > 0, self.ramp, 0.0) * on[: len(self.ramp)]
        return replace(self, ramp=ramp, fast_mw=self.fast_mw * (1 - on[self.fast]))


@dataclass(frozen=True)
class Problem:
    """`recourse` is "priced" in risk mode, "free" in corrective mode and "none" in preventive mode.

    The drastic limit holds before recourse and the emergency limit after it. A penalty of None
    makes its limits hard.
    """

    grid: Grid
    outages: tuple[Outage, ...]
    probability: Floats
    recourse: Literal["priced", "free", "none"]
    drastic_limit: Floats
    emergency_limit: Floats
    ramp: Floats
    voll: Floats
    max_shed: Floats
    pickup: Floats
    """Each unit's weight in making up a loss, before any recourse."""
    penalty: float | None
    imbalance_penalty: float | None = None
    own_limits: Mapping[int, tuple[Ints, Floats]] = field(default_factory=dict)
    """For some outages: branches, and the MW that replace their limits, a row for drastic and one for emergency."""
    reluctance: float = 0.0
    """A further premium on each MW that a unit moves in priced recourse."""
    ramp_per_minute: Floats = field(default_factory=lambda: NO_FLOATS)
    samples: Samples | None = None
    """They share the probability that no outage occurs, and come after the outages in every list of outcomes."""

    @classmethod
    def without_outages(cls, grid: Grid) -> Problem:
        unlimited = np.full(len(grid.branches), np.inf)
        of_units, of_fixed = np.zeros(len(grid.units)), np.zeros(len(grid.fixed))
        return cls(
            grid, (), np.zeros(0), "none", unlimited, unlimited, of_units, of_fixed, of_fixed, of_units, None
        )

    @cached_property
    def distribution(self) -> Floats:
        """The probability of the nominal state, then of each outcome."""
        whole = max(1 - self.probability.sum(), 0.0)
        if self.samples is None:
            return np.append(whole, self.probability)
        return np.concatenate([[0.0], self.probability, whole * self.samples.weights])

    @property
    def has_outcomes(self) -> bool:
        return len(self.distribution) > 1

    def savings_count(self, alpha: float) -> bool:
        """Whether the tail may reach below F(g), so that an outage that breaks no limit must still be solved."""
        return self.recourse == "priced" and alpha < self.distribution[1:].sum() - 1e-12

    @cached_property
    def tolerance_mw(self) -> float:
        return self.hard_tolerance_mw if self.penalty is None else self.grid.tolerance_mw

    @cached_property
    def hard_tolerance_mw(self) -> float:
        return _ROOM_OF_HARD_LIMITS * self.grid.tolerance_mw

    @cached_property
    def margin_tolerance(self) -> float:
        """For a unit's output plus its margin, which is always a hard limit."""
        return self.hard_tolerance_mw

    @cached_property
    def least_move_mw(self) -> float:
        return _LEAST_MOVE * self.grid.tolerance_mw

    @cached_property
    def move_limits(self) -> MoveLimits:
        units = self.grid.units
        return MoveLimits(units.lower, units.upper, self.ramp, self.ramp, self.max_shed)

    @cached_property
    def no_costs(self) -> RecourseCosts:
        count = len(self.grid.units)
        return RecourseCosts(Costs.zero(count), np.zeros(count), np.zeros(count), np.zeros(len(self.voll)))

    @cached_property
    def recourse_costs(self) -> RecourseCosts:
        units = self.grid.units
        if self.recourse != "priced":
            return self.no_costs
        up, down = units.up_premium + self.reluctance, units.down_premium + self.reluctance
        return RecourseCosts(units.costs, up, down, self.voll * self.is_demand)

    @cached_property
    def is_demand(self) -> Bools:
        return self.grid.fixed.injection < 0

    @cached_property
    def may_strand(self) -> bool:
        """Whether an outage may cut elements off, or take the last unit of an island."""
        bridges = self.grid.network.bridges
        return any(
            bridges[outage.branches[0]]
            if len(outage.branches) == 1
            else parts_after(self.grid, outage) is not None
            for outage in self.outages
        ) or any(outage.units for outage in self.outages)

    @cached_property
    def simple(self) -> Bools:
        """The outages that take out one whole branch and nothing else, split nothing, and have the usual limits."""
        bridges = self.grid.network.bridges
        simple = np.array(
            [
                outage.shares == (1,) and not (outage.units or outage.fixed or bridges[outage.branches[0]])
                for outage in self.outages
            ],
            dtype=bool,
        )
        simple[list(self.own_limits)] = False
        return simple

    @cached_property
    def movable(self) -> Bools:
        """The units that some recourse may move."""
        units = self.grid.units
        return self.may_strand | ((units.upper > units.lower) & (self.ramp > 0))

    @cached_property
    def factors(self) -> Factors:
        return Factors(self.grid)

    @cached_property
    def largest_flow(self) -> float:
        """Far more than any branch can carry, or any part can lack."""
        grid = self.grid
        ranges = np.maximum(np.abs(grid.units.lower), np.abs(grid.units.upper)).sum()
        return 100 * float(
            ranges + np.abs(grid.fixed.injection).sum() + np.abs(grid.branches.shift_flow).sum() + 1
        )

    @cached_property
    def largest_saving(self) -> float:
        """No outcome costs less than F(g) by more than this."""
        units = self.grid.units
        ends = units.costs.each(np.array([units.lower, units.upper, np.zeros(len(units))]))
        reach = np.minimum(units.lower, 0), np.maximum(units.upper, 0)
        started = 0.0
        if (samples := self.samples) is not None:
            np.maximum.at(reach[1], samples.farms, samples.farm_upper.max(axis=0))
            started = float(np.minimum(samples.fast_price, 0.0) @ samples.fast_mw)
        least = -units.costs.best_profit(np.zeros(len(units)), *reach)
        return float((np.maximum(ends.max(axis=0), 0) - np.minimum(least, 0)).sum() - started)
