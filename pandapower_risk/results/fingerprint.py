"""Whether the indices that a study's tables hold still name the elements that they did.

pandapower's tools renumber its own result tables at most, and never the references within ours.
"""

from __future__ import annotations

import hashlib

import numpy as np
import pandas as pd

from ..arrays import clip
from ..errors import InputError, listing
from ..grid.model import OUTAGE_TABLES
from ..grid.ppc import Net
from ..grid.tables import BUS_COLUMNS, numbers
from .unstamped import contradicted_tables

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
        changed = _renumbered(net, stamp) if isinstance(stamp, str) else contradicted_tables(net)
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
