"""Pictures of the results. Each function draws on the Axes that it is given, or on a new one, and returns it."""

from __future__ import annotations

import copy
import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .errors import InputError
from .grid.layout import layout
from .grid.ppc import Net
from .grid.tables import BUS_COLUMNS
from .io.cells import require_package
from .replay.policy import PolicyEvaluation
from .results.state import solved_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "convergence",
    "cost_distribution",
    "frontier",
    "policy",
    "price_map",
    "riskiest_outages",
    "settlement",
]

_COST = "Cost (EUR)"
_WIND = ("runriskprocure", "runrisklmp")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None and not hasattr(ax, "plot"):
        raise InputError(f"ax must be a matplotlib Axes, and is a {type(ax).__name__}.")
    return ax or require_package("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def _literal(label: object) -> str:
    """Matplotlib would read a dollar sign as the start of a formula."""
    return str(label)[:40].replace("$", r"\$")


def _plain_numbers(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")


def frontier(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the nominal cost and the expected shedding against alpha.

    Parameters
    ----------
    table : DataFrame
        From `risk_frontier`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not isinstance(table, pd.DataFrame) or "alpha_from" not in table:
        raise InputError("frontier draws the table that risk_frontier returns.")
    ax, table = _axes(ax), table.sort_values("alpha_from")
    ends = table[["alpha_from", "alpha_to"]].to_numpy().ravel()
    # Most breakpoints lie close to 1, so each further nine gets the same room.
    top = 1 - (1 - ends[ends < 1].max()) / 3
    marker = "o" if (table.alpha_from == table.alpha_to).all() else ""
    shedding = ax.twinx()
    for axes, column, label, style in (
        (ax, "nominal_cost", "Nominal cost (EUR)", "C0-"),
        (shedding, "expected_shed_mw", "Expected shedding (MW)", "C3--"),
    ):
        axes.plot(np.minimum(ends, top), table[column].repeat(2), style + marker)
        axes.set_ylabel(label, color=style[:2])
    ax.set_xscale(
        "function",
        functions=(lambda alpha: -np.log10(np.maximum(1 - alpha, 1e-12)), lambda nines: 1 - 10.0**-nines),
    )
    ticks = [level for level in (0, 0.5, 0.9, 0.99, 0.999, 0.9999, 0.99999) if level <= top]
    ax.set(
        xlim=(0, top), xlabel="Risk level alpha", xticks=ticks, xticklabels=[f"{level:g}" for level in ticks]
    )
    _plain_numbers(ax.yaxis)
    return ax


def cost_distribution(source: Net | PolicyEvaluation, ax: Axes | None = None) -> Axes:
    """Draw the probability of reaching each cost, with the VaR and the CVaR.

    Parameters
    ----------
    source : pandapowerNet or PolicyEvaluation
        A solved net, or the result of `evaluate_policy`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if isinstance(source, PolicyEvaluation):
        risk, costs, weights = source.summary, source.costs.cost.to_numpy(), source.costs.weight.to_numpy()
    elif solved_study(source) == "runrsced":
        risk, outages = (
            source.res_risk.iloc[0],
            source.res_contingency[source.res_contingency.probability > 0],
        )
        costs, weights = (
            np.append(outages.cost, risk.nominal_cost),
            np.append(outages.probability, 1 - outages.probability.sum()),
        )
    else:
        risk, costs = source.res_risk.iloc[0], source.res_cost_quantile.cost.to_numpy()
        weights = np.full(len(costs), 1 / len(costs))
    ax, order = _axes(ax), np.argsort(costs)
    ax.step(
        np.append(costs.min(), costs[order]),
        np.append(1.0, np.cumsum(weights[order][::-1])[::-1]),
        where="pre",
    )
    for name, column, style in (("VaR", "var", ":"), ("CVaR", "cvar", "--")):
        ax.axvline(risk[column], color="C3", linestyle=style, label=f"{name} {risk[column]:,.2f}")
    ax.set(xlabel=_COST, ylabel="Probability of this cost or more", yscale="log")
    ax.locator_params(axis="x", nbins=5)
    _plain_numbers(ax.xaxis)
    ax.legend()
    return ax


def riskiest_outages(net: Net, ax: Axes | None = None, count: int = 12) -> Axes:
    """Draw the outages that add most to the expected cost, coloured by what they need.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runrsced`.
    ax : Axes, optional
    count : int

    Returns
    -------
    Axes
    """
    solved_study(net, "runrsced")
    ax, table = _axes(ax), net.res_contingency.dropna(subset="cost")
    table = table.assign(burden=table.probability * (table.cost - net.res_risk.nominal_cost.iloc[0]))
    table = table[table.status != "secure"].nlargest(count, "burden")[::-1].reset_index()
    for status, colour in {"redispatch": "C0", "shed": "C1", "overload": "C3"}.items():
        rows = table[table.status == status]
        if len(rows):
            ax.barh(rows.index, rows.burden, color=colour, label=status)
    ax.set_yticks(table.index, [_literal(name) for name in table.name])
    ax.set(xlabel="Probability times cost above nominal (EUR)", ylabel="Outage")
    if len(table):
        ax.legend(loc="lower right")
    return ax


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
    ax, drawing = _axes(ax), require_package("pandapower.plotting", "plot", "Plotting")
    segments = require_package("matplotlib.collections", "plot", "Plotting").LineCollection
    links = pd.concat(
        pd.DataFrame({"start": net[et][first], "end": net[et][other], "mu": net[f"res_{et}"].get("mu", 0.0)})[
            net[et].in_service
        ]
        for et, (first, *others) in BUS_COLUMNS.items()
        for other in others
        if len(net[et]) or et == "line"
    )
    places = _places(net, links)
    placed = copy.copy(net)
    placed["bus"] = net.bus.assign(
        geo=[json.dumps({"coordinates": place, "type": "Point"}) for place in places.to_numpy().tolist()]
    )
    ends, congested = (
        np.stack([places.loc[links.start], places.loc[links.end]], axis=1),
        links.mu.to_numpy() > 1e-7,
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


def _places(net: Net, links: pd.DataFrame) -> pd.DataFrame:
    if "geo" in net.bus and net.bus.geo.notna().all():
        return pd.DataFrame([json.loads(str(geo))["coordinates"][:2] for geo in net.bus.geo], net.bus.index)
    couplers = net.switch[net.switch.et == "b"]
    ends = (
        net.bus.index.get_indexer(np.append(links[end], couplers[column]))
        for end, column in (("start", "bus"), ("end", "element"))
    )
    return pd.DataFrame(layout(len(net.bus), *ends), net.bus.index)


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
    solved_study(net, *_WIND)
    ax, table = _axes(ax), net.res_policy
    shares = (
        table.share.groupby(
            [_keys(table.et, table.element), _keys(table.source_et, table.source)], sort=False
        )
        .sum()
        .unstack(fill_value=0.0)
    )
    shares = _largest(shares, shares.abs().sum(axis=1), count)
    reach = shares.abs().to_numpy().max()
    image = ax.imshow(shares, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    ax.set_xticks(range(shares.shape[1]), shares.columns, rotation=90 * (shares.shape[1] > 6))
    ax.set_yticks(range(len(shares)), shares.index)
    ax.set(xlabel="Uncertain element", ylabel="Unit")
    ax.figure.colorbar(image, ax=ax, label="Share (MW per MW of error)")
    return ax


def _keys(et: pd.Series, element: pd.Series) -> pd.Series:
    return et + " " + element.astype(str)


def _largest(table: pd.DataFrame, size: pd.Series, count: int) -> pd.DataFrame:
    table = table.loc[size.sort_values(ascending=False).index]
    rest = table[count:].sum().to_frame(f"the other {len(table) - count}").T
    return pd.concat([table[:count], rest]) if len(table) > count else table


def settlement(net: Net, ax: Axes | None = None, count: int = 15) -> Axes:
    """Draw the payments for energy and reserve. Over `count` participants are summed by table.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runrisklmp` or `runrsced`.
    ax : Axes, optional
    count : int

    Returns
    -------
    Axes
    """
    solved_study(net, "runrisklmp", "runrsced")
    ax, table = _axes(ax), net.res_settlement
    labels = _keys(table.et, table.element) if len(table) <= count else "every " + table.et
    paid = table.groupby(labels, sort=False)[["energy_eur", "reserve_eur"]].sum().sort_values("energy_eur")
    for column, shift in (("energy", 0.2), ("reserve", -0.2)):
        ax.barh(np.arange(len(paid)) + shift, paid[f"{column}_eur"], 0.4, label=column)
    ax.set_yticks(range(len(paid)), paid.index)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set(
        xlabel="Paid to the participant (EUR)",
        title=f"Merchandising surplus {net.res_risk.merchandising_surplus.iloc[0]:,.2f} EUR",
    )
    ax.locator_params(axis="x", nbins=5)
    _plain_numbers(ax.xaxis)
    ax.legend(loc="lower right")
    return ax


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
    solved_study(net)
    history = net.res_convergence
    if not len(history):
        raise InputError("method='primal_dual' has no bounds to draw.")
    ax = _axes(ax)
    for column in ("upper_bound", "lower_bound"):
        distance = (history[column] - net.res_cost).abs() / (abs(net.res_cost) or 1.0)
        ax.semilogy(
            history.index + 1, distance.clip(lower=1e-12), "o-", markersize=3, label=column.replace("_", " ")
        )
    ax.set(xlabel="Round", ylabel="Distance from the objective (relative)")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax
