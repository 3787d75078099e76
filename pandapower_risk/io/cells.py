"""A CSV, xlsx or Parquet file as rows of cells, however it was saved."""

from __future__ import annotations

import codecs
import csv
import gzip
import importlib
import io
import os
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, warn

MOST_BYTES = 500_000_000
NAMELESS = "this value has no name above it. Is a decimal comma splitting the numbers?"
_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))

Source = str | os.PathLike[str]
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


def require_package(name: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"{purpose} needs {name}: pip install 'pandapower-risk[{extra}]'.") from error


def read_bytes(path: Source) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file's path is needed, and this is a {type(path).__name__}.")
    file = Path(path).expanduser()
    try:
        with file.open("rb") as handle:
            packed = handle.read(2) == b"\x1f\x8b"
        with gzip.open(file) if packed else file.open("rb") as source:
            data = (
                source.read(MOST_BYTES + 1) if packed or file.stat().st_size > MOST_BYTES else source.read()
            )
    except (OSError, EOFError) as error:
        raise InputError(f"{file} cannot be read: {getattr(error, 'strerror', None) or error}.") from error
    if len(data) > MOST_BYTES:
        raise InputError(
            f"{file} is over the limit of {MOST_BYTES // 10**6} MB. Load it with pandas, and pass the table."
        )
    return bytes(data)


def decode(data: bytes, name: str, encoding: str | None = None, *, quiet: bool = False) -> str:
    marked = next((code for mark, code in _MARKS if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:200]:
        marked = "utf-16-be" if data[0::2][:100].count(0) > data[1::2][:100].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or marked or "utf-8").translate(_INVISIBLE)
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise InputError(f"{name} is not text in {encoding or marked}: {error}") from error
    if not quiet:
        warn(f"{name} is not UTF-8, and is read as Windows-1252. If names look wrong, pass encoding=.")
    return data.decode("cp1252", errors="replace")


def read_cells(path: Source, *, encoding: str | None = None, sheet: str | int | None = None) -> Cells:
    data, name, separator = read_bytes(path), Path(path).name, ""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name} is an old or a password-protected Excel file. Save it as plain .xlsx or .csv."
        )
    if data.startswith(b"PAR1"):
        numbered = _parquet_rows(data, name)
    elif data.startswith(b"PK\x03\x04"):
        numbered = _sheet_rows(data, name, sheet)
    else:
        numbered, separator = _text_rows(decode(data, name, encoding), name)
    return _tidied(numbered, name, separator)


def frame_cells(table: pd.DataFrame, name: str) -> Cells:
    return _tidied(_frame_rows(table), name, "")


def _frame_rows(table: pd.DataFrame) -> Numbered:
    header = [
        " ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in table.columns
    ]
    return list(enumerate([header, *table.astype(object).to_numpy().tolist()], start=1))


def _tidied(numbered: Numbered, name: str, separator: str) -> Cells:
    numbered = [(line, [_tidy(cell) for cell in row]) for line, row in numbered]
    numbered = [
        (line, row) for line, row in numbered if any(cell != "" for cell in row) and not _is_comment(row)
    ]
    if not numbered:
        raise InputError(f"{name} is empty.")
    width = max(len(row) for _, row in numbered)
    rows = [row + [""] * (width - len(row)) for _, row in numbered]
    used = [at for at in range(width) if any(row[at] != "" for row in rows)]
    return Cells(name, [[row[at] for at in used] for row in rows], [line for line, _ in numbered], separator)


def _is_comment(row: list[Any]) -> bool:
    return isinstance(row[0], str) and re.match(r"#\s+\S", row[0]) is not None


def _tidy(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = cell.strip()
        return cell if cell.isascii() else unicodedata.normalize("NFC", cell)
    return (
        ""
        if cell is None or cell is pd.NA or cell is pd.NaT or (isinstance(cell, float) and cell != cell)
        else cell
    )


def _parquet_rows(data: bytes, name: str) -> Numbered:
    require_package("pyarrow", "io", "Reading Parquet")
    try:
        table = pd.read_parquet(io.BytesIO(data))
    except Exception as error:
        raise InputError(f"{name} is a damaged Parquet file: {error}") from error
    return _frame_rows(table)


def _sheet_rows(data: bytes, name: str, sheet: str | int | None) -> Numbered:
    openpyxl = require_package("openpyxl", "io", "Reading xlsx")
    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            page.reset_dimensions()
            sheets[page.title] = [list(row) for row in page.iter_rows(values_only=True)]
    except Exception as error:
        raise InputError(f"{name} is a zip archive, but no readable xlsx workbook: {error}") from error
    # A cover sheet or a note holds no table.
    tables = [
        title
        for title, rows in sheets.items()
        if sum(any(not isinstance(cell, str | None) for cell in row) for row in rows)
    ]
    if sheet is None and len(tables) > 1:
        raise InputError(f"{name} has several sheets with data, {tables}. Choose one with sheet=.")
    titles = list(sheets)
    title = (tables or titles)[0] if sheet is None else sheet
    if isinstance(title, int) and title in range(len(titles)):
        title = titles[title]
    if title not in sheets:
        raise InputError(f"{name} has no sheet {sheet!r}, only {titles}.")
    return list(enumerate(sheets[title], start=1))


def _text_rows(text: str, name: str) -> tuple[Numbered, str]:
    lines = io.StringIO(text, newline=None).readlines()
    declared = re.fullmatch(r'"?sep=(.)"?\n?', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines[0] = "\n"
    separator = declared[1] if declared else _separator([line for line in lines[:300] if line.strip()])
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader], separator
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: not a CSV file ({error}).") from error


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
