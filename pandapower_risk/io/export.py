"""Result tables as files."""

from __future__ import annotations

import os
import re
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, listing, warn
from ..grid.ppc import Net
from ..results.backtest import Backtest
from ..results.state import solved_net
from .cells import require_package
from .text import Source

# A spreadsheet that expects another separator ignores the quotes, so a cell can also begin after one, or a line end.
_FORMULA = re.compile(r"^(?=[\t\r])|(?:^|(?<=[\r\n\t;]))(?=[ \x00-\x08\x0b\x0c\"]*[=+\-@])|^(?=\s*[=+\-@])")
_SHEET_ROWS = 2**20
# The most letters that Excel allows in the name of a sheet.
_SHEET_NAME = 31
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_tables(net: Net | Backtest, path: Source) -> None:
    """Write the result tables that have rows, with the elements' names. No text in them becomes a formula.

    Parameters
    ----------
    net : pandapowerNet or Backtest
        Solved by one of the studies, or the result of `backtest`.
    path : path
        An ``.xlsx`` workbook, or a folder for one CSV file a table. In a CSV file, text that a spreadsheet
        would take for a formula gets a leading apostrophe.
    """
    if isinstance(net, Backtest):
        tables = {f"res_backtest_{name}": table for name, table in net.tables.items() if len(table)}
    else:
        tables = _result_tables(net)
    target = Path(path).expanduser()
    require_target(target)
    try:
        if target.suffix.lower() == ".xlsx":
            _write_workbook(tables, target)
        else:
            target.mkdir(parents=True, exist_ok=True)
            for name, table in tables.items():
                # Python quotes a cell for the line ends that it is told of. Excel needs the mark to read UTF-8.
                _with_cells(table, _as_text).to_csv(
                    target / f"{name}.csv", lineterminator="\r\n", encoding="utf-8-sig", errors="replace"
                )
            older = sorted(file.name for file in target.glob("res_*.csv") if file.stem not in tables)
            if older:
                warn(f"{target} also holds {listing(older)}, which are not from this study.")
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror or error}.") from error


def _result_tables(net: Net) -> dict[str, pd.DataFrame]:
    net = solved_net(net)
    tables = {
        name: table
        for name, table in net.items()
        if name.startswith("res_") and isinstance(table, pd.DataFrame) and len(table)
    }
    for name, table in tables.items():
        elements = net.get(name.removeprefix("res_"))
        if (
            isinstance(elements, pd.DataFrame)
            and "name" in elements
            and "name" not in table
            and elements.index.equals(table.index)
        ):
            tables[name] = pd.concat([elements[["name"]], table], axis=1)
    return tables


def write_whole(target: Path, content: bytes) -> None:
    """A file that exists is replaced only once the new one is whole."""
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror or error}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def require_target(path: Path) -> None:
    if path.suffix.lower() != ".xlsx" and (
        path.is_file() or path.suffix.lower() in (".csv", ".xls", ".json")
    ):
        raise InputError(
            f"The tables go to an .xlsx file, or to a folder of CSV files, and {path} is neither."
        )


def _with_cells(table: pd.DataFrame, cell: Callable[[Any], Any]) -> pd.DataFrame:
    """Its labels are cells too."""
    table = table.map(cell).rename(columns=cell, index=cell)
    return table.rename_axis(index=cell, columns=cell)


def _as_text(value: Any) -> Any:
    return _FORMULA.sub("'", value) if isinstance(value, str) else value


def _as_cell(value: Any) -> Any:
    """Excel knows no time zones, so such a time is written as text."""
    if isinstance(value, pd.Timestamp) and value.tz is not None:
        return value.isoformat()
    return _NOT_IN_XML.sub("", value) if isinstance(value, str) else value


def _write_workbook(tables: dict[str, pd.DataFrame], path: Path) -> None:
    require_package("openpyxl", "io", "Writing xlsx")
    if long := [name for name, table in tables.items() if len(table) >= _SHEET_ROWS]:
        raise InputError(f"{listing(long)} has more rows than a sheet holds. Write to a folder of CSV files.")
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in tables.items():
            _with_cells(table, _as_cell).to_excel(writer, sheet_name=name[:_SHEET_NAME])
            for row in writer.sheets[name[:_SHEET_NAME]].iter_rows():
                for cell in row:
                    if cell.data_type in ("f", "e"):
                        cell.data_type = "s"
