"""The page's key figures, and the settings and versions that produced them."""

from __future__ import annotations

import inspect
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ... import registry
from ...grid.ppc import Net
from ...grid.set_points import PLAN_STUDIES
from ...results.state import versions as installed_versions
from ..wording import amount, security_premium

# In res_risk these count what was used, and are not the arguments of the same name.
_COUNTS = {"iterations", "reserve_mw"}


@dataclass(frozen=True)
class KeyFigure:
    name: str
    value: str
    remark: str


def caution(risk: pd.Series) -> str:
    """What a reader must know before trusting any figure."""
    if not risk.get("ac_settled", True):
        return "This plan has NOT settled in AC. It may break limits in a power flow."
    if risk.get("stopped_by"):
        return f"This plan is feasible, but NOT proved optimal: the study was stopped by {risk.stopped_by}."
    if risk.study == "runriskassess" and isinstance(risk.findings, str) and risk.findings:
        return f"This plan does NOT hold as it stands. {risk.findings}"
    return ""


def key_figures(net: Net, risk: pd.Series) -> list[KeyFigure]:
    by_step = "res_schedule" in net
    unit = "EUR in all" if by_step else "EUR/h"
    figures = [KeyFigure("Nominal cost", rounded(risk.nominal_cost), f"{unit}, if all goes as planned")]
    if risk.study == "runrisklmp":
        figures.append(KeyFigure("Expected cost", rounded(risk.expected_cost), f"{unit}, over the samples"))
    else:
        figures.append(
            KeyFigure("CVaR of the cost", rounded(risk.cvar), f"{unit}, at alpha = {risk.alpha:g}")
        )
    if risk.study in PLAN_STUDIES:
        figures += _of_own_plan(risk, by_step)
    elif pd.notna(risk.get("plain_cost")):
        premium, share = security_premium(risk)
        name = "Cost of security" + " and losses" * ("ac_rounds" in risk)
        plain = "the plain dispatch" + " of the same units" * by_step
        figures.append(KeyFigure(name, rounded(premium), f"{unit}{f', {share}' * bool(share)} over {plain}"))
    prices = (net.res_schedule_bus if by_step else net.res_bus).lam_p.dropna()
    if len(prices):
        span = f"EUR/MWh; from {rounded(prices.min())} to {rounded(prices.max())}"
        figures.append(KeyFigure("Median price", rounded(prices.median()), span))
    if risk.get("largest_shed_mw", 0.0) > 0:
        figures.append(KeyFigure("Largest shedding", rounded(risk.largest_shed_mw), f"MW, {_when(risk)}"))
    return figures


def _when(risk: pd.Series) -> str:
    return "after an outage" + " or in a sample" * (risk.get("policy") == "recourse")


def _of_own_plan(risk: pd.Series, by_step: bool) -> list[KeyFigure]:
    if risk.study == "runriskassess":
        return [
            KeyFigure(f"Probability of {name}", f"{100 * risk[column]:.3g} %", _when(risk))
            for name, column in (("shedding", "shed_probability"), ("overload", "overload_probability"))
        ]
    unit = "MWh" if by_step else "MW"
    up, down = (rounded(risk[f"redispatch_{way}_{unit.lower()}"]) for way in ("up", "down"))
    before = KeyFigure("CVaR before", rounded(risk.cvar_before), "of the plan as it came")
    return [before] * bool(pd.notna(risk.cvar_before)) + [
        KeyFigure("Redispatch", up, f"{unit} up, and {down} down")
    ]


def rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else amount(value)


def settings(risk: pd.Series) -> dict[str, str]:
    """The study's arguments, as far as `res_risk` has them."""
    study = registry.catalogue("risk_studies").get(risk.study)
    known = risk.to_dict() | {"ac": "ac_rounds" in risk}
    if known.get("policy", "recourse") == "recourse":
        known = {name: value for name, value in known.items() if name not in ("beta", "gamma")}
    names = [name for name in inspect.signature(study).parameters if name not in _COUNTS] if study else []
    return {name: shown(known[name]) for name in ("study", *names) if name in known}


def shown(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "None" if np.isnan(value) else f"{value:.10g}"
    return str(value)


def versions(risk: pd.Series) -> dict[str, str]:
    solved = risk.get("versions")
    return {
        "Solved with": solved if isinstance(solved, str) else "Not recorded in this net",
        "Page written with": installed_versions("plotly"),
    }
