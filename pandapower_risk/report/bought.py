"""Reserve by risk, for the summary and the report."""

from __future__ import annotations

import pandas as pd

from ..errors import listing
from ..grid.model import UNIT_TABLES
from ..grid.ppc import Net
from ..labels import label
from ..results.bought import BOUGHT_COLUMNS
from .wording import TRACE, Section, amount

_WAYS = {"reserve_up_mw": "up", "reserve_down_mw": "down"}


def bought_reserve(net: Net) -> pd.DataFrame | None:
    """By the units of which any is bought. Of a schedule, the most MW in any step, and the payment for all steps."""
    if "reserve_bought_eur" not in net.res_risk:
        return None
    if "res_schedule" in net:
        groups = net.res_schedule.groupby(["et", "element"])
        paid = groups.reserve_bought_eur.sum() * net.res_risk.step_hours.iloc[0]
        table = groups[list(_WAYS)].max().assign(reserve_bought_eur=paid)
    else:
        tables = {et: net[f"res_{et}"][list(BOUGHT_COLUMNS)] for et in UNIT_TABLES if len(net[f"res_{et}"])}
        table = pd.concat(tables, names=["et", "element"])
    return table[(table[list(_WAYS)] > TRACE).any(axis=1)]


def bought_sections(net: Net) -> list[Section]:
    if (table := bought_reserve(net)) is None:
        return []
    if not len(table):
        return [("Bought", ["No reserve is worth its price"])]
    by_step = "res_schedule" in net
    totals = (net.res_schedule_risk if by_step else net.res_risk)[list(_WAYS)].max()
    sizes = " and ".join(f"{amount(totals[column])} MW {way}" for column, way in _WAYS.items())
    lines = [f"Reserve by risk: {'at most ' * by_step}{sizes}, for {amount(table.reserve_bought_eur.sum())}"]
    for column, way in _WAYS.items():
        mw = table[column][table[column] > TRACE].sort_values(ascending=False)
        if units := listing((f"{label(net, *key)} {amount(own)}" for key, own in mw.items()), 3):
            lines.append(f"{way.capitalize()}, in MW: {units}")
    return [("Bought", lines)]
