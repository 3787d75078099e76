"""Reading optional columns of net tables."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats

BUS_COLUMNS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "dcline": ("from_bus", "to_bus"),
    **dict.fromkeys(
        ("ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "xward", "shunt", "switch"), ("bus",)
    ),
}
# pandapower writes 1e9 MW for a missing limit.
UNLIMITED_MW = 1e9
_FLAGS = {"in_service": True, "closed": True, "slack": False}
_QUANTITY = re.compile(
    r".*_(percent|ka|km|kv|mva|mw|mvar|kw|pu|degree|ohm)|df|parallel|step|scaling|tap2?_(pos|neutral)|"
    r"((from|to|hv|mv|lv)_)?bus|element"
)


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    """A column as floats, with the default where it is missing or not a number."""
    if column not in table.columns:
        return np.full(len(table), default)
    series = table[column]
    if not (isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub"):
        series = pd.to_numeric(series, errors="coerce").astype(float)
    values = series.to_numpy(dtype=float)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, default: bool) -> Bools:
    result: Bools = numbers(table, column, float(default)) != 0
    return result


def with_plain_types(table: pd.DataFrame) -> pd.DataFrame:
    """The table with flags as booleans and quantities as numbers, which pandapower's converters rely on."""
    fixes: dict[str, np.ndarray] = {}
    for column, dtype in table.dtypes.items():
        if column in _FLAGS and dtype != np.dtype(bool):
            fixes[column] = flags(table, column, _FLAGS[column])
        elif not (isinstance(dtype, np.dtype) and dtype.kind in "fiu") and _QUANTITY.fullmatch(str(column)):
            values = numbers(table, column)
            fixes[column] = values.astype(np.int64) if column.endswith(("bus", "element")) else values
    return table.assign(**fixes) if fixes else table


def dispatched(et: str, table: pd.DataFrame) -> Bools:
    """Which rows `rundcopp` treats as units. A gen that is not controllable is one with no range."""
    if et in ("ext_grid", "gen", "dcline"):
        return np.ones(len(table), dtype=bool)
    return flags(table, "controllable", False)


def set_point(et: str, table: pd.DataFrame) -> Floats:
    """The MW of rows that are not dispatched. Like `rundcopp`, keep an sgen within its limits."""
    power = numbers(table, "p_mw")
    if et == "sgen":
        power = np.clip(power, numbers(table, "min_p_mw", -np.inf), numbers(table, "max_p_mw", np.inf))
    return power * numbers(table, "scaling", 1.0)


def normal_percent(et: str, table: pd.DataFrame) -> Floats:
    """The normal limit of each branch. Where none is set, an impedance is limited to its `sn_mva`."""
    return numbers(table, "max_loading_percent", 100.0 if et == "impedance" else np.nan)
