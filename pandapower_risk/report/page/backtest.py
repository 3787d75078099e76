"""What the page of a backtest shows."""

from __future__ import annotations

from typing import Any

import pandas as pd
import plotly.graph_objects as go

from ...results.backtest import Backtest
from ...results.state import versions
from ..backtest import COST_PARTS, RELIEF_NAMES, backtest_summary, caution
from .charts import BLUE, GREY, ORANGE, RED, Chart
from .day_charts import line, over_steps, step_axis
from .facts import KeyFigure, rounded, shown
from .tables import MOST_ROWS, Cell, Column, Table, number_column, table_of


def backtest_page(found: Backtest) -> dict[str, Any]:
    total, told = found.summary, backtest_summary(found)
    return {
        "study": "Backtest",
        "headline": told.headline,
        "sections": [section for section in told.sections if section[0] != "Caution"],
        "caution": caution(found),
        "figures": [
            KeyFigure("Cost as lived", rounded(total.cost), "EUR in all"),
            KeyFigure("Cost as planned", rounded(total.planned_cost), "EUR, had the forecast come true"),
            KeyFigure("Not served", rounded(total.shed_mwh), f"MWh, in {total.shed_hours:g} h"),
            KeyFigure("Curtailed", rounded(total.curtailed_mwh), "MWh"),
        ],
        "charts": {"steps": _charts(found.steps)},
        "windows": _windows(found),
        "relief": _relief(found),
        "settings": {name: shown(value) for name, value in found.settings.items()},
        "versions": {"Page written with": versions("plotly")},
    }


def _charts(steps: pd.DataFrame) -> list[Chart]:
    x = step_axis(steps.index)[0]
    costs = [
        go.Bar(x=x, y=steps[column].round(4).tolist(), name=name, marker={"color": colour, "line_width": 0})
        for (column, name), colour in zip(COST_PARTS.items(), ("#9fc2e6", ORANGE, GREY, RED))
        if steps[column].any()
    ]
    costs.append(line(x, steps.planned_cost, "planned", "black"))
    excess = [line(x, (steps.cost - steps.planned_cost).cumsum(), "lived less planned", BLUE)]
    relief = [
        line(x, steps[column], *style)
        for column, *style in zip(RELIEF_NAMES, RELIEF_NAMES.values(), (RED, BLUE, ORANGE))
    ]
    stacked = over_steps(steps.index, costs, "EUR", barmode="relative", bargap=0)
    return [
        Chart("cost", "Each step's cost", "The bars are what it really cost.", stacked),
        Chart(
            "excess",
            "Cost beyond the plan",
            "Summed up to each step.",
            over_steps(steps.index, excess, "EUR"),
        ),
        Chart(
            "relief",
            "What gave way",
            "Curtailment includes what was spilled.",
            over_steps(steps.index, relief, "MW"),
        ),
    ]


def _steps(found: Backtest, heading: str, steps: Any) -> Column:
    order = found.steps.index.get_indexer(steps)
    return Column(heading, [Cell(str(step), float(at)) for step, at in zip(steps, order)])


def _windows(found: Backtest) -> Table:
    rows = found.windows.assign(excess=found.windows.cost - found.windows.planned_cost).nlargest(
        MOST_ROWS, "excess"
    )
    columns = [
        _steps(found, "From step", rows.index),
        number_column("Lived", "EUR", rows.cost),
        number_column("Planned", "EUR", rows.planned_cost),
        number_column("Beyond the plan", "EUR", rows.excess),
        number_column("Gap", "", rows.gap, ".1g"),
        Column("Plan", [Cell(status, more=reason) for status, reason in zip(rows.status, rows.reason)]),
    ]
    return table_of(columns, [""] * len(rows), len(found.windows), "furthest beyond their plans")


def _relief(found: Backtest) -> Table:
    rows = found.relief.nlargest(MOST_ROWS, "p_mw")
    columns = [
        _steps(found, "Step", rows.step),
        Column("Element", [Cell(name) for name in rows.name]),
        Column("What happened", [Cell(kind, badge=True) for kind in rows.kind]),
        number_column("Power", "MW", rows.p_mw),
        number_column("Cost", "EUR", rows.cost),
    ]
    return table_of(columns, [""] * len(rows), len(found.relief), "largest")
