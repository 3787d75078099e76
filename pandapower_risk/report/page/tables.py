"""The page's sortable tables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import listing
from ...grid.model import BRANCH_TABLES, UNIT_TABLES
from ...grid.ppc import Net
from ...grid.tables import BUS_COLUMNS, flags
from ...labels import label, outage_label, short
from ..bought import bought_reserve
from ..further import further_results
from ..wording import TRACE, amount

LONGEST_NAME = 120
MOST_ROWS = 500
# A remedy's largest moves are in view, and the next ones are a click away.
_MOVES_IN_VIEW, _MOST_MOVES = 3, 100
# A smaller move would be shown as zero.
_LEAST_MW = 5e-7
_NEEDS = {
    "shed_mw": "Shed",
    "overload_mw": "Overload",
    "imbalance_mw": "Imbalance",
    "spilled_mw": "Spilled",
    "fast_start_mw": "Fast starts",
    "curtailed_mw": "Curtailed",
}


@dataclass(frozen=True)
class Cell:
    """`order` sorts it, where its text should not. `more` is a second, smaller line; `folded` opens on a click."""

    text: str
    order: float | None = None
    more: str = ""
    badge: bool = False
    folded: str = ""


@dataclass(frozen=True)
class Column:
    heading: str
    cells: list[Cell]
    unit: str = ""
    numeric: bool = False


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    members: list[str]
    """For each row, the elements to mark on the map."""
    note: str


def number_column(heading: str, unit: str, values: Iterable[float], form: str | None = None) -> Column:
    cells = [
        Cell(format(value, form) if form else amount(value), float(value)) if np.isfinite(value) else Cell("")
        for value in values
    ]
    return Column(heading, cells, unit, numeric=True)


def table_of(columns: list[Column], members: Iterable[str], count: int, first: str) -> Table:
    """A column with nothing in it is left out."""
    note = f"The {MOST_ROWS} {first} of {count:,}; write_tables gives them all." * (count > MOST_ROWS)
    return Table([one for one in columns if any(cell.text for cell in one.cells)], list(members), note)


def _where(net: Net, et: str, index: int) -> str:
    buses = (net[et].at[index, column] for column in BUS_COLUMNS.get(et, ()))
    return " \N{EN DASH} ".join(label(net, "bus", int(bus)) for bus in buses)


def _elements(net: Net, heading: str, table: pd.DataFrame) -> Column:
    keys = zip(table.et, table.element)
    return Column(heading, [Cell(label(net, *key, LONGEST_NAME), more=_where(net, *key)) for key in keys])


def _steps(net: Net, heading: str, table: pd.DataFrame) -> list[Column]:
    if "res_schedule" not in net:
        return []
    order = pd.Index(net.res_schedule_risk.step).get_indexer(table.step)
    return [Column(heading, [Cell(str(step), float(at)) for step, at in zip(table.step, order)])]


def outage_table(net: Net, ranked: pd.DataFrame) -> Table:
    rows, by_step = ranked.head(MOST_ROWS), "res_schedule" in net
    moves = net.res_schedule_recourse if by_step else net.res_recourse
    keys = ["contingency"] + ["step"] * by_step
    if len(moves):
        moves = moves.merge(rows.reset_index()[keys])
    by_outage = dict(iter(moves.groupby("contingency")))
    names, remedies = [], []
    for row in rows.itertuples():
        name = outage_label(net, row.name, row.members, LONGEST_NAME)
        names.append(Cell(name, more=row.members if row.et == "named" else _where(net, row.et, row.element)))
        remedies.append(_remedy(net, row, by_outage.get(row.Index)))
    columns = [
        Column("Outage", names),
        Column("Outcome", [Cell(row.status, float(row.gravity), badge=True) for row in rows.itertuples()]),
        *_steps(net, "Worst step", rows),
        number_column("Probability", "", rows.probability, ".2g"),
        number_column("Adds to CVaR", "EUR" if by_step else "EUR/h", rows.added),
        number_column("Extra cost if it happens", "EUR/h", rows.extra_cost),
        number_column("Shed", "MW", rows.shed_mw.where(rows.shed_mw > _LEAST_MW)),
        number_column("Overload", "MW", rows.overload_mw.where(rows.overload_mw > _LEAST_MW)),
        number_column("Limit's worth", "EUR/MW", rows.mu.where(rows.mu > 0)),
        Column("Remedy", remedies),
    ]
    return table_of(columns, rows.members, len(ranked), "riskiest")


def _remedy(net: Net, outage: Any, moves: pd.DataFrame | None) -> Cell:
    steps = []
    if moves is not None:
        moves = moves.iloc[np.argsort(-moves.delta_p_mw.abs().fillna(np.inf).to_numpy(), kind="stable")]
        steps = [_move(net, move) for move in moves.itertuples()]
    before = ""
    if outage.mu > 0:
        before = f"In advance, units moved to protect {label(net, outage.limit_et, outage.limit_element)}"
    text = "\n".join(steps[:_MOVES_IN_VIEW]) or "None" + " needed" * (outage.status == "secure")
    return Cell(text, more=before, folded=listing(steps[_MOVES_IN_VIEW:], _MOST_MOVES))


def _move(net: Net, move: Any) -> str:
    name = label(net, move.et, move.element)
    if move.et == "trafo":
        return f"turn {name} by {move.delta_shift_degree:+.2f}\N{DEGREE SIGN}"
    return f"{name} {'+' if move.delta_p_mw > 0 else '-'}{amount(abs(move.delta_p_mw))}\N{NO-BREAK SPACE}MW"


def branch_results(net: Net) -> pd.DataFrame:
    """The results of all branches in one table, with `step`, `et` and `element`. A lone period is step 0."""
    if "res_schedule" in net:
        table = net.res_schedule_branch
    else:
        parts = [
            net[f"res_{et}"].rename_axis("element").reset_index().assign(et=et, step=0)
            for et in BRANCH_TABLES
            if len(net[f"res_{et}"])
        ]
        table = (
            pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["et", "element", "step"])
        )
    table = table.reindex(columns=table.columns.union(["mu", "loading_percent"], sort=False))
    return table.assign(mu=table.mu + (table.mu_angle.fillna(0.0) if "mu_angle" in table else 0.0))


def branch_table(net: Net) -> Table:
    """In a schedule, each figure is the highest of any step."""
    results = branch_results(net)
    results = results[results.et.isin(BRANCH_TABLES)].replace(np.inf, np.nan)
    loadings = ["loading_percent", "worst_loading_percent", "cvar_loading_percent"]
    highest = (
        results.reindex(columns=["mu", *loadings]).astype(float).groupby([results.et, results.element]).max()
    )
    highest = highest.assign(peak=highest[loadings].max(axis=1), mu=highest.mu.where(highest.mu > TRACE))
    rows = highest.sort_values(["mu", "peak"], ascending=False).head(MOST_ROWS).reset_index()
    columns = [
        _elements(net, "Branch", rows),
        number_column("Loading", "%", rows.loading_percent, ".1f"),
        number_column("After the worst outage", "%, with its remedy", rows.worst_loading_percent, ".1f"),
        number_column("CVaR over the samples", "%", rows.cvar_loading_percent, ".1f"),
        number_column("Worth of one more MW", "EUR/MWh", rows.mu),
    ]
    return table_of(
        columns, rows.et + " " + rows.element.astype(str) if len(rows) else [], len(highest), "most loaded"
    )


def unit_table(net: Net) -> Table:
    if "res_schedule" in net:
        hours, groups = net.res_risk.step_hours.iloc[0], net.res_schedule.groupby(["et", "element"])
        units = pd.DataFrame({"amount": hours * groups.p_mw.sum(), "hours": hours * groups.on.sum()})
        heading = "Energy", "MWh"
    else:
        power = {et: _dispatched(net, et) for et in UNIT_TABLES}
        units = pd.concat(power, names=["et", "element"]).to_frame("amount")
        heading = "Power", "MW"
    if "res_settlement" in net:
        units = units.join(net.res_settlement.set_index(["et", "element"]))
    first = ["amount"]
    if (moves := net.get("res_schedule_redispatch", net.get("res_redispatch"))) is not None:
        moves = moves.groupby(["et", "element"])[["delta_p_mw", "cost"]].sum()
        # Redispatch is paid as bid, and not at the nodal prices.
        units = units[["amount"]].join(moves * net.res_risk.iloc[0].get("step_hours", 1.0))
        first.insert(0, "delta_p_mw")
    rows = units.sort_values(first, key=abs, ascending=False).head(MOST_ROWS)
    rows = (
        rows.reindex(columns=["amount", "hours", "delta_p_mw", "cost", "total_eur", "make_whole_eur"])
        .astype(float)
        .reset_index()
    )
    columns = [
        _elements(net, "Unit", rows),
        number_column(*heading, rows.amount),
        number_column("Moved by", heading[1], rows.delta_p_mw),
        number_column("Cost of the move", "EUR", rows.cost),
        number_column("On", "h", rows.hours, "g"),
        number_column("Paid to it", "EUR", rows.total_eur),
        number_column("Make-whole", "EUR", rows.make_whole_eur),
    ]
    return table_of(columns, (f"{et} {at}" for et, at in zip(rows.et, rows.element)), len(units), "largest")


def further_tables(net: Net) -> dict[str, Table]:
    """Those of samples, bought reserve, further parts and plugins, by their headings."""
    return (
        _sample_table(net)
        | _bought_table(net)
        | {
            name.replace("_", " ").capitalize(): _as_it_is(net, name, table)
            for name, table in further_results(net).items()
        }
    )


def _sample_table(net: Net) -> dict[str, Table]:
    if (samples := net.get("res_schedule_sample", net.get("res_sample"))) is None:
        return {}
    nominal = net.res_risk.nominal_cost.iloc[0]
    if "res_schedule" in net:
        nominal = net.res_schedule_risk.set_index("step").nominal_cost.reindex(samples.step).to_numpy()
    rows = samples.assign(extra=samples.cost - nominal).nlargest(MOST_ROWS, "extra")
    needs = rows.reindex(columns=list(_NEEDS))
    columns = [
        number_column("Sample", "its row", rows.row, ".0f"),
        *_steps(net, "Step", rows),
        number_column("Probability", "", rows.probability, ".2g"),
        number_column("Cost", "EUR/h", rows.cost),
        number_column("Above nominal", "EUR/h", rows.extra),
        number_column("Weight in the CVaR", "", rows.risk_weight, ".2g"),
        *(number_column(_NEEDS[name], "MW", mw.where(mw > _LEAST_MW)) for name, mw in needs.items()),
    ]
    return {"Samples": table_of(columns, [""] * len(rows), len(samples), "dearest")}


def _bought_table(net: Net) -> dict[str, Table]:
    if (bought := bought_reserve(net)) is None or not len(bought):
        return {}
    rows = bought.sort_values("reserve_bought_eur", ascending=False).head(MOST_ROWS).reset_index()
    mw, money = ("MW, at most", "EUR") if "res_schedule" in net else ("MW", "EUR/h")
    columns = [
        _elements(net, "Unit", rows),
        number_column("Up", mw, rows.reserve_up_mw),
        number_column("Down", mw, rows.reserve_down_mw),
        number_column("Paid for it", money, rows.reserve_bought_eur),
    ]
    members = (f"{et} {at}" for et, at in zip(rows.et, rows.element))
    return {"Reserve by risk": table_of(columns, members, len(bought), "dearest")}


def _as_it_is(net: Net, name: str, table: pd.DataFrame) -> Table:
    table, count = table.reset_index(drop=name in table or "step" in table, names=name), len(table)
    if count > MOST_ROWS and (amounts := table.select_dtypes(float)).shape[1]:
        table = table.loc[amounts.iloc[:, 0].abs().nlargest(MOST_ROWS).index].sort_index()
    table, columns, members = table.head(MOST_ROWS), [], [""] * min(count, MOST_ROWS)
    if {"et", "element"} <= set(table.columns):
        members = [f"{et} {at}" for et, at in zip(table.et, table.element)]
        cells = [Cell(label(net, *key, LONGEST_NAME)) for key in zip(table.et, table.element)]
        table, columns = table.drop(columns=["et", "element"]), [Column("Element", cells)]
    for heading, values in table.items():
        if heading == "step" and "res_schedule" in net:
            columns += _steps(net, "step", table)
        elif values.dtype.kind in "fi":
            columns.append(
                number_column(str(heading), "", values.astype(float), ".0f" * (values.dtype.kind == "i"))
            )
        else:
            texts = (
                "" if missing else short(str(value), LONGEST_NAME)
                for value, missing in zip(values, values.isna())
            )
            columns.append(Column(str(heading), [Cell(text) for text in texts]))
    return table_of(columns, members, count, "largest")


def _dispatched(net: Net, et: str) -> pd.Series:
    """Every source, and the loads that the study may move."""
    shown = flags(net[et], "in_service", True) & (et != "load" or flags(net[et], "controllable", False))
    power = net[f"res_{et}"]["p_from_mw" if et == "dcline" else "p_mw"].astype(float)
    return power[power.index.isin(net[et].index[shown])]
