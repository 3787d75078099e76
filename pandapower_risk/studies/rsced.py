"""`runrsced` and `risk_frontier`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, or_default
from ..errors import InputError
from ..grid.extract import Conversion
from ..grid.model import GENERATING_TABLES, Grid
from ..grid.ppc import Net
from ..results.security import frontier_table, security_tables
from ..rsced.frontier import Frontier, at_levels
from ..rsced.problem import Problem
from ..rsced.solve import METHODS, Settings, evaluating, new_search, solve
from .outage_list import OutageList, check_contingencies, model_outages
from .run import Run, running, with_defaults

_RECOURSE: dict[str, Any] = {"risk": "priced", "corrective": "free", "preventive": "none"}


def runrsced(
    net: Net,
    alpha: float = 0.95,
    *,
    mode: str = "risk",
    contingencies: Any = None,
    probability: float | None = None,
    voll: float = 10_000.0,
    ramp_percent_per_min: float = 2.0,
    ramp_minutes: float = 5.0,
    da_factor: float = 1.7,
    se_factor: float = 1.1,
    overload_penalty: float | None = None,
    islanding: str = "skip",
    method: str = "cre",
    pickup: str = "capacity",
    one_circuit: bool = False,
    n_jobs: int = 1,
    solver: str = "glop",
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int = 10_000,
    progress: bool | None = None,
    **kwargs: Any,
) -> None:
    """Find the dispatch of least CVaR over the outages, and the recourse to each.

    Writes the tables of `rundcopp`, and `res_risk`, `res_contingency`, `res_recourse`, `res_binding`,
    `res_settlement`, `res_constraint` and `res_convergence`.

    Parameters
    ----------
    net : pandapowerNet
        Its input tables are left as they are.
    alpha : float
        The CVaR level in [0, 1): 0 minimises the expected cost, and near 1 the worst cost.
    mode : {"risk", "corrective", "preventive"}
        Priced redispatch and shedding; free redispatch with no shedding; or no recourse.
    contingencies : dict, list of Contingency, DataFrame or path, optional
        By default every branch in service. A dict is like ``{"line": {"index": [1, 2]}}``, and ``{}`` is
        plain economic dispatch.
    probability : float, optional
        Of each outage that has no `outage_probability`. By default those share 0.02.
    voll : float
        The cost of each MW shed, for loads with no `voll_eur_per_mw`.
    ramp_percent_per_min : float
        For units with no `ramp_mw_per_min`, in percent of their largest absolute limit.
    ramp_minutes : float
        The time that recourse may take.
    da_factor, se_factor : float
        The limits before recourse (drastic action) and after it (short-term emergency), as multiples of
        the normal limit.
    overload_penalty : float, optional
        The cost of each MW over a post-outage limit. By default those limits are hard.
    islanding : {"skip", "balance"}
        Leave out the outages that split the grid, or have each part balance itself.
    method : {"cre", "benders", "extensive", "cre_classic"}
        All reach the same optimum; "cre" is the fastest.
    pickup : {"capacity", "slack_weight"}
        How the generating units share a loss before recourse.
    one_circuit : bool
        An outage of a row with ``parallel > 1`` loses one circuit, and not all.
    n_jobs : int
        Processes that solve recourse problems; -1 is one for each core.
    solver : str
        The LP back end.
    tol : float
        The relative gap to prove.
    time_limit : float, optional
        In seconds.
    max_iterations : int
        The most rounds of the master problem.
    progress : bool, optional
        By default a bar appears on long runs in a terminal or notebook.
    **kwargs
        Only what pandapower's `run_timeseries` passes on, which is ignored.

    Raises
    ------
    InputError
        The net or an argument is wrong.
    InfeasibleError
        No dispatch meets the hard limits.
    NotConvergedError
        A time or iteration limit was reached first.
    """
    arguments = dict(locals())
    with running(net, runrsced, arguments) as run:
        run.faults.level("alpha", alpha)
        study = _prepare(run, arguments)
        solution = solve(study.problem, alpha, study.settings)
        listed = study.outages.table, study.outages.rows
        tables = security_tables(net, study.conversion, study.problem, *listed, solution, alpha)
        tables["res_risk"] = tables["res_risk"].assign(
            study=run.name, method=method, mode=mode, da_factor=float(da_factor), se_factor=float(se_factor)
        )
        run.commit(tables, tables["res_risk"].cvar[0])


def risk_frontier(net: Net, alphas: Iterable[float] | None = None, **options: Any) -> pd.DataFrame:
    """Tabulate what each degree of security costs. The net and its results are left as they are.

    Parameters
    ----------
    net : pandapowerNet
    alphas : iterable of float, optional
        The levels to evaluate. By default every interval of alpha on which the dispatch is constant is
        found, with its exact ends.
    **options
        Any argument of `runrsced` but `alpha`.

    Returns
    -------
    DataFrame
        A row for each interval or level: `alpha_from`, `alpha_to`, `nominal_cost`, `expected_cost`,
        `worst_cost`, `expected_shed_mw`, `largest_shed_mw`, and the CVaR at both ends, `cvar_from` and `cvar_to`.
    """
    given = with_defaults(runrsced, net, **options)
    with running(net, runrsced, given, writes=False) as run:
        if "alpha" in options:
            run.faults.add("risk_frontier has no argument 'alpha'. Did you mean 'alphas'?")
        if given["method"] == "cre_classic":
            run.faults.add(
                "risk_frontier reuses cuts, which method='cre_classic' does not keep. Use method='cre'."
            )
        levels = None if alphas is None else list(alphas) if isinstance(alphas, Iterable) else [alphas]
        if levels == []:
            run.faults.add("alphas is empty. Leave it out for the whole frontier.")
        for level in levels or ():
            run.faults.level("Each of alphas", level)
        study = _prepare(run, given)
        with evaluating(study.problem, study.settings) as evaluator:
            search = new_search(evaluator, study.settings)
            intervals = Frontier(search).intervals() if levels is None else at_levels(search, levels)
        return frontier_table(study.problem, intervals)


@dataclass(frozen=True)
class _Study:
    conversion: Conversion
    outages: OutageList
    problem: Problem
    settings: Settings


def _prepare(run: Run, given: Mapping[str, Any]) -> _Study:
    faults = run.faults
    faults.choice("mode", given["mode"], _RECOURSE)
    faults.choice("method", given["method"], METHODS)
    faults.choice("islanding", given["islanding"], ("skip", "balance"))
    faults.choice("pickup", given["pickup"], ("capacity", "slack_weight"))
    faults.flag("one_circuit", given["one_circuit"])
    faults.number("voll", given["voll"])
    for name in ("ramp_percent_per_min", "ramp_minutes"):
        faults.number(name, given[name], ends="[]")
    for name in ("da_factor", "se_factor"):
        faults.number(name, given[name], ends="(]")
    if given["probability"] is not None:
        faults.number("probability", given["probability"], 0.0, 1.0, "[]")
    if given["overload_penalty"] is not None:
        faults.number("overload_penalty", given["overload_penalty"])
    n_jobs = (os.cpu_count() or 1) if given["n_jobs"] == -1 else given["n_jobs"]
    faults.whole("n_jobs", n_jobs)
    requested = check_contingencies(run.net, given["contingencies"], bool(given["one_circuit"]), faults)
    conversion = run.convert()
    outages = model_outages(run.net, conversion, requested, given["probability"], given["islanding"])
    settings = Settings(
        given["method"], run.solver, run.progress, given["tol"], given["max_iterations"], n_jobs
    )
    return _Study(conversion, outages, _problem(conversion.grid, outages, given), settings)


def _problem(grid: Grid, outages: OutageList, given: Mapping[str, Any]) -> Problem:
    branches, units, mode = grid.branches, grid.units, given["mode"]
    if mode == "preventive":
        drastic = emergency = or_default(branches.emergency_limit, branches.limit)
    else:
        drastic = or_default(branches.drastic_limit, given["da_factor"] * branches.limit)
        emergency = or_default(branches.emergency_limit, given["se_factor"] * branches.limit)
    penalty = given["overload_penalty"]
    if penalty == 0:
        drastic = emergency = np.full(len(branches), np.inf)
    size = np.where(
        units.open_above | units.open_below, np.inf, np.maximum(np.abs(units.lower), np.abs(units.upper))
    )
    # Zero times infinity is no movement.
    with np.errstate(invalid="ignore"):
        ramp = (
            or_default(units.ramp_per_minute, size * given["ramp_percent_per_min"] / 100)
            * given["ramp_minutes"]
        )
    return Problem(
        grid,
        outages.outages,
        outages.probability,
        _RECOURSE[mode],
        drastic,
        emergency,
        ramp=or_default(ramp, 0.0),
        voll=or_default(grid.fixed.voll, given["voll"]),
        max_shed=grid.fixed.max_shed * (mode == "risk"),
        pickup=_pickup(grid, given["pickup"]),
        penalty=penalty or None,
    )


def _pickup(grid: Grid, rule: str) -> Floats:
    units = grid.units
    if rule == "slack_weight":
        weights = units.slack_weight * (units.et != "dcline")
        if not weights.any():
            raise InputError(
                "pickup='slack_weight' needs a slack_weight above zero on some ext_grid, gen or sgen."
            )
        return weights
    generating = np.isin(units.et, GENERATING_TABLES) & (units.upper > units.lower)
    # A unit with no upper limit outweighs all others, for as long as it is there.
    return generating * np.where(units.open_above, 1e12 * grid.power_scale, np.maximum(units.upper, 0.0))
