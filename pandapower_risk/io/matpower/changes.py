"""MATPOWER's change tables, as outages."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import InputError, listing, warn
from ...grid.ppc import Net
from ...hookspecs import Contingency
from ..text import Source
from .columns import Branch, Change, ChangedTable, ChangeType, Gen
from .fields import as_matrix
from .files import read_workspace
from .places import ROW_COLUMN, Place, places_by_row

# The changes that can switch an element off, by table and column, and the matrix that each changes.
_SWITCHES: dict[tuple[float, float], str] = {
    (ChangedTable.CT_TGEN, Gen.GEN_STATUS + 1): "gen",
    (ChangedTable.CT_TBRCH, Branch.BR_STATUS + 1): "branch",
}
_USUAL_NAMES = ("contab", "chgtab")
_EVERY_ROW = 0


def read_change_table(path: Source, net: Net) -> list[Contingency]:
    """The rows that share a label fail together."""
    name, table = Path(path).name, _table(path)
    places = {matrix: places_by_row(net, matrix) for matrix in _SWITCHES.values()}
    if not any(places.values()):
        raise InputError(
            f"{name} names rows of a MATPOWER case, and the net has no column {ROW_COLUMN} to find them by. "
            "Load the case with read_case."
        )
    elements: dict[float, list[Place]] = {}
    chances: dict[float, float] = {}
    for number, change in enumerate(table.tolist(), start=1):
        where, label, chance = f"{name}, row {number}", change[Change.CT_LABEL], change[Change.CT_PROB]
        if not label.is_integer():
            raise InputError(f"{where}: the label must be a whole number, and is {label:g}.")
        if not 0 <= chance <= 1:
            raise InputError(f"{where}: the probability must be in [0, 1], and is {chance:g}.")
        # MOST reads a label's probability from its first row, so later rows often have 0.
        if chance not in (chances.setdefault(label, chance), 0):
            raise InputError(f"{where}: the rows of label {label:.0f} give it two probabilities.")
        elements.setdefault(label, []).extend(_switched_off(change, places, where))
    if not any(chances.values()):
        warn(
            f"{name} gives every outage a probability of 0, so they must be survived but what they cost has no "
            "weight. To use the study's probability, pass [dataclasses.replace(outage, probability=None) "
            "for outage in read_outages(path, net)]."
        )
    return [
        Contingency(list(dict.fromkeys(members)), f"{label:.0f}", chances[label])
        for label, members in elements.items()
    ]


def _table(path: Source) -> Floats:
    workspace, name = read_workspace(path), Path(path).name
    variables = workspace.variables
    keys = workspace.outputs[:1] or [key for key in _USUAL_NAMES if key in variables] or list(variables)
    if len(keys) != 1 or isinstance(variables[keys[0]], dict):
        raise InputError(
            f"{name} must hold one change table, best called contab, and holds {listing(keys) or 'nothing'}."
        )
    table = as_matrix(variables[keys[0]], keys[0], name, len(Change))
    if not len(table):
        raise InputError(f"{name} has no outages.")
    if np.any(table[:, len(Change) :]):
        warn(f"{name}: the columns after the first {len(Change)} are not read.")
    return table


def _switched_off(change: list[float], places: dict[str, dict[int, list[Place]]], where: str) -> list[Place]:
    matrix = _SWITCHES.get((change[Change.CT_TABLE], change[Change.CT_COL]))
    how, value, row = change[Change.CT_CHGTYPE], change[Change.CT_NEWVAL], change[Change.CT_ROW]
    to_zero = value == 0 and how in (ChangeType.CT_REP, ChangeType.CT_REL)
    # MATPOWER takes a unit's negative status as off too.
    if matrix is None or not (to_zero or (matrix == "gen" and how == ChangeType.CT_REP and value < 0)):
        raise InputError(
            f"{where}: this change is no outage. Only BR_STATUS of CT_TBRCH and GEN_STATUS of CT_TGEN "
            "can be changed, and only to 0."
        )
    if row == _EVERY_ROW:
        return [place for found in places[matrix].values() for place in found]
    found = places[matrix].get(int(row), []) if row.is_integer() else []
    if len(found) != 1:
        which = listing(f"{et} {index}" for et, index in found) or "no element"
        raise InputError(
            f"{where}: row {row:.10g} of {matrix} must be the {ROW_COLUMN} of one element, and is that of {which}."
        )
    return found
