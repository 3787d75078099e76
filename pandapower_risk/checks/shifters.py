"""Checks of the phase shifters whose angle is a decision."""

from __future__ import annotations

import numpy as np

from ..arrays import Bools
from ..grid.ppc import Net
from ..grid.tables import flags, numbers
from ..grid.taps import tap_degrees
from .faults import Faults


def check_shifters(net: Net, faults: Faults) -> None:
    if "controllable" in net.trafo3w:
        decided = flags(net.trafo3w, "controllable", False) & flags(net.trafo3w, "in_service", True)
        problem = "only a two-winding trafo can be a controllable phase shifter"
        faults.rows("trafo3w", net.trafo3w, decided, "controllable", problem)
    table = net.trafo
    if "controllable" not in table:
        return
    live = flags(table, "in_service", True)
    decided = live & flags(table, "controllable", False)

    def unset(column: str) -> Bools:
        return table[column].isna().to_numpy() if column in table else np.ones(len(table), dtype=bool)

    def require(column: str, good: Bools, problem: str, among: Bools = decided) -> None:
        faults.rows("trafo", table, among & ~good & ~unset(column), column, f"{problem}, or NaN for not set")

    require("controllable", np.isin(numbers(table, "controllable"), (0, 1)), "must be True or False", live)
    require("shift_degree_per_min", numbers(table, "shift_degree_per_min") >= 0, "must be zero or more")
    for column, default in zip(("min_shift_degree", "max_shift_degree"), tap_degrees(table)[1:]):
        require(column, np.abs(numbers(table, column)) <= 360, "must be a number in [-360, 360]")
        problem = (
            "a controllable trafo needs this, or else tap_changer_type='Ideal' with tap_side, tap_pos, tap_neutral, "
            "tap_min, tap_max, a step, and no tap_dependency_table"
        )
        faults.rows("trafo", table, decided & unset(column) & np.isnan(default), column, problem)
    crossed = numbers(table, "min_shift_degree") > numbers(table, "max_shift_degree")
    faults.rows("trafo", table, decided & crossed, "min_shift_degree", "is above max_shift_degree")
