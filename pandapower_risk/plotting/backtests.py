"""Pictures of backtests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..report.backtest import COST_PARTS
from ..results.backtest import Backtest
from .axes import legend, literal, over_steps, stairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def backtest(found: Backtest | Mapping[Any, Backtest], ax: Axes | None = None) -> Axes:
    """Draw what each step of a backtest cost, against its plan. Of several, draw what each has cost beyond the first.

    Parameters
    ----------
    found : Backtest or dict
        The result of `backtest`, or several of the same steps under their names.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    several = list(found.values()) if isinstance(found, Mapping) else [found]
    if not several or not all(isinstance(one, Backtest) for one in several):
        raise InputError("found must be the result of backtest, or a dict of such results.")
    steps = several[0].steps
    if not all(one.steps.index.equals(steps.index) for one in several):
        raise InputError("Backtests can be compared only over the same steps.")
    if isinstance(found, Mapping):
        ax, edges = over_steps(steps.index, ax, f"Cost so far, beyond {literal(next(iter(found)))} (EUR)")
        for name, one in found.items():
            ax.plot(edges, np.append(0.0, (one.steps.cost - steps.cost).cumsum()), label=literal(name))
    else:
        (ax, edges), level = over_steps(steps.index, ax, "Cost of a step (EUR)"), np.zeros(len(steps))
        for (column, name), colour in zip(COST_PARTS.items(), ("#9fc2e6", "C1", "C7", "C3")):
            if steps[column].any():
                top = level + steps[column].to_numpy()
                ax.stairs(top, edges, baseline=level, fill=True, color=colour, label=name)
                level = top
        stairs(ax, steps.planned_cost, edges, color="black", label="planned")
    legend(ax)
    return ax
