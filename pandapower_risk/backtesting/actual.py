"""What really came: each step's grid, and the rows that tell how it was lived."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import NO_FLOATS, NO_INTS, Bools, or_default
from ..grid import injections
from ..grid.model import GENERATING_TABLES, SHIFTER, UNIT_TABLES, Grid
from ..grid.network import components
from ..grid.ppc import Net, case_for
from ..grid.tables import dispatched, flags, numbers
from ..io.profiles import Profiles
from ..labels import label
from ..model.horizon import Fleet, Horizon, Step
from ..results.solved import Source
from ..solve.plan import HorizonPlan
from ..studies.schedule_steps import Steps, net_of_all_steps, net_to_vary
from .living import Lived, lived_parts
from .relief import Outcome

Rows = dict[str, dict[str, Any]]


class _Event(NamedTuple):
    """A row of `Backtest.relief`."""

    kind: str
    et: str
    element: int
    name: str
    p_mw: float
    cost: float


class Actual:
    """`profiles` are the forecast's, with what really came written over them, and `steps` makes their grids."""

    def __init__(self, net: Net, profiles: Profiles, steps: Steps, voll: float) -> None:
        self._profiles, self._steps, self._voll = profiles, steps, voll
        self._net, self._supplied = net_to_vary(net, profiles), _supplied_buses(net, profiles)
        self._source: Source | None = None
        self._varying = {
            (et, element)
            for (et, column), profile in profiles.columns.items()
            if et in GENERATING_TABLES and column == "max_p_mw"
            for element in profile.elements.tolist()
        }

    def step(self, position: int, planned: Step) -> Step:
        """With no unit left there is no grid, and the `planned` step stands in, with no members."""
        net, self._source = self._net, None
        self._profiles.write(net, position)
        if not _has_units(net):
            return replace(planned, members=NO_INTS)
        step, self._source = self._steps.at(position)
        return step

    def rows(self, now: Horizon, lived: Lived, plan: HorizonPlan, at: int) -> Rows:
        """Of the last `step`, which is at this position in its plan."""
        fleet, hours, on, step = now.fleet, now.hours, plan.on[at], now.steps[0]
        cut_off, fuel = self._cut_off(step), 0.0
        events = [self._event("shed", *key, -mw, -mw * voll) for key, mw, voll in cut_off if mw < 0]
        unused = sum(mw for _, mw, _ in cut_off if mw > 0) + self._cut_off_farms(now, plan.horizon.steps[at])
        shifters: dict[str, Any] = {"element": NO_INTS, "shift_degree": NO_FLOATS}
        if self._source is not None:
            units, output = step.grid.units, lived.outcome.output
            fuel = float(units.costs.each(output) @ step.own(lived.on, 0.0))
            left = (units.upper - output)[self._farms(step, fleet)]
            unused += left[left > now.tolerance_mw].sum()
            events += self._given_way(step.grid, lived.outcome)
            if turned := self._source.shifters:
                degrees = turned.degree + output[units.et == SHIFTER] / turned.mw_per_degree
                shifters = {"element": turned.element, "shift_degree": degrees}
        shed, spilled, overload = (
            math.fsum(event.p_mw for event in events if event.kind == kind)
            for kind in ("shed", "spilled", "overload")
        )
        # What the plan has paid ahead stays paid, and the rest is charged as it is lived.
        of_parts = plan.values["cost"][at] + plan.trials[at].reserve_cost
        lived_too = (plan.values[f"cost of {part.name}"][at] for part in lived_parts(plan.steps[at].grid))
        costs = {
            "fuel_cost": hours * (fuel + lived.part_cost),
            "startup_cost": lived.switching_cost,
            "reserve_cost": hours * (of_parts - sum(lived_too)),
            "penalty_cost": math.fsum(event.cost for event in events),
        }
        own = plan.steps[at].grid.units
        planned = hours * (own.costs.each(plan.trials[at].output) @ ~own.auxiliary + of_parts)
        planned += sum(cost[at].sum() for cost in plan.horizon.switching_costs(plan.on))
        energy = np.full(len(fleet), np.nan)
        energy[now.stores.members] = lived.state.energy
        return {
            "steps": {
                "cost": sum(costs.values()),
                "planned_cost": planned,
                **costs,
                "shed_mw": shed,
                "curtailed_mw": unused + spilled,
                "spilled_mw": spilled,
                "overload_mw": overload,
                "unplanned_starts": (now.switches(lived.on[None])[0] & fleet.fast_start & ~on).sum(),
            },
            "units": {
                "et": fleet.et,
                "element": fleet.element,
                "p_mw": fleet.sign * lived.output + 0.0,
                "on": lived.on,
                "planned_p_mw": fleet.sign * plan.output[at] + 0.0,
                "planned_on": on,
                "e_mwh": energy,
            },
            "relief": {name: [getattr(event, name) for event in events] for name in _Event._fields},
            "shifters": shifters,
        }

    def _farms(self, step: Step, fleet: Fleet) -> Bools:
        """The units whose unused power is curtailed, and not just left idle."""
        units = step.grid.units
        varies = np.array([units.key(at) in self._varying for at in range(len(units))])
        free = units.costs.slope(units.upper, from_left=True) <= 0
        farms: Bools = np.where(units.et == "sgen", varies | free, varies & free)
        return farms & ~units.open_above & (step.own(fleet.committable, 0.0) == 0)

    def _event(self, kind: str, et: str, element: int, mw: float, hourly: float, name: str = "") -> _Event:
        return _Event(
            kind, et, element, name or label(self._net, et, element), mw, self._profiles.step_hours * hourly
        )

    def _given_way(self, grid: Grid, outcome: Outcome) -> Iterator[_Event]:
        count, injection = len(grid.units), np.append(outcome.output, grid.fixed.injection)
        for at in np.flatnonzero(outcome.given_up):
            et, element = grid.units.key(at) if at < count else grid.fixed.key(at - count)
            if et != "storage" or at >= count:
                kind = "shed" if injection[at] < 0 else "spilled"
                yield self._event(kind, et, element, outcome.given_up[at], outcome.given_up_cost[at])
        for at in np.flatnonzero(outcome.excess):
            amounts, side = (outcome.excess[at], outcome.excess_cost[at]), int(at) - len(grid.branches)
            if side >= 0:
                yield self._event("overload", "constraint", side, *amounts, grid.side.names[side])
            else:
                et, element = grid.branches.key(at)
                yield self._event("overload", "trafo" if et == SHIFTER else et, element, *amounts)

    def _cut_off(self, step: Step) -> list[tuple[tuple[str, int], float, float]]:
        """The fixed elements that an outage has left without a grid: each one's key, injection and voll."""
        net, case = self._net, copy.copy(case_for(self._net))
        case.node_in_service = np.ones(case.node_count, dtype=bool)
        fixed, present = injections.fixed_rows(net, case), step.grid.fixed.positions if self._source else {}
        keys, volls = zip(fixed["et"], fixed["element"].tolist()), or_default(fixed["voll"], self._voll)
        return [
            (key, mw, voll)
            for key, mw, voll in zip(keys, fixed["injection"], volls)
            if key not in present and net[key[0]].bus[key[1]] in self._supplied
        ]

    def _cut_off_farms(self, now: Horizon, planned: Step) -> float:
        """The MW that they had to give."""
        gone = self._farms(planned, now.fleet) & (planned.own(now.live[0], 1.0) == 0)
        rows = [
            self._net[et].loc[[element]] for et, element in map(planned.grid.units.key, np.flatnonzero(gone))
        ]
        return math.fsum(numbers(row, "max_p_mw")[0] for row in rows if flags(row, "in_service", True)[0])


def _has_units(net: Net) -> bool:
    buses = net.bus.index[flags(net.bus, "in_service", True)]
    tables = {et: net[et] for et in UNIT_TABLES if et != "dcline"}
    return any(
        (dispatched(et, table) & flags(table, "in_service", True) & table.bus.isin(buses)).any()
        for et, table in tables.items()
    )


def _supplied_buses(net: Net, profiles: Profiles) -> set[int]:
    """Those that reach a unit when all is in service that ever is. The others are no part of the grid."""
    whole = net_of_all_steps(net, profiles)
    for et, column in profiles.columns:
        if column == "in_service":
            whole[et][column] |= flags(net[et], column, True)
    case = case_for(whole)
    rows, units = case.branches, injections.unit_rows(whole, case)
    part = components(case.node_count, rows.start[rows.in_service], rows.end[rows.in_service])
    nodes = case.nodes(whole.bus.index)
    supplied = np.isin(part[nodes], part[np.append(units["node"], units["far_node"])])
    return set(whole.bus.index[supplied & case.node_in_service[nodes]])
