"""What every study does first and last: clear old results, check the input, and commit new results whole."""

from __future__ import annotations

import copy
import inspect
import time
from collections.abc import Callable, Iterator, Mapping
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
from ..checks.elements import check_elements
from ..checks.faults import Faults, suggestion
from ..dispatch.diagnosis import require_open_ranges
from ..errors import InputError, warn
from ..grid.angles import with_angle_limits
from ..grid.extract import Conversion, convert
from ..grid.ppc import Net
from ..lp.model import Solver
from ..progress import Progress
from ..results.state import Tables, clear_results
from .constraints import side_constraints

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


def require_net(net: object) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"net must be a pandapower net, and is a {type(net).__name__}. read_case loads one from a file."
        )


def with_defaults(study: Callable[..., Any], *arguments: Any, **options: Any) -> dict[str, Any]:
    """Every argument that the study would see in this call."""
    call = inspect.signature(study).bind(*arguments, **options)
    call.apply_defaults()
    return call.arguments


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Run:
    """One call of a study. Faults are gathered in `faults` until `convert` raises them together."""

    def __init__(self, net: Net, study: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
        self.net, self.name, self._started = net, study.__name__, time.monotonic()
        self._arguments, faults = arguments, Faults()
        self.faults = faults
        known = [name for name in inspect.signature(study).parameters if name != "kwargs"]
        for name in arguments["kwargs"].keys() - _FROM_PANDAPOWER:
            faults.add(f"{self.name} has no argument {name!r}.{suggestion(name, known)}")
        faults.choice("solver", arguments["solver"], registry.catalogue("risk_lp_backends"))
        faults.number("tol", arguments["tol"], 0.0, 1.0, "()")
        faults.whole("max_iterations", arguments["max_iterations"])
        if arguments["time_limit"] is not None:
            faults.number("time_limit", arguments["time_limit"], ends="[]")
        if arguments["progress"] is not None:
            faults.flag("progress", arguments["progress"])
        check_elements(net, faults)
        check_costs(net, faults)
        self.progress = Progress(self.name, None if faults.found else arguments["progress"])

    @property
    def solver(self) -> Solver:
        seconds = self._arguments["time_limit"]
        backend = registry.catalogue("risk_lp_backends")[self._arguments["solver"]]
        return Solver(backend, self._started + (np.inf if seconds is None else seconds))

    def convert(self) -> Conversion:
        constraints = []
        try:
            for offer in registry.manager.hook.risk_constraints(net=self.net, study=self.name):
                constraints.extend(offer)
        except InputError as error:
            self.faults.add(str(error))
        self.faults.raise_any()
        conversion = convert(self.net)
        grid = with_angle_limits(self.net, conversion.grid)
        require_open_ranges(grid)
        if len(grid.branches) and np.isinf(grid.branches.size).all():
            warn(
                "No branch has a limit, so none can be overloaded. Set max_loading_percent on lines and trafos."
            )
        if constraints:
            grid = replace(grid, side=side_constraints(self.net, grid, constraints))
        return replace(conversion, grid=grid)

    def commit(self, tables: Tables, objective: float) -> None:
        history = np.array(self.progress.history).reshape(-1, 3)
        history[~np.isfinite(history)] = np.nan
        tables["res_convergence"] = pd.DataFrame(history, columns=["lower_bound", "upper_bound", "seconds"])
        tables["res_risk"]["solver"] = self._arguments["solver"]
        tables["res_risk"]["seconds"] = time.monotonic() - self._started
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
        tables["res_risk"]["plugin_tables"] = " ".join(extra)
        self.net.update(results | extra)


@contextmanager
def running(
    net: Net, study: Callable[..., Any], arguments: Mapping[str, Any], *, writes: bool = True
) -> Iterator[Run]:
    require_net(net)
    if writes:
        clear_results(net)
    run = Run(net, study, arguments)
    try:
        # The matrices are too small to gain from threads, which only get in each other's way.
        with _thread_pools().limit(limits=1):
            yield run
    finally:
        run.progress.close()
