"""The net's own plan over steps. It has settled which units run, so only ramps and storage can join the steps."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ..arrays import Bools, Floats, clip
from ..errors import listing, warn
from ..grid.bids import bid_rows, read_bids
from ..grid.model import UNIT_TABLES, Elements
from ..grid.ppc import Net
from ..grid.tables import dispatched, flags, held_gens, numbers, write
from ..model.horizon import Horizon, State, Step, Stores
from ..results.given import over_steps
from ..results.state import Tables
from ..solve.engines import Engines
from ..solve.run import Solution
from ..solve.windows import Window, windows
from .plan_arrays import AssessedSteps
from .schedule_fleet import FleetTables
from .schedule_steps import Steps
from .schedule_study import ScheduleStudy

# Steps that nothing joins are solved this many at a time, which bounds the memory and keeps each LP small.
_APART = 24
_RAMPS = ("ramp_mw_per_min", "ramp_down_mw_per_min")


class PlanStudy(ScheduleStudy):
    @property
    def _kind_of_steps(self) -> type[Steps]:
        plain = self._wind.samples is None and not self._options.ac
        return AssessedSteps if self._reading.holds and plain else Steps

    def _read_fleet(self, whole: Net) -> FleetTables:
        """Only a unit that may be moved is held to its ramp from step to step, and only such a store to its energy."""
        free, committable = copy.copy(whole), []
        for et in (et for et in UNIT_TABLES if len(whole[et])):
            table, moves = whole[et].copy(), self._may_move(whole, et)
            switches = flags(table, "committable", False)
            committable += [et] * bool((switches & moves).any())
            for column in filter(table.columns.__contains__, _RAMPS):
                write(table, column, switches | ~moves, np.nan)
            free[et] = table.drop(columns="committable", errors="ignore")
        if committable:
            warn(
                f"{listing(f'{et}.committable' for et in committable)}: the plan settles which units run. "
                "One whose set point is zero stays off. Their starts, minimum times and "
                "ramps from step to step are not checked."
            )
        self._levels, self._tracked = self._planned_levels(whole), self._may_move(whole, "storage")
        table = whole.storage
        if (unknown := self._tracked & np.isnan(self._levels[0]) & flags(table, "in_service", True)).any():
            warn(
                f"storage {listing(table.index[unknown])} lacks soc_percent or max_e_mwh, so it is moved "
                "within its power alone, whatever that does to its level."
            )
        self._tracked &= ~unknown & flags(table, "in_service", True)
        return FleetTables(free, table.index[self._tracked])

    def _may_move(self, net: Net, et: str) -> Bools:
        table = net[et]
        moves = (~held_gens(table) if et == "gen" else dispatched(et, table)) & (not self._reading.holds)
        if moves.any() and bid_rows(net).any():
            rows = Elements(np.full(len(table), et, dtype=object), table.index.to_numpy(dtype=np.int64))
            moves &= ~np.isnan(read_bids(net, rows)).all(axis=0)
        return moves

    def _planned_levels(self, net: Net) -> Floats:
        """The MWh in each store at the end of each step. Warns where the plan overdraws one that stays put."""
        table, profiles = net.storage, self._profiles
        power = np.prod(
            [profiles.table(net, "storage", name, 1.0) for name in ("p_mw", "scaling", "in_service")], axis=0
        )
        into, out = (numbers(table, f"{way}_efficiency", 1.0) for way in ("charge", "discharge"))
        least, most = numbers(table, "min_e_mwh", 0.0), numbers(table, "max_e_mwh")
        gained = profiles.step_hours * np.where(power > 0, power * into, power / out).cumsum(axis=0)
        levels: Floats = numbers(table, "soc_percent") / 100 * most + gained
        outside = ((levels < least - 1e-6 * most) | (levels > most * (1 + 1e-6))).any(axis=0)
        if (outside := outside & dispatched("storage", table) & ~self._may_move(net, "storage")).any():
            warn(
                f"The plan takes storage {listing(table.index[outside])} past min_e_mwh or max_e_mwh. "
                "It is applied as given."
            )
        self._planned = levels.copy()
        ends = numbers(table, "end_soc_percent") / 100 * most
        levels[-1] = np.where(np.isnan(ends), levels[-1], ends)
        return clip(levels, least, most)

    def _split(self) -> list[Window]:
        options, steps = self._options, len(self._profiles.steps)
        self._apart = not (self._fleet.has_ramps or self._tracked.any() or options.overlap)
        return windows(steps, options.window or (_APART if self._apart else None), options.overlap)

    def _horizon(self, window: Window, steps: tuple[Step, ...], stores: Stores, state: State) -> Horizon:
        """A store ends each window at least as full as the plan leaves it."""
        stores = replace(stores, least_end=self._levels[window.stop - 1, self._tracked])
        return super()._horizon(window, steps, stores, state)

    def _plain_cost(self, window: Window, horizon: Horizon, solution: Solution, engines: Engines) -> float:
        return np.nan if self._reading.holds else super()._plain_cost(window, horizon, solution, engines)

    def _complete(self, tables: Tables) -> None:
        columns = over_steps(tables["res_schedule_risk"], self._profiles.step_hours)
        # A store that stays put has the plan's own levels.
        units, storage = tables["res_schedule"], self._run.net.storage.index
        rows = np.flatnonzero(
            (units.et == "storage") & units.element.isin(storage[~self._may_move(self._run.net, "storage")])
        )
        at = rows // len(self._fleet), storage.get_indexer(units.element.to_numpy()[rows])
        units.loc[rows, "e_mwh"] = self._planned[at]
        if self._apart:
            # Windows that nothing joins prove the whole.
            solved = tables["res_schedule_window"]
            columns["lower_bound"] = np.minimum(
                solved.lower_bound.sum(skipna=False), tables["res_risk"].cvar[0]
            )
            columns["gap"] = solved.gap.max(skipna=False)
        tables["res_risk"] = tables["res_risk"].assign(**columns)
