"""What the further parts report of a step, among its rows: their tables, their cost and their payments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..grid.model import Grid
from ..model.further import PartResults
from ..solve.plan import HorizonPlan
from .columns import Rows

Reports = dict[str, PartResults]
"""By the column of the settlement. Their arrays are all set, and in the order of the step's units."""


def reports_of(plan: HorizonPlan, at: int) -> Reports:
    reports, none = {}, np.zeros(len(plan.horizon.fleet))
    for part in plan.further:
        found = part.report(at, plan.values, plan.prices.of_parts)
        paid, cost, price = (
            plan.steps[at].own(none if values is None else none + values, 0.0)
            for values in (found.paid, found.cost, found.output_price)
        )
        reports[part.payment_column()] = replace(found, paid=paid, cost=cost, output_price=price)
    return reports


def summed_over(reports: Reports, name: str, grid: Grid) -> np.ndarray:
    return sum((getattr(found, name) for found in reports.values()), np.zeros(len(grid.units)))


def add_reports(rows: Rows, grid: Grid, reports: Reports) -> None:
    demand = np.maximum(-grid.fixed.injection[~grid.fixed.auxiliary], 0.0)
    for column, found in reports.items():
        for name, columns in found.tables.items():
            rows[name] = (
                rows[name] | dict(columns)
                if name == "risk"
                else {key: np.atleast_1d(values) for key, values in columns.items()}
            )
        if "settlement" in rows and found.paid is not None:
            borne = found.paid.sum() * demand / (demand.sum() or 1.0) * found.paid_by_demand
            paid = np.append(found.paid[~grid.units.auxiliary], 0.0 - borne)
            rows["settlement"] |= {column: paid, "total_eur": rows["settlement"]["total_eur"] + paid}
