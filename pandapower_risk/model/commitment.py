"""The commitment part: which units are on, start and stop. The numbers are those of PGLib-UC's model."""

from __future__ import annotations

import numpy as np

from ..arrays import Bools, Floats, Ints
from .horizon import Horizon
from .parts import Model, Part, Room
from .rows import add_columns, add_rows, earlier, later, recent, snapped, values_of
from .switches import Switches


class Commitment(Part):
    """A `given` commitment is data, and its columns are fixed. Only committable units have columns.

    A column is `whole` for yes, since that is what the back end sees as 1.
    """

    def __init__(self, model: Model, horizon: Horizon, given: Bools | None = None) -> None:
        super().__init__(model)
        self.horizon, self.whole = horizon, self.lp.unit
        self._decided = np.broadcast_to(horizon.fleet.committable, horizon.live.shape)
        first = len(self.lp.cost)
        if given is None:
            self._decide()
        else:
            self.on, self.start, self.stop = (
                self._add_flags(self._decided, flags, flags) for flags in (given, *horizon.switches(given))
            )
        self._columns = np.arange(first, len(self.lp.cost))

    def _add_flags(
        self, where: Bools, least: Bools | bool, most: Bools | bool, cost: Floats | float = 0.0
    ) -> Ints:
        return add_columns(
            self.lp, where, self.whole * least, self.whole * most, cost / self.whole / self.horizon.hours
        )

    def _decide(self) -> None:
        horizon, fleet, lp, decided = self.horizon, self.horizon.fleet, self.lp, self._decided
        switches = decided & earlier(decided, ~np.isnan(horizon.initial.hours))
        self.on = self._add_flags(decided, *horizon.on_bounds)  # (4), (5), (10), (11)
        self.start = self._add_flags(switches, False, True, fleet.start_costs[:, -1])
        self.stop = self._add_flags(switches, False, True, fleet.stop_cost)
        before = earlier(np.zeros(decided.shape), self.whole * (horizon.initial.hours > 0))
        change = [(self.on, 1.0), (earlier(self.on), -1.0), (self.start, -1.0), (self.stop, 1.0)]
        add_rows(lp, switches, change, before, before)  # (6), (12)
        up = np.maximum(np.minimum(horizon.whole_steps(fleet.min_up_hours), self._steps_in_service()), 1)
        add_rows(lp, switches, [(recent(self.start, 0, up), 1.0), (self.on, -1.0)], upper=0.0)  # (13)
        down = np.maximum(horizon.whole_steps(fleet.min_down_hours), 1)
        add_rows(lp, switches, [(recent(self.stop, 0, down), 1.0), (self.on, 1.0)], upper=self.whole)  # (14)
        self._refund_warm_starts(switches, down)

    def _steps_in_service(self) -> Ints:
        """Without a break, since going out of service cuts a minimum time short."""
        at = np.arange(len(self.horizon.steps))[:, None]
        steps: Ints = at - np.maximum.accumulate(np.where(self.horizon.live, -1, at))
        return steps

    def _refund_warm_starts(self, switches: Bools, down: Ints) -> None:
        """(7), (15), (16): a start pays for a cold one, less what a recent stop saves."""
        horizon, fleet, refunds = self.horizon, self.horizon.fleet, []
        elapsed = horizon.hours * np.arange(len(horizon.steps))[:, None]
        was_off = horizon.initial.hours < 0
        first_category = fleet.start_category(np.where(was_off, -horizon.initial.hours, 0.0) + elapsed)
        lags = horizon.whole_steps(fleet.start_hours)
        for category in range(fleet.start_costs.shape[1] - 1):
            saving = fleet.start_costs[:, -1] - fleet.start_costs[:, category]
            stops = recent(
                self.stop, np.maximum(lags[:, category], down), lags[:, category + 1] * (saving > 0)
            )
            from_before = was_off & (first_category == category)
            where = switches & (saving > 0) & ((stops >= 0).any(axis=2) | from_before)
            refunds.append(self._add_flags(where, False, True, -saving))
            add_rows(self.lp, where & ~from_before, [(refunds[-1], 1.0), (stops, -1.0)], upper=0.0)
        if refunds:
            each = np.stack(refunds, axis=2)
            add_rows(self.lp, each.max(axis=2) >= 0, [(each, 1.0), (self.start, -1.0)], upper=0.0)

    def switches(self, at: int) -> Switches:
        """Those of one step, in the order of its units."""
        step = self.horizon.steps[at]
        return Switches(self.lp, step.own(self.on[at], -1), step.own(self.horizon.on_bounds[0][at], True))

    def limit_output(self, output: Ints, room: Room) -> None:
        """(17), (18): output and reserve share the range, which is narrower in a unit's first and last step."""
        horizon, fleet, decided = self.horizon, self.horizon.fleet, self._decided & self.horizon.live
        used, left = [(output, 1.0), (room.up, 1.0)], [(output, 1.0), (room.down, -1.0)]
        lower, upper = horizon.reserve_range
        add_rows(self.lp, ~decided & (room.up >= 0).any(axis=2) & (upper < np.inf), used, upper=upper)
        add_rows(self.lp, ~decided & (room.down >= 0).any(axis=2) & (lower > -np.inf), left, lower=lower)
        add_rows(self.lp, decided, [*left, (self.on, -horizon.lower / self.whole)], lower=0.0)
        first = np.maximum(horizon.upper - fleet.startup_mw, 0.0) / self.whole
        last = np.maximum(horizon.upper - fleet.shutdown_mw, 0.0) * later(horizon.live, False) / self.whole
        # Only a unit that may stop right after it starts needs the two limits apart.
        brief = (horizon.whole_steps(fleet.min_up_hours) < 2) & (first > 0) & (last > 0)
        for where, on_start, on_stop in (
            (decided, first, np.where(brief, np.maximum(last - first, 0.0), last)),
            (decided & brief, np.maximum(first - last, 0.0), last),
        ):
            limits = [
                (self.on, -horizon.upper / self.whole),
                (self.start, on_start),
                (later(self.stop), on_stop),
            ]
            add_rows(self.lp, where, [*used, *limits], upper=0.0)

    def solution(self, x: Floats) -> Floats:
        """How far each unit is on, by step and unit."""
        on = np.where(self._decided, values_of(self.on, x) / self.whole, self.horizon.live)
        return snapped(on)

    def cost(self) -> float:
        """Of the last solution's starts and stops."""
        return float(self.lp.cost[self._columns] @ self.lp.x[self._columns])
