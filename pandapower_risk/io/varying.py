"""The columns of a net that a profile may set, and the values that each may take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import registry
from ..arrays import Bools, Floats
from ..checks.faults import suggestion
from ..errors import InputError
from ..grid.model import BRANCH_TABLES, UNIT_TABLES
from ..grid.set_points import BID_COLUMNS

Target = tuple[str, str]


@dataclass(frozen=True)
class Quantity:
    """`unlimited` is the infinity that stands for no limit. An `ac_only` quantity changes no DC flow."""

    unit: str = ""
    signed: bool = True
    unlimited: float | None = None
    flag: bool = False
    ac_only: bool = False

    def allows(self, values: Floats) -> Bools:
        if self.flag:
            return np.isin(values, (0, 1))
        allowed: Bools = (np.isfinite(values) | (values == self.unlimited)) & (self.signed | (values >= 0))
        return allowed

    @property
    def demand(self) -> str:
        return (
            "True or False" if self.flag else "a finite number" if self.signed else "a number, zero or more"
        )


_POWER, _FACTOR = Quantity("MW"), Quantity(signed=False)
_RATING = Quantity("%", signed=False, unlimited=np.inf)
_REACTIVE, _AC_FACTOR = Quantity("Mvar", ac_only=True), Quantity(ac_only=True)
_LOADINGS = ("max_loading_percent", "max_loading_percent_nminus1", "max_loading_percent_drastic")
_WARDS = ("ward", "xward")
_GROUPS: list[tuple[tuple[str, ...], tuple[str, ...], Quantity]] = [
    (("gen", "sgen", "load", "storage", "dcline", "shunt"), ("p_mw",), _POWER),
    (_WARDS, ("ps_mw", "pz_mw"), _POWER),
    (("gen", "sgen", "load", "storage", "motor"), ("scaling",), Quantity()),
    (UNIT_TABLES, ("min_p_mw",), replace(_POWER, unlimited=-np.inf)),
    (UNIT_TABLES, ("max_p_mw",), replace(_POWER, unlimited=np.inf)),
    (BRANCH_TABLES, _LOADINGS, _RATING),
    (("line",), ("max_i_ka",), replace(_RATING, unit="kA")),
    (("line", "trafo"), ("df",), _FACTOR),
    ((*UNIT_TABLES, *BRANCH_TABLES, *_WARDS, "bus", "motor", "shunt"), ("in_service",), Quantity(flag=True)),
    (("poly_cost",), ("cp0_eur", "cp1_eur_per_mw", *BID_COLUMNS), Quantity()),
    (UNIT_TABLES, ("up_reserve_eur_per_mw", "down_reserve_eur_per_mw"), _FACTOR),
    (("sgen", "load", "storage", "shunt"), ("q_mvar",), _REACTIVE),
    (_WARDS, ("qs_mvar", "qz_mvar"), _REACTIVE),
    (("gen", "ext_grid"), ("vm_pu",), _AC_FACTOR),
]
VARYING = {(et, column): kind for tables, columns, kind in _GROUPS for et in tables for column in columns}


def targets() -> list[Target]:
    """With the input of the further parts."""
    tables = (item for part in registry.parts() for item in part.varying.items())
    return [*VARYING, *((table, column) for table, columns in tables for column in columns)]


def quantity_of(target: Target) -> Quantity:
    """A further part checks its own values in each step, so the name of its column tells enough."""
    column = target[1]
    unit = "MW" * (column.endswith("_mw") and "_per_" not in column)
    unlimited = {"max_": np.inf, "min_": -np.inf}.get(column[:4])
    return VARYING.get(target) or Quantity(unit, unlimited=unlimited, flag=column == "in_service")


def as_target(key: Any) -> Target:
    """From ("load", "p_mw") or "load.p_mw"."""
    parts = tuple(key.split(".")) if isinstance(key, str) else key
    if not isinstance(parts, tuple) or len(parts) != 2:
        raise InputError(
            f"A profile's key must be a table and a column, as ('load', 'p_mw'), and is {key!r}."
        )
    et, column = parts
    if (et, column) not in (allowed := targets()):
        columns = [known for table, known in allowed if table == et]
        advice = f" Of {et}, these can: {', '.join(columns)}." if columns else ""
        hint = suggestion(f"{et}.{column}", map(".".join, allowed), 0.8)
        raise InputError(f"{et}.{column} cannot vary from step to step.{advice}{hint}")
    return et, column
