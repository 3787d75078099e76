"""Times one contender on one input, in a process of its own. `run.py` passes a job and reads the answer."""

from __future__ import annotations

import json
import logging
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

import pandapower_risk as ppr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from grids import pglib, scale_ratings, with_farms
from independent.model import read
from independent.security import rsced_objective
from independent.wind import wind_objective
from memory import peak_megabytes

Job = dict[str, Any]


def build(job: Job) -> tuple[Any, dict[str, Any]]:
    """The net, and the arguments of the study."""
    options = dict(job.get("options", {}))
    if hasattr(ppr.cases, job["case"]):
        net, own = getattr(ppr.cases, job["case"])()
        return net, own | options
    net = pglib(job["case"], linear=not job.get("quadratic"))
    if "ratings" in job:
        # PyPSA's security-constrained dispatch has no phase shifters.
        scale_ratings(net, job["ratings"]).trafo["shift_degree"] = 0.0
    if "farms" in job:
        samples = with_farms(net, job["farms"], job["samples"], share=0.08, seed=1)
        options["samples"] = samples.rename(columns=lambda index: ("sgen", index))
    if job.get("unit_outages"):
        options["contingencies"] = {
            et: {"index": net[et].index} for et in ("line", "trafo", "impedance", "gen", "ext_grid")
        }
    return net, options


def contender(job: Job, net: Any, options: dict[str, Any]) -> Callable[[], float]:
    def study() -> float:
        getattr(pp, job["run"])(net, **options)
        return float(net.res_cost)

    def frontier() -> float:
        return float(ppr.risk_frontier(net, **options).nominal_cost.sum())

    def single_solves() -> float:
        costs = []
        for row in intervals.itertuples():
            pp.runrsced(net, (row.alpha_from + row.alpha_to) / 2, **options)
            costs.append(net.res_risk.nominal_cost[0])
        return float(sum(costs))

    if job["run"] == "single solves":
        intervals = ppr.risk_frontier(net, **options)
    if job["run"] == "extensive LP":
        return lambda: (wind_objective if "samples" in options else rsced_objective)(net, **options)
    return {"risk_frontier": frontier, "single solves": single_solves}.get(job["run"], study)


def export_for_pypsa(net: Any, path: str) -> None:
    data = read(net)
    pp.runrsced(net, mode="preventive")
    branches, modelled = data.branches, net.res_contingency.dropna(subset="cost")
    outages = [key in set(zip(modelled.et, modelled.element)) for key in zip(branches.et, branches.element)]
    columns = {name: branches[name].to_numpy(dtype=float) for name in ("start", "end", "b", "limit")}
    costs = [lines[0][0] for lines in data.lines]
    units = {"unit_bus": data.unit_bus, "lower": data.lower, "upper": data.upper, "cost": costs}
    np.savez(path, demand=-data.fixed_map @ data.fixed_mw, outages=outages, **columns, **units)


def main(job: Job) -> Job:
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    net, options = build(job)
    if job["run"] == "export":
        export_for_pypsa(net, job["path"])
        return {}
    # Imports and compilation happen once in a program's life, and are left out for every contender.
    small, small_options = ppr.cases.two_bus_wind()
    pp.rundcopp(small)
    pp.runriskprocure(
        small, **small_options, method="primal_dual" if options.get("method") == "primal_dual" else "cuts"
    )
    call, seconds = contender(job, net, options), []
    while len(seconds) < 5 and sum(seconds) < 12:
        started = time.perf_counter()
        objective = call()
        seconds.append(time.perf_counter() - started)
    answer = {"objective": objective, "seconds": float(np.median(seconds)), "megabytes": peak_megabytes()}
    if "res_risk" in net and job["run"] != "single solves":
        answer["risk"] = json.loads(net.res_risk.iloc[0].to_json())
    if job.get("trace"):
        tracemalloc.start()
        call()
        answer["allocated"] = tracemalloc.get_traced_memory()[1] / 1e6
    return answer


if __name__ == "__main__":
    print(json.dumps(main(json.loads(sys.argv[1]))))
