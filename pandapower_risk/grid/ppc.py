"""The bridge to pandapower's own branch model. Only this module and `ac_case` know its private names."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus

from ..arrays import Bools, Floats, Ints, or_default
from ..errors import InputError
from ..labels import row_label
from .private import call
from .reuse import content_of, reused
from .tables import BUS_COLUMNS, bus_rows, flags, given, numbers, with_plain_types

Net = Any
"""A pandapowerNet."""

# The ratio of resistance to reactance in a switch's z_ohm, by default.
DCOPP_SWITCH_RX, POWER_FLOW_SWITCH_RX = 0.5, 2.0

_AT_ONE_BUS = ("load", "motor", "sgen", "gen", "ward", "xward", "shunt", "ext_grid", "storage")
_NOT_MODELLED = ("svc", "ssc", "vsc", "asymmetric_load", "asymmetric_sgen", "load_dc", "source_dc")
_MOST_INDEX_TYPES = 6
_EDITED_IN_PLACE = ("trafo", "trafo3w", "shunt")
_NEVER_IN_SERVICE = ("tcsc", "svc", "ssc", "vsc", "line_dc", "bus_dc")
# All that a case reads, besides where the elements of _AT_ONE_BUS are connected.
_READ_WHOLE = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "xward", "shunt", "motor"),
    *("trafo_characteristic_table", "shunt_characteristic_table", "characteristic"),
    *("sn_mva", "f_hz", "user_pf_options"),
)


@cache
def empty_results() -> Mapping[str, pd.DataFrame]:
    """pandapower's own result tables, as in a net that was never solved. Copy one before you change it."""
    before = pp.create_empty_network()
    net = copy.copy(before)
    call("results.reset_results", net, "opf")
    return {
        name: table for name, table in net.items() if name[:4] == "res_" and table is not before.get(name)
    }


def _shadow(net: Net) -> Net:
    """A net that shares the tables, so that pandapower's bookkeeping never lands in the user's."""
    shadow = copy.copy(net)
    shadow["_pd2ppc_lookups"] = {
        name: {} for name in ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    }
    return shadow


def _connected(net: Net, et: str, live: Bools) -> Bools:
    table = net[et]
    if not len(table):
        return np.zeros(0, dtype=bool)
    return flags(table, "in_service", True) & live[bus_rows(net, et)]


def _faulty_transformer(net: Net, ppc: dict[str, Any]) -> str:
    """pandapower's errors name no row, so halve each table until one is left."""

    def fails(et: str, rows: pd.DataFrame) -> bool:
        trial = copy.copy(net)
        trial["trafo"], trial["trafo3w"] = net.trafo.iloc[:0], net.trafo3w.iloc[:0]
        trial[et] = rows.copy()
        try:
            call("build_bus._build_bus_ppc", trial, ppc)
            call("build_branch._build_branch_ppc", trial, ppc)
        except (FloatingPointError, UserWarning):
            return True
        return False

    for et in ("trafo", "trafo3w"):
        rows = net[et]
        if len(rows) and fails(et, rows):
            while half := len(rows) // 2:
                rows = rows.iloc[:half] if fails(et, rows.iloc[:half]) else rows.iloc[half:]
            return f"net.{et}, row {row_label(rows, rows.index[0])}"
    return "a branch"


@dataclass(frozen=True)
class BranchRows:
    """All branches of pandapower's model, in service or not."""

    et: np.ndarray
    row: Ints
    winding: Ints
    start: Ints
    end: Ints
    in_service: Bools
    susceptance: Floats
    shift_radian: Floats


class PowerFlowCase:
    """pandapower's bus-branch model of a net: fused buses, open switches, taps and star points."""

    def __init__(self, net: Net) -> None:
        # pandapower compiles a helper for each type of index. A full disk fails its first call, but not its second.
        for _ in range(_MOST_INDEX_TYPES):
            with contextlib.suppress(OSError):
                return self._build(net)
        self._build(net)

    def _build(self, net: Net) -> None:
        shadow = self._net = _shadow(net)
        for et in ("bus", *BUS_COLUMNS):
            edited = et in _EDITED_IN_PLACE and len(net[et])
            shadow[et] = with_plain_types(net[et].copy() if edited else net[et])
        if len(net.switch):
            shadow["switch"] = shadow.switch.assign(z_ohm=given(net.switch, "z_ohm", 0.0))
        if len(net.shunt):
            bus_kv = numbers(net.bus, "vn_kv")[bus_rows(net, "shunt")]
            shadow.shunt["vn_kv"] = or_default(numbers(net.shunt, "vn_kv"), bus_kv)
        net = shadow
        for et in _NEVER_IN_SERVICE:
            if len(net[et]):
                shadow[et] = net[et].iloc[:0]
        self._set_options(shadow)
        live = flags(net.bus, "in_service", True)
        shadow["_is_elements"] = {
            **{et: _connected(net, et, live) for et in _AT_ONE_BUS},
            **{et: np.zeros(0, dtype=bool) for et in _NOT_MODELLED},
            "bus_is_idx": net.bus.index.values[live],
            "line_is_idx": net.line.index[flags(net.line, "in_service", True)],
        }
        ppc = self._ppc = call("pd2ppc._init_ppc", shadow, mode="opf")
        # Rows out of service may hold anything; the rest is checked by the caller.
        with np.errstate(all="ignore"):
            call("build_bus._build_bus_ppc", shadow, ppc)
            try:
                call("build_branch._build_branch_ppc", shadow, ppc)
            except (FloatingPointError, UserWarning) as error:
                raise InputError(
                    f"pandapower cannot model {_faulty_transformer(shadow, ppc)}, in service or not: {error}. "
                    "Check its ratings, impedances, losses and tap columns for NaN, infinity and zero."
                ) from error
            call("build_branch._switch_branches", shadow, ppc)
        self._lookups = shadow["_pd2ppc_lookups"]
        self.node_count = len(ppc["bus"])
        self.base_kv: Floats = ppc["bus"][:, idx_bus.BASE_KV]
        self.node_in_service: Bools = ppc["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE
        self.is_reference: Bools = ppc["bus"][:, idx_bus.BUS_TYPE] == idx_bus.REF

    def _set_options(self, shadow: Net) -> None:
        call(
            "auxiliary._init_rundcopp_options",
            shadow,
            check_connectivity=False,
            switch_rx_ratio=DCOPP_SWITCH_RX,
            delta=1e-10,
            trafo3w_losses="hv",
        )

    def nodes(self, buses: pd.Series | pd.Index | list[int]) -> Ints:
        # numpy is slow to find the array within a Series.
        labels = buses if isinstance(buses, list | np.ndarray) else buses.to_numpy()
        nodes: Ints = self._lookups["bus"][np.asarray(labels, dtype=np.int64)]
        return nodes

    @cached_property
    def motor_mw(self) -> Floats:
        return np.asarray(call("build_bus._get_motor_pq", self._net)[0], dtype=float)

    @cached_property
    def shunt_mw(self) -> Floats:
        """What each shunt draws at nominal voltage, with its steps and characteristic."""
        table, shadow = self._net.shunt, copy.copy(self._net)
        stepped = flags(table, "step_dependency_table", False) & flags(table, "in_service", True)
        # Most shunts draw reactive power alone.
        if not stepped.any() and not numbers(table, "p_mw").any():
            return np.zeros(len(table))
        # pandapower would read NaN as True.
        shadow["shunt"] = table.assign(step_dependency_table=stepped)
        call("results.init_element", shadow, "shunt")
        shadow["ward"], shadow["xward"] = shadow.ward.iloc[:0], shadow.xward.iloc[:0]
        self._ppc["bus"][:, idx_bus.VM] = 1.0
        self._ppc["bus_dc"] = np.zeros((0, 1))
        call(
            "results_bus._get_shunt_results",
            shadow,
            self._ppc,
            call("results._get_aranged_lookup", shadow),
            np.zeros((len(shadow.bus), 2)),
        )
        return np.asarray(shadow.res_shunt.p_mw, dtype=float)

    @cached_property
    def branches(self) -> BranchRows:
        matrix = self._ppc["branch"].real
        et = np.empty(len(matrix), dtype=object)
        row, winding = np.zeros((2, len(matrix)), dtype=np.int64)
        for name, (first, stop) in self._lookups["branch"].items():
            et[first:stop] = name
            winding[first:stop], row[first:stop] = np.divmod(np.arange(stop - first), len(self._net[name]))
            if name == "switch":
                row[first:stop] = np.flatnonzero(self._net["_impedance_bb_switches"])
        start, end = matrix[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64).T
        ratio = np.where(matrix[:, idx_brch.TAP] == 0, 1.0, matrix[:, idx_brch.TAP])
        with np.errstate(all="ignore"):
            susceptance = self._net.sn_mva / (matrix[:, idx_brch.BR_X] * ratio)
        in_service = (
            (matrix[:, idx_brch.BR_STATUS] > 0) & self.node_in_service[start] & self.node_in_service[end]
        )
        shift = np.radians(matrix[:, idx_brch.SHIFT])
        return BranchRows(et, row, winding, start, end, in_service, susceptance, shift)


def case_for(net: Net) -> PowerFlowCase:
    return reused("case", lambda: _content(net), lambda: PowerFlowCase(net))


def _content(net: Net) -> object:
    """Equal for two nets only if their cases are."""
    whole = [None if getattr(part, "empty", False) else part for part in map(net.get, _READ_WHOLE)]
    places = [
        (et, [numbers(net[et], column).tobytes() for column in ("bus", "in_service", "slack")])
        for et in _AT_ONE_BUS
        if len(net[et])
    ]
    return content_of(whole), places
