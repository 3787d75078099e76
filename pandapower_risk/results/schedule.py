"""The tables of a schedule: the rows of its steps, stacked with a `step` in each. They grow window by window."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..ac.loop import Corrected
from ..arrays import Floats, Ints, sum_by
from ..solve.loop import relative_gap
from ..solve.plan import HorizonPlan
from ..solve.run import Solution
from ..solve.windows import Window
from .bought import BOUGHT_COLUMNS
from .columns import Columns, Rows, columns_of, in_order, summed, taken
from .corrections import Corrections
from .further import summed_over
from .rows import period_rows, surplus_columns
from .solved import SolvedPeriod, Source
from .state import STEP_TABLES, Tables

_RISK = """nominal_cost expected_cost var cvar worst_cost expected_shed_mw largest_shed_mw startup_cost shutdown_cost
    fixed_demand_mw fixed_supply_mw reserve_mw samples lam_spinning losses_mw loss_surplus ac_mismatch_mw"""


class ScheduleTables:
    def __init__(self, steps: pd.Index, buses: pd.Index, settlement: str) -> None:
        # pandapower's JSON holds times in milliseconds, and reads them back in the unit of their column.
        steps = steps.as_unit("ms") if steps.dtype.kind in "mM" else steps
        self._steps, self._buses, self._settlement = steps, buses.to_numpy(dtype=np.int64), settlement
        self._parts: dict[str, list[tuple[int, Columns]]] = defaultdict(list)
        self._listed: pd.DataFrame | None = None
        self._make_whole: list[Floats] = []
        self.corrections, self.plain_cost = Corrections(), 0.0

    def add_window(
        self,
        window: Window,
        solution: Solution,
        sources: Sequence[Source],
        corrected: Corrected | None,
    ) -> None:
        plan, count = solution.plan, window.kept - window.start
        if corrected is not None:
            self.corrections.add(corrected, count)
        self._horizon, (starts, stops) = plan.horizon, plan.horizon.switching_costs(plan.on)
        loss = np.zeros(len(plan.horizon.fleet))
        for at, source in enumerate(sources[:count]):
            solved = SolvedPeriod.of(plan, at, corrected.replays[at] if corrected else None)
            # What units forgo by their shares takes longer to find than a step takes to solve.
            rows = period_rows(source, solved, self._settlement, solver=None)
            rows["bus"] = {"bus": self._buses} | rows["bus"]
            _commitment(rows, plan, at, starts[at], stops[at])
            _reserve(rows, plan, at)
            _storage(rows, plan, at)
            loss += _settle(rows, plan, at, starts[at] + stops[at], solved)
            self._shorten_outages(rows, source, solved)
            rows["risk"] = in_order({"samples": 0} | rows["risk"], _RISK)
            for name, columns in rows.items():
                self._parts[name].append((window.start + at, columns))
        self._make_whole.append(np.maximum(loss, 0.0))
        summary = {
            "steps": window.stop - window.start,
            "kept_steps": count,
            "objective": plan.cost,
            "lower_bound": solution.lower_bound,
            "gap": relative_gap(plan.cost, solution.lower_bound, plan.horizon.least_cost),
            "iterations": solution.rounds,
        }
        self._parts["window"].append((window.start, summary))

    def _shorten_outages(self, rows: Rows, source: Source, solved: SolvedPeriod) -> None:
        """Keep those that need action or have no AC power flow, and list all of them only when the list changes."""
        listed, columns = source.listed, rows["contingency"]
        assert listed is not None and solved.plan is not None
        numbers, analysis = {"contingency": np.arange(len(listed))}, solved.replay and solved.replay.analysis
        acting = sorted({*solved.plan.actions, *(analysis.diverged if analysis else ())})
        rows["contingency"] = taken(numbers | columns, source.modelled[acting])
        if self._listed is None or not (listed is self._listed or listed.equals(self._listed)):
            changed = {
                "status": listed.status.replace("secure", "modelled").to_numpy(),
                "probability": columns["probability"],
            }
            self._listed, rows["outage"] = listed, numbers | columns_of(listed) | changed

    def finish(self, count: int, profiles: Mapping[tuple[str, str], Any]) -> Tables:
        """Of the first `count` steps, which end a window. A later one may have been added in part. Call it once."""
        tables, order = {}, {name: f"res_schedule_{name}" for name in (*self._parts, "profile")} | STEP_TABLES
        for name in filter((*self._parts, "profile").__contains__, order):
            # A year's rows take a gigabyte, so each is held twice only while its own table is made.
            steps, columns = (
                _profile_rows(profiles, count)
                if name == "profile"
                else _stacked([part for part in self._parts.pop(name) if part[0] < count])
            )
            if columns:
                tables[order[name]] = pd.DataFrame({"step": self._steps[steps]} | columns, copy=False)
        del self._make_whole[len(tables["res_schedule_window"]) :]
        tables["res_settlement"] = self._total_settlement(tables["res_schedule_settlement"])
        tables["res_risk"] = self._risk_table(tables)
        return tables

    def _total_settlement(self, by_step: pd.DataFrame) -> pd.DataFrame:
        """A unit is made whole for what it loses over the kept steps of each window."""
        fleet = self._horizon.fleet
        groups = by_step.groupby(["et", "element"], sort=False)[_payments(by_step)]
        table = groups.sum().where(groups.count().eq(groups.size(), axis=0))
        owed = pd.Series(
            np.sum(self._make_whole, axis=0), pd.MultiIndex.from_arrays([fleet.et, fleet.element])
        )
        table["make_whole_eur"] = owed.reindex(table.index, fill_value=0.0)
        return table.reset_index()

    def _risk_table(self, tables: Tables) -> pd.DataFrame:
        horizon, steps, solved = self._horizon, tables["res_schedule_risk"], tables["res_schedule_window"]
        switching = steps.startup_cost.sum() + steps.shutdown_cost.sum()
        row = {
            "study": "",
            "method": "",
            "alpha": horizon.alpha,
            "beta": np.nan,
            "gamma": np.nan,
            **{
                name: horizon.hours * steps[name].sum() + switching
                for name in ("nominal_cost", "expected_cost", "cvar")
            },
            **{name: steps[name].sum() for name in ("startup_cost", "shutdown_cost")},
            # Windows that are each optimal prove nothing about the whole.
            "lower_bound": solved.lower_bound[0] if len(solved) == 1 else np.nan,
            "gap": solved.gap[0] if len(solved) == 1 else np.nan,
            **surplus_columns(tables["res_settlement"].total_eur.to_numpy()),
            "make_whole_eur": tables["res_settlement"].make_whole_eur.sum(skipna=False),
            "expected_shed_mwh": horizon.hours * steps.expected_shed_mw.sum(),
            "largest_shed_mw": steps.largest_shed_mw.max(),
            **{name: steps[name].mean() for name in ("shed_probability", "overload_probability")},
            "steps": len(steps),
            "step_hours": horizon.hours,
            "windows": len(solved),
            "iterations": solved.iterations.sum(),
            "plain_cost": self.plain_cost,
        }
        if "reserve_bought_eur" in steps:
            row["reserve_bought_eur"] = horizon.hours * steps.reserve_bought_eur.sum()
        row["lower_bound"] = np.minimum(row["lower_bound"], row["cvar"])
        return pd.DataFrame([row])


def _payments(columns: Iterable[str]) -> list[str]:
    """The settlement's columns that add up over the steps. Each further part has one."""
    first, last = ["energy_eur", "reserve_eur", "spinning_eur"], ["total_eur", "cost_eur"]
    known = {*first, *last, "lost_opportunity_eur"}
    return [*first, *(name for name in columns if name.endswith("_eur") and name not in known), *last]


def _of_fleet(plan: HorizonPlan, at: int, values: Floats) -> Floats:
    """From values that begin with those of the step's units."""
    members = plan.steps[at].members
    return sum_by(members, values[: len(members)], len(plan.horizon.fleet))


def _commitment(rows: Rows, plan: HorizonPlan, at: int, start_costs: Floats, stop_costs: Floats) -> None:
    fleet, fixed = plan.horizon.fleet, plan.steps[at].grid.fixed
    output = fleet.sign * _of_fleet(plan, at, plan.evaluations[at].trial.output) + 0.0
    bought = rows.get("unit", {})
    rows["unit"] = {"et": fleet.et, "element": fleet.element, "p_mw": output, "on": plan.on[at]}
    rows["unit"] |= {name: _of_fleet(plan, at, bought[name]) for name in BOUGHT_COLUMNS if name in bought}
    injection = fixed.injection[~fixed.auxiliary]
    rows["risk"] |= {
        "startup_cost": start_costs.sum(),
        "shutdown_cost": stop_costs.sum(),
        "fixed_demand_mw": -np.minimum(injection, 0.0).sum(),
        "fixed_supply_mw": np.maximum(injection, 0.0).sum(),
    }


def _reserve(rows: Rows, plan: HorizonPlan, at: int) -> None:
    """A schedule has these columns even if it holds none."""
    no_price = 0.0 * np.abs(plan.prices.steps[at].nodal.island).sum()
    rows["unit"]["reserve_mw"] = plan.reserve[at]
    rows["risk"] = {"reserve_mw": 0.0, "lam_spinning": no_price} | rows["risk"]
    rows["settlement"].setdefault("spinning_eur", np.full(len(rows["settlement"]["et"]), no_price))


def _storage(rows: Rows, plan: HorizonPlan, at: int) -> None:
    for name, values in (("e_mwh", plan.cycle.energy[at]), ("lam_e", plan.prices.stored[at])):
        rows["unit"][name] = np.full(len(plan.horizon.fleet), np.nan)
        rows["unit"][name][plan.horizon.stores.members] = values


def _settle(rows: Rows, plan: HorizonPlan, at: int, switching_costs: Floats, solved: SolvedPeriod) -> Floats:
    """The payments for the step's hours, with a row for each unit of the fleet. Returns what each loses by them."""
    fleet, step, hourly = plan.horizon.fleet, plan.steps[at], rows["settlement"]
    fuel = step.grid.units.costs.each(plan.evaluations[at].trial.output)[: len(step.members)]
    fuel = fuel + rows["unit"].get("reserve_bought_eur", np.zeros(len(fleet)))[step.members]
    fuel = fuel + summed_over(solved.reports, "cost", step.grid)[: len(fuel)]
    hourly["cost_eur"] = np.append(fuel, np.zeros(len(hourly["et"]) - len(fuel)))
    count = len(step.members)
    columns = {
        "et": np.append(fleet.et, hourly["et"][count:]),
        "element": np.append(fleet.element, hourly["element"][count:]),
    }
    for name in (*_payments(hourly), "lost_opportunity_eur"):
        columns[name] = (
            plan.horizon.hours * np.concatenate([_of_fleet(plan, at, hourly[name]), hourly[name][count:]])
            + 0.0
        )
    columns["cost_eur"][: len(fleet)] += switching_costs
    # Only a curtailable farm and a dcline can be both a unit and a fixed element.
    twice = step.grid.units.takes_share is not True or "dcline" in step.grid.fixed.et
    rows["settlement"] = summed(columns, "et", "element") if twice else columns
    return switching_costs + plan.horizon.hours * _of_fleet(
        plan, at, hourly["cost_eur"] - hourly["total_eur"]
    )


def _stacked(parts: list[tuple[int, Columns]]) -> tuple[Ints, Columns]:
    """With the position of each row's step. A column that some steps lack is NaN there, or zero if it is money."""
    counts = [np.size(next(iter(columns.values()))) for _, columns in parts]
    stacked = {}
    for name in dict.fromkeys(name for _, columns in parts for name in columns):
        missing = 0.0 if name.endswith(("_eur", "part_cost")) else np.nan
        values = [
            one[name] if name in one else np.full(count, missing) for (_, one), count in zip(parts, counts)
        ]
        stacked[name] = np.concatenate(values, axis=None)
    return np.repeat([position for position, _ in parts], counts).astype(np.int64), stacked


def _profile_rows(profiles: Mapping[tuple[str, str], Any], count: int) -> tuple[Ints, Columns]:
    """The input, for `step_net`."""
    found = [
        (np.zeros(0, np.int64), np.zeros(0, object), np.zeros(0, np.int64), np.zeros(0, object), np.zeros(0))
    ]
    for (et, column), profile in profiles.items():
        step, at = np.indices(profile.values[:count].shape).reshape(2, -1)
        texts = np.array([[et], [column]], dtype=object).repeat(len(at), axis=1)
        found.append((step, texts[0], profile.elements[at], texts[1], profile.values[:count].ravel()))
    positions, *columns = map(np.concatenate, zip(*found))
    return positions, dict(zip(("et", "element", "column", "value"), columns))
