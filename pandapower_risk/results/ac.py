"""What the AC correction adds to a study's tables, and what it replaces in them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..ac.corrector import Replay
from ..ac.loop import Corrected
from ..ac.network import AcState
from ..ac.outages import Survey
from ..arrays import Floats, sum_by
from ..grid.auxiliary import padded
from ..grid.extract import Conversion
from ..grid.model import BRANCH_TABLES
from ..grid.ppc import Net
from ..grid.prices import Prices
from ..grid.tables import BUS_COLUMNS, numbers
from ..solve.period import Solution
from .branches import branch_columns
from .corrections import Corrections
from .nominal import add_branch_columns, or_nan
from .state import Tables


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
    if "res_contingency" in tables:
        _add_outage_columns(tables["res_contingency"], replay.survey)
    if replay.state is not None:
        set_power_flow(tables, net, conversion, replay.state)
    corrections = Corrections()
    corrections.add(corrected, 1)
    tables["res_risk"] = tables["res_risk"].assign(
        **corrections.report(net, numbers(bus, "vm_pu")[None]),
        losses_mw=losses_mw(replay),
        loss_surplus=loss_surplus(replay, prices),
    )


def _add_outage_columns(table: pd.DataFrame, survey: Survey | None) -> None:
    rows, table["ac_overload_mva"] = table.index[table.cost.notna()], np.nan
    if survey is not None:
        table.loc[rows[list(survey.overload_mva)], "ac_overload_mva"] = np.array(
            list(survey.overload_mva.values())
        )
        table.loc[rows[list(survey.diverged)], "status"] = "not converged"


def set_power_flow(tables: Tables, net: Net, conversion: Conversion, state: AcState) -> None:
    """Replace the flows and the voltages of the DC model."""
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
