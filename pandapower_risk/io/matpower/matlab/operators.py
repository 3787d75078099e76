"""MATLAB's operators, on real numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .limits import Budget, Refusal
from .values import Value, is_cell, numeric, one_number, size_text, truths

COMPLEX = "the result is a complex number"
# A range keeps its last value when rounding leaves it this share of the span too far.
_RANGE_ROUNDING = 4 * np.finfo(float).eps


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    if ((base < 0) & (exponent > np.floor(exponent))).any():
        raise Refusal(COMPLEX)
    return base**exponent


_ENTRY_BY_ENTRY: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": _power,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": lambda left, right: truths(left) & truths(right),
    "|": lambda left, right: truths(left) | truths(right),
}


def operate(symbol: str, operands: Sequence[Value], budget: Budget) -> np.ndarray:
    if symbol == ":":
        return _range([one_number(operand) for operand in operands], budget)
    if len(operands) == 1:
        return _unary(symbol, operands[0], budget)
    left, right = map(numeric, operands)
    if symbol == "*" and left.size != 1 and right.size != 1:
        if left.shape[1] != len(right):
            raise _mismatch(left, right)
        budget.spend(*left.shape, right.shape[1])
        return left @ right
    if (symbol in ("/", "^") and right.size != 1) or (symbol == "^" and left.size != 1):
        raise Refusal(f"{symbol} between matrices is not understood; .{symbol} works entry by entry")
    return entry_by_entry(_ENTRY_BY_ENTRY.get(symbol) or _ENTRY_BY_ENTRY[f".{symbol}"], left, right, budget)


def entry_by_entry(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    left: np.ndarray,
    right: np.ndarray,
    budget: Budget,
) -> np.ndarray:
    if any(one != other and 1 not in (one, other) for one, other in zip(left.shape, right.shape)):
        raise _mismatch(left, right)
    budget.spend(*map(max, left.shape, right.shape))
    return function(left, right)


def _mismatch(left: np.ndarray, right: np.ndarray) -> Refusal:
    return Refusal(f"the sizes {size_text(left)} and {size_text(right)} do not agree")


def _unary(symbol: str, operand: Value, budget: Budget) -> np.ndarray:
    matrix = np.asarray(operand) if symbol == "'" and is_cell(operand) else numeric(operand)
    budget.spend(*matrix.shape)
    if symbol == "'":
        return np.asarray(operand).T
    return ~truths(matrix) if symbol == "~" else -matrix if symbol == "-" else matrix


def _range(bounds: list[float], budget: Budget) -> np.ndarray:
    first, step, last = bounds if len(bounds) == 3 else (bounds[0], 1.0, bounds[1])
    if not all(map(math.isfinite, bounds)):
        raise Refusal("a range needs finite numbers")
    steps = (last - first) / step if step else -1.0
    if steps < 0:
        return np.zeros((1, 0))
    budget.spend(steps + 1)
    return first + step * np.arange(math.floor(steps * (1 + _RANGE_ROUNDING)) + 1, dtype=float)[None]
