"""The margins part: the responses of a working set of units, and cuts that hold each limit in CVaR.

A limit must hold at the mean error of any tail of the samples, and at the worst tail that is its CVaR.
So the LP does not grow with the number of samples.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import NO_INTS, Floats, Ints, largest
from ...lp.model import Term
from ...wind.duals import Duals
from ...wind.problem import LARGEST_FREE_SHARE, CostCut, Policy, WindProblem
from ..dispatch import Dispatch
from ..parts import Part

# Each brings a column for every signal.
_BRANCHES_AT_ONCE = 15
# New entries of the LP between two looks at the time limit.
_ENTRIES_AT_ONCE = 200_000


class Margins(Part):
    """The objective's own limit, the last one, is F(g) minus its CVaR. `slack` marks limits that may give way."""

    is_cut_master = True

    def __init__(self, dispatch: Dispatch, problem: WindProblem, slack: np.ndarray | None = None) -> None:
        super().__init__(dispatch.model)
        self.dispatch, self.problem, self._slack, lp = dispatch, problem, slack, self.lp
        self.units, self.cost_limit = len(problem.grid.units), len(problem.levels)
        count, self._signals = self.cost_limit + 1, len(problem.signal_mw)
        self.levels = np.append(problem.levels, problem.alpha or 0.0)
        self._bounds = np.append(problem.lower, -np.inf), np.append(problem.upper, 0.0)
        self._direct = np.vstack([problem.direct, np.zeros(len(problem.sources))])
        self.value, self.response = np.full(count, -1), np.full((count, self._signals), -1)
        self.slack_columns = np.full((count, 2), -1)
        self.value[: self.units] = self.dispatch.output
        self.value[-1] = lp.add_columns(1, -np.inf, 0.0)[0]
        self.working = self._sizes = self._size_rows = self.branches = self._flow_rows = NO_INTS
        # Each functional is a row of weights on the units' responses, with an LP row for each signal.
        demand = problem.signal_demand.ravel()
        self._functionals = problem.supply
        self._functional_rows = lp.add_rows(len(demand), [], demand, demand).reshape(-1, self._signals)
        self._cuts: dict[int, tuple[int, Floats]] = {}
        self.exposures: dict[int, tuple[Ints, Floats]] = {}
        self._size_price = 0.0
        self.prices_cost_risk = False
        self.on_admission: Callable[[Ints], tuple[Ints, Floats]] | None = None
        """For new units, gives another part's rows, and the entries in them of each response."""
        self._decided = np.append(dispatch.switches.decided, np.zeros(count - self.units, dtype=bool))
        if self._decided.any():
            self._follow_commitment()

    def _follow_commitment(self) -> None:
        """Every unit gets columns for shares, so that a bound is true. One that is off must have none."""
        problem, lp, decided = self.problem, self.lp, np.flatnonzero(self._decided)
        self._bounds[0][decided] = self._bounds[1][decided] = 0.0
        self.admit(self.outsiders)
        # At level zero no margin keeps a unit that is off from taking shares.
        free = decided[problem.responsive[decided] & (problem.levels[decided] == 0)]
        reach = np.tile(LARGEST_FREE_SHARE * problem.signal_mw / lp.unit, len(free))[:, None]
        on = np.repeat(self.dispatch.switches.columns[free], self._signals)[:, None]
        for sign in (1.0, -1.0):
            lp.add_rows(len(on), [(self.response[free].reshape(-1, 1), sign), (on, reach)], 0.0)

    @property
    def outsiders(self) -> Ints:
        return np.flatnonzero(self.problem.responsive & (self.response[: self.units, 0] < 0))

    @property
    def size_cost(self) -> float:
        """What `price_size` adds to the last solution's objective."""
        return float(self.lp.cost[self._sizes] @ self.lp.x[self._sizes])

    @property
    def cut_rows(self) -> Ints:
        """Cuts at level 0 do not rest on the responses, and are left out."""
        return np.array(
            [row for row, (limit, _) in self._cuts.items() if self.levels[limit] > 0], dtype=np.int64
        )

    @property
    def limit_rows(self) -> Ints:
        """All of its rows but the responses' balance."""
        functionals = self._functional_rows[len(self.problem.supply) :].ravel()
        return np.array([*self._cuts, *self._size_rows, *self._flow_rows, *functionals], dtype=np.int64)

    def add_cost_risk(self) -> None:
        """Add to the objective the amount by which the CVaR of the cost exceeds the nominal cost."""
        problem = self.problem
        self.lp.set_costs(self.value[-1:], -1.0)
        self.prices_cost_risk = bool(problem.alpha) and not problem.curved_objective
        if self.prices_cost_risk:
            self._add_functionals(np.array([self.cost_limit]), problem.grid.units.costs.linear[None])

    def price_size(self, price: float) -> None:
        """Charge each MW of response, which picks a small policy among equals."""
        self._size_price = price
        self.lp.set_costs(self._sizes, price)

    def admit(self, units: Ints) -> None:
        """Let more units take shares. Each brings a cut for each signal, and many take seconds to write."""
        size = max(_ENTRIES_AT_ONCE // self._signals**2, 1)
        for first in range(0, len(units), size):
            self.problem.check_time()
            self._admit(units[first : first + size])

    def _admit(self, units: Ints) -> None:
        lp, count = self.lp, len(units) * self._signals
        rows = np.tile(self._functional_rows.T, (len(units), 1))
        unbounded = (self.levels[units] == 0) & self.problem.curved_objective
        reach = np.outer(np.where(unbounded, LARGEST_FREE_SHARE, np.inf), self.problem.signal_mw).ravel()
        entries = np.repeat(self._functionals.T[units], self._signals, axis=0)
        if self.on_admission is not None:
            more_rows, more = self.on_admission(units)
            rows, entries = np.hstack([rows, np.tile(more_rows, (count, 1))]), np.hstack([entries, more])
        columns = lp.add_columns(count, -reach, reach, entries=(rows, entries))
        self.response[units] = columns.reshape(-1, self._signals)
        sizes = lp.add_columns(2 * count, cost=self._size_price)
        size_rows = lp.add_rows(
            count, [(columns[:, None], 1.0), (sizes.reshape(-1, 2), np.array([-1.0, 1.0]))], 0.0, 0.0
        )
        self.working, self._sizes = np.append(self.working, units), np.append(self._sizes, sizes)
        self._size_rows = np.append(self._size_rows, size_rows)
        self._open(units)

    def _add_functionals(self, limits: Ints, weights: Floats) -> None:
        lp, count = self.lp, len(limits) * self._signals
        columns = lp.add_columns(count, -np.inf)
        self.response[limits] = columns.reshape(-1, self._signals)
        on_units = np.tile(self.response[self.working].T, (len(limits), 1))
        terms = [
            (columns[:, None], -1.0),
            (on_units, np.repeat(weights[:, self.working], self._signals, axis=0)),
        ]
        self._functionals = np.vstack([self._functionals, weights])
        self._functional_rows = np.vstack(
            [self._functional_rows, lp.add_rows(count, terms, 0.0, 0.0).reshape(-1, self._signals)]
        )
        self._open(limits)

    def watch(self, branches: Ints) -> None:
        grid, lp = self.problem.grid, self.lp
        factors, idle = grid.unit_factors(branches), grid.idle_flows[branches]
        flows = self.value[self.units + branches] = lp.add_columns(len(branches), -np.inf)
        rows = lp.add_rows(
            len(branches), [(self.dispatch.output, factors), (flows[:, None], -1.0)], -idle, -idle
        )
        self.branches, self._flow_rows = (
            np.append(self.branches, branches),
            np.append(self._flow_rows, rows),
        )
        self._add_functionals(self.units + branches, factors)

    def _open(self, limits: Ints) -> None:
        """Give new limits their first cuts: tails that surround the forecast, and so bound every response."""
        if self._slack is not None:
            soft = limits[self._slack[limits]]
            self.slack_columns[soft] = self.lp.add_columns(2 * len(soft), cost=1.0).reshape(-1, 2)
        total = np.ones((1, len(self.problem.sources)))
        axes = np.vstack([-total, total if self._signals == 1 else self.problem.to_signal.T])
        for level in np.unique(self.levels[limits]).tolist():
            if level > 0:
                here, means = (
                    limits[self.levels[limits] == level],
                    self.problem.tail_means(axes, np.full(len(axes), level)),
                )
                self.add_cuts(np.repeat(here, len(axes)), np.tile(means, (len(here), 1)))

    def add_cuts(
        self, limits: Ints, means: Floats, side: int | None = None, more: Sequence[Term] = ()
    ) -> None:
        """Hold limits at the given errors: on both sides, or on the upper (0) or the lower (1) alone."""
        if self._slack is not None and side is None:
            # In one row, the slacks of a limit that is too narrow both ways would cancel.
            for each in (0, 1):
                self.add_cuts(limits, means, each)
            return
        decided = self._decided[limits]
        if decided.any():
            # Such a unit's bounds count only while it is on, which takes a row for each.
            units = limits[decided, None]
            for end, bound in enumerate((self.problem.upper, self.problem.lower)):
                while_on = self.dispatch.switches.columns[units], -bound[units] / self.lp.unit
                self._add_cuts(limits[decided], means[decided], end, [while_on])
            limits, means = limits[~decided], means[~decided]
        self._add_cuts(limits, means, side, more)

    def _add_cuts(self, limits: Ints, means: Floats, side: int | None, more: Sequence[Term]) -> None:
        terms = [
            (self.value[limits, None], 1.0),
            (self.response[limits], -means @ self.problem.to_signal),
            *more,
        ]
        if self._slack is not None:
            terms.append(
                (self.slack_columns[limits, side, None], self._slack[limits, None] * (1.0 if side else -1.0))
            )
        shift = (self._direct[limits] * means).sum(axis=1)
        lower, upper = (bound[limits] - shift for bound in self._bounds)
        rows = self.lp.add_rows(
            len(limits),
            terms,
            -np.inf if side == 0 else lower,
            np.inf if side == 1 else upper,
            droppable=side is None or self._slack is not None,
        )
        self._cuts.update(zip(rows.tolist(), zip(limits.tolist(), means)))

    def copy_cuts(self, other: Margins) -> None:
        """Take over the other master's branches, and its cuts on limits."""
        self.watch(other.branches)
        cuts = [cut for cut in other._cuts.values() if cut[0] != self.cost_limit and other.is_cut_master]
        if cuts:
            self.add_cuts(np.array([limit for limit, _ in cuts]), np.array([mean for _, mean in cuts]))

    def add_cost_cut(self, cut: CostCut) -> None:
        """Every responsive unit must be in the working set."""
        units, responses = self.working, (cut.exposure @ self.problem.to_signal)[self.working]
        terms = [(self.dispatch.fuel.column, 1.0), (self.value[-1], -1.0), (self.dispatch.output, -cut.slope)]
        rows = self.lp.add_rows(1, [*terms, (self.response[units].ravel(), -responses.ravel())], cut.offset)
        self.exposures[int(rows[0])] = units, cut.exposure[units]

    def forget(self, rows: Ints) -> None:
        for row in rows.tolist():
            self._cuts.pop(row, None)

    def policy(self) -> Policy:
        response = np.zeros((self.units, self._signals))
        response[self.working] = self.lp.x[self.response[self.working]]
        response[np.abs(response) < 1e-11 * self.problem.signal_mw] = 0.0
        response[self.dispatch.switches.solution() == 0] = 0.0
        return Policy(self.dispatch.solution(), response @ self.problem.to_signal.T)

    def broken_limits(self, excess: Floats) -> tuple[Ints, Ints]:
        """The sides and limits to cut. Branches among them that are new get their columns."""
        excess = np.where(excess > self.problem.tolerance_mw, excess, 0.0)
        unwatched = (excess.max(axis=0) * (self.value[:-1] < 0))[self.units :]
        new = largest(unwatched, _BRANCHES_AT_ONCE)
        if len(new):
            self.watch(new)
        sides, limits = np.nonzero(excess * (self.response[:-1, 0] >= 0))
        return sides, limits

    def separate(self, point: Policy, excess: Floats) -> int:
        """Cut off the last solution. Returns how many cuts that takes."""
        problem, costs = self.problem, self.problem.grid.units.costs
        sides, limits = self.broken_limits(excess)
        directions = problem.sensitivity(point.shares)[limits] * (1.0 - 2 * sides[:, None])
        if self.prices_cost_risk:
            risk = problem.objective(point) - costs.total(point.output) + self.lp.x[self.value[-1]]
            if risk > 1e-12 * problem.grid.price_scale * problem.grid.power_scale:
                limits = np.append(limits, self.cost_limit)
                directions = np.vstack([directions, -costs.linear @ point.shares])
        self.add_cuts(limits, problem.tail_means(directions, self.levels[limits]))
        return len(limits)

    def refine_costs(self, point: Policy, least: float) -> int:
        """Cut off the last solution if it understates a curved objective by more than `least`."""
        modelled = self.lp.x[self.dispatch.fuel.column] - self.lp.x[self.value[-1]]
        if self.problem.objective(point) - modelled <= least:
            return 0
        self.add_cost_cut(self.problem.tangent(point))
        return 1

    def cost_tail(self) -> Floats:
        """The mean error over the tail that the last solution's duals give a linear cost."""
        priced_errors = (
            -self.lp.duals[row] * mean
            for row, (limit, mean) in self._cuts.items()
            if limit == self.cost_limit
        )
        return sum(priced_errors, np.zeros(len(self.problem.sources)))

    def duals(self) -> Duals:
        problem, duals, prices = self.problem, self.lp.duals, self.dispatch.prices()
        limit, priced_error = np.zeros((2, self.cost_limit + 1)), np.zeros(self._direct.shape)
        limit[:, self.units : -1] = prices.branch_limits
        prices.branch[self.branches] += duals[self._flow_rows]
        for row, (at, mean) in self._cuts.items():
            if duals[row]:
                limit[int(duals[row] > 0), at] += abs(duals[row])
                priced_error[at] -= duals[row] * mean
        exposure = -np.outer(problem.grid.units.costs.linear, priced_error[-1])
        for row, (units, slopes) in self.exposures.items():
            exposure[units] += duals[row] * slopes
        reserve = duals[self._functional_rows[: len(problem.supply)]] * problem.signal_mw
        return Duals(problem, prices, limit[:, :-1], priced_error[:-1], exposure, reserve)
