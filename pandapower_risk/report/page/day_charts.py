"""The page's charts of a schedule over its steps."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.colors import qualitative

from ...grid.ppc import Net
from ...labels import label
from ...replay.steps import schedule_table
from ..day import committed_output, injections
from .charts import BLUE, GREY, LONGEST_TICK, ORANGE, RED, Chart, figure, listed_axis, literal, titled

_MOST_BANDS, _MOST_UNITS = 9, 60


def schedule_charts(net: Net) -> list[Chart]:
    charts = [_dispatch(net), _commitment(net), _prices(net), _storage(net)]
    return [chart for chart in charts if chart is not None]


def step_axis(steps: pd.Index | pd.Series) -> tuple[list[Any], dict[str, Any]]:
    """Each step's place, and the axis. Plotly knows no zones, and local time can repeat an hour."""
    steps = pd.Index(steps)
    if isinstance(steps, pd.DatetimeIndex):
        local = steps.tz_localize(None)
        zone = "" if steps.tz is None else f" ({literal(steps.tz) if local.is_unique else 'UTC'})"
        times = local if local.is_unique else steps.tz_convert(None)
        return [time.isoformat() for time in times], titled("Time" + zone, type="date")
    if steps.dtype.kind in "iu":
        return steps.tolist(), titled("Step")
    return [literal(step) for step in steps], titled("Step", type="category")


def line(x: list[Any], values: Any, name: str, colour: str | None, **options: Any) -> go.Scatter:
    return go.Scatter(
        x=x,
        y=np.round(np.asarray(values, dtype=float), 4).tolist(),
        name=literal(name),
        mode="lines" if len(x) > 1 else "markers",
        line={"shape": "hvh", "color": colour, "width": 0 if "fill" in options else 2},
        **options,
    )


def over_steps(steps: pd.Index | pd.Series, traces: list[Any], unit: str, **layout: Any) -> go.Figure:
    y = titled(unit, hoverformat=",.2f")
    return figure(traces, step_axis(steps)[1], y, hovermode="x unified", showlegend=True, **layout)


def _bands(net: Net, table: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    """The largest columns by label, and the sum of the others."""
    table = table[table.abs().sum().sort_values(ascending=False).index]
    bands = [(label(net, *key), table[key]) for key in table.columns[:_MOST_BANDS]]
    rest = table.iloc[:, _MOST_BANDS:]
    return bands + [(f"the other {rest.shape[1]}", rest.sum(axis=1))] * (rest.shape[1] > 0)


def _dispatch(net: Net) -> Chart:
    x, steps = step_axis(net.res_schedule_risk.step)[0], net.res_schedule_risk
    bands = [("fixed supply", steps.fixed_supply_mw)] * bool(steps.fixed_supply_mw.any())
    colours = ["#cbd2dc"] * len(bands) + qualitative.T10
    traces = [
        go.Bar(x=x, y=power.round(4).tolist(), name=literal(name), marker={"color": colour, "line_width": 0})
        for (name, power), colour in zip(bands + _bands(net, injections(net)), colours)
    ]
    traces.append(line(x, steps.fixed_demand_mw, "fixed demand", "black"))
    drawn = over_steps(net.res_schedule_risk.step, traces, "MW", barmode="relative", bargap=0, height=400)
    return Chart("dispatch", "Dispatch", "What units draw, as in charging, lies below zero.", drawn)


def _commitment(net: Net) -> Chart | None:
    power = committed_output(net)
    if power.empty:
        return None
    (x, axis), shown = step_axis(net.res_schedule_risk.step), power.iloc[:, :_MOST_UNITS]
    names = [label(net, et, at, LONGEST_TICK) for et, at in shown.columns]
    heatmap = go.Heatmap(
        x=x,
        z=(100 * shown / shown.max().clip(lower=1e-12)).T.round(1).to_numpy().tolist(),
        colorscale=[[0, "#bee3f8"], [1, "#1a4971"]],
        zmin=0,
        zmax=100,
        ygap=2,
        hoverongaps=False,
        hovertemplate="%{y}, %{x}: %{z} %<extra></extra>",
        colorbar={"thickness": 12, "ticksuffix": " %", "outlinewidth": 0},
    )
    caption = "Output in percent of the unit's highest; white is off. Units that never run are left out."
    caption += f" These {_MOST_UNITS} of {power.shape[1]:,} are off longest." * (power.shape[1] > _MOST_UNITS)
    drawn = figure([heatmap], axis | {"showgrid": False, "zeroline": False}, listed_axis(names), len(names))
    return Chart("commitment", "Commitment", caption, drawn)


def _prices(net: Net) -> Chart | None:
    prices = schedule_table(net, "lam_p")
    steps = net.res_schedule_risk
    x = step_axis(net.res_schedule_risk.step)[0]
    if prices.isna().all(axis=None):
        return None
    traces = [
        line(x, prices.min(axis=1), "lowest", BLUE, fill="none", showlegend=False),
        line(x, prices.max(axis=1), "highest", BLUE, fill="tonexty", fillcolor="#d3e3f4", showlegend=False),
        line(x, prices.median(axis=1), "median bus", BLUE),
    ]
    if steps.reserve_mw.any():
        traces.append(line(x, steps.lam_spinning, "spinning reserve", ORANGE))
    return Chart(
        "prices",
        "Prices",
        "The band spans all buses.",
        over_steps(net.res_schedule_risk.step, traces, "EUR/MWh"),
    )


def _storage(net: Net) -> Chart | None:
    if not (net.res_schedule.et == "storage").any():
        return None
    bands = _bands(net, schedule_table(net, "e_mwh")[["storage"]])
    traces = [
        line(step_axis(net.res_schedule_risk.step)[0], level, name, colour)
        for (name, level), colour in zip(bands, qualitative.T10)
    ]
    return Chart(
        "storage",
        "Stored energy",
        "At the end of each step.",
        over_steps(net.res_schedule_risk.step, traces, "MWh"),
    )


def cost_charts(net: Net) -> list[Chart]:
    steps, x = net.res_schedule_risk, step_axis(net.res_schedule_risk.step)[0]
    nominal = over_steps(net.res_schedule_risk.step, [line(x, steps.nominal_cost, "nominal", GREY)], "EUR/h")
    kinds = {"worst_cost": ("worst", RED), "cvar": ("CVaR", ORANGE), "expected_cost": ("expected", BLUE)}
    above = [line(x, steps[column] - steps.nominal_cost, *style) for column, style in kinds.items()]
    caption = "Click a name in the legend to hide its line."
    return [
        Chart("nominal", "Each step's cost", "Without starts and stops.", nominal),
        Chart(
            "cost",
            f"What the outages {'and samples ' * ('res_schedule_sample' in net)}add to it",
            caption,
            over_steps(net.res_schedule_risk.step, above, "EUR/h"),
        ),
    ]
