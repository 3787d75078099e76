"""A schedule's units as its plots and its page show them: a row for each step, and a column for each unit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..grid.ppc import Net
from ..grid.tables import flags
from ..replay.steps import schedule_table
from .wording import TRACE


def injections(net: Net) -> pd.DataFrame:
    """MW into the grid, of the units that ever supply or draw any."""
    power = schedule_table(net).drop(columns="dcline", level=0, errors="ignore")
    power = power * np.where(power.columns.get_level_values(0).isin(["load", "storage"]), -1, 1)
    return power.loc[:, power.abs().sum() > TRACE]


def committed_output(net: Net) -> pd.DataFrame:
    """MW of the committable units that ever run, and NaN while they are off. Those that run least come first."""
    on, power = schedule_table(net, "on").astype(bool), schedule_table(net).abs()
    decided = {
        (et, index)
        for et in on.columns.unique(0)
        for index in net[et].index[flags(net[et], "committable", False)]
    }
    units = [key for key in on.sum().sort_values(kind="stable").index if key in decided and on[key].any()]
    return power[units].where(on[units])
