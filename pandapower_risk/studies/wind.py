"""`runriskprocure` and `runrisklmp`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Ints
from ..errors import InfeasibleError, NotConvergedError, warn
from ..grid.ppc import Net
from ..results.columns import Rows, or_nan
from ..results.solved import SolvedPeriod
from ..settings import Settings
from ..solve.engines import Method
from ..solve.loop import EXACT, relative_gap
from ..solve.primal_dual.method import Schedule
from ..wind.problem import Policy
from ..wind.shares import shares_by_headroom
from .options import SolveOptions, StochasticOptions, WindOptions
from .period import Solved, Stage
from .run import Run, running
from .stochastic import primal_dual, sample_primal_dual, warn_of_violation
from .uncertainty import LowFarms, SampleTable, prepare_wind, wind_problem

_NO_AC = "ac=True cannot settle on the noisy plans of method='primal_dual'. Use method='cuts'."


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
    ac: bool = False,
    solver: str = "glop",
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int = 10_000,
    on_limit: str = "raise",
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
        An iterable of batches needs ``method="primal_dual"``. A controllable sgen is a curtailable farm, and
        needs `errors`.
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
    ac, solver, tol, time_limit, max_iterations, on_limit, progress, **kwargs
        As in `runrsced`.

    Raises
    ------
    InputError, InfeasibleError, NotConvergedError
        As in `runrsced`.
    """
    solving = SolveOptions(solver, tol, time_limit, max_iterations, on_limit, progress)
    wind = WindOptions(samples, errors, weights, beta, gamma, policy)
    stochastic = StochasticOptions(seed, iterations, step_size)
    with running(net, runriskprocure, solving, kwargs) as run:
        _check_procurement(run, alpha, method, wind, stochastic, ac)
        if method == "primal_dual":
            solved = sample_primal_dual(run, wind, alpha, stochastic)
        else:
            stage = Stage.of_wind(net, *prepare_wind(run, wind, alpha)[:2]).warned()
            solved = _solve(stage, method, run.settings, ac)
        tables = solved.tables(_rows(run, solved, wind, method, None))
        if method == "primal_dual":
            warn_of_violation(tables)
            run.recorded |= stochastic.recorded
        run.commit(tables, solved.objective, solved.stopped)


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
    ac: bool = False,
    solver: str = "glop",
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int = 10_000,
    on_limit: str = "raise",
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
    ac, solver, tol, time_limit, max_iterations, on_limit, progress, **kwargs
        As in `runrsced`.

    Raises
    ------
    InputError, InfeasibleError, NotConvergedError
        As in `runrsced`.
    """
    solving = SolveOptions(solver, tol, time_limit, max_iterations, on_limit, progress)
    wind = WindOptions(samples, errors, weights, beta, gamma, policy)
    with running(net, runrisklmp, solving, kwargs) as run:
        run.faults.choice("method", method, ("cuts", "extensive"))
        run.faults.choice("settlement", settlement, ("uniform", "locational"))
        run.faults.whole("bootstrap", bootstrap, 0)
        run.faults.whole("seed", seed, 0)
        run.faults.number("confidence", confidence, 0.0, 1.0, "()")
        wind.check(run.faults)
        run.faults.flag("ac", ac)
        conversion, problem, table = prepare_wind(run, wind, None)
        solved = _solve(Stage.of_wind(net, conversion, problem).warned(), method, run.settings, ac)
        rows = _rows(run, solved, wind, method, settlement)
        if bootstrap:

            def resolve(drawn: SampleTable) -> SolvedPeriod:
                stage = Stage.of_wind(net, conversion, wind_problem(net, conversion.grid, drawn, wind))
                return _solve(stage, method, run.settings.aside(), ac).found

            resamples = [] if solved.stopped else _bootstrap(run, table, resolve, bootstrap, seed)
            _add_price_intervals(
                rows, conversion.bus_nodes(net.bus.index), resamples, settlement == "locational", confidence
            )
            run.recorded |= {"bootstrap": bootstrap, "confidence": confidence, "seed": seed}
        run.commit(solved.tables(rows), solved.objective, solved.stopped)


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
    wind = WindOptions.of_call(runriskprocure, options | {"samples": samples})
    alpha = options.get("alpha", 0.9)
    solving = replace(SolveOptions.of_call(runriskprocure, options), on_limit="raise")
    with running(net, runriskprocure, solving, options, writes=False) as run:
        run.faults.number("tolerance", tolerance, ends="()")
        if options.get("ac"):
            run.faults.add(_NO_AC)
        _check_procurement(
            run,
            alpha,
            options.get("method", "cuts"),
            wind,
            StochasticOptions.of_call(runriskprocure, options),
        )
        stage = Stage.of_wind(net, *prepare_wind(run, wind, alpha)[:2]).warned()
        method, optimum = primal_dual(stage, run.settings), _solve(stage, "cuts", run.settings).found
        assert optimum.policy is not None and optimum.duals is not None
        return method.schedule(tolerance, optimum.policy, optimum.duals)


def _check_procurement(
    run: Run, alpha: float, method: str, wind: WindOptions, stochastic: StochasticOptions, ac: bool = False
) -> None:
    run.faults.flag("ac", ac)
    if method == "primal_dual" and ac:
        run.faults.add(_NO_AC)
    run.faults.level("alpha", alpha)
    run.faults.choice("method", method, ("cuts", "extensive", "primal_dual"))
    stochastic.check(run.faults)
    wind.check(run.faults)


def _solve(stage: Stage, method: str, settings: Settings, ac: bool = False) -> Solved:
    """Shares go by the units' headroom, as an operator would pick them, where that costs no more.

    Shares whose margins have been bought stay as they are.
    """
    solved, _ = stage.solve(0.0, Method(method), settings, ac)
    found, problem = solved.found, solved.found.period.wind
    assert problem is not None
    if found.bought is not None:
        return solved
    even = Policy(found.output, shares_by_headroom(problem, found.output))
    evenly = replace(solved, found=replace(found, policy=even))
    no_dearer = relative_gap(evenly.objective, solved.objective, problem.grid.least_cost) <= EXACT
    return evenly if no_dearer and problem.allows(even) else solved


def _rows(run: Run, solved: Solved, wind: WindOptions, method: str, settlement: str | None) -> Rows:
    assert solved.found.period.wind is not None
    LowFarms().add(run.net, solved.found.period.wind, solved.found.output).warn()
    run.recorded |= {"method": method} | wind.recorded
    return solved.rows(settlement, run.settings.solver)


def _add_price_intervals(
    rows: Rows, nodes: Ints, resamples: list[SolvedPeriod], locational: bool, confidence: float
) -> None:
    """`nodes` are those of the buses."""
    drawn = {
        ("bus", "lam_p"): [or_nan(one.prices.nodal(one.period.grid), nodes) for one in resamples],
        ("uncertainty", "lam_reserve"): [
            one.duals.charged(one.policy.shares, locational) for one in resamples if one.duals and one.policy
        ],
    }
    for (table, name), prices in drawn.items():
        prices = prices or [np.nan * rows[table][name]]
        ends = np.quantile(prices, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
        rows[table] |= {f"{name}_low": ends[0], f"{name}_high": ends[1]}


def _bootstrap(
    run: Run, samples: SampleTable, solve: Callable[[SampleTable], SolvedPeriod], count: int, seed: int
) -> list[SolvedPeriod]:
    random, size, solved = np.random.default_rng(seed), len(samples.weights), []
    for done in range(count):
        weights = samples.weights * np.bincount(random.integers(size, size=size), minlength=size)
        drawn = SampleTable(samples.keys, samples.values[weights > 0], weights[weights > 0] / weights.sum())
        try:
            solved.append(solve(drawn))
        except InfeasibleError:
            pass
        except (NotConvergedError, KeyboardInterrupt):
            if not run.settings.keep:
                raise
            warn(
                f"The bootstrap was stopped after {done} of {count} resamples, so the price intervals are rough."
            )
            count = done
            break
        run.progress.show((done + 1) / count, f"resample {done + 1} of {count}")
    if len(solved) < count:
        warn(
            f"{count - len(solved)} of {count} resamples are infeasible, so the price intervals are too narrow."
        )
    return solved
