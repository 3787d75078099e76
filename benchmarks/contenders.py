"""Times contenders: each line of input is a job from `harness.py`, and each line of output its answer."""

from __future__ import annotations

import json
import logging
import os
import pickle
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pandapower_risk as ppr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from grids import pglib, scale_ratings, with_farms, with_reserve_prices
from independent.model import read
from independent.security import rsced_objective
from independent.wind import wind_objective
from memory import peak_megabytes

Job = dict[str, Any]
STEPS = 24
MOST_CALLS, ENOUGH_SECONDS = 5, 3.0


def build(job: Job) -> tuple[Any, dict[str, Any]]:
    """The net, and the arguments of the study."""
    options = dict(job.get("options", {}))
    if job["case"].endswith(".pickle"):
        return pickle.loads(Path(job["case"]).read_bytes())
    if hasattr(ppr.cases, job["case"]):
        net, own = getattr(ppr.cases, job["case"])()
        return net, own | options
    if job["case"].startswith("case"):
        return getattr(pandapower.networks, job["case"])(), options
    if job["case"] == "RTS-GMLC":
        net, errors = ppr.read_rts_gmlc(os.environ["RTS_GMLC_DIR"])
        if "samples" in job:
            options |= {"samples": errors.sample(job["samples"], random_state=job["seed"]), "errors": True}
        return net, options
    net = pglib(job["case"], linear=not job.get("quadratic"))
    if "ratings" in job:
        # The peer is given no phase shifters.
        scale_ratings(net, job["ratings"]).trafo["shift_degree"] = 0.0
    if "farms" in job:
        samples = with_farms(net, job["farms"], job["samples"], share=0.08, seed=job.get("seed", 1))
        options["samples"] = samples.rename(columns=lambda index: ("sgen", index))
    if job.get("reserve_prices"):
        with_reserve_prices(net)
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

    def time_series() -> float:
        run_timeseries(net, range(STEPS), run=pp.runrsced, verbose=False, **options)
        return float(net.res_cost)

    if job["run"] == "time series":
        scaling = DFData(pd.DataFrame({"scaling": np.linspace(0.7, 1.0, STEPS)}))
        ConstControl(net, "load", "scaling", net.load.index, ["scaling"] * len(net.load), scaling)
        OutputWriter(net, log_variables=[("res_bus", "lam_p")])
        return time_series
    if job["run"] == "single solves":
        intervals = ppr.risk_frontier(net, **options)
    if job["run"] == "extensive LP":
        return lambda: (wind_objective if "samples" in options else rsced_objective)(net, **options)
    return {"risk_frontier": frontier, "single solves": single_solves}.get(job["run"], study)


def export_for_peer(net: Any, path: str) -> None:
    data = read(net)
    pp.runrsced(net, mode="preventive")
    branches, modelled = data.branches, net.res_contingency.dropna(subset="cost")
    outages = [key in set(zip(modelled.et, modelled.element)) for key in zip(branches.et, branches.element)]
    columns = {name: branches[name].to_numpy(dtype=float) for name in ("start", "end", "b", "limit")}
    costs = [lines[0][0] for lines in data.lines]
    units = {"unit_bus": data.unit_bus, "lower": data.lower, "upper": data.upper, "cost": costs}
    np.savez(path, demand=-data.fixed_map @ data.fixed_mw, outages=outages, **columns, **units)


def main(job: Job) -> Job:
    net, options = build(job)
    if job["run"] == "export":
        export_for_peer(net, job["path"])
        return {}
    if options.get("method") == "primal_dual":
        pp.runriskprocure(net, **options | {"iterations": 10})
    call, times = contender(job, net, options), []
    while len(times) < (1 if "turn" in job else MOST_CALLS) and sum(cpu for cpu, _ in times) < ENOUGH_SECONDS:
        started = np.array([time.process_time(), time.perf_counter()])
        objective = call()
        times.append([time.process_time(), time.perf_counter()] - started)
    cpu, elapsed = np.median(times, axis=0)
    answer = {"objective": objective, "seconds": cpu, "elapsed": elapsed, "megabytes": peak_megabytes()}
    if "res_risk" in net and job["run"] != "single solves":
        answer["risk"] = json.loads(net.res_risk.iloc[0].to_json())
    if job.get("trace"):
        tracemalloc.start()
        call()
        answer["allocated"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return answer


def warm_up() -> None:
    """Imports and compilation happen once in a program's life, and are left out for every contender."""
    net, options = ppr.cases.five_bus_wind()
    pp.rundcopp(net)
    pp.runrsced(pglib("57_ieee"), overload_penalty=1e4)
    net.poly_cost["cp2_eur_per_mw2"] = 0.01
    pp.runriskprocure(net, **options)
    # Many samples have loops of their own.
    net, options = build({"case": "118_ieee", "farms": 1, "samples": 10_000})
    pp.runrisklmp(net, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    warm_up()
    for text in sys.stdin:
        print(json.dumps(main(json.loads(text))), flush=True)
