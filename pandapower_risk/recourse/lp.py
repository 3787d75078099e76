"""The recourse on the LP back end, with chords for the quadratic costs, kept warm between trials."""

from __future__ import annotations

import numpy as np

from ..arrays import NO_INTS, Floats, Ints, clip, largest, sum_by
from ..errors import NotConvergedError
from ..lp.model import Lp, Solver
from .certificates import lagrangian
from .columns import CURVE_POINTS, Moves, Program, Vertex
from .program import Basis, Solved, Task, cost_change

_COLUMNS_AT_ONCE = 60
_REFINEMENTS = 40
_SPREAD = np.array([-5.0, -1.0, 0.0, 1.0, 5.0])


class RecourseLp:
    """The recourse to one outage."""

    def __init__(self, moves: Moves, solver: Solver, power_scale: float) -> None:
        self._moves, self._lp, self._branches = moves, _GrowingLp(solver, power_scale), NO_INTS
        self._points: Floats | None = None

    def solve(self, task: Task) -> Solved:
        """Watch more branches, and refine the quadratics, until the recourse holds for the whole grid."""
        state, start, move_limits, moves = task.state, task.start, task.move_limits, self._moves
        problem, rates, refinements = state.problem, state.problem.recourse_costs, 0
        columns = straight = moves.straight(move_limits, start.output)
        while True:
            if len(moves.curved):
                if self._points is None:
                    lowest, highest = (end[moves.curved] for end in move_limits.window(start.output))
                    self._points = np.linspace(lowest, highest, CURVE_POINTS + 2)[1:-1].T
                columns = moves.with_curves(straight, move_limits, start.output, self._points)
            rows, factors = task.rows(self._branches), state.factors(start, self._branches)
            program = moves.program(columns, rows, factors, problem.largest_flow)
            vertex = self._lp.solve(program)
            move = sum_by(moves.owner, vertex.x[: program.moves], factors.shape[1])
            new = task.broken(task.limits.excess(state.flows_after(start, move)), self._branches)
            if len(new):
                self._branches = np.append(self._branches, new)
                continue
            beyond = vertex.x[program.moves :].reshape(-1, 3)
            beyond = np.maximum(beyond[:, 1] - beyond[:, 2], 0.0)
            cost = cost_change(rates, start.output, move)
            duals = clip(program.columns.cost[vertex.basis] @ vertex.inverse, -rows.penalty, rows.penalty)
            duals[np.abs(duals) < 1e-11 * problem.grid.price_scale] = 0.0
            price, reply, bound, slope = lagrangian(rates, task, rows, duals)
            slack = cost + rows.penalty @ beyond - bound
            if len(moves.curved) and slack > task.accuracy and refinements < _REFINEMENTS:
                refinements += 1
                self._points = self._finer_points(task, move, reply)
                continue
            members = np.append(moves.owner, ~np.arange(len(rows.rhs)).repeat(3))
            sides = np.append(np.zeros(program.moves), np.tile([0.0, 1.0, -1.0], len(rows.rhs)))
            basis = Basis(members[vertex.basis], sides[vertex.basis], vertex.inverse)
            return Solved(rows, basis, move, beyond, cost + task.charge(beyond), duals, price, bound, slope)

    def _finer_points(self, task: Task, move: Floats, reply: Floats) -> Floats:
        """Chord ends around the outputs that the prices call for, as wide as those prices are uncertain."""
        units = self._moves.curved
        curvature = task.state.problem.recourse_costs.fuel.quadratic[units]
        error = np.abs(reply - move)[units] * curvature
        width = np.sqrt((error**2).sum() / max(np.count_nonzero(error), 1)) / curvature / 2
        return task.start.output[units, None] + np.column_stack(
            [move[units], reply[units, None] + width[:, None] * _SPREAD]
        )


class _GrowingLp:
    """Most moves are never made, so a column enters the LP only once its reduced cost calls for it."""

    def __init__(self, solver: Solver, power_scale: float) -> None:
        self._lp = Lp(solver, power_scale)
        self._columns = NO_INTS

    def _add_columns(self, program: Program, new: Ints) -> None:
        columns, rows = program.columns, np.arange(len(program.rhs))
        entries = (rows, program.matrix[:, new].T)
        self._lp.add_columns(len(new), columns.lower[new], columns.upper[new], columns.nudged[new], entries)
        self._columns = np.append(self._columns, new)

    def solve(self, program: Program) -> Vertex:
        lp, columns, matrix = self._lp, program.columns, program.matrix
        held, known = np.arange(len(self._columns)), len(lp.row_lower)
        lp.set_bounds(held, columns.lower[self._columns], columns.upper[self._columns])
        lp.set_costs(held, columns.nudged[self._columns])
        lp.set_row_bounds(np.arange(known), program.rhs[:known], program.rhs[:known])
        if known < len(program.rhs):
            rhs = program.rhs[known:]
            lp.add_rows(len(rhs), [(held, matrix[known:, self._columns])] if len(held) else [], rhs, rhs)
            self._add_columns(program, np.arange(program.moves + 3 * known, matrix.shape[1]))
        while True:
            if not lp.solve():
                raise NotConvergedError(
                    "The LP solver called a recourse LP infeasible, though its rows are elastic."
                )
            reduced = columns.nudged - lp.duals @ matrix
            gain = np.where(reduced < 0, -reduced * (columns.upper > 0), reduced * (columns.lower < 0))
            gain[self._columns] = 0.0
            entering = largest(gain, max(_COLUMNS_AT_ONCE, len(self._columns) // 2))
            if not len(entering):
                break
            self._add_columns(program, entering)
        x = np.zeros(matrix.shape[1])
        x[self._columns] = lp.x
        basic_columns, basic_rows = lp.basis()
        # A row's own slack stands for the column that holds its value.
        basis = np.append(self._columns[basic_columns], program.moves + 3 * np.flatnonzero(basic_rows))
        return Vertex(x, basis, np.linalg.inv(matrix[:, basis]))
