"""The recourse cut: from an outage's prices to a plane that lies under its cost.

At given prices, a recourse costs at least a constant plus one term for each unit: its least cost, net of its revenue,
within its window. The window is what the unit's ramp reaches of its range, less its margins. Each term is convex in
the unit's output, in the ends of its window, and in how far it is on. So its tangent holds for every dispatch, policy
and commitment. A unit that is always on and has no margin keeps only a slope in its output.

An end of the window has a kink where the ramp meets the range. A tangent in the output knows one side of it, and
finding the other takes a round. So a unit that crosses its kink gets a column for the end's *inset*, its distance
from the unit's limit: at least the margin, and at least what the ramp cannot reach.

Where reserve is bought, the unit's limit is itself a column. The end of the window moves with that as it does against
its inset, so the same price gives the slope in both.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import NO_INTS, Bools, Floats, Ints, clip
from ...recourse.cuts import Cut
from ...recourse.problem import MoveLimits
from ...recourse.states import ContingencyState, ContingencyStates, Trial
from ..dispatch import Dispatch
from ..margins.columns import MarginColumns
from ..rows import values_of
from .bought import BoughtReserve
from .hinges import Hinges
from .pickup import pickup_lift

# Cuts times units at once, which stay in the processor's cache.
_BLOCK_ENTRIES = 40_000
# A smaller price on the end of a window is rounding.
_LEAST_PRICE = 1e-9


@dataclass(frozen=True)
class Planes:
    """A row for each cut: `constant + slope @ (output - trial) + while_on @ on + on_columns @ columns`."""

    constant: Floats
    slope: Floats
    while_on: Floats
    """Over the units that may be off."""
    columns: Ints
    on_columns: Floats
    rise: Floats
    """From the cut's value at the trial to the plane's at the LP's last solution."""
    of_grid: Floats
    """Where units may be off: the part of the cut's value that owes nothing to any unit or margin."""


@dataclass(frozen=True)
class _Tangents:
    """Of the units' terms, by cut and unit. Where there is a first axis, it has the upper end and then the lower."""

    slope: Floats
    on_insets: Floats
    bent: Bools
    least: Floats | None
    on_bought: Floats | None
    """The slopes in the ends that bought reserve sets."""
    at_trial: Floats
    """What the insets and those ends add at the trial, for a unit that is on."""
    prices: Floats
    """Net of the premiums."""
    ends: Floats
    usual: Bools


class CutMaker:
    """Makes the planes of one step, and the columns that they rest on."""

    def __init__(
        self,
        dispatch: Dispatch,
        states: ContingencyStates,
        margins: MarginColumns | None,
        reserve: BoughtReserve,
    ) -> None:
        self._dispatch, self._states, self._margins, self._reserve = dispatch, states, margins, reserve
        self._problem, self._switches, self._lp = states.problem, dispatch.switches, dispatch.lp
        limits, ramp = states.problem.move_limits, states.problem.ramp
        self._kinked = (ramp > 0) & (ramp < limits.upper - limits.lower)
        self._unreached = np.where(reserve.ends < 0, [limits.upper, -limits.lower], 0.0) - ramp
        """Of each end at an output of zero, without the column of one that is bought."""
        self._bends = self._kinked & self._switches.decided
        self._seen = np.zeros((2, 2, len(ramp)), dtype=bool)
        self._insets = np.full((2, len(ramp)), -1)
        """The columns of units with no margin."""
        self._floored: set[int] = set()
        self._hinges = Hinges(dispatch, states.problem)

    def planes(self, cuts: list[Cut], trial: Trial) -> Iterator[tuple[list[int], Planes]]:
        """In blocks, each with the positions of its cuts."""
        on, size = self._switches.solution(), max(_BLOCK_ENTRIES // len(trial.output), 1)
        alike = defaultdict[tuple[object, ...], list[int]](list)
        for at, cut in enumerate(cuts):
            state = self._states[cut.multipliers.outage]
            alike[self._scope(state), state.has_usual_moves, cut.unit_prices is None].append(at)
        for members in alike.values():
            for first in range(0, len(members), size):
                block = members[first : first + size]
                yield block, self._planes([cuts[at] for at in block], trial, on)

    def _scope(self, state: ContingencyState) -> int | None:
        return None if self._margins is None else self._margins.scope(state)

    def _planes(self, cuts: list[Cut], trial: Trial, on: Floats) -> Planes:
        value, decided = np.array([cut.value for cut in cuts]), self._switches.decided
        slope, while_on = np.zeros((len(cuts), len(on))), np.zeros((len(cuts), decided.sum()))
        step = self._lp.x[self._dispatch.output] - trial.output if len(self._lp.x) else np.zeros(len(on))
        for at, cut in enumerate(cuts):
            if cut.drastic_slope is not None:
                slope[at] = cut.drastic_slope
        columns, on_columns, rise = NO_INTS, np.zeros((len(cuts), 0)), np.zeros(len(cuts))
        if self._margins is not None and trial.margins is not None:
            columns, on_columns, seen, modelled = self._margins.of_branches(cuts, trial)
            value, rise = value - on_columns @ seen, on_columns @ (modelled - seen)
        of_grid = value - slope @ trial.output

        if cuts[0].unit_prices is not None:
            state = self._states[cuts[0].multipliers.outage]
            margins = (
                np.zeros((2, len(on))) if self._margins is None else self._margins.of_units(state, trial)
            )
            running = self._running(trial, on)
            found = self._tangents(cuts, trial, on, margins)
            slope, held = slope + found.slope, found.at_trial
            value = value - held @ on
            if found.least is not None:
                # Each term is in proportion to how far its unit is on, which gives the slope in that.
                while_on = (found.least - found.slope * running - held)[:, decided]
                value, of_grid = value - while_on @ on[decided], of_grid - found.least @ on
            more, on_more, insets = self._inset_columns(cuts, found, trial.output + step, on, margins)
            columns, on_columns = np.append(columns, more), np.hstack([on_columns, on_more])
            rise = rise + insets - held @ on
            if (
                found.on_bought is None
                and self._margins is None
                and not (decided.any() or cuts[0].feasibility)
            ):
                more, on_more, beyond = self._hinges.of_cuts(
                    found.prices, found.ends, found.usual, trial.output + step
                )
                columns, on_columns = np.append(columns, more), np.hstack([on_columns, on_more])
                rise += beyond
            if found.on_bought is not None:
                sides, units = np.nonzero(self._reserve.ends >= 0)
                more, on_more = self._reserve.ends[sides, units], found.on_bought[sides, :, units].T
                columns, on_columns = np.append(columns, more), np.hstack([on_columns, on_more])
                rise += on_more @ values_of(more, self._lp.x)

        for at, cut in enumerate(cuts if decided.any() else ()):
            if self.rests_on_pickup(cut):
                state, was_on = self._states[cut.multipliers.outage], on.round() > 0
                lift = pickup_lift(state, cut.multipliers, was_on, self._switches.always_on)
                while_on[at] += np.where(was_on, lift, -lift)[decided]
                value[at] -= lift @ was_on
                rise[at] -= lift @ np.abs(on - was_on)
        return Planes(value, slope, while_on, columns, on_columns, rise + slope @ step, of_grid)

    def bend_like(self, other: CutMaker) -> None:
        self._bends |= other._bends & self._kinked

    def rests_on_pickup(self, cut: Cut) -> bool:
        """How the units make up a loss before any recourse depends on which of them are on."""
        return bool(cut.multipliers.drastic) and not self._states[cut.multipliers.outage].plain

    def _running(self, trial: Trial, on: Floats) -> Floats:
        """Each unit's output for the time that it is on. One that is off is taken where it would start."""
        units = self._problem.grid.units
        return clip(trial.output / np.where(on > 0, on, 1.0), units.lower, units.upper)

    def _tangents(self, cuts: list[Cut], trial: Trial, on: Floats, margins: Floats) -> _Tangents:
        """The cuts are of one kind, and all of their outages leave the usual moves or none does."""
        problem, states = self._problem, [self._states[cut.multipliers.outage] for cut in cuts]
        rates, limits = (
            problem.no_costs if cuts[0].feasibility else problem.recourse_costs,
            problem.move_limits,
        )
        running, share = self._running(trial, on), np.where(on > 0, on, 1.0)
        alive, usual = np.ones((2, 1, len(running)), dtype=bool)
        if not states[0].has_usual_moves:
            alive, usual = np.array([(state.alive, state.unaffected) for state in states]).swapaxes(0, 1)
            limits = limits.after_loss(alive, usual)
        bought = None
        if trial.reserve is not None:
            bought = (self._reserve.ends >= 0)[:, None] & problem.move_limits.ramped(alive, usual)
            limits = limits.within(running, np.where(bought, (trial.reserve / share)[:, None], np.inf))
        ends, by_ramp = _window(limits.less_margins(margins / share), running * alive)
        may_ramp = ~self._reserve.within(problem.ramp)[:, None]
        by_ramp &= may_ramp
        self._note_sides(by_ramp, usual)

        prices = np.array([cut.unit_prices for cut in cuts])
        premium = clip(prices - rates.fuel.slope(running), -rates.down, rates.up)
        if margins.any():
            # Margins that an outage widens may leave a unit's output outside its window.
            premium = np.where(ends[0] < running - problem.margin_tolerance, -rates.down, premium)
            premium = np.where(ends[1] > running + problem.margin_tolerance, rates.up, premium)
        prices -= premium
        on_ends = np.array(
            [prices - rates.fuel.slope(ends[0]), rates.fuel.slope(ends[1], from_left=True) - prices]
        )
        np.maximum(on_ends, 0.0, out=on_ends)
        least = None
        if self._switches.decided.any():
            least = (-rates.fuel.best_profit(prices, ends[1], ends[0]) - premium * running) * alive
        for at, cut in enumerate(cuts):
            if cut.overlaps is not None:
                on_ends[:, at] = cut.overlaps > 0
                if least is not None:
                    least[at] = (cut.overlaps > 0) * (ends[1] - ends[0])[at % ends.shape[1]]

        bent = self._bends & usual & may_ramp
        if self._margins is not None and not self._margins.has_room():
            bent = bent & ~self._margins.holders(self._scope(states[0]))
        straight = by_ramp & ~bent
        slope = on_ends[1] * straight[1] - on_ends[0] * straight[0] - premium
        on_ends *= alive & ~straight
        insets = np.array([limits.upper - ends[0], ends[1] - limits.lower])
        on_bought = None
        if bought is not None:
            on_bought = -on_ends * bought
            insets -= bought * np.array([limits.upper, -limits.lower])
        at_trial = (on_ends * insets).sum(axis=0)
        return _Tangents(slope * alive, on_ends, bent, least, on_bought, at_trial, prices, ends, usual)

    def _note_sides(self, by_ramp: Bools, usual: Bools) -> None:
        """A unit is bent once it has been seen on both sides of a kink. Most never leave one limit."""
        self._seen |= np.any([by_ramp & usual, ~by_ramp & usual], axis=2)
        self._bends |= self._seen.all(axis=0).any(axis=0) & self._kinked

    def _inset_columns(
        self, cuts: list[Cut], found: _Tangents, output: Floats, on: Floats, margins: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """The columns, each cut's slopes in them, and the least that these add to it at an output."""
        scope = self._scope(self._states[cuts[0].multipliers.outage])
        held = np.zeros(len(on), dtype=bool) if self._margins is None else self._margins.holders(scope)
        bent = np.count_nonzero(found.bent, axis=1) > 0
        if not len(units := np.flatnonzero(held | bent.any(axis=0))):
            return NO_INTS, np.zeros((len(cuts), 0)), np.zeros(len(cuts))
        slopes = found.on_insets[..., units] * (held[units] | found.bent[..., units])
        sides, at = np.nonzero(slopes.max(axis=1, initial=0.0) > _LEAST_PRICE)
        units, slopes = units[at], slopes[sides, :, at].T
        is_held, is_bent, columns = held[units], bent[sides, units], self._insets[sides, units]

        new = ~is_held & (columns < 0)
        if new.any():
            self._insets[sides[new], units[new]] = columns[new] = self._lp.add_columns(int(new.sum()))
        if self._margins is not None and is_held.any():
            assert scope is not None
            exact = is_bent | (self._margins.has_room() and any(cut.overlaps is not None for cut in cuts))
            columns[is_held] = self._margins.unit_columns(
                scope, sides[is_held], units[is_held], exact[is_held]
            )
        self._add_floors(columns[is_bent], sides[is_bent], units[is_bent])

        unreached = self._unreached[sides, units] * on[units] - (1 - 2 * sides) * output[units]
        unreached += values_of(self._reserve.ends[sides, units], self._lp.x)
        least = slopes @ np.maximum(margins[sides, units] * is_held, np.where(is_bent, unreached, 0.0))
        if (left := columns < 0).any():
            assert self._margins is not None and scope is not None
            sums, on_sums = self._margins.summed_columns(scope, sides[left], units[left], slopes[:, left])
            columns, slopes = np.append(columns[~left], sums), np.hstack([slopes[:, ~left], on_sums])
        return columns, slopes, least

    def _add_floors(self, columns: Ints, sides: Ints, units: Ints) -> None:
        """Hold insets above the part of the range that the ramp cannot reach."""
        new = np.array([column not in self._floored for column in columns.tolist()], dtype=bool)
        if new.any():
            columns, sides, units = columns[new], sides[new], units[new]
            on, always = self._switches.each_while_on(units, -self._unreached[sides, units])
            output = self._dispatch.output[units, None], 1.0 - 2 * sides[:, None]
            terms = [(columns[:, None], 1.0), output, on, self._reserve.end_term(sides, units)]
            self._lp.add_rows(len(units), terms, -always)
            self._floored.update(columns.tolist())

    def moved(self, cut: Cut, of_grid: float, trial: Trial) -> Cut:
        """A cut as its prices would have proved it at another trial, with no margins, at the last commitment."""
        on, value = self._switches.solution(), of_grid
        if cut.drastic_slope is not None:
            value += cut.drastic_slope @ trial.output
        if cut.unit_prices is not None:
            least = self._tangents([cut], trial, on, np.zeros((2, len(on)))).least
            assert least is not None
            value += least[0] @ on
        return replace(cut, value=value)


def _window(limits: MoveLimits, output: Floats) -> tuple[Floats, Bools]:
    """Its upper and its lower end, and where the ramp sets them."""
    reached = np.array([output + limits.ramp_up, output - limits.ramp_down])
    by_ramp = np.array([reached[0] < limits.upper, reached[1] > limits.lower])
    return np.where(
        by_ramp, reached, np.reshape([limits.upper, limits.lower], (2, -1, output.shape[-1]))
    ), by_ramp
