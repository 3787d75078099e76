"""The tables of the wind studies."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..grid.extract import Conversion
from ..grid.model import Elements
from ..grid.ppc import Net
from ..lp.model import Solver
from ..solve.period import WindSolution
from ..wind.assessment import assess
from ..wind.opportunity import lost_opportunity, reserve_payments
from ..wind.problem import WindProblem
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
    tables = priced_tables(net, conversion, grid, policy.output, duals.prices, duals.branch_limits)
    measures = add_policy_tables(tables, problem, solution, base, settlement)
    if settlement is not None:
        tables["res_settlement"] = reserve_settlement(problem, solution, settlement, solver)
    tables["res_risk"] = risk_table(
        grid,
        tables.get("res_settlement"),
        (grid.units.costs.total(policy.output), problem.sample_costs(policy), problem.weights),
        problem.alpha or 0.0,
        (problem.objective(policy), solution.lower_bound),
        iterations=solution.iterations,
        **measures,
    )
    return tables


def add_policy_tables(
    tables: Tables, problem: WindProblem, solution: WindSolution, base: Floats, settlement: str | None
) -> dict[str, Any]:
    """Returns what belongs in `res_risk`."""
    grid, policy = problem.grid, solution.policy
    units, count, sources = grid.units, len(grid.units), _sources(problem)
    measured = assess(problem, policy)
    loading = loading_percent(grid, np.maximum(measured.cvar_high, -measured.cvar_low)[count:])
    columns = {
        "cvar_loading_percent": (loading, np.nan),
        "violation_probability": (measured.violation_probability[count:], 0.0),
    }
    add_branch_columns(tables, grid.branches, loading, dict(columns))
    _add_source_column(tables, problem, "lam_reserve", _source_prices(solution, settlement))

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
            "forecast_mw": (grid.fixed.injection * grid.fixed.sign)[problem.sources]
            + problem.dispatched(policy.output),
            "std_mw": np.sqrt(np.diag(problem.covariance)),
        }
    )
    costs = problem.sample_costs(policy)
    order, levels = np.argsort(costs), np.linspace(0, 1, _QUANTILES + 1)
    reached = np.minimum(np.searchsorted(np.cumsum(problem.weights[order]), levels - 1e-12), len(costs) - 1)
    tables["res_cost_quantile"] = pd.DataFrame({"level": levels, "cost": costs[order[reached]]})

    excess = np.maximum(measured.cvar_excess, 0.0)
    size = np.maximum(
        np.append(np.maximum(-units.lower, units.upper), grid.branches.size), problem.tolerance_mw
    )
    measures = {
        "samples": len(costs),
        "violation_mw": excess.max(),
        "violation_percent": 100 * (excess / size).max(),
    }
    return measures | ({"settlement": settlement} if settlement else {})


def reserve_settlement(
    problem: WindProblem,
    solution: WindSolution,
    settlement: str,
    solver: Solver,
    *,
    with_outages: bool = False,
) -> pd.DataFrame:
    grid, policy, duals = problem.grid, solution.policy, solution.duals
    paid, lost = duals.paid(settlement == "locational"), np.full(len(grid.units), np.nan)
    reserve = np.append(reserve_payments(problem, policy, paid), np.zeros(len(grid.fixed)))
    reserve[len(grid.units) + problem.sources] = -_source_prices(solution, settlement)
    if not solution.stopped:
        lost = lost_opportunity(problem, policy, duals, paid, solver, own_limits_priced=not with_outages)
    return settlement_table(grid, policy.output, duals.prices.nodal(grid), reserve, lost)


def add_price_intervals(
    tables: Tables,
    net: Net,
    conversion: Conversion,
    problem: WindProblem,
    resamples: list[WindSolution],
    settlement: str,
    confidence: float,
) -> None:
    count, nodes = problem.grid.network.node_count, conversion.bus_nodes(net.bus.index)
    drawn = np.array(
        [
            np.append(
                solved.duals.prices.nodal(solved.duals.problem.grid)[:count],
                _source_prices(solved, settlement),
            )
            for solved in resamples
        ]
        or [np.full(count + len(problem.sources), np.nan)]
    )
    for end, ends in zip(
        ("low", "high"), np.quantile(drawn, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    ):
        tables["res_bus"][f"lam_p_{end}"] = or_nan(ends[:count], nodes)
        _add_source_column(tables, problem, f"lam_reserve_{end}", ends[count:])
