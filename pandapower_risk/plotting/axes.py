"""What all the pictures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError
from ..grid.ppc import Net
from ..io.cells import require_package
from ..labels import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 8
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


def over_steps(steps: pd.Index | pd.Series, ax: Axes | None, quantity: str) -> tuple[Axes, Floats]:
    """Axes on which step i runs from i to i + 1, and those edges."""
    ax, steps = given_or_new(ax), pd.Index(steps)
    spacings = (1, 2, 3, 6, 12, *(24 * np.arange(1, len(steps) // 24 + 2)))
    ticks = np.arange(0, len(steps), next(gap for gap in spacings if gap * _MOST_TICKS >= len(steps)))
    names = steps[ticks]
    if isinstance(names, pd.DatetimeIndex):
        new_day = ~names.normalize().duplicated()
        names = [f"{name:%H:%M}" + f"\n{name:%d %b}" * bool(new) for name, new in zip(names, new_day)]
    ax.set_xticks(ticks, [literal(name) for name in names])
    ax.set(xlim=(0, len(steps)), xlabel="Step", ylabel=quantity)
    plain_numbers(ax.yaxis)
    return ax, np.arange(len(steps) + 1.0)


def legend(ax: Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def stairs(ax: Axes, values: Any, edges: Floats, **style: Any) -> None:
    style.setdefault("linewidth", 1.5)
    ax.stairs(np.asarray(values, dtype=float), edges, baseline=None, **style)
