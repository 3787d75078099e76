"""Where an LP's solution would lie if some units had their true quadratic costs, and not tangents.

It is a guess: Newton's method on the optimality conditions, with the LP's binding rows taken to stay binding.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, clip

# Each step settles which units end at a limit. A guess that needs more has the wrong rows anyway.
_MOST_STEPS = 5
# Keeps the system solvable where rows repeat each other.
_RIDGE = 1e-12


def curved_optimum(
    on_units: Floats, on_others: Floats, output: Floats, wanted: Floats, give: Floats, limits: Floats
) -> Floats:
    """The outputs at which each unit is content with its price, and the binding rows keep their values.

    The rows' entries are `on_units`, and `on_others` for the columns of linear cost that are free to move. At the
    present prices the units would choose `wanted`, were it not for their `limits`, and each gives `give` MW more for
    each unit of price.
    """
    rows, others = on_others.shape
    system, right = np.zeros((rows + others, rows + others)), np.zeros(rows + others)
    system[:rows, rows:], system[rows:, :rows] = on_others, on_others.T
    ridge, response = _RIDGE * np.eye(len(system)), give[:, None] * on_units.T
    target, free = output, np.minimum(output - limits[0], limits[1] - output) > 1e-12 * np.abs(output).max()
    for _ in range(_MOST_STEPS):
        system[:rows, :rows] = on_units[:, free] @ response[free]
        right[:rows] = on_units @ (output - np.where(free, wanted, target))
        try:
            dual_change = np.linalg.solve(system + ridge, right)[:rows]
        except np.linalg.LinAlgError:
            break
        before, target = target, clip(wanted + response @ dual_change, *limits)
        was_free, free = free, (target > limits[0]) & (target < limits[1])
        if (free == was_free).all() and (free | (target == before)).all():
            break
    return target
