"""The single LP (4.10), with a row for each limit and sample."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from ...wind.margin_sums import Margin
from ...wind.problem import Policy, WindProblem
from ..dispatch import Dispatch
from .after_outages import OutageMargins
from .nominal import Margins

MOST_ROWS = 300_000


def require_rows(problems: Iterable[WindProblem], alternative: str) -> None:
    """For periods that share one LP."""
    rows = sum(
        len(problem.errors) * (2 * problem.responsive.sum() + min(len(problem.grid.branches), 20))
        for problem in problems
    )
    if rows > MOST_ROWS:
        raise InputError(
            f"method='extensive' would build an LP of about {rows:,} rows, and its limit is {MOST_ROWS:,}. "
            f"Use method={alternative!r}, which reaches the same optimum."
        )


class ExtensiveMargins(Margins):
    """The rows of a branch are held back until a solution breaks its limit: most would stay slack."""

    is_cut_master = False

    def __init__(self, dispatch: Dispatch, problem: WindProblem) -> None:
        require_rows([problem], "cuts")
        self._written: set[tuple[int, int]] = set()
        super().__init__(dispatch, problem)
        self.admit(np.flatnonzero(problem.responsive))
        for unit in self.lp.solver.in_time(self.working.tolist()):
            self._write(0, unit)
            self._write(1, unit)

    def add_cost_risk(self) -> None:
        super().add_cost_risk()
        if self.prices_cost_risk:
            self._write(0, self.cost_limit)
        if self.problem.curved_objective:
            self._write_curved_cost()

    def _open(self, limits: Ints) -> None:
        """No cuts are needed."""

    def _tail_terms(self, level: float, sign: float) -> list:
        """The terms that turn a limit in every sample into a limit on their CVaR."""
        lp, weights = self.lp, self.problem.weights
        threshold, beyond = lp.add_columns(1, -np.inf), lp.add_columns(len(weights))
        lp.add_rows(1, [(threshold, 1.0), (beyond, weights / (1 - level))], upper=0.0)
        return [(threshold, -sign), (beyond[:, None], -sign)]

    def _write(self, side: int, limit: int) -> bool:
        if (side, limit) in self._written or not self.levels[limit]:
            return False
        self._written.add((side, limit))
        errors = self.problem.errors
        self.add_cuts(
            np.full(len(errors), limit), errors, side, self._tail_terms(self.levels[limit], 1.0 - 2 * side)
        )
        return True

    def _write_curved_cost(self) -> None:
        problem, count = self.problem, len(self.problem.errors)
        self._moving = np.flatnonzero(problem.flexible)
        self._costs = self.lp.add_columns(count * len(self._moving), -np.inf).reshape(count, -1)
        units = problem.grid.units
        terms = [(self._costs, 1.0), (self.dispatch.fuel.column, -1.0), (self.value[-1], 1.0)]
        idle = units.costs.each(units.lower) @ ~problem.flexible
        self.lp.add_rows(count, terms + self._tail_terms(problem.alpha or 0.0, 1.0), upper=-idle)
        samples, members = np.indices(self._costs.shape).reshape(2, -1)
        self._add_tangents(
            samples, members, np.tile(np.clip(0.0, units.lower, units.upper)[self._moving], count)
        )

    def _add_tangents(self, samples: Ints, members: Ints, output: Floats) -> None:
        units, errors = self._moving[members], self.problem.errors[samples]
        costs = self.problem.grid.units.costs.of_units(units)
        slope = costs.slope(output)[:, None]
        terms = [(self._costs[samples, members, None], 1.0), (self.dispatch.output[units, None], -slope)]
        terms.append(
            (
                self.response[units],
                slope * errors @ self.problem.to_signal * self.problem.responsive[units, None],
            )
        )
        rows = self.lp.add_rows(len(units), terms, costs.each(output) - slope[:, 0] * output)
        self.exposures.update(zip(rows.tolist(), zip(units[:, None], (-slope * errors)[:, None])))

    def separate(self, point: Policy, excess: Floats) -> int:
        return sum(
            self._write(side, limit)
            for side, limit in zip(*(part.tolist() for part in self.broken_limits(excess)))
        )

    def refine_costs(self, point: Policy, least: float) -> int:
        """Add a tangent wherever a unit's cost in a sample is understated enough to matter."""
        problem = self.problem
        output = (point.output - problem.errors @ point.shares.T)[:, self._moving]
        shortfall = problem.grid.units.costs.of_units(self._moving).each(output) - self.lp.x[self._costs]
        samples, members = np.nonzero(shortfall > least / len(self._moving))
        self._add_tangents(samples, members, output[samples, members])
        return len(samples)


class ExtensiveOutageMargins(OutageMargins):
    def _add(self, margins: list[Margin]) -> Ints:
        columns = super()._add(margins)
        for column, margin in zip(columns.tolist(), margins):
            self._hold_above_cvar(column, margin)
        return columns

    def _hold_above_cvar(self, column: int, margin: Margin) -> None:
        lp, wind, level = self.lp, self.wind, self.wind.levels[margin.limits[0]]
        if len(lp.row_lower) + len(wind.weights) > 2 * MOST_ROWS:
            raise InputError(
                f"method='extensive' has grown past its limit of {2 * MOST_ROWS:,} rows. "
                "Use method='cre', which reaches the same optimum."
            )
        if level > 0:
            # The limit's deviation for one standard deviation of each source's error.
            spread = np.maximum(np.sqrt(np.diag(wind.covariance)), wind.tolerance_mw)
            swings = lp.add_columns(len(spread), -np.inf)
            self.bound_by(
                swings, [self.deviation(margin, error[None]) for error in np.diag(spread)], exactly=True
            )
            threshold, beyond = lp.add_columns(1, -np.inf), lp.add_columns(len(wind.weights))
            lp.add_rows(
                len(beyond), [(beyond[:, None], 1.0), (threshold, 1.0), (swings, -wind.errors / spread)], 0.0
            )
            lp.add_rows(1, [(column, 1.0), (threshold, -1.0), (beyond, -wind.weights / (1 - level))], 0.0)
