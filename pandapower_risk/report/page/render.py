"""Fills the page's template. Jinja escapes all text, and nothing of the net is ever marked as safe."""

from __future__ import annotations

import json
from importlib import resources

import jinja2
from plotly.offline import get_plotlyjs

from ...grid.ppc import Net
from ...labels import short
from ...replay.steps import require_unchanged_schedule
from ...results.state import holds_schedule, solved_net
from ..drivers import ranked_outages
from ..summary import summary
from . import charts, day_charts, facts, tables
from .grid_map import grid_map

_STUDIES = {
    "runrsced": "Risk-aware N-1 dispatch",
    "runriskprocure": "Dispatch and reserve against uncertain wind",
    "runrisklmp": "Risk-aware prices and settlement",
    "runriskassess": "The risk of the net's own plan",
    "runriskredispatch": "Risk-aware redispatch",
    "runriskschedule": "Risk-aware schedule",
}


def render(net: Net, title: str | None) -> str:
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
    figures = {chart.key: json.loads(chart.figure.to_json()) for group in drawn.values() for chart in group}
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(_asset("page.html")).render(
        title=title or short(net.name, tables.LONGEST_NAME) or "Unnamed net",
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
        data={"map": network.data, "figures": figures},
        style=_asset("page.css"),
        scripts=[get_plotlyjs(), _asset("map.js"), _asset("page.js")],
    )


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")
