"""What every study does first and last: clear old results, check the input, and commit new results whole."""

from __future__ import annotations

import copy
import inspect
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from threadpoolctl import ThreadpoolController

from .. import registry
from ..checks.costs import check_costs
from ..checks.doubts import (
    warn_of_idle_reserve_prices,
    warn_of_set_points,
    warn_of_stored_energy,
    warn_of_unlimited_sgens,
)
from ..checks.elements import check_elements
from ..checks.faults import Faults, suggestion
from ..checks.spelling import warn_of_misspellings
from ..diagnosis.nominal import require_open_ranges
from ..errors import InputError, warn
from ..grid.extract import Conversion, convert
from ..grid.ppc import Net
from ..grid.reuse import reusing_in_series
from ..grid.shifters import read_shifters, with_shifters
from ..labels import naming
from ..lp.model import Solver
from ..progress import Progress
from ..results.columns import frame, one_row, only_row
from ..results.fingerprint import fingerprint
from ..results.state import Tables, clear_results, further_tables, versions
from ..settings import Settings
from .constraints import side_constraints
from .options import SolveOptions

# pandapower's time series and control loops hand their own arguments on to the run function.
_FROM_PANDAPOWER = {
    "run",
    "recycle",
    "only_v_results",
    "continue_on_divergence",
    "verbose",
    "output_writer",
    "progress_function",
    "check_each_level",
}

Check = Callable[[Net, Faults], None]


def require_net(net: object) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"net must be a pandapower net, and is a {type(net).__name__}. read_case loads one from a file."
        )


def sharing_time(settings: Settings, share: float, has_plan: bool = False) -> Settings:
    """Where a plan may be kept, the next search ends after this share of its time, but not before there is one."""
    solver, history, now = settings.solver, settings.progress.history, time.monotonic()
    if not settings.keep:
        return settings
    due, before = now + share * (min(solver.deadline, solver.due) - now), len(history)

    def found_plan() -> bool:
        return has_plan or (len(history) > before and history[-1][1] < np.inf)

    return replace(settings, solver=replace(solver, due=due, has_plan=found_plan))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Run:
    """One call of a study. Faults are gathered in `faults` until `convert` raises them together."""

    def __init__(
        self,
        net: Net,
        study: Callable[..., Any],
        options: SolveOptions,
        keywords: Iterable[str],
        check_costs: Check = check_costs,
    ) -> None:
        self.net, self.name, self._started = net, study.__name__, time.monotonic()
        self._options, faults = options, Faults()
        self.faults = faults
        self.recorded: dict[str, Any] = {"study": self.name}
        """Columns that `commit` adds to `res_risk`."""
        self.asked: dict[str, Any] = {}
        """The arguments on which the input of a further part depends."""
        if unexpected := set(keywords) - _FROM_PANDAPOWER:
            known = [name for name in inspect.signature(study).parameters if name != "kwargs"]
            for name in sorted(unexpected - set(known)):
                faults.add(f"{self.name} has no argument {name!r}.{suggestion(name, known)}")
        options.check(faults)
        check_elements(net, faults)
        check_costs(net, faults)
        warn_of_misspellings(net)
        self.progress = Progress(self.name, None if faults.found else options.progress)

    @property
    def settings(self) -> Settings:
        options = self._options
        backend = registry.catalogue("risk_lp_backends")[options.solver]
        solver = Solver(
            backend, self._started + (np.inf if options.time_limit is None else options.time_limit)
        )
        return Settings(
            solver, self.progress, options.tol, options.max_iterations, options.on_limit == "keep"
        )

    def convert(self, *, one_period: bool = True, held: bool = False) -> Conversion:
        """A plan that is `held` does not leave its set points for want of a limit."""
        constraints = []
        try:
            for offer in registry.manager.hook.risk_constraints(net=self.net, study=self.name):
                constraints.extend(offer)
        except InputError as error:
            self.faults.add(str(error))
        self.faults.raise_any()
        found = {part: part._read(self.net, self.asked) for part in registry.parts()}
        warn_of_set_points(self.net)
        warn_of_idle_reserve_prices(self.net)
        if not held:
            warn_of_unlimited_sgens(self.net)
        if one_period:
            warn_of_stored_energy(self.net)
        conversion = convert(self.net)
        grid = conversion.grid
        require_open_ranges(with_shifters(grid, read_shifters(self.net, grid)))
        if len(grid.branches) and np.isinf(grid.branches.size).all():
            warn(
                "No branch has a limit, so none can be overloaded. Set max_loading_percent on lines and trafos."
            )
        if constraints:
            grid = replace(grid, side=side_constraints(self.net, grid, constraints))
        if further := {part: given for part, given in found.items() if given is not None}:
            grid = replace(grid, further=further)
        return replace(conversion, grid=grid)

    def commit(
        self,
        tables: Tables,
        objective: float,
        stopped: str | None = None,
        *,
        priced: bool = False,
        where: str = "",
    ) -> None:
        """`stopped` names the limit that ended the search, if its plan is kept. Such a plan may be `priced` even so.

        `where` stands for the gap in the warning, where the study as a whole has none.
        """
        history = np.array(self.progress.history).reshape(-1, 3)
        history[~np.isfinite(history)] = np.nan
        tables["res_convergence"] = frame(dict(zip(("lower_bound", "upper_bound", "seconds"), history.T)))
        risk = only_row(tables["res_risk"]) | self.recorded
        risk["optimal"], risk["stopped_by"] = not stopped and not np.isnan(risk["gap"]), stopped or ""
        risk["fingerprint"] = fingerprint(self.net)
        # A study that settles an option itself, as the schedule does tol, has recorded it already.
        risk |= {name: value for name, value in self._options.recorded.items() if name not in risk}
        risk |= {"versions": versions(), "seconds": time.monotonic() - self._started}
        risk["plugin_tables"] = further_tables(tables)
        tables["res_risk"] = one_row(risk)
        # A plan that has not settled in AC is not even feasible, and has a warning of its own.
        if stopped and risk.get("ac_settled", True):
            where = where or f"at a gap of {risk['gap']:.3g}"
            warn(
                f"The plan is NOT proved optimal: {self.name} was stopped by {stopped} {where}. "
                + (
                    "It is feasible, and has the prices of its commitment."
                    if priced
                    else "It is feasible, and has no prices."
                )
            )
        results: dict[str, Any] = {**tables, "res_cost": float(objective), "OPF_converged": True}
        solved = copy.copy(self.net)
        solved.update(results)
        offers = registry.manager.hook.risk_results(net=solved, study=self.name)
        extra = {name: table for offer in offers for name, table in offer.items()}
        for name, table in extra.items():
            if not (name.startswith("res_") and isinstance(table, pd.DataFrame)) or name in results:
                raise InputError(
                    f"A plugin's result {name!r} must be a DataFrame, with a new name that starts with res_."
                )
        if extra:
            tables["res_risk"]["plugin_tables"] = further_tables(tables | extra)
        self.net.update(results | extra)


@contextmanager
def running(
    net: Net,
    study: Callable[..., Any],
    options: SolveOptions,
    keywords: Collection[str],
    *,
    writes: bool = True,
    check_costs: Check = check_costs,
) -> Iterator[Run]:
    """`keywords` are the names of further arguments that the caller gave."""
    require_net(net)
    if writes:
        clear_results(net)
    with reusing_in_series("recycle" in keywords):
        run = Run(net, study, options, keywords, check_costs)
        try:
            # The matrices are too small to gain from threads, which only get in each other's way.
            with _thread_pools().limit(limits=1), naming(net):
                yield run
        finally:
            run.progress.close()
