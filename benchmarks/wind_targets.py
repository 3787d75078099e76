"""The hard wind studies: `python benchmarks/wind_targets.py [section ...]` prints tables of docs/performance.md.

Times are CPU seconds of one whole call, in yardsticks. A yardstick is `rundcopp` on 1354_pegase, timed just
before and after the study. The section `real_errors` needs RTS_GMLC_DIR to name a checkout of RTS-GMLC.
"""

from __future__ import annotations

import logging
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import pandapower as pp

import pandapower_risk as ppr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from grids import pglib, with_farms
from harness import Rows, print_sections

STUDIES = ("runrisklmp", "runriskprocure")


def yardstick() -> float:
    net, started = pglib("1354_pegase"), time.process_time()
    pp.rundcopp(net)
    return time.process_time() - started


def measured(study: str, net: Any, samples: Any, **options: Any) -> tuple[str, str, str]:
    """The yardsticks, the seconds, and the proved gap."""
    before, started = yardstick(), time.process_time()
    try:
        getattr(pp, study)(net, samples, **options)
        outcome = f"{net.res_risk.gap[0]:.0e}"
    except ppr.InfeasibleError:
        outcome = "Infeasible, diagnosed"
    seconds = time.process_time() - started
    return f"{2 * seconds / (before + yardstick()):.1f}", f"{seconds:.1f}", outcome


def synthetic(case: str, farms: int, seed: int = 1, linear: bool = True) -> tuple[Any, Any]:
    net = pglib(case, linear)
    return net, with_farms(net, farms, 1000, share=0.08, seed=seed).rename(columns=lambda at: ("sgen", at))


def large() -> Rows:
    yield "1000 synthetic samples", "Target", "Yardsticks", "Seconds", "Gap"
    curved = measured("runriskprocure", *synthetic("2000_goc", 20, linear=False))
    yield "`runriskprocure`, 2000_goc, 20 farms, quadratic costs", 60, *curved
    for study in STUDIES:
        yield f"`{study}`, 1354_pegase, 100 farms", 15, *measured(study, *synthetic("1354_pegase", 100))


def real_errors() -> Rows:
    if not os.environ.get("RTS_GMLC_DIR"):
        raise SystemExit("Set RTS_GMLC_DIR to a checkout of RTS-GMLC, or name the other sections.")
    net, errors = ppr.read_rts_gmlc(os.environ["RTS_GMLC_DIR"])
    yield "RTS-GMLC", "Target", "Yardsticks", "Seconds", "Gap"
    yield f"`runrisklmp`, all {len(errors):,} errors", 5, *measured("runrisklmp", net, errors, errors=True)


def placements() -> Rows:
    yield "Five farms on 1354_pegase, target 10", "Seed", "Yardsticks", "Seconds", "Gap"
    for study in STUDIES:
        for seed in range(10):
            yield f"`{study}`", seed, *measured(study, *synthetic("1354_pegase", 5, seed))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    # Imports and compilation happen once, and are left out.
    yardstick()
    for farms, count in ((9, 100), (1, 10_000)):
        net = pglib("118_ieee")
        pp.runrisklmp(net, with_farms(net, farms, count, share=0.08))
    print_sections((large, real_errors, placements), sys.argv[1:], __doc__)
