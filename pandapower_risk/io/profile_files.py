"""Profile files: one table, or a folder or workbook of them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, listing, warn
from ..grid.ppc import Net
from .blocks import Table, open_table
from .cells import file_kind, holds_data, tidied, workbook_rows
from .columns import Content, read_numbers
from .names import ElementNames, plain
from .steps import is_timed, zone_hint
from .text import Source, read_bytes
from .times import Calendar, step_labels
from .varying import Target, as_target, quantity_of, targets

_SUFFIX = re.compile(r"(\.(csv|tsv|txt|xlsx|parquet|pq))?(\.gz)?$")

Openers = dict[Target, Callable[[], Table]]


def read_profiles(
    source: Source | Mapping[Any, Source],
    net: Net | None = None,
    *,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    step_hours: float | None = None,
    time_label: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[Target, pd.DataFrame]:
    """Read the profiles of `runriskschedule` from CSV, xlsx or Parquet files.

    Each table has a row for each step and a column for each element, under its name or index. It is read
    as tolerantly as by `read_samples`, and its time or index columns label the steps.

    Parameters
    ----------
    source : path or dict
        A folder of files with names such as ``load.p_mw.csv``, one such file, or a workbook of sheets such
        as ``load.p_mw``. Or a dict from ``(table, column)`` to a file of any name.
    net : pandapowerNet, optional
        With it, columns are matched to elements, and labelled by their indices.
    timezone : str, optional
        The zone of local times, such as "Europe/Berlin". With it, a day of 23 or 25 hours is read as such.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. Needed only where the other dates leave it in doubt.
    step_hours : float, optional
        The length of a numbered period, in hours. Needed only where the periods fill no whole day.
    time_label : {"start", "end"}, optional
        Which end of its step a time marks, where the column's heading does not say.
    decimal, encoding
        As in `read_samples`.

    Returns
    -------
    dict
        From ``(table, column)`` to a DataFrame. Times in its index are the starts of the steps.
    """
    calendar = Calendar(timezone, dayfirst, step_hours, time_label)
    return {
        target: _profile(opener(), target, net, calendar, decimal)
        for target, opener in _openers(source, encoding).items()
    }


def _profile(
    table: Table, target: Target, net: Net | None, calendar: Calendar, decimal: str | None
) -> pd.DataFrame:
    quantity = quantity_of(target)
    names = None if net is None else ElementNames(net, target[:1])
    content = Content("values", quantity.unit, names, quantity.flag, blanks=True)
    found = read_numbers(table, content, decimal, labelled=True)
    blank = found.values.isna().all(axis=1).to_numpy()
    labels = step_labels(found.labels, len(blank), found.name, calendar, blank)
    for label, error in zip(labels[blank], found.blank):
        if not pd.isna(label):
            raise InputError(f"{error}{zone_hint(label)}")
    profile = found.values.set_axis(labels)[~blank]
    if calendar.step_hours and (len(profile) == 1 or not is_timed(labels)):
        # Such labels do not carry the length of a step on to the study.
        profile.attrs["step_hours"] = calendar.step_hours
    return profile


def _openers(source: Any, encoding: str | None) -> Openers:
    if isinstance(source, Mapping):
        paths = {as_target(key): path for key, path in source.items()}
        return {target: partial(_open_for, target, path, encoding) for target, path in paths.items()}
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Profiles are read from a path or a dict of paths, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    if path.is_dir():
        # Hidden files, and the locks that Excel leaves, are not the user's.
        files = [file for file in sorted(path.iterdir()) if file.is_file() and file.name[0] not in ".~"]
        return _by_name(path, {file.name: partial(open_table, file, encoding) for file in files})
    sheets = {} if _stem(path.name) in _spellings() else _sheets(path)
    return _by_name(path, sheets or {path.name: partial(open_table, path, encoding)})


def _open_for(target: Target, path: Source, encoding: str | None) -> Table:
    """Of a workbook with several profiles, the sheet that is named for this one."""
    sheets = _sheets(Path(path)) if str(path).lower().endswith(".xlsx") else {}
    named = [opener for title, opener in sheets.items() if _spellings().get(_stem(title)) == target]
    return named[0]() if len(named) == 1 else open_table(path, encoding)


def _sheets(path: Path) -> dict[str, Callable[[], Table]]:
    data = read_bytes(path)
    if file_kind(data, path.name) != "xlsx":
        return {}
    return {
        title: partial(Table, tidied(rows, f"{path.name}, sheet {title}"))
        for title, rows in workbook_rows(data, path.name).items()
        if holds_data(rows) or _stem(title) in _spellings()
    }


def _spellings() -> dict[str, Target]:
    whole = {f"{et}{joint}{column}": (et, column) for et, column in targets() for joint in "._- "}
    # Excel cuts a sheet's title at 31 characters.
    return {spelling[:31]: target for spelling, target in reversed(whole.items())} | whole


def _stem(name: str) -> str:
    return _SUFFIX.sub("", plain(name), count=1)


def _by_name(path: Path, tables: Mapping[str, Callable[[], Table]]) -> Openers:
    names: dict[Target, str] = {}
    for name in tables:
        if target := _spellings().get(stem := _stem(name)):
            if names.setdefault(target, name) != name:
                raise InputError(f"In {path}, both {names[target]} and {name} are for {'.'.join(target)}.")
        elif stem.count(".") == 1 and stem.split(".")[0] in {et for et, _ in targets()}:
            try:
                as_target(stem)
            except InputError as error:
                raise InputError(f"In {path}, {name}: {error}") from None
    if not names:
        raise InputError(
            f"{path} holds no profile. Name each file or sheet after its table and column, as load.p_mw.csv or "
            "load.p_mw, or pass a dict such as {('load', 'p_mw'): path}."
        )
    if others := [name for name in tables if name not in names.values()]:
        warn(f"In {path}, {listing(others)} is skipped: a profile has a name such as load.p_mw.")
    return {target: tables[name] for target, name in names.items()}
