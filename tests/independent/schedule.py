"""A day as one MILP. Every unit needs finite limits and linear or piecewise costs.

Commitment, ramps and reserve follow the model of PGLib-UC, whose equations the comments number. A start
costs what its true time off says. See `day.py` for the inputs that are understood.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .day import Day
from .milp import Milp, total
from .reserve import Holdings
from .step import Step


@dataclass
class Optimum:
    """`schedule` is like `res_schedule`. `recourse` names each outage by its members, as "line 3"."""

    cost: float
    schedule: pd.DataFrame
    recourse: pd.DataFrame


def schedule_objective(net, **options):
    """None where the day is infeasible. With `plan=net.res_schedule`, the least cost of that very schedule."""
    optimum = solve_day(net, **options)
    return optimum and optimum.cost


def solve_day(net, plan=None, slack_mw=1e-6, **options):
    day, model = Day(net, **options), Milp()
    assert not net.poly_cost.cp2_eur_per_mw2.any()
    histories = zip(*(table.itertuples() for table in day.units))
    held = Holdings(model, day)
    units = {rows[0].Index: Unit(model, day, rows, held) for rows in histories}
    steps = []
    for at, needed in enumerate(day.reserve):
        on, output = (
            {key: getattr(unit, name)[at] for key, unit in units.items()} for name in ("on", "output")
        )
        steps.append(Step(model, day, at, on, output))
        model.at_most(needed, total(unit.reserve[at] for unit in units.values()))  # (3)
    if plan is not None:
        _follow(model, day, units, plan, slack_mw)
    cost = total([*(day.step_hours * step.cost for step in steps), *(unit.cost for unit in units.values())])
    cost = cost + day.step_hours * held.cost
    return _tables(model, day, units, steps, cost) if model.minimise(cost) else None


class Unit:
    """A unit's variables in each step, the rows that join them, and the `cost` of its starts and stops."""

    def __init__(self, model, day, rows, held):
        self.model, self.day, self.rows, self.data = model, day, rows, rows[0]
        assert len({row.in_service for row in rows}) == 1, "a unit must be in service in all steps or in none"
        decided = self.data.committable and self.data.in_service
        self.on = [model.binary() if decided else self.data.in_service for _ in rows]
        self.output = [model.variable() for _ in rows]
        self.reserve = [model.variable(0, row.max_reserve_mw) for row in rows]
        self.energy, self.cost = [np.nan] * len(rows), 0.0
        self.up = [own + held.of(self.data.Index, at, "up") for at, own in enumerate(self.reserve)]
        self.down = [held.of(self.data.Index, at, "down") for at in range(len(rows))]
        for row, on, output, up, down in zip(rows, self.on, self.output, self.up, self.down):
            least, most = sorted([row.sign * row.min_p_mw, row.sign * row.max_p_mw])
            model.at_most(row.sign * output + up, most * on)
            model.at_most(least * on, row.sign * output - down)
        if decided:
            starts, stops = self._commit()
            self._limit_first_and_last_steps(starts, stops)
            self.cost = self._start_costs(starts) + self.data.shutdown_cost_eur * total(stops)
        if self.data.in_service:
            self._ramp()
        if self.data.et == "storage" and self.data.in_service:
            self._store()

    def _commit(self):
        model, data, on = self.model, self.data, self.on
        before = on[0] if np.isnan(data.initial_hours) else float(data.initial_hours > 0)
        starts, stops = ([model.binary() for _ in on] for _ in range(2))
        up, down = (max(1, self.day.whole_steps(hours)) for hours in (data.min_up_hours, data.min_down_hours))
        for at, (was, now) in enumerate(zip([before, *on], on)):
            model.equal(now - was, starts[at] - stops[at])  # (6), (12)
            model.at_most(data.must_run, now)  # (11)
            model.at_most(total(starts[max(0, at - up + 1) : at + 1]), now)  # (13)
            model.at_most(total(stops[max(0, at - down + 1) : at + 1]), 1 - now)  # (14)
        if not np.isnan(data.initial_hours):
            left = (data.min_up_hours if before else data.min_down_hours) - abs(data.initial_hours)
            for now in on[: self.day.whole_steps(left)]:
                model.equal(now, before)  # (4), (5)
        return starts, stops

    def _limit_first_and_last_steps(self, starts, stops):
        for at, row in enumerate(self.rows):
            used, most = self.output[at] + self.up[at], row.max_p_mw * self.on[at]
            self.model.at_most(used, most - max(row.max_p_mw - row.startup_p_mw, 0) * starts[at])  # (17)
            for stop in stops[at + 1 : at + 2]:
                self.model.at_most(used, most - max(row.max_p_mw - row.shutdown_p_mw, 0) * stop)  # (18)
        if self.data.initial_p_mw > self.data.shutdown_p_mw:
            self.model.equal(stops[0], 0.0)  # (10)

    def _start_costs(self, starts):
        """For each step in which the unit may last have been on, a row that binds only if that is so."""
        model, day, data, costs = self.model, self.day, self.data, []
        off_before = np.inf if np.isnan(data.initial_hours) else max(-data.initial_hours, 0)
        for at, start in enumerate(starts):
            costs.append(model.variable(0))
            never_on = start - total(self.on[:at])
            model.at_most(day.start_cost(data, off_before + at * day.step_hours) * never_on, costs[-1])
            for last in range(at - 1):
                last_on = start + self.on[last] - 1 - total(self.on[last + 1 : at])
                model.at_most(day.start_cost(data, (at - last - 1) * day.step_hours) * last_on, costs[-1])
        return total(costs)

    def _ramp(self):
        data, minutes = self.data, 60 * self.day.step_hours
        levels = [
            data.sign * (output - data.committable * row.min_p_mw * on)
            for row, output, on in zip(self.rows, self.output, self.on)
        ]
        was_on = not (data.committable and data.initial_hours < 0)
        initial = data.sign * was_on * (data.initial_p_mw - data.committable * data.min_p_mw)
        for at, (was, now) in enumerate(zip([initial, *levels], levels)):
            if at == 0 and np.isnan(data.initial_p_mw):
                continue
            if not np.isnan(data.ramp_mw_per_min):
                self.model.at_most(now + self.up[at] - was, minutes * data.ramp_mw_per_min)  # (8), (19)
            if not np.isnan(data.ramp_down_mw_per_min):
                self.model.at_most(
                    was - now + self.down[at], minutes * data.ramp_down_mw_per_min
                )  # (9), (20)

    def _store(self):
        model, data = self.model, self.data
        self.energy = [model.variable(data.min_e_mwh, data.max_e_mwh) for _ in self.rows]
        first = self.energy[-1] if np.isnan(data.soc_percent) else data.soc_percent / 100 * data.max_e_mwh
        for row, output, was, now in zip(self.rows, self.output, [first, *self.energy], self.energy):
            charge, discharge, charging = model.variable(0), model.variable(0), model.binary()
            model.at_most(charge, max(row.max_p_mw, 0) * charging)
            model.at_most(discharge, max(-row.min_p_mw, 0) * (1 - charging))
            model.equal(output, charge - discharge)
            gain = data.charge_efficiency * charge - discharge * (1 / data.discharge_efficiency)
            model.equal(now, was + self.day.step_hours * gain)
        least = data.soc_percent if np.isnan(data.end_soc_percent) else data.end_soc_percent
        if not np.isnan(least):
            model.at_most(least / 100 * data.max_e_mwh, self.energy[-1])


def _follow(model, day, units, plan, slack_mw):
    positions = {step: at for at, step in enumerate(day.steps)}
    for row in plan.itertuples():
        if unit := units.get((row.et, row.element)):
            at = positions[row.step]
            if not np.isnan(row.p_mw):
                model.between(row.p_mw - slack_mw, unit.output[at], row.p_mw + slack_mw)
            if unit.data.committable:
                model.equal(unit.on[at], float(row.on))


def _tables(model, day, units, steps, cost):
    value = model.value
    schedule = [
        (
            step,
            *key,
            value(unit.output[at]),
            value(unit.on[at]) > 0.5,
            value(unit.reserve[at]),
            value(unit.energy[at]),
        )
        for at, step in enumerate(day.steps)
        for key, unit in units.items()
    ]
    recourse = [
        (label, outage, *key, value(move))
        for label, step in zip(day.steps, steps)
        for outage, moves in step.moves.items()
        for key, move in moves.items()
        if abs(value(move)) > 1e-9
    ]
    return Optimum(
        value(cost),
        pd.DataFrame(schedule, columns=["step", "et", "element", "p_mw", "on", "reserve_mw", "e_mwh"]),
        pd.DataFrame(recourse, columns=["step", "members", "et", "element", "delta_p_mw"]),
    )
