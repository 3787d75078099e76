"""Limits on the total flow across an interface, for all studies of pandapower-risk.

`net.flowgate` has a row for each branch of each gate: `name`, `et`, `element`, `factor`, and the gate's
`min_p_mw`, `max_p_mw` and `in_service`. After outages its limits are `min_p_mw_nminus1` and `max_p_mw_nminus1`.
The results go to `net.res_flowgate`.

pandapower renumbers no table of a plugin. So `create_flowgate` notes each row's index in a column
`flowgate_index` of the branch's own table, which moves with the row and gives a renumbering away.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import pandapower_risk as ppr

_PREFIX = "flowgate "
_COLUMNS = ["name", "et", "element", "factor", "min_p_mw", "max_p_mw", "in_service"]
_STAMP = "flowgate_index"


def create_flowgate(
    net: Any,
    name: str,
    branches: Mapping[tuple[str, int], float],
    max_p_mw: float = np.nan,
    min_p_mw: float = np.nan,
    *,
    max_p_mw_nminus1: float = np.nan,
    min_p_mw_nminus1: float = np.nan,
) -> None:
    """Add a gate to `net.flowgate`.

    Parameters
    ----------
    net : pandapowerNet
    name : str
    branches : mapping of (str, int) to float
        Such as ``{("line", 3): 1, ("line", 7): -1}``. A flow counts from the from bus or high-voltage bus.
    max_p_mw, min_p_mw : float
        The limits with no outage. NaN is none.
    max_p_mw_nminus1, min_p_mw_nminus1 : float
        The limits after each outage and its recourse. A branch that is lost carries nothing.
    """
    if "flowgate" in net and name in set(net.flowgate.name):
        raise ppr.InputError(f"net.flowgate already has a gate {name!r}.")
    if "flowgate" in net:
        _require_same_numbering(net, net.flowgate)
    rows = [
        (name, et, index, float(factor), float(min_p_mw), float(max_p_mw), True)
        for (et, index), factor in branches.items()
    ]
    table = pd.DataFrame(rows, columns=_COLUMNS).assign(
        min_p_mw_nminus1=float(min_p_mw_nminus1), max_p_mw_nminus1=float(max_p_mw_nminus1)
    )
    net["flowgate"] = pd.concat([net["flowgate"], table], ignore_index=True) if "flowgate" in net else table
    _stamp(net)


def _gated_tables(net: Any, gates: pd.DataFrame) -> list[str]:
    return [et for et in gates.et.dropna().unique() if isinstance(net.get(et), pd.DataFrame)]


def _stamp(net: Any) -> None:
    for et in _gated_tables(net, net.flowgate):
        net[et][_STAMP] = net[et].index.to_numpy(dtype=float)


def _require_same_numbering(net: Any, gates: pd.DataFrame) -> None:
    for et in (et for et in _gated_tables(net, gates) if _STAMP in net[et]):
        elements, stamps = gates.element[gates.et == et], net[et][_STAMP].astype(float)
        now = stamps.reindex(elements).to_numpy()
        # A row without a stamp is new, unless the stamp that it should have is on another row.
        moved = np.where(np.isnan(now), elements.isin(stamps), now != elements)
        if moved.any():
            raise ppr.InputError(
                f"net.flowgate, rows {list(elements.index[moved])}, column element: net.{et} was renumbered "
                "since the gate was made. renumber_flowgates(net) lets the gates follow their branches."
            )
        if (twice := elements.isin(stamps[stamps.duplicated()])).any():
            warnings.warn(
                f"net.flowgate, rows {list(elements.index[twice])}: several rows of net.{et} have this element "
                f"as their {_STAMP}, as after merge_nets, which renumbers no gate. Check that the gates name "
                "the right branches, and then drop that column.",
                ppr.RiskWarning,
                stacklevel=2,
            )


def renumber_flowgates(net: Any) -> None:
    """After the net was renumbered, give each row of `net.flowgate` its branch's new index.

    Parameters
    ----------
    net : pandapowerNet
    """
    gates = net.flowgate
    elements = gates.element.copy()
    for et in (et for et in _gated_tables(net, gates) if _STAMP in net[et]):
        for row in gates.index[gates.et == et]:
            found = net[et].index[net[et][_STAMP] == gates.element[row]]
            if len(found) != 1:
                raise ppr.InputError(
                    f"net.flowgate, row {row}, column element: {len(found)} rows of net.{et} have the "
                    f"{_STAMP} {gates.element[row]}. Drop the gate's row, or correct that column."
                )
            elements[row] = found[0]
    gates["element"] = elements
    _stamp(net)


def _limit(rows: pd.DataFrame, column: str, default: float) -> float:
    given = rows.get(column, pd.Series(dtype=float)).dropna()
    values = pd.to_numeric(given, errors="coerce")
    if values.isna().any() or values.nunique() > 1:
        raise ppr.InputError(
            f"net.flowgate, rows {list(given.index)}, column {column}: a gate needs one number here."
        )
    return float(values.iloc[0]) if len(values) else default


@ppr.hookimpl
def risk_constraints(net: Any) -> list[ppr.LinearConstraint]:
    if "flowgate" not in net:
        return []
    table = net.flowgate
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
    _require_same_numbering(net, table)
    return [
        ppr.LinearConstraint(
            f"{_PREFIX}{name}",
            rows.factor.astype(float).groupby([rows.et, rows.element]).sum().to_dict(),
            _limit(rows, "min_p_mw", -np.inf),
            _limit(rows, "max_p_mw", np.inf),
            _limit(rows, "min_p_mw_nminus1", -np.inf),
            _limit(rows, "max_p_mw_nminus1", np.inf),
        )
        for name, rows in table.groupby("name", sort=False)
    ]


@ppr.hookimpl
def risk_results(net: Any) -> dict[str, pd.DataFrame]:
    if not len(net.res_constraint):
        return {}
    gates = net.res_constraint[[name.startswith(_PREFIX) for name in net.res_constraint.name]]
    if not len(gates):
        return {}
    return {"res_flowgate": gates.assign(name=gates.name.str.removeprefix(_PREFIX)).reset_index(drop=True)}
