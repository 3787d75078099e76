"""The picture of a search."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..errors import InputError
from ..grid.ppc import Net
from ..results.state import solved_net
from .axes import given_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(net: Net, ax: Axes | None = None) -> Axes:
    """Draw how far each round's bounds were from the final objective.

    Parameters
    ----------
    net : pandapowerNet
        Solved by an exact method.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    net = solved_net(net)
    history = net.get("res_convergence", ())
    if not len(history):
        raise InputError(
            "There are no bounds to draw: method='primal_dual', a rolling horizon and a step have none."
        )
    ax = given_or_new(ax)
    for column in ("upper_bound", "lower_bound"):
        distance = (history[column] - net.res_cost).abs() / (abs(net.res_cost) or 1.0)
        ax.semilogy(
            history.index + 1, distance.clip(lower=1e-12), "o-", markersize=3, label=column.replace("_", " ")
        )
    ax.set(xlabel="Round", ylabel="Distance from the objective (relative)")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax
