"""One screen about a solved study."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import listing
from ..grid.cost_tables import has_costs
from ..grid.model import BRANCH_TABLES, GENERATING_TABLES
from ..grid.ppc import Net
from ..grid.set_points import of_own_plan
from ..grid.tables import flags, numbers, set_point
from ..labels import label, outage_label
from ..replay.steps import step_net
from ..results.backtest import Backtest
from ..results.state import holds_schedule, solved_net
from .backtest import backtest_summary
from .drivers import ranked_outages
from .further import further_sections
from .physics import left_out_of_ac, physics_sections
from .plan import basis, plan_sections, violation_lines
from .samples import sample_lines
from .schedule import schedule_sections
from .wording import (
    MOST,
    SAME_COST,
    TRACE,
    Section,
    Summary,
    amount,
    headline,
    laid_out,
    objective_of,
    outcomes,
    security_premium,
    skipped_outages,
)

# A mean share below this is a trace that the solver left, and is not listed.
_LEAST_SHARE = 1e-4


def summary(net: Net | Backtest, step: Any = None) -> Summary:
    """Say what was decided, what it costs, what drives the risk, and what was left out.

    Parameters
    ----------
    net : pandapowerNet or Backtest
        Solved by one of the studies, or the result of `backtest`.
    step : label or int, optional
        Of a schedule: the step to describe, as in `step_net`. By default the whole schedule.

    Returns
    -------
    Summary
        A string to print. As a notebook cell's value it is shown as a table.
    """
    if isinstance(net, Backtest) and step is None:
        return backtest_summary(net)
    net = solved_net(net if step is None else step_net(net, step))
    if holds_schedule(net):
        return laid_out(headline(net, net.res_risk.iloc[0]), _caution(net) + schedule_sections(net))
    risk = net.res_risk.iloc[0]
    outages, wind = "res_contingency" in net, "res_policy" in net
    sections = [
        *_caution(net),
        *plan_sections(net, risk),
        ("Dispatch", _dispatch(net)),
        ("Cost", _cost(net, risk)),
    ]
    sections += (_security(net, risk) if outages else []) + (_wind(net, risk) if wind else [])
    sections += [("Samples", sample_lines(net)), *further_sections(net), *physics_sections(net, risk)]
    left_out = _outages_left_out(net) if outages else []
    if wind:
        left_out.append(
            f"{'Wind' if outages else 'Outages, and wind'} beyond these samples; see evaluate_policy"
        )
    sections.append(("Left out", left_out + _never_modelled(net)))
    return laid_out(headline(net, risk), [section for section in sections if section[1]])


def _caution(net: Net) -> list[Section]:
    """The study warned of this, but whoever is handed the summary or the report has not seen that."""
    if of_own_plan(net):
        return basis(net, net.res_risk.iloc[0])
    text = "The net has no costs, so generation was minimised: the costs and prices below are not money"
    return [] if has_costs(net) else [("Caution", [text])]


def _branches(net: Net, column: str) -> pd.Series:
    tables = {et: net[f"res_{et}"] for et in BRANCH_TABLES}
    return pd.concat({et: pd.Series(numbers(table, column), table.index) for et, table in tables.items()})


def _dispatch(net: Net) -> list[str]:
    output = pd.concat({et: net[f"res_{et}"].p_mw.astype(float) for et in GENERATING_TABLES})
    largest = ", ".join(f"{label(net, *key)} at {amount(power)}" for key, power in output.nlargest(3).items())
    mu = _branches(net, "mu") + _branches(net, "mu_angle").fillna(0.0)
    binding = mu.loc[lambda mu: mu > TRACE].sort_values(ascending=False)
    price = net.res_bus.lam_p
    given, taken = output[output > TRACE], -output[output < -TRACE].sort_values()
    takers = listing((label(net, *key) for key in taken.index), MOST)
    return [
        f"{amount(given.sum())} MW from {len(given):,} source{'s' * (len(given) != 1)}; the largest in MW: {largest}",
        *[f"{amount(taken.sum())} MW exported or taken up by {takers}"] * bool(takers),
        f"Prices from {amount(price.min())} to {amount(price.max())} per MW"
        if price.notna().any()
        else "No prices, which only an optimum has",
    ] + ["Congested: " + (listing((label(net, *key) for key in binding.index), MOST) or "no branch")] * bool(
        price.notna().any()
    )


def _cost(net: Net, risk: pd.Series) -> list[str]:
    lines = [
        ", ".join(
            f"{kind} {amount(risk[f'{kind}_cost'])}" for kind in ("nominal", "expected", "worst")
        ).capitalize()
    ]
    if risk.study != "runrisklmp":
        lines.append(
            f"CVaR at alpha = {risk.alpha:g}{objective_of(risk)}: {amount(risk.cvar)} (VaR {amount(risk['var'])})"
        )
    if not (np.isnan(risk.merchandising_surplus) or of_own_plan(net)):
        verdict = (
            "revenue adequate"
            if risk.revenue_adequate
            else "NOT revenue adequate: the operator pays out more than it collects"
        )
        lines.append(f"Merchandising surplus {amount(risk.merchandising_surplus)}, so {verdict}")
    return lines


def _security(net: Net, risk: pd.Series) -> list[Section]:
    table = net.res_contingency
    modelled, found = table[table.cost.notna()], outcomes(table.status.value_counts())
    drivers = ranked_outages(net).query("added > 0").nlargest(MOST, "added")
    lines = [
        f"{outage_label(net, row.name, row.members)} adds {amount(row.added)} to the CVaR"
        + f", sheds {amount(row.shed_mw)} MW" * (row.shed_mw > TRACE)
        + f", overloads by {amount(row.overload_mw)} MW" * (row.overload_mw > TRACE)
        for row in drivers.itertuples()
    ] or ["No outage adds to the CVaR"]
    # A limit can have a price in a plan that was left as it is.
    unmoved = "res_redispatch" in net and not net.res_redispatch.delta_p_mw.any()
    for row in net.res_binding.head(0 if unmoved else 2).itertuples():
        lines.append(
            f"Units moved to keep {label(net, row.et, row.element)} within its {row.limit} limit "
            f"after {outage_label(net, table.name[row.contingency], table.members[row.contingency])}"
        )
    overview = f"{len(modelled):,} in {risk['mode']} mode" + f": {found}" * bool(found)
    if of_own_plan(net):
        return [("Outages", [overview, *violation_lines(net, risk)]), ("Risk", lines)]
    return [("Security", _beside_plain(risk)), ("Outages", [overview]), ("Risk", lines)]


def _beside_plain(risk: pd.Series) -> list[str]:
    """What security cost, and what it avoided. Older results have none of these columns."""
    if pd.isna(plain := risk.get("plain_cost")):
        return []
    premium, share = security_premium(risk)
    lines = [
        f"Costs {amount(premium)}{f' ({share})' * bool(share)} over the plain economic dispatch's {amount(plain)}"
    ]
    if "ac_rounds" in risk:
        lines[0] += ", which is DC and so pays for no losses"
    elif "policy" in risk:
        lines[0] += ", which ignores the forecast errors too"
    if risk.plain_insecure_outages > 0:
        line = f"At that dispatch {risk.plain_insecure_outages:,.0f} of the outages would "
        if risk["mode"] == "preventive":
            line += "overload a branch"
        else:
            line += "need action"
            if risk.plain_drastic_outages:
                line += f", and {risk.plain_drastic_outages:,.0f} would break a drastic limit before any could help"
        lines.append(line)
    if (avoided := risk.plain_cvar - risk.cvar) > SAME_COST * abs(risk.cvar):
        lines.append(
            f"Its CVaR would be {amount(risk.plain_cvar)}; this plan's is {amount(avoided)} lower, its cost included"
        )
    return lines


def _outages_left_out(net: Net) -> list[str]:
    table, counts = net.res_contingency, net.res_contingency.status.value_counts()
    left_out = skipped_outages(net, table)
    if "inactive" in counts:
        left_out.append(f"Outages of elements that are out of service or cut off: {counts['inactive']:,}")
    return left_out


def _wind(net: Net, risk: pd.Series) -> list[Section]:
    sources = net.res_uncertainty
    shares = net.res_policy.groupby(["et", "element"]).share.sum() / len(sources)
    leading = shares[shares.abs().sort_values(ascending=False).index].loc[
        lambda share: share.abs() > _LEAST_SHARE
    ]
    policy = [
        f"{risk.policy.capitalize()}, on {risk.samples:,} samples, beta = {risk.beta:g}, gamma = {risk.gamma:g}",
        "Mean shares: "
        + listing((f"{label(net, *key)} {share:.0%}" for key, share in leading.items()), MOST),
    ]
    lines = []
    for row in sources.nlargest(MOST, "std_mw").itertuples():
        price = net[f"res_{row.et}"].lam_reserve[row.element]
        charge = "" if np.isnan(price) else f", reserve price {amount(price)}"
        lines.append(
            f"{label(net, row.et, row.element)}: {amount(row.forecast_mw)} +- {amount(row.std_mw)} MW{charge}"
        )
    often = _branches(net, "violation_probability").loc[lambda share: share > 0].nlargest(3)
    if len(often):
        lines.append(
            "Over the limit: "
            + ", ".join(f"{label(net, *key)} in {share:.1%}" for key, share in often.items())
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
        f"{amount(set_point('load', net.load)[dead].sum())} MW of load that is cut off from every unit"
    ]
    return unserved * bool(dead.any()) + [left_out_of_ac(net.res_risk.iloc[0])]
