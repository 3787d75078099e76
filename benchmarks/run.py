"""The benchmark: `python benchmarks/run.py [section ...]` prints the tables of docs/performance.md.

Every contender runs in a new process. A time is the median of up to five whole calls.
"""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
import venv
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
REFERENCE = {"voll": 1000, "overload_penalty": 1e4}

Answer = dict[str, Any]
Rows = Iterator[tuple[Any, ...]]


@cache
def _answer(*command: str) -> Answer:
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return dict(json.loads(output.splitlines()[-1]))


def measure(run: str, case: str, options: dict[str, Any] | None = None, **more: Any) -> Answer:
    job = {"run": run, "case": case, "options": options or {}, **more}
    return _answer(sys.executable, str(HERE / "contenders.py"), json.dumps(job))


def ours(case: str, **options: Any) -> Answer:
    return measure("runrsced", case, ({} if case == "two_bus" else REFERENCE) | options)


def seconds(answer: Answer) -> str:
    return f"{answer['seconds']:{',.0f' if answer['seconds'] >= 100 else '.3g'}} s"


def cost(answer: Answer) -> str:
    return f"{seconds(answer)}, {answer['megabytes']:,.0f} MB"


def ratio(first: Answer, second: Answer, agree: float | None = 2e-6) -> str:
    if agree is not None and abs(first["objective"] - second["objective"]) > agree * abs(second["objective"]):
        raise SystemExit(f"The objectives differ: {first} against {second}")
    value = first["seconds"] / second["seconds"]
    return f"{value:,.0f}" if value >= 100 else f"{value:.2g}"


def pypsa_python() -> str:
    """PyPSA needs a newer pandas than pandapower allows."""
    python = Path(os.environ.get("PEER_PYTHON", HERE.parent / ".venv-pypsa" / "bin" / "python"))
    if not python.exists():
        venv.create(python.parents[1], with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "pypsa", "highspy"], check=True)
    return str(python)


def pypsa() -> Rows:
    yield "Preventive N-1", "Ours", "PyPSA", "Times faster", "Times less memory"
    for case, ratings in (("118_ieee", 1.4), ("300_ieee", 5.1), ("1354_pegase", 3.5)):
        own = measure("runrsced", case, {"mode": "preventive"}, ratings=ratings)
        with tempfile.TemporaryDirectory() as folder:
            measure("export", case, ratings=ratings, path=f"{folder}/case.npz")
            peer = _answer(pypsa_python(), str(HERE / "pypsa_peer.py"), f"{folder}/case.npz")
        yield (
            f"{case}, ratings times {ratings}",
            cost(own),
            cost(peer),
            ratio(peer, own),
            f"{peer['megabytes'] / own['megabytes']:.2g}",
        )


def extensive() -> Rows:
    yield "Study", "Ours", "Extensive LP, HiGHS", "Times faster"
    for case in ("118_ieee", "300_ieee"):
        peer = measure("extensive LP", case, REFERENCE)
        yield f"R-SCED, {case}", cost(ours(case)), cost(peer), ratio(peer, ours(case))
    for study, options in (("runrisklmp", {}), ("runriskprocure", {"alpha": 0.9})):
        own, peer = (
            measure(run, "118_ieee", options, farms=4, samples=200) for run in (study, "extensive LP")
        )
        yield f"`{study}`, 118_ieee, 4 farms, 200 samples", cost(own), cost(peer), ratio(peer, own)


def scale() -> Rows:
    yield (
        "R-SCED, all outages",
        "Ours",
        "`rundcopp`, no outages",
        "Ours over `rundcopp`",
        "Ours over ours on 1354",
    )
    for case in ("118_ieee", "300_ieee", "1354_pegase", "2869_pegase", "9241_pegase"):
        own, peer = ours(case), None if case == "9241_pegase" else measure("rundcopp", case)
        yield (
            case,
            cost(own),
            seconds(peer) if peer else "",
            ratio(own, peer, None) if peer else "",
            ratio(own, ours("1354_pegase"), None),
        )


def hard() -> Rows:
    yield "Hard setting", "Ours", "Rounds", "Gap"
    for name, own in (
        ("1354_pegase, alpha 0", ours("1354_pegase", alpha=0)),
        ("1354_pegase, alpha 0.999", ours("1354_pegase", alpha=0.999)),
        ("1354_pegase `api`", ours("1354_pegase__api")),
        (
            "1354_pegase, branch and unit outages",
            measure("runrsced", "1354_pegase", REFERENCE, unit_outages=True),
        ),
        ("2000_goc, quadratic costs", measure("runrsced", "2000_goc", REFERENCE, quadratic=True)),
    ):
        yield name, cost(own), own["risk"]["iterations"], f"{own['risk']['gap']:.0e}"


def methods() -> Rows:
    yield (
        "Case",
        "`cre`",
        "`benders`",
        "`cre_classic`",
        "`benders` over `cre`",
        "Recourse by region, neighbour, LP",
    )
    small, large = (
        ("two_bus", "30_ieee", "57_ieee", "118_ieee"),
        ("118_ieee__api", "300_ieee", "1354_pegase", "1354_pegase__api", "2869_pegase"),
    )
    ratios = []
    for case in small + large:
        found = [
            ours(case),
            ours(case, method="benders"),
            *([ours(case, method="cre_classic")] if case in small else []),
        ]
        ratio(found[-1], found[0])
        ratios.append(found[1]["seconds"] / found[0]["seconds"])
        cells = [f"{seconds(each)}, {each['risk']['iterations']} rounds" for each in found]
        counts = ", ".join(
            str(found[0]["risk"][name]) for name in ("region_hits", "region_steps", "recourse_lps")
        )
        yield case, *[*cells, ""][:3], ratio(found[1], found[0]), counts
    yield "Geometric mean", "", "", "", f"{statistics.geometric_mean(ratios):.2g}", ""


def workers() -> Rows:
    yield "Study", "`n_jobs=1`", "`n_jobs=2`", "Times faster"
    for case, options in (
        ("1354_pegase", {"alpha": 0, "method": "benders"}),
        ("1354_pegase__api", {"alpha": 0}),
        ("2869_pegase", {"alpha": 0}),
        ("1354_pegase", {}),
    ):
        one, two = ours(case, **options), ours(case, **options, n_jobs=2)
        yield (
            ", ".join([case, *(f"`{name}={value!r}`" for name, value in options.items())]),
            seconds(one),
            seconds(two),
            ratio(one, two),
        )


def frontier() -> Rows:
    yield "Case", "`risk_frontier`", "One solve in each interval", "Times faster"
    for case in ("30_ieee", "118_ieee"):
        own, peer = (measure(run, case, REFERENCE) for run in ("risk_frontier", "single solves"))
        yield case, seconds(own), seconds(peer), ratio(peer, own, 1e-4)


def samples() -> Rows:
    yield "Samples, 118_ieee with 4 farms", "`runrisklmp`", "`runriskprocure`"
    for count in (100, 1000, 10_000, 100_000):
        found = (
            measure(study, "118_ieee", farms=4, samples=count, trace=True)
            for study in ("runrisklmp", "runriskprocure")
        )
        yield f"{count:,}", *(f"{seconds(each)}, {each['allocated']:.2g} MB allocated" for each in found)


def wind() -> Rows:
    yield "1354_pegase, 1000 samples", "Ours", "Gap", "Ours over `rundcopp`"
    for study, farms, policy in (
        *((study, 5, "nodal") for study in ("runrisklmp", "runriskprocure")),
        *(
            (study, 20, policy)
            for study in ("runrisklmp", "runriskprocure")
            for policy in ("participation", "nodal")
        ),
    ):
        own = measure(study, "1354_pegase", {"policy": policy}, farms=farms, samples=1000)
        yield (
            f"`{study}`, {farms} farms, {policy}",
            cost(own),
            f"{own['risk']['gap']:.0e}",
            ratio(own, measure("rundcopp", "1354_pegase"), None),
        )


def primal_dual() -> Rows:
    yield (
        "`primal_dual`, five seeds",
        "Iterations",
        "Median time",
        "Largest cost error",
        "Largest CVaR violation",
    )
    for case in ("two_bus_wind", "five_bus_wind"):
        exact = measure("runriskprocure", case)["objective"]
        found = [
            measure("runriskprocure", case, {"method": "primal_dual", "seed": seed}) for seed in range(5)
        ]
        error = max(abs(each["objective"] / exact - 1) for each in found)
        violation = max(each["risk"]["violation_percent"] for each in found)
        time = statistics.median(each["seconds"] for each in found)
        yield (
            case,
            f"{found[0]['risk']['iterations']:,}",
            f"{time:.2g} s",
            f"{100 * error:.3f} %",
            f"{violation:.3f} %",
        )


SECTIONS: dict[str, Callable[[], Rows]] = {
    section.__name__: section
    for section in (scale, pypsa, extensive, hard, methods, workers, frontier, samples, wind, primal_dual)
}


def main(names: list[str]) -> None:
    if not set(names) <= SECTIONS.keys():
        raise SystemExit(f"{__doc__}\nThe sections are {', '.join(SECTIONS)}.")
    for name in names or SECTIONS:
        for number, row in enumerate(SECTIONS[name]()):
            print(
                "|",
                " | ".join(map(str, row)),
                "|" + ("\n|" + " --- |" * len(row)) * (number == 0),
                flush=True,
            )
        print()


if __name__ == "__main__":
    main(sys.argv[1:])
