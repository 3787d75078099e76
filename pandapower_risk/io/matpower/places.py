"""Which element of the net stands for which row of the case."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...arrays import Bools, Ints
from ...grid.ppc import Net
from ...grid.tables import numbers

Place = tuple[str, int]
NOWHERE: Place = ("", -1)
# A column, because it survives saving and renumbering.
ROW_COLUMN = "matpower_row"
TABLES = {"gen": ("ext_grid", "gen", "sgen"), "branch": ("line", "trafo", "impedance")}


def places_by_row(net: Net, matrix: str) -> dict[int, list[Place]]:
    """The elements for each row of gen or branch, counted from 1. Only a user's copying gives a row several."""
    found: dict[int, list[Place]] = {}
    for et in TABLES[matrix]:
        for index, row in zip(net[et].index.tolist(), numbers(net[et], ROW_COLUMN).tolist()):
            if 0 < row < np.inf:
                found.setdefault(int(row), []).append((et, index))
    return found


def case_places(net: Net, matrix: str) -> list[Place]:
    """For a net that was just read, the element of each row in turn."""
    found = places_by_row(net, matrix)
    return [found.get(row + 1, [NOWHERE])[0] for row in range(max(found, default=0))]


def set_column(net: Net, places: list[Place], column: str, values: np.ndarray) -> None:
    """Write a value for each (et, index), in a column that may be new."""
    tables, indices = np.array([et for et, _ in places]), np.array([index for _, index in places])
    for et in set(tables.tolist()) - {""}:
        net[et].loc[indices[tables == et], column] = values[tables == et]


def set_optional(net: Net, places: list[Place], column: str, values: np.ndarray) -> None:
    """As `set_column`, unless no value is set."""
    if not pd.isna(values).all():
        set_column(net, places, column, values)


def mark_rows(net: Net, count: int, created: dict[str, tuple[Bools, Ints]]) -> list[Place]:
    """`created` gives, for each table, the rows that went there and their indices."""
    places = [NOWHERE] * count
    for et, (rows, indices) in created.items():
        for row, index in zip(np.flatnonzero(rows).tolist(), indices):
            places[row] = (et, int(index))
    set_column(net, places, ROW_COLUMN, np.arange(1.0, count + 1))
    return places
