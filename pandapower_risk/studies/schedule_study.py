"""One call of `runriskschedule`: its input checked, its windows solved in turn, and its tables written."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .. import registry
from ..checks.doubts import warn_of_idle_units
from ..checks.elements import check_elements
from ..checks.faults import Faults
from ..checks.fleet import check_fleet, ignored_columns
from ..errors import InputError, NotConvergedError, RiskError, listing, warn
from ..grid.ppc import Net
from ..grid.tables import dispatched, numbers
from ..io.profiles import Profiles, check_profiles, per_step
from ..io.times import Calendar
from ..model.further import require_step_by_step
from ..model.horizon import Horizon, State, Step, Stores
from ..model.margins.extensive import require_rows
from ..model.security.extensive import require_columns
from ..progress import Progress
from ..results.schedule import ScheduleTables
from ..results.solved import Source
from ..results.state import Tables
from ..solve.engines import METHODS, Engines, Method
from ..solve.plain import plain_cost
from ..solve.run import Solution, has_decisions
from ..solve.windows import Window, stores_until, windows
from .options import OutageOptions, WindOptions
from .outage_list import check_contingencies
from .reading import Reading
from .run import Run, sharing_time
from .schedule_fleet import FleetTables
from .schedule_steps import Steps, net_of_all_steps
from .uncertainty import LowFarms

_LP_TOL, _MIP_TOL = 1e-6, 1e-3
# Steps times units in one window. Each takes several columns and rows, and some 10 kB in the solver.
MOST_UNIT_STEPS = 1_000_000
# Writing a step's results takes about this many times as long as making the step.
_WRITING = 1.25


@dataclass(frozen=True)
class ScheduleOptions:
    profiles: Any
    time_steps: Any
    calendar: Calendar
    alpha: float
    reserve_mw: Any
    window: int | None
    overlap: int
    method: str
    settlement: str
    mip_solver: str
    tol: float | None
    ac: bool

    @classmethod
    def of_call(cls, given: Mapping[str, Any]) -> ScheduleOptions:
        """From all the arguments of `runriskschedule`."""
        own = {field.name: given[field.name] for field in fields(cls) if field.name in given}
        return cls(**own, calendar=Calendar(*(given[field.name] for field in fields(Calendar))))

    def tol_for(self, decisions: bool) -> float:
        return self.tol if self.tol is not None else _MIP_TOL if decisions else _LP_TOL

    def check(self, faults: Faults) -> None:
        faults.level("alpha", self.alpha)
        faults.flag("ac", self.ac)
        faults.choice("method", self.method, [name for name in METHODS if name != "cre_classic"])
        faults.choice("settlement", self.settlement, ("uniform", "locational"))
        faults.choice("mip_solver", self.mip_solver, registry.catalogue("risk_mip_backends"))
        before = len(faults.found)
        faults.whole("overlap", self.overlap, 0)
        if self.window is not None:
            faults.whole("window", self.window)
        if len(faults.found) == before and self.overlap >= (self.window or 1):
            faults.add(f"overlap must be less than window, and they are {self.overlap} and {self.window}.")


class ScheduleStudy:
    def __init__(
        self,
        run: Run,
        options: ScheduleOptions,
        outages: OutageOptions,
        wind: WindOptions,
        reading: Reading | None = None,
    ) -> None:
        self._reading = reading = reading or Reading()
        self._run, self._options, self._outages, self._wind = run, options, outages, wind
        faults = run.faults
        for group in (options, outages, wind):
            group.check(faults)
        wind.check_method(options.method, faults)
        if wind.samples is not None and not wind.errors:
            faults.add(
                "The samples of a schedule are forecast errors, added to the profiles. Leave errors at True."
            )
        faults.raise_any()
        profiles = self._profiles = check_profiles(
            run.net,
            options.profiles,
            options.time_steps,
            options.calendar,
            set_points=reading.keeps_set_points,
        )
        reserve = per_step(
            "reserve_mw", 0.0 if options.reserve_mw is None else options.reserve_mw, profiles.steps
        )

        whole = self._net_of_all_steps()
        check_fleet(whole, faults)
        requested = check_contingencies(whole, outages.contingencies, bool(outages.one_circuit), faults)
        faults.raise_any()
        self._tables = self._read_fleet(whole)
        self._fleet = self._tables.fleet(faults)
        faults.raise_any()
        if ignored := ignored_columns(whole):
            warn(
                f"{listing(ignored)} has no effect, since no unit there is committable. Set committable=True."
            )
        warn_of_idle_units(whole)
        _warn_of_fixed_storage(run, profiles)
        self._windows = self._split()
        self._require_size()
        self._requested, self._reserve, self._low_farms = requested, reserve, LowFarms()
        self._stopped: dict[int, str] = {}
        """What ended each window whose plan is not proved."""
        self._steps = self._kind_of_steps(
            run, profiles, self._fleet, requested, outages, wind, options.ac, reserve, reading
        )

    @property
    def _kind_of_steps(self) -> type[Steps]:
        return Steps

    def _read_fleet(self, whole: Net) -> FleetTables:
        return FleetTables(whole)

    def _split(self) -> list[Window]:
        return windows(len(self._profiles.steps), self._options.window, self._options.overlap)

    def _complete(self, tables: Tables) -> None:
        """For a study that adds to the results."""

    def _net_of_all_steps(self) -> Net:
        whole = net_of_all_steps(self._run.net, self._profiles)
        if any(column == "in_service" for _, column in self._profiles.columns):
            check_elements(whole, self._run.faults)
            self._reading.check_costs(whole, self._run.faults)
        return whole

    def _require_size(self) -> None:
        steps, units = self._windows[0].stop, len(self._fleet)
        if steps * units > MOST_UNIT_STEPS:
            raise InputError(
                f"{steps:,} steps of {units:,} units are too many to solve at once: the limit is {MOST_UNIT_STEPS:,} "
                "steps times units. Give a window, such as window=36 and overlap=12."
            )

    def _engines(self, done: int) -> Engines:
        """For the window after `done` others. Its share of the time left goes by its steps."""
        options, left = self._options, [window.stop - window.start for window in self._windows[done:]]
        settings = replace(self._run.settings, tol=self._tol)
        # The first step is slow for reasons of its own.
        writing = _WRITING * left[0] * np.median(self._steps.seconds[1:][-left[0] :] or 0.0)
        settings = replace(
            settings, solver=replace(settings.solver, deadline=settings.solver.deadline - writing)
        )
        if len(self._windows) > 1:
            settings.progress.show(done / len(self._windows), f"window {done + 1} of {len(self._windows)}")
            settings = replace(settings, progress=Progress("", False))
        if len(left) > 1:
            settings = sharing_time(settings, left[0] / sum(left))
        if options.ac:
            # A plan that has not settled is not feasible, so only the searches over commitments keep to the share.
            settings = replace(settings, solver=replace(settings.solver, has_plan=bool))
        backend = registry.catalogue("risk_mip_backends")[options.mip_solver]
        return Engines(settings, Method(options.method), backend, self._outages.processes)

    @property
    def _tol(self) -> float:
        return self._options.tol_for(bool((self._fleet.committable & ~self._fleet.must_run).any()))

    def solve(self) -> None:
        results = ScheduleTables(self._profiles.steps, self._run.net.bus.index, self._options.settlement)
        done = 0
        try:
            for _ in self._solve_windows(results):
                done += 1
        except BaseException as error:
            self._hand_over(error, results, done)
            raise
        self._commit(self._run, results, done)

    def _solve_windows(self, results: ScheduleTables) -> Iterator[None]:
        """Yields after each window that is in the results."""
        steps, stores = len(self._profiles.steps), self._tables.stores()
        made: dict[int, tuple[Step, Source]] = {}
        state = self._tables.initial_state(np.zeros(len(self._fleet)))
        first_level, is_free = state.energy, np.isnan(state.energy)
        for done, window in enumerate(self._windows):
            positions = self._run.settings.solver.in_time(range(window.start, window.stop))
            made = {at: made.get(at) or self._steps.at(at) for at in positions}
            own, sources = zip(*made.values())
            horizon = self._horizon(
                window, own, stores_until(stores, first_level, is_free, window.stop / steps), state
            )
            engines = self._engines(done)
            if len(self._windows) > 1:
                require_step_by_step(horizon)
            solution, corrected = self._reading.solve(horizon, sources, engines, inherited=window.start > 0)
            self._note_stop(done, solution)
            plain = self._plain_cost(window, horizon, solution, engines)
            results.add_window(window, solution, sources, corrected)
            results.plain_cost += plain
            for step, evaluation in zip(
                solution.plan.steps[: window.kept - window.start], solution.plan.evaluations
            ):
                if step.wind is not None:
                    self._low_farms.add(self._run.net, step.wind, evaluation.trial.output, step.label)
            yield
            if solution.interrupted and window.kept < steps:
                raise KeyboardInterrupt
            state = solution.plan.state_after(window.kept - window.start - 1)
            first_level = np.where(np.isnan(first_level), solution.plan.cycle.energy[-1], first_level)

    def _name(self, position: int) -> str:
        window, labels = self._windows[position], self._profiles.steps
        steps = f"steps {labels[window.start]} to {labels[window.stop - 1]}"
        return f"window {position + 1} of {len(self._windows)} ({steps})"

    def _note_stop(self, position: int, solution: Solution) -> None:
        if solution.stopped:
            self._stopped[position] = solution.stopped
        where = f"In {self._name(position)}: " * (len(self._windows) > 1 and self._run.settings.keep)
        bounds = f"{solution.lower_bound:.10g} and {solution.plan.cost:.10g}"
        solution.report_late_stop(
            f"{where}The least cost is proved, and lies between {bounds}.", self._run.settings.keep
        )

    def _hand_over(self, error: Any, results: ScheduleTables, done: int) -> None:
        """Tell in which window an error arose, and give it the schedule of those that are done."""
        error.solved = None
        if isinstance(error, NotConvergedError) and len(self._windows) > 1:
            error.args = (f"In {self._name(done)}, and for that window alone: {error}",)
        if done:
            run = copy.copy(self._run)
            run.net = copy.deepcopy(run.net)
            self._commit(run, results, done)
            error.solved, last = run.net, self._profiles.steps[self._windows[done - 1].kept - 1]
            if isinstance(error, RiskError | KeyboardInterrupt):
                note = f"This error's `solved` is a net with the schedule up to step {last}."
                error.args = (f"{error}\n{note}".strip(),)

    def _plain_cost(self, window: Window, horizon: Horizon, solution: Solution, engines: Engines) -> float:
        """NaN for a study that is plain itself."""
        secured = self._options.ac or any(step.wind or step.problem.has_outcomes for step in horizon.steps)
        if not secured or solution.interrupted:
            return np.nan
        settings = engines.mixed if has_decisions(horizon) else engines.settings
        try:
            return plain_cost(horizon, solution.plan, window.kept - window.start, settings)
        except KeyboardInterrupt:
            # The schedule is complete, and worth more than this comparison.
            if settings.keep and window is self._windows[-1]:
                return np.nan
            raise

    def _horizon(self, window: Window, steps: tuple[Step, ...], stores: Stores, state: State) -> Horizon:
        if self._options.method == "extensive":
            require_columns(step.problem for step in steps)
            require_rows((step.wind for step in steps if step.wind), "cre")
        horizon = Horizon(
            steps, self._profiles.step_hours, self._fleet, stores, state, float(self._options.alpha)
        )
        return (
            horizon
            if window.start
            else replace(horizon, initial=self._tables.initial_state(horizon.floor[0]))
        )

    def _commit(self, run: Run, results: ScheduleTables, done: int) -> None:
        """The first `done` windows."""
        options, profiles = self._options, self._profiles
        tables = results.finish(self._windows[done - 1].kept, profiles.columns | profiles.ac_columns)
        if options.ac:
            results.corrections.complete(tables, run.net, profiles.step_hours)
        recorded = {"study": self._run.name, "method": options.method, **self._outages.recorded}
        recorded |= {"tol": self._tol, "window": float(options.window or np.nan), "overlap": options.overlap}
        if self._wind.samples is not None:
            recorded |= self._wind.recorded | {"settlement": options.settlement}
        tables["res_risk"] = tables["res_risk"].assign(**recorded, mip_solver=options.mip_solver)
        self._complete(tables)
        self._low_farms.warn()
        priced = bool(tables["res_schedule_risk"].lam_spinning.notna().all())
        stops, gaps = [at for at in self._stopped if at < done], tables["res_schedule_window"].gap
        where = listing(f"in {self._name(at)} at a gap of {gaps[at]:.3g}" for at in stops) * (
            len(self._windows) > 1
        )
        stopped = self._stopped[stops[0]] if stops else None
        run.commit(tables, tables["res_risk"].cvar[0], stopped, priced=priced, where=where)


def _warn_of_fixed_storage(run: Run, profiles: Profiles) -> None:
    """A storage that is not controllable follows its `p_mw`, whatever that does to its level."""
    table = run.net.storage
    power = np.prod(
        [profiles.table(run.net, "storage", name, 1.0) for name in ("p_mw", "scaling", "in_service")], axis=0
    )
    least, most = numbers(table, "min_e_mwh", 0.0), numbers(table, "max_e_mwh")
    level = numbers(table, "soc_percent") / 100 * most + profiles.step_hours * power.cumsum(axis=0)
    outside = ((level < least - 1e-6 * most) | (level > most * (1 + 1e-6))).any(axis=0) & ~dispatched(
        "storage", table
    )
    if outside.any():
        warn(
            f"storage {listing(table.index[outside])} is not controllable, and its p_mw takes it past min_e_mwh or "
            "max_e_mwh. It is applied as given. Set controllable=True to schedule it."
        )
