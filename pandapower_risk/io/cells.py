"""A CSV, xlsx or Parquet file as rows of cells, however it was saved."""

from __future__ import annotations

import csv
import importlib
import io
import re
import unicodedata
import zipfile
from collections import Counter
from dataclasses import dataclass, replace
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


def read_cells(path: Source, *, encoding: str | None = None, sheet: str | int | None = None) -> Cells:
    """The whole file, without its empty columns."""
    data, name = read_bytes(path), Path(path).name
    kind = file_kind(data, name)
    if kind == "parquet":
        return frame_cells(parquet_frame(data, name), name)
    if kind == "xlsx":
        return _compact(sheet_cells(data, name, sheet))
    return _compact(text_cells(as_utf8(data, name, encoding).decode(), name))


def frame_cells(table: pd.DataFrame, name: str) -> Cells:
    return _compact(tidied(frame_rows(table), name))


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


def _compact(cells: Cells) -> Cells:
    if not cells.rows:
        raise InputError(f"{cells.name} is empty.")
    used = [at for at in range(len(cells.rows[0])) if any(row[at] != "" for row in cells.rows)]
    return replace(cells, rows=[[row[at] for at in used] for row in cells.rows])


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


def text_cells(text: str, name: str) -> Cells:
    lines = split_lines(text)
    declared = re.fullmatch(r'"?sep=([^"\n])"?\n?', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines[0] = "\n"
    filled = [line for line in lines[:_LINES_FOR_SEPARATOR] if line.strip()]
    separator = declared[1] if declared else _separator(filled)
    return tidied(split_cells(lines, name, separator), name, separator)


def split_lines(text: str) -> list[str]:
    return io.StringIO(text, newline=None).readlines()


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
