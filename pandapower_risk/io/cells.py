"""A CSV, xlsx or Parquet file as rows of cells, and the numbers in them, however they were written."""

from __future__ import annotations

import csv
import importlib
import io
import math
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from .text import Source, as_utf8, read_bytes, refuse_large

NAMELESS = "this value has no name above it. Is a decimal comma splitting the numbers?"
COMMENT = re.compile(r"#\s+\S")
# Short rows are padded, so one very long row could otherwise fill the memory.
_MOST_PADDING = 20_000_000
_LINES_FOR_SEPARATOR = 300

Numbered = list[tuple[int, list[Any]]]
_SPACING = {**dict.fromkeys(map(ord, "'\u2019\u00a0\u202f\u2009"), " "), 0x2212: "-"}
_NUMERAL = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_TRUTH = {
    **dict.fromkeys(("true", "yes", "on", "wahr", "ja"), True),
    **dict.fromkeys(("false", "no", "off", "falsch", "nein"), False),
}

Placed = tuple[int, object, Any]


@dataclass(frozen=True)
class Cells:
    """The rows that hold anything, padded to one width with "". `lines` are their numbers in the file."""

    name: str
    rows: list[list[Any]]
    lines: list[int]
    separator: str = ""

    def error(self, row: int, column: object, problem: str) -> InputError:
        return InputError(f"{self.name}, line {self.lines[row]}, column {column!r}: {problem}")

    def column(self, at: int) -> list[Any]:
        return [row[at] for row in self.rows]

    def from_row(self, first: int) -> Cells:
        return replace(self, rows=self.rows[first:], lines=self.lines[first:])


def require_package(name: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"{purpose} needs {name}: pip install 'pandapower-risk[{extra}]'.") from error


def read_cells(source: Source | pd.DataFrame, encoding: str | None, sheet: str | int | None) -> Cells:
    """A whole outage list."""
    if isinstance(source, pd.DataFrame):
        return tidied(frame_rows(source), "contingencies")
    data, name = read_bytes(source), Path(source).name
    kind = file_kind(data, name)
    if kind == "parquet":
        return tidied(frame_rows(parquet_frame(data, name)), name)
    return (
        sheet_cells(data, name, sheet) if kind == "xlsx" else text_cells(as_utf8(data, name, encoding), name)
    )


def file_kind(data: bytes, name: str) -> str:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name} is an old or a password-protected Excel file. Save it as plain .xlsx or .csv."
        )
    return {b"PAR1": "parquet", b"PK\x03\x04": "xlsx"}.get(data[:4], "text")


def frame_rows(table: pd.DataFrame) -> Numbered:
    header = [
        " ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in table.columns
    ]
    return list(enumerate([header, *table.astype(object).to_numpy().tolist()], start=1))


def tidied(numbered: Numbered, name: str, separator: str = "", width: int = 0) -> Cells:
    """Without comments and empty rows, and at least `width` wide. Columns keep their places."""
    rows, lines = [], []
    for line, cells in numbered:
        row = [_tidy(cell) for cell in cells]
        while row and row[-1] == "":
            row.pop()
        if row and not (isinstance(row[0], str) and COMMENT.match(row[0])):
            rows.append(row)
            lines.append(line)
    widths = [len(row) for row in rows]
    width = max([width, *widths])
    if width * len(rows) - sum(widths) > _MOST_PADDING:
        raise InputError(f"{name}, line {lines[widths.index(max(widths))]}: far more cells than other rows.")
    return Cells(name, [row + [""] * (width - len(row)) for row in rows], lines, separator)


def _tidy(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = cell.strip()
        return cell if cell.isascii() else unicodedata.normalize("NFC", cell)
    if not pd.api.types.is_scalar(cell):
        return str(cell)
    return "" if pd.isna(cell) else cell


def parquet_frame(data: bytes, name: str) -> pd.DataFrame:
    require_package("pyarrow", "io", "Reading Parquet")
    try:
        return pd.read_parquet(io.BytesIO(data))
    except Exception as error:
        raise InputError(f"{name} is a damaged Parquet file: {error}") from error


def workbook_rows(data: bytes, name: str) -> dict[str, Numbered]:
    """Each sheet by its title."""
    openpyxl = require_package("openpyxl", "io", "Reading xlsx")
    sheets = {}
    try:
        refuse_large(name, sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        for page in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            page.reset_dimensions()
            sheets[page.title] = list(enumerate(map(list, page.iter_rows(values_only=True)), start=1))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} is a zip archive, but no readable xlsx workbook: {error}") from error
    if not sheets:
        raise InputError(f"{name} is empty.")
    return sheets


def holds_data(rows: Numbered) -> bool:
    """A cover sheet or a note holds only text."""
    return any(not isinstance(cell, str | None) for _, row in rows for cell in row)


def sheet_cells(data: bytes, name: str, sheet: str | int | None) -> Cells:
    sheets = workbook_rows(data, name)
    titles, tables = list(sheets), [title for title, rows in sheets.items() if holds_data(rows)]
    if sheet is None and len(tables) > 1:
        raise InputError(f"{name} has several sheets with data, {tables}. Choose one with sheet=.")
    title = (tables or titles)[0] if sheet is None else sheet
    if isinstance(title, int) and title in range(len(titles)):
        title = titles[title]
    if title not in titles:
        raise InputError(f"{name} has no sheet {sheet!r}, only {titles}.")
    return tidied(sheets[str(title)], name)


def text_cells(data: bytes, name: str) -> Cells:
    lines = split_lines(data)
    declared = re.fullmatch(r'"?sep=([^"\n])"?\n?', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines[0] = "\n"
    filled = [line for line in lines[:_LINES_FOR_SEPARATOR] if line.strip()]
    separator = declared[1] if declared else _separator(filled)
    return tidied(split_cells(lines, name, separator), name, separator)


def split_lines(data: bytes) -> list[str]:
    return io.StringIO(data.decode(), newline=None).readlines()


def split_cells(lines: list[str], name: str, separator: str, lines_before: int = 0) -> Numbered:
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    numbered: Numbered = []
    start = lines_before + 1
    try:
        for row in reader:
            end = lines_before + reader.line_num
            own = lines[start - lines_before - 1 : reader.line_num]
            if end > start and (_is_unclosed(own, separator) or _swallows_rows(row, separator)):
                raise InputError(
                    f"{name}, line {start}: a quotation mark is not closed, and hides the next rows."
                )
            numbered.append((end, row))
            start = end + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {start}: not a CSV file ({error}).") from error
    return numbered


def _is_unclosed(lines: list[str], separator: str) -> bool:
    """Whether a row's quotation runs to the end of the file, or into the start of another."""
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False


def _swallows_rows(row: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds a line that is itself a row of the table."""
    inner = (line.split(separator) for cell in row for line in cell.split("\n")[1:])
    return any(
        len(parts) >= len(row) - 1 and any(re.fullmatch(r"\s*[-+]?[\d.,]*\d\s*", part) for part in parts)
        for parts in inner
    )


def _separator(lines: list[str]) -> str:
    """The first one that splits most lines alike. A comma comes late, since it may be a decimal mark."""
    for separator in "\t;|, ":
        try:
            rows = list(
                csv.reader((line.strip(" \n") for line in lines), delimiter=separator, skipinitialspace=True)
            )
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows)
        width = (
            len(rows[-1])
            if len(rows) < 6 and len(rows[-1:])
            else max(widths, key=widths.__getitem__, default=0)
        )
        if width < 2 or widths[width] < min(2, len(rows)):
            continue
        # One column of decimal commas under its name also splits in two.
        split = [row for row in rows if len(row) == 2]
        decimals = (
            separator == ","
            and width == 2
            and len(rows[0]) == 1
            and all(re.fullmatch(r"-?\d+,\d+", ",".join(row)) for row in split)
        )
        return ";" if decimals else separator
    return max(";\t|,", key="".join(lines).count)


def _bare(text: str, unit: str) -> str | None:
    if _NUMERAL.fullmatch(text):
        return text
    text = text.removesuffix(unit).translate(_SPACING).strip()
    if " " in text:
        text = re.sub(r"(?<=\d) (?=\d{3}(\D|$))", "", text)
    return text if _NUMERAL.fullmatch(text) else None


def is_numeral(cell: Any, unit: str = "MW") -> bool:
    if isinstance(cell, str):
        return _bare(cell, unit) is not None
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def truth(cell: Any) -> bool | None:
    """None where the cell is no word for true or false."""
    return _TRUTH.get(str(cell).casefold())


def checked_mark(given: str | None) -> str | None:
    if given not in (None, *_OTHER):
        raise InputError(f"decimal must be '.' or ',', and is {given!r}.")
    return given


def shown_mark(cells: Cells, values: Iterable[Placed], unit: str) -> str | None:
    """None where no number has a mark. `values` are the row, column and cell of each."""
    doubtful, likely = None, None
    for row, column, cell in values:
        text = _bare(cell, unit) if isinstance(cell, str) else None
        if text is not None and ("." in text or "," in text):
            last = text[max(text.rfind("."), text.rfind(","))]
            if not _GROUPED[last].fullmatch(text):
                return last
            if text.count(last) > 1:
                return _OTHER[last]
            if last == "," or cells.separator == ";":
                doubtful = doubtful or (row, column, cell)
            likely = last
    if doubtful:
        row, column, cell = doubtful
        raise cells.error(
            row,
            column,
            f"the mark in {cell} may be a decimal mark or a thousands separator. Pass decimal='.' or decimal=','.",
        )
    return likely


def to_number(cell: Any, decimal: str, unit: str) -> float:
    """NaN where the cell is no number."""
    if not isinstance(cell, str):
        return float(cell) if is_numeral(cell) else math.nan
    text, thousands = _bare(cell, unit), _OTHER[decimal]
    if text is None or (thousands in text and not _GROUPED[thousands].fullmatch(text.partition(decimal)[0])):
        return math.nan
    try:
        return float(text.replace(thousands, "").replace(decimal, "."))
    except ValueError:
        return math.nan
