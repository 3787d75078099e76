"""Follows a file's statements, and gives the variables that they leave."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....errors import InputError
from ..columns import INDEX_FUNCTIONS
from .expressions import Evaluator
from .indexing import with_part, without_part
from .limits import Budget, Refusal, UnknownName
from .parser import parse
from .syntax import Assignment, Clear, Expression, Field, For, If, Index, Jump, Matrix, Name, Statement
from .values import Value, cell_of, copied, is_cell, numeric, scalar, truths

# MATLAB wants rows of one length, but people leave out a cost row's trailing zeros, and NCOST tells its end.
_MAY_BE_RAGGED = ("gencost", "dclinecost")
_NUMERIC_TABLES = ("bus", "gen", "branch", "dcline", *_MAY_BE_RAGGED)


@dataclass(frozen=True)
class Workspace:
    """`outputs` are the names that the file's function returns; a script has none."""

    variables: dict[str, Value]
    outputs: tuple[str, ...]


def interpret(text: str, name: str) -> Workspace:
    machine = _Machine(Budget(len(text)))
    try:
        program = parse(text)
        with np.errstate(all="ignore"):
            machine.follow(program.body)
    except (Refusal, RecursionError) as error:
        refusal = error if isinstance(error, Refusal) else Refusal("this is nested too deeply")
        raise InputError(
            f"{name}, line {refusal.line or machine.line}: {refusal}. "
            "If this MATLAB code runs in MATPOWER, write the finished case there with savecase."
        ) from None
    return Workspace(machine.variables, program.outputs)


class _Machine:
    def __init__(self, budget: Budget) -> None:
        self.variables: dict[str, Value] = {}
        self.line = 1
        self._budget, self._evaluator = budget, Evaluator(self.variables, budget)

    def follow(self, body: list[Statement]) -> str | None:
        """Returns the keyword of the jump that cut the block short, if one did."""
        for statement in body:
            self.line = statement.line
            self._budget.step()
            jump = None
            match statement:
                case Jump(keyword):
                    jump = keyword
                case If(condition, then, otherwise):
                    holds = truths(self._evaluator.value(condition))
                    self._budget.spend(holds.size)
                    jump = self.follow(then if holds.size and holds.all() else otherwise)
                case For():
                    jump = self._loop(statement)
                case Clear(names):
                    self._budget.step(len(names))
                    for name in list(self.variables) if names in ((), ("all",), ("variables",)) else names:
                        self.variables.pop(name, None)
                case Assignment((), Name("define_constants")):
                    self._define_constants()
                case Assignment():
                    self._assign(statement)
            if jump:
                return jump
        return None

    def _loop(self, loop: For) -> str | None:
        values = numeric(self._evaluator.value(loop.values))
        self._budget.spend(*values.shape)
        self.variables[loop.variable] = np.zeros((0, 0))
        for column in values.T.copy():
            self._budget.step()
            self.variables[loop.variable] = column[:, None]
            jump = self.follow(loop.body)
            if jump in ("break", "return"):
                return jump if jump == "return" else None
        return None

    def _define_constants(self) -> None:
        for constants in INDEX_FUNCTIONS.values():
            self._budget.step(len(constants))
            self.variables.update({name: scalar(number) for name, number in constants})

    def _assign(self, statement: Assignment) -> None:
        match statement.targets, statement.value:
            case (Index(braces=False) as target,), Matrix([], braces=False):
                matrix = self._matrix_at(target)
                subscripts = self._evaluator.subscripts(target, matrix)
                self._store(target.base, without_part(matrix, subscripts, self._budget))
                return
            case (Name(name) | Field(_, name),), Matrix() as literal if name in _NUMERIC_TABLES:
                try:
                    values = [self._evaluator.matrix(literal, ragged=name in _MAY_BE_RAGGED)]
                except UnknownName as refusal:
                    raise Refusal(f"{name} must hold only numbers: {refusal}", refusal.line) from None
            case _:
                values = self._evaluator.outputs(statement.value, len(statement.targets))
        for place, value in zip(statement.targets, values):
            if place is not None:
                self._store(place, copied(value, self._budget))

    def _current(self, target: Expression) -> Value | None:
        """What a target holds so far."""
        self._budget.step()
        match target:
            case Name(name):
                return self.variables.get(name)
            case Field(base, name):
                return self._struct_at(base).get(name)
        raise Refusal("only a variable, a field or a part of either can be assigned")

    def _struct_at(self, target: Expression) -> dict[str, Value]:
        struct = self._current(target)
        if struct is None or (isinstance(struct, np.ndarray) and not struct.size):
            return {}
        if not isinstance(struct, dict):
            raise Refusal("only a struct has fields")
        return struct

    def _matrix_at(self, target: Index) -> np.ndarray:
        matrix = self._current(target.base)
        if matrix is None:
            return np.zeros((0, 0))
        if not isinstance(matrix, np.ndarray) or (target.braces and matrix.size and not is_cell(matrix)):
            raise Refusal("only a matrix takes subscripts, and only a cell array takes them in braces")
        return matrix

    def _store(self, target: Expression, value: Value) -> None:
        match target:
            case Name(name):
                self.variables[name] = value
            case Field(base, name):
                struct = self._struct_at(base)
                struct[name] = value
                self._store(base, struct)
            case Index(base, _, braces):
                matrix = self._matrix_at(target)
                subscripts = self._evaluator.subscripts(target, matrix)
                self._store(
                    base, with_part(matrix, subscripts, cell_of(value) if braces else value, self._budget)
                )
            case _:
                raise Refusal("only a variable, a field or a part of either can be assigned")
