"""The functions that a case file may call. Each takes the budget and its arguments, and returns its outputs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from ..columns import DCLINE_COLUMNS, INDEX_FUNCTIONS
from .limits import Budget, Refusal
from .operators import COMPLEX, entry_by_entry
from .values import Value, numeric, one_number, scalar, shape_of, truths

Outputs = list[Value]


def _of_each(function: Callable[[np.ndarray], np.ndarray], budget: Budget, value: Value) -> Outputs:
    matrix = numeric(value)
    budget.spend(*matrix.shape)
    result = function(matrix)
    if (np.isnan(result) & ~np.isnan(matrix)).any():
        raise Refusal(COMPLEX)
    return [result]


def _round(matrix: np.ndarray) -> np.ndarray:
    """Halves go away from zero, where NumPy's go to the even neighbour."""
    whole = np.trunc(matrix)
    return whole + np.sign(matrix) * (np.abs(matrix - whole) >= 0.5)


def _constant(number: float, budget: Budget) -> Outputs:
    return [scalar(number)]


def _filled(number: float, budget: Budget, *size: Value) -> Outputs:
    sides = [one_number(side) for side in size] if len(size) != 1 else numeric(size[0]).flat[:3].tolist()
    if len(sides) > 2 or (size and not sides) or not all(side.is_integer() for side in sides):
        raise Refusal("a matrix's size must be one or two whole numbers")
    shape = [max(int(side), 0) for side in (sides * 2)[:2]] or [1, 1]
    budget.spend(*shape)
    return [np.full(shape, number)]


def _size(budget: Budget, value: Value, axis: Value | None = None) -> Outputs:
    shape = shape_of(value)
    if axis is None:
        return [np.array([shape], dtype=float)]
    if one_number(axis) not in (1, 2):
        raise Refusal("a matrix has the dimensions 1 and 2")
    return [scalar(shape[int(one_number(axis)) - 1])]


def _find(budget: Budget, value: Value) -> Outputs:
    matrix = numeric(value)
    budget.spend(*matrix.shape)
    found = np.flatnonzero(matrix.T) + 1.0
    return [found[None] if len(matrix) == 1 else found[:, None]]


def _reduced(
    function: Callable[..., np.ndarray], budget: Budget, value: Value, axis: Value | None = None
) -> Outputs:
    matrix = numeric(value)
    budget.spend(*matrix.shape)
    if axis is None:
        matrix = matrix.reshape(-1, 1) if len(matrix) == 1 or matrix.shape == (0, 0) else matrix
    elif one_number(axis) not in (1, 2):
        raise Refusal("a matrix has the dimensions 1 and 2")
    return [function(matrix, axis=0 if axis is None else int(one_number(axis)) - 1, keepdims=True)]


def _extreme(function: np.ufunc, budget: Budget, value: Value, other: Value | None = None) -> Outputs:
    if other is not None:
        return [entry_by_entry(function, numeric(value), numeric(other), budget)]
    return _reduced(function.reduce, budget, value) if numeric(value).size else [np.zeros((0, 0))]


def _is_member(budget: Budget, value: Value, among: Value) -> Outputs:
    matrix, others = numeric(value), numeric(among)
    # Sorting costs about this many passes.
    budget.spend(matrix.size + others.size, 10)
    return [np.isin(matrix, others)]


def _repeated(budget: Budget, value: Value, down: Value, across: Value) -> Outputs:
    matrix, copies = numeric(value), shape_of(_filled(0.0, budget, down, across)[0])
    budget.spend(*matrix.shape, *copies)
    return [np.tile(matrix, copies)]


def _struct(budget: Budget, *pairs: Value) -> Outputs:
    # A cell array among the values would make an array of structs.
    cells = any(isinstance(value, np.ndarray) and value.dtype == object for value in pairs)
    if cells or len(pairs) % 2 or not all(isinstance(name, str) for name in pairs[::2]):
        raise Refusal("struct takes pairs of a name and a value that is no cell array")
    return [dict(zip(map(str, pairs[::2]), pairs[1::2]))]


def _has_field(budget: Budget, struct: Value, name: Value) -> Outputs:
    if not isinstance(name, str):
        raise Refusal("isfield takes the name of one field")
    return [scalar(isinstance(struct, dict) and name in struct)]


def _without_field(budget: Budget, struct: Value, name: Value) -> Outputs:
    if not isinstance(struct, dict) or not isinstance(name, str) or name not in struct:
        raise Refusal("rmfield takes a struct and the name of one of its fields")
    budget.step(len(struct))
    return [{key: value for key, value in struct.items() if key != name}]


def _toggle_dcline(budget: Budget, case: Value, state: Value) -> Outputs:
    if not isinstance(state, str) or state.lower() != "on":
        raise Refusal("dclines always count here; to leave one out, set its BR_STATUS to 0")
    return [case]


def _column_numbers(name: str, budget: Budget) -> Outputs:
    budget.step(len(INDEX_FUNCTIONS[name]))
    return [scalar(number) for _, number in INDEX_FUNCTIONS[name]]


def _display(budget: Budget, *shown: Value) -> Outputs:
    return []


_OF_EACH: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sign", "isinf", "isnan", "isfinite")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "deg2rad": np.deg2rad, "rad2deg": np.rad2deg},
    **{"round": _round, "fix": np.trunc, "double": np.positive, "logical": truths},
}
_FILLINGS = {"zeros": 0.0, "ones": 1.0, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_CONSTANTS = {"pi": np.pi, "eps": float(np.finfo(float).eps), "nargin": 0.0}
FUNCTIONS: dict[str, Callable[..., Outputs]] = {
    **{name: partial(_of_each, function) for name, function in _OF_EACH.items()},
    **{
        name: partial(_filled, number)
        for name, number in (_FILLINGS | {"true": True, "false": False}).items()
    },
    **{name: partial(_constant, number) for name, number in _CONSTANTS.items()},
    **{name: partial(_column_numbers, name) for name in INDEX_FUNCTIONS},
    **dict.fromkeys(("disp", "fprintf", "clc"), _display),
    "sum": partial(_reduced, np.sum),
    "any": partial(_reduced, lambda matrix, **along: np.any(truths(matrix), **along)),
    "all": partial(_reduced, lambda matrix, **along: np.all(truths(matrix), **along)),
    "min": partial(_extreme, np.fmin),
    "max": partial(_extreme, np.fmax),
    "size": _size,
    "numel": lambda budget, value: [scalar(float(np.prod(shape_of(value))))],
    "length": lambda budget, value: [scalar(max(shape_of(value)) if all(shape_of(value)) else 0)],
    "isempty": lambda budget, value: [scalar(0 in shape_of(value))],
    "find": _find,
    "ismember": _is_member,
    "repmat": _repeated,
    "struct": _struct,
    "isfield": _has_field,
    "rmfield": _without_field,
    "idx_dcline": lambda budget: [{name: scalar(number) for name, number in DCLINE_COLUMNS}],
    "toggle_dcline": _toggle_dcline,
}


@cache
def _takes(name: str, count: int) -> bool:
    try:
        inspect.signature(FUNCTIONS[name]).bind(None, *range(count))
    except TypeError:
        return False
    return True


def call(name: str, arguments: Sequence[Value], wanted: int, budget: Budget) -> Outputs:
    """At least `wanted` outputs."""
    if not _takes(name, len(arguments)):
        raise Refusal(f"{name} is not understood with {len(arguments)} arguments")
    if (name, len(arguments), wanted) == ("size", 1, 2):
        return [scalar(length) for length in shape_of(arguments[0])]
    outputs = FUNCTIONS[name](budget, *arguments)
    if len(outputs) < wanted:
        raise Refusal(f"{name} is not understood with {wanted} outputs")
    return outputs
