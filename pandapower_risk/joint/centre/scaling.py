"""An LP around its last solution, scaled for the interior-point method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...arrays import Bools, Floats
from .interior import LinearProgram

# Each pass halves, roughly, the digits that entries lie from 1.
_PASSES = 4


@dataclass(frozen=True)
class Steps:
    """Minimise `cost @ step`, with `lower <= matrix @ step <= upper` and `least <= step <= most`."""

    cost: Floats
    matrix: sp.csr_matrix
    lower: Floats
    upper: Floats
    least: Floats
    most: Floats


def scaled(steps: Steps, in_mw: Bools, power: float) -> tuple[LinearProgram, Floats, float]:
    """The program, and what one unit of each variable and of its objective stands for. `in_mw` ones get `power`."""
    rows, columns = _equilibrate(steps.matrix, in_mw)
    matrix = sp.vstack(
        [sp.diags(rows) @ steps.matrix @ sp.diags(columns), sp.eye(len(columns))], format="csr"
    )
    lower = np.append(steps.lower * rows, steps.least / columns) / power
    upper = np.append(steps.upper * rows, steps.most / columns) / power
    used, cost = matrix.getnnz(axis=1) > 0, steps.cost * columns
    above, below = (used & np.isfinite(bound) & (upper > lower) for bound in (upper, lower))
    price = float(np.abs(cost).max()) or 1.0
    program = LinearProgram(
        cost / price,
        matrix[used & (upper == lower)].toarray(),
        sp.vstack([matrix[above], -matrix[below]], format="csr"),
        np.append(upper[above], -lower[below]),
    )
    return program, columns * power, price * power


def _equilibrate(matrix: sp.csr_matrix, kept: Bools) -> tuple[Floats, Floats]:
    """Scales that bring the largest entry of each row and column near 1. The `kept` columns are not scaled."""
    entries = matrix.tocoo()
    size, rows, columns = np.abs(entries.data), np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(_PASSES):
        for scale, index, fixed in ((rows, entries.row, False), (columns, entries.col, kept)):
            most = np.zeros(len(scale))
            np.maximum.at(most, index, size * rows[entries.row] * columns[entries.col])
            scale /= np.where(fixed | (most == 0), 1.0, most)
    return rows, columns
