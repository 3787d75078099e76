"""Reading and writing the columns of net tables, whatever their types."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints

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
    r"slack_weight|cos_phi"
)
_INDEX_COLUMNS = {"element", *(column for columns in BUS_COLUMNS.values() for column in columns)}
_NO_POWER = {"p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0}
_NEUTRAL = {
    **dict.fromkeys(("sgen", "load", "storage"), _NO_POWER),
    **dict.fromkeys(("ward", "xward"), dict.fromkeys(("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"), 0.0)),
    "switch": {"z_ohm": 0.0},
    "gen": {"p_mw": 0.0, "scaling": 1.0},
    "shunt": {"p_mw": 0.0, "q_mvar": 0.0, "step": 0.0},
    "motor": {"pn_mech_mw": 0.0, "loading_percent": 100.0, "efficiency_percent": 100.0}
    | {"scaling": 1.0, "cos_phi": 1.0},
    "dcline": {"p_mw": 0.0, "loss_percent": 0.0, "loss_mw": 0.0},
}


# It makes no Series, which is most of the time of the several hundred columns that a study reads.
_column_at = getattr(pd.DataFrame, "_get_column_array", None)


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    """A column as floats, with the default where it is missing or not a number."""
    names = table.columns
    if column not in names:
        return np.full(len(table), default)
    stored = (
        _column_at(table, names.get_loc(column)) if _column_at and names.is_unique else table[column].values
    )
    if not (isinstance(stored, np.ndarray) and stored.dtype.kind in "fiub"):
        stored = pd.to_numeric(table[column], errors="coerce").astype(float).to_numpy()
    values: Floats = stored.astype(float)
    if stored.dtype.kind == "f" and not math.isnan(default):
        values[np.isnan(values)] = default
    return values


def flags(table: pd.DataFrame, column: str, default: bool) -> Bools:
    result: Bools = numbers(table, column, float(default)) != 0
    return result


def flag_column(values: Any) -> Any:
    """For a column of ours, which pandapower leaves unset in new rows. It refuses that of a plain boolean column."""
    return pd.array(np.asarray(values, dtype=bool), dtype="boolean")


def rows_of(index: pd.Index, labels: np.ndarray) -> Ints:
    """The positions of labels that the index is known to hold. On short tables `get_indexer` is far slower."""
    known = index.values
    if (
        isinstance(known, np.ndarray)
        and known.dtype == labels.dtype == np.int64
        and index.is_monotonic_increasing
    ):
        return known.searchsorted(labels)
    rows: Ints = index.get_indexer(labels)
    return rows


def bus_rows(net: Any, et: str, column: str = "bus") -> Ints:
    """For each row of a validated table, the position of its bus in `net.bus`."""
    return rows_of(net["bus"].index, numbers(net[et], column).astype(np.int64))


def _plain_columns(table: pd.DataFrame) -> dict[str, np.ndarray]:
    fixes: dict[str, np.ndarray] = {}
    for column, dtype in zip(table.columns.tolist(), table.dtypes.tolist()):
        kind = dtype.kind if isinstance(dtype, np.dtype) else "O"
        if column in _FLAGS:
            if kind != "b":
                fixes[column] = flags(table, column, _FLAGS[column])
        elif column in _INDEX_COLUMNS:
            if kind not in "iu":
                fixes[column] = numbers(table, column).astype(np.int64)
        elif kind not in "fiu" and _QUANTITY.fullmatch(str(column)):
            fixes[column] = numbers(table, column)
    return fixes


def _has_plain_index(table: pd.DataFrame) -> bool:
    return isinstance(table.index.dtype, np.dtype) and table.index.dtype.kind == "i"


def make_plain(table: pd.DataFrame) -> None:
    """Turn flags into booleans and quantities into numbers, which pandapower's converters rely on."""
    for column, values in _plain_columns(table).items():
        table[column] = values
    if not _has_plain_index(table):
        table.index = table.index.astype(np.int64)


def with_plain_types(table: pd.DataFrame) -> pd.DataFrame:
    """The table itself where `make_plain` would leave it so, and otherwise a copy."""
    if _plain_columns(table) or not _has_plain_index(table):
        table = table.copy()
        make_plain(table)
    return table


def write(table: pd.DataFrame, column: str, rows: Bools, values: Floats | float) -> None:
    """Set some rows of a column of any type, which then holds floats."""
    if rows.any():
        merged = numbers(table, column)
        merged[rows] = values
        table[column] = merged


def fill_unset(et: str, table: pd.DataFrame) -> None:
    """A NaN that no study reads, even one out of service, would spread through a whole power flow."""
    for column, neutral in _NEUTRAL.get(et, {}).items():
        values = numbers(table, column)
        write(table, column, ~np.isfinite(values), neutral)


def override(table: pd.DataFrame, column: str, rows: Bools, values: Floats) -> None:
    """Change a parameter for the sake of a power flow, so that `given` still finds the user's value."""
    write(table, f"given_{column}", rows, given(table, column)[rows])
    write(table, f"applied_{column}", rows, values)
    write(table, column, rows, values)


def given(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    """A column without what `override` wrote. A value that the user has set since then stands."""
    values = numbers(table, column, default)
    if f"given_{column}" not in table.columns:
        return values
    untouched = np.isclose(values, numbers(table, f"applied_{column}"), rtol=1e-12, atol=1e-14)
    return np.where(untouched, numbers(table, f"given_{column}", default), values)


def held_gens(table: pd.DataFrame) -> Bools:
    """The gens that stay at their `p_mw`. `rundcopp` reads NaN as controllable, and None as not."""
    held = ~flags(table, "controllable", True)
    if "controllable" in table.columns and table["controllable"].dtype == object:
        held |= np.array([value is None for value in table["controllable"]], dtype=bool)
    return held


def dispatched(et: str, table: pd.DataFrame) -> Bools:
    """Which rows `rundcopp` treats as units. A gen that is not controllable is one with no range."""
    if et in ("ext_grid", "gen", "dcline"):
        return np.ones(len(table), dtype=bool)
    return flags(table, "controllable", False)


def decided(et: str, table: pd.DataFrame) -> Bools:
    """The rows whose output a study chooses."""
    return ~held_gens(table) if et == "gen" else dispatched(et, table)


def set_point(et: str, table: pd.DataFrame) -> Floats:
    """The MW of rows that are not dispatched. Like `rundcopp`, keep an sgen within its limits."""
    power = numbers(table, "p_mw")
    if et == "sgen":
        power = np.clip(power, numbers(table, "min_p_mw", -np.inf), numbers(table, "max_p_mw", np.inf))
    return power * numbers(table, "scaling", 1.0)


def normal_percent(et: str, table: pd.DataFrame) -> Floats:
    """The normal limit of each branch. Where none is set, an impedance is limited to its `sn_mva`."""
    return numbers(table, "max_loading_percent", 100.0 if et == "impedance" else np.nan)
