"""Checks a schedule by arithmetic and `rundcpp`, with no optimisation model.

Wind margins are not checked here: for a small day, `schedule_objective(net, plan=net.res_schedule, ...)` does.
"""

import copy
from dataclasses import fields
from itertools import groupby

import numpy as np
import pandapower as pp
import pandas as pd

from .day import BRANCH_ENDS, UNIT_TABLES, Day

SLACK_MW = 1e-4
_FLOW_COLUMN = {"line": "p_from_mw", "trafo": "p_hv_mw"}
_EMPTY = pp.create_empty_network()


def assert_valid(net, replays=None, **options):
    """For a net that `runriskschedule(net, **options)` has solved."""
    assert violations(net, net.res_schedule, recourse_of(net), net.res_cost, replays, **options) == []
    assert net.res_risk.lower_bound[0] <= net.res_cost + 1e-9 * abs(net.res_cost)


def recourse_of(net):
    """The study's moves, with each outage named by its members."""
    moves = net.res_schedule_recourse
    if not len(moves):
        return pd.DataFrame(columns=["step", "members", "et", "element", "delta_p_mw"])
    named = net.res_schedule_contingency[["step", "contingency", "members"]]
    return moves.merge(named, how="left", on=["step", "contingency"], validate="many_to_one")


def violations(net, schedule, recourse, cost, replays=None, **options):
    """Everything that is wrong, in words. `replays` is the most outages to replay: by default all."""
    known = {field.name for field in fields(Day)}
    solving = {
        "tol",
        "time_limit",
        "solver",
        "mip_solver",
        "method",
        "progress",
        "n_jobs",
        "window",
        "overlap",
    }
    assert set(options) <= known | solving, set(options) - known
    day = Day(net, **{name: value for name, value in options.items() if name in known})
    return Validator(day, schedule, recourse).run(cost, replays)


def cvar(costs, chances, level):
    costs = np.asarray(costs)
    return min(z + np.dot(chances, np.maximum(costs - z, 0)) / (1 - level) for z in costs)


class Validator:
    """Its arrays have a row for each step and a column for each unit."""

    def __init__(self, day, schedule, recourse):
        self.day, self.units, self.found = day, day.units[0], []
        rows = schedule.set_index(["step", "et", "element"]).reindex(
            [(step, *key) for step in day.steps for key in self.units.index]
        )
        self.p, self.on, self.reserve, self.energy = (
            rows[name].astype(float).to_numpy().reshape(len(day.steps), -1)
            for name in ("p_mw", "on", "reserve_mw", "e_mwh")
        )
        self.lower, self.upper, self.live = (
            np.array([table[name] for table in day.units]) for name in ("min_p_mw", "max_p_mw", "in_service")
        )
        self.require("a result is missing", ~np.isnan(self.p + self.on + self.reserve) | (self.live == 0))
        self.p, self.on, self.reserve = map(np.nan_to_num, (self.p, self.on, self.reserve))
        self.decided, self.sign = self.units.committable.to_numpy() > 0, self.units.sign.to_numpy()
        self.on = np.where(self.decided, self.on, self.live) > 0
        self.lower, self.upper = np.where(self.on, self.lower, 0), np.where(self.on, self.upper, 0)
        self.moves = {
            key: dict(zip(zip(moves.et, moves.element), moves.delta_p_mw))
            for key, moves in recourse.groupby(["step", "members"], dropna=False)
        }

    def require(self, fault, good):
        for at, unit in np.argwhere(~good)[:3]:
            self.report(at, f"{fault}: {self.units.index[unit]}")

    def report(self, at, fault):
        self.found.append(f"step {self.day.steps[at]}: {fault}")

    def run(self, cost, replays):
        self.check_limits_and_reserve()
        self.check_ramps()
        self.check_energy()
        switching = sum(self.check_commitment(unit) for unit in np.flatnonzero(self.decided))
        outages = [self.day.outages(at) for at in range(len(self.day.steps))]
        replayed = self.choose_replays(outages, replays)
        hourly = [self.check_step(at, listed, replayed) for at, listed in enumerate(outages)]
        # Overloads of margins, or of outages that were not replayed, can only add to the cost.
        unseen = self.day.samples is not None or len(replayed) < sum(map(len, outages))
        excess = cost - (switching + self.day.step_hours * sum(hourly))
        if (
            not abs(min(excess, 0) if unseen and self.day.overload_penalty else excess)
            <= 1e-6 * abs(cost) + 1e-3
        ):
            self.found.append(f"the cost is {cost - excess}, not {cost}")
        return self.found

    def check_limits_and_reserve(self):
        p, reserve = self.p, self.reserve
        self.require("on while out of service", ~self.on | (self.live > 0))
        self.require("off though it must run", self.on | (self.units.must_run.to_numpy() * self.live == 0))
        self.require("outside its range", (p >= self.lower - SLACK_MW) & (p <= self.upper + SLACK_MW))
        room = np.minimum(
            np.where(self.sign > 0, self.upper - p, p - self.lower), self.units.max_reserve_mw.to_numpy()
        )
        self.require(
            "reserve that it has not", (reserve >= -SLACK_MW) & (reserve <= np.maximum(room, 0) + SLACK_MW)
        )
        for at in np.flatnonzero(reserve.sum(axis=1) < self.day.reserve - SLACK_MW):
            self.report(at, "too little reserve")

    def check_ramps(self):
        units = self.units
        level = self.sign * (self.p - np.where(self.decided, self.lower, 0))
        initial = units.initial_p_mw - np.where(self.decided, units.min_p_mw, 0)
        initial = initial * ~(self.decided & (units.initial_hours < 0))
        change = np.diff(level, axis=0, prepend=[self.sign * initial]) / (60 * self.day.step_hours)
        slack, reserve = SLACK_MW / (60 * self.day.step_hours), self.reserve / (60 * self.day.step_hours)
        back = np.vstack([self.live[:1], self.live[:-1]]) == 0
        from_least = self.sign * (self.p - np.clip(0, self.lower, self.upper) * self.on)
        change = np.where(back, from_least / (60 * self.day.step_hours), change)
        # A ramp or an initial output that is not set is NaN, which is above nothing.
        exempt = self.live == 0
        self.require(
            "ramps up too fast", exempt | ~(change + reserve > units.ramp_mw_per_min.to_numpy() + slack)
        )
        self.require(
            "ramps down too fast", exempt | ~(-change > units.ramp_down_mw_per_min.to_numpy() + slack)
        )

    def check_energy(self):
        for at in np.flatnonzero((self.units.et == "storage") & self.live.any(axis=0)):
            unit, p, energy = self.units.iloc[at], self.p[:, at], self.energy[:, at]
            first = energy[-1] if np.isnan(unit.soc_percent) else unit.soc_percent / 100 * unit.max_e_mwh
            gain = self.day.step_hours * np.where(
                p > 0, p * unit.charge_efficiency, p / unit.discharge_efficiency
            )
            for step in np.flatnonzero(~(np.abs(np.diff(energy, prepend=first) - gain) <= SLACK_MW)):
                self.report(step, f"stored energy does not follow the power: {unit.name}")
            for step in np.flatnonzero(
                (energy < unit.min_e_mwh - SLACK_MW) | (energy > unit.max_e_mwh + SLACK_MW)
            ):
                self.report(step, f"stored energy outside its range: {unit.name}")
            least = unit.soc_percent if np.isnan(unit.end_soc_percent) else unit.end_soc_percent
            if energy[-1] < least / 100 * unit.max_e_mwh - SLACK_MW:
                self.report(-1, f"too little stored energy at the end: {unit.name}")

    def check_commitment(self, column):
        """Walks through the spells on and off, and returns the cost of the starts and stops."""
        unit, used = self.units.iloc[column], self.p[:, column] + self.reserve[:, column]
        is_known = not np.isnan(unit.initial_hours)
        was_on = unit.initial_hours > 0 if is_known else self.on[0, column]
        hours, at, cost = abs(unit.initial_hours) if is_known else np.inf, 0, 0.0
        for is_on, spell in groupby(self.on[:, column]):
            if is_on != was_on:
                is_forced = not self.live[at, column]
                if hours < (unit.min_up_hours if was_on else unit.min_down_hours) - 1e-9 and not is_forced:
                    self.report(at, f"{'stops' if was_on else 'starts'} before its minimum time: {unit.name}")
                if is_on and used[at] > unit.startup_p_mw + SLACK_MW:
                    self.report(at, f"starts too high: {unit.name}")
                last = used[at - 1] if at else unit.initial_p_mw
                if was_on and last > unit.shutdown_p_mw + SLACK_MW and not is_forced:
                    self.report(at, f"stops from too high: {unit.name}")
                cost += self.day.start_cost(unit, hours) if is_on else unit.shutdown_cost_eur
                hours = 0.0
            length = len(list(spell))
            was_on, hours, at = is_on, hours + length * self.day.step_hours, at + length
        return cost

    def choose_replays(self, outages, most):
        """Those with recourse come first."""
        pairs = [(self.day.steps[at], outage.label) for at, listed in enumerate(outages) for outage in listed]
        self.found += [f"recourse for an unknown outage: {key}" for key in self.moves.keys() - set(pairs)]
        shuffled = [pairs[at] for at in np.random.default_rng(0).permutation(len(pairs))]
        return set(sorted(shuffled, key=lambda pair: pair not in self.moves)[:most])

    def fuel(self, output, on):
        lines, squares = self.day.cost_lines, self.day.net.poly_cost
        running = {key: mw for key, mw, is_on in zip(self.units.index, output, on) if is_on and key in lines}
        bends = zip(squares.et, squares.element, squares.cp2_eur_per_mw2)
        return sum(
            max(slope * mw + offset for slope, offset in lines[key]) for key, mw in running.items()
        ) + sum(bend * running.get((et, index), 0.0) ** 2 for et, index, bend in bends)

    def check_step(self, at, outages, replayed):
        """Returns the step's objective for an hour."""
        day, p, on = self.day, self.p[at], self.on[at]
        units, fixed, replay = day.units[at], day.fixed(at), Replay(day, at)
        fuel = self.fuel(p, on)
        self.check_flows(at, "with no outage", replay.run(p, fixed.mw, [], 0), hard=True)
        costs, is_hard = [fuel], day.overload_penalty is None
        for outage in outages:
            key = (day.steps[at], outage.label)
            left = np.array([unit not in outage.members for unit in units.index])
            drawn = fixed.mw * [element not in outage.members for element in fixed.index]
            after, shed, price = self.check_recourse(at, outage, self.moves.get(key, {}), left, fixed)
            costs.append(self.fuel(after, on & left) + price if day.mode == "risk" else fuel)
            if key in replayed:
                weights = day.pickup_weights(units).to_numpy() * on * left
                loss = replay.net_injection(p, fixed.mw) - replay.net_injection(p * left, drawn)
                at_once = p * left + (self.sign * loss * weights / weights.sum() if loss else 0)
                states = [("after", at_once, drawn, 1), ("after recourse to", after, drawn + shed, 2)]
                for when, output, mw, limit in states[: 1 if day.mode == "preventive" else 2]:
                    flows = replay.run(output, mw, outage.members, limit)
                    overload = self.check_flows(at, f"{when} {outage.label}", flows, is_hard)
                    costs[-1] += (day.overload_penalty or 0) * overload
        chances = [outage.probability for outage in outages]
        return cvar(costs, [1 - sum(chances), *chances], day.alpha)

    def check_flows(self, at, state, flows, hard):
        imbalance, overloads = flows
        if not abs(imbalance) <= SLACK_MW:
            self.report(at, f"out of balance by {imbalance} MW {state}")
        if hard and overloads.max(initial=0) > SLACK_MW:
            self.report(at, f"a branch is overloaded by {overloads.max()} MW {state}")
        return overloads.sum()

    def check_recourse(self, at, outage, moves, left, fixed):
        """Returns the outputs after it, the MW shed, and what is paid beside fuel."""
        units = self.day.units[at]
        move = np.array([moves.get(key, 0.0) for key in units.index]) * left
        # A curtailable farm is a unit, and its mean error is fixed.
        others = {*outage.members, *units.index}
        shed = -np.array([moves.get(key, 0.0) * (key not in others) for key in fixed.index])
        after = self.p[at] + move
        reach = self.day.recourse_mw(units).to_numpy() * (self.day.mode != "preventive")
        beyond = np.max([np.abs(move) - reach, self.lower[at] - after, after - self.upper[at]], axis=0)
        for key in units.index[(beyond > SLACK_MW) & (move != 0)]:
            self.report(at, f"recourse to {outage.label} passes a ramp or a range: {key}")
        if ((shed < -SLACK_MW) | (shed > fixed.sheddable * (self.day.mode == "risk") + SLACK_MW)).any():
            self.report(at, f"recourse to {outage.label} sheds what it may not")
        more = np.where(units.et.isin(["load", "storage"]), -move, move)
        premiums = np.where(more > 0, units.up_premium_eur_per_mw, -units.down_premium_eur_per_mw) @ more
        return after * left, shed, premiums + fixed.voll.to_numpy() @ shed


class Replay:
    """A step's grid with one load for all that each bus injects, and a slack that must stay idle."""

    def __init__(self, day, at):
        self.day, self.units, self.fixed_buses = day, day.units[at], day.fixed(at).bus.to_numpy(dtype=int)
        net = self.net = copy.deepcopy(_EMPTY)
        modelled = {"bus", "shunt", *BRANCH_ENDS, *UNIT_TABLES}
        assert not [et for et in pp.toolbox.pp_elements() - modelled - {"measurement"} if len(day.net[et])]
        for et in ("bus", *BRANCH_ENDS):
            net[et] = day.nets[at][et].copy()
        self.in_service = {et: net[et].in_service.copy() for et in BRANCH_ENDS}
        pp.create_loads(net, net.bus.index, 0.0)
        pp.create_ext_grid(net, net.bus.index[0])

    def net_injection(self, output, fixed_mw):
        return (self.units.sign * (self.units.et != "dcline")).to_numpy() @ output + fixed_mw.sum()

    def run(self, output, fixed_mw, lost, state):
        """The slack's MW, and each branch's MW over its limit in that state."""
        net, units, links = self.net, self.units, (self.units.et == "dcline").to_numpy()
        buses = net.bus.index.get_indexer(np.concatenate([units.bus, units.to_bus[links], self.fixed_buses]))
        injections = np.concatenate([units.sign * output, output[links], fixed_mw])
        net.load["p_mw"] = -np.bincount(buses, injections, len(net.bus))
        for et, in_service in self.in_service.items():
            net[et]["in_service"] = in_service & ~in_service.index.isin(
                [index for kind, index in lost if kind == et]
            )
        pp.rundcpp(net)
        overloads = []
        for et, flow in _FLOW_COLUMN.items():
            loading = net[f"res_{et}"].loading_percent.to_numpy(dtype=float)
            limit = self.day.limits_percent(net[et])[state]
            over = loading > limit
            overloads += list(net[f"res_{et}"][flow].abs()[over] * (1 - limit[over] / loading[over]))
        return net.res_ext_grid.p_mw.iloc[0], np.array(overloads)
