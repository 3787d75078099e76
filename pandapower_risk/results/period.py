"""The rows of one period as a net's tables: those of `rundcopp` with our columns, and our own."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..cvar import cvar
from ..grid.model import BRANCH_TABLES, UNIT_TABLES, Elements
from ..grid.ppc import Net, empty_results
from ..grid.tables import rows_of
from ..recourse.problem import Problem
from ..solve.frontier import Interval
from .bought import BOUGHT_COLUMNS
from .columns import Columns, Rows, frame, in_order, one_row, summed
from .power_flow import by_row
from .rows import shedding, surplus_columns
from .state import OWN_TABLES, STEP_TABLES, Tables

# Each column of the branch tables: the one by which a trafo3w shows its highest winding, and the value of a branch
# that is out of service.
_BRANCH_COLUMNS = {
    "mu": ("mu", 0.0),
    "mu_angle": ("mu_angle", 0.0),
    "worst_loading_percent": ("worst_loading_percent", np.nan),
    "worst_contingency": ("worst_loading_percent", -1),
    "worst_et": ("worst_loading_percent", None),
    "worst_element": ("worst_loading_percent", -1),
    "worst_drastic_loading_percent": ("worst_drastic_loading_percent", np.nan),
    "worst_drastic_contingency": ("worst_drastic_loading_percent", -1),
    "cvar_loading_percent": ("cvar_loading_percent", np.nan),
    "violation_probability": ("cvar_loading_percent", 0.0),
}
_TRAFO_COLUMNS = _BRANCH_COLUMNS | dict.fromkeys(("shift_degree", "tap_pos"), ("shift_degree", np.nan))
COUNTS = ("iterations", "recourse_lps", "region_hits", "region_steps", "region_lps")
_RISK = f"""study method alpha beta gamma nominal_cost expected_cost var cvar worst_cost lower_bound gap
    merchandising_surplus revenue_adequate expected_shed_mw largest_shed_mw shed_probability overload_probability
    {" ".join(COUNTS)} samples violation_mw
    violation_percent settlement ac_settled ac_rounds ac_mismatch_mw ac_needs_start ac_diverged_outages
    voltage_violations"""


def period_tables(net: Net, power_flow: Rows, rows: Rows) -> Tables:
    """`power_flow` has pandapower's own columns."""
    tables, added, risk = {}, _element_columns(net, rows), rows["risk"]
    added["bus"] = in_order(added["bus"] | {"lam_q": power_flow["bus"]["lam_q"]}, "lam_p lam_q")
    for name, empty in empty_results().items():
        et = name.removeprefix("res_")
        # Any other stays as empty as `clear_results` left it.
        if len(net.get(et, ())) or et in added:
            tables[name] = _filled(net[et].index, empty, power_flow.get(et, {}), added.get(et, {}))
    if "settlement" in rows:
        rows = rows | {"settlement": summed(rows["settlement"], "et", "element")}
        risk = risk | surplus_columns(rows["settlement"]["total_eur"])
    for name in (name for name in rows if name in OWN_TABLES or name not in STEP_TABLES):
        columns = dict(rows[name])
        index = pd.Index(columns.pop(name)) if name in columns and len(columns) > 1 else None
        tables[f"res_{name}"] = frame(columns, index)
    unset = {"study": "", "method": "", "beta": np.nan, "gamma": np.nan, "merchandising_surplus": np.nan}
    return tables | {"res_risk": one_row(in_order(unset | risk, _RISK))}


def _prices(columns: Columns) -> Columns:
    return {name: values for name, values in columns.items() if name.startswith("lam_")}


def _element_columns(net: Net, rows: Rows) -> Rows:
    """What the study adds to pandapower's tables, in the order of their rows."""
    added, branch = {"bus": _prices(rows["bus"])}, rows["branch"]
    if outages := rows.get("contingency"):
        cause = branch["worst_contingency"]
        branch = branch | {
            "worst_et": np.append(outages["et"], [None])[cause],
            "worst_element": np.append(outages["element"], -1)[cause],
        }
    for et in BRANCH_TABLES:
        index, own, added[et] = net[et].index, np.flatnonzero(branch["et"] == et), {}
        at = rows_of(index, branch["element"][own])
        for name, (rank, default) in (_TRAFO_COLUMNS if et == "trafo" else _BRANCH_COLUMNS).items():
            if name in branch:
                order = (
                    np.argsort(np.fmax(branch[rank][own], -np.inf), kind="stable") if et == "trafo3w" else ...
                )
                added[et][name] = np.full(len(index), default, dtype=branch[name].dtype)
                added[et][name][at[order]] = branch[name][own[order]]
    if sources := rows.get("uncertainty"):
        elements = Elements(sources["et"], sources["element"])
        for et in ("sgen", "load"):
            added[et] = {
                name: by_row(net[et].index, et, elements, values, np.nan)
                for name, values in _prices(sources).items()
            }
    if BOUGHT_COLUMNS[0] in (units := rows.get("unit", {})):
        elements = Elements(units["et"], units["element"])
        for et in UNIT_TABLES:
            added[et] = added.get(et, {}) | {
                name: by_row(net[et].index, et, elements, units[name], 0.0) for name in BOUGHT_COLUMNS
            }
    return added


def _filled(index: pd.Index, empty: pd.DataFrame, known: Columns, added: Columns) -> pd.DataFrame:
    """pandapower's columns, then those added."""
    names = empty.columns.tolist()
    block = np.full((len(names), len(index)), np.nan)
    for row, name in zip(block, names):
        if name in known:
            row[:] = known[name]
    index = index.view() if index.dtype == np.int64 else index.astype(np.int64)
    if not added:
        return pd.DataFrame(block.T, index, empty.columns.copy())
    return frame(dict(zip(names, block)) | added, index)


def frontier_table(problem: Problem, intervals: list[Interval]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "alpha_from": float(interval.alpha_from),
            "alpha_to": float(interval.alpha_to),
            "nominal_cost": interval.plan.costs[0],
            "expected_cost": problem.distribution @ interval.plan.costs,
            "worst_cost": interval.plan.costs.max(),
            **shedding(problem, interval.plan),
            "cvar_from": cvar(interval.costs, problem.distribution, interval.alpha_from),
            "cvar_to": cvar(interval.costs, problem.distribution, min(interval.alpha_to, 1 - 1e-15)),
        }
        for interval in intervals
    )
