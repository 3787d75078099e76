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
        where, ends = f"The constraint {constraint.name!r}", (constraint.lower, constraint.upper)
        if not (all(map(is_number, ends)) and -math.inf < constraint.upper >= constraint.lower < math.inf):
            faults.add(f"{where} needs a lower limit that is no more than its upper limit, and has {ends}.")
        for key, coefficient in constraint.terms.items():
            et, index = key
            if et not in BRANCH_TABLES + UNIT_TABLES or index not in net[et].index:
                faults.add(f"{where} refers to {et} {index}, which is no branch or unit of the net.")
            elif not (is_number(coefficient) and math.isfinite(coefficient)):
                faults.add(f"{where} has the coefficient {coefficient!r} on {label(net, et, index)}.")
            elif key in grid.branches.positions:
                on_flows[row, grid.branches.positions[key][0]] = coefficient
            elif key in grid.units.positions:
                unit = grid.units.positions[key][0]
                on_units[row, unit] = coefficient * grid.units.sign[unit]
            elif key in grid.fixed.positions:
                faults.add(f"{where} refers to {label(net, et, index)}, which is not controllable.")
    faults.raise_any()
    lower, upper = np.array(
        [(constraint.lower, constraint.upper) for constraint in constraints], dtype=float
    ).T
    return SideConstraints(
        tuple(str(constraint.name) for constraint in constraints), on_units, on_flows, lower, upper
    )
