"""The tables of the wind studies."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..grid.extract import Conversion
from ..grid.model import Elements
from ..grid.ppc import Net
from ..lp.model import Solver
from ..wind.assessment import assess
from ..wind.opportunity import lost_opportunity, reserve_payments
from ..wind.problem import WindProblem
from ..wind.search import WindSolution
from .angles import priced_tables
from .nominal import add_branch_columns, by_row, loading_percent, or_nan
from .settlement import risk_table, settlement_table
from .state import Tables

_QUANTILES = 200


def _source_prices(solution: WindSolution, settlement: str | None) -> Floats:
    return solution.duals.charged(solution.policy.shares, settlement == "locational")


def _sources(problem: WindProblem) -> Elements:
    return Elements(problem.grid.fixed.et[problem.sources], problem.grid.fixed.element[problem.sources])


def _add_source_column(tables: Tables, problem: WindProblem, name: str, values: Floats) -> None:
    for et in ("sgen", "load"):
        table = tables[f"res_{et}"]
        table[name] = by_row(table.index, et, _sources(problem), values, np.nan)


def wind_tables(
    net: Net,
    conversion: Conversion,
    problem: WindProblem,
    solution: WindSolution,
    base: Floats,
    settlement: str | None,
    solver: Solver,
) -> Tables:
    """`base` is each source's set point. With no `settlement` there are prices, but no payments."""
    grid, policy, duals = problem.grid, solution.policy, solution.duals
    units, count, sources = grid.units, len(grid.units), _sources(problem)
    tables = priced_tables(net, conversion, grid, policy.output, duals.prices, duals.limit[:, count:])
    measured = assess(problem, policy)
    loading = loading_percent(grid, np.maximum(measured.cvar_high, -measured.cvar_low)[count:])
    columns = {
        "cvar_loading_percent": (loading, np.nan),
        "violation_probability": (measured.violation_probability[count:], 0.0),
    }
    add_branch_columns(tables, grid.branches, loading, dict(columns))
    reserve_price = _source_prices(solution, settlement)
    _add_source_column(tables, problem, "lam_reserve", reserve_price)

    unit, source = np.nonzero(policy.shares)
    tables["res_policy"] = pd.DataFrame(
        {
            "et": units.et[unit],
            "element": units.element[unit],
            "source_et": sources.et[source],
            "source": sources.element[source],
            "share": policy.shares[unit, source],
        }
    )
    tables["res_uncertainty"] = pd.DataFrame(
        {
            "et": sources.et,
            "element": sources.element,
            "set_point_mw": base,
            "forecast_mw": (grid.fixed.injection * grid.fixed.sign)[problem.sources],
            "std_mw": np.sqrt(np.diag(problem.covariance)),
        }
    )
    costs = problem.sample_costs(policy)
    order, levels = np.argsort(costs), np.linspace(0, 1, _QUANTILES + 1)
    reached = np.minimum(np.searchsorted(np.cumsum(problem.weights[order]), levels - 1e-12), len(costs) - 1)
    tables["res_cost_quantile"] = pd.DataFrame({"level": levels, "cost": costs[order[reached]]})

    if settlement is not None:
        paid = duals.paid(settlement == "locational")
        reserve = np.append(reserve_payments(problem, policy, paid), np.zeros(len(grid.fixed)))
        reserve[count + problem.sources] = -reserve_price
        lost = lost_opportunity(problem, policy, duals, paid, solver)
        price = duals.prices.nodal(grid)
        tables["res_settlement"] = settlement_table(grid, policy.output, price, reserve, lost)
    excess = np.maximum(measured.cvar_excess, 0.0)
    size = np.maximum(np.maximum(np.abs(problem.lower), np.abs(problem.upper)), problem.tolerance_mw)
    tables["res_risk"] = risk_table(
        grid,
        tables.get("res_settlement"),
        (units.costs.total(policy.output), costs, problem.weights),
        problem.alpha or 0.0,
        (problem.objective(policy), solution.lower_bound),
        iterations=solution.iterations,
        samples=len(costs),
        violation_mw=float(excess.max()),
        violation_percent=float(100 * (excess / size).max()),
        **({"settlement": settlement} if settlement else {}),
    )
    return tables


def add_price_intervals(
    tables: Tables,
    net: Net,
    conversion: Conversion,
    problem: WindProblem,
    resamples: list[WindSolution],
    settlement: str,
    confidence: float,
) -> None:
    grid, nodes = problem.grid, conversion.bus_nodes(net.bus.index)
    drawn = np.array(
        [
            np.append(solved.duals.prices.nodal(grid), _source_prices(solved, settlement))
            for solved in resamples
        ]
        or [np.full(grid.network.node_count + len(problem.sources), np.nan)]
    )
    for end, ends in zip(
        ("low", "high"), np.quantile(drawn, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    ):
        tables["res_bus"][f"lam_p_{end}"] = or_nan(ends[: grid.network.node_count], nodes)
        _add_source_column(tables, problem, f"lam_reserve_{end}", ends[grid.network.node_count :])
