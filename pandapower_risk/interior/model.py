"""The study over a working set of units and some branches, scaled and written as terms."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..arrays import NO_INTS, Floats, Ints
from ..lp.model import Solver
from ..wind.problem import WindProblem
from .cost import Cost
from .newton import descend
from .outages import OutageRows, Outages
from .positive_parts import PositiveParts
from .terms import PENALTY, Cvars, Linear, PlainLimits, Quantities, Resumed, Samples, Term

_LEAST_POWER = 0.01
"""In typical powers of the grid: the unit of power where the errors are tiny, or none."""
_MOST_ENTRIES, _MOST_PRODUCTS = 2_000_000, 5e9
"""In one term, and in its samples' moments: each a fraction of a second. The time limit is checked between terms."""


class Model:
    """Power is measured from `start` in multiples of the errors' spread, and prices in the largest marginal cost.

    `x` has a row for each of `units`: the working set, then those with no response. The `resting` ones stay at `start`.
    With `outages`, a row follows for each of their columns. The descent starts at `earlier`, if that is given.
    """

    def __init__(
        self,
        problem: WindProblem,
        working: Ints,
        branches: Ints,
        start: Floats,
        outages: OutageRows | None = None,
        earlier: Iterate | None = None,
        resting: Ints = NO_INTS,
        branch_penalty: float = PENALTY,
    ) -> None:
        grid, self.problem, self.start, self.working = problem.grid, problem, start, working
        self.earlier = earlier
        flexible = np.flatnonzero(problem.flexible)
        units = self.units = np.append(working, np.setdiff1d(flexible, np.append(working, resting)))
        self.power = max(float(np.linalg.norm(problem.signal_mw)), _LEAST_POWER * grid.power_scale)
        self.money = float(np.abs(grid.units.costs.slope(start)[flexible]).max()) or grid.price_scale
        self.costs = grid.units.costs.of_units(units).rescaled(start[units], self.power, self.money)
        self.samples = Samples(-problem.errors @ problem.to_signal, problem.weights)
        self.variables = np.append(units, len(start) + outages.columns if outages else NO_INTS).tolist()
        """A name for each row of `x`."""
        self.x = np.zeros((len(self.variables), 1 + len(problem.signal_mw)))
        self.x[: len(working), 1:] = (
            np.linalg.pinv(problem.supply[:, working]) @ problem.signal_demand / self.power
        )
        self.balance = np.zeros((len(problem.supply), self.x.shape[1]))
        """The prices of the balance."""
        if earlier:
            self.x[:] = [earlier.x.get(name, 0 * self.x[0]) for name in self.variables]
            self.balance[:] = earlier.balance
        self.terms: list[Term] = []
        self.named: list[tuple[Sequence[Hashable], PositiveParts, Cvars | None]] = []
        """The terms' limits, with the names by which a larger model finds its own among them."""
        self.priced: list[tuple[Ints, Cvars | PlainLimits]] = []
        """The terms whose prices are duals of the problem, each with its positions in `limits`."""
        self.outages = Outages(outages, self) if outages else None
        self.objective = self.outages.objective if self.outages else self._objective()
        self.terms.append(self.objective)
        self.bought = None if self.outages else self._buy_margins()
        self._add_limits(branches, branch_penalty)

    def steps(self, solver: Solver) -> Iterator[float]:
        """Moves the model's point toward the optimum, and yields the remaining error before each step."""
        supply = self._widened(self.problem.supply[:, self.units])
        return descend(self.x, self.terms, len(self.working), supply, self.costs.curved, solver, self.balance)

    def penalties(self) -> float:
        """What the broken limits add to the objective."""
        return sum(float(np.vdot(part.price + part.rest, part.excess)) for _, part, _ in self.named)

    def add(self, term: Term, names: Sequence[Hashable], cvars: Cvars | None = None) -> None:
        """For a term of limits, which are the last of its parts."""
        self.terms.append(term)
        self.named.append((names, term.parts[-1], cvars))

    def _widened(self, weights: Floats) -> Floats:
        return np.pad(weights, ((0, 0), (0, len(self.x) - len(self.units))))

    def resumed(self, names: Sequence[Hashable]) -> Resumed | None:
        return self.earlier.of(names) if self.earlier else None

    def _objective(self) -> Cost | Cvars:
        problem, x = self.problem, self.x
        if problem.curved_objective:
            return Cost(x, self.samples, self.costs, problem.alpha or 0.0, problem.check_time)
        if problem.alpha:
            return Cvars(x, self.samples, Quantities(self.costs.linear[None], np.array([problem.alpha])))
        return Cost.at_forecast(x, self.costs)

    def _buy_margins(self) -> tuple[Ints, Floats, Cvars] | None:
        """A margin is a CVaR of its unit's output, less that output. Returns the units, signed prices and term."""
        problem, units, working = self.problem, self.problem.grid.units, self.working
        sides, at = np.nonzero(units.sells_reserve[:, working] & (problem.levels[working] > 0))
        if not len(at):
            return None
        sellers, weights = working[at], np.zeros((len(at), len(self.x)))
        prices = units.reserve_prices[sides, sellers] * (1 - 2 * sides)
        weights[np.arange(len(at)), at] = prices / self.money
        cvars = Cvars(self.x, self.samples, Quantities(weights, problem.levels[sellers]))
        self.terms += [cvars, Linear(-np.outer(weights.sum(axis=0), np.eye(self.x.shape[1])[0]))]
        return sellers, prices, cvars

    def _add_limits(self, branches: Ints, branch_penalty: float) -> None:
        """`limits` names the limit of each row, and is negative for a side constraint."""
        problem, units, x = self.problem, self.units, self.x
        weights, *both_ways = problem.limit_rows(units, branches, self.start)
        rows, own = np.arange(len(weights)), np.append(units, len(self.start) + branches)
        self.limits = np.append(own, -1 - np.arange(len(weights) - len(own)))
        # A missing bound is put out of the units' reach, so that every row has two.
        self.bounded = np.isfinite(both_ways)
        reach = np.abs(weights) @ (problem.upper - problem.lower)[units] + problem.usable(np.array(np.inf))
        headroom, weights = np.where(self.bounded, both_ways, reach) / self.power, self._widened(weights)
        is_unit, is_branch = rows < len(units), (rows >= len(units)) & (rows < len(own))
        levels = np.where(is_branch | (rows < len(self.working)), problem.levels[self.limits.clip(0)], 0.0)
        size = max(int(min(_MOST_ENTRIES, _MOST_PRODUCTS / x.shape[1] ** 2) / len(problem.errors)), 1)
        if self.outages:
            # Their rows hold the working units' margins, on which cuts rest too.
            is_unit &= levels == 0
        for kind, penalty in ((is_unit, PENALTY), (is_branch, branch_penalty)):
            risky = rows[kind & (levels > 0)]
            for some in (risky[first : first + size] for first in range(0, len(risky), size)):
                problem.check_time()
                direct, names = problem.direct[self.limits[some]] / self.power, self._names(some)
                of = Quantities(
                    weights[some], levels[some], direct @ problem.errors.T if direct.any() else None, penalty
                )
                cvars = Cvars(x, self.samples, of, headroom[:, some], self.resumed(names))
                self.add(cvars, names, cvars)
                self.priced.append((some, cvars))
        others, of_units = rows[(rows >= len(units)) & (levels == 0)], rows[is_unit & (levels == 0)]
        for some in filter(len, (others, of_units)):
            plain = PlainLimits(x, weights[some], headroom[:, some], self.resumed(self._names(some)))
            self.add(plain, self._names(some))
            # The Lagrangian keeps a unit's plain bounds as they are, so these need no price.
            if some is others:
                self.priced.append((some, plain))

    def _names(self, rows: Ints) -> list[Hashable]:
        return [(side, limit) for side in ("upper", "lower") for limit in self.limits[rows].tolist()]


class Iterate:
    """A copy of a model's point, from which a larger model can resume."""

    def __init__(self, model: Model) -> None:
        parts = [part for term in model.terms for part in term.parts]
        gap = sum(part.complementarity for part in parts)
        self._barrier = gap / sum(part.total_measure for part in parts)
        self.x, self.balance = dict(zip(model.variables, model.x.copy())), model.balance.copy()
        self._limits: dict[Hashable, Floats] = {}
        self._thresholds: dict[Hashable, float] = {}
        self._samples: dict[Hashable, Floats] = {}
        for names, limits, cvars in model.named:
            self._limits.update(zip(names, limits.point[:, 0].T.copy()))
            if cvars:
                self._thresholds.update(zip(names, cvars.threshold.tolist()))
                self._samples.update(zip(names, cvars.of_samples.point.astype(np.float32).swapaxes(0, 1)))
        self.nbytes = sum(samples.nbytes for samples in self._samples.values())

    def of(self, names: Sequence[Hashable]) -> Resumed:
        new = np.full(4, np.nan)
        return Resumed(
            self._barrier,
            np.transpose([self._limits.get(name, new) for name in names]),
            np.array([self._thresholds.get(name, np.nan) for name in names]),
            [self._samples[name] for name in names if name in self._samples],
        )
