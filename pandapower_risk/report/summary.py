"""One screen about a solved study."""

from __future__ import annotations

import html
import re

import numpy as np
import pandas as pd

from ..errors import listing
from ..grid.model import BRANCH_TABLES, GENERATING_TABLES
from ..grid.ppc import Net
from ..grid.tables import flags, set_point
from ..results.state import solved_study
from .physics import left_out_of_ac, physics_sections

_MOST = 4
Section = tuple[str, list[str]]


class Summary(str):
    """Text that a notebook shows as HTML."""

    _title: str
    _sections: list[Section]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left;vertical-align:top">{html.escape(heading)}</th>'
            f'<td style="text-align:left">{"<br>".join(map(html.escape, lines))}</td></tr>'
            for heading, lines in self._sections
        )
        return f"<p><strong>{html.escape(self._title)}</strong></p><table>{rows}</table>"


def summary(net: Net) -> Summary:
    """Say what was decided, what it costs, what drives the risk, and what was left out.

    Parameters
    ----------
    net : pandapowerNet
        Solved by one of the studies.

    Returns
    -------
    Summary
        A string to print. As a notebook cell's value it is shown as a table.
    """
    study, risk = solved_study(net), net.res_risk.iloc[0]
    proof = "no optimality is proved" if np.isnan(risk.gap) else f"optimal to a gap of {risk.gap:.1g}"
    if risk.get("stopped_by"):
        proof = f"NOT optimal, stopped by {risk.stopped_by} at a gap of {risk.gap:.2g}"
    if not risk.get("ac_settled", True):
        proof = f"NOT settled in AC, stopped by {risk.stopped_by}"
    title = f"{study} on {_short(net.name) or 'the net'}, {len(net.bus):,} buses: "
    title += f"{proof} ({risk.method}, {risk.seconds:.2f} s)"
    outages, wind = study == "runrsced", "res_policy" in net
    sections = [("Dispatch", _dispatch(net)), ("Cost", _cost(net, risk))]
    sections += (_security(net, risk) if outages else []) + (_wind(net, risk) if wind else [])
    sections += physics_sections(net, risk)
    left_out = _outages_left_out(net) if outages else []
    if wind:
        left_out.append(
            f"{'Wind' if outages else 'Outages, and wind'} beyond these samples; see evaluate_policy"
        )
    sections.append(("Left out", left_out + _never_modelled(net)))
    lines = [
        f"{heading if at == 0 else '':<11}{line}"
        for heading, texts in sections
        for at, line in enumerate(texts)
    ]
    text = Summary("\n".join([title, "", *lines]))
    text._title, text._sections = title, sections
    return text


def _short(name: object) -> str:
    """A name on one line, with nothing that a terminal would act on."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", name) if isinstance(name, str) else ""
    return text if len(text) <= 40 else text[:37] + "..."


def _amount(value: float) -> str:
    if abs(value) < 1e-7:
        return "0.00"
    return f"{value:,.2f}" if abs(value) >= 1 else f"{value:.3g}"


def _label(net: Net, et: str, index: int) -> str:
    name = _short(net[et].name.get(index)) if "name" in net[et] else ""
    return f"{et} {index}" + f" ({name})" * bool(name)


def _branches(net: Net, column: str) -> pd.Series:
    return pd.concat(
        {et: net[f"res_{et}"][column] for et in BRANCH_TABLES if len(net[f"res_{et}"]) or et == "line"}
    )


def _dispatch(net: Net) -> list[str]:
    output = pd.concat({et: net[f"res_{et}"].p_mw.astype(float) for et in GENERATING_TABLES})
    largest = ", ".join(f"{et} {index} {_amount(power)}" for (et, index), power in output.nlargest(3).items())
    mu = _branches(net, "mu").astype(float) + (
        _branches(net, "mu_angle") if "mu_angle" in net.res_line else 0.0
    )
    binding, price = (
        mu.loc[lambda mu: mu > 1e-7].sort_values(ascending=False),
        net.res_bus.lam_p,
    )
    return [
        f"{_amount(output.sum())} MW from {(output.abs() > 1e-7).sum():,} sources; the largest in MW: {largest}",
        f"Prices from {_amount(price.min())} to {_amount(price.max())} per MW"
        if price.notna().any()
        else "No prices, which only an optimum has",
    ] + [
        "Congested: " + (listing((f"{et} {index}" for et, index in binding.index), _MOST) or "no branch")
    ] * bool(price.notna().any())


def _cost(net: Net, risk: pd.Series) -> list[str]:
    lines = [
        ", ".join(
            f"{kind} {_amount(risk[f'{kind}_cost'])}" for kind in ("nominal", "expected", "worst")
        ).capitalize()
    ]
    if risk.study != "runrisklmp":
        lines.append(
            f"CVaR at alpha = {risk.alpha:g}, the objective: {_amount(risk.cvar)} (VaR {_amount(risk['var'])})"
        )
    if not np.isnan(risk.merchandising_surplus):
        verdict = (
            "revenue adequate"
            if risk.revenue_adequate
            else "NOT revenue adequate: the operator pays out more than it collects"
        )
        lines.append(f"Merchandising surplus {_amount(risk.merchandising_surplus)}, so {verdict}")
    return lines


def _security(net: Net, risk: pd.Series) -> list[Section]:
    table = net.res_contingency
    modelled, counts = table[table.cost.notna()], table.status.value_counts()
    wording = {
        "secure": "need no action",
        "redispatch": "need redispatch",
        "shed": "shed load",
        "overload": "overload",
        "not converged": "have NO AC power flow",
    }
    outcomes = ", ".join(f"{counts[status]:,} {text}" for status, text in wording.items() if status in counts)
    drivers = modelled.assign(burden=modelled.risk_weight * (modelled.cost - risk.nominal_cost))
    drivers = drivers[drivers.burden > 1e-9 * abs(risk.cvar)].nlargest(_MOST, "burden")
    lines = [
        f"{_short(row.name)} adds {_amount(row.burden)} to the CVaR"
        + f", sheds {_amount(row.shed_mw)} MW" * (row.shed_mw > 1e-7)
        + f", overloads by {_amount(row.overload_mw)} MW" * (row.overload_mw > 1e-7)
        for row in drivers.itertuples()
    ] or ["No outage adds to the CVaR"]
    for row in net.res_binding.head(2).itertuples():
        lines.append(
            f"Units moved to keep {row.et} {row.element} within its {row.limit} limit "
            f"after {_short(table.name[row.contingency])}"
        )
    overview = f"{len(modelled):,} in {risk['mode']} mode" + f": {outcomes}" * bool(outcomes)
    return [("Outages", [overview]), ("Risk", lines)]


def _outages_left_out(net: Net) -> list[str]:
    table, counts = net.res_contingency, net.res_contingency.status.value_counts()
    skipped, left_out = table.name[table.status == "skipped"], []
    if len(skipped):
        left_out.append(
            f"Outages that split the grid: {listing(map(_short, skipped), 3)}; see islanding='balance'"
        )
    if "inactive" in counts:
        left_out.append(f"Outages of elements that are out of service or cut off: {counts['inactive']:,}")
    return left_out


def _wind(net: Net, risk: pd.Series) -> list[Section]:
    sources = net.res_uncertainty
    shares = net.res_policy.groupby(["et", "element"]).share.sum() / len(sources)
    leading = shares[shares.abs().sort_values(ascending=False).index].loc[lambda share: share.abs() > 1e-4]
    policy = [
        f"{risk.policy.capitalize()}, on {risk.samples:,} samples, beta = {risk.beta:g}, gamma = {risk.gamma:g}",
        "Mean shares: "
        + listing((f"{et} {index} {share:.0%}" for (et, index), share in leading.items()), _MOST),
    ]
    lines = []
    for row in sources.nlargest(_MOST, "std_mw").itertuples():
        price = net[f"res_{row.et}"].lam_reserve[row.element]
        charge = "" if np.isnan(price) else f", reserve price {_amount(price)}"
        lines.append(
            f"{_label(net, row.et, row.element)}: {_amount(row.forecast_mw)} +- {_amount(row.std_mw)} MW{charge}"
        )
    often = _branches(net, "violation_probability").astype(float).loc[lambda share: share > 0].nlargest(3)
    if len(often):
        lines.append(
            "Over the limit: "
            + ", ".join(f"{et} {index} in {share:.1%}" for (et, index), share in often.items())
            + " of samples"
        )
    if risk.method == "primal_dual":
        lines.append(f"The largest CVaR violation is {risk.violation_percent:.2f} % of its limit")
    return [("Policy", policy), ("Errors", lines)]


def _never_modelled(net: Net) -> list[str]:
    dead = (
        flags(net.load, "in_service", True)
        & net.load.bus.isin(net.res_bus.index[net.res_bus.va_degree.isna()]).to_numpy()
    )
    unserved = [
        f"{_amount(set_point('load', net.load)[dead].sum())} MW of load that is cut off from every unit"
    ]
    return unserved * bool(dead.any()) + [left_out_of_ac(net.res_risk.iloc[0])]
