"""The value of an expression."""

from __future__ import annotations

import numpy as np

from .functions import FUNCTIONS, Outputs, call
from .indexing import Subscripts, extents, part_of
from .limits import Budget, Refusal, UnknownName
from .operators import operate
from .syntax import Block, Colon, End, Expression, Field, Index, Matrix, Name, Operation, Row
from .values import Value, cell_of, is_cell, one_number, scalar, side_by_side, stacked, truths


class Evaluator:
    def __init__(self, variables: dict[str, Value], budget: Budget) -> None:
        self._variables, self._budget = variables, budget
        self._ends: list[int] = []

    def value(self, node: Expression) -> Value:
        self._budget.step()
        match node:
            case float():
                return scalar(node)
            case str():
                return node
            case Name(name) if name in self._variables:
                return self._variables[name]
            case Name() | Index():
                return self.outputs(node, 1)[0]
            case End() if self._ends:
                return scalar(self._ends[-1])
            case Operation("&&" | "||" as symbol, (left, right)):
                first = self._is_true(left)
                return scalar(first if first == (symbol == "||") else self._is_true(right))
            case Operation(symbol, operands):
                return operate(symbol, [self.value(operand) for operand in operands], self._budget)
            case Field(base, name):
                struct = self.value(base)
                if not isinstance(struct, dict) or name not in struct:
                    raise Refusal(f"there is no field {name}")
                return struct[name]
            case Matrix():
                return self.matrix(node)
        raise Refusal("a bare colon, or end, only stands in a matrix's subscript")

    def outputs(self, node: Expression, wanted: int) -> Outputs:
        """As `value`, where a function may give no output or several."""
        base = node.base if isinstance(node, Index) and not node.braces else node
        if isinstance(base, Name) and base.name not in self._variables:
            if base.name not in FUNCTIONS:
                raise UnknownName(
                    f"{base.name} is no variable, and no function that is understood", base.line
                )
            arguments = node.arguments if isinstance(node, Index) else ()
            return call(base.name, [self.value(argument) for argument in arguments], wanted, self._budget)
        if wanted > 1:
            raise Refusal("only a function can give several values")
        return [self._part(node) if isinstance(node, Index) else self.value(node)]

    def subscripts(self, node: Index, matrix: np.ndarray) -> Subscripts:
        found = []
        for argument, extent in zip(node.arguments, extents(matrix.shape, len(node.arguments))):
            self._ends.append(extent)
            found.append(None if isinstance(argument, Colon) else self.value(argument))
            self._ends.pop()
        return found

    def matrix(self, node: Matrix, ragged: bool = False) -> Value:
        if node.braces and not node.rows:
            return np.empty((0, 0), dtype=object)
        self._budget.step(len(node.rows))
        rows = [self._row(row, node.braces) for row in node.rows]
        return stacked(rows, [row.line for row in node.rows], self._budget, ragged)

    def _row(self, row: Row, braces: bool) -> Value:
        if isinstance(row.entries, Block):
            self._budget.spend(len(row.entries.numbers))
            return np.frombuffer(row.entries.numbers).reshape(-1, row.entries.width)
        try:
            parts = [self.value(entry) for entry in row.entries]
            return side_by_side([cell_of(part) for part in parts] if braces else parts, self._budget)
        except Refusal as refusal:
            refusal.line = refusal.line or row.line
            raise

    def _part(self, node: Index) -> Value:
        matrix = self.value(node.base)
        if not isinstance(matrix, np.ndarray) or (node.braces and not is_cell(matrix)):
            raise Refusal("only a matrix takes subscripts, and only a cell array takes them in braces")
        part = part_of(matrix, self.subscripts(node, matrix), self._budget)
        if node.braces and part.size != 1:
            raise Refusal("subscripts in braces must pick one cell")
        return part[0, 0] if node.braces else part

    def _is_true(self, node: Expression) -> bool:
        return bool(truths(scalar(one_number(self.value(node)))).all())
