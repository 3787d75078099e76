"""The angles of the trafos' ideal tap changers, as pandapower computes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from .tables import flags, numbers


@dataclass(frozen=True)
class IdealTaps:
    """Of one tap changer of each trafo. All is NaN for a trafo in which it is not an ideal one."""

    prefix: str
    present: Bools
    position: Floats
    neutral: Floats
    ends: Floats
    """The least and the greatest position."""
    step_degree: Floats
    step_percent: Floats
    """One of the two is zero. Both are negative for a tap changer on the low-voltage side."""

    def degrees(self, position: Floats) -> Floats:
        steps = position - self.neutral
        with np.errstate(invalid="ignore"):
            return steps * self.step_degree + 2 * np.degrees(np.arcsin(steps * self.step_percent / 200))

    def nearest(self, degrees: Floats) -> Floats:
        """The position whose angle is nearest."""
        with np.errstate(invalid="ignore", divide="ignore"):
            by_percent = 200 * np.sin(np.radians(degrees) / 2) / self.step_percent
            steps = np.where(self.step_degree != 0, degrees / self.step_degree, by_percent)
        return np.fmin(np.fmax(np.round(self.neutral + steps), self.ends[0]), self.ends[1]) + 0 * np.abs(
            steps
        )


def ideal_taps(table: pd.DataFrame) -> list[IdealTaps]:
    """The first tap changer, and the second where the first is not ideal. One with a table of steps is not."""
    found, open_rows = [], ~flags(table, "tap_dependency_table", False)
    for prefix in ("tap", "tap2"):
        kind, side = (
            table.reindex(columns=[f"{prefix}_{name}"]).iloc[:, 0] for name in ("changer_type", "side")
        )
        direction = side.isin(["hv"]).to_numpy(dtype=float) - side.isin(["lv"]).to_numpy(dtype=float)
        steps = direction * [numbers(table, f"{prefix}_step_{unit}", 0.0) for unit in ("degree", "percent")]
        places = np.array([numbers(table, f"{prefix}_{name}") for name in ("pos", "neutral", "min", "max")])
        present = kind.isin(["Ideal"]).to_numpy() & steps.any(axis=0) & np.isfinite(places[:2]).all(axis=0)
        present, open_rows = present & open_rows, open_rows & ~present
        places, steps = np.where(present, places, np.nan), np.where(present, steps, np.nan)
        found.append(IdealTaps(prefix, present, places[0], places[1], places[2:], *steps))
    return found


def tap_degrees(table: pd.DataFrame) -> Floats:
    """What each trafo's ideal tap changer adds to its angle: now, at the least, and at the most."""
    first, second = (taps.degrees(np.vstack([taps.position, taps.ends])) for taps in ideal_taps(table))
    degrees = np.fmax(first, second)
    return np.array([degrees[0], np.minimum(*degrees[1:]), np.maximum(*degrees[1:])])
