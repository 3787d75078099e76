"""Checks of the element tables. Rows out of service may hold anything but an unknown bus."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..grid.model import BRANCH_TABLES, UNIT_TABLES
from ..grid.ppc import Net
from ..grid.tables import BUS_COLUMNS, decided, dispatched, flags, numbers
from .faults import Faults
from .shifters import check_shifters

_NOT_MODELLED = (
    *("tcsc", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("line_dc", "load_dc", "source_dc", "asymmetric_load", "asymmetric_sgen"),
)
_REQUIRED = {
    "bus": ("in_service",),
    "line": ("in_service", "df", "max_i_ka", "r_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
    "trafo": ("in_service", "df", "pfe_kw", "i0_percent"),
    "gen": ("in_service", "slack", "vm_pu"),
    "ext_grid": ("in_service", "vm_pu", "va_degree"),
    "switch": ("et", "element", "closed"),
}
_POSITIVE = {
    "bus": ("vn_kv",),
    "line": ("length_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel"),
    "trafo3w": ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "vn_hv_kv", "vn_mv_kv", "vn_lv_kv"),
    "impedance": ("sn_mva",),
}
_REACTANCE = {
    "line": ("x_ohm_per_km",),
    "trafo": ("vk_percent",),
    "trafo3w": ("vk_hv_percent", "vk_mv_percent", "vk_lv_percent"),
    "impedance": ("xft_pu",),
    "xward": ("x_ohm",),
}
_FINITE = {
    "trafo": ("shift_degree", "vkr_percent"),
    "trafo3w": ("shift_mv_degree", "shift_lv_degree", "vkr_hv_percent", "vkr_mv_percent", "vkr_lv_percent"),
    "ward": ("ps_mw", "pz_mw"),
    "xward": ("ps_mw", "pz_mw"),
    "shunt": ("p_mw", "step"),
    "motor": ("pn_mech_mw", "efficiency_percent", "loading_percent", "scaling"),
    "dcline": ("loss_percent", "loss_mw"),
}
# Optional columns: the least and the greatest value, and whether the greatest itself is allowed.
_SHARE, _LEVEL = (0.0, 1.0, True), (0.0, 1.0, False)
_AMOUNT, _LIMIT = (0.0, np.inf, False), (0.0, np.inf, True)
_BRANCH_COLUMNS = {
    **dict.fromkeys(
        ("max_loading_percent", "max_loading_percent_nminus1", "max_loading_percent_drastic"), _LIMIT
    ),
    **dict.fromkeys(("max_i_ka", "df"), _LIMIT),
    "outage_probability": _SHARE,
    "beta": _LEVEL,
}
_LOWER_BOUND, _UPPER_BOUND = (-np.inf, np.inf, False), (-np.finfo(float).max, np.inf, True)
_ANGLE_COLUMNS = {"min_angle_degree": _LOWER_BOUND, "max_angle_degree": _UPPER_BOUND}
_UNIT_COLUMNS = {
    **dict.fromkeys(
        ("up_premium_eur_per_mw", "down_premium_eur_per_mw", "slack_weight", "voll_eur_per_mw"), _AMOUNT
    ),
    **dict.fromkeys(("up_reserve_eur_per_mw", "down_reserve_eur_per_mw"), _AMOUNT),
    "min_p_mw": _LOWER_BOUND,
    "max_p_mw": _UPPER_BOUND,
    "ramp_mw_per_min": _LIMIT,
    "max_shed_percent": (0, 100, True),
    "outage_probability": _SHARE,
    "gamma": _LEVEL,
    "controllable": _SHARE,
}
OPTIONAL_COLUMNS: dict[str, dict[str, tuple[float, float, bool]]] = {
    **dict.fromkeys(BRANCH_TABLES, _BRANCH_COLUMNS | _ANGLE_COLUMNS),
    "trafo3w": _BRANCH_COLUMNS,
    **dict.fromkeys(UNIT_TABLES, _UNIT_COLUMNS),
    "bus": {"outage_probability": _SHARE},
}


def check_elements(net: Net, faults: Faults) -> None:
    if not len(net.bus):
        faults.add("net.bus is empty.")
    faults.number("net.sn_mva", net.sn_mva, ends="()")
    for et in _NOT_MODELLED:
        if et in net and len(net[et]):
            live = flags(net[et], "in_service", True)
            faults.rows(
                et, net[et], live, "in_service", f"{et} is not modelled; take it out of service or replace it"
            )
    for et in ("bus", *BUS_COLUMNS):
        table = net[et]
        missing = [
            column for column in (*BUS_COLUMNS.get(et, ()), *_REQUIRED.get(et, ())) if column not in table
        ]
        if len(table) and missing:
            faults.add(f"net.{et} lacks the column {', '.join(missing)}.")
        elif len(table):
            _check_index(et, table, faults)
            for column in BUS_COLUMNS.get(et, ()):
                unknown = ~table[column].isin(net.bus.index).to_numpy()
                faults.rows(et, table, unknown, column, "there is no such bus")
            _check_values(et, table, faults)
    _check_step_tables(net, faults)
    _check_switches(net, faults)
    check_shifters(net, faults)


def _check_index(et: str, table: pd.DataFrame, faults: Faults) -> None:
    if not table.index.is_unique:
        faults.add(
            f"net.{et}: the index repeats rows {sorted(set(table.index[table.index.duplicated()]))[:10]}."
        )
    if table.index.inferred_type != "integer":
        faults.add(f"net.{et}: the index must hold whole numbers.")
    elif et == "bus" and table.index.min() < 0:
        faults.add("net.bus: the index must not be negative.")


def _check_values(et: str, table: pd.DataFrame, faults: Faults) -> None:
    live = flags(table, "in_service", True)

    def require(column: str, good: Bools, problem: str, among: Bools = live) -> None:
        if np.count_nonzero(good) < len(good):
            faults.rows(et, table, among & ~good, column, problem)

    for column in ("in_service", "closed"):
        if column in table.columns and table[column].dtype != bool:
            require(
                column, np.isin(numbers(table, column), (0, 1)), "must be True or False", np.ones_like(live)
            )
    for column in _POSITIVE.get(et, ()):
        require(column, _finite(numbers(table, column)) > 0, "must be a positive number")
    for column in _REACTANCE.get(et, ()):
        require(column, _finite(numbers(table, column)) != 0, "a reactance must be a number other than zero")
    for column in _FINITE.get(et, ()):
        require(column, np.isfinite(numbers(table, column)), "must be a finite number")
    for column, (least, most, closed) in OPTIONAL_COLUMNS.get(et, {}).items():
        if column in table.columns:
            values = numbers(table, column)
            good = (values >= least) & (values <= most if closed else values < most)
            if not good.all():
                span = f" in [{least:g}, {most:g}{']' if closed else ')'}" if least == 0 else ""
                kind = "True or False" if column == "controllable" else f"a number{span}"
                require(column, good | pd.isna(table[column].values), f"must be {kind}, or NaN for not set")
    if et == "shunt":
        require(
            "vn_kv", ~(numbers(table, "vn_kv") <= 0), "must be a positive number, or NaN for that of its bus"
        )
    if et == "motor":
        require("efficiency_percent", numbers(table, "efficiency_percent") != 0, "must not be zero")
    if et == "ext_grid":
        require("va_degree", ~np.isinf(numbers(table, "va_degree")), "must be a finite number")
    if et == "trafo3w":
        for column in filter(table.columns.__contains__, _ANGLE_COLUMNS):
            require(column, table[column].isna().to_numpy(), "a trafo3w cannot have an angle limit; set NaN")
    elif et in BRANCH_TABLES:
        crossed = numbers(table, "min_angle_degree") > numbers(table, "max_angle_degree")
        require("min_angle_degree", ~crossed, "is above max_angle_degree")
    if et == "trafo":
        # pandapower refuses such a trafo even when it is out of service.
        require("df", ~(numbers(table, "df") <= 0), "must be above zero", np.ones_like(live))
        resistive = np.abs(numbers(table, "vkr_percent")) >= np.abs(numbers(table, "vk_percent"))
        require(
            "vkr_percent",
            ~resistive | (numbers(table, "vk_percent") == 0),
            "must be below vk_percent, or no reactance is left",
        )
    if et in UNIT_TABLES:
        is_unit = dispatched(et, table)
        free = decided(et, table)
        lower, upper = numbers(table, "min_p_mw"), numbers(table, "max_p_mw")
        require("min_p_mw", ~(lower > upper), "is above max_p_mw", live & free)
        require("p_mw", np.isfinite(numbers(table, "p_mw")), "must be a finite number", live & ~free)
        require("scaling", np.isfinite(numbers(table, "scaling")), "must be a finite number", live & ~is_unit)
        if et == "dcline":
            require("loss_percent", ~(numbers(table, "loss_percent") <= -100), "must be above -100")
            require(
                "max_p_mw",
                ~(np.isnan(lower) & (upper < 0)),
                "must not be negative; the sign of p_mw gives the direction",
            )


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _check_step_tables(net: Net, faults: Faults) -> None:
    for et, column, needed in (
        ("trafo", "tap_dependency_table", "trafo_characteristic_table"),
        ("trafo3w", "tap_dependency_table", "trafo_characteristic_table"),
        ("shunt", "step_dependency_table", "shunt_characteristic_table"),
    ):
        if len(table := net[et]) and needed not in net:
            # pandapower looks a trafo up even when it is out of service.
            read = flags(table, "in_service", True) if et == "shunt" else True
            faults.rows(et, table, read & flags(table, column, False), column, f"the net has no {needed}")


def _check_switches(net: Net, faults: Faults) -> None:
    table = net.switch
    if len(table) and set(_REQUIRED["switch"]) <= set(table.columns):
        known = np.zeros(len(table), dtype=bool)
        for code, et in {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}.items():
            known |= ((table.et == code) & table.element.isin(net[et].index)).to_numpy()
        faults.rows("switch", table, ~known, "element", "there is no such element in the table that et names")
