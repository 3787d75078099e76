"""Outage lists."""

from __future__ import annotations

import math
import re
from typing import Any

import pandas as pd

from ..checks.faults import Faults, suggestion
from ..errors import InputError
from ..grid.model import OUTAGE_TABLES
from ..grid.ppc import Net
from ..hookspecs import Contingency
from ..probability import outage_probability
from .cells import NAMELESS, Cells, checked_mark, read_cells, shown_mark, to_number, truth
from .matpower import is_matlab_file, read_change_table
from .names import ElementNames, plain
from .text import Source

_COLUMNS = {
    **dict.fromkeys(("et", "type", "element_type", "table"), "et"),
    **dict.fromkeys(("element", "element_index", "element_name"), "element"),
    **dict.fromkeys(("name", "outage", "contingency", "group"), "name"),
    **dict.fromkeys(("probability", "outage_probability", "prob"), "probability"),
    **{name: name for name in ("index", "rate_per_year", "repair_hours", "one_circuit")},
}
_NUMBERS = ("probability", "rate_per_year", "repair_hours")
# Titles may stand above the header, which is sought in this many rows.
_HEADER_ROWS = 50
# A column whose name is this much like a known one is taken for a slip, and not for notes.
_SLIP_LIKENESS = 0.75
_TABLES = {"transformer": "trafo", "generator": "gen", "busbar": "bus", **{et: et for et in OUTAGE_TABLES}}
_TICKS = {"y": True, "x": True, "1": True, "1.0": True, "n": False, "": False, "0": False, "0.0": False}


def _word(cell: Any) -> str:
    return re.sub(r"[\s-]+", "_", plain(cell))


def read_outages(
    source: Source | pd.DataFrame,
    net: Net,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> list[Contingency]:
    """Read an outage list from a table, a file of any kind that `read_samples` takes, or a MATPOWER table.

    Parameters
    ----------
    source : path or DataFrame
        A row an element, with the columns `et` and `element` (an index or a name). Optional are `name`
        (rows that share one fail together), `one_circuit`, and `probability` or else `rate_per_year`
        with `repair_hours`. A ``.m`` or ``.mat`` file holds a MATPOWER contingency table, for a net that
        `read_case` loaded.
    net : pandapowerNet
    decimal, encoding, sheet
        As in `read_samples`.

    Returns
    -------
    list of Contingency
        For the `contingencies` argument.
    """
    if is_matlab_file(source):
        return read_change_table(source, net)
    cells = read_cells(source, encoding, sheet)
    header, columns = _header(cells)
    rows = {
        row: {name: cells.rows[row][at] for name, at in columns.items()}
        for row in range(header + 1, len(cells.rows))
    }
    for row in rows:
        for at, (label, cell) in enumerate(zip(cells.rows[header], cells.rows[row])):
            if label == "" and cell != "" and at > min(columns.values()):
                raise cells.error(row, at + 1, NAMELESS)
    if not rows:
        raise InputError(f"{cells.name} has a header and no outages.")
    placed = ((row, name, rows[row].get(name)) for row in rows for name in _NUMBERS)
    mark = checked_mark(decimal) or shown_mark(cells, placed, "%") or "."
    names, faults = ElementNames(net, OUTAGE_TABLES), Faults()
    outages: dict[object, Contingency] = {}
    for row, values in rows.items():
        try:
            outage = _read_row(cells, row, values, names, mark)
            group = plain(outage.name) if outage.name else row
            outages[group] = _merged(cells, row, outages[group], outage) if group in outages else outage
        except InputError as error:
            faults.add(str(error))
    faults.raise_any()
    return list(outages.values())


def _header(cells: Cells) -> tuple[int, dict[str, int]]:
    for header, row in enumerate(cells.rows[:_HEADER_ROWS]):
        meant = [_COLUMNS.get(_word(cell)) for cell in row]
        columns = {name: at for at, name in enumerate(meant) if name}
        if "et" not in columns or not columns.keys() & {"element", "index", "name"}:
            continue
        for at, (cell, name) in enumerate(zip(row, meant)):
            if name and columns[name] != at:
                raise cells.error(header, cell, f"more than one column gives the {name}.")
            # Other columns are the user's notes, unless one is a slip that would silently lose its values.
            hint = "" if name else suggestion(_word(cell), (*_NUMBERS, "one_circuit"), _SLIP_LIKENESS)
            if hint:
                raise cells.error(header, cell, f"this column is not known.{hint}")
        if "element" not in columns:
            columns["element"] = columns.pop("index" if "index" in columns else "name")
        return header, columns
    if not cells.rows:
        raise InputError(f"{cells.name} is empty.")
    raise InputError(
        f"{cells.name} has no header with the columns et and element, such as 'et,element,probability'."
    )


def _read_row(cells: Cells, row: int, values: dict[str, Any], names: ElementNames, mark: str) -> Contingency:
    et = _TABLES.get(_word(values["et"]))
    if et is None:
        raise cells.error(
            row,
            "et",
            f"{values['et']!r} is none of {', '.join(OUTAGE_TABLES)}.{suggestion(values['et'], _TABLES)}",
        )
    try:
        key = names.find((et, values["element"]))
    except InputError as error:
        raise cells.error(row, "element", f"{values['element']!r}: {error}") from None
    found = {}
    for name in _NUMBERS:
        cell = values.get(name, "")
        if cell != "":
            found[name] = to_number(cell, mark, "%") / (100 if str(cell).endswith("%") else 1)
            if not 0 <= found[name] <= (1 if name == "probability" else math.inf):
                raise cells.error(
                    row,
                    name,
                    f"{cell!r} is no number {'in [0, 1]' if name == 'probability' else 'of 0 or more'}.",
                )
    chance = found.pop("probability", None)
    if chance is None and found:
        if len(found) == 1:
            raise cells.error(row, next(iter(found)), "rate_per_year and repair_hours go together.")
        if not math.isfinite(math.prod(map(float, found.values()))):
            raise cells.error(row, "rate_per_year", "this, times repair_hours, is no finite number.")
        chance = float(outage_probability(found["rate_per_year"], found["repair_hours"], exclusive=False))
    tick = plain(values.get("one_circuit", ""))
    one_circuit = _TICKS.get(tick, truth(tick))
    if one_circuit is None:
        raise cells.error(row, "one_circuit", f"{values['one_circuit']!r} is neither true nor false.")
    return Contingency([key], str(values.get("name", "")) or None, chance, one_circuit)


def _merged(cells: Cells, row: int, first: Contingency, more: Contingency) -> Contingency:
    chances = {first.probability, more.probability} - {None}
    if len(chances) > 1:
        raise cells.error(
            row, "probability", f"the rows of the outage {first.name!r} give it two probabilities."
        )
    return Contingency(
        [*first.elements, *more.elements],
        first.name,
        next(iter(chances), None),
        first.one_circuit or more.one_circuit,
    )
