"""A case's fixed zonal reserves, which MATPOWER's `runopf_w_res` buys, as one upward product."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Bools, Floats
from ...errors import InputError, listing
from ...grid.ppc import Net
from ...reserve.tables import extend, zone_text
from .case import Case
from .columns import Gen
from .fields import as_matrix, is_empty
from .places import NOWHERE, Place

_PRODUCT = "reserves"


def add_reserves(net: Net, case: Case, units: list[Place], reserves: Mapping[str, Any]) -> None:
    if missing := [key for key in ("zones", "req", "cost") if is_empty(reserves.get(key))]:
        raise InputError(f"{case.name}: reserves lacks {listing(missing)}.")
    needed = _amounts(case, reserves, "req")
    zones = as_matrix(reserves["zones"], "reserves.zones", case.name, 1)
    # A MAT-file does not tell a column from a row.
    zones = zones.reshape(-1, 1) if len(units) == 1 else zones
    if zones.shape != (len(needed), len(units)) or not np.isin(zones, (0, 1)).all():
        raise InputError(
            f"{case.name}: reserves.zones must hold 0 or 1 in a row for each of the {len(needed)} entries of "
            f"reserves.req, and a column for each of the {len(units)} rows of gen."
        )
    offered = zones.sum(axis=0) > 0
    cost, ramp = _by_unit(case, reserves, "cost", offered), case.gen[:, Gen.RAMP_10]
    most = np.where(ramp > 0, ramp, np.nan)
    if not is_empty(reserves.get("qty")):
        most = np.fmin(most, _by_unit(case, reserves, "qty", offered))
    members, requirements = (zones > 0) & [unit != NOWHERE for unit in units], []
    for row, (zone, mw) in enumerate(zip(members, needed), 1):
        if zone.any():
            text = zone_text(units[at] for at in np.flatnonzero(zone))
            requirements.append(
                {"product": _PRODUCT, "p_mw": mw, "direction": "up", "units": text, "name": f"zone {row}"}
            )
        elif mw > 0:
            raise InputError(
                f"{case.name}: reserves.req, row {row}: {mw:g} MW are required of a zone with no unit."
            )
    offers = [
        {
            "product": _PRODUCT,
            "et": units[at][0],
            "element": units[at][1],
            "cost_eur_per_mw": cost[at],
            "max_p_mw": most[at],
        }
        for at in np.flatnonzero(members.any(axis=0))
    ]
    extend(net, "reserve", requirements)
    extend(net, "reserve_offer", offers)


def _amounts(case: Case, reserves: Mapping[str, Any], key: str) -> Floats:
    values = as_matrix(reserves[key], f"reserves.{key}", case.name, 1).ravel()
    if len(bad := np.flatnonzero(~((values >= 0) & (np.isfinite(values) | (key == "qty"))))):
        rows = listing(f"{row + 1} ({values[row]:g})" for row in bad)
        raise InputError(f"{case.name}: reserves.{key}, row {rows}: must be a finite number, zero or more.")
    return values


def _by_unit(case: Case, reserves: Mapping[str, Any], key: str, offered: Bools) -> Floats:
    """The case may skip the units that are in no zone."""
    values, spread = _amounts(case, reserves, key), np.zeros(len(offered))
    if len(values) not in (len(offered), offered.sum()):
        raise InputError(
            f"{case.name}: reserves.{key} has {len(values)} entries, and needs one for each of the {len(offered)} "
            f"rows of gen, or for each of the {offered.sum()} that are in a zone."
        )
    spread[offered | (len(values) == len(offered))] = values
    return spread
