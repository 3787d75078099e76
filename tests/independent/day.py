"""The arguments of `runriskschedule` as a net, outages and errors for each step.

Profiles and samples must be DataFrames whose columns are indices; a sample's may also be an sgen's name or
(et, index). Outages must be given as a dict, and those that split the grid are left out.
"""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from .model import column

UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
GENERATING = ("ext_grid", "gen", "sgen")
BRANCH_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
# What a unit's column means where it is not set.
_NOT_SET = {
    **dict.fromkeys(("committable", "must_run", "shutdown_cost_eur", "min_up_hours", "min_down_hours"), 0.0),
    **dict.fromkeys(("up_premium_eur_per_mw", "down_premium_eur_per_mw", "slack_weight", "min_e_mwh"), 0.0),
    **dict.fromkeys(("startup_p_mw", "shutdown_p_mw", "max_p_mw", "max_e_mwh"), np.inf),
    **dict.fromkeys(("charge_efficiency", "discharge_efficiency", "in_service"), 1.0),
    **dict.fromkeys(("startup_cost_eur", "initial_hours", "initial_p_mw", "gamma"), np.nan),
    **dict.fromkeys(("ramp_mw_per_min", "ramp_down_mw_per_min", "soc_percent", "end_soc_percent"), np.nan),
    **dict.fromkeys(("up_reserve_eur_per_mw", "down_reserve_eur_per_mw"), 0.0),
    "fast_start": 0.0,
    "min_p_mw": -np.inf,
}


@dataclass
class Outage:
    members: list
    probability: float

    @property
    def label(self):
        return ", ".join(f"{et} {index}" for et, index in self.members)


@dataclass
class Day:
    net: Any
    profiles: Any = None
    time_steps: Any = None
    step_hours: float = 1.0
    alpha: float = 0.95
    reserve_mw: Any = None
    samples: Any = None
    weights: Any = None
    beta: float = 0.9
    gamma: float = 0.9
    policy: str = "nodal"
    error_minutes: float = 60.0
    mode: str = "risk"
    contingencies: Any = None
    probability: Any = None
    voll: float = 10_000.0
    ramp_percent_per_min: float = 2.0
    ramp_minutes: float = 5.0
    da_factor: float = 1.7
    se_factor: float = 1.1
    overload_penalty: Any = None
    pickup: str = "capacity"

    @cached_property
    def steps(self):
        if self.time_steps is not None:
            return list(self.time_steps)
        return list(next(iter(self.profiles.values())).index) if self.profiles else [0]

    @cached_property
    def reserve(self):
        if isinstance(self.reserve_mw, pd.Series):
            return self.reserve_mw.loc[self.steps].to_numpy()
        return np.broadcast_to(0.0 if self.reserve_mw is None else self.reserve_mw, len(self.steps))

    @cached_property
    def nets(self):
        return [self._net_at(at) for at in range(len(self.steps))]

    @cached_property
    def units(self):
        """For each step, a table of the same units by (et, element). `sign` turns p_mw into injection."""
        return [_unit_table(net) for net in self.nets]

    def _net_at(self, at):
        net = copy.copy(self.net)
        for et in {*UNIT_TABLES, *(et for et, _ in self.profiles or ())}:
            net[et] = net[et].copy()
        for (et, name), table in (self.profiles or {}).items():
            kind = bool if name == "in_service" else float
            net[et].loc[table.columns, name] = table.loc[self.steps[at]].to_numpy(dtype=kind)
        return net

    def errors(self, at):
        """Each source's (et, index), the errors of its injection with a row for each sample, and the weights."""
        if self.samples is None:
            return [], np.zeros((1, 0)), np.ones(1)
        table = self.samples.loc[self.steps[at]] if self.samples.index.nlevels > 1 else self.samples
        named = {name: index for index, name in self.net.sgen.name.items()}
        keys = [key if isinstance(key, tuple) else ("sgen", named.get(key, key)) for key in table]
        weights = np.ones(len(table)) if self.weights is None else np.asarray(self.weights, dtype=float)
        return keys, table.to_numpy() * [1 if et == "sgen" else -1 for et, _ in keys], weights / weights.sum()

    def fixed(self, at):
        """What is not dispatched: its bus, its injection with the mean error, and what may be shed."""
        net, rows = self.nets[at], {}
        keys, errors, weights = self.errors(at)
        means = {} if self.policy == "recourse" else dict(zip(keys, weights @ errors))
        for et in ("sgen", "load", "storage", "shunt"):
            table = net[et][net[et].in_service]
            power = table.p_mw.to_numpy() * column(table, "scaling", 1) * (1 if et == "sgen" else -1)
            power = np.where(column(table, "controllable", 0) > 0, 0.0, power)
            shares, prices = (
                column(table, "max_shed_percent", 100),
                column(table, "voll_eur_per_mw", self.voll),
            )
            for index, bus, mw, share, voll in zip(table.index, table.bus, power, shares, prices):
                if mw := mw + means.get((et, index), 0.0):
                    rows[et, index] = (bus, mw, max(-mw, 0) * share / 100 * (et == "load"), voll)
        return pd.DataFrame(rows.values(), list(rows), ["bus", "mw", "sheddable", "voll"])

    def outages(self, at):
        net, found = self.nets[at], []
        entries = {et: {} for et in BRANCH_ENDS} if self.contingencies is None else self.contingencies
        for et, entry in entries.items():
            if et == "named":
                for group in entry.values():
                    members = [(et, index) for et in group if et != "probability" for index in group[et]]
                    found.append(Outage(members, group.get("probability", np.nan)))
                continue
            table = net[et].loc[entry.get("index", net[et].index)]
            chances = entry.get("probability", column(table, "outage_probability", np.nan))
            found += [Outage([(et, i)], p) for i, p in zip(table.index, np.broadcast_to(chances, len(table)))]
        found = [outage for outage in found if _is_modelled(net, outage)]
        unset = [outage for outage in found if np.isnan(outage.probability)]
        for outage in unset:
            outage.probability = 0.02 / len(unset) if self.probability is None else self.probability
        return found

    def limits_percent(self, table):
        """A branch table's limits: normal, at once after an outage, and after recourse."""
        normal = column(table, "max_loading_percent", np.inf)
        factor = 1 if self.mode == "preventive" else self.se_factor
        emergency = column(table, "max_loading_percent_nminus1", factor * normal)
        drastic = column(table, "max_loading_percent_drastic", self.da_factor * normal)
        return normal, emergency if self.mode == "preventive" else drastic, emergency

    def pickup_weights(self, units):
        generating = units.et.isin(GENERATING) & (units.max_p_mw > units.min_p_mw)
        return units.max_p_mw.where(generating, 0.0) if self.pickup == "capacity" else units.slack_weight

    def recourse_mw(self, units, minutes=None):
        largest = np.maximum(units.min_p_mw.abs(), units.max_p_mw.abs())
        minutes = self.ramp_minutes if minutes is None else minutes
        return minutes * units.ramp_mw_per_min.fillna(largest * self.ramp_percent_per_min / 100)

    def whole_steps(self, hours):
        return max(0, math.ceil(hours / self.step_hours - 1e-9))

    def start_cost(self, unit, off_hours):
        table = self.net.get("startup_cost")
        rows = []
        if table is not None:
            own = table[(table.et == unit.et) & (table.element == unit.element)]
            rows = sorted(zip(own.off_hours, own.cost_eur))
        reached = [cost for hours, cost in rows if hours <= off_hours + 1e-9]
        if reached:
            return reached[-1]
        if not np.isnan(unit.startup_cost_eur):
            return unit.startup_cost_eur
        return rows[0][1] if rows else 0.0

    @cached_property
    def cost_lines(self):
        """By unit, the slopes and offsets of the lines whose maximum is its cost while it is on."""
        lines = {}
        for row in self.net.poly_cost.itertuples():
            lines[row.et, row.element] = [(row.cp1_eur_per_mw, row.cp0_eur)]
        for row, offset in zip(self.net.pwl_cost.itertuples(), column(self.net.pwl_cost, "cp0_eur", 0)):
            found = lines[row.et, row.element] = [(row.points[0][2], offset)]
            for start, _, slope in row.points[1:]:
                found.append((slope, found[-1][1] + (found[-1][0] - slope) * start))
        return lines


def _unit_table(net):
    parts = []
    for et in UNIT_TABLES:
        table = net[et]
        if et in ("sgen", "load", "storage"):
            table = table[column(table, "controllable", 0) > 0]
        part = {name: column(table, name, default) for name, default in _NOT_SET.items()}
        if et == "gen":
            held = column(table, "controllable", 1) == 0
            part["min_p_mw"][held] = part["max_p_mw"][held] = table.p_mw[held]
        if et == "dcline":
            assert not table.loss_mw.any() and not table.loss_percent.any()
            part["min_p_mw"] = column(table, "min_p_mw", 0)
        part["max_reserve_mw"] = column(table, "max_reserve_mw", np.inf if et in GENERATING else 0)
        part["bus"] = table["from_bus" if et == "dcline" else "bus"].to_numpy(dtype=int)
        part["to_bus"] = table.to_bus.to_numpy(dtype=int) if et == "dcline" else -1
        part |= {
            "et": et,
            "element": table.index.to_numpy(dtype=int),
            "sign": 1.0 if et in GENERATING else -1.0,
        }
        parts += [pd.DataFrame(part)] * bool(len(table))
    units = pd.concat(parts, ignore_index=True)
    units["ramp_down_mw_per_min"] = units.ramp_down_mw_per_min.fillna(units.ramp_mw_per_min)
    return units.set_axis(list(zip(units.et, units.element)))


def _is_modelled(net, outage):
    graph = nx.Graph()
    graph.add_nodes_from(net.bus.index)
    for et, (start, end) in BRANCH_ENDS.items():
        rows = zip(net[et].index, net[et][start], net[et][end], net[et].in_service)
        graph.add_edges_from(
            (a, b) for index, a, b, live in rows if live and (et, index) not in outage.members
        )
    return nx.is_connected(graph) and any(net[et].in_service[index] for et, index in outage.members)
