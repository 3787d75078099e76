"""`runriskschedule`."""

from __future__ import annotations

from typing import Any

from ..grid.ppc import Net
from ..grid.reuse import reusing
from ..io.times import Calendar
from .options import OutageOptions, SolveOptions, WindOptions
from .run import running
from .schedule_study import ScheduleOptions, ScheduleStudy


def runriskschedule(
    net: Net,
    profiles: Any = None,
    *,
    time_steps: Any = None,
    step_hours: float | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    time_label: str | None = None,
    alpha: float = 0.95,
    reserve_mw: Any = None,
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
    errors: bool = True,
    weights: Any = None,
    beta: float = 0.9,
    gamma: float = 0.9,
    policy: str = "nodal",
    error_minutes: float = 60.0,
    settlement: str = "uniform",
    ac: bool = False,
    n_jobs: int = 1,
    solver: str = "glop",
    mip_solver: str = "highs",
    tol: float | None = None,
    time_limit: float | None = None,
    max_iterations: int = 10_000,
    on_limit: str = "raise",
    progress: bool | None = None,
    **kwargs: Any,
) -> None:
    """Schedule the units over many steps: commitment, ramps, storage and reserve, with `runrsced` in each step.

    Minimises the sum of each step's CVaR times its hours, plus the costs of starts and stops. Writes `res_cost`,
    `res_risk`, `res_settlement`, `res_convergence`, `res_schedule`, and further tables whose names start with that.
    `schedule_table` gives any of their columns as steps by elements, and `step_net` one step as a solved net.

    Parameters
    ----------
    net : pandapowerNet
        Its input tables are left as they are.
    profiles : dict or path, optional
        Maps ``(table, column)`` to a DataFrame or a file, with a row for each step and a column for each element.
        By default the net's `ConstControl` controllers supply the values.
    time_steps : iterable, slice or int, optional
        The steps to study, by label or position. By default all.
    step_hours : float, optional
        The length of a step. By default what the time labels say, or else 1.
    timezone, dayfirst, time_label
        What the time labels leave open, as in `read_profiles`.
    alpha : float
        The CVaR level of each step's outages, in [0, 1).
    reserve_mw : float, Series or sequence, optional
        The spinning reserve to hold: one amount, or one for each step.
    window : int, optional
        Solve this many steps at a time, each window from the state that the last one left. By default all at once.
    overlap : int
        The steps at the end of a window that only look ahead, and are solved again in the next.
    mode, contingencies, probability, voll, ramp_percent_per_min, ramp_minutes, da_factor, se_factor
        As in `runrsced`, for each step.
    overload_penalty, islanding, pickup, one_circuit
        Likewise.
    method : {"cre", "benders", "extensive"}
        How the outages enter once the commitment is known. All reach the same optimum.
    samples : DataFrame or path, optional
        Forecast errors, added to the profiles: one table for all steps, or one whose first index level is the step.
    errors : bool
        Must be True, since the profiles hold the forecast.
    weights, beta, gamma, policy, error_minutes, settlement
        With `samples`, as in `runrsced`.
    ac : bool
        As in `runrsced`, for each step. A unit that is off holds no voltage.
    n_jobs : int
        The threads that branch and bound may use; -1 is one for each core.
    solver : str
        The LP back end for the recourse, and for a study with no on/off decision.
    mip_solver : str
        The back end for on/off decisions.
    tol : float, optional
        The relative gap to prove. By default 1e-3 with any on/off decision, and else 1e-6.
    time_limit : float, optional
        In seconds, for the whole study.
    max_iterations : int
        The most rounds of a master problem.
    on_limit : {"raise", "keep"}
        At either limit, or on Ctrl-C: raise, or write the best schedule with its proved gap, marked as not optimal.
    progress : bool, optional
        By default a bar appears on long runs in a terminal or notebook.
    **kwargs
        Only what pandapower's `run_timeseries` passes on, which is ignored.

    Raises
    ------
    InputError
        The net or an argument is wrong.
    InfeasibleError
        No schedule meets the hard limits. The message names the step, the cause and the MW.
    NotConvergedError
        A time or iteration limit was reached first.
    """
    schedule = ScheduleOptions(
        profiles,
        time_steps,
        Calendar(timezone, dayfirst, step_hours, time_label),
        alpha,
        reserve_mw,
        window,
        overlap,
        method,
        settlement,
        mip_solver,
        tol,
        ac,
    )
    solving = SolveOptions(solver, schedule.tol_for(False), time_limit, max_iterations, on_limit, progress)
    outages = OutageOptions(
        mode, contingencies, probability, voll, ramp_percent_per_min, ramp_minutes, da_factor, se_factor,
        overload_penalty, islanding, pickup, one_circuit, n_jobs,
    )  # fmt: skip
    wind = WindOptions(samples, errors, weights, beta, gamma, policy, error_minutes)
    with running(net, runriskschedule, solving, kwargs) as run, reusing():
        ScheduleStudy(run, schedule, outages, wind).solve()
