"""Finds elements by the labels that people give them in tables."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

from ..checks.faults import suggestion
from ..errors import InputError, listing
from ..grid.ppc import Net

Key = tuple[str, int]

_WHOLE = re.compile(r"\s*\d{1,15}(\.0*)?\s*")
_PAIR = re.compile(r"""\(?\s*['"]?([a-z_3]+?)['"]?[\s,:._-]+(\d+)\s*\)?""")


def plain(label: object) -> str:
    """A label without its letter case and stray spaces."""
    return " ".join(str(label).split()).casefold()


def as_index(label: Any) -> Any:
    """A label, or an (et, label) pair, with a whole number in place of its digits."""
    if isinstance(label, tuple):
        return tuple(map(as_index, label))
    return int(float(label)) if _WHOLE.fullmatch(str(label)) else label


class ElementNames:
    """A bare number is an index of the first table, and that table's names come before the others'."""

    def __init__(self, net: Net, tables: Sequence[str]) -> None:
        self._net, self._tables = net, tables
        self._exact: dict[str, list[Key]] = {}
        self._loose: dict[str, list[Key]] = {}
        for et in tables:
            if et not in net:
                raise InputError(f"There are values for net.{et}, and the net has no such table.")
            names = net[et]["name"].dropna() if "name" in net[et] else {}
            for index, name in (item for item in names.items() if plain(item[1])):
                self._exact.setdefault(str(name), []).append((et, int(index)))
                self._loose.setdefault(plain(name), []).append((et, int(index)))

    def _row(self, et: Any, index: Any) -> list[Key]:
        index = as_index(index)
        known = (
            et in self._tables
            and isinstance(index, Real)
            and not isinstance(index, bool)
            and index in self._net[et].index
        )
        return [(et, int(index))] if known else []

    def named(self, name: object, tables: Sequence[str]) -> list[Key]:
        exact, loose = self._exact.get(str(name), []), self._loose.get(plain(name), [])
        return [key for key in exact if key[0] in tables] or [key for key in loose if key[0] in tables]

    def matches(self, label: Any) -> list[Key]:
        if isinstance(label, tuple):
            return self._either(plain(label[0]), label[1]) if len(label) == 2 else []
        pair = _PAIR.fullmatch(plain(label))
        found = self._either(self._tables[0], label) or (
            self.named(label, self._tables) if isinstance(label, str) else []
        )
        return list(dict.fromkeys(found or (self._row(pair[1], pair[2]) if pair else [])))

    def _either(self, et: str, label: Any) -> list[Key]:
        by_name = self.named(label, [et]) if isinstance(label, str) else []
        return list(dict.fromkeys(self._row(et, label) + by_name))

    def find(self, label: Any) -> Key:
        found = self.matches(label)
        if len(found) != 1:
            raise InputError(self.fault(label))
        return found[0]

    def spelling(self, label: Any) -> Any:
        """What a table's column is called: by index among one table's elements, else as the user named it."""
        et, index = key = self.find(label)
        name = self._net[et].get("name", {}).get(index)
        by_name = len(self._tables) > 1 and isinstance(name, str) and not _WHOLE.fullmatch(str(label))
        return name if by_name and self.matches(name) == [key] else index if et == self._tables[0] else key

    def fault(self, label: Any) -> str:
        """Why a label names no element, or several."""
        if found := self.matches(label):
            example = f"({found[0][0]!r}, {found[0][1]})"
            return f"this could be {listing(f'{et} {index}' for et, index in found)}. Say which, as in {example}."
        is_pair = isinstance(label, tuple) and len(label) > 0
        tables = [plain(label[0])] if is_pair and plain(label[0]) in self._tables else self._tables
        name = label[-1] if is_pair else label
        return f"no {' or '.join(tables)} has this index or name.{suggestion(name, self._exact)}"
