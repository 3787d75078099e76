"""From a stored critical region to the one that holds the trial.

A basis is optimal wherever its basic variables stay on their segments: that set is its critical region. One that
runs off names the facet that the trial lies beyond, and a dual simplex step gives the basis on the other side.
Few branches bind and few loads are shed, so both enter the program only once the solution calls for them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS, Bools, Floats, Ints, clip, largest
from ..problem import Problem
from .offers import Offers
from .program import Basis, Rows, Solved, Task, tangent
from .simplex import LOST, Point, ascend, invert, place

_DROPS_AT_ONCE = 30
# A branch this far within its limit is no longer watched.
_IDLE_SHARE = 0.03
# Newton's method converges so fast that a far better answer than was asked for costs about one step.
_ACCURACY_SHARE = 1e-3
# Below this, an outage leaves the intact grid's basis too near singular for its inverse to be updated.
_LEAST_DETERMINANT = 1e-3


@dataclass
class Footing:
    """Where a walk starts or ends. `members` and their `prices` are a basis, as in `Basis`."""

    branches: Ints
    drops: Ints
    members: Ints
    prices: Floats
    inverse: Floats | None = None

    @classmethod
    def none(cls) -> Footing:
        return cls(NO_INTS, NO_INTS, NO_INTS, NO_FLOATS)

    def after_outage(self, task: Task) -> Footing:
        """This basis of the intact grid as a start. Losing a branch changes its matrix by rank one."""
        state, grid = task.state, task.state.grid
        network, islands = state.network, grid.network.island_count
        if network.split is not None:
            members = np.where(
                self.members < -islands, self.members - (state.part_count - islands), self.members
            )
            return replace(self, members=members, inverse=None)
        if self.inverse is None or len(network.lost) > 1 or network.touches(self.branches):
            return replace(self, inverse=None)
        if not len(network.lost):
            return replace(self, inverse=self.inverse.copy())
        left = self.inverse[:, islands:] @ task.start.distribution[0, self.branches]
        lost = state.problem.factors.intact(network.lost[0], np.maximum(self.members, 0)) * (
            self.members >= 0
        )
        determinant = 1 + lost @ left
        if abs(determinant) < _LEAST_DETERMINANT:
            return replace(self, inverse=None)
        inverse = self.inverse - (left / determinant)[:, None] * (lost @ self.inverse)
        return Footing(self.branches, self.drops, self.members, self.prices, inverse)


@dataclass(frozen=True)
class Arrival:
    solved: Solved
    steps: int
    footing: Footing


class Walk:
    """Solves recourse problems of one study."""

    def __init__(self, problem: Problem, movable: Ints) -> None:
        grid = problem.grid
        self._problem, self._movable, self._units = problem, movable, len(grid.units)
        self._resources = self._units + len(grid.fixed)
        self._rounding = 1e-13 * grid.price_scale * grid.power_scale

    def from_footing(self, footing: Footing, task: Task, offers: Offers) -> Arrival | None:
        """The optimal recourse. None if the way there is too long, or rounding spoils it."""
        problem, state, start = self._problem, task.state, task.start
        grid, steps, footing = problem.grid, 0, replace(footing)
        while True:
            rows = task.rows(footing.branches)
            found = self._optimum(footing, task, rows, offers)
            if found is None:
                return None
            move, values, duals, more = found
            steps += more
            excess = task.limits.excess(state.flows_after(start, move))
            price = state.prices(start, rows.branches, duals)
            worth = price[self._units :] - offers.drop_price
            worth[footing.drops - self._units] = 0.0
            drops = largest(worth, _DROPS_AT_ONCE + len(footing.drops), 1e-10 * grid.price_scale)
            branches = task.broken(excess, footing.branches)
            if not len(drops) and not len(branches):
                break
            footing.drops = np.sort(np.concatenate([footing.drops, self._units + drops]))
            footing.branches = np.concatenate([footing.branches, branches])
        beyond = np.maximum(np.abs(values) - rows.limit, 0.0)
        cost, least = offers.appraise(move, price)
        bound = least + rows.worth(duals)
        size = np.abs(duals).sum() * grid.tolerance_mw + 1e4 * self._rounding + 1e-9 * abs(cost)
        if not cost + rows.penalty @ beyond - bound <= task.accuracy + size:
            return None
        assert footing.inverse is not None
        basis = Basis(footing.members, np.sign(footing.prices) * (footing.members < 0), footing.inverse)
        slope = tangent(problem.recourse_costs, offers.slopes, price)
        solved = Solved(rows, basis, move, beyond, cost + task.charge(beyond), duals, price, bound, slope)
        watched = footing.branches
        idle = excess[watched] < -_IDLE_SHARE * task.limits.limit[watched]
        return Arrival(solved, steps, _trimmed(footing, idle & (duals[state.part_count :] == 0), move))

    def with_inverse(self, footing: Footing, task: Task, offers: Offers) -> Footing:
        footing = replace(footing)
        self._optimum(footing, task, task.rows(footing.branches), offers)
        return footing

    def _optimum(
        self, footing: Footing, task: Task, rows: Rows, offers: Offers
    ) -> tuple[Floats, Floats, Floats, int] | None:
        """Move the footing to the optimum of its own rows and columns: the move, rows' values, duals and steps."""
        grid, columns = self._problem.grid, np.concatenate([self._movable, footing.drops])
        matrix, parts = np.empty((len(rows.rhs), len(columns))), task.state.part_count
        matrix[:parts] = task.state.balance().take(columns, axis=1)
        self._problem.factors.fill(
            matrix[parts:], task.state.network, rows.branches, columns, task.start.distribution
        )
        (count, moves), variables = matrix.shape, len(rows.rhs) + len(columns)
        work, marks = np.zeros((7, variables)), np.zeros((3, variables), dtype=np.int64)
        point, members = Point(marks[2], work[5], work[6]), footing.members
        basis = np.where(members < 0, moves + ~members, columns.searchsorted(members))
        point.segment[:], point.price[basis] = LOST, footing.prices
        if footing.inverse is None:
            wanted, basis, inverse = basis, np.empty(count, dtype=np.int64), np.zeros((count, count))
            invert(matrix, wanted, basis, inverse, np.zeros((3, count)))
        else:
            basis, inverse = _bordered(matrix, basis, footing.inverse)
        curves, trace = offers.curves(columns, rows)
        place(matrix, curves, basis, inverse, point, work)
        money = max(_ACCURACY_SHARE * task.accuracy, self._rounding) / count
        limits = grid.tolerance_mw / 100, money, 200 + 30 * count
        steps = ascend(
            matrix, rows.rhs, curves, basis, inverse, point, limits, work, marks, np.empty((count, count))
        )
        if steps == LOST:
            return None
        segment, prices = point.segment[basis], point.price[basis]
        point.value[basis] = clip(point.value[basis], curves.value[segment], curves.value[segment + 1])
        footing.members = np.concatenate([columns, ~np.arange(count)])[basis]
        footing.prices, footing.inverse = prices, inverse
        duals = clip((prices - trace[segment]) @ inverse, -rows.penalty, rows.penalty)
        own = basis >= moves
        duals[basis[own] - moves] = -prices[own]
        duals[np.abs(duals) < 1e-11 * grid.price_scale] = 0.0
        move = np.zeros(self._resources)
        move[columns] = point.value[:moves]
        return move, point.value[moves:], duals, steps


def _bordered(matrix: Floats, basis: Ints, inverse: Floats) -> tuple[Ints, Floats]:
    """With the values of any new rows as basic variables."""
    (count, moves), known = matrix.shape, len(basis)
    if known == count:
        return basis, inverse
    wider, is_move = -np.eye(count), basis < moves
    wider[:known, :known], wider[known:, :known] = inverse, matrix[known:, basis[is_move]] @ inverse[is_move]
    return np.concatenate([basis, np.arange(moves + known, moves + count)]), wider


def _trimmed(footing: Footing, idle: Bools, move: Floats) -> Footing:
    """What is worth keeping: no idle branch, no load that is not shed, and no inverse."""
    branches, drops, members, prices = footing.branches, footing.drops, footing.members, footing.prices
    if len(drops):
        drops = np.union1d(drops[move[drops] != 0], members[members >= drops[0]])
    if idle.any():
        kept = np.concatenate([np.ones(len(members) - len(idle), dtype=bool), ~idle])
        row = np.maximum(~members, 0)
        stays = (members >= 0) | kept[row]
        members = np.where(members < 0, -kept.cumsum()[row], members)[stays]
        branches, prices = branches[~idle], prices[stays]
    return Footing(branches, drops, members, prices)
