"""The tables of a schedule. They are flat, with a `step` in each, and grow window by window."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..ac.corrector import Replay
from ..ac.loop import Corrected
from ..arrays import Floats, Ints
from ..solve.loop import relative_gap
from ..solve.run import DaySolution
from ..solve.windows import Window
from .corrections import Corrections
from .schedule_physics import StepPhysics, add_step_ac
from .schedule_step import Columns, StepResults
from .settlement import surplus_columns
from .state import Tables

_PAYMENTS = ("energy_eur", "reserve_eur", "spinning_eur", "total_eur", "cost_eur")


@dataclass(frozen=True)
class StepSource:
    """What ties a step's arrays to the net."""

    bus_nodes: Ints
    listed: pd.DataFrame
    rows: Ints
    """`listed` has a row for each requested outage, and these are the rows of those that are modelled."""
    set_points: Floats
    """Of the uncertain elements."""
    physics: StepPhysics


class ScheduleTables:
    def __init__(self, steps: pd.Index, buses: pd.Index, settlement: str) -> None:
        # pandapower's JSON holds times in milliseconds, and reads them back in the unit of their column.
        steps = steps.as_unit("ms") if steps.dtype.kind in "mM" else steps
        self._steps, self._buses, self._settlement = steps, buses.to_numpy(dtype=np.int64), settlement
        self._parts: dict[str, list[Columns]] = defaultdict(list)
        self._listed: pd.DataFrame | None = None
        self._make_whole: list[Floats] = []
        self.corrections, self.plain_cost = Corrections(), 0.0

    def add(self, name: str, position: int | Ints, columns: Columns) -> None:
        count = (
            max(np.size(values) for values in columns.values() if np.ndim(values))
            if any(map(np.ndim, columns.values()))
            else 1
        )
        self._parts[name].append(
            {key: np.broadcast_to(values, count) for key, values in ({"step": position} | columns).items()}
        )

    def add_window(
        self,
        window: Window,
        solution: DaySolution,
        sources: Sequence[StepSource],
        corrected: Corrected[DaySolution] | None,
    ) -> None:
        plan, count = solution.plan, window.kept - window.start
        if corrected is not None:
            self.corrections.add(corrected, count)
        self._day, switching = plan.day, plan.day.switching_costs(plan.on)
        loss = np.zeros(len(plan.day.fleet))
        for at, source in enumerate(sources[:count]):
            step = StepResults(plan, at, source.rows, switching[0][at], switching[1][at])
            loss += self._add_step(
                window.start + at, step, source, corrected.replays[at] if corrected else None
            )
        self._make_whole.append(np.maximum(loss, 0.0))
        bounds = {"objective": plan.cost, "lower_bound": solution.lower_bound}
        gap = relative_gap(plan.cost, solution.lower_bound, plan.day.least_cost)
        extent = {"steps": window.stop - window.start, "kept_steps": count}
        self.add(
            "res_schedule_window", window.start, extent | bounds | {"gap": gap, "iterations": solution.rounds}
        )

    def _add_step(
        self, position: int, step: StepResults, source: StepSource, replay: Replay | None
    ) -> Floats:
        """Returns what each unit loses in it."""
        payments, loss = step.settlement(self._settlement)
        tables = {
            "res_schedule": step.units(),
            "res_schedule_bus": {"bus": self._buses} | step.bus_prices(source.bus_nodes),
            "res_schedule_branch": step.branches(),
            "res_schedule_risk": step.risk(),
            "res_schedule_contingency": step.contingencies(
                source.listed, replay.survey.diverged if replay and replay.survey else ()
            ),
            "res_schedule_recourse": step.recourse(),
            "res_schedule_binding": step.binding(),
            "res_constraint": step.constraints(),
            "res_schedule_settlement": payments,
        }
        source.physics.add_shifters(tables, step.grid, step.output)
        if replay is not None:
            add_step_ac(tables, replay, step.nodal_prices, source.bus_nodes, source.rows)
        if step.wind is not None:
            tables["res_schedule_policy"] = step.policy()
            tables["res_schedule_uncertainty"] = step.uncertainty(source.set_points, self._settlement)
        if self._listed is None or not (source.listed is self._listed or source.listed.equals(self._listed)):
            self._listed, tables["res_schedule_outage"] = source.listed, step.outage_list(source.listed)
        for name, columns in tables.items():
            self.add(name, position, columns)
        return loss

    def _table(self, parts: list[Columns], steps: int) -> pd.DataFrame:
        """A column that some steps lack is NaN there."""
        columns: dict[str, Any] = {
            name: np.concatenate([part.get(name, np.full(len(part["step"]), np.nan)) for part in parts])
            for name in dict.fromkeys(name for part in parts for name in part)
        }
        if not (kept := columns["step"] < steps).all():
            columns = {name: values[kept] for name, values in columns.items()}
        return pd.DataFrame(columns | {"step": self._steps[columns["step"]]})

    def finish(self, steps: int) -> Tables:
        """Of the first `steps`, which end a window. A later one may have been added in part."""
        tables = {name: self._table(parts, steps) for name, parts in self._parts.items()}
        del self._make_whole[len(tables["res_schedule_window"]) :]
        tables["res_settlement"] = self._total_settlement(tables["res_schedule_settlement"])
        tables["res_risk"] = self._risk_table(tables)
        return tables

    def _total_settlement(self, by_step: pd.DataFrame) -> pd.DataFrame:
        """A unit is made whole for what it loses over the kept steps of each window."""
        fleet, groups = self._day.fleet, by_step.groupby(["et", "element"], sort=False)[list(_PAYMENTS)]
        table = groups.sum().where(groups.count().eq(groups.size(), axis=0))
        owed = pd.Series(
            np.sum(self._make_whole, axis=0), pd.MultiIndex.from_arrays([fleet.et, fleet.element])
        )
        table["make_whole_eur"] = owed.reindex(table.index, fill_value=0.0)
        return table.reset_index()

    def _risk_table(self, tables: Tables) -> pd.DataFrame:
        day, steps, solved = self._day, tables["res_schedule_risk"], tables["res_schedule_window"]
        switching = steps.startup_cost.sum() + steps.shutdown_cost.sum()
        row = {
            "study": "",
            "method": "",
            "alpha": day.alpha,
            "beta": np.nan,
            "gamma": np.nan,
            **{
                name: day.hours * steps[name].sum() + switching
                for name in ("nominal_cost", "expected_cost", "cvar")
            },
            **{name: steps[name].sum() for name in ("startup_cost", "shutdown_cost")},
            # Windows that are each optimal prove nothing about the whole.
            "lower_bound": solved.lower_bound[0] if len(solved) == 1 else np.nan,
            "gap": solved.gap[0] if len(solved) == 1 else np.nan,
            **surplus_columns(tables["res_settlement"]),
            "make_whole_eur": tables["res_settlement"].make_whole_eur.sum(skipna=False),
            "expected_shed_mwh": day.hours * steps.expected_shed_mw.sum(),
            "largest_shed_mw": steps.largest_shed_mw.max(),
            "steps": len(steps),
            "step_hours": day.hours,
            "windows": len(solved),
            "iterations": solved.iterations.sum(),
            "plain_cost": self.plain_cost,
        }
        row["lower_bound"] = np.minimum(row["lower_bound"], row["cvar"])
        return pd.DataFrame([row])
