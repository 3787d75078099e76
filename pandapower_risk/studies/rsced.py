"""`runrsced` and `risk_frontier`."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

import pandas as pd

from ..ac.period import plan_without_fees
from ..diagnosis.explain import diagnosing
from ..errors import InputError
from ..grid.ppc import Net
from ..results.period import frontier_table
from ..results.plain import plain_columns
from ..solve.engines import METHODS, Engines, Method
from ..solve.frontier import Frontier, at_levels
from ..solve.search import DispatchSearch
from .options import OutageOptions, SolveOptions, WindOptions
from .outage_list import check_contingencies, model_outages
from .period import Stage
from .reading import Reading
from .run import Run, running
from .sample_recourse import with_samples
from .uncertainty import LowFarms, are_absent, at_forecast, check_samples

# A frontier sets each level itself. A high one to begin with keeps the master small.
_HIGH_LEVEL = 1 - 1e-9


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
    samples: Any = None,
    errors: bool = False,
    weights: Any = None,
    beta: float = 0.9,
    gamma: float = 0.9,
    policy: str = "nodal",
    error_minutes: float = 60.0,
    settlement: str = "uniform",
    ac: bool = False,
    n_jobs: int = 1,
    solver: str = "glop",
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int = 10_000,
    on_limit: str = "raise",
    progress: bool | None = None,
    **kwargs: Any,
) -> None:
    """Find the dispatch of least CVaR over the outages, and the recourse to each.

    Writes the tables of `rundcopp`, and `res_risk`, `res_contingency`, `res_recourse`, `res_violation`, `res_binding`,
    `res_settlement`, `res_constraint` and `res_convergence`. With `samples` it also writes those of `runrisklmp`.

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
    samples : DataFrame, DFData or path, optional
        Wind and load, as in `runriskprocure`. The study is then at their forecast, and every limit, before
        and after each outage, holds in CVaR over them.
    errors, weights, beta, gamma, settlement
        With `samples`, as in `runrisklmp`.
    policy : {"nodal", "participation", "recourse"}
        How the units answer the samples. The first two are shares of the errors, as in `runrisklmp`. With "recourse"
        each sample is an outcome like an outage, with its own redispatch, curtailment and shedding in `res_sample`.
    error_minutes : float
        With "recourse", the time that the units have to follow a sample.
    ac : bool
        Correct the model by AC power flows until the plan holds in `runpp`: it covers the losses, and keeps the
        loadings within their limits, before and after each outage. `lam_p` gains `lam_loss`.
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
    on_limit : {"raise", "keep"}
        At either limit, or on Ctrl-C: raise, or write the best feasible plan with its proved gap, marked as
        not optimal.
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
        A time or iteration limit was reached first, or an AC power flow does not converge.
    """
    solving = SolveOptions(solver, tol, time_limit, max_iterations, on_limit, progress)
    outages = OutageOptions(
        mode, contingencies, probability, voll, ramp_percent_per_min, ramp_minutes, da_factor, se_factor,
        overload_penalty, islanding, pickup, one_circuit, n_jobs,
    )  # fmt: skip
    wind = WindOptions(samples, errors, weights, beta, gamma, policy, error_minutes)
    with running(net, runrsced, solving, kwargs) as run:
        study_period(run, Reading(), alpha, method, settlement, ac, outages, wind)


def study_period(
    run: Run,
    reading: Reading,
    alpha: float,
    method: str,
    settlement: str,
    ac: bool,
    outages: OutageOptions,
    wind: WindOptions,
) -> None:
    run.faults.level("alpha", alpha)
    run.faults.choice("settlement", settlement, ("uniform", "locational"))
    run.faults.flag("ac", ac)
    if method == "cre_classic" and ac:
        run.faults.add(
            "ac=True needs curved costs, which method='cre_classic' cannot take. Use method='cre'."
        )
    stage = _prepare(run, method, outages, wind, reading)
    solved, solution = stage.solve(alpha, Method(method, outages.processes), run.settings, ac, reading.solve)
    run.recorded |= {"method": method} | outages.recorded
    if solved.found.period.wind is not None:
        LowFarms().add(run.net, solved.found.period.wind, solved.found.output).warn()
    if wind.samples is not None:
        run.recorded |= wind.recorded
    tables = solved.tables(solved.rows(settlement, run.settings.solver))
    if not reading.holds:
        own_rounds = wind.samples is None and method in ("cre", "benders")
        run.recorded |= plain_columns(
            stage.period.security, solution, run.settings, corrected=ac, own_rounds=own_rounds
        )
    run.commit(tables, solved.objective, solved.stopped)


def risk_frontier(net: Net, alphas: Iterable[float] | None = None, **options: Any) -> pd.DataFrame:
    """Tabulate what each degree of security costs. The net and its results are left as they are.

    Parameters
    ----------
    net : pandapowerNet
    alphas : iterable of float, optional
        The levels to evaluate. By default every interval of alpha on which the dispatch is constant is
        found, with its exact ends.
    **options
        Any argument of `runrsced` but `alpha` and `ac`.

    Returns
    -------
    DataFrame
        A row for each interval or level: `alpha_from`, `alpha_to`, `nominal_cost`, `expected_cost`,
        `worst_cost`, `expected_shed_mw`, `largest_shed_mw`, and the CVaR at both ends, `cvar_from` and `cvar_to`.
    """
    solving, method = SolveOptions.of_call(runrsced, options), options.get("method", "cre")
    with running(net, runrsced, solving, options, writes=False) as run:
        if "alpha" in options:
            run.faults.add("risk_frontier has no argument 'alpha'. Did you mean 'alphas'?")
        if method == "cre_classic":
            run.faults.add(
                "risk_frontier reuses cuts, which method='cre_classic' does not keep. Use method='cre'."
            )
        if options.get("ac"):
            run.faults.add(
                "risk_frontier compares the optima of one linear model, and ac=True makes another for each plan. "
                "Call runrsced for each alpha."
            )
        if solving.on_limit == "keep":
            run.faults.add(
                "risk_frontier compares optima, so it cannot take on_limit='keep'. Give fewer alphas."
            )
        levels = None if alphas is None else list(alphas) if isinstance(alphas, Iterable) else [alphas]
        if levels == []:
            run.faults.add("alphas is empty. Leave it out for the whole frontier.")
        for level in levels or ():
            run.faults.level("Each of alphas", level)
        outages = OutageOptions.of_call(runrsced, options)
        stage = _prepare(run, method, outages, WindOptions.of_call(runrsced, options), Reading())
        horizon, problem = stage.horizon(max(levels) if levels else _HIGH_LEVEL), stage.period.security
        engines = Engines(run.settings, Method(method, outages.processes))
        with (
            diagnosing(horizon, engines),
            closing(DispatchSearch(horizon, engines.method, run.settings)) as search,
        ):
            intervals = Frontier(search).intervals() if levels is None else at_levels(search, levels)
        intervals = [replace(one, plan=plan_without_fees(problem, one.plan)) for one in intervals]
        return frontier_table(problem, intervals)


def _prepare(run: Run, method: str, outages: OutageOptions, wind: WindOptions, reading: Reading) -> Stage:
    net, faults, samples = run.net, run.faults, None
    faults.choice("method", method, METHODS)
    outages.check(faults)
    wind.check(faults)
    wind.check_method(method, faults)
    requested = check_contingencies(net, outages.contingencies, bool(outages.one_circuit), faults)
    if wind.samples is not None:
        samples = check_samples(net, wind.samples, bool(wind.errors), wind.weights, faults)
    run.asked["ramp_percent_per_min"] = outages.ramp_percent_per_min
    conversion = reading.convert(run)
    if samples is not None and are_absent(conversion.grid, samples.keys).all():
        raise InputError("Every element in samples is out of service or cut off, so nothing is uncertain.")
    conversion, problem = at_forecast(net, conversion, samples, wind)
    listed = model_outages(net, conversion, requested, outages.probability, outages.islanding)
    stage = reading.stage(net, conversion, problem, listed, outages)
    return stage if samples is None or problem else with_samples(stage, samples, wind, outages)
