"""Cuts under the CVaR of a cost that has kinks or quadratic terms.

One cut on the whole sum would converge slowly. But the dearest samples are in the tail of any sensible
policy, and over that fixed *core* the cost is a sum over the units, each of which gets cuts of its own.
"""

from __future__ import annotations

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints
from ..cvar import tail_weights
from .master import WindMaster
from .problem import Policy

_CORE_SHARE = 0.9

Tangents = tuple[Floats, Floats, Floats]
"""For each unit: a weighted sum of its costs, and that sum's slopes in its output and in its shares."""


class CostCuts:
    """Every flexible unit must be in the master's working set."""

    def __init__(self, master: WindMaster) -> None:
        self._master, self._problem = master, master.problem
        self._core, self._core_costs = NO_FLOATS, NO_INTS
        self._bent = np.flatnonzero(self._problem.grid.units.costs.nonlinear & self._problem.flexible)

    def tangents(self, policy: Policy, weights: Floats) -> Tangents:
        problem, samples = self._problem, np.flatnonzero(weights)
        errors, weights, count = problem.errors[samples], weights[samples], len(policy.output)
        value, slope, exposure = np.zeros(count), np.zeros(count), np.zeros(policy.shares.shape)
        for units in problem.blocks(np.arange(count)):
            costs, output = (
                problem.grid.units.costs.of_units(units),
                policy.output[units] - errors @ policy.shares[units].T,
            )
            slopes = costs.slope(output) * weights[:, None]
            value[units], slope[units], exposure[units] = (
                weights @ costs.each(output),
                slopes.sum(axis=0),
                -slopes.T @ errors,
            )
        return value, slope, exposure

    def tail(self, policy: Policy) -> Floats:
        return tail_weights(
            self._problem.sample_costs(policy), self._problem.weights, self._problem.alpha or 0.0
        )

    def separate(self, point: Policy, inner: Policy, least: float) -> int:
        """Add cuts at the steadier point, or failing that at the last solution. Shallower than `least` is no cut."""
        master = self._master
        modelled = master.lp.x[master.nominal.fuel.column] - master.lp.x[master.value[-1]]
        shortfall = self._problem.objective(point) - modelled
        if shortfall <= least:
            return 0
        count, depth = self._cut(inner, point, modelled, shortfall)
        return count + (
            self._cut(point, point, modelled, shortfall)[0]
            if inner is not point and depth < shortfall / 10
            else 0
        )

    def _cut(self, at: Policy, point: Policy, modelled: float, shortfall: float) -> tuple[int, float]:
        master, problem, lp = self._master, self._problem, self._master.lp
        costs, alpha = problem.sample_costs(at), problem.alpha or 0.0
        tail = tail_weights(costs, problem.weights, alpha)
        # The core costs a cut this much, where some of it has left the tail.
        forced = self._with_core(costs) if len(self._core) else None
        if forced is None or (tail - forced) @ costs > shortfall / 4:
            deepest = tail_weights(costs, problem.weights, 1 - (1 - alpha) * _CORE_SHARE) * _CORE_SHARE
            self._core = np.minimum(tail, self._core if len(self._core) else deepest if alpha else tail)
            self._core_costs, forced = lp.add_columns(len(self._bent), -np.inf), tail
        core, rest = self.tangents(at, self._core), self.tangents(at, np.maximum(forced - self._core, 0.0))

        def at_point(tangents: Tangents) -> Floats:
            value, slope, exposure = tangents
            reached: Floats = (
                value
                + slope * (point.output - at.output)
                + (exposure * (point.shares - at.shares)).sum(axis=1)
            )
            return reached

        held = np.append(lp.x, -np.inf)[np.minimum(self._core_costs, len(lp.x))]
        low = np.flatnonzero(at_point(core)[self._bent] - held > shortfall / 20 / len(self._bent))
        self._add(self._bent[low, None], core, at, [(self._core_costs[low, None], 1.0)])
        straight = np.ones(len(at.output))
        straight[self._bent] = 0.0
        whole = (
            rest[0] + straight * core[0],
            rest[1] + straight * core[1],
            rest[2] + straight[:, None] * core[2],
        )
        total = [(master.nominal.fuel.column, 1.0), (master.value[-1], -1.0), (self._core_costs, -1.0)]
        self._add(np.arange(len(straight))[None], whole, at, total)
        return len(low) + 1, float(at_point(core).sum() + at_point(rest).sum() - modelled)

    def _with_core(self, costs: Floats) -> Floats:
        """The worst tail among those that contain the core."""
        room = np.maximum(self._problem.weights / (1 - (self._problem.alpha or 0.0)) - self._core, 0.0)
        missing = 1 - self._core.sum()
        if missing < 1e-12:
            return self._core
        return self._core + missing * tail_weights(costs, room / room.sum(), 1 - missing / room.sum())

    def _add(self, units: Ints, tangents: Tangents, at: Policy, above: list) -> None:
        """For each row of units: `above` is at least the sum of their tangents."""
        master, (value, slope, exposure) = self._master, tangents
        if len(units):
            exposure = exposure * self._problem.flexible[:, None]
            constant = (value - slope * at.output - (exposure * at.shares).sum(axis=1))[units].sum(axis=1)
            on_responses = -(exposure @ self._problem.to_signal)[units].reshape(len(units), -1)
            terms = [
                (master.nominal.output[units], -slope[units]),
                (master.response[units].reshape(len(units), -1), on_responses),
            ]
            rows = master.lp.add_rows(len(units), above + terms, constant, droppable=True)
            master.exposures.update(zip(rows.tolist(), zip(units, exposure[units])))
