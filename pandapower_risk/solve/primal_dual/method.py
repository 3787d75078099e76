"""The report's Algorithm 2, a stochastic primal-dual subgradient method, and its Proposition 3."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...errors import InputError, NotConvergedError
from ...grid.compiled import await_compiled
from ...grid.prices import Prices
from ...lp.model import Solver
from ...progress import Progress
from ...wind.duals import Duals
from ...wind.problem import Policy, WindProblem
from ..plain import economic_dispatch
from .kernel import iterate

MOST_ENTRIES = 200_000


@dataclass(frozen=True)
class Schedule:
    """Proposition 3's step size and iteration count, and the constants that give them."""

    step_size: float
    iterations: int
    p1: float
    p2: float
    p3: float

    @classmethod
    def from_constants(cls, tolerance: float, p1: float, p2: float, p3: float) -> Schedule:
        """Equation (3.14) of the report.

        Parameters
        ----------
        tolerance : float
            The bound on the expected suboptimality and on each expected violation.
        p1, p2, p3 : float
            The constants of its Figure 3.1.
        """
        y = 1 + p2 / (p1 * p3)
        square = 2 / p3 / (2 + y + np.sqrt(y * y + 8 * y))
        iterations = int(
            np.ceil((p1 + p2 * square) ** 2 / (16 * square * (1 - p3 * square) ** 2 * tolerance**2))
        )
        return cls(float(np.sqrt(square / iterations)), iterations, p1, p2, p3)


class PrimalDual:
    """The variable holds, for each flexible unit, its shift from the forecast's dispatch and its responses.

    All are in multiples of the errors' spread, and the cost in multiples of that times a typical price.
    Every step is projected onto the balance equations.
    """

    def __init__(self, problem: WindProblem, solver: Solver) -> None:
        grid, self.problem, self._solver = problem.grid, problem, solver
        units = self._units = np.flatnonzero(problem.flexible)
        self._rated = np.flatnonzero(np.isfinite(grid.branches.size))
        if len(units) * (len(units) + len(self._rated)) > MOST_ENTRIES:
            raise InputError(
                f"method='primal_dual' is limited to {MOST_ENTRIES:,} flexible units times limits, and this net has "
                f"{len(units) * (len(units) + len(self._rated)):,}. Use method='cuts'."
            )
        self._start = economic_dispatch(grid, solver).solution()
        self.power = float(np.linalg.norm(problem.signal_mw))
        self.price = (
            float(np.abs(grid.units.costs.slope(self._start)[units]).max(initial=0.0)) or grid.price_scale
        )

        supply, side = problem.supply[:, units], grid.side
        self._to_balance = np.linalg.pinv(supply)
        self._limits = np.append(units, len(grid.units) + self._rated)
        weights, up, down = problem.limit_rows(units, self._rated, self._start)
        projected = weights - weights @ self._to_balance @ supply
        # Each limit is scaled so that the units' best way to move it has unit effect.
        self._row_scale = np.maximum(np.linalg.norm(projected, axis=1), 0.2)
        direct = np.vstack([problem.direct[self._limits], np.zeros((len(side.names), len(problem.sources)))])
        self._rows = (
            *(
                np.ascontiguousarray(matrix / self._row_scale[:, None])
                for matrix in (weights, projected, direct / self.power)
            ),
            np.column_stack([up, down]) / self._row_scale[:, None] / self.power,
            1 / (1 - np.append(problem.levels[self._limits], np.zeros(len(side.names)))),
        )
        responsive = problem.responsive[units]
        self._to_shares = np.linalg.pinv(supply * responsive) * responsive[:, None]
        self.x = np.column_stack([np.zeros(len(units)), self._to_shares @ problem.signal_demand / self.power])
        if not np.allclose(supply @ self.x[:, 1:] * self.power, problem.signal_demand):
            raise InputError("An island with an uncertain element has no unit with a range to follow it.")
        self._supply = np.ascontiguousarray(supply)

    def run(
        self, batches: Iterable[Floats], iterations: int, step_size: float | None, progress: Progress
    ) -> tuple[Policy, Duals]:
        """Each batch holds errors, two rows an iteration. Returns the averaged iterate and rough prices."""
        problem, costs = self.problem, self.problem.grid.units.costs.of_units(self._units)
        start, step = self._start[self._units], step_size or 1 / np.sqrt(iterations)
        scaled = costs.rescaled(start, self.power, self.price)
        cost = scaled.linear, scaled.quadratic, scaled.kinks, scaled.jumps, 1 / (1 - (problem.alpha or 0.0))
        x, thresholds, z = self.x.copy(), *np.zeros((2, len(self._row_scale), 2))
        sums, cost_threshold, done = (np.zeros(x.shape), np.zeros(z.shape), np.zeros(len(x))), np.zeros(1), 0
        for errors in batches:
            self._solver.seconds_left()
            errors = np.ascontiguousarray(errors[: 2 * (iterations - done)])
            signals = np.column_stack([np.ones(len(errors)), -errors @ problem.to_signal])
            arguments = (
                errors,
                signals,
                step,
                cost,
                self._rows,
                (self._supply, self._to_balance, self._to_shares, problem.responsive[self._units]),
                (x, cost_threshold, thresholds, z),
                sums,
            )
            if self._solver.deadline < np.inf:
                await_compiled(iterate, arguments, self._solver.seconds_left)
            iterate(*arguments)
            done += len(errors) // 2
            progress.show(done / iterations, f"{done:,} iterations")
            if done >= iterations:
                break
        x, z, slope = (total / done for total in sums)
        if not np.isfinite(x).all():
            raise NotConvergedError("method='primal_dual' diverged. Lower step_size.")
        output, response = self._start.copy(), np.zeros((len(self._start), x.shape[1] - 1))
        output[self._units] += self.power * x[:, 0]
        response[self._units] = self.power * x[:, 1:]
        return Policy(output, response @ problem.to_signal.T), self._duals(z, slope)

    def _duals(self, z: Floats, slope: Floats) -> Duals:
        problem, grid, count = self.problem, self.problem.grid, len(self._limits)
        limit = np.zeros((2, len(problem.levels)))
        scaled = self.price * z / self._row_scale[:, None]
        limit[:, self._limits] = scaled[:count].T
        island = self.price * (slope + (z[:, 0] - z[:, 1]) @ self._rows[0]) @ self._to_balance
        branch, side = (limit[1] - limit[0])[len(grid.units) :], scaled[count:, 1] - scaled[count:, 0]
        prices = Prices(island, branch, side, np.zeros(grid.network.node_count))
        # The iterates say nothing reliable about reserve prices.
        unknown = np.full(problem.direct.shape, np.nan)
        return Duals(
            problem, prices, limit, unknown, unknown[: len(grid.units)], np.nan * problem.signal_demand
        )

    def schedule(self, tolerance: float, optimum: Policy, duals: Duals) -> Schedule:
        """Proposition 3 on the scaled problem, with each unit's variables bounded by its range."""
        problem, units = self.problem, self._units
        weights, _, direct, headroom, steepness = self._rows
        span = np.minimum((problem.upper - problem.lower)[units], 1e3 * self.power) / self.power
        reach = np.sqrt(1 + ((problem.errors @ problem.to_signal) ** 2).sum(axis=1).max())
        costs = problem.grid.units.costs.of_units(units)
        ends = self._start[units] + np.outer([-1, 1], reach * span * self.power)
        cost_slope = reach * np.linalg.norm(np.abs(costs.slope(ends)).max(axis=0)) / self.price
        finite = np.isfinite(headroom)
        slopes = np.broadcast_to((reach * np.linalg.norm(weights, axis=1))[:, None], headroom.shape)[finite]
        swing = reach * np.abs(weights) @ span + np.abs(direct) @ np.abs(problem.errors).max(axis=0)
        values, steepness = (
            (np.abs(headroom) + swing[:, None])[finite],
            np.broadcast_to(steepness[:, None], headroom.shape)[finite],
        )
        response = problem.responses(optimum.shares)[units]
        best = np.column_stack([(optimum.output - self._start)[units], response]) / self.power
        side = duals.prices.side
        z = (
            np.vstack([duals.limit[:, self._limits].T, np.maximum([-side, side], 0).T])
            * self._row_scale[:, None]
            / self.price
        )
        return Schedule.from_constants(
            tolerance,
            float(2 * ((self.x - best) ** 2).sum() + 4 * ((1 + z[finite]) ** 2).sum()),
            float(
                16 * (cost_slope**2 + 1) / (1 - (problem.alpha or 0.0)) ** 2
                + 2 * (((2 * steepness - 1) * values) ** 2).sum()
            ),
            float(16 * finite.sum() * (steepness**2 * (slopes**2 + 1)).sum()),
        )
