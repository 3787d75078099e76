"""The bridge to pandapower's AC model and its Newton solver."""

from __future__ import annotations

import copy
import inspect
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandapower as pp
import scipy.sparse as sp
from numpy.typing import NDArray
from pandapower.pypower import idx_bus
from scipy.sparse.linalg import MatrixRankWarning

from ..arrays import Floats, Ints
from ..errors import InputError, listing
from ..labels import label
from .ppc import Net, PowerFlowCase
from .private import call
from .tables import dispatched, fill_unset, flags, numbers, write

Complexes = NDArray[Any]
Curve = Callable[[float], float]

PLANNED_TABLES = ("load", "sgen", "storage")
"""Their active power comes from the plan, so the case holds their reactive power alone."""
_DEMAND_TABLES = (*PLANNED_TABLES, "motor", "ward", "xward", "shunt")
_ANY_VALUE = (
    *("calculate_voltage_angles", "init", "max_iteration", "tolerance_mva", "trafo_model", "trafo_loading"),
    *("enforce_q_lims", "check_connectivity", "voltage_depend_loads", "consider_line_temperature"),
    *("distributed_slack", "switch_rx_ratio", "numba", "lightsim2grid", "use_umfpack", "permc_spec"),
)
_SOME_VALUES = {
    "algorithm": ("nr", "iwamoto_nr"),
    "trafo3w_losses": ("hv", "mv", "lv"),
    **dict.fromkeys(("run_control", "tdpf", "enforce_p_lims"), (False,)),
}
_EMPTY_MATRICES = ("bus_dc", "branch_dc", "tcsc", "svc", "ssc", "vsc", "source_dc")
# More columns than any of those matrices has.
_ANY_WIDTH = 64


def unsupported_options(net: Net, options: Mapping[str, Any]) -> list[str]:
    """The options of `runpp` that need the whole net in each state, and not just its matrices."""
    options = {**net.get("user_pf_options", {}), **options}
    return [
        name
        for name, value in options.items()
        if name not in _ANY_VALUE and (name not in _SOME_VALUES or value not in _SOME_VALUES[name])
    ]


class AcCase(PowerFlowCase):
    """The model of `runpp` with these options. Its nodes and branches are numbered as in the DC case."""

    def __init__(self, net: Net, options: Mapping[str, Any]) -> None:
        self._asked = dict(options)
        net = copy.copy(net)
        for et in _DEMAND_TABLES:
            table = net[et] = net[et].copy()
            fill_unset(et, table)
            if et in PLANNED_TABLES:
                write(table, "scaling", dispatched(et, table) & (numbers(table, "scaling") == 0), 1.0)
                table["p_mw"] = 0.0
        super().__init__(net)
        self.base_mva = float(net.sn_mva)
        self.branch_matrix: Floats = self._ppc["branch"].real
        self.curves = {et: self._capability_curves(et) for et in ("gen", "sgen")}
        """By table and index: the least and the most Mvar as functions of `p_mw`, where `runpp` heeds them."""

    def _capability_curves(self, et: str) -> dict[int, tuple[Curve, Curve]]:
        table, curves = self._net[et], self._net.get("q_capability_characteristic")
        if curves is None or not self.options["enforce_q_lims"]:
            return {}
        curved = flags(table, "reactive_capability_curve", False)
        ids = dict(zip(table.index[curved], numbers(table, "id_q_capability_characteristic")[curved]))
        if unknown := [label(self._net, et, index) for index, one in ids.items() if one not in curves.index]:
            raise InputError(
                f"{listing(unknown)}: reactive_capability_curve is set, but id_q_capability_characteristic names no "
                "row of net.q_capability_characteristic, so runpp refuses this net."
            )
        return {
            index: (curves.q_min_characteristic[one], curves.q_max_characteristic[one])
            for index, one in ids.items()
        }

    def gen_q_limits(self, index: int, output_mw: float) -> Floats:
        """Of a gen with a curve, which `runpp` reads at the `p_mw` before scaling."""
        p_mw = output_mw / (numbers(self._net.gen, "scaling", 1.0)[self._net.gen.index.get_loc(index)] or 1.0)
        return np.array([curve(p_mw) for curve in self.curves["gen"][index]], dtype=float)

    def _set_options(self, shadow: Net) -> None:
        parameters = inspect.signature(pp.runpp).parameters.values()
        defaults = {found.name: found.default for found in parameters if found.default is not found.empty}
        init = {**shadow.get("user_pf_options", {}), **self._asked}.get("init", "auto")
        asked = self._asked | {"init": "auto" if init == "results" else init}
        with np.errstate(all="ignore"):
            call("auxiliary._init_runpp_options", shadow, **defaults | asked, passed_parameters=asked)
        self.options = dict(shadow["_options"])
        # With numba, another of some fused buses might stand for them all than in the DC case.
        shadow["_options"]["numba"] = False

    def two_ports(self, branch_matrix: Floats) -> Complexes:
        """[a, b, branch] is the current into end a for a unit voltage at end b."""
        to_to, from_from, from_to, to_from = call(
            "pypower.makeYbus.branch_vectors", branch_matrix, len(branch_matrix)
        )
        return np.array([[from_from, from_to], [to_from, to_to]])

    def bus_matrix(
        self,
        lost: Collection[tuple[str, int]] = (),
        buses: Collection[int] = (),
        sgen_mw: Mapping[int, float] | None = None,
    ) -> Floats:
        """Demand and shunts at each node, without some elements and without all that is at some buses.

        `sgen_mw` are the outputs at which to read the sgens' capability curves.
        """
        shadow, ppc = copy.copy(self._net), self._ppc | {"bus": self._ppc["bus"].copy()}
        active = shadow["_is_elements"] = dict(shadow["_is_elements"])
        for et in _DEMAND_TABLES:
            rows = [index for table, index in lost if table == et]
            if rows or buses:
                active[et] = (
                    active[et] & ~shadow[et].index.isin(rows) & ~shadow[et].bus.isin(buses).to_numpy()
                )
        try:
            call("build_bus._calc_pq_elements_and_add_on_ppc", shadow, ppc)
            if sgen_mw:
                planned, scaling = ppc["bus"][:, idx_bus.PD].copy(), numbers(shadow.sgen, "scaling")
                output = np.array([sgen_mw.get(index, 0.0) for index in shadow.sgen.index])
                shadow["sgen"] = shadow.sgen.assign(p_mw=output / np.where(scaling == 0, 1.0, scaling))
                call("build_bus._calc_pq_elements_and_add_on_ppc", shadow, ppc)
                ppc["bus"][:, idx_bus.PD] = planned
            call("build_bus._calc_shunts_and_add_on_ppc", shadow, ppc)
        except (UserWarning, ValueError) as error:
            raise InputError(f"pandapower's runpp refuses this net: {error}") from error
        matrix: Floats = ppc["bus"]
        matrix[np.isnan(matrix[:, idx_bus.VM]), idx_bus.VM] = 1.0
        return matrix

    def newton(
        self, bus: Floats, gen: Floats, branch: Floats, slack: Ints, admittance: sp.csr_matrix, *, warm: bool
    ) -> Complexes | None:
        """The voltages of one island, or None. It starts from those in `bus` if `warm`, and else as `runpp` does."""
        limits = self.options["enforce_q_lims"]
        iterates = limits or self.options["distributed_slack"] or self.options["voltage_depend_loads"]
        options = self.options | {
            # Reactive limits need the flows too, and so the matrices that pandapower builds for itself.
            "only_v_results": not limits,
            "recycle": {"trafo": limits, "bus_pq": True, "gen": True},
            # Compiling takes seconds, which pays only where a warm start leaves steps to take.
            "numba": self.options["numba"] and iterates,
        }
        if options["distributed_slack"]:
            # lightsim2grid refuses the way in which pandapower marks the buses that share the slack.
            options["lightsim2grid"] = False
        if warm:
            options["init_va_degree"] = "results"
        internal = {"ref_gens": slack, "Ybus": admittance, "Yf": None, "Yt": None}
        case: dict[str, Any] = dict.fromkeys(_EMPTY_MATRICES, np.zeros((0, _ANY_WIDTH)))
        case |= {"baseMVA": self.base_mva, "bus": bus, "gen": gen, "branch": branch, "internal": internal}
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", MatrixRankWarning)
            solved = call("pf.run_newton_raphson_pf._run_newton_raphson_pf", case, options)
        return solved["internal"]["V"] if solved["success"] else None
