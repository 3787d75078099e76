"""Fills the page's template. Jinja escapes all text, and nothing of the net is ever marked as safe."""

from __future__ import annotations

import json
from importlib import resources
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from ...grid.ppc import Net
from ...labels import short
from ...replay.steps import require_unchanged_schedule
from ...results.backtest import Backtest
from ...results.state import holds_schedule, solved_net
from ..drivers import ranked_outages
from ..summary import summary
from . import charts, day_charts, facts, tables
from .backtest import backtest_page
from .grid_map import grid_map

_STUDIES = {
    "runrsced": "Risk-aware N-1 dispatch",
    "runriskprocure": "Dispatch and reserve against uncertain wind",
    "runrisklmp": "Risk-aware prices and settlement",
    "runriskassess": "The risk of the net's own plan",
    "runriskredispatch": "Risk-aware redispatch",
    "runriskschedule": "Risk-aware schedule",
}


def render(net: Net | Backtest, title: str | None) -> str:
    if isinstance(net, Backtest):
        return _filled("backtest.html", title=_heading(net.name, title), **backtest_page(net))
    net = solved_net(net)
    if by_step := holds_schedule(net):
        require_unchanged_schedule(net)
    risk, told, network = net.res_risk.iloc[0], summary(net), grid_map(net)
    outages = ranked_outages(net) if by_step or "res_contingency" in net else None
    if outages is not None and not len(outages):
        outages = None
    drawn = {
        "outages": [] if outages is None else charts.outage_charts(net, outages),
        "cost": day_charts.cost_charts(net) if by_step else charts.cost_charts(net),
        "schedule": day_charts.schedule_charts(net) if by_step else [],
        "policy": charts.policy_charts(net),
    }
    return _filled(
        "page.html",
        title=_heading(net.name, title),
        study=_STUDIES.get(risk.study, risk.study),
        headline=told.headline,
        sections=told.sections,
        caution=facts.caution(risk),
        figures=facts.key_figures(net, risk),
        map=network,
        charts=drawn,
        outages=None if outages is None else tables.outage_table(net, outages),
        branches=tables.branch_table(net),
        units=tables.unit_table(net),
        further=tables.further_tables(net),
        settings=facts.settings(risk),
        versions=facts.versions(risk),
    )


def _heading(name: object, title: str | None) -> str:
    return title or short(name, tables.LONGEST_NAME) or "Unnamed net"


def _filled(template: str, **parts: Any) -> str:
    drawn = (chart for group in parts["charts"].values() for chart in group)
    data: dict[str, Any] = {"figures": {chart.key: json.loads(chart.figure.to_json()) for chart in drawn}}
    data["map"] = parts["map"].data if "map" in parts else None
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    scripts = [get_plotlyjs(), _asset("map.js"), _asset("page.js")]
    return environment.get_template(template).render(
        **parts, data=data, style=_asset("page.css"), scripts=scripts
    )


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")
