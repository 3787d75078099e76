"""The plugins' linear constraints as arrays."""

from __future__ import annotations

import math

import numpy as np

from ..checks.faults import Faults, is_number
from ..grid.model import BRANCH_TABLES, UNIT_TABLES, Grid, SideConstraints
from ..grid.ppc import Net
from ..hookspecs import LinearConstraint
from ..labels import label


def side_constraints(net: Net, grid: Grid, constraints: list[LinearConstraint]) -> SideConstraints:
    faults, count = Faults(), len(constraints)
    on_units, on_flows = np.zeros((count, len(grid.units))), np.zeros((count, len(grid.branches)))
    for row, constraint in enumerate(constraints):
        where, after = (
            f"The constraint {constraint.name!r}",
            (constraint.lower_nminus1, constraint.upper_nminus1),
        )
        for ends, when in (((constraint.lower, constraint.upper), ""), (after, " after outages")):
            if not (all(map(is_number, ends)) and -math.inf < ends[1] >= ends[0] < math.inf):
                faults.add(
                    f"{where} needs a lower limit that is no more than its upper limit{when}, and has {ends}."
                )
        for key, coefficient in constraint.terms.items():
            et, index = key
            if et not in BRANCH_TABLES + UNIT_TABLES or index not in net[et].index:
                faults.add(f"{where} refers to {et} {index}, which is no branch or unit of the net.")
            elif not (is_number(coefficient) and math.isfinite(coefficient)):
                faults.add(f"{where} has the coefficient {coefficient!r} on {label(net, et, index)}.")
            elif et in UNIT_TABLES and after != (-math.inf, math.inf):
                faults.add(
                    f"{where} has limits after outages, so it may sum only branches, and not {label(net, et, index)}."
                )
            elif key in grid.branches.positions:
                on_flows[row, grid.branches.positions[key][0]] = coefficient
            elif key in grid.units.positions:
                unit = grid.units.positions[key][0]
                on_units[row, unit] = coefficient * grid.units.sign[unit]
            elif key in grid.fixed.positions:
                faults.add(f"{where} refers to {label(net, et, index)}, which is not controllable.")
    faults.raise_any()
    limits = np.array(
        [(one.lower, one.upper, one.lower_nminus1, one.upper_nminus1) for one in constraints], float
    ).T
    names = tuple(str(constraint.name) for constraint in constraints)
    return SideConstraints(
        names, on_units, on_flows, limits[0], limits[1], limits[2:] if np.isfinite(limits[2:]).any() else None
    )
