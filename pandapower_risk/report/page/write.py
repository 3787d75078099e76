"""`write_report`."""

from __future__ import annotations

import os
from pathlib import Path

from ...errors import InputError
from ...grid.ppc import Net
from ...io.export import write_whole
from ...io.text import Source
from ...results.backtest import Backtest


def write_report(net: Net | Backtest, path: Source, *, title: str | None = None) -> None:
    """Write a solved study as one HTML page, which needs no other file and no network.

    It has the summary, a map of prices and loadings, the riskiest outages with their remedies, the distribution
    of the cost, the schedule where there is one, and the settings and versions.

    Parameters
    ----------
    net : pandapowerNet or Backtest
        Solved by one of the studies, or the result of `backtest`. It is left as it is.
    path : path
        An ``.html`` file. One that exists is replaced only once the new page is whole.
    title : str, optional
        The page's heading. By default the net's name.

    Raises
    ------
    InputError
        The net holds no results, or the file cannot be written.
    """
    # Importing plotly and Jinja would slow the start of every study.
    from .render import render

    target = report_target(path)
    if title is not None and not isinstance(title, str):
        raise InputError(f"title must be text, and is a {type(title).__name__}.")
    write_whole(target, render(net, title).encode("utf-8", "replace"))


def report_target(path: Source) -> Path:
    """The file that a report would replace, beyond any link."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A report needs the path of an .html file, and this is a {type(path).__name__}.")
    given = Path(path).expanduser()
    if given.suffix.lower() not in (".html", ".htm") or os.path.isdir(given):
        raise InputError(f"A report goes to an .html file, and {given} is none.")
    target = Path(os.path.realpath(given))
    if not os.path.isdir(target.parent):
        raise InputError(f"{given} cannot be written: there is no folder {target.parent}.")
    if not os.access(target if os.path.exists(target) else target.parent, os.W_OK):
        raise InputError(f"{given} cannot be written: it or its folder is read-only.")
    return target
