"""Sample files."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, or_default
from ..errors import InputError, listing, warn
from ..grid.ppc import Net
from ..grid.tables import numbers
from .cells import NAMELESS, Cells, Source, read_cells
from .names import ElementNames, Key, plain
from .numerals import decimal_mark, is_numeral, to_number

_ROW_LABEL = re.compile(
    r"(unnamed: ?\d+|(date|time)[ _/-]?(time|stamp|step)?|year|month|day|hour|minute|period|interval|step|index|"
    r"level_0|sample|scenario|row|id|no\.?|nr\.?|#|t|utc|snapshot|datum|zeit|uhrzeit|zeitstempel)?"
    r"([ _]?[(\[]?utc[)\]]?)?"
)
_MOMENT = re.compile(
    r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}\b.*|\d{1,2}:\d\d.*|"
    r".*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\d{4}.*",
    re.I,
)
_IN_MW = re.compile(r"\s*[(\[]mw[)\]]$", re.I)
_UNIT = re.compile(r"[(\[]?([kmg]?w|p\.?u\.?|%)[)\]]?", re.I)
_SUMMARY = re.compile(r"((grand |sub)?total|sum|summe|gesamt|mean|average|min|max)\b.*", re.I)


def read_samples(
    path: Source,
    net: Net | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read samples in MW from a CSV, xlsx or Parquet file.

    The encoding, separator and decimal mark are detected. Titles, empty rows, and time or index columns
    are left out. Where the file could mean two things, the error names the cell and the option to pass.

    Parameters
    ----------
    path : path
        One column for each uncertain element, under its name or its sgen index.
    net : pandapowerNet, optional
        With it, columns are matched to elements and spelt as the net does, and values far from a farm's
        rating draw a warning.
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str or int, optional
        Needed only where the file leaves them in doubt.

    Returns
    -------
    DataFrame
        A row a sample.
    """
    table = parse_samples(read_cells(path, encoding=encoding, sheet=sheet), net, decimal)
    if net is not None:
        names = ElementNames(net, ("sgen", "load"))
        warn_of_odd_sizes(net, [names.find(label) for label in table.columns], table.to_numpy())
    return table


def parse_samples(cells: Cells, net: Net | None, decimal: str | None = None) -> pd.DataFrame:
    names = None if net is None else ElementNames(net, ("sgen", "load"))
    header, labels, first = _header(cells)
    rows = range(first, len(cells.rows))
    if not rows:
        raise InputError(f"{cells.name} has a header and no samples.")
    columns: dict[int, Any] = {}
    for at, label in enumerate(labels):
        values = [cells.rows[row][at] for row in rows]
        if label == "" and columns:
            row = next((row for row in rows if cells.rows[row][at] != ""), None)
            if row is not None:
                raise cells.error(row, at + 1, NAMELESS)
        elif (names and names.matches(label)) or not _labels_rows(label, values):
            columns[at] = _column_label(cells, header, label, names)
        else:
            for row, value in zip(rows, values):
                if isinstance(value, str) and _SUMMARY.fullmatch(value):
                    raise cells.error(
                        row, label, f"{value!r} marks a summary row, which is no sample. Remove it."
                    )
    repeated = [label for label, count in Counter(columns.values()).items() if count > 1]
    if repeated or not columns:
        problem = (
            f"more than one column is for {listing(repeated)}"
            if repeated
            else "there are only time and index columns"
        )
        raise InputError(f"{cells.name}, line {cells.lines[header]}: {problem}.")
    mark = decimal_mark(
        cells, ((row, columns[at], cells.rows[row][at]) for row in rows for at in columns), decimal, "MW"
    )
    table = np.array([[to_number(cells.rows[row][at], mark, "MW") for at in columns] for row in rows])
    for row, column in np.argwhere(~np.isfinite(table))[:1]:
        at = list(columns)[column]
        cell, more = cells.rows[first + row][at], np.count_nonzero(~np.isfinite(table)) - 1
        problem = (
            "the value is missing."
            if cell == ""
            else f"{cell!r} is not a number in MW with the decimal mark {mark!r}."
        )
        raise cells.error(
            first + row, columns[at], problem + f" So it is with {more} more cells." * bool(more)
        )
    return pd.DataFrame(table, columns=pd.Index(list(columns.values()), tupleize_cols=False))


def _header(cells: Cells) -> tuple[int, list[Any], int]:
    """The header's row, its labels, and the first row of samples."""
    rows = cells.rows
    ends = [max(at for at, cell in enumerate(row) if cell != "") for row in rows[:200]]
    usual = Counter(reversed(ends)).most_common(1)[0][0]

    def is_text(row: int) -> bool:
        return row < len(rows) and not any(map(is_numeral, rows[row]))

    def filled(row: int) -> list[Any]:
        return [cell for cell in rows[row] if cell != ""] if row < len(rows) else []

    def holds_units(row: int) -> bool:
        return is_text(row) and any(cell == "-" or _UNIT.fullmatch(str(cell)) for cell in filled(row))

    header = next(row for row, end in enumerate(ends) if end >= usual)
    while (
        is_text(header + 1)
        and not holds_units(header + 1)
        and ends[min(header + 1, len(ends) - 1)] >= usual
        and header + 2 < len(rows)
    ):
        if set(filled(header)) <= {"sgen", "load"}:
            break
        header += 1
    labels, first = list(rows[header]), header + 1
    if set(filled(header)) <= {"sgen", "load"} and first < len(rows):
        # pandas writes (et, element) columns as two rows.
        labels, first = [(et, index) if et else "" for et, index in zip(labels, rows[first])], first + 1
    if holds_units(first):
        for label, unit in zip(labels, rows[first]):
            if _UNIT.fullmatch(str(unit)) and "mw" not in plain(unit):
                raise cells.error(first, label, f"the samples must be in MW, not in {unit}.")
        first += 1
    split = (
        header > 0
        and all(map(is_numeral, filled(header)))
        and is_text(header - 1)
        and len(filled(header - 1)) > 1
    )
    if (
        split
        or any(is_numeral(label) and not re.fullmatch(r"\d+(\.0)?", str(label)) for label in labels)
        or any(map(_is_moment, labels))
    ):
        raise InputError(
            f"{cells.name}, line {cells.lines[header]}: a header is needed here, with the name or sgen index of "
            "each column. If there is one above, it has fewer cells: is a decimal comma splitting the numbers?"
        )
    return header, [_IN_MW.sub("", label) if isinstance(label, str) else label for label in labels], first


def _is_moment(cell: Any) -> bool:
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta) or (
        isinstance(cell, str) and not _is_grouped(cell) and bool(_MOMENT.fullmatch(cell))
    )


def _is_grouped(text: str) -> bool:
    return re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d+)?", text) is not None


def _labels_rows(label: Any, values: list[Any]) -> bool:
    return bool(_ROW_LABEL.fullmatch(plain(label))) or all(map(_is_moment, values[:20]))


def _column_label(cells: Cells, header: int, label: Any, names: ElementNames | None) -> Any:
    if names is None:
        if isinstance(label, tuple):
            return label[0], int(label[1]) if is_numeral(label[1]) else label[1]
        return int(float(label)) if is_numeral(label) else label
    try:
        et, index = key = names.find(label)
    except InputError as error:
        raise cells.error(header, label, str(error)) from None
    name = names.name_of(key)
    if not is_numeral(label) and isinstance(name, str) and names.matches(name) == [key]:
        return name
    return index if et == "sgen" else key


def warn_of_odd_sizes(net: Net, keys: list[Key], values: Floats) -> None:
    """Samples in kW, or per unit, are far from what the element can do."""
    large, small = [], []
    for (et, index), peak, least in zip(keys, np.abs(values).max(axis=0), values.min(axis=0)):
        row = net[et].loc[[index]]
        rating, usual = (
            or_default(numbers(row, "max_p_mw"), numbers(row, "sn_mva"))[0],
            abs(numbers(row, "p_mw")[0]),
        )
        size = f"a rating of {rating:.6g} MW" if rating > 0 else f"a p_mw of {usual:.6g}"
        if peak > (2 * rating if rating > 0 else 100 * usual) > 0:
            large.append(f"{et} {index} (up to {peak:.6g}, against {size})")
        elif least >= 0 and 0 < peak <= 1.05 and (rating if rating > 0 else usual) >= 5:
            small.append(f"{et} {index} (up to {peak:.6g}, against {size})")
    for found, guess in ((large, "in kW"), (small, "per unit")):
        if found:
            warn(f"Samples must be in MW. Are those of {listing(found, 3)} {guess}?")
