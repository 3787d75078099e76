"""The wind problem over a working set of units and some branches, scaled and written as terms."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints
from ..wind.problem import WindProblem
from .cost import Cost
from .terms import PENALTY, Cvars, PlainLimits, Quantities, Samples, Term

_LEAST_POWER = 0.01
"""In typical powers of the grid: the unit of power where the errors are tiny, or none."""
_MOST_ENTRIES, _MOST_PRODUCTS = 2_000_000, 5e9
"""In one term, and in its samples' moments: each a fraction of a second. The time limit is checked between terms."""


class Model:
    """Power is measured from `start` in multiples of the errors' spread, and prices in the largest marginal cost.

    `x` has a row for each of `units`: the working set, then the other flexible ones, which have no response.
    """

    def __init__(
        self,
        problem: WindProblem,
        working: Ints,
        branches: Ints,
        start: Floats,
        branch_penalty: float = PENALTY,
    ) -> None:
        grid, self.problem, self.start = problem.grid, problem, start
        units = self.units = np.append(working, np.setdiff1d(np.flatnonzero(problem.flexible), working))
        costs = grid.units.costs.of_units(units)
        self.power = max(float(np.linalg.norm(problem.signal_mw)), _LEAST_POWER * grid.power_scale)
        self.money = float(np.abs(costs.slope(start[units])).max()) or grid.price_scale
        self.costs = costs.rescaled(start[units], self.power, self.money)
        self._samples = Samples(-problem.errors @ problem.to_signal, problem.weights)
        self.supply = problem.supply[:, units]
        self.x = np.zeros((len(units), 1 + len(problem.signal_mw)))
        self.x[: len(working), 1:] = (
            np.linalg.pinv(problem.supply[:, working]) @ problem.signal_demand / self.power
        )
        self.objective = self._objective()
        self.priced: list[tuple[Ints, Cvars | PlainLimits]] = []
        """The terms whose prices are duals of the problem, each with its positions in `limits`."""
        self.terms: list[Term] = [self.objective]
        self._add_limits(len(working), branches, branch_penalty)

    def _objective(self) -> Cost | Cvars:
        problem, x = self.problem, self.x
        if problem.curved_objective:
            return Cost(x, self._samples, self.costs, problem.alpha or 0.0, problem.check_time)
        if problem.alpha:
            return Cvars(x, self._samples, Quantities(self.costs.linear[None], np.array([problem.alpha])))
        return Cost.at_forecast(x, self.costs)

    def _rows_at_once(self) -> int:
        return max(
            int(min(_MOST_ENTRIES, _MOST_PRODUCTS / self.x.shape[1] ** 2) / len(self.problem.errors)), 1
        )

    def penalties(self) -> float:
        """What the broken limits add to the objective."""
        return sum(
            float(np.vdot(part.price + part.rest, part.excess))
            for term in self.terms
            for part in term.parts
            if not part.clips
        )

    def _add_limits(self, responding: int, branches: Ints, branch_penalty: float) -> None:
        """`limits` names the limit of each row, and is -1 for a side constraint."""
        problem, units, x = self.problem, self.units, self.x
        weights, *both_ways = problem.limit_rows(units, branches, self.start)
        rows, own = np.arange(len(weights)), np.append(units, len(self.start) + branches)
        self.limits = np.append(own, np.full(len(weights) - len(own), -1))
        # A missing bound is put out of the units' reach, so that every row has two.
        self.bounded = np.isfinite(both_ways)
        reach = np.abs(weights) @ (problem.upper - problem.lower)[units] + problem.usable(np.array(np.inf))
        headroom = np.where(self.bounded, both_ways, reach) / self.power
        is_unit, is_branch = rows < len(units), (rows >= len(units)) & (rows < len(own))
        levels = np.where(is_branch | (rows < responding), problem.levels[self.limits], 0.0)
        for kind, penalty in ((is_unit, PENALTY), (is_branch, branch_penalty)):
            risky, size = rows[kind & (levels > 0)], self._rows_at_once()
            for some in (risky[first : first + size] for first in range(0, len(risky), size)):
                problem.check_time()
                direct = problem.direct[self.limits[some]] / self.power
                of = Quantities(
                    weights[some], levels[some], direct @ problem.errors.T if direct.any() else None, penalty
                )
                self.priced.append((some, Cvars(x, self._samples, of, headroom[:, some])))
        if len(plain := rows[~is_unit & (levels == 0)]):
            self.priced.append((plain, PlainLimits(x, weights[plain], headroom[:, plain])))
        self.terms += [term for _, term in self.priced]
        # The Lagrangian keeps a unit's plain bounds as they are, so these need no price.
        if len(plain := rows[is_unit & (levels == 0)]):
            self.terms.append(PlainLimits(x, weights[plain], headroom[:, plain]))
