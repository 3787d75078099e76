"""The benchmark: `python benchmarks/run.py [section ...]` prints the tables of docs/performance.md.

A time is the median CPU time of a few whole calls. The sections `joint` and `time_series` need RTS_GMLC_DIR.
"""

from __future__ import annotations

import statistics
import sys
from functools import partial
from typing import Any

from harness import (
    Answer,
    Rows,
    by_turns,
    cost,
    first_study,
    measure,
    peer,
    print_sections,
    ratio,
    seconds,
    yardsticks,
)

REFERENCE = {"voll": 1000, "overload_penalty": 1e4}


def ours(case: str, **options: Any) -> Answer:
    return measure("runrsced", case, ({} if case == "two_bus" else REFERENCE) | options)


def first() -> Rows:
    yield "First `runrsced` after an install", "Time"
    for case in ("case39", "case118"):
        yield case, seconds(first_study(case))


def egret() -> Rows:
    yield "Preventive N-1", "Ours", "Egret", "Times faster"
    for case, ratings in {"118_ieee": 1.4, "300_ieee": 5.1, "1354_pegase": 3.5, "2869_pegase": 3.5}.items():
        own, other = (
            measure("runrsced", case, {"mode": "preventive"}, ratings=ratings),
            peer("egret", case, ratings),
        )
        yield f"{case}, ratings times {ratings}", seconds(own), seconds(other), ratio(other, own)


def extensive() -> Rows:
    yield "Study on 118_ieee", "Ours", "Extensive LP, HiGHS", "Times faster"
    own, other = ours("118_ieee"), measure("extensive LP", "118_ieee", REFERENCE)
    yield "R-SCED", seconds(own), seconds(other), ratio(other, own)
    own, other = (measure(run, "118_ieee", farms=4, samples=200) for run in ("runrisklmp", "extensive LP"))
    yield "`runrisklmp`, 4 farms, 200 samples", seconds(own), seconds(other), ratio(other, own)


def scale() -> Rows:
    yield "R-SCED, all outages", "Ours", "`rundcopp`, no outages", "Ours over `rundcopp`"
    for case in ("case39", "118_ieee", "300_ieee", "588_sdet", "1354_pegase", "2869_pegase"):
        own, other, over = by_turns(
            partial(measure, "runrsced", case, REFERENCE), partial(measure, "rundcopp", case), None
        )
        yield case, seconds(own), seconds(other), over
    own = measure("runrsced", "9241_pegase", REFERENCE, fresh=True)
    yield "9241_pegase", cost(own), "", ""


def hard() -> Rows:
    yield "Hard setting", "Ours", "Yardsticks", "Rounds", "Gap"
    for name, own in (
        ("1354_pegase, alpha 0", ours("1354_pegase", alpha=0)),
        ("1354_pegase, alpha 0.999", ours("1354_pegase", alpha=0.999)),
        ("1354_pegase `api`", ours("1354_pegase__api")),
        (
            "1354_pegase, branch and unit outages",
            measure("runrsced", "1354_pegase", REFERENCE, unit_outages=True),
        ),
        ("2000_goc, quadratic costs", measure("runrsced", "2000_goc", REFERENCE, quadratic=True)),
        ("2869_pegase, alpha 0", ours("2869_pegase", alpha=0)),
    ):
        yield (
            name,
            seconds(own),
            yardsticks(own),
            own["risk"]["iterations"],
            f"{own['risk']['gap']:.0e}",
        )


def islands() -> Rows:
    yield '`islanding="balance"`', "Ours", "Yardsticks", "Rounds", "Recourse problems"
    for case, options in (
        ("588_sdet", REFERENCE),
        ("1354_pegase", REFERENCE),
        ("case3120sp", {"alpha": 0.99, "overload_penalty": 1e4}),
    ):
        study = partial(measure, "runrsced", case, options | {"islanding": "balance"})
        own, _, over = by_turns(study, partial(measure, "rundcopp", "1354_pegase"), None)
        solved = sum(own["risk"][name] for name in ("region_hits", "region_steps", "recourse_lps"))
        yield case, seconds(own), over, own["risk"]["iterations"], f"{solved:,}"


def bought() -> Rows:
    yield "1354_pegase, branch and unit outages", "Reserve is bought", "Recourse is free", "Ratio"
    for alpha in (0.95, 0, 0.999):
        free = partial(measure, "runrsced", "1354_pegase", REFERENCE | {"alpha": alpha}, unit_outages=True)
        *found, over = by_turns(partial(free, reserve_prices=True), free, None)
        yield (
            f"alpha {alpha}",
            *(f"{seconds(each)}, {each['risk']['iterations']} rounds" for each in found),
            over,
        )


def joint() -> Rows:
    yield "All outages, 1000 samples", "Seed", "Outages", "Wind", "Joint", "Over their sum", "Gap"
    for name, case, farms in (
        ("RTS-GMLC, real errors", "RTS-GMLC", {}),
        ("1354_pegase, 5 farms", "1354_pegase", {"farms": 5}),
    ):
        for seed in (1, 2, 3):
            wind, both = (
                measure(run, case, options, samples=1000, seed=seed, **farms)
                for run, options in (("runrisklmp", {}), ("runrsced", REFERENCE))
            )
            over = ratio(both, {"seconds": ours(case)["seconds"] + wind["seconds"]}, None)
            yield (
                name,
                seed,
                seconds(ours(case)),
                seconds(wind),
                seconds(both),
                over,
                f"{both['risk']['gap']:.0e}",
            )


def time_series() -> Rows:
    yield "`run_timeseries`, all outages", "Ours", "Yardsticks"
    own = measure("time series", "RTS-GMLC", REFERENCE)
    yield "24 steps of RTS-GMLC", seconds(own), yardsticks(own)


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
            seconds(one, "elapsed"),
            seconds(two, "elapsed"),
            ratio(one, two, clock="elapsed"),
        )


def frontier() -> Rows:
    yield "Case", "`risk_frontier`", "One solve in each interval", "Times faster"
    for case in ("30_ieee", "118_ieee"):
        own, other = (measure(run, case, REFERENCE) for run in ("risk_frontier", "single solves"))
        yield case, seconds(own), seconds(other), ratio(other, own, 1e-4)


def samples() -> Rows:
    yield "Samples, 118_ieee with 4 farms", "`runrisklmp`", "`runriskprocure`"
    for count in (100, 1000, 10_000, 100_000):
        found = [
            measure(study, "118_ieee", farms=4, samples=count, trace=True)
            for study in ("runrisklmp", "runriskprocure")
        ]
        yield (
            f"{count:,}",
            *(f"{seconds(each)}, {each['allocated']:.2g} MB allocated" for each in found),
        )


def wind() -> Rows:
    yield "1354_pegase, 1000 samples", "Ours", "Gap", "Yardsticks"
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
            seconds(own),
            f"{own['risk']['gap']:.0e}",
            yardsticks(own),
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


if __name__ == "__main__":
    security = scale, first, egret, extensive, hard, islands, bought, methods, workers, frontier, time_series
    print_sections((*security, samples, wind, joint, primal_dual), sys.argv[1:], __doc__)
