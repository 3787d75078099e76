"""What all the pictures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ..errors import InputError
from ..grid.ppc import Net
from ..io.cells import require_package
from ..labels import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LONGEST_NAME = 24
"""Longer labels would leave no room for the picture."""


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None and not hasattr(ax, "plot"):
        raise InputError(f"ax must be a matplotlib Axes, and is a {type(ax).__name__}.")
    return ax or require_package("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """Matplotlib would read a dollar sign as the start of a formula."""
    return str(text).replace("$", r"\$")


def plain_numbers(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")


def labels(net: Net, et: pd.Series, element: pd.Series) -> pd.Series:
    return pd.Series([literal(label(net, *key, LONGEST_NAME)) for key in zip(et, element)], et.index)


def largest(table: pd.DataFrame, size: pd.Series, count: int) -> pd.DataFrame:
    table = table.loc[size.sort_values(ascending=False).index]
    rest = table[count:].sum().to_frame(f"the other {len(table) - count}").T
    return pd.concat([table[:count], rest]) if len(table) > count else table
