"""Payments at nodal prices, and the one-row table of a study."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..cvar import cvar, value_at_risk
from ..grid.model import Grid
from ..solve.loop import relative_gap
from .frames import frame, one_row


def settlement_table(
    grid: Grid, output: Floats, price: Floats, reserve: Floats, lost_opportunity: Floats
) -> pd.DataFrame:
    """`price` is per node, `reserve` is paid to each unit and then to each fixed element."""
    units, fixed = grid.units, grid.fixed
    energy = np.concatenate([(grid.node_to_unit @ price) * output, price[fixed.node] * fixed.injection])
    table = frame(
        {
            "et": np.concatenate([units.et, fixed.et]),
            "element": np.concatenate([units.element, fixed.element]),
            "energy_eur": energy,
            "reserve_eur": reserve,
            "total_eur": energy + reserve,
            "lost_opportunity_eur": np.concatenate([np.maximum(lost_opportunity, 0.0), np.zeros(len(fixed))]),
        }
    )
    if (auxiliary := np.append(units.auxiliary, fixed.auxiliary)).any():
        table = table[~auxiliary].reset_index(drop=True)
    # A dcline with a constant loss, or a curtailable farm, is both a unit and a fixed element.
    if not set(zip(units.et.tolist(), units.element.tolist())).isdisjoint(
        zip(fixed.et.tolist(), fixed.element.tolist())
    ):
        table = table.groupby(["et", "element"], sort=False, as_index=False).sum(min_count=1)
    return table


def risk_table(
    grid: Grid,
    payments: pd.DataFrame | None,
    costs: tuple[float, Floats, Floats],
    alpha: float,
    bounds: tuple[float, float],
    **more: Any,
) -> pd.DataFrame:
    """`costs` are the nominal cost, the outcomes and their probabilities; `bounds` the objective and its floor."""
    nominal, outcomes, probability = costs
    objective, lower = bounds
    row = {
        "study": "",
        "method": "",
        "alpha": float(alpha),
        "beta": np.nan,
        "gamma": np.nan,
        "nominal_cost": nominal,
        "expected_cost": float(probability @ outcomes),
        "var": value_at_risk(outcomes, probability, alpha),
        "cvar": cvar(outcomes, probability, alpha),
        "worst_cost": float(outcomes.max()),
        "lower_bound": float(np.minimum(lower, objective)),
        "gap": np.nan if np.isnan(lower) else relative_gap(objective, lower, grid.least_cost),
        "merchandising_surplus": np.nan,
    }
    return one_row(row | ({} if payments is None else surplus_columns(payments)) | more)


def surplus_columns(payments: pd.DataFrame) -> dict[str, Any]:
    paid = payments["total_eur"].to_numpy()
    surplus, turnover = 0.0 - paid.sum(), np.abs(paid).sum()
    return {"merchandising_surplus": surplus, "revenue_adequate": bool(surplus >= -1e-7 * turnover)}
