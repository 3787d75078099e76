"""States replayed by `runpp` on a copy of the whole net, for options such as `run_control` that need its tables."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import topology

from ..ac.network import Readings
from ..errors import InputError, RiskWarning
from ..grid.extract import Conversion
from ..grid.model import BRANCH_TABLES
from ..grid.ppc import Net
from ..grid.tables import dispatched, flags, given, numbers
from ..results.fingerprint import members_of
from .set_points import apply_dispatch, as_studied
from .stored_plan import StoredOutage


class WholeNetReplay:
    def __init__(self, net: Net, conversion: Conversion, options: Mapping[str, Any]) -> None:
        self._grid, self._options, applied = conversion.grid, options, copy.deepcopy(net)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RiskWarning)
            apply_dispatch(applied)
        self._net = as_studied(applied)
        self._net.switch["z_ohm"], self._net.gen["slack"] = (
            given(net.switch, "z_ohm", 0.0),
            flags(net.gen, "slack", False),
        )
        self.nominal = self._solve(None)

    def after(self, stored: StoredOutage) -> Readings | None:
        return self._solve(stored.contingency)

    def _solve(self, contingency: int | None) -> Readings | None:
        state, sources = copy.deepcopy(self._net), self._net.res_ext_grid.p_mw.copy()
        if contingency is not None:
            _apply_outage(state, contingency, sources)
        origin = _choose_slacks(state, sources)
        try:
            pp.runpp(state, **self._options)
        except pp.LoadflowNotConverged:
            return None
        except UserWarning as error:
            raise InputError(f"pandapower's runpp refuses this net: {error}") from error
        return self._read(state, origin)

    def _read(self, state: Net, origin: dict[int, tuple[str, int]]) -> Readings:
        grid, branches = self._grid, self._grid.branches
        loading, output = np.full(len(branches), np.nan), np.full(len(grid.units), np.nan)
        for et in BRANCH_TABLES:
            result = state[f"res_{et}"].loc[branches.element[branches.et == et]]
            percent = numbers(result, "loading_percent")
            if et == "impedance":
                ends = [np.hypot(result[f"p_{end}_mw"], result[f"q_{end}_mvar"]) for end in ("from", "to")]
                percent = 100 * np.maximum(*ends) / state.impedance.sn_mva[result.index]
            loading[branches.et == et] = np.where(np.isinf(percent), np.nan, percent)
        sharing = bool(self._options.get("distributed_slack")) & (numbers(state.gen, "slack_weight") > 0)
        for gen in state.gen.index[(state.gen.slack | sharing) & state.gen.in_service]:
            output[grid.units.positions.get(origin[gen], [])] = state.res_gen.p_mw[gen]
        return Readings(
            numbers(state.res_bus.reindex(grid.node_bus), "vm_pu"), loading, output, ~np.isnan(output)
        )


def _set_power(table: pd.DataFrame, rows: pd.Index, power: pd.Series) -> None:
    table.loc[rows[~(numbers(table.loc[rows], "scaling", 0.0) != 0)], "scaling"] = 1.0
    table.loc[rows, "p_mw"] = power / table.scaling[rows]


def _apply_outage(state: Net, contingency: int, sources: pd.Series) -> None:
    outage = state.res_contingency.loc[contingency]
    for et, index in members_of(outage.members):
        table = state[et]
        if outage.one_circuit and "parallel" in table and table.parallel[index] > 1:
            table.loc[index, "parallel"] -= 1
        else:
            table.loc[index, "in_service"] = False
    for et, moves in state.res_recourse[state.res_recourse.contingency == contingency].groupby("et"):
        table, change = state[et], moves.set_index("element").delta_p_mw
        if et == "ext_grid":
            sources[change.index] += change
        elif et == "trafo":
            table["shift_degree"] = table.shift_degree.add(
                moves.set_index("element").delta_shift_degree, fill_value=0
            )
        elif et == "dcline":
            table.loc[change.index, "p_mw"] += change
        elif et in ("gen", "sgen", "load", "storage"):
            before = state[f"res_{et}"].p_mw[change.index]
            if et == "load":
                # A shed load keeps its power factor.
                shed = change.index[~dispatched(et, table.loc[change.index])]
                table.loc[shed, "q_mvar"] *= 1 + change[shed] / before[shed]
            _set_power(table, change.index, before + change)


def _choose_slacks(state: Net, sources: pd.Series) -> dict[int, tuple[str, int]]:
    """Make every ext_grid a gen at its dispatched MW, and one gen an island the slack. Returns each gen's origin."""
    origin = {index: ("gen", index) for index in state.gen.index}
    rank = pd.Series(numbers(state.gen, "max_p_mw", 0.0), state.gen.index) + 1e9 * flags(
        state.gen, "slack", False
    )
    for index, source in state.ext_grid[flags(state.ext_grid, "in_service", True)].iterrows():
        limits = {
            column: source[column] for column in ("min_p_mw", "max_p_mw", "slack_weight") if column in source
        }
        gen = pp.create_gen(state, source.bus, sources[index], source.vm_pu, **limits)
        origin[gen], rank[gen] = ("ext_grid", index), 1e12
    state.ext_grid["in_service"], state.gen["slack"] = False, False
    running = state.gen[flags(state.gen, "in_service", True)]
    for island in topology.connected_components(topology.create_nxgraph(state, include_dclines=False)):
        here = running.index[running.bus.isin(island)]
        if len(here):
            state.gen.loc[rank[here].idxmax(), "slack"] = True
    if not state.gen.slack.any():
        raise InputError(
            "check_ac needs an ext_grid or a gen to hold the voltage, in every state that it replays."
        )
    return origin
