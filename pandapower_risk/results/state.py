"""Which results a net holds, and the software that produced them."""

from __future__ import annotations

import platform
from functools import cache
from importlib import import_module

import numpy as np
import pandapower as pp
import pandas as pd

from ..errors import InputError
from ..grid.ppc import Net, empty_results
from ..grid.set_points import PLAN_STUDIES
from .fingerprint import require_same_numbering
from .saved import restore_empty_tables, with_distinct_steps

Tables = dict[str, pd.DataFrame]

OWN_TABLES = (
    *("constraint", "contingency", "recourse", "binding", "settlement", "violation", "redispatch"),
    *("policy", "uncertainty", "cost_quantile", "sample"),
)
"""The rows of a period that are a table of their own, whose name has `res_` before it."""
STEP_TABLES = {
    "unit": "res_schedule",
    **{
        name: f"res_schedule_{name}"
        for name in ("bus", "branch", "risk", *OWN_TABLES, "outage", "window", "profile")
    },
    "constraint": "res_constraint",
}
"""Where a schedule has those rows, and its others."""
ADDED_TABLES = {*(f"res_{name}" for name in ("risk", "convergence", *OWN_TABLES)), *STEP_TABLES.values()}
_PACKAGES = ("pandapower_risk", "pandapower", "numpy", "scipy", "pandas", "numba", "ortools")


@cache
def versions(*more: str) -> str:
    packages = (f"{name.replace('_', '-')} {import_module(name).__version__}" for name in (*_PACKAGES, *more))
    return ", ".join([*packages, f"Python {platform.python_version()}"])


def further_tables(tables: Tables) -> str:
    """The names of those from further parts and plugins, which `res_risk.plugin_tables` keeps."""
    return " ".join(name for name in tables if name not in ADDED_TABLES and name not in empty_results())


def step_tables(net: Net) -> dict[str, str]:
    """Those of `STEP_TABLES` that a schedule has, and those of its further parts."""
    further = {
        name.removeprefix("res_schedule_"): name
        for name in added_tables(net)
        if name.startswith("res_schedule_") and name not in ADDED_TABLES and "step" in net[name]
    }
    return further | {name: table for name, table in STEP_TABLES.items() if table in net}


def added_tables(net: Net) -> list[str]:
    """The tables that the last study and its plugins added."""
    cells = net["res_risk"].get("plugin_tables", ()) if "res_risk" in net else ()
    from_plugins = " ".join(cell for cell in cells if isinstance(cell, str))
    return [name for name in sorted({*ADDED_TABLES, *from_plugins.split()}) if name in net]


def clear_results(net: Net) -> None:
    net["OPF_converged"] = net["converged"] = False
    net["res_cost"] = np.nan
    for name in added_tables(net):
        del net[name]
    for name, empty in empty_results().items():
        old = net.get(name)
        if old is None or len(old) or old.columns.tolist() != empty.columns.tolist():
            net[name] = empty.copy()


def require_net(net: Net) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"A solved pandapower net is needed, and this is a {type(net).__name__}.")


def solved_study(net: Net, *wanted: str) -> str:
    """The kind of study whose results the net holds, which must be one of `wanted` if any are named."""
    advice = f"Run {' or '.join(wanted) or 'a study, such as runrsced,'} first."
    require_net(net)
    if "res_risk" not in net or not len(net["res_risk"]):
        raise InputError(f"The net holds no results of a risk study. {advice}")
    risk, bus = net.res_risk.iloc[0], net.res_bus
    study = str(risk.study)
    parts = bus.reindex(columns=["lam_p", "lam_energy", "lam_congestion", "lam_security"])
    if holds_schedule(net):
        raise InputError(
            "The net holds a schedule of many steps. Name a step, or take one with step_net(net, step)."
        )
    # Older results have no losses.
    parts["lam_loss"] = bus.get("lam_loss", 0.0)
    # pandapower's own studies overwrite some of the results and leave the rest.
    same_prices = np.allclose(parts.iloc[:, 0], parts.iloc[:, 1:].sum(axis=1, skipna=False), equal_nan=True)
    same_cost = np.isclose(
        net.get("res_cost", np.nan), risk.nominal_cost if study == "runrisklmp" else risk.cvar
    )
    if not (net.get("OPF_converged") and same_prices and same_cost):
        raise InputError(f"A later power flow has replaced the results of the risk study. {advice}")
    # The studies of the net's own plan write what that one does.
    kind = "runrsced" if study in PLAN_STUDIES else study
    if wanted and kind not in wanted:
        raise InputError(f"The net holds the results of {study}. {advice}")
    restore_empty_tables(net)
    require_same_numbering(net)
    return kind


def holds_schedule(net: Net) -> bool:
    return isinstance(net, pp.pandapowerNet) and "res_schedule" in net and "res_risk" in net


def solved_schedule(net: Net) -> Net:
    """The net to read a schedule from."""
    require_net(net)
    if not holds_schedule(net):
        raise InputError("The net holds no schedule. Run runriskschedule first.")
    restore_empty_tables(net)
    return with_distinct_steps(net)


def solved_net(net: Net, *wanted: str) -> Net:
    """The net to read from, for a tool that takes a schedule, or one period of the `wanted` studies."""
    if holds_schedule(net):
        return solved_schedule(net)
    solved_study(net, *wanted)
    return net
