"""Collects what is wrong, and checks arguments."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..labels import labels_of, name_of

# A fault shows this many rows, and counts the rest.
_MOST_ROWS = 10


def suggestion(word: object, known: Iterable[str], likeness: float = 0.6) -> str:
    spelling = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), spelling, n=1, cutoff=likeness)
    return f" Did you mean {spelling[close[0]]!r}?" if close else ""


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


class Faults:
    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, message: str) -> None:
        if message not in self.found:
            self.found.append(message)

    def rows(self, name: str, table: pd.DataFrame, bad: np.ndarray, column: str, problem: str) -> None:
        """Report the rows of a table's column, with their values and any names."""
        if bad.any():
            values = table[column].to_numpy()[bad] if column in table.columns else ["missing"] * bad.sum()
            rows = listing((f"{row} ({value})" for row, value in zip(table.index[bad], values)), _MOST_ROWS)
            named = [row for row in table.index[bad][:_MOST_ROWS] if name_of(table, row, name)]
            self.add(
                f"net.{name}, row{'s' * int(bad.sum() > 1)} {rows}, column {column}: {problem}."
                + f" See {labels_of({name: table}, name, named, _MOST_ROWS)}." * bool(named)
            )

    def number(
        self, name: str, value: Any, lower: float = 0.0, upper: float = math.inf, ends: str = "[)"
    ) -> None:
        above = is_number(value) and (value >= lower if ends[0] == "[" else value > lower)
        if not (above and (value <= upper if ends[1] == "]" else value < upper)):
            self.add(f"{name} must be a number in {ends[0]}{lower:g}, {upper:g}{ends[1]}, and is {value!r}.")

    def level(self, name: str, value: Any) -> None:
        self.number(name, value, 0.0, 1.0)

    def whole(self, name: str, value: Any, least: int = 1) -> None:
        if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
            self.add(f"{name} must be a whole number of at least {least}, and is {value!r}.")

    def flag(self, name: str, value: Any) -> None:
        if not isinstance(value, bool | np.bool_):
            self.add(f"{name} must be True or False, and is {value!r}.")

    def choice(self, name: str, value: Any, options: Collection[str]) -> None:
        if not isinstance(value, str) or value not in options:
            self.add(
                f"{name} must be one of {', '.join(map(repr, options))}, and is {value!r}.{suggestion(value, options)}"
            )

    def raise_any(self) -> None:
        if len(self.found) == 1:
            raise InputError(self.found[0])
        if self.found:
            raise InputError(
                f"The input has {len(self.found)} faults:\n" + "\n".join(f"- {fault}" for fault in self.found)
            )
