"""`python benchmarks/ablation.py [section ...]` takes each policy of the searches out in turn, and times the loss.

The section on commitment needs RTS_GMLC_DIR.
"""

from __future__ import annotations

import contextlib
import math
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandapower_risk as ppr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from contenders import build
from days import rts_day_on_grid
from harness import Rows, print_sections
from schedule import risk_day

from run import REFERENCE

Study = tuple[str, Any, dict[str, Any]]
Policies = dict[str, dict[str, Any]]
"""By name: the attributes of the package that take a policy out, with their values."""

# A study that takes this many times as long without a policy is stopped, and counts as that.
MOST = 5


def nothing(*_: Any, **__: Any) -> None:
    pass


def study(run: str, case: str, options: dict[str, Any] = REFERENCE, **more: Any) -> Study:
    return run, *build({"case": case, "options": options, **more})


def timed(job: Study, changes: dict[str, Any], limit: float | None = None) -> tuple[float, float, int]:
    """CPU seconds, cost and rounds."""
    run, net, options = job
    with contextlib.ExitStack() as stack:
        for target, value in changes.items():
            stack.enter_context(patch(f"pandapower_risk.{target}", value))
        started = time.process_time()
        try:
            getattr(ppr, run)(net, **options, time_limit=limit)
        except ppr.NotConvergedError:
            return math.inf, math.nan, 0
        return time.process_time() - started, net.res_cost, net.res_risk.iterations[0]


def ablate(studies: dict[str, Callable[[], Study]], policies: Policies) -> Rows:
    """The time without a policy over that with all, and the rounds."""
    yield "Without", *studies, "Geometric mean"
    found: dict[str, list[tuple[float, int]]] = {name: [] for name in ("nothing", *policies)}
    for make in studies.values():
        job, started = make(), time.monotonic()
        seconds, cost, _ = timed(job, {})
        limit, turns = MOST * (time.monotonic() - started) + 1, range(3 if seconds < 1 else 1)
        runs = [{name: timed(job, policies.get(name, {}), limit) for name in found} for _ in turns]
        for name, own in found.items():
            took, objective, rounds = min(run[name] for run in runs)
            if abs(objective / cost - 1) > 2 * (job[2].get("tol") or 1e-6):
                raise SystemExit(f"Without {name} the cost is {objective}, not {cost}.")
            own.append((min(took / min(run["nothing"][0] for run in runs), MOST), rounds))
    for name, own in found.items():
        mean = statistics.geometric_mean(ratio for ratio, _ in own)
        yield name, *(f"{ratio:.2f} ({rounds})" for ratio, rounds in own), f"{mean:.2f}"


def outages() -> Rows:
    rsced = partial(partial, study, "runrsced")
    studies = {
        "case39": rsced("case39"),
        "118_ieee": rsced("118_ieee"),
        "300_ieee": rsced("300_ieee"),
        "793_goc": rsced("793_goc", quadratic=True),
        "1354_pegase `api`": rsced("1354_pegase__api"),
        "1354_pegase, alpha 0.999": rsced("1354_pegase", REFERENCE | {"alpha": 0.999}),
        "1354_pegase, unit outages": rsced("1354_pegase", unit_outages=True),
        "2000_goc": rsced("2000_goc", quadratic=True),
    }
    policies: Policies = {
        "region LP": {"solve.policies.Exploration.MOST_REGIONS": 0},
        "few regions": {"solve.policies.Exploration.FEW_REGIONS": 0},
        "rest": {"solve.policies.Exploration.LEAST_REST": 0},
        "dropping slack cuts": {"solve.master.Master.CUT_PATIENCE": 10**6},
        "grouped cuts": {"model.security.grouping._SEPARATE_ENTRIES": math.inf},
        "bent cuts": {"model.security.cuts.CutMaker._note_sides": nothing},
        "spared outages": {"solve.search.DispatchSearch.spares": False},
        "coarse tangents at first": {"solve.policies.Precision.set_tangents": nothing},
        "Newton's guess of the tangents": {"model.fuel._MOST_BINDING_ROWS": -1},
    }
    return ablate(studies, policies)


def wind() -> Rows:
    studies = {
        "`runrisklmp`, 118_ieee": partial(study, "runrisklmp", "118_ieee", {}, farms=4, samples=1000),
        "`runriskprocure`, 118_ieee": partial(
            study, "runriskprocure", "118_ieee", {}, farms=4, samples=10_000
        ),
        "participation, 1354_pegase": partial(
            study, "runrisklmp", "1354_pegase", {"policy": "participation"}, farms=20, samples=1000
        ),
        "`runrsced`, 118_ieee": partial(
            study, "runrsced", "118_ieee", farms=3, samples=200, unit_outages=True
        ),
        "`runrsced`, 1354_pegase": partial(study, "runrsced", "1354_pegase", farms=5, samples=1000),
    }
    policies: Policies = {
        "a working set": {"solve.shares.step.StepShares.FIRST_RANGE": math.inf},
        "scouting": {"solve.shares.estimate.WithOutages.WARM_UP_ROUNDS": 0},
        "remembered tails": {"wind.problem._WORTH_REMEMBERING": math.inf},
    }
    return ablate(studies, policies)


def estimate() -> Rows:
    pegase = partial(partial, study, case="1354_pegase", samples=1000)
    studies = {
        "`runrisklmp`, 20 farms": pegase("runrisklmp", options={}, farms=20),
        "`runrisklmp`, 100 farms": pegase("runrisklmp", options={}, farms=100),
        "`runriskprocure`, 5 farms": pegase("runriskprocure", options={}, farms=5),
        "`runriskprocure`, 5 others": pegase("runriskprocure", options={}, farms=5, seed=2),
        "`runrsced`, 5 farms": pegase("runrsced", farms=5, seed=3),
        "`runrsced`, RTS-GMLC": partial(study, "runrsced", "RTS-GMLC", samples=1000, seed=2),
    }
    settings = {
        "near misses": ("NEAR_MISS", 1.0),
        "taking in the rest": ("MOST_OF_THE_UNITS", 1.0),
        "spare branches": ("CHEAP_ORDER", 0),
        "resting units": ("NEAR_MARGIN", math.inf),
        "resumed descents": ("BACK", math.inf),
    }
    prefix = "interior.estimator.Estimator."
    return ablate(studies, {name: {prefix + key: value} for name, (key, value) in settings.items()})


def commitment() -> Rows:
    def day(name: str) -> Study:
        net, options = rts_day_on_grid(os.environ["RTS_GMLC_DIR"], name)
        return "runriskschedule", net, {"tol": 1e-3} | options

    studies = {
        "2020-07-06": partial(day, "2020-07-06"),
        "2020-01-27": partial(day, "2020-01-27"),
        "6 hours with unit outages": lambda: ("runriskschedule", *risk_day(time_steps=6)),
    }
    policies: Policies = {
        "anticipated limits": {"solve.commitment.step.MasterStep.anticipate": nothing},
        "ramp trajectories": {"model.statement.limit_trajectories": nothing},
        "an early end of cutting": {"solve.commitment.master.CommitmentMaster.STALLED": 0},
        "an early end of rounding": {"solve.commitment.master.CommitmentMaster.ENOUGH_SHARE": 0},
        "cuts handed to the dispatch": {"solve.step.SearchStep.start_from": nothing},
    }
    return ablate(studies, policies)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppr.RiskWarning)
    print_sections((outages, wind, estimate, commitment), sys.argv[1:], __doc__)
