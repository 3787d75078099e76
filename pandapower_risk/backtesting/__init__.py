"""Plans made on a forecast, and lived on what really came."""

from __future__ import annotations

import contextlib
import inspect
import os
from collections.abc import Callable
from typing import Any

from ..checks.faults import Faults, suggestion
from ..grid.ppc import Net
from ..grid.reuse import reusing
from ..progress import Progress
from ..results.backtest import Backtest
from ..studies.options import OutageOptions, SolveOptions, WindOptions
from ..studies.run import running
from ..studies.schedule import runriskschedule
from ..studies.schedule_study import ScheduleOptions
from .study import BacktestOptions, BacktestStudy


def backtest(
    net: Net,
    forecast: Any,
    actual: Any,
    *,
    window: int | None = 24,
    overlap: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    on_no_plan: str = "relax",
    **options: Any,
) -> Backtest:
    """Plan each window on the forecast, live it step by step on what really came, and tell what that cost.

    A lived step knows nothing of what comes later. The commitment holds, but for `fast_start` units, and storage
    follows its plan as far as it can. Units are dispatched anew within their ramps and the normal limits. What is
    left over is shed or spilled at `voll`, or overloads at `overload_penalty`. The next window starts from there.

    Parameters
    ----------
    net : pandapowerNet
        It is left as it is.
    forecast : dict or path
        The `profiles` of `runriskschedule`.
    actual : dict or path
        Profiles of what really came, with a row for every step. An element or column that they lack came as
        forecast. Outages are profiles of `in_service`.
    window : int or None
        The steps of one plan. None plans all at once.
    overlap : int
        The steps at the end of a window that only look ahead, and are planned again in the next.
    checkpoint : path, optional
        A folder that keeps each finished window, and from which the same call resumes.
    on_no_plan : {"relax", "raise"}
        Where a window has no feasible plan: warn, and plan the forecast alone with shedding, spilling and overloads
        allowed; or raise.
    **options
        Any other argument of `runriskschedule`, for the plans. `time_limit` is for each one of them.

    Returns
    -------
    Backtest

    Raises
    ------
    InputError
        The net or an argument is wrong, or the checkpoint is another study's.
    InfeasibleError
        A window has no plan, and `on_no_plan` is "raise".
    NotConvergedError
        A plan has reached a time or iteration limit.
    """
    faults, defaults = Faults(), {name: one.default for name, one in arguments_of(backtest).items()}
    for name in sorted(options.keys() - defaults.keys()):
        hint = suggestion(name, defaults)
        faults.add(
            f"backtest has no argument {name!r}."
            + (" Pass them as forecast." if name == "profiles" else hint)
        )
    faults.choice("on_no_plan", on_no_plan, ("relax", "raise"))
    if not isinstance(checkpoint, str | os.PathLike | None):
        faults.add(f"checkpoint must be the path of a folder, and is {checkpoint!r}.")
    if options.get("progress") is not None:
        faults.flag("progress", options["progress"])
    faults.raise_any()
    given = defaults | options | {"profiles": forecast, "window": window, "overlap": overlap}
    given = {name: value for name, value in given.items() if name not in ("forecast", "actual", "checkpoint")}
    schedule = ScheduleOptions.of_call(given)
    solving = SolveOptions.of_call(
        runriskschedule, given | {"tol": schedule.tol_for(False), "progress": False}
    )
    outages, wind = OutageOptions.of_call(runriskschedule, given), WindOptions.of_call(runriskschedule, given)
    own = BacktestOptions(actual, checkpoint, on_no_plan, given | {"on_no_plan": on_no_plan})
    # Plugins see the plans, and the steps too, as those of a schedule.
    with running(net, runriskschedule, solving, (), writes=False) as run, reusing():
        study = BacktestStudy(run, own, schedule, outages, wind)
        with contextlib.closing(Progress("backtest", options.get("progress"))) as progress:
            return study.live(progress)


def arguments_of(study: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Its parameters after the net. Those of `backtest` include what it passes on."""
    own = dict(list(inspect.signature(study).parameters.items())[1:])
    passed = arguments_of(runriskschedule) if study is backtest else {}
    named = own | {name: one for name, one in passed.items() if name not in (*own, "profiles")}
    return {name: one for name, one in named.items() if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)}
