"""Limits on the total flow across an interface, for all studies of pandapower-risk.

`net.flowgate` has a row for each branch of each gate: `name`, `et`, `element`, `factor`, and the gate's
`min_p_mw`, `max_p_mw` and `in_service`. The results go to `net.res_flowgate`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import pandapower_risk as ppr

_PREFIX = "flowgate "
_COLUMNS = ["name", "et", "element", "factor", "min_p_mw", "max_p_mw", "in_service"]


def create_flowgate(
    net: Any,
    name: str,
    branches: Mapping[tuple[str, int], float],
    max_p_mw: float = np.nan,
    min_p_mw: float = np.nan,
) -> None:
    """Add a gate to `net.flowgate`.

    Parameters
    ----------
    net : pandapowerNet
    name : str
    branches : mapping of (str, int) to float
        Such as ``{("line", 3): 1, ("line", 7): -1}``. A flow counts from the from bus or high-voltage bus.
    max_p_mw, min_p_mw : float
        NaN is no limit.
    """
    if "flowgate" in net and name in set(net.flowgate.name):
        raise ppr.InputError(f"net.flowgate already has a gate {name!r}.")
    rows = [
        (name, et, index, float(factor), float(min_p_mw), float(max_p_mw), True)
        for (et, index), factor in branches.items()
    ]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    net["flowgate"] = pd.concat([net["flowgate"], table], ignore_index=True) if "flowgate" in net else table


def _limit(rows: pd.DataFrame, column: str, default: float) -> float:
    given = rows[column].dropna()
    values = pd.to_numeric(given, errors="coerce")
    if values.isna().any() or values.nunique() > 1:
        raise ppr.InputError(
            f"net.flowgate, rows {list(given.index)}, column {column}: a gate needs one number here."
        )
    return float(values.iloc[0]) if len(values) else default


@ppr.hookimpl
def risk_constraints(net: Any) -> list[ppr.LinearConstraint]:
    table = net.get("flowgate", pd.DataFrame(columns=_COLUMNS))
    missing = [column for column in _COLUMNS if column not in table]
    if missing:
        raise ppr.InputError(f"net.flowgate lacks the columns {missing}.")
    table = table[table.in_service.astype(bool)]
    for column in _COLUMNS[:4]:
        values = pd.to_numeric(table[column], errors="coerce") if column == "factor" else table[column]
        if values.isna().any():
            raise ppr.InputError(
                f"net.flowgate, rows {list(table.index[values.isna()])}, column {column}: a value is needed."
            )
    return [
        ppr.LinearConstraint(
            f"{_PREFIX}{name}",
            rows.factor.astype(float).groupby([rows.et, rows.element]).sum().to_dict(),
            _limit(rows, "min_p_mw", -np.inf),
            _limit(rows, "max_p_mw", np.inf),
        )
        for name, rows in table.groupby("name", sort=False)
    ]


@ppr.hookimpl
def risk_results(net: Any) -> dict[str, pd.DataFrame]:
    gates = net.res_constraint[[name.startswith(_PREFIX) for name in net.res_constraint.name]]
    if not len(gates):
        return {}
    return {"res_flowgate": gates.assign(name=gates.name.str.removeprefix(_PREFIX)).reset_index(drop=True)}
