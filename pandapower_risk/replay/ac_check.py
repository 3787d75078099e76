"""The replay of a solution in an AC power flow."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import topology

from ..arrays import or_default
from ..errors import InputError, listing
from ..grid.model import BRANCH_TABLES
from ..grid.ppc import Net
from ..grid.tables import dispatched, flags, numbers
from .set_points import apply_dispatch

_FINDINGS = {
    "contingency": "int64",
    "kind": object,
    "et": object,
    "element": "int64",
    "value": float,
    "limit": float,
}


def _set_power(table: pd.DataFrame, rows: pd.Index, power: pd.Series) -> None:
    table.loc[rows[~(numbers(table.loc[rows], "scaling", 0.0) != 0)], "scaling"] = 1.0
    table.loc[rows, "p_mw"] = power / table.scaling[rows]


def check_ac(net: Net, contingencies: Iterable[int] | int | None = None, **options: Any) -> pd.DataFrame:
    """Replay the nominal state and each outage's recourse with `runpp`, and list what the DC model missed.

    Parameters
    ----------
    net : pandapowerNet
        Solved by one of the studies. The work is done on copies.
    contingencies : int or iterable of int, optional
        Rows of `res_contingency`; by default all that were modelled.
    **options
        For `runpp`.

    Returns
    -------
    DataFrame
        Empty if all is well. `contingency` is -1 in the nominal state. `kind` is "loading" (in percent),
        "voltage" (per unit), "slack" (MW, with the losses) or "not converged"; `et`, `element`, `value`
        and `limit` say where and by how much.
    """
    base = copy.deepcopy(net)
    apply_dispatch(base)
    listed = net.get("res_contingency", pd.DataFrame(columns=["cost"]))
    modelled = listed.index[listed.cost.notna()]
    asked: Any = modelled if contingencies is None else contingencies
    wanted = list(asked) if isinstance(asked, Iterable) else [asked]
    if not set(wanted) <= set(modelled):
        raise InputError(
            f"contingencies: res_contingency has no modelled outage {listing(set(wanted) - set(modelled))}."
        )
    found: list[tuple[Any, ...]] = []
    for contingency in [-1, *wanted]:
        state, sources = (
            copy.deepcopy(base),
            base.res_ext_grid.p_mw.reindex(base.ext_grid.index, fill_value=0.0),
        )
        if contingency >= 0:
            _apply_outage(state, contingency, sources)
        slacks = _choose_slacks(state, sources)
        try:
            pp.runpp(state, **options)
        except pp.LoadflowNotConverged:
            found.append((contingency, "not converged", None, -1, np.nan, np.nan))
        except UserWarning as error:
            raise InputError(f"pandapower's runpp refuses this net: {error}") from error
        else:
            found += [
                (contingency, *finding)
                for finding in _findings(state, net.res_risk.iloc[0], contingency >= 0, slacks)
            ]
    return pd.DataFrame(found, columns=list(_FINDINGS)).astype(_FINDINGS)


def _apply_outage(state: Net, contingency: int, sources: pd.Series) -> None:
    outage = state.res_contingency.loc[contingency]
    for et, index in (member.split() for member in outage.members.split(", ")):
        table = state[et]
        if outage.one_circuit and "parallel" in table and table.parallel[int(index)] > 1:
            table.loc[int(index), "parallel"] -= 1
        else:
            table.loc[int(index), "in_service"] = False
    for et, moves in state.res_recourse[state.res_recourse.contingency == contingency].groupby("et"):
        table, change = state[et], moves.set_index("element").delta_p_mw
        if et == "ext_grid":
            sources[change.index] += change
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
    """Make every ext_grid a gen at its dispatched MW, and one gen an island the slack. Returns who those are."""
    origin = {index: ("gen", index) for index in state.gen.index}
    rank = pd.Series(numbers(state.gen, "max_p_mw", 0.0), state.gen.index) + 1e9 * flags(
        state.gen, "slack", False
    )
    for index, source in state.ext_grid[flags(state.ext_grid, "in_service", True)].iterrows():
        limits = {column: source[column] for column in ("min_p_mw", "max_p_mw") if column in source}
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
    return {index: origin[index] for index in state.gen.index[state.gen.slack]}


def _findings(
    state: Net, risk: pd.Series, after_outage: bool, slacks: dict[int, tuple[str, int]]
) -> list[tuple[Any, ...]]:
    found: list[tuple[Any, ...]] = []

    def compare(kind: str, keys: list[tuple[str, int]], value: np.ndarray, lower: Any, upper: Any) -> None:
        for limit, beyond in ((lower, value < lower - 1e-6), (upper, value > upper + 1e-6)):
            found.extend((kind, *keys[at], value[at], limit[at]) for at in np.flatnonzero(beyond))

    for et in (et for et in BRANCH_TABLES if len(state[et])):
        table, result = state[et], state[f"res_{et}"]
        limit, loading = numbers(table, "max_loading_percent"), numbers(result, "loading_percent")
        if et == "impedance":
            power = np.maximum(
                np.hypot(result.p_from_mw, result.q_from_mvar), np.hypot(result.p_to_mw, result.q_to_mvar)
            )
            limit, loading = np.full(len(table), 100.0), (100 * power / table.sn_mva).to_numpy()
        if after_outage:
            limit = or_default(
                numbers(table, "max_loading_percent_nminus1"),
                limit * (1 if risk["mode"] == "preventive" else risk.se_factor),
            )
        compare(
            "loading",
            [(et, index) for index in table.index],
            loading,
            -np.inf,
            np.where(limit > 0, limit, np.inf),
        )
    bus, gen = state.bus, state.gen.loc[list(slacks)]
    compare(
        "voltage",
        [("bus", index) for index in bus.index],
        state.res_bus.vm_pu.to_numpy(),
        numbers(bus, "min_vm_pu"),
        numbers(bus, "max_vm_pu"),
    )
    compare(
        "slack",
        list(slacks.values()),
        state.res_gen.p_mw[gen.index].to_numpy(),
        numbers(gen, "min_p_mw"),
        numbers(gen, "max_p_mw"),
    )
    return found
