"""Whether the indices that a study's tables hold still name the elements that they did.

pandapower's tools renumber its own result tables at most, and never the references within ours.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..arrays import clip
from ..errors import InputError, listing
from ..grid.extract import convert_again
from ..grid.model import GENERATING_TABLES, OUTAGE_TABLES
from ..grid.outages import Outage, OutageFlows
from ..grid.ppc import Net
from ..grid.tables import BUS_COLUMNS, numbers

# What tells apart two elements at the same buses. apply_dispatch writes none of these.
_TRAITS = {
    "bus": ("vn_kv",),
    "line": ("length_km", "x_ohm_per_km", "max_i_ka"),
    "trafo": ("sn_mva", "vk_percent"),
    "trafo3w": ("sn_hv_mva", "vk_hv_percent"),
    "impedance": ("sn_mva", "xft_pu"),
}
_UNIT_TRAITS = ("min_p_mw", "max_p_mw")
_TABLES = (*OUTAGE_TABLES, "motor", "ward", "xward", "shunt")
# A renumbering shifts most rows of a table, so a few outages show it.
_OUTAGES_TO_REPLAY = 20


def _digest(values: np.ndarray) -> str:
    return hashlib.blake2b(values.tobytes(), digest_size=4).hexdigest()


def _digests(et: str, table: pd.DataFrame) -> tuple[str, str, str]:
    """Of where each index is connected; of the traits in any order; and of the traits by index."""
    wiring = np.array(
        [table.index.to_numpy(), *(numbers(table, bus) for bus in BUS_COLUMNS.get(et, ()))], dtype="<f8"
    )
    # Single precision survives the rounding of a JSON file.
    traits = np.array([numbers(table, name, 0.0) for name in _TRAITS.get(et, _UNIT_TRAITS)])
    traits = clip(traits, -1e30, 1e30).astype("<f4") + 0.0
    order = wiring[0].argsort()
    return _digest(wiring[:, order]), _digest(traits[:, np.lexsort(traits)]), _digest(traits[:, order])


def fingerprint(net: Net) -> str:
    """For `res_risk`. It is blind to the order of rows, and to the types of columns."""
    return " ".join(":".join((et, *_digests(et, net[et]))) for et in _TABLES if len(net[et]))


def require_same_numbering(net: Net) -> None:
    """Rows that were added since the study, and edits of values, leave its references true."""
    changed = [et for et in _TABLES if not net[f"res_{et}"].index.isin(net[et].index).all()]
    if not changed:
        stamp = net.res_risk.iloc[0].get("fingerprint")
        changed = _renumbered(net, stamp) if isinstance(stamp, str) else _contradicted_tables(net)
    if changed:
        raise InputError(
            f"The net has changed since the study, in {listing(changed)}: rows were renumbered, dropped or "
            "reconnected, so the results would name the wrong elements. Run it again."
        )


def _renumbered(net: Net, stamp: str) -> list[str]:
    changed = []
    for et, wiring, traits, traits_by_index in (entry.split(":") for entry in stamp.split()):
        now = _digests(et, net[et][net[et].index.isin(net[f"res_{et}"].index)])
        if now[0] != wiring or (now[1] == traits and now[2] != traits_by_index):
            changed.append(et)
    return changed


def _contradicted_tables(net: Net) -> list[str]:
    """For results with no fingerprint: the tables whose rows do not fit what the study's tables say of them."""
    missing = {et for et, index in _references(net) if index not in net[f"res_{et}"].index}
    return sorted(missing or {*_wrong_powers(net), *_wrong_outages(net)})


def members_of(text: str) -> list[tuple[str, int]]:
    """The elements that a cell of `res_contingency.members` names."""
    return [(et, int(index)) for et, index in map(str.split, text.split(", "))]


def _references(net: Net) -> Iterator[tuple[str, int]]:
    for name in ("res_settlement", "res_recourse", "res_policy", "res_uncertainty"):
        if name in net:
            yield from zip(net[name].et, net[name].element)
    if "res_contingency" in net:
        for text in net.res_contingency.members:
            yield from members_of(text)


def _differ(found: np.ndarray, stored: np.ndarray) -> bool:
    return not np.allclose(found, stored, rtol=1e-5, atol=1e-5)


def _wrong_powers(net: Net) -> Iterator[str]:
    """Forecasts and payments must be those of the rows that they name."""
    none = pd.DataFrame(columns=["et"])
    for et, rows in net.get("res_uncertainty", none).groupby("et"):
        if _differ(net[f"res_{et}"].p_mw[rows.element].to_numpy(), rows.forecast_mw.to_numpy()):
            yield et
    for et, rows in net.get("res_settlement", none).groupby("et"):
        if et != "dcline":
            power = net[f"res_{et}"].p_mw[rows.element].to_numpy() * (1 if et in GENERATING_TABLES else -1)
            price = net.res_bus.lam_p.reindex(net[et].bus[rows.element]).to_numpy()
            if _differ(power * price, rows.energy_eur.to_numpy()):
                yield et


def _wrong_outages(net: Net) -> Iterator[str]:
    """The loss of a branch must give the loadings that the results put down to it."""
    if "worst_drastic_contingency" not in net.res_line:
        return
    try:
        grid = convert_again(net).grid
    except InputError:
        return
    branches = grid.branches
    lines = net.res_line.reindex(branches.element[branches.et == "line"])
    at = np.flatnonzero(branches.et == "line")
    angles = np.radians(net.res_bus.va_degree.reindex(grid.node_bus).to_numpy())
    flows = grid.network.susceptance * (grid.network.incidence @ angles) + branches.shift_flow
    known = np.isfinite(flows[at]) & (np.abs(lines.p_from_mw.to_numpy()) > 1e-3)
    if _differ(flows[at][known], lines.p_from_mw.to_numpy()[known]):
        return  # Impedances were edited, so the stored loadings prove nothing.
    causes = lines.worst_drastic_contingency.to_numpy()
    for cause in np.unique(causes[causes >= 0])[:_OUTAGES_TO_REPLAY]:
        row = net.res_contingency.loc[int(cause)]
        lost = branches.positions.get((row.et, row.element))
        if row.et not in ("line", "trafo", "impedance") or row.one_circuit:
            continue
        if lost is None:
            yield row.et
            continue
        outage = OutageFlows(grid, Outage(row["name"], tuple(lost), (1,)))
        after = outage.flows(flows, outage.distribution())[at]
        # Where the grid splits, the units move too, and only the lost branch's own flow is sure.
        shown = known & (causes == cause) & np.isfinite(after) & ((at == lost[0]) | (outage.split is None))
        loading = lines.loading_percent.to_numpy()[shown] * np.abs(after[shown] / flows[at][shown])
        stored = lines.worst_drastic_loading_percent.to_numpy()[shown]
        if _differ(loading[np.isfinite(stored)], stored[np.isfinite(stored)]):
            yield row.et
