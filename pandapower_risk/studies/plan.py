"""`runriskassess` and `runriskredispatch`."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..errors import InfeasibleError, listing, reworded, warn
from ..grid.bids import bid_rows
from ..grid.ppc import Net
from ..grid.reuse import reusing
from ..io.times import Calendar
from .options import OutageOptions, SolveOptions, WindOptions
from .plan_reading import Assessing, PlanReading, Redispatching
from .plan_steps import PlanStudy
from .rsced import study_period
from .run import running
from .schedule_study import ScheduleOptions

_OF_STEPS = ("step_hours", "timezone", "dayfirst", "time_label", "window", "overlap")


def runriskassess(
    net: Net,
    alpha: float = 0.95,
    *,
    profiles: Any = None,
    time_steps: Any = None,
    step_hours: float | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    time_label: str | None = None,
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
    errors: bool | None = None,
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
    """Tell how risky the net's own set points are: what each outage overloads, and what its best recourse costs.

    The plan is what `rundcpp` reads, or `runpp` with ``ac=True``, and it is left as it is. The net needs no costs and
    no unit limits. A plan that is unbalanced, overloaded or outside its units' limits is assessed all the same, with
    a warning. Writes the tables of `runrsced`, with `res_violation` among them and no prices; `res_cost` is the CVaR.

    Parameters
    ----------
    net : pandapowerNet
        Its input tables are left as they are.
    alpha : float
        The CVaR level in [0, 1): 0 gives the expected cost, and near 1 the worst cost.
    profiles, time_steps : optional
        As in `runriskschedule`. With either, each step is assessed, and the tables are those of a schedule.
    step_hours, timezone, dayfirst, time_label
        With steps, as in `runriskschedule`.
    mode, contingencies, probability, voll, ramp_percent_per_min, ramp_minutes, da_factor, se_factor
        As in `runrsced`.
    overload_penalty : float, optional
        The cost of each MW over a post-outage limit. By default `voll`.
    islanding, pickup, one_circuit
        As in `runrsced`.
    method : {"cre", "benders", "extensive", "cre_classic"}
        All give the same result. "benders" and "extensive" solve an LP for each outage, and are slower.
    samples, weights, beta, gamma, policy, error_minutes, settlement
        As in `runrsced`. Under any `policy` but "recourse", the units share each forecast error by `pickup`.
    errors : bool, optional
        Whether the samples are forecast errors. By default they are with steps, and are not without.
    ac : bool
        Take the loadings, before and after each outage and its recourse, from AC power flows.
    n_jobs, solver, tol, time_limit, max_iterations, on_limit, progress
        As in `runrsced`.
    **kwargs
        Only what pandapower's `run_timeseries` passes on, which is ignored.

    Raises
    ------
    InputError
        The net or an argument is wrong.
    NotConvergedError
        The time limit was reached, or the plan has no AC power flow.
    """
    given = dict(locals(), window=None, overlap=0)
    if overload_penalty is None:
        given["overload_penalty"] = voll
    _study(runriskassess, Assessing(ac), given)
    if findings := net.res_risk.findings.iloc[0]:
        warn(f"The plan does not hold as it stands, which its CVaR does not charge for. {findings}")
    outages = net["res_schedule_contingency" if "res_schedule" in net else "res_contingency"]
    if names := dict.fromkeys(outages["name"].to_numpy()[outages["status"].to_numpy() == "unbalanced"]):
        warn(
            f"No recourse balances the grid after the outage of {listing(names, 3)}. Each MW of imbalance_mw is "
            "charged like shed load."
        )


def runriskredispatch(
    net: Net,
    alpha: float = 0.95,
    *,
    profiles: Any = None,
    time_steps: Any = None,
    step_hours: float | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    time_label: str | None = None,
    window: int | None = None,
    overlap: int = 0,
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
    errors: bool | None = None,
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
    """Find the cheapest change to the net's own set points that makes them secure.

    It is `runrsced` with bids in place of fuel. A unit costs its distance from its set point, times
    `poly_cost.redispatch_up_eur_per_mw` or `redispatch_down_eur_per_mw`, and one with no bid stays put. In a net with
    no bids at all, every controllable unit costs 1 a MW. Writes the tables of `runrsced`, and `res_redispatch`.

    Parameters
    ----------
    net : pandapowerNet
        Its input tables are left as they are. `apply_dispatch` writes the new plan into them.
    alpha : float
        The CVaR level in [0, 1): 0 minimises the expected cost, and near 1 the worst cost.
    profiles, time_steps : optional
        As in `runriskschedule`. With either, the plan of each step is moved, and the tables are those of a schedule.
    step_hours, timezone, dayfirst, time_label, window, overlap
        With steps, as in `runriskschedule`.
    mode, contingencies, probability, voll, ramp_percent_per_min, ramp_minutes, da_factor, se_factor
        As in `runrsced`.
    overload_penalty : float, optional
        The cost of each MW over a post-outage limit. By default those limits are hard. If they cannot be kept in a
        net with no bids, it is `voll`, with a warning.
    islanding, method, pickup, one_circuit, samples, weights, beta, gamma, policy, error_minutes, settlement
        As in `runrsced`.
    errors : bool, optional
        Whether the samples are forecast errors. By default they are with steps, and are not without.
    ac : bool
        Start from the plan as `runpp` reads it, and end with one that holds there.
    n_jobs, solver, tol, time_limit, max_iterations, on_limit, progress
        As in `runrsced`.
    **kwargs
        Only what pandapower's `run_timeseries` passes on, which is ignored.

    Raises
    ------
    InputError
        The net or an argument is wrong, as where a unit's two bids have a negative sum.
    InfeasibleError
        No move of the units that bid meets the hard limits.
    NotConvergedError
        A time or iteration limit was reached first, or an AC power flow does not converge.
    """
    given, started = dict(locals()), time.monotonic()
    try:
        _study(runriskredispatch, Redispatching(ac), given)
    except InfeasibleError as error:
        if bid_rows(net).any():
            raise reworded(error, f"{error} Only the units that have a bid in poly_cost are moved.") from None
        if overload_penalty is not None or not any(found["outage"] for found in error.violations):
            raise
        left = None if time_limit is None else max(time_limit - (time.monotonic() - started), 0.0)
        _study(runriskredispatch, Redispatching(ac), given | {"overload_penalty": voll, "time_limit": left})
        warn(
            "The plan is NOT secure: no move of the controllable units keeps the limits after every outage. So each "
            f"MW over them costs voll, and res_violation has what is left. With hard limits: {error}"
        )


def _study(study: Callable[..., None], reading: PlanReading, given: dict[str, Any]) -> None:
    """`given` has the study's arguments by name."""
    by_step = given["profiles"] is not None or given["time_steps"] is not None
    solving, outages = SolveOptions.of_call(study, given), OutageOptions.of_call(study, given)
    wind = WindOptions.of_call(study, given)
    wind = replace(wind, errors=by_step) if wind.errors is None else wind
    alpha, method, settlement, ac = (given[name] for name in ("alpha", "method", "settlement", "ac"))
    with running(given["net"], study, solving, given["kwargs"], check_costs=reading.check_costs) as run:
        if not by_step:
            if idle := [
                name for name in _OF_STEPS if given[name] is not None and (given[name] or name != "overlap")
            ]:
                run.faults.add(
                    f"{listing(idle)} is for steps, and there are none. Give profiles or time_steps."
                )
            study_period(run, reading, alpha, method, settlement, ac, outages, wind)
            return
        steps = ScheduleOptions(
            given["profiles"],
            given["time_steps"],
            Calendar(given["timezone"], given["dayfirst"], given["step_hours"], given["time_label"]),
            alpha,
            None,
            given["window"],
            given["overlap"],
            method,
            settlement,
            "highs",
            solving.tol,
            ac,
        )
        with reusing():
            PlanStudy(run, steps, outages, wind, reading).solve()
