"""A long table as its first rows, which show its form, and blocks of rows that a library can read."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from .cells import (
    Cells,
    file_kind,
    frame_rows,
    parquet_frame,
    sheet_cells,
    split_cells,
    split_lines,
    text_cells,
    tidied,
)
from .text import Source, as_utf8, read_bytes

# The head is read cell by cell, which is slow. It has at least this many bytes and lines.
HEAD_BYTES, HEAD_LINES = 16_000, 50
# A block that is not clean is read cell by cell too, which takes many times its size in memory.
BLOCK_BYTES = 2_000_000
# A quoted cell of more lines than this is taken for a stray quotation mark when a block's end is sought.
_MOST_QUOTED_LINES = 100
_BYTES_A_CELL = 8
_NOT_WORDS = bytes(range(128)).translate(None, b"#" + bytes(range(65, 91)) + bytes(range(97, 123)))


@dataclass(frozen=True)
class Request:
    """The columns that are wanted of a table `width` wide. The `empty` ones must hold nothing."""

    width: int
    numbers: Sequence[int]
    texts: Sequence[int]
    empty: Sequence[int]
    decimal: str


Columns = dict[int, np.ndarray]


class Block(Protocol):
    def columns(self, request: Request) -> Columns | None:
        """By their places. None unless every row is regular, and every number is plainly written."""

    def cells(self, width: int) -> Cells: ...

    def may_hold(self, words: re.Pattern[str]) -> bool:
        """False only where no cell has one of these words, which are made of letters and '#'."""

    def holds(self, mark: str) -> bool:
        """Whether any text holds this decimal mark."""


@dataclass(frozen=True)
class Table:
    """`blocks` gives the rows after a line. It is None where the head is the whole table."""

    head: Cells
    blocks: Callable[[int], Iterator[Block]] | None = None


def open_table(path: Source, encoding: str | None = None, sheet: str | int | None = None) -> Table:
    data, name = read_bytes(path), Path(path).name
    kind = file_kind(data, name)
    if kind == "xlsx":
        return Table(sheet_cells(data, name, sheet))
    if kind == "parquet":
        frame = _with_index_as_columns(parquet_frame(data, name))
        head = tidied(frame_rows(frame.head(HEAD_LINES)), name)
        return Table(head, partial(_frame_blocks, frame, name) if len(frame) > HEAD_LINES else None)
    data = as_utf8(data, name, encoding)
    if b"\r" in data and data.count(b"\r") > data.count(b"\r\n"):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    end = _end_of_row(data, 0, max(HEAD_BYTES, _after_line(data, HEAD_LINES)))
    head = text_cells(data[:end], name)
    if end < len(data) and len(head.rows) < HEAD_LINES // 2:
        # The table starts after a long preamble.
        end = _end_of_row(data, 0, end + BLOCK_BYTES)
        head = text_cells(data[:end], name)
    return Table(head, partial(_text_blocks, data, name, head.separator) if end < len(data) else None)


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    levels = frame.index.to_frame(index=False)
    levels.columns = [f"index {name or ''}".strip() for name in frame.index.names]
    return pd.concat([levels, frame.reset_index(drop=True)], axis=1)


def _after_line(data: bytes, line: int) -> int:
    at = 0
    for _ in range(line):
        at = data.find(b"\n", at) + 1 or len(data)
    return at


def _end_of_row(data: bytes, start: int, least: int) -> int:
    """The first end of a line from `least` on that is not within quotation marks."""
    end = first = data.find(b"\n", least) + 1 or len(data)
    quotes = data.count(b'"', start, end) if data.find(b'"', start, end) >= 0 else 0
    for _ in range(_MOST_QUOTED_LINES):
        if quotes % 2 == 0:
            return end
        start, end = end, data.find(b"\n", end) + 1 or len(data)
        quotes += data.count(b'"', start, end)
    return first


def _text_blocks(data: bytes, name: str, separator: str, after_line: int) -> Iterator[Block]:
    start = _after_line(data, after_line)
    while start < len(data):
        end = _end_of_row(data, start, start + BLOCK_BYTES)
        yield _TextBlock(data[start:end], name, separator, partial(data.count, b"\n", 0, start))
        start = end


@dataclass(frozen=True)
class _TextBlock:
    data: bytes
    name: str
    separator: str
    lines_before: Callable[[], int]

    def columns(self, request: Request) -> Columns | None:
        if request.decimal == self.separator or not self.separator.isascii():
            return None
        # pandas can be a last digit off where a number has over 15, and pyarrow cannot skip runs of spaces.
        aligned = self.separator == " "
        read = self._by_pyarrow if not aligned and find_spec("pyarrow") else self._by_pandas
        try:
            first = split_lines(self.data[: _end_of_row(self.data, 0, 0)])
            width = max(request.width, len(split_cells(first, self.name, self.separator)[0][1]))
            # Columns past the head's width come from trailing separators.
            empty = [*request.empty, *range(request.width, width)]
            kinds: dict[int, type] = dict.fromkeys([*request.texts, *empty], str)
            columns = read(kinds | dict.fromkeys(request.numbers, float), width, request.decimal)
        except (ValueError, OverflowError):
            return None
        rows = len(columns[request.numbers[0]])
        # A quoted cell of several lines may hide rows.
        if b'"' in self.data and rows != self.data.rstrip().count(b"\n") + 1:
            return None
        return columns if all((columns[at] == "").all() for at in empty) else None

    def _by_pyarrow(self, kinds: dict[int, type], width: int, mark: str) -> Columns:
        import pyarrow
        from pyarrow import csv

        types = {str(at): "float64" if kind is float else "string" for at, kind in kinds.items()}
        names = [str(at) for at in range(width)]
        table = csv.read_csv(
            pyarrow.BufferReader(self.data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(self.data) + 1),
            csv.ParseOptions(delimiter=self.separator),
            csv.ConvertOptions(
                column_types=types, include_columns=[*types], decimal_point=mark, null_values=[]
            ),
        )
        return {at: table[str(at)].to_numpy() for at in kinds}

    def _by_pandas(self, kinds: dict[int, type], width: int, mark: str) -> Columns:
        frame = pd.read_csv(
            io.BytesIO(self.data),
            sep=r"\s+" if self.separator == " " else self.separator,
            header=None,
            dtype={at: str for at in range(width) if kinds.get(at) is not float},
            decimal=mark,
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
        )
        numbers = (frame[at].dtype.kind in "fi" for at, kind in kinds.items() if kind is float)
        if frame.shape[1] != width or not all(numbers):
            raise ValueError("not all numbers")
        return {at: frame[at].to_numpy(float if kind is float else object) for at, kind in kinds.items()}

    def cells(self, width: int) -> Cells:
        rows = split_cells(split_lines(self.data), self.name, self.separator, self.lines_before())
        return tidied(rows, self.name, self.separator, width)

    def may_hold(self, words: re.Pattern[str]) -> bool:
        return words.search(self.data.translate(None, _NOT_WORDS).decode()) is not None

    def holds(self, mark: str) -> bool:
        return mark.encode() in self.data


def _frame_blocks(frame: pd.DataFrame, name: str, after_line: int) -> Iterator[Block]:
    size = max(HEAD_LINES, BLOCK_BYTES // _BYTES_A_CELL // frame.shape[1])
    for start in range(after_line - 1, len(frame), size):
        yield _FrameBlock(frame.iloc[start : start + size], name, start)


@dataclass(frozen=True)
class _FrameBlock:
    frame: pd.DataFrame
    name: str
    rows_before: int

    def columns(self, request: Request) -> Columns | None:
        kinds = [dtype.kind for dtype in self.frame.dtypes]
        if request.empty or any(kinds[at] not in "fiu" for at in request.numbers):
            return None
        numbers = {at: self.frame.iloc[:, at].to_numpy(float, na_value=np.nan) for at in request.numbers}
        return numbers | {at: self.frame.iloc[:, at].to_numpy(object, na_value="") for at in request.texts}

    def cells(self, width: int) -> Cells:
        rows = [(line + self.rows_before, row) for line, row in frame_rows(self.frame)[1:]]
        return tidied(rows, self.name, "", width)

    def may_hold(self, words: re.Pattern[str]) -> bool:
        return any(dtype.kind == "O" for dtype in self.frame.dtypes)

    def holds(self, mark: str) -> bool:
        return False
