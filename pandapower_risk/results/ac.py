"""What the AC correction adds to a study's tables, and what it replaces in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..ac.state import AcState
from ..arrays import Floats, sum_by
from ..correction.corrector import Replay
from ..correction.diagnosis import diverged_states, reactive_overloads
from ..correction.loop import Corrected
from ..correction.survey import Survey
from ..dispatch.nominal import Prices
from ..errors import listing, warn
from ..grid.auxiliary import padded
from ..grid.extract import Conversion
from ..grid.model import BRANCH_TABLES
from ..grid.ppc import Net
from ..grid.tables import BUS_COLUMNS, numbers
from ..rsced.methods.solve import Solution
from .branches import branch_columns
from .nominal import add_branch_columns, or_nan
from .state import Tables

_VOLTAGE_ROUNDING = 1e-6


def loss_prices(replay: Replay, prices: Prices) -> Floats:
    """At each node, the part of the price that is due to the marginal losses. It is zero at the reference."""
    grid, rows = replay.period.grid, replay.linearisation.loss_rows
    return grid.network.weighted_factors(prices.side[rows] @ grid.side.on_flows[rows]) + 0 * prices.security


def loading_prices(replay: Replay, prices: Prices) -> Floats:
    """For each branch, the price of its AC loading, for each MW of its limit."""
    linear = replay.linearisation
    return sum_by(linear.branches, np.abs(prices.side[linear.loading_rows]), len(linear.grid.branches))


def losses_mw(replay: Replay) -> float:
    """All that the units and the fixed elements put in and do not take out."""
    grid, output = replay.period.grid, replay.outcome.output
    injected = grid.unit_injection @ (output * ~grid.units.auxiliary)
    return float(injected.sum() + grid.fixed.injection[~grid.fixed.auxiliary].sum())


def loss_surplus(replay: Replay, prices: Prices) -> float:
    """What the parts of the price for energy and losses leave with the operator."""
    grid = replay.period.grid
    price, output = prices.parts(grid)[0] + loss_prices(replay, prices), replay.outcome.output
    fixed = (price[grid.fixed.node] * grid.fixed.injection)[~grid.fixed.auxiliary].sum()
    return 0.0 - float((grid.node_to_unit @ price) @ (output * ~grid.units.auxiliary) + fixed)


def correction_columns(corrected: Corrected[Any]) -> dict[str, Any]:
    """For `res_risk`."""
    missed = np.max([np.abs(replay.mismatch_mw).sum() for replay in corrected.replays])
    diverged = sum(len(replay.survey.diverged) for replay in corrected.replays if replay.survey)
    return {
        "ac_settled": not corrected.unsettled,
        "ac_rounds": corrected.rounds,
        "ac_mismatch_mw": missed,
        "ac_diverged_outages": diverged,
    }


def with_ac_loadings(solution: Solution, replay: Replay) -> Solution:
    """The worst flows after the outages, as the MW that give their AC loadings."""
    if replay.survey is None:
        return solution
    rating, count = replay.period.grid.branches.rating, replay.survey.worst_cause.shape[1]
    causes = padded(replay.survey.worst_cause, len(rating), -1)
    flows = replay.survey.worst_percent * np.where(np.isfinite(rating), rating, 0.0)[:count] / 100
    return replace(solution, worst_flows=padded(flows, len(rating)), worst_causes=causes)


def add_ac(
    tables: Tables, net: Net, conversion: Conversion, corrected: Corrected[Any], prices: Prices
) -> None:
    (replay,), nodes, bus = corrected.replays, conversion.bus_nodes(net.bus.index), tables["res_bus"]
    bus["lam_loss"] = or_nan(loss_prices(replay, prices), nodes)
    bus["lam_congestion"] -= bus["lam_loss"]
    mu = loading_prices(replay, prices)
    before = {et: tables[f"res_{et}"].mu.copy() for et in BRANCH_TABLES}
    add_branch_columns(tables, replay.period.grid.branches, mu, {"mu": (mu, 0.0)})
    for et, of_bounds in before.items():
        tables[f"res_{et}"]["mu"] += of_bounds
    tables["res_constraint"] = tables["res_constraint"].iloc[: len(conversion.grid.side.names)].copy()
    outside = np.nan
    if "res_contingency" in tables:
        _add_outage_columns(tables["res_contingency"], replay.survey)
    if replay.state is not None:
        _set_power_flow(tables, net, conversion, replay.state)
        outside = warn_of_voltages(net, [numbers(bus, "vm_pu")])
    tables["res_risk"] = tables["res_risk"].assign(
        **correction_columns(corrected),
        losses_mw=losses_mw(replay),
        loss_surplus=loss_surplus(replay, prices),
        voltage_violations=outside,
    )


def _add_outage_columns(table: pd.DataFrame, survey: Survey | None) -> None:
    rows, table["ac_overload_mva"] = table.index[table.cost.notna()], np.nan
    if survey is not None:
        table.loc[rows[list(survey.overload_mva)], "ac_overload_mva"] = np.array(
            list(survey.overload_mva.values())
        )
        table.loc[rows[list(survey.diverged)], "status"] = "not converged"


def _set_power_flow(tables: Tables, net: Net, conversion: Conversion, state: AcState) -> None:
    power = np.zeros((2, len(conversion.live_branches)), dtype=complex)
    power[:, conversion.live_branches] = state.power_mva
    vm_pu, degrees = (
        or_nan(part, conversion.node_of) for part in (state.vm_pu, np.angle(state.voltage, deg=True))
    )
    columns = branch_columns(net, conversion.case, power, vm_pu, degrees)
    for et in ("bus", *BUS_COLUMNS):
        if len(net[et]) and et != "switch" and et not in BRANCH_TABLES:
            for column in BUS_COLUMNS.get(et, ("",)):
                at, end = (
                    conversion.case.nodes(net[et][column] if column else net.bus.index),
                    column.removesuffix("bus"),
                )
                columns[et] = columns.get(et, {}) | {f"vm_{end}pu": vm_pu[at], f"va_{end}degree": degrees[at]}
    for et, values in columns.items():
        table = tables[f"res_{et}"]
        for name in table.columns.intersection(pd.Index(values)):
            table[name] = values[name]


def warn_of_voltages(net: Net, states: Sequence[Floats]) -> int:
    """`states` are the voltages of the buses. Returns how many are out of their band in any."""
    vm_pu = np.array(states)
    beyond = np.nan_to_num(
        np.fmax(numbers(net.bus, "min_vm_pu") - vm_pu, vm_pu - numbers(net.bus, "max_vm_pu"))
    )
    worst, state = beyond.max(axis=0), beyond.argmax(axis=0)
    outside = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > _VOLTAGE_ROUNDING)]
    if len(outside):
        named = listing((f"{net.bus.index[at]} ({vm_pu[state[at], at]:.4f} per unit)" for at in outside), 3)
        warn(
            f"The voltage is out of its band at bus {named}. ac=True decides no voltages; check_ac lists them all."
        )
    return len(outside)


def warn_of_correction(corrected: Corrected[Any]) -> None:
    if corrected.unsettled:
        warn(
            f"The plan has NOT settled, and may not hold in an AC power flow: {corrected.stopped} stopped the "
            f"correction after {corrected.rounds} rounds, and {'; '.join(corrected.unsettled)}. It has no prices."
        )
        return
    if any(replay.warm_only for replay in corrected.replays):
        warn(
            "The plan's AC power flow converges only from a start near its solution, and not from runpp's own. "
            "Give runpp the voltages in res_bus, with init='results'."
        )
    diverged, reactive = [], []
    for replay in corrected.replays:
        survey, problem = replay.survey, replay.period.security
        if survey is not None and problem is not None:
            diverged += [replay.name + diverged_states(survey, problem)] * bool(survey.diverged)
            reactive += [replay.name + reactive_overloads(survey, problem)] * bool(survey.reactive)
    for found, upshot in (
        (diverged, "The plan is NOT shown to be secure there, and keeps the limits of the DC model alone."),
        (reactive, "The plan pays for no more of such an overload than its active power."),
    ):
        if found:
            warn(
                found[0]
                + f" The same holds in {len(found) - 1} more steps." * (len(found) > 1)
                + f" {upshot}"
            )
