"""The recourse on the LP back end, with chords for the quadratic costs, kept warm between trials."""

from __future__ import annotations

import numpy as np

from ..arrays import NO_INTS, Floats, Ints, clip, largest, sum_by
from ..errors import NotConvergedError
from ..lp.model import Lp, Solver
from .kernel.walk import AT_ONCE, DUAL_NOISE
from .problem import Problem
from .program import Pieces, Rows, Solved, Task, basis_inverse, cost_change

_COLUMNS_AT_ONCE = 60
_REFINEMENTS = 40
# Where chords end around a unit's best reply, in multiples of its uncertainty. One more ends at its last move.
_SPREAD = np.array([-5.0, -1.0, 0.0, 1.0, 5.0])
_POINTS = len(_SPREAD) + 1


class Chords:
    """The pieces, with each curved one in several parts. The layout is the same for every outage."""

    def __init__(self, pieces: Pieces) -> None:
        curved = pieces.curvature > 0
        self.units, self._unit_of = np.unique(pieces.control[curved], return_inverse=True)
        self.pieces = Pieces(*(field.repeat(np.where(curved, _POINTS + 1, 1)) for field in pieces))

    def ending_at(self, points: Floats) -> Pieces:
        """`points` has a row of outputs for each curved unit."""
        pieces, ends = self.pieces, np.full((len(self._unit_of), 1), np.inf)
        edges, curved = np.hstack([-ends, np.sort(points)[self._unit_of], ends]), pieces.curvature > 0
        left, right = pieces.left.copy(), pieces.right.copy()
        left[curved], right[curved] = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        return pieces._replace(left=left, right=right)


class RecourseLp:
    """The recourse to one outage. Each row has two columns of its own, for the MW over its limit and under it."""

    def __init__(self, problem: Problem, chords: Chords, solver: Solver) -> None:
        self._problem, self._chords, self._lp = problem, chords, Lp(solver, problem.grid.power_scale)
        self._branches, self._points = NO_INTS, np.zeros((0, _POINTS))
        self._columns = NO_INTS
        """What each column of the LP stands for: a piece, or the excess of row r, written ~r."""

    def solve(self, task: Task) -> Solved:
        """Watch more branches, and refine the quadratics, until the recourse holds for the whole grid."""
        state, start, chords, refinements = task.state, task.start, self._chords, 0
        rates, pieces = self._problem.recourse_costs, chords.pieces
        if len(self._points) < len(chords.units):
            lowest, _, highest = task.controls.span[:, chords.units]
            self._points = np.linspace(lowest, highest, _POINTS + 2)[1:-1].T
        while True:
            offers = task.controls.offers
            if len(chords.units):
                offers = task.controls.within_reach(chords.ending_at(self._points))
            branches, costs = self._branches, (offers.prices[0] + offers.prices[1]) / 2
            rows, factors = task.rows(branches), state.factors(start, branches)
            widths = (offers.ends[1] - offers.ends[0]) * np.where(pieces.rises, 1, -1)
            self._minimise(rows, factors, costs + pieces.trace, widths)
            x, columns, is_piece = self._lp.x, self._columns, self._columns >= 0
            move = sum_by(pieces.control[columns[is_piece]], x[is_piece], factors.shape[1])
            over = task.limits.excess(state.flows_after(start, move))
            over[branches] = 0.0
            if len(new := largest(over, AT_ONCE + len(branches) // 2, state.grid.tolerance_mw)):
                self._branches = np.append(branches, new)
                continue
            excess = sum_by(~columns[~is_piece], np.maximum(x[~is_piece], 0.0), len(factors))
            members, duals = self._basis(rows, factors, costs)
            cost = cost_change(rates, start.output, move)
            price, reply, bound = task.lagrangian(rates, rows, duals)
            exact = cost + rows.penalty @ excess - bound <= task.accuracy
            if exact or not len(chords.units) or refinements == _REFINEMENTS:
                return Solved(branches, members, duals, excess, move, price, cost, bound, rows.margin_excess)
            refinements, self._points = refinements + 1, self._finer_points(start.output, move, reply)

    def _minimise(self, rows: Rows, factors: Floats, costs: Floats, widths: Floats) -> None:
        """Most moves are never made, so a piece enters the LP only once its reduced cost calls for it."""
        lp, control, known = self._lp, self._chords.pieces.control, len(self._lp.row_lower)
        lower, upper = np.minimum(widths, 0.0), np.maximum(widths, 0.0)
        least, most = rows.rhs - rows.limit, rows.rhs + rows.limit
        held, own = np.flatnonzero(self._columns >= 0), np.flatnonzero(self._columns < 0)
        pieces = self._columns[held]
        lp.set_bounds(held, lower[pieces], upper[pieces])
        lp.set_costs(np.append(held, own), np.append(costs[pieces], rows.penalty[~self._columns[own]]))
        lp.set_row_bounds(np.arange(known), least[:known], most[:known])
        if count := len(factors) - known:
            terms = [(held, factors[known:, control[pieces]])] if len(held) else []
            new = lp.add_rows(count, terms, least[known:], most[known:]).repeat(2)
            entries = new[:, None], np.tile([-1.0, 1.0], count)[:, None]
            lp.add_columns(len(new), 0.0, self._problem.largest_flow, rows.penalty[new], entries)
            self._columns = np.append(self._columns, ~new)
        while lp.solve():
            gain = ((lp.duals @ factors)[control] - costs) * np.sign(widths)
            gain[self._columns[self._columns >= 0]] = 0.0
            new = largest(gain, max(_COLUMNS_AT_ONCE, len(self._columns) // 2))
            if not len(new):
                return
            entries = np.arange(len(factors)), factors[:, control[new]].T
            lp.add_columns(len(new), lower[new], upper[new], costs[new], entries)
            self._columns = np.append(self._columns, new)
        raise NotConvergedError("The LP solver called a recourse LP infeasible, though its rows are elastic.")

    def _basis(self, rows: Rows, factors: Floats, costs: Floats) -> tuple[Ints, Floats]:
        """Its members, and the duals that they give at their true costs, without the traces."""
        basic_columns, basic_rows = self._lp.basis()
        basic, within = self._columns[basic_columns], np.flatnonzero(basic_rows)
        pieces, beyond = basic[basic >= 0], ~basic[basic < 0]
        members = np.concatenate([self._chords.pieces.control[pieces], ~beyond, ~within])
        charges = -np.sign(self._lp.duals[beyond]) * rows.penalty[beyond]
        duals = np.concatenate([costs[pieces], charges, np.zeros(len(within))]) @ basis_inverse(
            factors, members
        )
        duals[np.abs(duals) < DUAL_NOISE * self._problem.grid.price_scale] = 0.0
        return members, clip(duals, -rows.penalty, rows.penalty)

    def _finer_points(self, output: Floats, move: Floats, reply: Floats) -> Floats:
        """Chord ends around the outputs that the prices call for, as wide as those prices are uncertain."""
        units = self._chords.units
        curvature = self._problem.recourse_costs.fuel.quadratic[units]
        error = np.abs(reply - move)[units] * curvature
        width = np.sqrt((error**2).sum() / max(np.count_nonzero(error), 1)) / curvature / 2
        return output[units, None] + np.column_stack(
            [move[units], reply[units, None] + width[:, None] * _SPREAD]
        )
