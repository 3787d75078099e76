"""The tables of R-SCED."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints
from ..cvar import cvar, tail_weights
from ..grid.extract import Conversion
from ..grid.model import CORRECTION, Grid
from ..grid.ppc import Net
from ..model.security.part import Binding
from ..recourse.plan import Plan, with_blackout
from ..recourse.problem import Problem
from ..solve.frontier import Interval
from ..solve.period import Solution
from .angles import priced_tables
from .frames import frame
from .nominal import BranchValues, loading_percent
from .settlement import risk_table, settlement_table
from .state import Tables

_COUNTS = ("iterations", "recourse_lps", "region_hits", "region_steps", "region_lps")


def security_tables(
    net: Net,
    conversion: Conversion,
    problem: Problem,
    listed: pd.DataFrame,
    rows: Ints,
    solution: Solution,
    alpha: float,
    limit_prices: Floats | None = None,
) -> Tables:
    """`listed` has a row for each requested outage, and `rows` are those of the problem's."""
    grid, plan, prices = problem.grid, solution.plan, solution.prices
    tables = priced_tables(
        net,
        conversion,
        grid,
        plan.output,
        prices,
        prices.branch_limits if limit_prices is None else limit_prices,
        _worst_loadings(grid, listed, rows, solution),
    )
    tables["res_contingency"] = contingency_table(problem, listed, rows, plan, alpha)
    tables["res_recourse"] = recourse_table(problem, rows, plan)
    tables["res_binding"] = binding_table(problem, rows, solution.binding)

    units, price = grid.units, prices.nodal(grid)
    earned = grid.node_to_unit @ price
    lost = units.costs.best_profit(earned, units.lower, units.upper) - (
        earned * plan.output - units.costs.each(plan.output)
    )
    settlement = settlement_table(grid, plan.output, price, np.zeros(len(units) + len(grid.fixed)), lost)
    tables["res_settlement"] = settlement
    tables["res_risk"] = risk_table(
        grid,
        settlement,
        (plan.costs[0], plan.costs, problem.distribution),
        alpha,
        (cvar(plan.costs, problem.distribution, alpha), solution.lower_bound),
        **shedding(problem, plan),
        **{name: solution.counts[name] for name in _COUNTS},
    )
    return tables


def shedding(problem: Problem, plan: Plan) -> dict[str, float]:
    return {
        "expected_shed_mw": float(problem.distribution @ plan.shed_mw),
        "largest_shed_mw": float(plan.shed_mw.max()),
    }


def contingency_table(
    problem: Problem, listed: pd.DataFrame, rows: Ints, plan: Plan, alpha: float
) -> pd.DataFrame:
    overload, moved = np.zeros((2, len(rows)))
    for outage, action in plan.actions.items():
        overload[outage], moved[outage] = action.overload_mw, len(action.moved)
    small, status = problem.grid.tolerance_mw, listed["status"].to_numpy().copy()
    status[rows] = np.select(
        [overload > small, plan.shed_mw[1:] > small, moved > 0], ["overload", "shed", "redispatch"], "secure"
    )
    values = {
        "probability": (problem.probability, 0.0),
        "cost": (plan.costs[1:], np.nan),
        "shed_mw": (plan.shed_mw[1:], np.nan),
        "overload_mw": (overload, np.nan),
        "risk_weight": (tail_weights(plan.costs, problem.distribution, alpha)[1:], 0.0),
    }
    columns = {name: listed[name].to_numpy() for name in ("name", "et", "element")} | {"status": status}
    for name, (modelled, default) in values.items():
        columns[name] = np.full(len(listed), default)
        columns[name][rows] = modelled
    return frame(
        columns | {name: listed[name].to_numpy() for name in ("members", "one_circuit")}, listed.index.view()
    )


def recourse_table(problem: Problem, rows: Ints, plan: Plan) -> pd.DataFrame:
    units, fixed = problem.grid.units, problem.grid.fixed
    real = np.append(units.et, fixed.et) != CORRECTION
    found = [(NO_INTS, NO_INTS, NO_FLOATS)]
    for outage, action in plan.actions.items():
        move = with_blackout(problem, outage, action)
        moved = np.flatnonzero(move * real)
        found.append((np.full(len(moved), rows[outage]), moved, move[moved]))
    contingency, resource, move = map(np.concatenate, zip(*found))
    table = frame(
        {
            "contingency": contingency,
            "et": np.concatenate([units.et, fixed.et])[resource],
            "element": np.concatenate([units.element, fixed.element])[resource],
            "delta_p_mw": resource_signs(problem.grid)[resource] * move,
        }
    )
    # A curtailable farm is both a unit and a fixed element.
    if units.takes_share is not True:
        table = table.groupby(["contingency", "et", "element"], sort=False, as_index=False).sum()
    return table


def resource_signs(grid: Grid) -> Floats:
    """What one MW of each resource adds to its element's own `p_mw`."""
    return np.concatenate([grid.units.sign, np.where(grid.fixed.injection > 0, -1.0, 1.0) * grid.fixed.sign])


def binding_table(problem: Problem, rows: Ints, binding: Binding) -> pd.DataFrame:
    least = 1e-10 * problem.grid.price_scale
    pairs = sorted(
        (key for key, price in binding.items() if price > least),
        key=lambda key: -binding[key],
    )
    outage, branch, drastic = np.array(pairs, dtype=np.int64).reshape(-1, 3).T
    kinds = ["emergency", "post-outage" if problem.recourse == "none" else "drastic"]
    return frame(
        {
            "contingency": rows[outage],
            "et": problem.grid.branches.et[branch],
            "element": problem.grid.branches.element[branch],
            "limit": np.array(kinds, dtype=object)[drastic],
            "mu": np.array([binding[key] for key in pairs], dtype=float),
        }
    )


def _worst_loadings(
    grid: Grid, listed: pd.DataFrame, rows: Ints, solution: Solution
) -> list[tuple[Floats, BranchValues]]:
    cause = np.append(rows, -1)[solution.worst_causes]
    before, after = loading_percent(grid, np.where(cause >= 0, solution.worst_flows, np.nan))
    emergency: BranchValues = {
        "worst_loading_percent": (after, np.nan),
        "worst_contingency": (cause[1], -1),
        "worst_et": (np.append(listed["et"].to_numpy(), [None])[cause[1]], None),
        "worst_element": (np.append(listed["element"].to_numpy(), -1)[cause[1]], -1),
    }
    drastic: BranchValues = {
        "worst_drastic_loading_percent": (before, np.nan),
        "worst_drastic_contingency": (cause[0], -1),
    }
    return [(after, emergency), (before, drastic)]


def frontier_table(problem: Problem, intervals: list[Interval]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "alpha_from": float(interval.alpha_from),
            "alpha_to": float(interval.alpha_to),
            "nominal_cost": interval.plan.costs[0],
            "expected_cost": problem.distribution @ interval.plan.costs,
            "worst_cost": interval.plan.costs.max(),
            **shedding(problem, interval.plan),
            "cvar_from": interval.evaluation.risk(interval.alpha_from),
            "cvar_to": interval.evaluation.risk(min(interval.alpha_to, 1 - 1e-15)),
        }
        for interval in intervals
    )
