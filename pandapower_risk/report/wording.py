"""How a summary words and lays out what it says."""

from __future__ import annotations

import html

import numpy as np
import pandas as pd

from ..errors import listing
from ..grid.ppc import Net
from ..labels import outage_label, short

MOST = 4
"""The most items that a line lists."""
TRACE = 1e-7
"""Power, cost or a price below this is the solver's rounding, and is shown as none."""
SAME_COST = 1e-8
"""Two costs that differ by less than this share are told as one."""
_OUTCOMES = {
    "secure": "need no action",
    "redispatch": "need redispatch",
    "shed": "shed load",
    "overload": "overload",
    "unbalanced": "can NOT be balanced",
    "not converged": "have NO AC power flow",
}
Section = tuple[str, list[str]]


class Summary(str):
    """Text that a notebook shows as HTML."""

    headline: str
    sections: list[Section]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left;vertical-align:top">{html.escape(heading)}</th>'
            f'<td style="text-align:left">{"<br>".join(map(html.escape, lines))}</td></tr>'
            for heading, lines in self.sections
        )
        return f"<p><strong>{html.escape(self.headline)}</strong></p><table>{rows}</table>"


def amount(value: float) -> str:
    if abs(value) < TRACE:
        return "0.00"
    return f"{value:,.2f}" if abs(value) >= 1 else f"{value:.3g}"


def outcomes(counts: pd.Series) -> str:
    """`counts` has the number of outages of each status."""
    return ", ".join(f"{counts[status]:,} {text}" for status, text in _OUTCOMES.items() if status in counts)


def security_premium(risk: pd.Series) -> tuple[float, str]:
    """The nominal cost above that of the plain economic dispatch, and its share of that where it has one."""
    premium, plain = risk.nominal_cost - risk.plain_cost, risk.plain_cost
    if abs(premium) <= SAME_COST * abs(plain):
        return 0.0, ""
    return premium, f"{100 * premium / plain:.3g} %" if plain > 0 else ""


def skipped_outages(net: Net, listed: pd.DataFrame) -> list[str]:
    skipped = listed[listed.status == "skipped"].drop_duplicates(["name", "members"])
    names = listing((outage_label(net, *outage) for outage in zip(skipped.name, skipped.members)), 3)
    return [f"Outages that split the grid: {names}; see islanding='balance'"] * bool(names)


def objective_of(risk: pd.Series) -> str:
    """What follows the name of the CVaR. An assessment minimises nothing."""
    return ", the objective" * (risk.study != "runriskassess")


def headline(net: Net, risk: pd.Series) -> str:
    study = risk.study
    proof = "no optimality is proved" if np.isnan(risk.gap) else f"optimal to a gap of {risk.gap:.1g}"
    if "step" in risk:
        study = f"Step {risk.step} of {'runriskschedule' if study == 'runrsced' else study}"
        proof = "see the whole schedule for its gap"
    elif risk.get("windows", 1) > 1 and np.isnan(risk.gap):
        proof = f"{risk.windows:,} windows, each to a gap of {net.res_schedule_window.gap.max():.1g} or less"
    if risk.study == "runriskassess":
        proof = "the plan as it is, with each outage's best recourse"
    if risk.get("stopped_by"):
        proof = f"NOT optimal, stopped by {risk.stopped_by}" + f" at a gap of {risk.gap:.2g}" * bool(
            risk.gap >= 0
        )
    if not risk.get("ac_settled", True):
        proof = f"NOT settled in AC, stopped by {risk.stopped_by}"
    title = f"{study} on {short(net.name) or 'the net'}, {len(net.bus):,} buses: "
    title += f"{proof} ({risk.method}, {risk.seconds:.2f} s)"
    return title


def laid_out(title: str, sections: list[Section]) -> Summary:
    lines = [
        f"{heading if at == 0 else '':<11}{line}"
        for heading, texts in sections
        for at, line in enumerate(texts)
    ]
    text = Summary("\n".join([title, "", *lines]))
    text.headline, text.sections = title, sections
    return text
