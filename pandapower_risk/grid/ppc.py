"""The bridge to pandapower's own branch model. No other module uses its private names."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import auxiliary, build_branch, build_bus, pd2ppc, results, results_branch, results_bus
from pandapower.pypower import idx_brch, idx_bus

from ..arrays import Bools, Floats, Ints
from .tables import BUS_COLUMNS, flags, with_plain_types

Net = Any
"""A pandapowerNet."""

_AT_ONE_BUS = ("load", "motor", "sgen", "gen", "ward", "xward", "shunt", "ext_grid", "storage")
_NOT_MODELLED = ("svc", "ssc", "vsc", "asymmetric_load", "asymmetric_sgen", "load_dc", "source_dc")
_EDITED_IN_PLACE = ("trafo", "trafo3w", "shunt")
_NEVER_IN_SERVICE = ("tcsc", "svc", "ssc", "vsc", "line_dc", "bus_dc")


def empty_results(net: Net) -> dict[str, pd.DataFrame]:
    """pandapower's own result tables, as in a net that was never solved."""
    shadow = _shadow(net)
    results.reset_results(shadow, "opf")
    return {f"res_{et}": shadow[f"res_{et}"] for et in results.get_relevant_elements("opf")}


def converted_rows(net: Net) -> list[list[tuple[str, int]]]:
    """What `from_ppc` made of each row of gen, and of each row of branch. The table is "" where nothing."""
    lookups = (net["_from_ppc_lookups"][key] for key in ("gen", "branch"))
    return [list(zip(rows.element_type.tolist(), rows.element.astype(int).tolist())) for rows in lookups]


def _shadow(net: Net) -> Net:
    """A net that shares the tables, so that pandapower's bookkeeping never lands in the user's."""
    shadow = copy.copy(net)
    shadow["_pd2ppc_lookups"] = {
        name: {} for name in ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    }
    return shadow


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
        shadow = self._net = _shadow(net)
        for et in ("bus", *BUS_COLUMNS):
            if len(net[et]):
                shadow[et] = with_plain_types(net[et].copy() if et in _EDITED_IN_PLACE else net[et])
        net = shadow
        for et in _NEVER_IN_SERVICE:
            shadow[et] = net[et].iloc[:0]
        auxiliary._init_rundcopp_options(
            shadow, check_connectivity=False, switch_rx_ratio=0.5, delta=1e-10, trafo3w_losses="hv"
        )
        live_buses = net.bus.index[flags(net.bus, "in_service", True)]
        shadow["_is_elements"] = {
            **{
                et: flags(net[et], "in_service", True) & net[et].bus.isin(live_buses).values
                for et in _AT_ONE_BUS
            },
            **{et: np.zeros(0, dtype=bool) for et in _NOT_MODELLED},
            "bus_is_idx": live_buses.values,
            "line_is_idx": net.line.index[flags(net.line, "in_service", True)],
        }
        ppc = self._ppc = pd2ppc._init_ppc(shadow, mode="opf")
        # Rows out of service may hold anything; the rest is checked by the caller.
        with np.errstate(all="ignore"):
            build_bus._build_bus_ppc(shadow, ppc)
            build_branch._build_branch_ppc(shadow, ppc)
            build_branch._switch_branches(shadow, ppc)
        self._lookups = shadow["_pd2ppc_lookups"]
        self.node_count = len(ppc["bus"])
        self.node_in_service: Bools = ppc["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE
        self.is_reference: Bools = ppc["bus"][:, idx_bus.BUS_TYPE] == idx_bus.REF

    def nodes(self, buses: pd.Series | pd.Index | list[int]) -> Ints:
        nodes: Ints = self._lookups["bus"][np.asarray(buses, dtype=np.int64)]
        return nodes

    def motor_mw(self) -> Floats:
        return np.asarray(build_bus._get_motor_pq(self._net)[0], dtype=float)

    def shunt_mw(self) -> Floats:
        """What each shunt draws at nominal voltage, with its steps and characteristic."""
        shadow = copy.copy(self._net)
        results.init_element(shadow, "shunt")
        shadow["ward"], shadow["xward"] = shadow.ward.iloc[:0], shadow.xward.iloc[:0]
        self._ppc["bus"][:, idx_bus.VM] = 1.0
        self._ppc["bus_dc"] = np.zeros((0, 1))
        results_bus._get_shunt_results(
            shadow, self._ppc, results._get_aranged_lookup(shadow), np.zeros((len(shadow.bus), 2))
        )
        return np.asarray(shadow.res_shunt.p_mw, dtype=float)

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

    def branch_results(self, flows: Floats, angle_degree: Floats) -> dict[str, pd.DataFrame]:
        """Every result table, filled for the branches as `rundcopp` does. Dead nodes have a NaN angle."""
        shadow, ppc = copy.copy(self._net), self._ppc
        results.init_results(shadow, "opf")
        ppc["bus"][:, idx_bus.VM] = 1.0
        ppc["bus"][:, idx_bus.VA] = angle_degree
        ppc["branch"][:, idx_brch.PF], ppc["branch"][:, idx_brch.PT] = flows, 0.0 - flows
        with np.errstate(all="ignore"):
            results_branch._get_branch_results(
                shadow, ppc, results._get_aranged_lookup(shadow), np.zeros((len(shadow.bus), 2))
            )
        return {f"res_{et}": shadow[f"res_{et}"] for et in results.get_relevant_elements("opf")}
