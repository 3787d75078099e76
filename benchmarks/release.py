"""`python benchmarks/release.py [section ...]` times this checkout against the last release, in turns.

It ends with an error if any study takes over 10 % longer. The sections on RTS-GMLC need RTS_GMLC_DIR.
"""

from __future__ import annotations

import os
import pickle
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import pandapower_risk as ppr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from days import rts_day_on_grid
from harness import LEAST_TURNS, RELEASE, Rows, by_turns, measure, print_sections, seconds
from schedule import ON_THE_GRID, pegase_day, risk_day

from run import REFERENCE

HEADINGS = "Ours", RELEASE, f"Ours over {RELEASE}"
SLOWEST = 1.1
slower: list[str] = []


def compared(
    name: str, *job: Any, agree: float = 2e-6, least: int = LEAST_TURNS, **more: Any
) -> tuple[str, ...]:
    own, old, over = by_turns(
        partial(measure, *job, **more), partial(measure, *job, release=True, **more), agree, least
    )
    if float(over.split()[0]) > SLOWEST:
        slower.append(name)
    return name, seconds(own), seconds(old), over


def outages() -> Rows:
    yield "`runrsced`", *HEADINGS
    for case in (
        "case39",
        "118_ieee",
        "300_ieee",
        "588_sdet",
        "1354_pegase",
        "1354_pegase__api",
        "2869_pegase",
    ):
        yield compared(case, "runrsced", case, REFERENCE)
    for case, options in (
        ("1354_pegase", {"alpha": 0}),
        ("1354_pegase", {"alpha": 0.999}),
        ("2869_pegase", {"alpha": 0}),
        ("300_ieee", {"method": "benders"}),
        ("57_ieee", {"method": "cre_classic"}),
    ):
        yield compared(f"{case}, {options}", "runrsced", case, REFERENCE | options)
    yield compared("1354_pegase, unit outages too", "runrsced", "1354_pegase", REFERENCE, unit_outages=True)
    yield compared("2000_goc, quadratic costs", "runrsced", "2000_goc", REFERENCE, quadratic=True)
    for case, ratings in (("118_ieee", 1.4), ("2869_pegase", 3.5)):
        yield compared(f"{case}, preventive", "runrsced", case, {"mode": "preventive"}, ratings=ratings)
    yield compared("118_ieee, frontier", "risk_frontier", "118_ieee", REFERENCE, agree=1e-4)
    yield compared("118_ieee, AC", "runrsced", "118_ieee", REFERENCE | {"ac": True}, agree=1e-4)
    yield compared("RTS-GMLC, 24 steps of `run_timeseries`", "time series", "RTS-GMLC", REFERENCE)


def wind() -> Rows:
    yield "Wind", *HEADINGS
    for study in ("runrisklmp", "runriskprocure"):
        for count in (100, 1000, 100_000):
            yield compared(
                f"`{study}`, 118_ieee, {count:,} samples", study, "118_ieee", farms=4, samples=count
            )
        for farms, policy in ((5, "nodal"), (20, "nodal"), (20, "participation")):
            name = f"`{study}`, 1354_pegase, {farms} farms, {policy}"
            yield compared(name, study, "1354_pegase", {"policy": policy}, farms=farms, samples=1000)


def joint() -> Rows:
    yield "Outages and wind", *HEADINGS
    for case, farms in (("RTS-GMLC", {}), ("1354_pegase", {"farms": 5})):
        for seed in (1, 2, 3):
            yield compared(
                f"{case}, seed {seed}", "runrsced", case, REFERENCE, samples=1000, seed=seed, **farms
            )


def schedules() -> Rows:
    """Both get the day as this checkout reads it. The long ones take a single turn."""
    yield "`runriskschedule`", *HEADINGS
    days = {
        f"RTS-GMLC, {day}, preventive": rts_day_on_grid(os.environ["RTS_GMLC_DIR"], day)
        for day in ON_THE_GRID
    }
    days["RTS-GMLC, branch and unit outages"] = risk_day()
    net, options = ppr.read_rts_gmlc_days(os.environ["RTS_GMLC_DIR"], "2020-07-06", samples=100)
    days["RTS-GMLC, 3 hours, 100 wind samples"] = (
        net,
        options | {"tol": 5e-3, "time_steps": 3, "overload_penalty": 1e4},
    )
    days["1354_pegase with storage"] = pegase_day()
    days["five_bus_day"] = ppr.cases.five_bus_day()
    net, options = ppr.read_pglib_uc("rts_gmlc/2020-07-06")
    days["PGLib-UC, rts_gmlc/2020-07-06"] = net, options | {"tol": 0.01}
    with tempfile.TemporaryDirectory() as folder:
        for number, (name, day) in enumerate(days.items()):
            (path := Path(folder) / f"{number}.pickle").write_bytes(pickle.dumps(day))
            yield compared(name, "runriskschedule", str(path), agree=day[1].get("tol") or 1e-3, least=1)


if __name__ == "__main__":
    print_sections((outages, wind, joint, schedules), sys.argv[1:], __doc__)
    if slower:
        raise SystemExit(f"Slower than {RELEASE}: {'; '.join(slower)}.")
