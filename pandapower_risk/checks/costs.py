"""Checks of `poly_cost` and `pwl_cost`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ..arrays import Floats
from ..grid.cost_tables import active_power_pieces
from ..grid.model import UNIT_TABLES
from ..grid.ppc import Net
from ..grid.reuse import content_of, reused
from ..grid.tables import dispatched, flags, numbers
from .faults import Faults

# Curves that were written with a few digits may dip by this share of their slope.
_ROUNDING = 1e-4


def check_costs(net: Net, faults: Faults) -> None:
    tables = {"poly_cost": net.poly_cost, "pwl_cost": active_power_pieces(net)}
    keys = {
        name: list(zip(table["et"].tolist(), table["element"].tolist())) for name, table in tables.items()
    }
    count = Counter(key for found in keys.values() for key in found)
    used = {key[0] for key in count} & set(UNIT_TABLES)
    rows = {et: set(net[et].index.tolist()) for et in used}
    units = {
        et: set(
            compress(net[et].index.tolist(), dispatched(et, net[et]) & flags(net[et], "in_service", True))
        )
        for et in used
    }
    for name, table in tables.items():
        if not len(table):
            continue
        known = np.array([et in rows for et, _ in keys[name]])
        exists = np.array([index in rows.get(et, ()) for et, index in keys[name]])
        counts = np.array([index in units.get(et, ()) for et, index in keys[name]])
        faults.rows(name, table, ~known, "et", f"must be one of {', '.join(UNIT_TABLES)}")
        faults.rows(
            name, table, known & ~exists, "element", "there is no such row in the table that et names"
        )
        repeated = np.array([count[key] > 1 for key in keys[name]])
        faults.rows(
            name, table, repeated, "element", "this element has more than one cost row; remove the duplicate"
        )
        if name == "poly_cost":
            for column in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"):
                faults.rows(
                    name,
                    table,
                    counts & ~np.isfinite(numbers(table, column)),
                    column,
                    "must be a finite number",
                )
            concave = counts & (numbers(table, "cp2_eur_per_mw2") < 0)
            faults.rows(name, table, concave, "cp2_eur_per_mw2", "is negative, so the cost is not convex")
        else:
            curves = table.points.tolist()
            problems = reused("curve problems", partial(content_of, curves), partial(_curve_problems, curves))
            for problem in dict.fromkeys(problems[counts]):
                faults.rows(name, table, counts & (problems == problem) & bool(problem), "points", problem)
            endless = counts & np.isinf(numbers(table, "cp0_eur"))
            faults.rows(name, table, endless, "cp0_eur", "must be a finite number, or NaN for not set")


def _curve_problems(curves: Iterable[Any]) -> np.ndarray:
    """The gravest thing wrong with each curve, or an empty text."""
    arrays = [_pieces(points) for points in curves]
    owner = np.repeat(np.arange(len(arrays)), [len(array) for array in arrays])
    start, stop, slope = np.concatenate(arrays).T
    follows = np.append(False, owner[1:] == owner[:-1])
    with np.errstate(invalid="ignore"):
        faulty = {
            "the slopes fall, so the cost is not convex": follows
            & (slope - np.roll(slope, 1) < -_ROUNDING * np.abs(slope)),
            "each piece must start where the one before ends, in ascending order": (stop < start)
            | (follows & ~np.isclose(start, np.roll(stop, 1), rtol=1e-9, atol=0)),
            "must be a list of [from_mw, to_mw, eur_per_mw]": np.isnan(start)
            | np.isnan(stop)
            | ~np.isfinite(slope)
            | (follows & np.isinf(start)),
        }
    problems = np.full(len(arrays), "", dtype=object)
    for problem, pieces in faulty.items():
        problems[owner[pieces]] = problem
    return problems


def _pieces(points: Any) -> Floats:
    """A row for each piece; one row of NaN where the points have another form."""
    try:
        curve = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        curve = np.zeros(0)
    return curve if curve.ndim == 2 and curve.shape[1] == 3 and len(curve) else np.full((1, 3), np.nan)
