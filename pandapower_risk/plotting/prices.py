"""Pictures of prices, payments and the reserve policy."""

from __future__ import annotations

import copy
import json
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..grid.places import bus_places, links
from ..grid.ppc import Net
from ..io.cells import require_package
from ..report.wording import TRACE
from ..results.state import solved_net, solved_study
from .axes import given_or_new, labels, largest, plain_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def price_map(net: Net, ax: Axes | None = None, column: str = "lam_p") -> Axes:
    """Draw the buses coloured by price, and the congested branches in red.

    Parameters
    ----------
    net : pandapowerNet
        Solved by one of the studies. Where buses lack coordinates, a layout is computed for the picture.
    ax : Axes, optional
    column : str
        Of `res_bus`, such as "lam_security".

    Returns
    -------
    Axes
    """
    solved_study(net)
    if column not in net.res_bus:
        raise InputError(f"res_bus has no column {column!r}.")
    ax, drawing = given_or_new(ax), require_package("pandapower.plotting", "plot", "Plotting")
    segments = require_package("matplotlib.collections", "plot", "Plotting").LineCollection
    between = links(net)
    places = bus_places(net, between)[["x", "y"]]
    placed = copy.copy(net)
    placed["bus"] = net.bus.assign(
        geo=[json.dumps({"coordinates": place, "type": "Point"}) for place in places.to_numpy().tolist()]
    )
    ends = np.stack([places.loc[between.start], places.loc[between.end]], axis=1)
    mu = {et: net[f"res_{et}"].get("mu", {}) for et in between.et.unique()}
    congested = np.array(
        [mu[et].get(at, 0.0) > TRACE for et, at in zip(between.et, between.element)], dtype=bool
    )
    ax.add_collection(segments(ends, colors="0.7", linewidths=0.6, zorder=1))
    ax.add_collection(segments(ends[congested], colors="C3", linewidths=2.5, zorder=3, label="congested"))
    price = net.res_bus[column].dropna()
    # A few extreme prices would leave all the others one colour.
    low, high = price.quantile([0.01, 0.99]) if len(price) > 200 else (price.min(), price.max())
    size = (np.ptp(places.to_numpy(), axis=0).max() or 1.0) * min(0.03, 0.2 / np.sqrt(len(places)))
    buses = drawing.create_bus_collection(
        placed, price.index, size=size, z=price.to_numpy(), cmap="viridis", zorder=2
    )
    buses.set_clim(low - 1e-6, high + 1e-6)
    ax.add_collection(buses)
    ax.figure.colorbar(
        buses, ax=ax, label=f"{column} (EUR/MW)", extend="both" if len(price) > 200 else "neither", shrink=0.8
    )
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    if congested.any():
        ax.legend(loc="upper left", bbox_to_anchor=(0, 0), frameon=False)
    return ax


def settlement(net: Net, ax: Axes | None = None, count: int = 15) -> Axes:
    """Draw the payments for energy and reserve. Over `count` participants are summed by table.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runrisklmp`, `runrsced` or `runriskschedule`.
    ax : Axes, optional
    count : int

    Returns
    -------
    Axes
    """
    net = solved_net(net, "runrisklmp", "runrsced")
    ax, table = given_or_new(ax), net.res_settlement
    names = labels(net, table.et, table.element) if len(table) <= count else "every " + table.et
    columns = [
        f"{kind}_eur" for kind in ("energy", "reserve", "spinning", "make_whole") if f"{kind}_eur" in table
    ]
    paid = table.groupby(names, sort=False)[columns].sum().sort_values("energy_eur")
    height = 0.8 / len(columns)
    for at, column in enumerate(columns):
        places = np.arange(len(paid)) + 0.4 - (at + 0.5) * height
        ax.barh(places, paid[column], height, label=column.removesuffix("_eur").replace("_", "-"))
    ax.set_yticks(range(len(paid)), paid.index)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set(
        xlabel="Paid to the participant (EUR)",
        title=f"Merchandising surplus {net.res_risk.merchandising_surplus.iloc[0]:,.2f} EUR",
    )
    ax.locator_params(axis="x", nbins=5)
    plain_numbers(ax.xaxis)
    ax.legend(loc="lower right")
    return ax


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
            "The net holds no policy. Run runriskprocure or runrisklmp, or runrsced with samples and an affine policy."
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
