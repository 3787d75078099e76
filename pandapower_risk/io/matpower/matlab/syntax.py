"""The statements and expressions of a MATLAB file."""

from __future__ import annotations

from array import array
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Name:
    name: str
    line: int


@dataclass(frozen=True, slots=True)
class Colon:
    """A subscript that takes everything."""


@dataclass(frozen=True, slots=True)
class End:
    """The last position, in a subscript."""


@dataclass(frozen=True, slots=True)
class Operation:
    """An operator with one or two operands; a range is ":" with two or three."""

    symbol: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True, slots=True)
class Field:
    base: Expression
    name: str


@dataclass(frozen=True, slots=True)
class Index:
    """Subscripts, or a function's arguments: only the base's name tells which."""

    base: Expression
    arguments: tuple[Expression, ...]
    braces: bool


@dataclass(frozen=True, slots=True)
class Block:
    """Successive rows of one width that hold only numbers."""

    numbers: array[float]
    width: int


@dataclass(frozen=True, slots=True)
class Row:
    entries: Block | list[Expression]
    line: int


@dataclass(frozen=True, slots=True)
class Matrix:
    rows: list[Row]
    braces: bool


Expression = float | str | Name | Colon | End | Operation | Field | Index | Matrix


@dataclass(frozen=True)
class Assignment:
    """With no target, an expression by itself. A target of None is MATLAB's ~."""

    targets: tuple[Expression | None, ...]
    value: Expression
    line: int


@dataclass(frozen=True)
class If:
    condition: Expression
    body: list[Statement]
    otherwise: list[Statement]
    line: int


@dataclass(frozen=True)
class For:
    variable: str
    values: Expression
    body: list[Statement]
    line: int


@dataclass(frozen=True)
class Jump:
    """return, break or continue."""

    keyword: str
    line: int


@dataclass(frozen=True)
class Clear:
    names: tuple[str, ...]
    line: int


Statement = Assignment | If | For | Jump | Clear


@dataclass(frozen=True)
class Program:
    """A script has no outputs."""

    outputs: tuple[str, ...]
    body: list[Statement]
