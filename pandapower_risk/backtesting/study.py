"""One call of `backtest`: each window planned as a schedule's is, and then lived."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import registry
from ..arrays import Floats
from ..checks.costs import check_costs
from ..checks.elements import check_elements
from ..errors import InfeasibleError, InputError, NotConvergedError, listing, reworded, warn
from ..grid.ppc import Net
from ..io.profiles import Profiles, check_profiles
from ..model.further import require_step_by_step
from ..model.horizon import Horizon, State
from ..progress import Progress
from ..reserve.part import Reserve
from ..results.backtest import Backtest
from ..results.state import versions
from ..solve.engines import Engines, Method
from ..solve.loop import relative_gap
from ..solve.master import NoPlan
from ..solve.run import Solution
from ..solve.windows import stores_until
from ..studies.options import OutageOptions, WindOptions
from ..studies.run import Run
from ..studies.schedule_steps import Steps, net_of_all_steps
from ..studies.schedule_study import ScheduleOptions, ScheduleStudy
from ..studies.solving import solve_and_correct
from .actual import Actual, Rows
from .checkpoint import Checkpoint, Record, net_input
from .living import Living, lived_parts, settled
from .relief import Relief, solve_with_relief

# A lived step is small, and a loose gap would be noise in what is compared.
_LIVED_TOL, _LIVED_ROUNDS = 1e-6, 10_000
_TABLES = ("steps", "windows", "units", "relief", "shifters")
_TYPES = {"element": np.int64, "p_mw": float, "cost": float, "shift_degree": float}


@dataclass(frozen=True)
class BacktestOptions:
    """`arguments` are all those of the call, with their defaults."""

    actual: Any
    checkpoint: Any
    on_no_plan: str
    arguments: dict[str, Any]


class BacktestStudy(ScheduleStudy):
    def __init__(
        self,
        run: Run,
        own: BacktestOptions,
        options: ScheduleOptions,
        outages: OutageOptions,
        wind: WindOptions,
    ) -> None:
        self._own = own
        super().__init__(run, options, outages, wind)
        self._actual = Actual(run.net, self._came, self._plain_steps(self._came), outages.voll)
        if options.ac:
            warn(
                "With ac=True the plans are corrected in AC, but the steps are lived on the DC model, without losses."
            )

    @cached_property
    def _came(self) -> Profiles:
        actual, calendar = self._own.actual, self._options.calendar
        try:
            labelled = (
                replace(calendar, time_label=None) if isinstance(actual, Mapping) and not actual else calendar
            )
            return check_profiles(self._run.net, actual, self._profiles.steps, labelled, self._profiles)
        except InputError as error:
            raise InputError(f"In actual: {error}") from None

    def _net_of_all_steps(self) -> Net:
        """A unit that is in service only in the forecast, or only in fact, is of the fleet too."""
        whole, forecast = (net_of_all_steps(self._run.net, one) for one in (self._came, self._profiles))
        for et, column in self._came.columns:
            if column == "in_service":
                whole[et][column] |= forecast[et][column].to_numpy(dtype=bool)
        check_elements(whole, self._run.faults)
        check_costs(whole, self._run.faults)
        return whole

    def _plain_steps(self, profiles: Profiles) -> Steps:
        """With no outages, samples or reserve."""
        outages, wind = replace(self._outages, pickup="capacity"), replace(self._wind, samples=None)
        return Steps(self._run, profiles, self._fleet, [], outages, wind, False)

    def live(self, progress: Progress) -> Backtest:
        checkpoint = (
            None if self._own.checkpoint is None else Checkpoint(self._own.checkpoint, self._identity())
        )
        kept = checkpoint.finished() if checkpoint else iter(())
        tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
        record: Record | None = None
        for position in range(len(self._windows)):
            before, record = record, next(kept, None)
            if record is None:
                record = self._live_window(position, before, progress)
                if checkpoint:
                    checkpoint.keep(position, record)
            for name in _TABLES:
                tables[name].append(pd.DataFrame(record[name]))
        progress.show(1.0, f"{len(self._windows)} windows")
        return self._found({name: self._joined(parts) for name, parts in tables.items()})

    def _identity(self) -> dict[str, Any]:
        """What only decides whether a run goes on may change, so that one that has failed can be resumed."""
        free = {"progress", "n_jobs", "on_no_plan", "time_steps", "profiles"}
        free |= set() if self._run.settings.keep else {"time_limit", "max_iterations"}
        given = {name: value for name, value in self._own.arguments.items() if name not in free}
        if isinstance(given["samples"], str):
            given["samples"] = Path(given["samples"]).expanduser()
        given |= {"contingencies": self._requested, "reserve_mw": self._reserve}
        given |= {"forecast": self._profiles, "actual": self._came}
        given["plugins"] = sorted(map(_plugin_name, registry.registrations()))
        given["release"] = versions().split(",")[0]
        return net_input(self._run.net) | given

    def _live_window(self, position: int, before: Record | None, progress: Progress) -> Record:
        window, steps, started = self._windows[position], len(self._profiles.steps), time.monotonic()
        stage = f"window {position + 1} of {len(self._windows)}"
        progress.show(window.start / steps, f"planning {stage}")
        horizon, first_level = self._horizon_after(position, before)
        solution, reason = self._plan(position, horizon)
        plan, planned = solution.plan, time.monotonic()
        state = settled(plan, State(*_state_of(before)) if before else horizon.initial)
        first_level = np.where(np.isnan(first_level), state.energy, first_level)
        engines, rows = self._engines_for(_LIVED_TOL, np.inf), []
        engines = replace(engines.aside(_LIVED_TOL, _LIVED_ROUNDS), method=Method(), threads=1)
        for at in range(window.kept - window.start):
            progress.show((window.start + at) / steps, f"living {stage}")
            step = self._actual.step(window.start + at, horizon.steps[at])
            now = replace(horizon, steps=(step,), fleet=self._fleet, initial=state)
            lived = Living(plan, at, now, self._outages.voll, self._outages.overload_penalty).solve(engines)
            rows.append(self._actual.rows(now, lived, plan, at))
            state = lived.state
        summary = {name: sum(row["steps"][name] for row in rows) for name in ("cost", "planned_cost")}
        summary |= {
            "steps": len(rows),
            "status": "relaxed" if reason else "stopped" if solution.stopped else "optimal",
            "gap": relative_gap(plan.cost, solution.lower_bound, horizon.least_cost),
            "reason": reason or solution.stopped or "",
            "plan_seconds": planned - started,
            "live_seconds": time.monotonic() - planned,
        }
        rows[0]["windows"] = summary
        record: Record = {name: _stacked(rows, name, window.start) for name in _TABLES}
        return record | {"state": [part.tolist() for part in (*vars(state).values(), first_level)]}

    def _horizon_after(self, position: int, before: Record | None) -> tuple[Horizon, Floats]:
        """And the stores' first levels."""
        window = self._windows[position]
        state = self._tables.initial_state(np.zeros(len(self._fleet)))
        first_level, is_free = state.energy, np.isnan(state.energy)
        if before:
            state, first_level = State(*_state_of(before)), np.array(before["state"][-1])
        steps, self._sources = zip(*map(self._steps.at, range(window.start, window.stop)))
        share = window.stop / len(self._profiles.steps)
        horizon = self._horizon(
            window, steps, stores_until(self._tables.stores(), first_level, is_free, share), state
        )
        if len(self._windows) > 1:
            require_step_by_step(horizon)
        elif parts := {
            part.name
            for step in steps
            for part in step.grid.further.keys() - {Reserve, *lived_parts(step.grid)}
        }:
            warn(
                f"The part {listing(sorted(parts))} spans the steps, and so binds the plan alone. A lived step ignores "
                "it, and is charged what it cost in the plan, as reserve_cost."
            )
        return _within_reach(horizon) if before else horizon, first_level

    def _engines_for(self, tol: float, seconds: float) -> Engines:
        settings = self._run.settings
        solver = replace(settings.solver, deadline=time.monotonic() + seconds)
        backend = registry.catalogue("risk_mip_backends")[self._options.mip_solver]
        settings = replace(settings, solver=solver, progress=Progress("", False), tol=tol)
        return Engines(settings, Method(self._options.method), backend, self._outages.processes)

    def _plan(self, position: int, horizon: Horizon) -> tuple[Solution, str]:
        """And why there is no proper plan, if there is none."""
        limit, reason = self._own.arguments["time_limit"], ""
        seconds, where = np.inf if limit is None else limit, f"In {self._name(position)}"
        try:
            try:
                engines = self._engines_for(self._tol, seconds)
                solution, _ = solve_and_correct(horizon, self._sources, engines, inherited=position > 0)
            except InfeasibleError as error:
                if self._own.on_no_plan == "raise":
                    raise reworded(error, f"{where}: {error}") from None
                solution, reason = self._relaxed(position, horizon, error, seconds), str(error)
        except NotConvergedError as error:
            error.args = (f"{where}, and for that window alone: {error}",)
            raise
        if solution.interrupted:
            raise KeyboardInterrupt
        return solution, reason

    def _relaxed(self, position: int, horizon: Horizon, error: InfeasibleError, seconds: float) -> Solution:
        """The forecast alone, which may shed, spill and overload. Failing that, with less that joins its steps."""
        window, made, outages = self._windows[position], self._plain_steps(self._profiles), self._outages
        steps = [made.at(at)[0] for at in range(window.start, window.stop)]
        reliefs = [
            Relief(
                step,
                outages.voll,
                outages.overload_penalty,
                np.where(step.grid.units.auxiliary, np.nan, outages.voll),
            ).without_parts()
            for step in steps
        ]
        engines = replace(self._engines_for(self._tol, seconds), method=Method())
        for tried in (horizon, _unbound(horizon)):
            try:
                return solve_with_relief(tried, reliefs, engines)[0]
            except NoPlan:
                continue
        raise reworded(
            error, f"In {self._name(position)}, even with shedding, spilling and overloads: {error}"
        )

    def _joined(self, parts: list[pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
        table = table.astype({name: kind for name, kind in _TYPES.items() if name in table})
        return table.assign(step=self._profiles.steps[table.step.to_numpy(dtype=np.int64)])

    def _found(self, tables: dict[str, pd.DataFrame]) -> Backtest:
        steps, windows = (tables.pop(name).set_index("step") for name in ("steps", "windows"))
        for status, text in (
            (
                "relaxed",
                "had NO feasible plan, and the forecast alone was planned, with no outages, samples or reserve",
            ),
            ("stopped", "had a plan that is NOT proved optimal"),
        ):
            if len(at := np.flatnonzero(windows.status == status)):
                warn(
                    f"{len(at)} of {len(windows)} windows {text}: {listing(map(self._name, at.tolist()), 3)}. "
                    f"See windows.reason. The first: {windows.reason.iloc[at[0]]}"
                )
        arguments = self._own.arguments | {"tol": self._tol}
        settings = {
            name: value for name, value in arguments.items() if np.isscalar(value) and name != "progress"
        }
        name = str(self._run.net.name or "")
        return Backtest(
            steps, windows, **tables, step_hours=self._profiles.step_hours, name=name, settings=settings
        )


def _plugin_name(found: registry.Registration) -> str:
    """One that was registered with no name is called by its address, which no other process shares."""
    return type(found.plugin).__name__ if found.name.isdigit() else found.name


def _state_of(record: Record) -> list[Floats]:
    return [np.array(part, dtype=float) for part in record["state"][:-1]]


def _stacked(rows: list[Rows], name: str, start: int) -> dict[str, list[Any]]:
    """As plain lists, which a checkpoint gives back just as they are."""
    columns: dict[str, list[Any]] = defaultdict(list)
    for at, row in enumerate(rows):
        if name in row:
            own = {column: np.atleast_1d(values).tolist() for column, values in row[name].items()}
            for column, values in ({"step": [start + at] * len(next(iter(own.values())))} | own).items():
                columns[column] += values
    return dict(columns)


def _within_reach(horizon: Horizon) -> Horizon:
    """What really happened may have put out of reach what a schedule would ask of this window."""
    fleet, stores, state, hours = horizon.fleet, horizon.stores, horizon.initial, horizon.hours
    lowest, highest = (end[0] - horizon.floor[0] for end in (horizon.lower, horizon.upper))
    level = np.clip(state.level, lowest - hours * fleet.ramp_up, highest + hours * fleet.ramp_down)
    gain = hours * np.maximum(-horizon.lower[:, stores.members], 0.0).sum(axis=0) * stores.charge_efficiency
    loss = hours * np.maximum(horizon.upper[:, stores.members], 0.0).sum(axis=0) / stores.discharge_efficiency
    must, may = horizon.on_bounds
    return replace(
        horizon,
        fleet=replace(fleet, must_run=fleet.must_run & ~(must & ~may).any(axis=0)),
        stores=replace(
            stores,
            least_end=np.minimum(stores.least_end, state.energy + gain),
            most_end=np.maximum(stores.most_end, state.energy - loss),
        ),
        initial=replace(state, level=level),
    )


def _unbound(horizon: Horizon) -> Horizon:
    """With no ramps, no duty to run, and no level for the stores to end at."""
    fleet, unlimited = horizon.fleet, np.full(len(horizon.fleet), np.inf)
    ends = unlimited[horizon.stores.members]
    return replace(
        horizon,
        fleet=replace(
            fleet, ramp_up=unlimited, ramp_down=unlimited, must_run=np.zeros(len(fleet), dtype=bool)
        ),
        stores=replace(horizon.stores, least_end=-ends, most_end=ends),
    )
