"""The picture of a reserve policy."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..errors import InputError
from ..grid.ppc import Net
from ..results.state import solved_study
from .axes import given_or_new, labels, largest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def policy(net: Net, ax: Axes | None = None, count: int = 15) -> Axes:
    """Draw each unit's share of each forecast error.

    Parameters
    ----------
    net : pandapowerNet
        Solved by a wind study.
    ax : Axes, optional
    count : int
        Units beyond this many are summed in one row.

    Returns
    -------
    Axes
    """
    solved_study(net)
    if "res_policy" not in net:
        raise InputError(
            "The net holds no policy. Run runriskprocure or runrisklmp, or give runrsced samples."
        )
    ax, table = given_or_new(ax), net.res_policy
    shares = (
        table.share.groupby(
            [labels(net, table.et, table.element), labels(net, table.source_et, table.source)], sort=False
        )
        .sum()
        .unstack(fill_value=0.0)
    )
    shares = largest(shares, shares.abs().sum(axis=1), count)
    reach = shares.abs().to_numpy().max()
    image = ax.imshow(shares, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    ax.set_xticks(range(shares.shape[1]), shares.columns, rotation=90 * (shares.shape[1] > 6))
    ax.set_yticks(range(len(shares)), shares.index)
    ax.set(xlabel="Uncertain element", ylabel="Unit")
    ax.figure.colorbar(image, ax=ax, label="Share (MW per MW of error)")
    return ax
