"""`runriskassess` beside its peers: `python benchmarks/assess.py [section ...]`. The section `year` needs RTS_GMLC_DIR.

The peers get a seeded sample of the outages. Their time for it, net of their set-up, is scaled up to all.
"""

from __future__ import annotations

import copy
import logging
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pypowsybl as powsybl
from harness import HERE, Rows, print_sections
from memory import peak_megabytes
from pandapower.contingency import run_contingency

import pandapower_risk as ppr
from pandapower_risk.grid.extract import convert

sys.path.insert(0, str(HERE.parent / "tests"))
from grids import pglib
from plans import merit_order_days, with_merit_order

TURNS = 3
SAMPLES = {"run_contingency": 30, "pypowsybl": 400}
KV = 100.0
Pairs = set[tuple[str, str]]
"""Of an outage and a branch that it overloads, each as "line 3"."""


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    started = time.process_time()
    answer = call()
    return time.process_time() - started, answer


@cache
def yardstick() -> float:
    net = pglib("1354_pegase")
    return statistics.median(timed(partial(pp.rundcopp, net))[0] for _ in range(TURNS))


def at_its_optimum(case: str) -> Any:
    """The plan of a DC OPF with no outages. All three contenders hold a branch to 110 % after an outage."""
    net = pglib(case)
    pp.runrsced(net, contingencies={})
    ppr.apply_dispatch(net)
    for et in ("line", "trafo", "impedance"):
        net[et]["max_loading_percent_nminus1"] = 110.0
    return net


def by_pandapower(net: Any) -> Callable[[list[str]], Callable[[], Any]]:
    state = copy.deepcopy(net)

    def prepare(outages: list[str]) -> Callable[[], Any]:
        cases = {
            et: {"index": [int(one.split()[1]) for one in outages if one.startswith(et)]}
            for et in ("line", "trafo")
        }
        return partial(
            run_contingency, state, cases, contingency_evaluation_function=pp.rundcpp, write_to_net=False
        )

    return prepare


def overloading(result: Any) -> set[str]:
    return {
        f"{et} {at}"
        for et in ("line", "trafo")
        for at in result[et]["index"][result[et]["causes_overloading"]]
    }


def for_powsybl(net: Any) -> Any:
    """The same DC grid, with the solved net's injections and a limit on each branch's MW."""
    grid, built = convert(net).grid, powsybl.network.create_empty()
    network, branches = grid.network, grid.branches
    nodes = np.array([f"node {at}" for at in range(network.node_count)])
    built.create_substations(id="all")
    built.create_voltage_levels(id="level", substation_id="all", topology_kind="BUS_BREAKER", nominal_v=KV)
    built.create_buses(pd.DataFrame({"voltage_level_id": "level"}, pd.Index(nodes, name="id")))
    drawn = {
        "voltage_level_id": "level",
        "bus_id": nodes,
        "p0": net.res_bus.p_mw[grid.node_bus].to_numpy(),
        "q0": 0.0,
    }
    built.create_loads(pd.DataFrame(drawn, pd.Index("load at " + nodes.astype(object), name="id")))
    built.create_generators(
        id="slack", voltage_level_id="level", bus_id=nodes[network.reference[0]], min_p=-1e5, max_p=1e5,
        target_p=0.0, target_v=KV, voltage_regulator_on=True,
    )  # fmt: skip
    names = pd.Index([f"{et} {at}" for et, at in zip(branches.et, branches.element)], name="id")
    ends = {"voltage_level1_id": "level", "voltage_level2_id": "level", "bus1_id": nodes[network.start]}
    table = pd.DataFrame(
        ends | {"bus2_id": nodes[network.end], "r": 0.0, "x": KV**2 / network.susceptance}, names
    )
    shifting, degree = branches.shift_flow != 0, np.degrees(branches.shift_flow / network.susceptance)
    built.create_lines(table[~shifting].assign(g1=0.0, b1=0.0, g2=0.0, b2=0.0))
    built.create_2_windings_transformers(table[shifting].assign(g=0.0, b=0.0, rated_u1=KV, rated_u2=KV))
    built.create_phase_tap_changers(
        pd.DataFrame(
            {"low_tap": 0, "tap": 0, "regulating": False, "regulation_mode": "CURRENT_LIMITER"},
            names[shifting],
        ),
        pd.DataFrame(
            {"alpha": degree[shifting], "rho": 1.0, "r": 0.0, "x": 0.0, "g": 0.0, "b": 0.0}, names[shifting]
        ),
    )
    limits = {
        "side": "ONE",
        "name": "",
        "type": "ACTIVE_POWER",
        "value": branches.emergency_limit,
        "acceptable_duration": -1,
    }
    built.create_loading_limits(
        pd.DataFrame(limits, names.rename("element_id"))[np.isfinite(branches.emergency_limit)]
    )
    return built


def by_powsybl(net: Any) -> Callable[[list[str]], Callable[[], Any]]:
    built = for_powsybl(net)
    parameters = powsybl.security.Parameters(
        powsybl.loadflow.Parameters(distributed_slack=False), provider_parameters={"dcFastMode": "true"}
    )

    def prepare(outages: list[str]) -> Callable[[], Any]:
        analysis = powsybl.security.create_analysis()
        analysis.add_single_element_contingencies(outages)
        return lambda: analysis.run_dc(built, parameters).limit_violations

    return prepare


def violations(net: Any, outages: list[str]) -> Pairs:
    table = net.res_violation.join(net.res_contingency.members, on="contingency")
    table = table[table.members.isin(outages) & (table.loading_before_percent > table.limit_percent)]
    return set(zip(table.members, table.et + " " + table.element.astype(str)))


def require_agreement(peer: str, answer: Any, ours: Pairs) -> int:
    """Returns how many violations the peer has reported."""
    if peer == "run_contingency":
        found = overloading(answer)
        agree = found == {outage for outage, branch in ours if not branch.startswith("impedance")}
    else:
        # It leaves out a violation of the intact grid, unless the outage makes that a tenth worse.
        found = set(answer.index)
        known = {branch for outage, branch in found if not outage}
        agree = {pair for pair in found ^ ours if pair[1] not in known} == set()
    if not (agree and found):
        raise SystemExit(f"{peer} reports other violations than we do, or none: {sorted(found)[:20]}")
    return len(found)


def spread(values: list[float], form: str) -> str:
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def peers() -> Rows:
    yield (
        "Grid",
        "Outages, and those with a recourse",
        "Ours",
        "Yardsticks",
        *(f"{name}" for name in SAMPLES),
        "Times the faster",
    )
    for case in ("1354_pegase", "2869_pegase", "9241_pegase"):
        net = at_its_optimum(case)
        pp.runriskassess(net)
        table, rng = net.res_contingency.dropna(subset="cost"), np.random.default_rng(0)
        # run_contingency knows no impedances. The worst outage is in each sample, so that there is a violation to find.
        able, calls = table[table.et != "impedance"].sort_values("cost", ascending=False).members.tolist(), {}
        for (name, count), make in zip(SAMPLES.items(), (by_pandapower, by_powsybl)):
            prepare, sample = make(net), [able[0], *rng.choice(able[1:], count, replace=False).tolist()]
            calls[name] = prepare(sample[:1]), prepare(sample)
            require_agreement(name, calls[name][1](), violations(net, sample))
        times: dict[str, list[float]] = {name: [] for name in ("ours", *calls)}
        for _ in range(TURNS):
            times["ours"].append(timed(partial(pp.runriskassess, net))[0])
            for name, (one, many) in calls.items():
                times[name].append((timed(many)[0] - timed(one)[0]) * len(table) / SAMPLES[name])
        faster = [min(others) / own for own, *others in zip(*times.values())]
        own, *others = (statistics.median(each) for each in times.values())
        counts = f"{len(table):,} and {(table.status != 'secure').sum():,}"
        yield (
            case,
            counts,
            f"{own:.3g} s",
            f"{own / yardstick():.2g}",
            *(f"{one:,.0f} s" for one in others),
            spread(faster, ".0f"),
        )


def overloaded() -> Rows:
    """These plans overload the grid as they stand, so every outage needs a recourse."""
    yield "Plan", "Overloaded branches", "Rows of `res_violation`", "Ours", "Yardsticks"
    plans = {
        f"{case} in merit order": with_merit_order(pglib(case)) for case in ("1354_pegase", "2869_pegase")
    }
    plans |= {
        f"pandapower's {case}": getattr(pandapower.networks, case)()
        for case in ("case2869pegase", "case3120sp")
    }
    for name, net in plans.items():
        times = [timed(partial(pp.runriskassess, net))[0] for _ in range(TURNS)]
        counts = net.res_risk.overloaded_branches[0], f"{len(net.res_violation):,}"
        yield (
            name,
            *counts,
            f"{statistics.median(times):.3g} s",
            spread([one / yardstick() for one in times], ".2g"),
        )


def year() -> Rows:
    yield "RTS-GMLC", "Outages with a recourse", "Ours", "Yardsticks", "Peak memory"
    net, profiles = merit_order_days(os.environ["RTS_GMLC_DIR"], "2020-01-01", 366)
    own = timed(partial(pp.runriskassess, net, profiles=profiles))[0]
    acting, steps = len(net.res_schedule_contingency), net.res_risk.steps[0]
    yield (
        f"{steps:,} hours",
        f"{acting:,}",
        f"{own:.3g} s",
        f"{own / yardstick():.0f}",
        f"{peak_megabytes():,.0f} MB",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    pp.runriskassess(with_merit_order(pglib("57_ieee")))
    print_sections([year, peers, overloaded], sys.argv[1:], __doc__)
