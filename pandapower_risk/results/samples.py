"""The rows of `policy="recourse"`: what each sample costs and needs, and the elements that are uncertain."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..cvar import tail_weights
from ..recourse.plan import Plan
from ..recourse.problem import Problem
from .columns import Rows


def sample_rows(problem: Problem, plan: Plan, alpha: float, set_points: Floats) -> Rows:
    """`set_points` are those of the fixed elements that are uncertain."""
    found, samples, grid = plan.samples, problem.samples, problem.grid
    assert found is not None and samples is not None
    own, sources, farms = slice(1 + len(problem.outages), None), samples.sources, samples.farms
    values = np.hstack([samples.errors, samples.farm_upper])
    spread = np.sqrt(samples.weights @ (values - samples.weights @ values) ** 2)
    return {
        "sample": {
            "row": samples.rows,
            "probability": problem.distribution[own],
            "cost": plan.costs[own],
            "shed_mw": plan.shed_mw[own],
            "curtailed_mw": np.maximum(samples.farm_upper - found.outputs[:, farms], 0.0).sum(axis=1),
            "spilled_mw": found.total(found.states.spilled),
            "fast_start_mw": found.total(found.states.fast),
            "overload_mw": found.overload_mw,
            "risk_weight": tail_weights(plan.costs, problem.distribution, alpha)[own],
        },
        "uncertainty": {
            "et": np.append(grid.fixed.et[sources], grid.units.et[farms]),
            "element": np.append(grid.fixed.element[sources], grid.units.element[farms]),
            "set_point_mw": np.append(set_points, plan.output[farms]),
            "forecast_mw": np.append((grid.fixed.injection * grid.fixed.sign)[sources], plan.output[farms]),
            "std_mw": spread,
        },
    }
