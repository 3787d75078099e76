"""The page's charts of outages, costs and the reserve policy."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ...arrays import Floats
from ...grid.ppc import Net
from ...labels import label, outage_label
from ..drivers import cost_outcomes, exceedance
from ..wording import amount

BLUE, ORANGE, RED, GREY = "#2b6cb0", "#dd8a1e", "#c53030", "#718096"
_STATUS_COLOURS = {
    "secure": GREY,
    "redispatch": BLUE,
    "shed": ORANGE,
    "overload": RED,
    "unbalanced": "purple",
    "not converged": "black",
}
_MOST_BARS, _MOST_SHARES = 10, 20
_ROW_PIXELS = 26
LONGEST_TICK = 24
"""A longer name beside an axis would leave no room for the chart."""


@dataclass(frozen=True)
class Chart:
    key: str
    heading: str
    caption: str
    figure: go.Figure


def literal(text: object) -> str:
    """Plotly reads tags and entities in any label. It knows no entity for a quotation mark, and needs none."""
    return html.escape(str(text), quote=False)


def figure(
    traces: list[Any], x: dict[str, Any], y: dict[str, Any], rows: int = 0, **layout: Any
) -> go.Figure:
    """`x` and `y` are plotly's options for the axes. With `rows`, the height suits that many labels."""
    axis = {"automargin": True, "gridcolor": "#edf0f4", "zerolinecolor": "#cbd2dc", "exponentformat": "none"}
    common = {
        "template": "none",
        "height": 110 + _ROW_PIXELS * max(rows, 2) if rows else 340,
        "margin": {"l": 10, "r": 20, "t": 30, "b": 10},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#2d3748"},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hoverlabel": {"namelength": -1},
        "xaxis": axis | {"separatethousands": True} | x,
        "yaxis": axis | {"separatethousands": True} | y,
    }
    return go.Figure(traces, common | layout)


def titled(text: str, **options: Any) -> dict[str, Any]:
    return {"title": {"text": text, "standoff": 8}} | options


def listed_axis(names: list[str], **options: Any) -> dict[str, Any]:
    """Names at 0, 1, 2 and so on. As categories, equal names would merge and some would be read as dates."""
    ticks = {"tickvals": list(range(len(names))), "ticktext": [literal(name) for name in names]}
    return ticks | {"showgrid": False, "zeroline": False, "ticksuffix": " "} | options


def outage_charts(net: Net, ranked: pd.DataFrame) -> list[Chart]:
    charts, unit = [], "EUR" if "res_schedule" in net else "EUR/h"
    if len(adding := ranked[ranked.added > 0].nlargest(_MOST_BARS, "added")):
        caption = "The outage's weight in the tail, times its cost above nominal."
        charts.append(
            Chart("added", "Outages that raise the CVaR", caption, _bars(net, adding, "added", unit))
        )
    if len(binding := ranked[ranked.mu > 0].nlargest(_MOST_BARS, "mu")):
        caption = "What one more MW would save, on the branch that limits the dispatch after this outage."
        charts.append(
            Chart("binding", "Outages that move the dispatch", caption, _bars(net, binding, "mu", "EUR/MW"))
        )
    return charts


def _bars(net: Net, outages: pd.DataFrame, column: str, unit: str) -> go.Figure:
    names = [outage_label(net, *outage, LONGEST_TICK) for outage in zip(outages.name, outages.members)]
    traces = [
        go.Bar(
            x=outages[column].iloc[at].tolist(),
            y=at.tolist(),
            text=[amount(value) for value in outages[column].iloc[at]],
            hovertext=[literal(names[row]) for row in at],
            hovertemplate="%{hovertext}: %{text} " + unit,
            orientation="h",
            name=status,
            marker_color=colour,
            width=0.7,
            textangle=0,
        )
        for status, colour in _STATUS_COLOURS.items()
        if len(at := np.flatnonzero(outages.status == status))
    ]
    y = listed_axis(names, range=[len(names) - 0.5, -0.5])
    return figure(traces, titled(unit), y, len(names), barmode="overlay", showlegend=True)


def cost_charts(net: Net) -> list[Chart]:
    risk, outages = net.res_risk.iloc[0], "res_contingency" in net
    marks = {"Nominal": (risk.nominal_cost, GREY, "solid")}
    if risk.study == "runrisklmp":
        marks["Expected"] = risk.expected_cost, RED, "dash"
    else:
        marks |= {"VaR": (risk["var"], ORANGE, "dot"), "CVaR": (risk.cvar, RED, "dash")}
    caption = "The probability of each cost or more, on a logarithmic scale."
    heading = f"Over the {'outages' if outages else 'samples'}" + " and samples" * ("res_sample" in net)
    charts = [Chart("cost", heading, caption, _staircase(*cost_outcomes(net), marks))]
    if outages and "res_cost_quantile" in net:
        costs, marks = net.res_cost_quantile.cost.to_numpy(), {"Nominal": marks["Nominal"]}
        drawn = _staircase(costs, np.full(len(costs), 1 / len(costs)), marks)
        charts.append(Chart("sample-cost", "Over the samples, with no outage", caption, drawn))
    return charts


def _staircase(costs: Floats, weights: Floats, marks: dict[str, tuple[float, str, str]]) -> go.Figure:
    costs, chances = exceedance(costs, weights)
    floor = chances[chances > 0].min() / 2
    traces = [
        go.Scatter(
            x=[*costs.tolist(), costs[-1]],
            y=[*chances.tolist(), floor],
            mode="lines",
            line={"shape": "vh", "color": BLUE, "width": 2.5},
            showlegend=False,
            hovertemplate="%{x:,.2f} or more: %{y:.3~%}<extra></extra>",
        )
    ]
    traces += [
        go.Scatter(
            x=[cost, cost],
            y=[floor, 1.5],
            mode="lines",
            line={"color": colour, "dash": dash, "width": 1.5},
            name=f"{name} {amount(cost)}",
            hoverinfo="name",
        )
        for name, (cost, colour, dash) in marks.items()
    ]
    return figure(traces, titled("Cost (EUR/h)"), titled("Probability", type="log", dtick=1, tickformat="~%"))


def policy_charts(net: Net) -> list[Chart]:
    by_step = "res_schedule" in net
    table = net.get("res_schedule_policy" if by_step else "res_policy")
    if table is None or not len(table):
        return []
    shares = table.pivot_table("share", ["et", "element"], ["source_et", "source"], "sum", 0.0)
    shares /= len(net.res_schedule_risk) if by_step else 1
    sizes = shares.abs()
    shown = shares.loc[
        sizes.sum(axis=1).nlargest(_MOST_SHARES).index, sizes.sum().nlargest(_MOST_SHARES).index
    ]
    shown = shown.sort_index(axis=1)
    units, sources = ([label(net, et, at, LONGEST_TICK) for et, at in keys] for keys in shown.axes)
    heatmap = go.Heatmap(
        z=shown.to_numpy().tolist(),
        hovertext=[[literal(f"{unit}, for {source}") for source in sources] for unit in units],
        hovertemplate="%{hovertext}: %{z:.1%}<extra></extra>",
        texttemplate="%{z:.0%}",
        colorscale="RdBu",
        zmid=0,
        showscale=False,
        xgap=2,
        ygap=2,
    )
    caption = "A unit injects this much less for each MW more that the uncertain element injects."
    caption += " The mean over the steps." * by_step
    caption += f" At most {_MOST_SHARES} of each are shown." * (shown.shape != shares.shape)
    drawn = figure([heatmap], listed_axis(sources), listed_axis(units, autorange="reversed"), len(units))
    return [Chart("shares", "Who follows each forecast error", caption, drawn)]
