"""What a backtest has found."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..cvar import cvar

TAIL_LEVEL = 0.95
"""It is the same whatever the plans' alpha, so that backtests compare."""


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What plans really cost. `summary`, `write_report`, `write_tables` and `plotting.backtest` take one.

    Attributes
    ----------
    steps : DataFrame
        By step: its `cost` and that cost's parts, `planned_cost`, `shed_mw`, `curtailed_mw` and `overload_mw`.
    windows : DataFrame
        By each window's first step: its costs, and the `status` and `gap` of its plan.
    units : DataFrame
        A row for each step and unit: its power and whether it was on, as lived and as planned.
    relief : DataFrame
        A row for each step and element that was shed, spilled or overloaded.
    shifters : DataFrame
        A row for each step and controllable phase shifter, with its angle.
    step_hours : float
    name : str
        The net's.
    settings : dict
        The arguments that are single values.
    """

    steps: pd.DataFrame
    windows: pd.DataFrame
    units: pd.DataFrame
    relief: pd.DataFrame
    shifters: pd.DataFrame
    step_hours: float
    name: str
    settings: dict[str, Any]

    @cached_property
    def summary(self) -> pd.Series:
        """The totals over all steps, and the tails."""
        steps, status, hours = self.steps, self.windows.status, self.step_hours
        costs = steps.cost.to_numpy()
        found = {name: steps[name].sum() for name in steps if name.endswith("cost")}
        found |= {f"{name}h": hours * steps[name].sum() for name in steps if name.endswith("_mw")}
        found |= {
            "mean_step_cost": costs.mean(),
            "cvar_step_cost": cvar(costs, np.full(len(costs), 1 / len(costs)), TAIL_LEVEL),
            "worst_step_cost": costs.max(),
            "worst_window_cost": self.windows.cost.max(),
            "largest_shed_mw": steps.shed_mw.max(),
            "shed_hours": hours * (steps.shed_mw > 0).sum(),
            "unplanned_starts": steps.unplanned_starts.sum(),
            "steps": len(steps),
            "windows": len(status),
            "relaxed_windows": (status == "relaxed").sum(),
            "stopped_windows": (status == "stopped").sum(),
        }
        return pd.Series(found, dtype=float)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """All of them, by name."""
        own = {name: table for name, table in vars(self).items() if isinstance(table, pd.DataFrame)}
        return {"summary": self.summary.to_frame("value"), **own}

    def __repr__(self) -> str:
        return (
            f"Backtest of {len(self.steps):,} steps\n{self.summary.to_string(float_format='{:,.2f}'.format)}"
        )
