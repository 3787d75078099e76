"""A table of samples or profiles: its header below any titles, its row labels and its numbers."""

from __future__ import annotations

import datetime
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError, listing, warn
from ..grid.tables import BUS_COLUMNS
from .blocks import Block, Request, Table
from .cells import COMMENT, NAMELESS, Cells, Placed, checked_mark, is_numeral, shown_mark, to_number, truth
from .names import ElementNames, as_index, plain

_ROW_LABEL = re.compile(
    r"(unnamed \d+|(date|time) ?(time|stamp|step)?|year|month|day|hour|minute|period|step|level \d|"
    r"sample|scenario|row|id|no|nr|#|t|utc|snapshot|datum|zeit|uhrzeit|zeitstempel)?"
)
# The words that market operators put around the name of a time column.
_QUALIFIERS = r"^(settlement|trading|delivery|operating) | (ending|end|beginning|starting|start|utc)$"
_SYNONYMS = {"interval": "period", "he": "hour", "hourending": "hour"}
_REMARKS = re.compile(r"(remark|comment|note|description|source|status)s?|bemerkung(en)?|kommentar|notiz")
_MOMENT = re.compile(
    r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}(\b|T).*|\d{1,2}:\d\d.*|\d{8}T\d{4}.*|"
    r".{0,20}\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.{0,20}\d{4}.*",
    re.I,
)
_MISSING = r"(?i)|n/e|#?n[/.]?a\.?|-?nan|null|none|-?inf(inity)?|[-?\u2013\u2014]+|#[a-z/0]+[!?]"
_UNIT = re.compile(r"[(\[]?([kmg]?(?:w|wh|var)|ka|p\.?u\.?|%)[)\]]?", re.I)
_ROWS_FOR_WIDTH, _ROWS_FOR_MOMENTS = 200, 20
_SUMS = "(grand |sub)?total|sum|summe|gesamt|mean|average"
_SUMMARY_LABEL = re.compile(rf"({_SUMS}|min|max)\b.*", re.I)
# A remark may well start with one of these words, so there it must stand alone.
_SUMMARY_REMARK = re.compile(rf"({_SUMS}):?", re.I)
_SUMMARY_OR_COMMENT = re.compile("total|sum|gesamt|mean|average|min|max|#", re.I)

# Some rows: their values with a row for each column, as pandas keeps them, and their labels by place.
_Part = tuple[Floats, dict[int, np.ndarray]]


@dataclass(frozen=True)
class Content:
    """What a table holds, as "samples" in "MW". Its values may be `flags`, and with `blanks` a row may have none."""

    noun: str
    unit: str
    names: ElementNames | None = None
    flags: bool = False
    blanks: bool = False


@dataclass(frozen=True)
class Layout:
    """The rows of the header and of the first values, and each column's heading by its place."""

    header: int
    first: int
    width: int
    values: dict[int, Any]
    labels: dict[int, Any]
    remarks: dict[int, Any]

    @property
    def nameless(self) -> list[int]:
        named = self.values.keys() | self.labels.keys() | self.remarks.keys()
        return [at for at in range(self.width) if at not in named]


def find_layout(cells: Cells, content: Content) -> Layout:
    if not cells.rows:
        raise InputError(f"{cells.name} is empty.")
    header, headings, first = _header(cells, content)
    body = cells.from_row(first)
    if not body.rows:
        raise InputError(f"{cells.name} has a header and no {content.noun}.")
    layout = Layout(header, first, len(headings), {}, {}, {})
    for at, heading in enumerate(headings):
        filled = [cell for cell in body.column(at) if cell != ""]
        if heading == "" and (layout.values or not filled):
            continue
        if content.names and content.names.matches(heading):
            layout.values[at] = heading
        elif _labels_rows(heading, filled) or _are_moments(filled[:_ROWS_FOR_MOMENTS]):
            layout.labels[at] = heading
        else:
            (layout.remarks if _are_remarks(heading, filled, content) else layout.values)[at] = heading
    if not layout.values:
        others = "time, index and text" if layout.remarks else "time and index"
        raise InputError(f"{cells.name}, line {cells.lines[header]}: there are only {others} columns.")
    if layout.remarks:
        skipped = listing(map(repr, layout.remarks.values()))
        warn(f"{cells.name}: the column {skipped} holds text and no {content.noun}, and is skipped.")
    return layout


def words(heading: Any) -> str:
    """A heading's words in lower case, however they are joined."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[-_/.()\[\]]", " ", str(heading))
    return plain(spaced).removeprefix("index ")


def role(heading: Any) -> str:
    """What a column is, as "hour" for "Hour Ending" and "period" for "SETTLEMENT_PERIOD"."""
    core = re.sub(_QUALIFIERS, "", words(heading))
    return _SYNONYMS.get(core, core)


def _labels_rows(heading: Any, filled: list[Any]) -> bool:
    if plain(heading) == "he":
        # It is short for "hour ending", and also a region's code.
        return all(re.match(r"([01]?\d|2[0-5])(?![\d.,])", str(cell)) for cell in filled)
    return bool(re.fullmatch("index( .*)?", plain(heading)) or _ROW_LABEL.fullmatch(role(heading)))


def is_moment(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date | datetime.time | datetime.timedelta)
    return bool(_MOMENT.fullmatch(cell)) and not re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d+)?", cell)


def is_missing(cell: Any) -> bool:
    return bool(re.fullmatch(_MISSING, str(cell)))


def _are_moments(filled: list[Any]) -> bool:
    """One mistyped time does not make a column of values."""
    return 2 * sum(map(is_moment, filled)) > len(filled)


def _are_remarks(heading: Any, filled: list[Any], content: Content) -> bool:
    """Not so a column of values that are missing or badly written, which must be named as faults."""
    values = sum(is_numeral(cell, content.unit) for cell in filled)
    if _REMARKS.fullmatch(plain(heading)):
        return 2 * values <= len(filled)
    texts = (cell for cell in map(str, filled) if cell[0].isalpha() and not is_missing(cell))
    return not values and any(not content.flags or truth(word) is None for word in texts)


def _header(cells: Cells, content: Content) -> tuple[int, list[Any], int]:
    """The header's row, its headings, and the first row of values."""
    rows = cells.rows
    ends = [max(at for at, cell in enumerate(row) if cell != "") for row in rows[:_ROWS_FOR_WIDTH]]
    usual = Counter(reversed(ends)).most_common(1)[0][0]

    def filled(row: int) -> list[Any]:
        return [cell for cell in rows[row] if cell != ""] if row < len(rows) else []

    def is_text(row: int) -> bool:
        found = filled(row)
        values = (
            is_numeral(cell, content.unit) or (content.flags and truth(cell) is not None) for cell in found
        )
        return bool(found) and not any(values)

    def holds_units(row: int) -> bool:
        has_unit = any(cell == "-" or _UNIT.fullmatch(str(cell)) for cell in filled(row))
        return is_text(row) and has_unit and not any(map(is_moment, filled(row)))

    def is_heading(row: int) -> bool:
        gaps = any(map(is_missing, filled(row)))
        return is_text(row) and not gaps and not holds_units(row) and not is_moment(filled(row)[0])

    def names_tables(row: int) -> bool:
        tables = filled(row)[1:] if rows[row][0] in ("et", "table") else filled(row)
        return bool(tables) and set(tables) <= set(BUS_COLUMNS)

    header = next(row for row, end in enumerate(ends) if end >= usual)
    while (
        header + 2 < len(rows)
        and is_heading(header + 1)
        and ends[min(header + 1, len(ends) - 1)] >= usual
        and not names_tables(header)
    ):
        header += 1
    headings, first = list(rows[header]), header + 1
    if names_tables(header) and first < len(rows) and not _names_elements(filled(header), content):
        # pandas writes (et, element) columns as two rows, and then one for the index's names.
        headings = [(et, index) if et in BUS_COLUMNS else "" for et, index in zip(headings, rows[first])]
        first += 1
        if is_text(first) and all(cell == "" for cell, heading in zip(rows[first], headings) if heading):
            headings, first = [heading or cell for heading, cell in zip(headings, rows[first])], first + 1
    if holds_units(first):
        _check_units(cells, first, headings, content)
        first += 1
    split = header > 0 and all(map(is_numeral, filled(header))) and is_text(header - 1)
    if (split and len(filled(header - 1)) > 1) or any(map(_is_value, headings)):
        raise InputError(
            f"{cells.name}, line {cells.lines[header]}: a header is needed here, with the name or index of "
            "each column. If there is one above, it has fewer cells: is a decimal comma splitting the numbers?"
        )
    unit = re.compile(rf"\s?[(\[]{re.escape(content.unit)}[)\]]$", re.I)
    return header, [unit.sub("", text).strip() if isinstance(text, str) else text for text in headings], first


def _names_elements(headings: list[Any], content: Content) -> bool:
    """As where the one load of a net is called "load"."""
    names = content.names
    return bool(names and len(set(headings)) == len(headings) and all(map(names.matches, headings)))


def _is_value(heading: Any) -> bool:
    return is_moment(heading) or (is_numeral(heading) and not re.fullmatch(r"\d{1,15}(\.0)?", str(heading)))


def _check_units(cells: Cells, row: int, headings: list[Any], content: Content) -> None:
    wanted = plain(content.unit) or "pu"
    for heading, cell in zip(headings, cells.rows[row]):
        unit = _UNIT.fullmatch(str(cell))
        if unit and plain(unit[1]).replace(".", "") != wanted:
            raise cells.error(
                row, heading, f"the {content.noun} must be in {content.unit or 'p.u.'}, not in {cell}."
            )


@dataclass(frozen=True)
class Numbers:
    """`labels` are the time and index columns as they were written, each with its heading.

    `blank` are the rows with no value at all, each with the error to raise unless its label excuses it.
    """

    name: str
    values: pd.DataFrame
    labels: list[tuple[Any, np.ndarray]]
    blank: list[InputError]


def read_numbers(table: Table, content: Content, decimal: str | None, *, labelled: bool) -> Numbers:
    """Row labels are kept if `labelled`. A column is named by its element if the net is known."""
    reader = _Reader(table.head, content, checked_mark(decimal), labelled)
    head, first = table.head, reader.layout.first
    if table.blocks is None:
        parts = [reader.from_cells(head.from_row(first))]
    else:
        reader.learn_mark(head.from_row(first))
        parts = [reader.from_block(block) for block in table.blocks(head.lines[first - 1])]
    values = np.concatenate([values for values, _ in parts], axis=1)
    columns = pd.Index(list(reader.columns.values()), tupleize_cols=False)
    labels = [(title, np.concatenate([part[at] for _, part in parts])) for at, title in reader.kept.items()]
    return Numbers(head.name, pd.DataFrame(values.T, columns=columns, copy=False), labels, reader.blank)


class _Reader:
    def __init__(self, head: Cells, content: Content, mark: str | None, labelled: bool) -> None:
        self.layout = layout = find_layout(head, content)
        self._content, self._mark, self._separator = content, mark, head.separator
        self.kept = layout.labels if labelled else {}
        self._summaries = dict.fromkeys(layout.labels, _SUMMARY_LABEL)
        self._summaries |= dict.fromkeys(layout.remarks, _SUMMARY_REMARK)
        self.blank: list[InputError] = []
        self.columns = {}
        for at, heading in layout.values.items():
            try:
                self.columns[at] = content.names.spelling(heading) if content.names else as_index(heading)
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
        texts = sorted({*self.kept, *suspect})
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
        return values, {at: found[at] for at in self.kept}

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
        return values, {at: np.array(cells.column(at), dtype=object) for at in self.kept}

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
