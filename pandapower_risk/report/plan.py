"""What a summary says of the net's own plan: whether it holds, what the outages do to it, and how it was moved."""

from __future__ import annotations

import pandas as pd

from ..errors import listing
from ..grid.cost_tables import has_costs
from ..grid.ppc import Net
from ..grid.set_points import BID_COLUMNS, of_own_plan
from ..grid.tables import numbers
from ..labels import label, outage_label
from .wording import TRACE, Section, amount


def basis(net: Net, risk: pd.Series) -> list[Section]:
    """What the costs are, where they are not money."""
    if risk.study == "runriskassess":
        text = (
            ""
            if has_costs(net)
            else "The net has no costs, so the risk is that of shedding and overload alone"
        )
    else:
        bids = any(pd.notna(numbers(net.poly_cost, name)).any() for name in BID_COLUMNS)
        text = "" if bids else "The net has no bids, so each MW that a unit moves costs 1"
    return [("Basis", [text])] * bool(text)


def plan_sections(net: Net, risk: pd.Series) -> list[Section]:
    if not of_own_plan(net):
        return []
    findings = risk.findings if isinstance(risk.findings, str) else ""
    lines = [line.rstrip(".") for line in findings.split(". ") if line]
    if not lines and pd.notna(risk.overloaded_branches):
        lines = ["With no outage it is balanced, and keeps every limit"]
    sections = [("Own plan", lines)]
    if risk.study == "runriskredispatch":
        sections += [("Moves", _moves(net, risk)), ("Change", _change(net, risk))]
        if risk.overload_probability > 0:
            price = amount(risk.overload_penalty)
            sections.append(
                ("Not secure", [f"The new plan leaves overloads after recourse, at {price} a MW"])
            )
    return [section for section in sections if section[1]]


def _moves(net: Net, risk: pd.Series) -> list[str]:
    by_step = "res_schedule" in net
    table, unit = (net.res_schedule_redispatch, "MWh") if by_step else (net.res_redispatch, "MW")
    moves = table[table.delta_p_mw != 0].groupby(["et", "element"]).delta_p_mw
    if not len(moves):
        return ["None: the plan is left as it is"]
    up, down = (amount(risk[f"redispatch_{way}_{unit.lower()}"]) for way in ("up", "down"))
    hours = risk.step_hours if by_step else 1.0
    largest = moves.agg(lambda mw: mw.abs().sum()).sort_values(ascending=False).index
    named = listing(
        largest, 3, lambda key: f"{label(net, *key)} by {hours * moves.get_group(key).sum():+,.2f}"
    )
    return [
        f"{up} {unit} up and {down} down, at a cost of {amount(hours * table.cost.sum())}",
        f"The largest: {named}",
    ]


def _change(net: Net, risk: pd.Series) -> list[str]:
    """The risk before the moves and after."""
    if pd.isna(risk.cvar_before):
        return []
    shed, unit = ("expected_shed_mwh", "MWh") if "res_schedule" in net else ("expected_shed_mw", "MW")
    free = "; before, the plan's own faults are not charged" * bool(
        risk.overloaded_branches or risk.units_outside_limits
    )
    return [
        f"CVaR {amount(risk.cvar_before)} before and {amount(risk.cvar)} after, the moves included{free}",
        *(
            f"Probability of {name} {_percent(risk[f'{column}_before'])} before and {_percent(risk[column])} after"
            for name, column in (("shedding", "shed_probability"), ("overload", "overload_probability"))
        ),
        f"Expected shedding {amount(risk[f'{shed}_before'])} {unit} before and {amount(risk[shed])} after",
    ]


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %"


def _at(loading: float) -> str:
    return f"at {loading:.1f} %" if pd.notna(loading) else "beyond its limit"


def violation_lines(net: Net, risk: pd.Series) -> list[str]:
    """What the outages overload before any recourse, and what they leave to chance after it."""
    by_step = "res_schedule" in net
    table = net["res_schedule_violation" if by_step else "res_violation"]
    if not len(table):
        return ["No outage takes a branch over its limit"]
    worst = table.iloc[int(numbers(table, "loading_before_percent", 0.0).argmax())]
    listed = net.res_schedule_outage.set_index("contingency") if by_step else net.res_contingency
    outage = listed.loc[[worst.contingency]].iloc[0]
    count = len(table[["et", "element"]].drop_duplicates())
    lines = [
        f"Outages that take a branch over its limit: {table.contingency.nunique():,}; such branches: {count:,}",
        f"The worst: {label(net, worst.et, worst.element)} {_at(worst.loading_before_percent)} after "
        f"{outage_label(net, outage['name'], outage.members)}"
        + (f" in step {worst.step}" if by_step else "")
        + f", and {worst.loading_after_percent:.1f} % after recourse" * pd.notna(worst.loading_after_percent),
    ]
    if risk.study == "runriskassess" and max(risk.shed_probability, risk.overload_probability) > TRACE:
        lines.append(
            f"Probability of shedding {_percent(risk.shed_probability)}, and of overload "
            f"{_percent(risk.overload_probability)}" + ", in the mean over the steps" * by_step
        )
    return lines
