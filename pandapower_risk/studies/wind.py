"""`runriskprocure` and `runrisklmp`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InfeasibleError, warn
from ..grid.extract import Conversion
from ..grid.ppc import Net
from ..progress import Progress
from ..results.state import Tables
from ..results.wind import add_price_intervals, wind_tables
from ..wind.primal_dual import PrimalDual, Schedule
from ..wind.problem import Policy, WindProblem
from ..wind.search import WindSearch, WindSolution
from .run import Run, running, with_defaults
from .uncertainty import (
    Samples,
    SampleStream,
    check_samples,
    is_stream,
    set_points,
    source_positions,
    warn_of_doubts,
    wind_problem,
)

_DRAWS_AT_ONCE = 100_000


def runriskprocure(
    net: Net,
    samples: Any,
    *,
    alpha: float = 0.9,
    beta: float = 0.9,
    gamma: float = 0.9,
    errors: bool = False,
    weights: Any = None,
    policy: str = "nodal",
    method: str = "cuts",
    seed: int = 0,
    iterations: int = 2_000_000,
    step_size: float | None = None,
    solver: str = "glop",
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int = 10_000,
    progress: bool | None = None,
    **kwargs: Any,
) -> None:
    """Find the forward dispatch and reserve policy of least CVaR of cost, against sampled wind and load.

    Writes the tables of `rundcopp` at the forecast, and `res_risk`, `res_policy`, `res_uncertainty`,
    `res_cost_quantile`, `res_constraint` and `res_convergence`.

    Parameters
    ----------
    net : pandapowerNet
        Its input tables are left as they are.
    samples : DataFrame, DFData, path, or iterable of DataFrame
        In MW, a row a sample. A column is an sgen's index or name, a load's name, or an ``(et, index)`` pair.
        An iterable of batches needs ``method="primal_dual"``.
    alpha, beta, gamma : float
        The CVaR levels in [0, 1) on cost, on branch limits and on unit limits. The columns `beta` and
        `gamma` override them for an element.
    errors : bool
        The samples are forecast errors, to be added to ``p_mw * scaling``.
    weights : array_like, optional
        One for each sample, in any scale.
    policy : {"nodal", "participation"}
        A share for each unit and uncertain element, or one for each unit on the total error.
    method : {"cuts", "extensive", "primal_dual"}
        The first two are exact on the samples. The last is stochastic, and proves nothing.
    seed, iterations, step_size
        For "primal_dual". The step is by default 1 over the square root of `iterations`.
    solver, tol, time_limit, max_iterations, progress, **kwargs
        As in `runrsced`.

    Raises
    ------
    InputError, InfeasibleError, NotConvergedError
        As in `runrsced`.
    """
    given = dict(locals())
    with running(net, runriskprocure, given) as run:
        _check_procurement(run, given)
        if method == "primal_dual":
            conversion, problem, solution = _sample_primal_dual(run, given)
        else:
            conversion, problem, _ = _prepare(run, given, samples, alpha)
            solution = WindSearch(problem, method, run.solver, run.progress, tol).solve(max_iterations)
        tables = _tables(run, given, conversion, problem, solution)
        if method == "primal_dual":
            _warn_of_violation(tables)
        run.commit(tables, problem.objective(solution.policy))


def runrisklmp(
    net: Net,
    samples: Any,
    *,
    beta: float = 0.9,
    gamma: float = 0.9,
    errors: bool = False,
    weights: Any = None,
    policy: str = "nodal",
    settlement: str = "uniform",
    method: str = "cuts",
    bootstrap: int = 0,
    confidence: float = 0.9,
    seed: int = 0,
    solver: str = "glop",
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int = 10_000,
    progress: bool | None = None,
    **kwargs: Any,
) -> None:
    """Clear the market at least nominal cost within CVaR limits, and price and settle energy and reserve.

    Writes the tables of `runriskprocure`, and `res_settlement`.

    Parameters
    ----------
    net, samples, beta, gamma, errors, weights, policy
        As in `runriskprocure`.
    settlement : {"uniform", "locational"}
        One reserve price for each uncertain element, measured at the reference bus; or a price at each
        bus, which leaves the congestion rent as the surplus whatever the reference.
    method : {"cuts", "extensive"}
        Both are exact on the samples.
    bootstrap : int
        Resample and solve this many times, for `lam_p_low`, `lam_p_high`, `lam_reserve_low` and
        `lam_reserve_high`.
    confidence : float
        The share of those solves that the interval covers.
    seed : int
        For the resampling.
    solver, tol, time_limit, max_iterations, progress, **kwargs
        As in `runrsced`.

    Raises
    ------
    InputError, InfeasibleError, NotConvergedError
        As in `runrsced`.
    """
    given = dict(locals())
    with running(net, runrisklmp, given) as run:
        run.faults.choice("method", method, ("cuts", "extensive"))
        run.faults.choice("settlement", settlement, ("uniform", "locational"))
        run.faults.whole("bootstrap", bootstrap, 0)
        run.faults.number("confidence", confidence, 0.0, 1.0, "()")
        _check_shared(run, given)
        conversion, problem, table = _prepare(run, given, samples, None)
        solution = WindSearch(problem, method, run.solver, run.progress, tol).solve(max_iterations)
        tables = _tables(run, given, conversion, problem, solution)
        if bootstrap:
            resamples = _bootstrap(run, given, conversion, table)
            add_price_intervals(tables, net, conversion, problem, resamples, settlement, confidence)
        run.commit(tables, problem.objective(solution.policy))


def primal_dual_schedule(net: Net, samples: Any, tolerance: float, **options: Any) -> Schedule:
    """The step size and iteration count with which the report's Proposition 3 guarantees a tolerance.

    Its constant P1 needs the optimum, which is found by cuts. The net is left as it is.

    Parameters
    ----------
    net, samples
        As in `runriskprocure`.
    tolerance : float
        On the expected excess of the cost and of each CVaR limit, in the method's scaled units: power in
        multiples of the errors' spread, and cost in that times the largest marginal cost.
    **options
        Any other argument of `runriskprocure`.

    Returns
    -------
    Schedule
        Its `step_size` and `iterations` can be handed to `runriskprocure`.
    """
    given = with_defaults(runriskprocure, net, samples, **options)
    with running(net, runriskprocure, given, writes=False) as run:
        run.faults.number("tolerance", tolerance, ends="()")
        _check_procurement(run, given)
        problem = _prepare(run, given, samples, given["alpha"])[1]
        method = PrimalDual(problem, run.solver)
        optimum = WindSearch(problem, "cuts", run.solver, run.progress, given["tol"]).solve(
            given["max_iterations"]
        )
        return method.schedule(tolerance, optimum.policy, optimum.duals)


def _check_shared(run: Run, given: Mapping[str, Any]) -> None:
    run.faults.level("beta", given["beta"])
    run.faults.level("gamma", given["gamma"])
    run.faults.flag("errors", given["errors"])
    run.faults.choice("policy", given["policy"], ("nodal", "participation"))
    run.faults.whole("seed", given["seed"], 0)


def _check_procurement(run: Run, given: Mapping[str, Any]) -> None:
    run.faults.level("alpha", given["alpha"])
    run.faults.choice("method", given["method"], ("cuts", "extensive", "primal_dual"))
    run.faults.whole("iterations", given["iterations"])
    if given["step_size"] is not None:
        run.faults.number("step_size", given["step_size"], ends="()")
    _check_shared(run, given)


def _problem(
    conversion: Conversion, given: Mapping[str, Any], samples: Samples, alpha: float | None
) -> WindProblem:
    return wind_problem(
        conversion.grid, samples, alpha, given["beta"], given["gamma"], given["policy"] == "participation"
    )


def _prepare(
    run: Run, given: Mapping[str, Any], samples: Any, alpha: float | None
) -> tuple[Conversion, WindProblem, Samples]:
    table = check_samples(run.net, samples, bool(given["errors"]), given["weights"], run.faults)
    conversion = run.convert()
    assert table is not None
    problem = _problem(conversion, given, table, alpha)
    warn_of_doubts(run.net, table, problem)
    return conversion, problem, table


def _tables(
    run: Run, given: Mapping[str, Any], conversion: Conversion, problem: WindProblem, solution: WindSolution
) -> Tables:
    base = set_points(run.net, [problem.grid.fixed.key(at) for at in problem.sources])
    tables = wind_tables(run.net, conversion, problem, solution, base, given.get("settlement"), run.solver)
    settings = {"beta": float(given["beta"]), "gamma": float(given["gamma"]), "errors": bool(given["errors"])}
    tables["res_risk"] = tables["res_risk"].assign(
        study=run.name, method=given["method"], policy=given["policy"], **settings
    )
    return tables


def _bootstrap(
    run: Run, given: Mapping[str, Any], conversion: Conversion, samples: Samples
) -> list[WindSolution]:
    random, count, solved = np.random.default_rng(given["seed"]), given["bootstrap"], []
    for done in range(count):
        weights = samples.weights * np.bincount(
            random.integers(len(samples.weights), size=len(samples.weights)), minlength=len(samples.weights)
        )
        drawn = Samples(samples.keys, samples.values[weights > 0], weights[weights > 0] / weights.sum())
        search = WindSearch(
            _problem(conversion, given, drawn, None),
            given["method"],
            run.solver,
            Progress("", False),
            given["tol"],
        )
        with contextlib.suppress(InfeasibleError):
            solved.append(search.solve(given["max_iterations"]))
        run.progress.show((done + 1) / count, f"resample {done + 1} of {count}")
    if len(solved) < count:
        warn(
            f"{count - len(solved)} of {count} resamples are infeasible, so the price intervals are too narrow."
        )
    return solved


def _sample_primal_dual(run: Run, given: Mapping[str, Any]) -> tuple[Conversion, WindProblem, WindSolution]:
    samples, alpha, stream = given["samples"], given["alpha"], None
    if is_stream(samples):
        if given["weights"] is not None:
            run.faults.add("weights cannot go with a stream of samples.")
        run.faults.raise_any()
    random = np.random.default_rng(None if run.faults.found else given["seed"])
    if is_stream(samples):
        stream = SampleStream(run.net, samples, given["errors"], random)
        conversion = run.convert()
        problem = _problem(conversion, given, stream.kept(), alpha)
    else:
        conversion, problem, _ = _prepare(run, given, samples, alpha)

    def batches() -> Iterator[Floats]:
        errors, weights = problem.errors, problem.weights
        if stream is not None:
            live, fixed = source_positions(problem.grid, stream.keys) >= 0, problem.grid.fixed
            sign, forecast = fixed.sign[problem.sources], fixed.injection[problem.sources]
            yield from (random.permutation(values[:, live] * sign - forecast) for values in stream)
            errors, weights = stream.kept().values[:, live] * sign - forecast, stream.kept().weights
        while True:
            yield errors[
                random.choice(len(errors), _DRAWS_AT_ONCE, p=None if np.ptp(weights) == 0 else weights)
            ]

    method = PrimalDual(problem, run.solver)
    policy, duals = method.run(batches(), given["iterations"], given["step_size"], run.progress)
    if stream is not None:
        # The forecast is the mean of the whole stream, and not of its first rows.
        first, problem = problem, _problem(conversion, given, stream.kept(), alpha)
        warn_of_doubts(run.net, stream.kept(), problem)
        drift = (problem.grid.fixed.injection - first.grid.fixed.injection)[problem.sources]
        policy = Policy(policy.output - policy.shares @ drift, policy.shares)
    return conversion, problem, WindSolution(policy, np.nan, duals, given["iterations"])


def _warn_of_violation(tables: Tables) -> None:
    percent = tables["res_risk"].violation_percent[0]
    if percent > 1:
        warn(
            f"The averaged iterate passes a CVaR limit by {percent:.3g} %. Raise iterations; or the levels are "
            "infeasible, which method='cuts' can prove."
        )
