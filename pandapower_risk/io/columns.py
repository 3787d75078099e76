"""The numbers of a table with a column for each element. Samples and profiles are both read here."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError, listing
from .blocks import Block, Request, Table
from .cells import COMMENT, NAMELESS, Cells
from .header import Content, find_layout, is_missing
from .numerals import Placed, checked_mark, shown_mark, to_number, truth

_SUMS = "(grand |sub)?total|sum|summe|gesamt|mean|average"
_SUMMARY_LABEL = re.compile(rf"({_SUMS}|min|max)\b.*", re.I)
# A remark may well start with one of these words, so there it must stand alone.
_SUMMARY_REMARK = re.compile(rf"({_SUMS}):?", re.I)
_SUMMARY_OR_COMMENT = re.compile("total|sum|gesamt|mean|average|min|max|#", re.I)


@dataclass(frozen=True)
class Numbers:
    """`labels` are the time and index columns as they were written, each with its heading.

    `blank` are the rows with no value at all, each with the error to raise unless its label excuses it.
    """

    name: str
    values: pd.DataFrame
    labels: list[tuple[Any, np.ndarray]]
    blank: list[InputError]


def read_numbers(
    table: Table, content: Content, rename: Callable[[Any], Any], decimal: str | None, *, labelled: bool
) -> Numbers:
    """`rename` turns a heading into its column's name, or raises. Row labels are kept if `labelled`."""
    reader = _Reader(table.head, content, rename, checked_mark(decimal), labelled)
    body = table.head.from_row(reader.layout.first)
    if table.blocks is None:
        parts = [reader.from_cells(body)]
    else:
        reader.learn_mark(body)
        parts = [
            reader.from_block(block) for block in table.blocks(table.head.lines[reader.layout.first - 1])
        ]
    values = np.concatenate([part.values for part in parts], axis=1)
    columns = pd.Index(list(reader.columns.values()), tupleize_cols=False)
    labels = [
        (heading, np.concatenate([part.labels[at] for part in parts]))
        for at, heading in reader.layout.labels.items()
        if labelled
    ]
    return Numbers(table.head.name, pd.DataFrame(values.T, columns=columns, copy=False), labels, reader.blank)


@dataclass(frozen=True)
class _Part:
    """Some rows. `values` has a row for each column, which is how pandas keeps them."""

    values: Floats
    labels: dict[int, np.ndarray]


class _Reader:
    def __init__(
        self, head: Cells, content: Content, rename: Callable[[Any], Any], mark: str | None, labelled: bool
    ) -> None:
        self.layout = layout = find_layout(head, content)
        self._content, self._mark, self._separator = content, mark, head.separator
        self._kept = list(layout.labels) if labelled else []
        self._summaries = dict.fromkeys(layout.labels, _SUMMARY_LABEL)
        self._summaries |= dict.fromkeys(layout.remarks, _SUMMARY_REMARK)
        self.blank: list[InputError] = []
        self.columns = {}
        for at, heading in layout.values.items():
            try:
                self.columns[at] = rename(heading)
            except InputError as error:
                raise head.error(layout.header, heading, str(error)) from None
        repeated = [name for name, count in Counter(self.columns.values()).items() if count > 1]
        if repeated:
            line = head.lines[layout.header]
            raise InputError(f"{head.name}, line {line}: more than one column is for {listing(repeated)}.")

    def learn_mark(self, cells: Cells) -> None:
        """A doubt in the first rows is left to the first block, which has far more numbers to settle it."""
        with suppress(InputError):
            self._mark = self._mark or shown_mark(cells, self._placed(cells), self._content.unit)

    def from_block(self, block: Block) -> _Part:
        return self._from_clean_block(block) or self.from_cells(block.cells(self.layout.width))

    def _from_clean_block(self, block: Block) -> _Part | None:
        """None wherever reading cell by cell could give anything else, an error included."""
        suspect = self._summaries if self._summaries and block.may_hold(_SUMMARY_OR_COMMENT) else {}
        texts = sorted({*self._kept, *suspect})
        layout, mark = self.layout, self._mark or ("," if self._separator == ";" else ".")
        found = block.columns(Request(layout.width, list(self.columns), texts, layout.nameless, mark))
        if found is None:
            return None
        for at, summary in suspect.items():
            words = (cell.strip() for cell in pd.unique(found[at]) if isinstance(cell, str))
            if any(summary.fullmatch(word) or (at == 0 and COMMENT.match(word)) for word in words):
                return None
        values = np.array([found[at] for at in self.columns])
        if not np.isfinite(values).all():
            return None
        if self._mark is None and block.holds(mark):
            # 1,234 is in doubt until some other number settles it.
            if mark == ",":
                return None
            self._mark = mark
        return _Part(values, {at: found[at] for at in self._kept})

    def from_cells(self, cells: Cells) -> _Part:
        self._check_other_columns(cells)
        self._mark = self._mark or shown_mark(cells, self._placed(cells), self._content.unit)
        values = np.array([[self._number(row[at]) for row in cells.rows] for at in self.columns])
        bad = ~np.isfinite(values.T)
        more = f" So it is with {bad.sum() - 1} more cells." * int(bad.sum() > 1)
        for row in np.flatnonzero(bad.any(axis=1)).tolist():
            found, at = cells.rows[row], list(self.columns)[bad[row].argmax()]
            error = cells.error(row, self.layout.values[at], self._fault(found[at]) + more)
            if not (self._content.blanks and all(is_missing(found[at]) for at in self.columns)):
                raise error
            self.blank.append(error)
            values[:, row] = np.nan
        return _Part(values, {at: np.array(cells.column(at), dtype=object) for at in self._kept})

    def _placed(self, cells: Cells) -> Iterator[Placed]:
        headings = self.layout.values.items()
        return ((row, heading, found[at]) for row, found in enumerate(cells.rows) for at, heading in headings)

    def _number(self, cell: Any) -> float:
        if self._content.flags and (flag := truth(cell)) is not None:
            return float(flag)
        try:
            return to_number(cell, self._mark or ".", self._content.unit)
        except OverflowError:
            return math.inf

    def _fault(self, cell: Any) -> str:
        if cell == "":
            return "the value is missing."
        if self._content.flags:
            return f"{cell!r} is neither true nor false."
        unit = f" in {self._content.unit}" if self._content.unit else ""
        return f"{cell!r} is not a number{unit} with the decimal mark {self._mark or '.'!r}."

    def _check_other_columns(self, cells: Cells) -> None:
        layout = self.layout
        nameless = [*layout.nameless, *range(layout.width, len(cells.rows[0]) if cells.rows else 0)]
        for row, found in enumerate(cells.rows):
            for at in nameless:
                if found[at] != "":
                    raise cells.error(row, at + 1, NAMELESS)
            for at, summary in self._summaries.items():
                if isinstance(found[at], str) and summary.fullmatch(found[at]):
                    heading = (layout.labels | layout.remarks)[at]
                    raise cells.error(row, heading, f"{found[at]!r} marks a summary row. Remove it.")
