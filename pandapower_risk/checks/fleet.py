"""Checks of the columns that join a schedule's steps."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..grid.model import UNIT_TABLES
from ..grid.ppc import Net
from ..grid.tables import UNLIMITED_MW, dispatched, flags, held_gens, numbers
from .faults import Faults

_FLAGS = ("committable", "must_run", "fast_start")
_AMOUNTS = ("startup_cost_eur", "shutdown_cost_eur")
_LIMITS = (
    "min_up_hours",
    "min_down_hours",
    "ramp_down_mw_per_min",
    "startup_p_mw",
    "shutdown_p_mw",
    "max_reserve_mw",
)
_OF_COMMITMENT = (*_AMOUNTS, "min_up_hours", "min_down_hours", "startup_p_mw", "shutdown_p_mw")
FLEET_COLUMNS = (*_FLAGS, *_AMOUNTS, *_LIMITS, "initial_hours", "initial_p_mw")
STORAGE_COLUMNS = ("charge_efficiency", "discharge_efficiency", "end_soc_percent")
START_COLUMNS = ("et", "element", "off_hours", "cost_eur")


def check_fleet(net: Net, faults: Faults) -> None:
    """`net` has every element in service that is so in some step."""
    for et in UNIT_TABLES:
        if len(net[et]):
            _check_units(et, net[et], faults)
    if len(net.storage):
        _check_storage(net.storage, faults)
    _check_start_table(net, faults)


def _require(et: str, table: pd.DataFrame, faults: Faults, column: str, good: Bools, problem: str) -> None:
    """A value that is not set is always good."""
    if column in table.columns:
        is_set = table[column].notna().to_numpy() & flags(table, "in_service", True)
        faults.rows(et, table, is_set & ~good, column, problem)


def _check_units(et: str, table: pd.DataFrame, faults: Faults) -> None:
    def require(column: str, good: Bools, problem: str) -> None:
        _require(et, table, faults, column, good, problem)

    for column in _FLAGS:
        require(column, np.isin(numbers(table, column), (0, 1)), "must be True or False, or NaN for not set")
    for column in (*_AMOUNTS, *_LIMITS):
        values = numbers(table, column)
        good = (values >= 0) & (np.isfinite(values) | (column in _LIMITS))
        require(column, good, "must be a number, zero or more, or NaN for not set")
    hours, output = numbers(table, "initial_hours"), numbers(table, "initial_p_mw")
    committable = flags(table, "committable", False)
    require(
        "initial_hours",
        np.abs(hours) > 0,
        "must be above zero for a unit that is on, and below for one that is off",
    )
    require("initial_p_mw", np.isfinite(output), "must be a finite number, or NaN for not set")
    require(
        "initial_p_mw",
        ~committable | ~(hours < 0) | (output == 0),
        "must be zero, since initial_hours says off",
    )
    if et in ("storage", "dcline"):
        require("committable", ~committable, f"a {et} cannot be committable")
        return
    require("committable", ~committable | dispatched(et, table), "needs controllable=True")
    held = held_gens(table) if et == "gen" else False
    ends = np.abs([numbers(table, "min_p_mw"), numbers(table, "max_p_mw")])
    require(
        "committable", ~committable | held | (ends < UNLIMITED_MW).all(axis=0), "needs min_p_mw and max_p_mw"
    )
    if et == "load":
        for column in ("startup_p_mw", "shutdown_p_mw"):
            require(column, ~committable, "is for units that generate; set NaN")
        fast = numbers(table, "fast_start") == 1
        require("fast_start", ~(committable & fast), "is for units that generate; set False")


def ignored_columns(net: Net) -> list[str]:
    """What is set on a unit that is always on, and so has no effect."""
    found = []
    for et in UNIT_TABLES:
        table = net[et]
        if "committable" not in table.columns:
            columns = (*_OF_COMMITMENT, "fast_start")
            found += [f"{et}.{column}" for column in columns if (numbers(table, column) > 0).any()]
    return found


def _check_storage(table: pd.DataFrame, faults: Faults) -> None:
    table = table[dispatched("storage", table)]

    def require(column: str, good: Bools, problem: str) -> None:
        _require("storage", table, faults, column, good, problem)

    least, most = numbers(table, "min_e_mwh"), numbers(table, "max_e_mwh")
    require("max_e_mwh", most >= 0, "must be a number, zero or more")
    require(
        "min_e_mwh", np.isfinite(least) & ~(least > most), "must be a finite number, and at most max_e_mwh"
    )
    for column in ("charge_efficiency", "discharge_efficiency"):
        values = numbers(table, column)
        require(column, (values > 0) & (values <= 1), "must be a share in (0, 1], or NaN for no loss")
    for column in ("soc_percent", "end_soc_percent"):
        values = numbers(table, column)
        require(column, (values >= 0) & (values <= 100), "must be a number in [0, 100], or NaN for not set")
        require(column, np.isfinite(most), "needs a finite max_e_mwh")
    require(
        "soc_percent",
        ~(numbers(table, "soc_percent") / 100 * most < least * (1 - 1e-9)),
        "lies below min_e_mwh",
    )


def _check_start_table(net: Net, faults: Faults) -> None:
    table = net.get("startup_cost")
    if table is None:
        return
    if not isinstance(table, pd.DataFrame) or (len(table) and set(START_COLUMNS) - set(table.columns)):
        faults.add(f"net.startup_cost must be a DataFrame with the columns {', '.join(START_COLUMNS)}.")
    elif len(table):
        elements = numbers(table, "element")
        known = np.array(
            [et in UNIT_TABLES and index in net[et].index for et, index in zip(table.et, elements)]
        )
        faults.rows(
            "startup_cost", table, ~known, "element", "there is no such unit in the table that et names"
        )
        for column in START_COLUMNS[2:]:
            values = numbers(table, column)
            bad = ~((values >= 0) & np.isfinite(values))
            faults.rows("startup_cost", table, bad, column, "must be a finite number, zero or more")
        repeated = table.duplicated(list(START_COLUMNS[:3])).to_numpy()
        faults.rows(
            "startup_cost", table, repeated, "off_hours", "an earlier row is for the same unit and hours"
        )
